"""Creating, listing, pausing and dropping streams."""

import logging
import math
from collections.abc import Mapping

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import Settings, on_a_map
from ncc_pipeline.store import inbox, locks, streams, user_tables
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.times import Instant, epoch_seconds

log = logging.getLogger(__name__)


def create_stream(
    database: Database,
    name: str,
    settings: Settings | None = None,
    *,
    source: str | None = None,
    since: Instant | None = None,
    table: str | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    idle: float = 5.0,
    look_back: float = 60.0,
) -> None:
    """Create a stream, or change the settings of one that has no results yet. Doing it twice changes nothing.

    With a `source` it reads that stream's fragments, those that end from `since` on, and has its
    settings unless others are given. With a `table` it takes in each track there that has had no row
    for `idle` seconds, and finds rows that commit up to `look_back` seconds late.
    """
    if since is not None and source is None:
        raise NccError("`since` selects among the fragments of a source, so it needs one")
    if table is None and (columns or time_unit):
        raise NccError("columns and a unit of time describe a table, so they need one")
    if table is not None and source is not None:
        raise NccError("a stream reads a table or another stream, not both")
    start = max(0.0, epoch_seconds(since, 0.0))
    with connect(database) as connection:
        origin = None if source is None else streams.get(connection, source)
        settings = settings or (origin.settings if origin else Settings())
        if settings.link_cost:
            from ncc_pipeline.engine.custom_costs import installed_link_cost

            installed_link_cost(settings.link_cost)
        existing = streams.find(connection, name)
        if existing and (existing.source, existing.beginning.timestamp) != (origin.source if origin else name, start):
            raise NccError(f"stream {name!r} exists already, and reads other fragments")
        if existing and existing.settings.crs and not settings.crs:  # it has found its map since
            settings = on_a_map(settings, existing.settings.crs)
        if existing:
            streams.change_settings(connection, existing, settings)
        elif origin is None:
            streams.register(connection, name, settings)
        elif name == origin.source or name in streams.names(connection):
            raise NccError(f"stream {name!r} has fragments of its own, so it cannot read those of {source!r}")
        else:
            streams.derive(connection, name, settings, origin, start)
        if table is not None:
            _attach(connection, streams.get(connection, name), table, columns or {}, time_unit, idle, look_back)
        connection.commit()
        if origin and (created := streams.get(connection, name)).cursor == created.beginning:
            streams.announce_all(connection, created)
            connection.commit()


def _attach(
    connection: sa.Connection,
    stream: Stream,
    name: str,
    columns: Mapping[str, str],
    time_unit: str | None,
    idle: float,
    look_back: float,
) -> None:
    from ncc_pipeline.formats.recognition import table_columns
    from ncc_pipeline.pipeline.table_feed import Feed

    if not (0 <= idle < math.inf and 0 <= look_back < math.inf):
        raise NccError(f"the idle time and the look-back are seconds from 0 up, not {idle} and {look_back}")
    table = user_tables.find(connection, name)
    chosen, per_second = table_columns(list(table.types), columns, time_unit)
    feed = Feed(table.identifier.as_string(), chosen, per_second or 1.0, idle, look_back)
    tracks = feed.tracks(connection)
    if (tracks.newest(connection, None) or 0) >= 1e11 and per_second is None:
        raise NccError(f"the times in {chosen['timestamp']!r} look like milliseconds; say so with --time-unit ms")
    if stream.feed and any(stream.feed[key] != feed.stored()[key] for key in ("table", "columns", "per_second")):
        raise NccError(f"stream {stream.name!r} exists already, and reads {stream.feed['table']} in another way")
    streams.update(connection, stream.name, feed=feed.stored())
    if wanted := tracks.wanted_indexes(connection):
        log.info("Runs read only new rows if the table (or that behind the view) has these indexes:")
        for statement in wanted:
            log.info("  %s;", statement)


def drop_stream(database: Database, name: str) -> None:
    with connect(database) as connection:
        streams.get(connection, name)
        locks.lock_stream(connection, name)
        streams.drop(connection, name)
        connection.commit()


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
        found = streams.with_work(connection, clock, too_late=too_late)
        return [name for name in found if not (skip_busy and locks.is_busy(connection, name))]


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
        stream, now = streams.get(connection, name), streams.server_time(connection)
        waiting = inbox.count_waiting(connection, stream, now)
        if stream.feed and not waiting:
            from ncc_pipeline.pipeline.table_feed import Feed

            newest = Feed(**stream.feed).tracks(connection).newest(connection, now)
            return int(newest is not None and newest > stream.cursor.timestamp)
        return waiting
