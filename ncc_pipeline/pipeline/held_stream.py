"""A stream while one run holds its exclusive lock."""

from dataclasses import dataclass

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.store import streams
from ncc_pipeline.store.progress import replays, runs
from ncc_pipeline.store.results import trajectories
from ncc_pipeline.store.streams import Cursor, Stream


@dataclass
class HeldStream:
    """The writer's parts change the stream's row only through this, so that all see the same `stream`.

    Nothing here commits.
    """

    connection: sa.Connection
    stream: Stream
    run: int

    def update(self, **columns: float | str | None) -> None:
        self.stream = streams.update(self.connection, self.stream.name, **columns)

    def set_cursor(self, place: Cursor) -> None:
        at, name = (None, None) if place == self.stream.beginning else place
        self.update(cursor_timestamp=at, cursor_fragment_id=name)

    def move_clock(self, clock: float) -> None:
        """The clock decides only which trajectories are provisional. It never changes a link."""
        previous = self.stream.clock
        self.update(clock=clock)
        changed = trajectories.follow_clock(self.connection, self.stream, self.run, previous)
        runs.count(self.connection, self.run, trajectories=changed)

    def refresh_trajectories(self, *touched: pl.DataFrame) -> None:
        """Bring the trajectories in line with their changed decisions."""
        changed = trajectories.refresh(self.connection, self.stream, self.run, pl.concat(touched))
        runs.count(self.connection, self.run, trajectories=changed)

    def abandon_replay(self) -> None:
        self.stream = replays.abandon(self.connection, self.stream)
