"""The one writer of a stream: it moves the cursor forward, and replays what late data made stale.

A replay works out of sight. Its decisions and checkpoints are staged, batch by batch, until its
state equals that of an old checkpoint or it reaches the cursor. One transaction then swaps in what
differs, points included.
"""

import logging
import math
from collections import Counter
from dataclasses import dataclass, field

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.association import checkpoint
from ncc_pipeline.engine.association.batches import Advance, advance
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.jit import working_time
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.at_hand import AtHand
from ncc_pipeline.pipeline.history import RECENT_SECONDS, Memory, stored_window, window_before
from ncc_pipeline.pipeline.progress import Progress
from ncc_pipeline.pipeline.reconstruction_queue import reconstruct_pending
from ncc_pipeline.settings import preset_of
from ncc_pipeline.store import streams
from ncc_pipeline.store.input import inbox, stored_fragments
from ncc_pipeline.store.progress import checkpoints, replays, runs
from ncc_pipeline.store.results import decisions, trajectories
from ncc_pipeline.store.streams import Cursor, Stream

log = logging.getLogger(__name__)


@dataclass
class Writer:
    """`connection` holds the stream's exclusive lock. A `frugal` writer keeps most checkpoints in `memory` alone."""

    connection: sa.Connection
    stream: Stream
    run: int
    batch_size: int
    progress: Progress
    memory: Memory
    frugal: bool = False
    at_hand: AtHand | None = None  # if this process is to reconstruct too
    outcomes: Counter[str] = field(default_factory=Counter)
    _window: Window | None = None  # at the stream's cursor, once it is needed
    _replay_start: tuple[Cursor, Window] | None = None

    def prepare(self) -> None:
        """Settle what an earlier revision of the model decided, and clear away a cancelled replay."""
        stream, connection = self.stream, self.connection
        if stream.outdated:
            newest = list(checkpoints.digests(connection, stream.name))[-1:]
            if not any(stored_window(connection, stream, place) for place in newest):
                checkpoints.discard_between(connection, stream.name, stream.beginning, stream.cursor)
                self.stream = replays.abandon(connection, stream)
            self._update(model_revision=preset_of(stream.settings).revision, settled_before=stream.settled_before)
        if self.stream.cancelling:
            self.stream = replays.abandon(connection, self.stream)
        connection.commit()

    def catch_up(self, until: float, *, cautious: bool) -> None:
        """Repair the late data, and take in the new fragments that end by `until`, as they are when this begins.

        So it ends under a feed that does not. A `cautious` writer lets fragments wait whose date looks wrong.
        """
        connection = self.connection
        if cautious:
            until = min(until, streams.server_time(connection))
        newest = stored_fragments.newest(connection, self.stream, until)
        self.finish_replay()
        inbox.forget_withdrawn(connection, self.stream)
        if inbox.cursor_is_gone(connection, self.stream):
            self._rewind()
        total = inbox.count_waiting(connection, self.stream, until)
        if late := inbox.late_period(connection, self.stream):
            self.start_replay(*late)
            self.finish_replay()
        while newest and (end := self._batch_end(self.stream.cursor, newest.timestamp, cautious=cautious)):
            result = self._move_cursor(end)
            if self.at_hand:
                self.at_hand.reconstruct(connection, self.stream, self.run, result.usable, last=end >= newest)
            self.progress("associating", result.decisions.height, total)

    def move_clock(self, clock: float) -> None:
        """The clock decides only which trajectories are provisional. The graph retires by its own fragments."""
        previous = self.stream.clock
        self._update(clock=clock)
        changed = trajectories.follow_clock(self.connection, self.stream, self.run, previous)
        runs.count(self.connection, self.run, trajectories=changed)

    def start_replay(self, since: float, through: float) -> None:
        """From the newest sound state before `since`."""
        start, window = window_before(self.connection, self.stream, since, self.memory)
        checkpoints.mark_start(self.connection, self.stream.name, start)
        # These may have been revised since, for reasons that the replay will not meet again.
        decisions.stage(self.connection, self.stream.name, window.decisions)
        self._update(replay_through=through)
        self.connection.commit()
        self._replay_start = start, window

    def finish_replay(self) -> None:
        """Carry on the replay under way, if there is one."""
        stream, connection, through = self.stream, self.connection, self.stream.replay_through
        if through is None:
            return
        cursor, window = self._resume_replay(through)
        old, passed = checkpoints.digests(connection, stream.name), dict[Cursor, Window]()
        # Making these again gives the next repair a start as near as this one had.
        recent = [place for place in {*old, *self.memory.windows} if self._is_recent(place, stream.cursor)]
        last_stored, finished = max((place for place in old if place <= cursor), default=None), False
        while not finished:
            self._stop_if_cancelled()
            stop = next((place for place in old if place > cursor and place.timestamp >= through), stream.cursor)
            count, digest = 0, None
            if cursor < stop:
                ends = [stop, self._batch_end(cursor, stop.timestamp) or stop, *(end for end in recent if end > cursor)]
                end = min(ends)
                store = not self._may_skip_checkpoint(last_stored, end)
                result, digest = self._process(window, cursor, end, through=through, store=store)
                cursor, window, count = end, result.window, result.decisions.height
                last_stored = end if store else last_stored
                passed |= {end: window} if self.frugal and end in recent else {}
            finished = cursor >= stream.cursor or (cursor == stop and digest == old[stop])
            if finished:
                self._swap(window, cursor, passed)
            if finished or digest:  # without a checkpoint, there is nothing to resume from
                connection.commit()
            self.progress("replaying", count, None)

    def _resume_replay(self, through: float) -> tuple[Cursor, Window]:
        started, self._replay_start = self._replay_start, None
        if started:
            return started
        staged = list(checkpoints.digests(self.connection, self.stream.name, staged=True)) or [self.stream.beginning]
        if len(staged) > 1:
            if window := stored_window(self.connection, self.stream, staged[-1], staged=True):
                return staged[-1], window
            log.warning(
                "Stream %r: the checkpoint of the replay under way is corrupt; starting again", self.stream.name
            )
        replays.unstage(self.connection, self.stream)
        self.start_replay(
            math.nextafter(staged[0].timestamp, math.inf if staged[0].fragment_id else -math.inf), through
        )
        return self._resume_replay(through)

    def _stop_if_cancelled(self) -> None:
        if streams.get(self.connection, self.stream.name).cancelling:
            self.stream = replays.abandon(self.connection, self.stream)
            self.connection.commit()
            raise NccError(f"the replay of stream {self.stream.name!r} was cancelled; its results are as they were")

    def _swap(self, window: Window, end: Cursor, passed: dict[Cursor, Window]) -> None:
        name, connection, at_cursor = self.stream.name, self.connection, end >= self.stream.cursor
        if at_cursor:
            inbox.stage_passed_removals(connection, self.stream)
        edited = decisions.retract_removed(connection, name)
        if at_cursor:
            self._window = window
        else:  # the old history goes on from this very state, and has the last word on the fragments in it
            decisions.unstage(connection, name, window.decisions["fragment_id"])
        self._refresh(edited, decisions.merge_staged(connection, name))
        inbox.clear_staged(connection, self.stream)
        start = checkpoints.promote_staged(connection, name, end)
        self.memory.replace(start, end, passed)
        self._update(replay_through=None, cancelling=False)
        if not start.fragment_id and start.timestamp < self.stream.settled_before:  # not from an old checkpoint
            self._update(settled_before=0.0 if start == self.stream.beginning else start.timestamp)
        for _ in reconstruct_pending(connection, self.stream, self.run):
            self.progress("replaying", 0, None)

    def _rewind(self) -> None:
        """The newest fragments were deleted or moved: take the cursor and the clock back to the last that stays."""
        stream, floor = self.stream, self.stream.start_at(self.stream.fixed_before)
        place = stored_fragments.newest_processed(self.connection, stream, floor) or floor
        before = Cursor(place.timestamp, "")
        checkpoints.discard_between(self.connection, stream.name, before, stream.cursor)
        self.memory.replace(before, stream.cursor, {})
        self._window = None
        self._set_cursor(place)
        self._update(settled_before=min(stream.settled_before, place.timestamp))
        if stream.clock < math.inf:
            self.move_clock(place.timestamp)
        late = inbox.late_period(self.connection, self.stream)
        self.start_replay(min(place.timestamp, late[0] if late else math.inf), math.inf)
        self.finish_replay()

    def _move_cursor(self, end: Cursor) -> Advance:
        window, after = self._current_window(), self.stream.cursor
        self.move_clock(end.timestamp)
        last_stored = max(checkpoints.digests(self.connection, self.stream.name), default=None) if self.frugal else None
        result, _ = self._process(window, after, end, store=not self._may_skip_checkpoint(last_stored, end))
        self._set_cursor(end)
        self.connection.commit()
        self._window = result.window
        if self.frugal:
            self.memory.replace(end, end, {end: result.window})
        return result

    def _current_window(self) -> Window:
        stream = self.stream
        if stream.cursor == stream.beginning:
            return Window.empty(model_of(stream.settings))
        self._window = (
            self._window
            or self.memory.windows.get(stream.cursor)
            or stored_window(self.connection, stream, stream.cursor)
        )
        if self._window is None:
            stored = checkpoints.digests(self.connection, stream.name)
            if stream.cursor in stored or not (stored or stream.settled_before):
                log.warning("Stream %r: the newest checkpoint is corrupt; recovering from an earlier one", stream.name)
            checkpoints.discard(self.connection, stream.name, stream.cursor)
            self.start_replay(stream.cursor.timestamp, math.inf)
            self.finish_replay()
        assert self._window is not None
        return self._window

    def _process(
        self, window: Window, after: Cursor, end: Cursor, *, store: bool, through: float | None = None
    ) -> tuple[Advance, bytes | None]:
        """Associate one batch, of a replay if that must pass `through`. Also returns its checkpoint's digest."""
        stream, connection, started, replay = self.stream, self.connection, working_time(), through is not None
        inbox.take(connection, stream, after, end, staged=replay)
        batch = self._without_movers(stored_fragments.read(connection, stream, after, end), after, through)
        read = working_time()
        result = advance(window, batch, stream.settings)
        solved = working_time()
        if replay:
            decisions.unstage(connection, stream.name, result.revisions["fragment_id"])
            decisions.stage(connection, stream.name, pl.concat([result.decisions, result.revisions]))
        else:
            decisions.stage(connection, stream.name, result.revisions)
            revised = decisions.merge_staged(connection, stream.name)
            self._refresh(revised, decisions.insert(connection, stream.name, result.decisions))
        digest, size = None, 0
        if store:
            state = checkpoint.to_bytes(result.window)
            digest, size = checkpoints.write(connection, stream.name, end, state, staged=replay)
        self.outcomes.update(result.outcomes)
        runs.count(connection, self.run, **{"replayed" if replay else "fragments": len(batch)})
        runs.log_batch(
            connection,
            self.run,
            cursor_timestamp=end.timestamp,
            replay=replay,
            fragments=len(batch),
            graph_nodes=result.graph_sizes[0].tolist(),
            graph_edges=result.graph_sizes[1].tolist(),
            checkpoint_bytes=size,
            seconds={"read": read - started, **result.seconds, "write": working_time() - solved},
        )
        return result, digest

    def _without_movers(self, batch: Fragments, after: Cursor, through: float | None) -> Fragments:
        """A fragment that has moved must not stand at two places. It waits until its old one has been replayed."""
        undone = {
            place
            for place in inbox.removals(self.connection, self.stream)
            if place <= after or (through is not None and place.timestamp > through and place <= self.stream.cursor)
        }
        present = batch.table.filter(pl.col("fragment_id").is_in([place.fragment_id for place in undone]))
        places = [Cursor(*row) for row in present.select("last_timestamp", "fragment_id").rows()]
        if movers := [place for place in places if place not in undone]:
            inbox.put_back(self.connection, self.stream, movers)
        return batch.with_table(batch.table.filter(~pl.col("fragment_id").is_in([name for _, name in movers])))

    def _batch_end(self, after: Cursor, until: float, *, cautious: bool = False) -> Cursor | None:
        return stored_fragments.batch_end(
            self.connection, self.stream, after, until, self.batch_size, cautious=cautious
        )

    def _may_skip_checkpoint(self, last_stored: Cursor | None, end: Cursor) -> bool:
        return self.frugal and last_stored is not None and self._is_recent(last_stored, end)

    @staticmethod
    def _is_recent(place: Cursor, now: Cursor) -> bool:
        return now.timestamp - place.timestamp < RECENT_SECONDS

    def _refresh(self, *touched: pl.DataFrame) -> None:
        changed = trajectories.refresh(self.connection, self.stream, self.run, pl.concat(touched))
        runs.count(self.connection, self.run, trajectories=changed)

    def _set_cursor(self, place: Cursor) -> None:
        at, name = (None, None) if place == self.stream.beginning else place
        self._update(cursor_timestamp=at, cursor_fragment_id=name)

    def _update(self, **columns: float | str | None) -> None:
        self.stream = streams.update(self.connection, self.stream.name, **columns)
