"""Reconstruct from the fragments that association has just read, so that a long run reads each of them once."""

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.reconstruction.sampling import Pieces
from ncc_pipeline.engine.reconstruction.trajectories import in_shares, reconstruct
from ncc_pipeline.fragments import Fragments, T
from ncc_pipeline.store.results import pieces
from ncc_pipeline.store.streams import Stream

WORTHWHILE = 2000  # fragments in a batch; fewer are as quickly read again

_BATCHES = 3


@dataclass
class AtHand:
    """What is yet to be fitted of the last few batches. It is sound only while its owner has the stream to itself."""

    batches: list[Fragments] = field(default_factory=list)
    _fitting: Iterator[Pieces] = field(default_factory=lambda: iter(()))

    def reconstruct(self, connection: sa.Connection, stream: Stream, run: int, batch: Fragments, *, last: bool) -> None:
        """Those trajectories that are wholly at hand, and closed unless this is the `last` batch.

        No later batch changes a closed one, so they are fitted while the next is read, and written after it.
        """
        self._write(connection, stream, run)
        if not len(batch) or (len(batch) < WORTHWHILE and not self.batches):
            return
        batches = [*self.batches[1 - _BATCHES :], batch]
        held = pl.concat(each.table.with_columns(batch=place) for place, each in enumerate(batches))
        since = min(each.points[T, each.spans[:, 0]].min(initial=math.inf) for each in batches)
        members = pieces.without_points(connection, stream.name, since, open_too=last).join(held, "fragment_id", "left")
        members = members.filter(pl.col("batch").is_not_null().all().over("trajectory_id"))

        def fit(table: pl.DataFrame) -> Pieces:
            parts = [each.with_table(table.filter(batch=place)).copied() for place, each in enumerate(batches)]
            return reconstruct(Fragments.concatenated(parts), {}, stream.settings)

        pool = ThreadPoolExecutor(os.cpu_count())
        self._fitting = pool.map(fit, in_shares(members))
        pool.shutdown(wait=False)
        if last:
            self._write(connection, stream, run)
        else:
            self.batches = [
                each.with_table(each.table.join(members, "fragment_id", "anti")).copied() for each in batches
            ]

    def _write(self, connection: sa.Connection, stream: Stream, run: int) -> None:
        for result in self._fitting:
            ids = result.table["trajectory_id"].unique().to_list()
            pieces.write(connection, stream.name, run, ids, result)
        connection.commit()
