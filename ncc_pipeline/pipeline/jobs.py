"""Runs and backfills. Each can be stopped at any moment, repeated, and started beside any other."""

import logging
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from ncc_pipeline.engine.calibration.checks import SAMPLE, misfits
from ncc_pipeline.engine.warm_up import compiling_ahead
from ncc_pipeline.errors import NccError, StreamBusyError
from ncc_pipeline.pipeline import notices
from ncc_pipeline.pipeline.at_hand import AtHand
from ncc_pipeline.pipeline.history import Memory
from ncc_pipeline.pipeline.loading import adopt_map
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.pipeline.reconstruction_queue import reconstruct_in_parallel
from ncc_pipeline.pipeline.table import intake
from ncc_pipeline.pipeline.writer import Writer
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.input import inbox, stored_fragments
from ncc_pipeline.store.input.stored_fragments import BATCH_SIZE
from ncc_pipeline.store.progress import replays, runs
from ncc_pipeline.store.results import decisions, trajectories
from ncc_pipeline.store.streams import DEFAULT_STREAM, Stream
from ncc_pipeline.times import Instant, epoch_seconds, iso

_SECONDS_BETWEEN_CHECKS = 60.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """`fragments` were new, `replayed` were associated again, and `trajectories` were written, closed or removed.

    The last four count what became of the new and replayed fragments, and of rows rejected since the run before.
    """

    stream: str
    run_id: int
    fragments: int
    replayed: int
    trajectories: int
    links: int = 0
    duplicates: int = 0
    excluded: int = 0
    rejected: int = 0


def run(
    database: Database,
    stream: str = DEFAULT_STREAM,
    *,
    until: Instant | None = None,
    final: bool = False,
    batch_size: int = BATCH_SIZE,
    progress: Progress = silent,
) -> RunSummary:
    """Resume a stream: associate the fragments that are there and end by `until`, then reconstruct.

    `until` also moves the clock, which closes the trajectories of a quiet stream. `final` closes them all.
    """
    clock = math.inf if final else until
    with connect(database) as connection:
        settings = streams.get(connection, stream).settings
    at_hand = AtHand()
    with compiling_ahead(settings):
        summary = associate(
            database, stream, until=until, clock=clock, batch_size=batch_size, progress=progress, at_hand=at_hand
        )
    at_hand.batches.clear()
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
    wait: bool = True,
    memory: Memory | None = None,
    at_hand: AtHand | None = None,
    read_table: bool = True,
) -> RunSummary:
    """`too_late_until` also takes in the changes up to then that are behind the repair window or the look-back."""
    end, now = epoch_seconds(until, math.inf), epoch_seconds(clock, 0.0)
    late_until = None if too_late_until is None else epoch_seconds(too_late_until, 0.0)
    reading = {"final": now == math.inf, "late_until": late_until} if read_table else None
    with _writing(database, stream, "associate", batch_size, progress, reading, wait=wait, memory=memory) as writer:
        writer.at_hand, started_at = at_hand, writer.stream.cursor.timestamp
        if late_until is not None:
            writer.replay.finish()
            if period := inbox.too_late_period(writer.connection, writer.stream, late_until):
                writer.replay.start(*period)
        writer.catch_up(end, cautious=until is None and now < math.inf)
        if now > writer.stream.clock:
            writer.move_clock(now)
        return _conclude(writer, started_at)


def reconstruct(database: Database, stream: str, *, progress: Progress = silent, wait: bool = True) -> RunSummary:
    with connect(database) as connection:
        found = _take(connection, stream, shared=True, wait=wait)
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
    with _writing(database, stream, "backfill", batch_size, progress, {"again": period}) as writer:
        if writer.stream.backfill != period:
            writer.replay.finish()
            streams.update(writer.connection, stream, backfill_from=period[0], backfill_to=period[1])
            floor, cursor = writer.stream.start_at(writer.stream.fixed_before), writer.stream.cursor
            if period[0] < writer.stream.fixed_before > 0:
                log.info("The results before %s stay as they are, as their fragments were pruned", iso(floor.timestamp))
            if floor < cursor and period[0] <= cursor.timestamp and period[1] >= floor.timestamp:
                writer.replay.start(*period)
        writer.catch_up(period[1], cautious=end is None)
        # A stream that reads another's fragments is as complete as that one.
        clock = min(period[1], streams.get(writer.connection, writer.stream.source).clock)
        if clock > writer.stream.clock:
            writer.move_clock(clock)
        if lost := trajectories.queue_missing(writer.connection, writer.stream, writer.run, period):
            log.info("Rebuilding the points of %d trajectories, which had lost them", lost)
        streams.update(writer.connection, stream, backfill_from=None, backfill_to=None)
        summary = _conclude(writer, period[0])
    return with_points(database, summary, progress)


def cancel_replay(database: Database, stream: str) -> bool:
    """Give up a backfill or repair, whether it is at work or was stopped. Returns whether there was one."""
    with connect(database) as connection:
        if streams.get(connection, stream).replay_through is None:
            return False
        streams.update(connection, stream, cancelling=True)
        connection.commit()
        locks.lock_stream(connection, stream)
        if (found := streams.get(connection, stream)).cancelling:
            replays.abandon(connection, found)
        connection.commit()
        return True


def with_points(database: Database, associated: RunSummary, progress: Progress, *, wait: bool = True) -> RunSummary:
    reconstructed = reconstruct(database, associated.stream, progress=progress, wait=wait)
    return replace(associated, run_id=reconstructed.run_id, trajectories=reconstructed.trajectories)


@contextmanager
def _writing(
    database: Database,
    stream: str,
    kind: str,
    batch_size: int,
    progress: Progress,
    reading: Mapping[str, Any] | None,  # the options for its table, unless that is not to be read
    *,
    wait: bool = True,
    memory: Memory | None = None,
) -> Iterator[Writer]:
    if batch_size < 1:
        raise NccError(f"the batch size must be at least 1, not {batch_size}")
    with connect(database) as connection:
        found = _take(connection, stream, shared=False, wait=wait)
        runs.mark_abandoned(connection, stream)
        if kind != "backfill":  # this run finishes the replay, so asking for that period again is a new request
            streams.update(connection, stream, backfill_from=None, backfill_to=None)
        frugal, memory = memory is not None, memory or Memory()
        if memory.run != runs.latest(connection, stream):
            memory.windows.clear()
        with runs.logged(connection, stream, kind) as run_id:
            if reading is not None:
                _read_table(connection, found, memory.warner, {"wait": wait, **reading})
                found = streams.get(connection, stream)
            if found.cursor == found.beginning:
                found = adopt_map(connection, found, stored_fragments.read_recent(connection, found, math.inf, 1))
            writer = Writer(connection, found, run_id, batch_size, progress, memory, frugal=frugal)
            writer.prepare()
            yield writer
        memory.run = run_id


def _read_table(connection: sa.Connection, stream: Stream, warner: notices.Warner, options: Mapping[str, Any]) -> None:
    """A stream fails without its own table. A reader goes on without its source's."""
    if stream.source != stream.name:
        intake.take_in_or_warn(connection, stream.source, warner.warn, **options)
    elif stream.feed:
        with suppress(StreamBusyError):  # a reader is at it, and what that finds waits for the next run
            intake.take_in(connection, stream.name, warner.warn, **options)


def _conclude(writer: Writer, since: float) -> RunSummary:
    """Check the fit, warn, and count. `since` is where the run began."""
    connection, stream, memory = writer.connection, writer.stream, writer.memory
    if writer.outcomes and time.monotonic() - memory.checked_at > _SECONDS_BETWEEN_CHECKS:
        recent = stored_fragments.read_recent(connection, stream, stream.cursor.timestamp, SAMPLE)
        decided = decisions.read(connection, stream.name, recent.table["fragment_id"])
        stream = streams.update(connection, stream.name, misfits=misfits(recent, decided, stream.settings))
        memory.checked_at = time.monotonic()
    notices.tell(connection, stream, memory.warner, min(since, notices.recent(stream)))
    writer.outcomes["rejected"] += runs.newly_rejected(connection, stream.name, stream.source, writer.run)
    outcomes: dict[str, Any] = +writer.outcomes
    return replace(_summary(connection, stream.name, writer.run), **outcomes)


def _take(connection: sa.Connection, stream: str, *, shared: bool, wait: bool) -> Stream:
    streams.get(connection, stream)  # refuse an unknown name before waiting
    locks.lock_stream(connection, stream, shared=shared, wait=wait)
    return streams.register(connection, stream, streams.get(connection, stream).settings)


def _summary(connection: sa.Connection, stream: str, run_id: int) -> RunSummary:
    return RunSummary(stream, run_id, *runs.counts(connection, stream, run_id))
