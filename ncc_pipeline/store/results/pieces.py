"""The queue of trajectories that await reconstruction, and their points once they have them."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS, lookahead
from ncc_pipeline.engine.reconstruction.sampling import ARRAYS, PIECES, Pieces
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.store import bulk, schema
from ncc_pipeline.store.input import stored_fragments
from ncc_pipeline.store.streams import Cursor, Stream

_SCALARS = {name: kind for name, kind in PIECES.items() if name != "size"}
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
_UNTOUCHED = sa.text("""
    SELECT t.trajectory_id, d.fragment_id
    FROM ncc.trajectories t,
    LATERAL (SELECT * FROM ncc.decisions WHERE stream = :stream AND trajectory_id = t.trajectory_id OFFSET 0) d
    WHERE t.stream = :stream AND t.pending_piece = 0 AND t.first_timestamp >= :since AND (:open OR NOT t.provisional)
""")
_DONE = sa.text("""
    UPDATE ncc.trajectories SET pending_piece = NULL, changed_run = :run
    WHERE stream = :stream AND trajectory_id = ANY (CAST(:ids AS text[]))
""")
_READ = sa.text(f"""
    SELECT {", ".join(_SCALARS)}, cardinality(x), filled_bits, {", ".join(f"array_send({name})" for name in ARRAYS)}
    FROM unnest(CAST(:ids AS text[])) WITH ORDINALITY wanted(id, place),
    LATERAL (SELECT * FROM ncc.pieces WHERE stream = :stream AND trajectory_id = id ORDER BY piece) p
    ORDER BY place, piece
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
    margin = lookahead(stream.settings)
    wanted = {
        "ids": [row.trajectory_id for row in claimed],
        "since": [row.first_timestamp + row.pending_piece * PIECE_SECONDS - margin for row in claimed],
    }
    rows = bulk.fetch(connection, _MEMBERS, {"stream": stream.name, "source": stream.source, **wanted})
    stale = {row[-2] for row in rows if not row[-1]}
    rows = [row for row in rows if row[-2] not in stale]
    members = stored_fragments.from_rows(rows, stream)
    table = members.table.with_columns(trajectory_id=pl.Series([row[-2] for row in rows], dtype=pl.String))
    resume = {row.trajectory_id: (row.pending_piece, np.array(row.seam)) for row in claimed if row.pending_piece}
    return Claim(members.with_table(table), resume, Cursor(claimed[-1].first_timestamp, claimed[-1].trajectory_id))


def without_points(connection: sa.Connection, stream: str, since: float, *, open_too: bool) -> pl.DataFrame:
    """The `fragment_id`s of each `trajectory_id` that begins from `since` on and has no piece yet."""
    parameters = {"stream": stream, "since": since, "open": open_too}
    return bulk.fetch_frame(connection, _UNTOUCHED, parameters, {"trajectory_id": pl.String, "fragment_id": pl.String})


def write(connection: sa.Connection, stream: str, run: int, ids: list[str], pieces: Pieces) -> None:
    arrays, spans = dict(pieces.arrays), pieces.spans("size")
    columns: dict[str, Any] = pieces.table.select(list(_SCALARS)).to_dict(as_series=False)
    if pieces.are_splines:
        filled = arrays.pop("filled")
        columns["filled_bits"] = (
            np.packbits(filled[start:stop], bitorder="little").tobytes()
            for start, stop in pieces.spans("points").tolist()
        )
    columns |= {
        name: bulk.encode_arrays(values.astype(ARRAYS[name], copy=False), spans) for name, values in arrays.items()
    }
    seams = (np.arange(pieces.table.height)[:, None] + np.arange(2)) * pieces.seams.shape[1]
    columns |= {"seam": bulk.encode_arrays(pieces.seams.ravel(), seams), "stream": itertools.repeat(stream)}
    bulk.copy_in(connection, schema.pieces, columns)
    connection.execute(_DONE, {"stream": stream, "run": run, "ids": ids})


def read(connection: sa.Connection, stream: str, ids: list[str]) -> list[Pieces]:
    """In the order of the ids. Neighbours that are stored in one form come together."""
    rows = bulk.fetch(connection, _READ, {"stream": stream, "ids": ids})
    forms = itertools.groupby(rows, lambda row: [array is None for array in row[len(PIECES) :]])
    return [_decoded(list(alike)) for _, alike in forms]


def _decoded(rows: Sequence[tuple[Any, ...]]) -> Pieces:
    table = bulk.frame_of(rows, PIECES)
    arrays = {
        name: bulk.decode_arrays((row[place] for row in rows), kind).astype(kind)
        for place, (name, kind) in enumerate(ARRAYS.items(), len(PIECES) + 1)
        if rows[0][place] is not None
    }
    if "filled" not in arrays:
        bits = (np.frombuffer(row[len(PIECES)], np.uint8) for row in rows)
        unpacked = [np.unpackbits(each, count=count, bitorder="little") for each, count in zip(bits, table["points"])]
        arrays["filled"] = np.concatenate(unpacked).astype(bool)
    return Pieces(table, arrays, np.empty((len(rows), 0)))


def count_pending(connection: sa.Connection, stream: str) -> int:
    table = schema.trajectories
    query = sa.select(sa.func.count()).where(table.c.stream == stream, table.c.pending_piece.is_not(None))
    return connection.scalar(query) or 0
