"""Streams: their settings and how far they have come."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import Settings
from ncc_pipeline.store import schema

DEFAULT_STREAM = "default"

# Plain SQL starts a stream just by naming it. Skipping from name to name spares a scan of the inbox.
_NAMES = sa.text("""
    WITH RECURSIVE fed(name) AS (
        SELECT min(stream) FROM ncc.inbox
        UNION ALL
        SELECT (SELECT min(stream) FROM ncc.inbox WHERE stream > name) FROM fed WHERE name IS NOT NULL
    )
    SELECT name FROM fed WHERE name IS NOT NULL
    UNION SELECT name FROM ncc.streams
    UNION SELECT stream FROM ncc.fragments WHERE rejection IS NOT NULL
    ORDER BY 1
""")

_FILL_INBOX = sa.text("""
    INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
    SELECT :stream, last_timestamp, fragment_id, false FROM ncc.fragments
    WHERE stream = :source AND last_timestamp >= :since AND rejection IS NULL
""")


class Cursor(NamedTuple):
    """A place in a stream. Python orders these as the "C" collation does."""

    timestamp: float
    fragment_id: str


@dataclass(frozen=True)
class Stream:
    name: str
    settings: Settings
    source: str  # whose fragments it reads; usually itself
    beginning: Cursor
    cursor: Cursor
    clock: float = 0.0
    replay_through: float | None = None
    backfill: tuple[float, float] | None = None

    @property
    def repairable_from(self) -> float:
        return self.cursor.timestamp - self.settings.repair_window


def names(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(_NAMES))


def find(connection: sa.Connection, name: str) -> Stream | None:
    """The stream, if it is registered."""
    if not 1 <= len(name) <= 100 or re.search(r"[\0\ud800-\udfff]", name):
        raise NccError(f"a stream's name is text of 1 to 100 characters, which {name[:120]!r} is not")
    row = connection.execute(sa.select(schema.streams).where(schema.streams.c.name == name)).first()
    if row is None:
        return None
    beginning = Cursor(row.since, "")
    try:
        settings = Settings(**row.settings)
    except NccError as error:
        raise NccError(f"stream {name!r} has {error} (were they stored by a newer release?)") from None
    return Stream(
        name,
        settings,
        row.source or name,
        beginning,
        beginning if row.cursor_timestamp is None else Cursor(row.cursor_timestamp, row.cursor_fragment_id),
        row.clock or 0.0,
        row.replay_through,
        None if row.backfill_from is None else (row.backfill_from, row.backfill_to),
    )


def get(connection: sa.Connection, name: str) -> Stream:
    """The stream, with default settings if it has only been fed so far."""
    if stream := find(connection, name):
        return stream
    known = names(connection)
    if name not in known and name != DEFAULT_STREAM:
        raise NccError(f"there is no stream {name!r}; the streams are: {', '.join(map(repr, known)) or 'none yet'}")
    return Stream(name, Settings(), name, Cursor(0.0, ""), Cursor(0.0, ""))


def register(connection: sa.Connection, name: str, settings: Settings) -> Stream:
    """Store the stream with these settings, unless it is stored already."""
    if find(connection, name) is None:
        connection.execute(
            insert(schema.streams).values(name=name, settings=settings.model_dump()).on_conflict_do_nothing()
        )
    return get(connection, name)


def derive(connection: sa.Connection, name: str, settings: Settings, source: Stream, since: float) -> None:
    """Create a stream that reads the fragments of another."""
    register(connection, source.name, source.settings)
    # Open inserts do not know the new stream, so let them finish before copying.
    connection.execute(sa.text("LOCK TABLE ncc.fragments IN SHARE MODE"))
    values = {"source": source.source, "since": since}
    connection.execute(sa.insert(schema.streams).values(name=name, settings=settings.model_dump(), **values))
    connection.execute(_FILL_INBOX, {"stream": name, **values})


def update(connection: sa.Connection, name: str, **values: Any) -> Stream:
    connection.execute(sa.update(schema.streams).where(schema.streams.c.name == name).values(**values))
    return get(connection, name)


def drop(connection: sa.Connection, name: str) -> None:
    readers = connection.scalars(sa.select(schema.streams.c.name).where(schema.streams.c.source == name)).all()
    if readers:
        raise NccError(f"stream {readers[0]!r} reads the fragments of {name!r}; drop it first")
    for table in (schema.fragments, schema.inbox, schema.decisions, schema.staged_decisions):
        connection.execute(sa.delete(table).where(table.c.stream == name))
    connection.execute(sa.delete(schema.streams).where(schema.streams.c.name == name))
