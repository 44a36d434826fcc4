"""A stream that is dropped can leave its fragments, its table and its other readers to one that reads it."""

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.store import bulk, schema, streams
from ncc_pipeline.store.streams import Stream

_FEED = ("feed", "fed_through", "fed_at")


def hand_over(connection: sa.Connection, old: Stream, heir: Stream) -> None:
    """The caller holds every stream of the family. What ends before the heir's beginning stays with the old one."""
    if heir.source != old.name or heir.name == old.name:
        raise NccError(f"stream {heir.name!r} does not read the fragments of {old.name!r}, so it cannot be its heir")
    since = heir.beginning.timestamp
    for reader in streams.family(connection, old.name)[1:]:
        if reader.beginning.timestamp < since:
            raise NccError(f"stream {reader.name!r} reads older fragments than {heir.name!r} would keep; drop it first")

    with bulk.without_triggers(connection):  # they would have the heir repair what has not changed
        _move(connection, old, heir, since)


def _move(connection: sa.Connection, old: Stream, heir: Stream, since: float) -> None:
    for table in (schema.fragments, schema.pruned_fragments):
        is_kept = sa.func.coalesce(table.c.last_timestamp, 0) >= since
        connection.execute(sa.update(table).where(table.c.stream == old.name, is_kept).values(stream=heir.name))
    for table in (schema.read_minutes, schema.held_rows):
        connection.execute(sa.update(table).where(table.c.stream == old.name).values(stream=heir.name))
    feed = connection.execute(sa.select(*schema.streams.c[_FEED]).where(schema.streams.c.name == old.name)).one()
    settled = {
        name: max(getattr(heir, name), since)
        for name in ("settled_before", "fixed_before", "pruned_before", "forgotten_before")
    }
    streams.update(connection, heir.name, source=None, since=0.0, **settled, **feed._asdict())
    connection.execute(sa.update(schema.streams).where(schema.streams.c.source == old.name).values(source=heir.name))
