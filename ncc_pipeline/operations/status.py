"""The state of streams: in full, and as a check that is quick at any size."""

import math
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from ncc_pipeline.operations import retention
from ncc_pipeline.pipeline import notices
from ncc_pipeline.pipeline.table.survey import QUICK, Survey, survey
from ncc_pipeline.settings import horizon
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.server import administration
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.store.upkeep import statistics
from ncc_pipeline.times import iso

_LOST_POINTS = "Trajectories have lost their points, perhaps in a restore. `ncc backfill` rebuilds them."


@dataclass(frozen=True)
class Health:
    """`problems` need attention, and `warnings` may. The server's has no stream and no lag."""

    stream: str | None
    lag: float | None
    problems: list[str]
    warnings: list[str]
    paused: bool = False
    table: dict[str, Any] | None = None  # what the user's table holds that the stream does not


def status(database: Database, name: str | None = None) -> list[dict[str, Any]]:
    """Of one stream, or of all."""
    with snapshot(database) as connection:
        return [_status(connection, stream, table) for stream, table in _with_tables(connection, name, math.inf)]


def health(database: Database, max_lag: float, name: str | None = None) -> list[Health]:
    """Of the server, and then of one stream or of all."""
    with snapshot(database) as connection:
        found = [_health(connection, stream, max_lag, table) for stream, table in _with_tables(connection, name, QUICK)]
        return [Health(None, None, administration.harms(connection), administration.risks(connection)), *found]


def _with_tables(connection: sa.Connection, name: str | None, most: float) -> list[tuple[Stream, Survey | None]]:
    """A reader depends on its source's table as much as the source does."""
    chosen, fed = _chosen(connection, name), streams.with_tables(connection)
    sources = {stream.source for stream in chosen}.intersection(fed)
    tables = {source: survey(connection, streams.get(connection, source), most) for source in sources}
    return [(stream, tables.get(stream.source)) for stream in chosen]


def _chosen(connection: sa.Connection, name: str | None) -> list[Stream]:
    # Until the planner has seen a stream, it may think reading a whole table cheaper.
    connection.execute(sa.text("SET LOCAL enable_seqscan = off"))
    if name is not None:
        return [streams.get(connection, name)]
    return [streams.find(connection, each) or streams.unregistered(each) for each in streams.names(connection)]


def _health(connection: sa.Connection, stream: Stream, max_lag: float, table: Survey | None) -> Health:
    problems, warnings = notices.faults(connection, stream, notices.recent(stream)), _cautions(connection, stream)
    lag = statistics.lag(connection, stream) + (table.lag if table else 0.0)
    if table:
        problems, warnings = problems + table.problems, warnings + table.warnings
    last_run, busy = statistics.last_run(connection, stream), locks.is_busy(connection, stream.name)
    if lag > max_lag and not stream.paused:
        problems.append(f"It lags by {lag:,.0f} s, over the {max_lag:,.0f} s allowed. Is its schedule running?")
    elif table and table.lag > max_lag:
        problems.append(f"Nothing has read its table for {table.lag:,.0f} s. Is a schedule or a follower running?")
    if stream.replay_through is not None and not busy:
        problems.append("A replay is stuck. `ncc run` finishes it, and `ncc backfill --cancel` gives it up.")
    if last_run and last_run["status"] == "failed" and "was cancelled" not in last_run["error"]:
        problems.append(f"Its last run failed: {last_run['error']}")
    if statistics.has_lost_points(connection, stream):
        problems.append(_LOST_POINTS)
    return Health(stream.name, round(lag, 3), problems, warnings, stream.paused, table.facts() if table else None)


def _cautions(connection: sa.Connection, stream: Stream) -> list[str]:
    return notices.cautions(connection, stream) + retention.hindrances(connection, stream)


def _status(connection: sa.Connection, stream: Stream, table: Survey | None) -> dict[str, Any]:
    (fates, repaired), counts = statistics.fates(connection, stream), statistics.counts(connection, stream)
    exceptions, lost = counts.pop("exceptions"), [_LOST_POINTS] if counts.pop("without_points") else []
    return {
        "stream": stream.name,
        "source": stream.source,
        "cursor": None if stream.cursor == stream.beginning else iso(stream.cursor.timestamp),
        "final": stream.clock == math.inf,
        "replaying": stream.replay_through is not None,
        "paused": stream.paused,
        "settled_before": iso(stream.settled_before) if stream.settled_before else None,
        "fragments": {"total": sum(fates.values()), **fates},
        "repaired": repaired,
        "duplicates": counts.pop("duplicates"),
        "unrepaired_edits": statistics.unrepaired_edits(connection, stream),
        "trajectories": counts,
        "certificate": {"optimal": not exceptions, "exceptions": exceptions, "horizon": horizon(stream.settings)},
        "backfill": notices.backfill_command(connection, stream),
        "last_run": statistics.last_run(connection, stream),
        "table": table.facts() if table else None,
        "warnings": [
            *lost,
            *notices.faults(connection, stream),
            *(table.problems + table.warnings if table else ()),
            *_cautions(connection, stream),
        ],
    }
