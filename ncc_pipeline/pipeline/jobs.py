"""Runs and backfills. Each can be stopped at any moment, repeated, and started beside any other."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.pipeline.reconstruction_queue import reconstruct_in_parallel
from ncc_pipeline.pipeline.writer import Writer
from ncc_pipeline.store import inbox, locks, runs, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.stored_fragments import BATCH_SIZE
from ncc_pipeline.store.streams import DEFAULT_STREAM, Stream
from ncc_pipeline.times import Instant, epoch_seconds


@dataclass(frozen=True)
class RunSummary:
    """`fragments` were new, `replayed` were associated again, and `trajectories` were written, closed or removed."""

    stream: str
    run_id: int
    fragments: int
    replayed: int
    trajectories: int


def run(
    database: Database,
    stream: str = DEFAULT_STREAM,
    *,
    until: Instant | None = None,
    final: bool = False,
    batch_size: int = BATCH_SIZE,
    progress: Progress = silent,
) -> RunSummary:
    """Resume a stream: associate the fragments that end by `until`, then reconstruct.

    `until` also moves the clock, which closes the trajectories of a quiet stream. `final` closes them all.
    """
    clock = math.inf if final else until
    summary = associate(database, stream, until=until, clock=clock, batch_size=batch_size, progress=progress)
    return with_points(database, summary, progress)


def associate(
    database: Database,
    stream: str,
    *,
    until: Instant | None = None,
    clock: Instant | None = None,
    too_late_until: Instant | None = None,
    batch_size: int = BATCH_SIZE,
    progress: Progress = silent,
) -> RunSummary:
    """`too_late_until` also takes in the changes up to then that are behind the repair window."""
    end, now = epoch_seconds(until, math.inf), epoch_seconds(clock, 0.0)
    with _writing(database, stream, "associate", batch_size, progress) as writer:
        if too_late_until is not None:
            writer.finish_replay()
            if period := inbox.too_late_period(writer.connection, writer.stream, epoch_seconds(too_late_until, 0.0)):
                writer.start_replay(*period)
        writer.catch_up(end, cautious=until is None and now < math.inf)
        if now > writer.stream.clock:
            writer.move_clock(now)
        return _summary(writer.connection, stream, writer.run)


def reconstruct(database: Database, stream: str, *, progress: Progress = silent) -> RunSummary:
    with connect(database) as connection:
        found = _take(connection, stream, shared=True)
        with runs.logged(connection, stream, "reconstruct") as run_id:
            reconstruct_in_parallel(database, connection, found, run_id, progress)
            return _summary(connection, stream, run_id)


def backfill(
    database: Database,
    stream: str = DEFAULT_STREAM,
    *,
    start: Instant | None = None,
    end: Instant | None = None,
    batch_size: int = BATCH_SIZE,
    progress: Progress = silent,
) -> RunSummary:
    """Recompute the fragments that end from `start` to `end`, and whatever later results depend on them.

    What the stream has not reached yet is processed up to `end`. Asked again, an unfinished backfill goes on.
    """
    period = epoch_seconds(start, -math.inf), epoch_seconds(end, math.inf)
    if period[0] > period[1]:
        raise NccError(f"the backfill's period ends ({end}) before it starts ({start})")
    with _writing(database, stream, "backfill", batch_size, progress) as writer:
        if writer.stream.backfill != period:
            writer.finish_replay()
            streams.update(writer.connection, stream, backfill_from=period[0], backfill_to=period[1])
            if writer.stream.cursor != writer.stream.beginning and period[0] <= writer.stream.cursor.timestamp:
                writer.start_replay(*period)
        writer.catch_up(period[1], cautious=end is None)
        # A stream that reads another's fragments is as complete as that one.
        clock = min(period[1], streams.get(writer.connection, writer.stream.source).clock)
        if clock > writer.stream.clock:
            writer.move_clock(clock)
        streams.update(writer.connection, stream, backfill_from=None, backfill_to=None)
        summary = _summary(writer.connection, stream, writer.run)
    return with_points(database, summary, progress)


def with_points(database: Database, associated: RunSummary, progress: Progress) -> RunSummary:
    reconstructed = reconstruct(database, associated.stream, progress=progress)
    return replace(reconstructed, fragments=associated.fragments, replayed=associated.replayed)


@contextmanager
def _writing(database: Database, stream: str, kind: str, batch_size: int, progress: Progress) -> Iterator[Writer]:
    if batch_size < 1:
        raise NccError(f"the batch size must be at least 1, not {batch_size}")
    with connect(database) as connection:
        found = _take(connection, stream, shared=False)
        runs.mark_abandoned(connection, stream)
        if kind != "backfill":  # this run finishes the replay, so asking for that period again is a new request
            streams.update(connection, stream, backfill_from=None, backfill_to=None)
        with runs.logged(connection, stream, kind) as run_id:
            yield Writer(connection, found, run_id, batch_size, progress)


def _take(connection: sa.Connection, stream: str, *, shared: bool) -> Stream:
    streams.get(connection, stream)  # refuse an unknown name before waiting
    locks.lock_stream(connection, stream, shared=shared)
    return streams.register(connection, stream, streams.get(connection, stream).settings)


def _summary(connection: sa.Connection, stream: str, run_id: int) -> RunSummary:
    return RunSummary(stream, run_id, *runs.counts(connection, stream, run_id))
