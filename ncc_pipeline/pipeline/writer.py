"""The one writer of a stream. It moves the cursor, and decides when a replay is due.

Fragments are taken in the order of (last_timestamp, fragment_id). A *place* is such a pair, and the *cursor* is the
place of the last fragment processed. The writer's parts each own one thing:

    held_stream.py   the stream's row: its cursor, its clock, and whether a replay is under way
    history.py       the windows from which association can go on, in memory and in checkpoints
    batching.py      what one batch reads and writes
    replay.py        what is staged, and its swap

What holds:

1. Only the connection with the stream's exclusive lock writes decisions, or moves the cursor.
2. A batch's decisions, its checkpoint if it has one, the removal of its entries from the inbox and the new cursor are
   committed together. So a crash loses at most the batch at work, and the next run repeats it.
3. A change to a fragment stays in the inbox until the stored results reflect it. Ahead of the cursor, a batch takes it
   in; behind the cursor, a replay.
4. The cursor never moves while a replay is under way. It goes back only if its own fragment is deleted or moved, in
   the transaction that starts the replay for that.
"""

import logging
import math
from collections import Counter

import sqlalchemy as sa

from ncc_pipeline.engine.association.batches import Advance
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.pipeline.at_hand import AtHand
from ncc_pipeline.pipeline.batching import Batches
from ncc_pipeline.pipeline.held_stream import HeldStream
from ncc_pipeline.pipeline.history import History, Memory, stored_window
from ncc_pipeline.pipeline.progress import Progress
from ncc_pipeline.pipeline.replay import Replay
from ncc_pipeline.settings import preset_of
from ncc_pipeline.store import streams
from ncc_pipeline.store.input import inbox, stored_fragments
from ncc_pipeline.store.progress import checkpoints
from ncc_pipeline.store.streams import Cursor, Stream

log = logging.getLogger(__name__)


class Writer:
    """`connection` holds the stream's exclusive lock. A `frugal` writer keeps most windows in `memory` alone."""

    def __init__(
        self,
        connection: sa.Connection,
        stream: Stream,
        run: int,
        batch_size: int,
        progress: Progress,
        memory: Memory,
        *,
        frugal: bool = False,
    ) -> None:
        self.connection, self.run, self.memory, self._progress = connection, run, memory, progress
        self.at_hand: AtHand | None = None  # if this process is to reconstruct too
        self._held = HeldStream(connection, stream, run)
        self._history = History(self._held, memory, frugal=frugal)
        self._batches = Batches(self._held, batch_size)
        self.replay = Replay(self._held, self._history, self._batches, progress)

    @property
    def stream(self) -> Stream:
        return self._held.stream

    @property
    def outcomes(self) -> Counter[str]:
        return self._batches.outcomes

    def prepare(self) -> None:
        """Settle what an earlier revision of the model decided, and clear away a cancelled replay."""
        stream, connection = self.stream, self.connection
        if stream.outdated:
            newest = list(checkpoints.digests(connection, stream.name))[-1:]
            if not any(stored_window(connection, stream, place) for place in newest):  # of no use to this revision
                checkpoints.discard_between(connection, stream.name, stream.beginning, stream.cursor)
                self._held.abandon_replay()
            self._held.update(model_revision=preset_of(stream.settings).revision, settled_before=stream.settled_before)
        if self.stream.cancelling:
            self._held.abandon_replay()
        connection.commit()

    def catch_up(self, until: float, *, cautious: bool) -> None:
        """Repair the late data, then take in the new fragments that end by `until`.

        It goes no further than the newest fragment that is there when it begins, so it ends even under a live feed.
        A `cautious` writer lets fragments wait whose date looks wrong.
        """
        connection = self.connection
        if cautious:
            until = min(until, streams.server_time(connection))
        newest = stored_fragments.newest(connection, self.stream, until)
        self.replay.finish()
        inbox.forget_withdrawn(connection, self.stream)
        if inbox.cursor_is_gone(connection, self.stream):
            self._rewind()
        total = inbox.count_waiting(connection, self.stream, until)
        if late := inbox.late_period(connection, self.stream):
            self.replay.start(*late)
            self.replay.finish()
        while newest and (end := self._batches.next_end(self.stream.cursor, newest.timestamp, cautious=cautious)):
            result = self._advance(end)
            if self.at_hand:
                self.at_hand.reconstruct(connection, self.stream, self.run, result.usable, last=end >= newest)
            self._progress("associating", result.decisions.height, total)

    def move_clock(self, clock: float) -> None:
        self._held.move_clock(clock)

    def _advance(self, end: Cursor) -> Advance:
        window, after = self._history.at_cursor() or self._recover_window(), self.stream.cursor
        self.move_clock(end.timestamp)
        stored = checkpoints.digests(self.connection, self.stream.name) if self._history.frugal else {}
        store = self._history.needs_checkpoint(end, max(stored, default=None))
        result, _ = self._batches.process(window, after, end, store=store)
        self._held.set_cursor(end)
        self.connection.commit()
        self._history.advanced(result.window)
        return result

    def _recover_window(self) -> Window:
        """Make the window at the cursor again, by a replay from an earlier one."""
        stream = self.stream
        stored = checkpoints.digests(self.connection, stream.name)
        # It is no fault if a frugal writer skipped this checkpoint, or if settling the stream discarded all.
        if stream.cursor in stored or not (stored or stream.settled_before):
            log.warning("Stream %r: the newest checkpoint is corrupt; recovering from an earlier one", stream.name)
        checkpoints.discard(self.connection, stream.name, stream.cursor)
        self.replay.start(stream.cursor.timestamp, math.inf)
        self.replay.finish()
        window = self._history.at_cursor()
        assert window is not None
        return window

    def _rewind(self) -> None:
        """The newest fragments were deleted or moved: take the cursor and the clock back to the last that stays."""
        stream, floor = self.stream, self.stream.start_at(self.stream.fixed_before)
        place = stored_fragments.newest_processed(self.connection, stream, floor) or floor
        self._history.forget_after(Cursor(place.timestamp, ""))
        self._held.set_cursor(place)
        self._held.update(settled_before=min(stream.settled_before, place.timestamp))
        if stream.clock < math.inf:
            self.move_clock(place.timestamp)
        late = inbox.late_period(self.connection, self.stream)
        self.replay.start(min(place.timestamp, late[0] if late else math.inf), math.inf)
        self.replay.finish()
