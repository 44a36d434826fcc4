"""The states from which a stream's association can go on, or start again."""

import logging
from dataclasses import dataclass, field

import sqlalchemy as sa

from ncc_pipeline.engine.association import checkpoint
from ncc_pipeline.engine.association.settling import settled_window
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Fragments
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
    """The last few windows of a process that runs again and again, which spare it most checkpoints."""

    windows: dict[Cursor, Window] = field(default_factory=dict)
    run: int | None = None  # that left them; any other run since makes them void
    checked_at: float = -float("inf")  # when the fit was last checked, on the monotonic clock
    warner: Warner = field(default_factory=Warner)

    def replace(self, after: Cursor, end: Cursor, windows: dict[Cursor, Window]) -> None:
        kept = {place: window for place, window in self.windows.items() if not after < place <= end} | windows
        self.windows = {place: kept[place] for place in sorted(kept)[-_MOST_REMEMBERED:]}


def stored_window(connection: sa.Connection, stream: Stream, place: Cursor, *, staged: bool = False) -> Window | None:
    """None if that checkpoint is missing, corrupt, or laid out for another revision of the model."""
    state = checkpoints.read(connection, stream.name, place, staged=staged)
    return checkpoint.from_bytes(state, model_of(stream.settings)) if state else None


def window_before(connection: sa.Connection, stream: Stream, since: float, memory: Memory) -> tuple[Cursor, Window]:
    """The newest sound state before a time. Failing all others, one is made from the settled decisions."""
    floor = stream.start_at(stream.fixed_before)
    for place in sorted({*checkpoints.digests(connection, stream.name), *memory.windows}, reverse=True):
        if floor < place and place.timestamp < since:
            if window := memory.windows.get(place) or stored_window(connection, stream, place):
                return place, window
            log.warning("Stream %r: discarding the corrupt checkpoint at %s", stream.name, place.timestamp)
            checkpoints.discard(connection, stream.name, place)
    # Deciding a horizon anew lets the objects that were under way at `since` stay whole.
    start = max(floor, stream.start_at(min(stream.settled_before, since - horizon(stream.settings))))
    return start, window_from_decisions(connection, stream, start)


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
