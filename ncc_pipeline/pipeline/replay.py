"""Associate a stretch of a stream again, because fragments behind its cursor were added, edited or deleted.

    start    take the newest window before the first change
    finish   from there, process batch after batch, and stage what they write;
             then swap the staged results in

What holds:

1. A stream has at most one replay. It is under way exactly while the stream's `replay_through` is set: the time of the
   last change, which it must pass. The oldest staged checkpoint marks where it started.
2. Until the swap, it only stages its decisions and checkpoints, and only marks the inbox's entries. So readers see the
   old results, and giving it up loses nothing.
3. Between its start and the swap, it commits only after a batch that staged a checkpoint. So after a crash, the staged
   decisions are those of the newest staged checkpoint, and the next run goes on from that. If that one is damaged,
   the run discards what was staged, and starts again.
4. It never moves the cursor. It ends there, or sooner: at an old checkpoint, from `replay_through` on, that equals its
   own. The same fragments follow the same window there, so the old results from there on are right.
5. The swap is one transaction: decisions, trajectories, points, checkpoints and the inbox change together.
"""

import logging
import math
from dataclasses import dataclass, field

from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.errors import NccError
from ncc_pipeline.pipeline.batching import Batches
from ncc_pipeline.pipeline.held_stream import HeldStream
from ncc_pipeline.pipeline.history import History, stored_window
from ncc_pipeline.pipeline.progress import Progress
from ncc_pipeline.pipeline.reconstruction_queue import reconstruct_pending
from ncc_pipeline.store import streams
from ncc_pipeline.store.input import inbox
from ncc_pipeline.store.progress import checkpoints, replays
from ncc_pipeline.store.results import decisions
from ncc_pipeline.store.streams import Cursor

log = logging.getLogger(__name__)


@dataclass
class Replay:
    held: HeldStream
    history: History
    batches: Batches
    progress: Progress
    _start: tuple[Cursor, Window] | None = field(default=None, init=False)  # which `start` found, for `finish`

    def start(self, since: float, through: float) -> None:
        """For the changes between these times. No other replay may be under way."""
        connection, name = self.held.connection, self.held.stream.name
        place, window = self.history.before(since)
        checkpoints.mark_start(connection, name, place)
        # Later batches may have changed the decisions in this window, perhaps for a fragment that is now deleted.
        # Staging them as they were lets the swap undo each change that the replay does not make again.
        decisions.stage(connection, name, window.decisions)
        self.held.update(replay_through=through)
        connection.commit()
        self._start = place, window

    def finish(self) -> None:
        """Carry on the replay under way, if there is one. An earlier run may have started it."""
        connection, stream, through = self.held.connection, self.held.stream, self.held.stream.replay_through
        if through is None:
            return
        place, window = self._resume(through)
        old_digests = checkpoints.digests(connection, stream.name)
        # The swap drops the old windows of this stretch. Ending a batch at each recent one makes it anew, so that the
        # next late fragment still finds a window shortly before it, and its replay is short.
        recent, to_remember = self.history.recent_places(old_digests), dict[Cursor, Window]()
        last_stored, finished = max((old for old in old_digests if old <= place), default=None), False
        while not finished:
            self._stop_if_cancelled()
            may_end_at = next((old for old in old_digests if old > place and old.timestamp >= through), stream.cursor)
            count, digest = 0, None
            if place < may_end_at:
                full_batch = self.batches.next_end(place, may_end_at.timestamp) or may_end_at
                end = min(may_end_at, full_batch, *(each for each in recent if each > place))
                store = self.history.needs_checkpoint(end, last_stored)
                result, digest = self.batches.process(window, place, end, store=store)
                place, window, count = end, result.window, result.decisions.height
                if store:
                    last_stored = end
                if self.history.frugal and end in recent:
                    to_remember[end] = window
            finished = place >= stream.cursor or (place == may_end_at and digest == old_digests[place])
            if finished:
                self._swap(place, window, to_remember)
            if finished or digest:
                connection.commit()
            self.progress("replaying", count, None)

    def _resume(self, through: float) -> tuple[Cursor, Window]:
        """How far the replay has come. Without a sound checkpoint of its own, it starts again."""
        if self._start is None:
            connection, stream = self.held.connection, self.held.stream
            start, *staged = checkpoints.digests(connection, stream.name, staged=True) or [stream.beginning]
            if staged:
                if window := stored_window(connection, stream, staged[-1], staged=True):
                    return staged[-1], window
                log.warning("Stream %r: the checkpoint of the replay under way is corrupt; starting again", stream.name)
            replays.unstage(connection, stream)
            # A start that names a fragment was a checkpoint's, and asking for the instant after finds that again.
            # Any other was a bare time, and the new start must not be later.
            self.start(math.nextafter(start.timestamp, math.inf if start.fragment_id else -math.inf), through)
        assert self._start is not None
        found, self._start = self._start, None
        return found

    def _stop_if_cancelled(self) -> None:
        connection, name = self.held.connection, self.held.stream.name
        if streams.get(connection, name).cancelling:
            self.held.abandon_replay()
            connection.commit()
            raise NccError(f"the replay of stream {name!r} was cancelled; its results are as they were")

    def _swap(self, end: Cursor, window: Window, to_remember: dict[Cursor, Window]) -> None:
        held, connection, stream = self.held, self.held.connection, self.held.stream
        at_cursor = end >= stream.cursor
        if at_cursor:  # if the cursor went back, the deleted fragments are ahead of it, where no batch has met them
            inbox.stage_passed_removals(connection, stream)
        edited = decisions.retract_removed(connection, stream.name)
        if not at_cursor:  # the old batches after `end` stand, and may have revised the fragments of this window
            decisions.unstage(connection, stream.name, window.decisions["fragment_id"])
        held.refresh_trajectories(edited, decisions.merge_staged(connection, stream.name))
        inbox.clear_staged(connection, stream)
        start = self.history.replayed(end, window, to_remember)
        held.update(replay_through=None, cancelling=False)
        # From a bare time, all was decided anew and is no longer settled. An old checkpoint carries old decisions on.
        if not start.fragment_id and start.timestamp < held.stream.settled_before:
            held.update(settled_before=0.0 if start == held.stream.beginning else start.timestamp)
        for _ in reconstruct_pending(connection, held.stream, held.run):
            self.progress("replaying", 0, None)
