"""Listing, pausing and dropping streams, and finding those that have work."""

import sqlalchemy as sa

from ncc_pipeline.errors import DatabaseUnavailableError, NccError
from ncc_pipeline.operations.retention import fragment_age
from ncc_pipeline.pipeline.notices import Warner
from ncc_pipeline.pipeline.table import intake
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import Database, attempt, connect
from ncc_pipeline.store.input import inbox
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.store.upkeep import handing_over


def drop_stream(database: Database, name: str, heir: str | None = None) -> None:
    """An `heir`, which reads its fragments, takes those over, with its table and its other readers."""
    with connect(database) as connection:
        streams.get(connection, name)
        locks.lock_stream(connection, name)
        for reader in sorted(streams.readers(connection, name)) if heir else ():
            locks.lock_stream(connection, reader)
        with locks.reading_table(connection, name):
            if heir is not None:
                locks.lock_for_loading(connection, name)
                old = streams.get(connection, name)
                handing_over.hand_over(connection, old, streams.get(connection, heir))
                _inherit_retention(connection, old, streams.get(connection, heir))
            streams.drop(connection, name)
            connection.commit()


def _inherit_retention(connection: sa.Connection, old: Stream, heir: Stream) -> None:
    """It was the source's retention that said whether fragments go, and that must not shorten or end unseen."""
    longest = old.settings.retention and max(old.settings.retention, heir.settings.retention or 0.0)
    heir = streams.change_settings(connection, heir, heir.settings.model_copy(update={"retention": longest}))
    if (age := fragment_age(heir)) != fragment_age(old):
        kept = "for ever" if age is None else f"for {age:,.0f} s"
        Warner().warn(heir.name, f"By its own settings, fragments are now kept {kept}. `ncc stream set` changes that.")


def set_paused(database: Database, name: str, paused: bool) -> None:
    """A paused stream still takes fragments. Schedules and followers pass it by."""
    with connect(database) as connection:
        streams.register(connection, name, streams.get(connection, name).settings)
        streams.update(connection, name, paused=paused)
        connection.commit()


def stream_names(database: Database) -> list[str]:
    with connect(database) as connection:
        return streams.names(connection)


def busy_streams(database: Database) -> list[str]:
    with connect(database) as connection:
        return [name for name in streams.names(connection) if locks.is_busy(connection, name)]


def streams_with_work(database: Database, clock: float, *, skip_busy: bool, too_late: bool = False) -> list[str]:
    """Those that a run would change if it moved their clocks there, longest waiting first."""
    with connect(database) as connection:
        fed = [name for name in streams.with_tables(connection) if too_late or _has_news(connection, name)]
        found = streams.with_work(connection, clock, too_late=too_late, fed=fed)
        return [name for name in found if not (skip_busy and locks.is_busy(connection, name))]


def _has_news(connection: sa.Connection, source: str) -> bool:
    """A table that cannot be read counts, so that a run fails on it and says why."""
    try:
        with attempt(connection):
            return intake.has_news(connection, streams.get(connection, source))
    except DatabaseUnavailableError:
        raise
    except NccError:
        return True


def feed_paused_streams(database: Database) -> None:
    """Read the tables that no running stream reads."""
    with connect(database) as connection:
        for name in streams.with_tables(connection):
            if all(member.paused for member in streams.family(connection, name)):
                intake.take_in_or_warn(connection, name, Warner().warn)


def running_streams(database: Database) -> list[Stream]:
    """Those that have begun, and are not paused."""
    with connect(database) as connection:
        found = (streams.find(connection, name) for name in streams.names(connection))
        return [stream for stream in found if stream and stream.cursor != stream.beginning and not stream.paused]


def get_stream(database: Database, name: str) -> Stream:
    with connect(database) as connection:
        return streams.get(connection, name)


def count_waiting(database: Database, name: str) -> int:
    """The new, late and edited fragments that a run would act on. A stream that does not exist yet has none."""
    with connect(database) as connection:
        if name not in streams.names(connection):
            return 0
        stream = streams.get(connection, name)
        waiting = inbox.count_waiting(connection, stream, streams.server_time(connection))
        return waiting or int(stream.source in streams.with_tables(connection) and _has_news(connection, stream.source))
