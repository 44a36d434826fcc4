"""The queue of trajectories that await reconstruction, and their points once they have them."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.store import bulk, schema, stored_fragments
from ncc_pipeline.store.streams import Cursor, Stream

if TYPE_CHECKING:
    from ncc_pipeline.engine.reconstruction.smooth import Reconstruction

_CLAIM = sa.text("""
    SELECT trajectory_id, first_timestamp, pending_piece, (
        SELECT seam FROM ncc.pieces p
        WHERE (p.stream, p.trajectory_id, p.piece) = (t.stream, t.trajectory_id, t.pending_piece - 1)
    ) AS seam
    FROM ncc.trajectories t
    WHERE stream = :stream AND pending_piece IS NOT NULL
      AND (first_timestamp, trajectory_id) > (:timestamp, :fragment_id)
    ORDER BY first_timestamp, trajectory_id LIMIT :size
    FOR NO KEY UPDATE SKIP LOCKED
""")
_MEMBERS = sa.text(f"""
    SELECT {stored_fragments.COLUMNS}, id, f.rejection IS NULL AND f.fragment_id IS NOT NULL AND (
        SELECT true FROM ncc.inbox i
        WHERE (i.stream, i.last_timestamp, i.fragment_id) = (:stream, d.last_timestamp, d.fragment_id) AND i.removed
        LIMIT 1
    ) IS NULL
    FROM unnest(CAST(:ids AS text[]), CAST(:since AS float8[])) wanted(id, since)
    CROSS JOIN LATERAL (
        SELECT fragment_id, last_timestamp FROM ncc.decisions
        WHERE stream = :stream AND trajectory_id = id AND last_timestamp >= since
        UNION
        SELECT fragment_id, last_timestamp FROM ncc.decisions WHERE stream = :stream AND fragment_id = id
    ) d
    LEFT JOIN LATERAL (
        SELECT * FROM ncc.fragments WHERE stream = :source AND fragment_id = d.fragment_id LIMIT 1
    ) f ON true
""")
_DONE = sa.text("""
    UPDATE ncc.trajectories SET pending_piece = NULL, changed_run = :run
    WHERE stream = :stream AND trajectory_id = ANY (CAST(:ids AS text[]))
""")


class Claim(NamedTuple):
    members: Fragments  # with their `trajectory_id`
    resume: dict[str, tuple[int, Array]]  # the first piece to fit and the seam before it, where that is not piece 0
    end: Cursor  # in the queue


def claim(connection: sa.Connection, stream: Stream, after: Cursor, size: int) -> Claim | None:
    """Lock the next pending trajectories that no other worker has, and read the fragments that they need.

    A trajectory with a fragment that was edited since its association is left for after the repair.
    """
    claimed = connection.execute(_CLAIM, {"stream": stream.name, "size": size, **after._asdict()}).all()
    if not claimed:
        return None
    wanted = {
        "ids": [row.trajectory_id for row in claimed],
        "since": [row.first_timestamp + row.pending_piece * PIECE_SECONDS for row in claimed],
    }
    rows = bulk.fetch(connection, _MEMBERS, {"stream": stream.name, "source": stream.source, **wanted})
    stale = {row[-2] for row in rows if not row[-1]}
    rows = [row for row in rows if row[-2] not in stale]
    members = stored_fragments.from_rows(rows, stream)
    table = members.table.with_columns(trajectory_id=pl.Series([row[-2] for row in rows], dtype=pl.String))
    resume = {row.trajectory_id: (row.pending_piece, np.array(row.seam)) for row in claimed if row.pending_piece}
    return Claim(members.with_table(table), resume, Cursor(claimed[-1].first_timestamp, claimed[-1].trajectory_id))


def write(connection: sa.Connection, stream: str, run: int, ids: list[str], result: "Reconstruction") -> None:
    table, samples = result.pieces, result.samples
    spans = table.select("start", "stop").to_numpy()
    seams = np.arange(table.height)[:, None] + np.arange(2)
    scalars = table.select(
        "trajectory_id", "observations", "squares", "fitted", piece="number", points=pl.col("stop") - pl.col("start")
    )
    columns = {
        **scalars.to_dict(as_series=False),
        "filled_points": [int(np.count_nonzero(samples.filled[start:stop])) for start, stop in spans.tolist()],
        "seam": bulk.encode_arrays(result.seams.ravel(), seams * np.prod(result.seams.shape[1:])),
        **{name: bulk.encode_arrays(values, spans) for name, values in result.arrays().items()},
        "stream": itertools.repeat(stream),
    }
    bulk.copy_in(connection, schema.pieces, columns)
    connection.execute(_DONE, {"stream": stream, "run": run, "ids": ids})


def count_pending(connection: sa.Connection, stream: str) -> int:
    table = schema.trajectories
    query = sa.select(sa.func.count()).where(table.c.stream == stream, table.c.pending_piece.is_not(None))
    return connection.scalar(query) or 0
