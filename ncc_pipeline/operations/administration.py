"""Creating, describing and dropping streams."""

import math
import shlex
from typing import Any

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import Settings, horizon
from ncc_pipeline.store import inbox, locks, statistics, streams
from ncc_pipeline.store.database import Database, connect, snapshot
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.times import Instant, epoch_seconds, iso


def create_stream(
    database: Database,
    name: str,
    settings: Settings | None = None,
    *,
    source: str | None = None,
    since: Instant | None = None,
) -> None:
    """Create a stream, or change the settings of one that has no results yet. Doing it twice changes nothing.

    With a `source` it reads that stream's fragments, those that end from `since` on, and has its
    settings unless others are given.
    """
    if since is not None and source is None:
        raise NccError("`since` selects among the fragments of a source, so it needs one")
    start = max(0.0, epoch_seconds(since, 0.0))
    with connect(database) as connection:
        origin = None if source is None else streams.get(connection, source)
        settings = settings or (origin.settings if origin else Settings())
        if settings.link_cost:
            from ncc_pipeline.engine.costs.custom import installed_link_cost

            installed_link_cost(settings.link_cost)
        existing = streams.find(connection, name)
        if existing and (existing.source, existing.beginning.timestamp) != (origin.source if origin else name, start):
            raise NccError(f"stream {name!r} exists already, and reads other fragments")
        if existing:
            streams.update(connection, name, settings=settings.model_dump())
        elif origin is None:
            streams.register(connection, name, settings)
        elif name == origin.source or name in streams.names(connection):
            raise NccError(f"stream {name!r} has fragments of its own, so it cannot read those of {source!r}")
        else:
            streams.derive(connection, name, settings, origin, start)
        connection.commit()


def drop_stream(database: Database, name: str) -> None:
    with connect(database) as connection:
        streams.get(connection, name)
        locks.lock_stream(connection, name)
        streams.drop(connection, name)
        connection.commit()


def stream_names(database: Database) -> list[str]:
    with connect(database) as connection:
        return streams.names(connection)


def busy_streams(database: Database) -> list[str]:
    with connect(database) as connection:
        return [name for name in streams.names(connection) if locks.is_busy(connection, name)]


def get_stream(database: Database, name: str) -> Stream:
    with connect(database) as connection:
        return streams.get(connection, name)


def count_waiting(database: Database, name: str) -> int:
    """The new, late and edited fragments that a run would act on. A stream that does not exist yet has none."""
    with connect(database) as connection:
        return (
            inbox.count_waiting(connection, streams.get(connection, name)) if name in streams.names(connection) else 0
        )


def status(database: Database, name: str | None = None) -> list[dict[str, Any]]:
    """Of one stream, or of all."""
    with snapshot(database) as connection:
        names = streams.names(connection) if name is None else [name]
        return [_status(connection, streams.get(connection, each)) for each in names]


def left_behind(database: Database, name: str) -> str | None:
    """A warning about changes that a run does not take in by itself."""
    with connect(database) as connection:
        command = _backfill_command(connection, streams.get(connection, name))
    return (
        command and f"Some fragments changed too far behind the cursor for a run to repair. To take them in: {command}"
    )


def _backfill_command(connection: sa.Connection, stream: Stream) -> str | None:
    """The command that takes in what came too late, if anything did."""
    period = inbox.too_late_period(connection, stream)
    if period is None:
        return None
    start, end = math.floor(period[0]), math.ceil(period[1])
    return f"ncc backfill --stream {shlex.quote(stream.name)} --from {start} --to {end}"


def _status(connection: sa.Connection, stream: Stream) -> dict[str, Any]:
    (fates, repaired), counts = statistics.fates(connection, stream), statistics.counts(connection, stream)
    exceptions = counts.pop("exceptions")
    return {
        "stream": stream.name,
        "source": stream.source,
        "cursor": None if stream.cursor == stream.beginning else iso(stream.cursor.timestamp),
        "final": stream.clock == math.inf,
        "replaying": stream.replay_through is not None,
        "fragments": {"total": sum(fates.values()), **fates},
        "repaired": repaired,
        "duplicates": counts.pop("duplicates"),
        "unrepaired_edits": statistics.unrepaired_edits(connection, stream),
        "trajectories": counts,
        "certificate": {"optimal": not exceptions, "exceptions": exceptions, "horizon": horizon(stream.settings)},
        "backfill": _backfill_command(connection, stream),
        "last_run": statistics.last_run(connection, stream),
    }
