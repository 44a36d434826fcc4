"""The one writer of a stream: it moves the cursor forward, and replays what late data made stale.

A replay works out of sight. Its decisions and checkpoints are staged, batch by batch, until its
state equals that of an old checkpoint or it reaches the cursor. One transaction then swaps in what
differs, points included.
"""

import logging
import math
import time
from dataclasses import dataclass

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine import checkpoint
from ncc_pipeline.engine.association import Advance, advance
from ncc_pipeline.engine.window import Window
from ncc_pipeline.pipeline.progress import Progress
from ncc_pipeline.pipeline.reconstruction_queue import reconstruct_pending
from ncc_pipeline.store import checkpoints, decisions, inbox, runs, stored_fragments, streams, trajectories
from ncc_pipeline.store.streams import Cursor, Stream

log = logging.getLogger(__name__)


@dataclass
class Writer:
    """`connection` holds the stream's exclusive lock."""

    connection: sa.Connection
    stream: Stream
    run: int
    batch_size: int
    progress: Progress
    _window: Window | None = None  # at the stream's cursor, once it is needed

    def catch_up(self, until: float, *, cautious: bool) -> None:
        """Repair late data and take in new fragments, until none are left that end by `until`."""
        self.finish_replay()
        inbox.forget_withdrawn(self.connection, self.stream)
        total = inbox.count_waiting(self.connection, self.stream, until)
        while True:
            if late := inbox.late_period(self.connection, self.stream):
                self.start_replay(*late)
                self.finish_replay()
            cursor = self.stream.cursor
            end = stored_fragments.batch_end(
                self.connection, self.stream, cursor, until, self.batch_size, cautious=cautious
            )
            if end is None:
                return
            self.progress("associating", self._move_cursor(end), total)

    def move_clock(self, clock: float) -> None:
        """The clock decides only which trajectories are provisional. The graph retires by its own fragments."""
        previous = self.stream.clock
        self._update(clock=clock)
        changed = trajectories.follow_clock(self.connection, self.stream, self.run, previous)
        runs.count(self.connection, self.run, trajectories=changed)

    def start_replay(self, since: float, through: float) -> None:
        """Stage a copy of the newest sound checkpoint before `since`."""
        name = self.stream.name
        start, state = self.stream.beginning, checkpoint.to_bytes(Window.empty())
        for cursor in reversed(checkpoints.digests(self.connection, name)):
            if cursor.timestamp < since:
                if sound := checkpoints.read(self.connection, name, cursor):
                    start, state = cursor, sound
                    break
                log.warning("Stream %r: discarding the corrupt checkpoint at %s", name, cursor.timestamp)
                checkpoints.discard(self.connection, name, cursor)
        checkpoints.write(self.connection, name, start, state, staged=True)
        # These may have been revised since, for reasons that the replay will not meet again.
        decisions.stage(self.connection, name, checkpoint.from_bytes(state).decisions)
        self._update(replay_through=through)
        self.connection.commit()

    def finish_replay(self) -> None:
        """Carry on the replay under way, if there is one."""
        stream, connection, through = self.stream, self.connection, self.stream.replay_through
        if through is None:
            return
        cursor, window = self._resume_replay(through)
        old = checkpoints.digests(connection, stream.name)
        while True:
            stop = next((place for place in old if place > cursor and place.timestamp >= through), stream.cursor)
            end = min(
                stored_fragments.batch_end(connection, stream, cursor, stop.timestamp, self.batch_size) or stop, stop
            )
            result, digest = self._process(window, cursor, end, replay=True)
            cursor, window = end, result.window
            finished = cursor == stream.cursor or (cursor == stop and digest == old[stop])
            if finished:
                self._swap(window, at_cursor=cursor == stream.cursor)
            connection.commit()
            self.progress("replaying", result.decisions.height, None)
            if finished:
                return

    def _resume_replay(self, through: float) -> tuple[Cursor, Window]:
        name = self.stream.name
        staged = list(checkpoints.digests(self.connection, name, staged=True)) or [self.stream.beginning]
        if state := checkpoints.read(self.connection, name, staged[-1], staged=True):
            return staged[-1], checkpoint.from_bytes(state)
        log.warning("Stream %r: the checkpoint of the replay under way is corrupt; starting it again", name)
        checkpoints.discard_staged(self.connection, name)
        decisions.discard_staged(self.connection, name)
        inbox.unstage(self.connection, self.stream)
        self.start_replay(math.nextafter(staged[0].timestamp, -math.inf), through)
        return self._resume_replay(through)

    def _swap(self, window: Window, *, at_cursor: bool) -> None:
        name, connection = self.stream.name, self.connection
        edited = decisions.retract_removed(connection, name)
        if at_cursor:
            self._window = window
        else:  # the old history goes on from this very state, and has the last word on the fragments in it
            decisions.unstage(connection, name, window.decisions["fragment_id"])
        self._refresh(edited, decisions.merge_staged(connection, name))
        inbox.clear_staged(connection, self.stream)
        checkpoints.promote_staged(connection, name)
        self._update(replay_through=None)
        for _ in reconstruct_pending(connection, self.stream, self.run):
            self.progress("replaying", 0, None)

    def _move_cursor(self, end: Cursor) -> int:
        window, after = self._current_window(), self.stream.cursor
        self.move_clock(end.timestamp)
        result, _ = self._process(window, after, end, replay=False)
        self._update(cursor_timestamp=end.timestamp, cursor_fragment_id=end.fragment_id)
        self.connection.commit()
        self._window = result.window
        return result.decisions.height

    def _current_window(self) -> Window:
        stream = self.stream
        if self._window is None:
            if stream.cursor == stream.beginning:
                return Window.empty()
            if state := checkpoints.read(self.connection, stream.name, stream.cursor):
                return checkpoint.from_bytes(state)
            log.warning("Stream %r: the newest checkpoint is corrupt; recovering from an earlier one", stream.name)
            checkpoints.discard(self.connection, stream.name, stream.cursor)
            self.start_replay(stream.cursor.timestamp, math.inf)
            self.finish_replay()
        assert self._window is not None
        return self._window

    def _process(self, window: Window, after: Cursor, end: Cursor, *, replay: bool) -> tuple[Advance, bytes]:
        """Associate one batch, and write its decisions and checkpoint. Also returns that one's digest."""
        stream, connection, started = self.stream, self.connection, time.perf_counter()
        inbox.take(connection, stream, after, end, staged=replay)
        batch = stored_fragments.read(connection, stream, after, end)
        read = time.perf_counter()
        result = advance(window, batch, stream.settings)
        solved = time.perf_counter()
        if replay:
            decisions.unstage(connection, stream.name, result.revisions["fragment_id"])
            decisions.stage(connection, stream.name, pl.concat([result.decisions, result.revisions]))
        else:
            decisions.stage(connection, stream.name, result.revisions)
            revised = decisions.merge_staged(connection, stream.name)
            self._refresh(revised, decisions.insert(connection, stream.name, result.decisions))
        state = checkpoint.to_bytes(result.window)
        digest = checkpoints.write(connection, stream.name, end, state, staged=replay)
        runs.count(connection, self.run, **{"replayed" if replay else "fragments": len(batch)})
        runs.log_batch(
            connection,
            self.run,
            cursor_timestamp=end.timestamp,
            replay=replay,
            fragments=len(batch),
            graph_nodes=result.graph_sizes[0].tolist(),
            graph_edges=result.graph_sizes[1].tolist(),
            checkpoint_bytes=len(state),
            seconds={"read": read - started, **result.seconds, "write": time.perf_counter() - solved},
        )
        return result, digest

    def _refresh(self, *touched: pl.DataFrame) -> None:
        changed = trajectories.refresh(self.connection, self.stream, self.run, pl.concat(touched))
        runs.count(self.connection, self.run, trajectories=changed)

    def _update(self, **columns: float | str | None) -> None:
        self.stream = streams.update(self.connection, self.stream.name, **columns)
