"""The states from which a stream's association can go on, or start again.

A *window* is the state of association after the fragments up to some place. It is found in one of three ways:

- in memory, if this process made it a moment ago;
- in a checkpoint, which is a window stored in the database;
- from the stored decisions, which are then taken as they are. This is for times that no checkpoint precedes.

What holds:

1. A window in memory describes the stored results. Whoever rewrites a stretch of them replaces or forgets its windows,
   and a run by any other process voids them all.
2. A window may be lost at any time. A missing or corrupt one costs a replay from an earlier one.
3. Each batch stores a checkpoint, unless the writer is *frugal* and the last one is less than `RECENT_SECONDS` behind.
   Only a frugal writer keeps windows in memory from one run to the next.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field

import sqlalchemy as sa

from ncc_pipeline.engine.association import checkpoint
from ncc_pipeline.engine.association.settling import settled_window
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.held_stream import HeldStream
from ncc_pipeline.pipeline.notices import Warner
from ncc_pipeline.settings import horizon
from ncc_pipeline.store.input import stored_fragments
from ncc_pipeline.store.progress import checkpoints
from ncc_pipeline.store.results import decisions
from ncc_pipeline.store.streams import Cursor, Stream

RECENT_SECONDS = 30.0  # of data time behind the cursor, in which late fragments are usual
_MOST_REMEMBERED = 12

log = logging.getLogger(__name__)


@dataclass
class Memory:
    """What a process that runs again and again keeps between runs. Its last few windows spare it most checkpoints."""

    windows: dict[Cursor, Window] = field(default_factory=dict)
    run: int | None = None  # that left them; any other run since makes them void
    checked_at: float = -float("inf")  # when the fit was last checked, on the monotonic clock
    warner: Warner = field(default_factory=Warner)

    def replace(self, after: Cursor, end: Cursor, windows: dict[Cursor, Window]) -> None:
        kept = {place: window for place, window in self.windows.items() if not after < place <= end} | windows
        self.windows = {place: kept[place] for place in sorted(kept)[-_MOST_REMEMBERED:]}


class History:
    """Finds a held stream's windows, and is told whenever its results change."""

    def __init__(self, held: HeldStream, memory: Memory, *, frugal: bool) -> None:
        self._held, self._memory, self.frugal = held, memory, frugal
        self._at_cursor: Window | None = None  # once it has been needed

    def at_cursor(self) -> Window | None:
        """None if it was never stored, or is corrupt."""
        connection, stream = self._held.connection, self._held.stream
        if stream.cursor == stream.beginning:
            return Window.empty(model_of(stream.settings))
        self._at_cursor = (
            self._at_cursor
            or self._memory.windows.get(stream.cursor)
            or stored_window(connection, stream, stream.cursor)
        )
        return self._at_cursor

    def before(self, since: float) -> tuple[Cursor, Window]:
        """The newest sound window before a time, and its place."""
        connection, stream, remembered = self._held.connection, self._held.stream, self._memory.windows
        floor = stream.start_at(stream.fixed_before)
        for place in sorted({*checkpoints.digests(connection, stream.name), *remembered}, reverse=True):
            if floor < place and place.timestamp < since:
                if window := remembered.get(place) or stored_window(connection, stream, place):
                    return place, window
                log.warning("Stream %r: discarding the corrupt checkpoint at %s", stream.name, place.timestamp)
                checkpoints.discard(connection, stream.name, place)
        # A fragment that ends at `since` may continue any of the horizon before it, so those are decided anew too.
        start = max(floor, stream.start_at(min(stream.settled_before, since - horizon(stream.settings))))
        return start, window_from_decisions(connection, stream, start)

    def recent_places(self, stored: Iterable[Cursor]) -> list[Cursor]:
        """Of these checkpoints and the windows in memory, those shortly behind the cursor."""
        return [place for place in {*stored, *self._memory.windows} if _is_recent(place, self._held.stream.cursor)]

    def needs_checkpoint(self, end: Cursor, last_stored: Cursor | None) -> bool:
        """Whether a batch that ends there stores one."""
        return not (self.frugal and last_stored is not None and _is_recent(last_stored, end))

    def advanced(self, window: Window) -> None:
        """The cursor has moved forward, to this window."""
        self._at_cursor, cursor = window, self._held.stream.cursor
        if self.frugal:
            self._memory.replace(cursor, cursor, {cursor: window})

    def replayed(self, end: Cursor, window: Window, recent: dict[Cursor, Window]) -> Cursor:
        """A replay's windows take the place of the old ones up to `end`, where it has `window`. Returns its start."""
        start = checkpoints.promote_staged(self._held.connection, self._held.stream.name, end)
        self._memory.replace(start, end, recent)
        if end >= self._held.stream.cursor:
            self._at_cursor = window
        return start

    def forget_after(self, place: Cursor) -> None:
        """The cursor is about to go back."""
        stream = self._held.stream
        checkpoints.discard_between(self._held.connection, stream.name, place, stream.cursor)
        self._memory.replace(place, stream.cursor, {})
        self._at_cursor = None


def _is_recent(place: Cursor, now: Cursor) -> bool:
    return now.timestamp - place.timestamp < RECENT_SECONDS


def stored_window(connection: sa.Connection, stream: Stream, place: Cursor, *, staged: bool = False) -> Window | None:
    """None if that checkpoint is missing, corrupt, or laid out for another revision of the model."""
    state = checkpoints.read(connection, stream.name, place, staged=staged)
    return checkpoint.from_bytes(state, model_of(stream.settings)) if state else None


def window_from_decisions(connection: sa.Connection, stream: Stream, start: Cursor) -> Window:
    """A window in which what was decided before `start` stands, and only the ends of trajectories are open."""
    model = model_of(stream.settings)
    after = stream.start_at(start.timestamp - horizon(stream.settings))
    batches = list(stored_fragments.read_all(connection, stream, after, start.timestamp)) if after < start else []
    if not batches:
        return Window.empty(model)
    usable, _ = prepare(Fragments.concatenated(batches), stream.settings)
    ids = usable.table.filter(usable.table["last_timestamp"] < start.timestamp)["fragment_id"]
    return settled_window(usable, decisions.read(connection, stream.name, ids), model, stream.pruned_before)
