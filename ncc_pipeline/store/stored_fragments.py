"""Writing fragments, and reading them back in stream order."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.fragments import ATTRIBUTES, LENGTH, Fragments, with_spans
from ncc_pipeline.store import bulk, schema
from ncc_pipeline.store.streams import Cursor, Stream

BATCH_SIZE = 20_000
BATCH_POINTS = 4_000_000
LONE_LEAP = 7 * 86_400.0  # seconds

_ARRAYS = ("timestamps", "x", "y", "lengths", "widths")
_SCALARS = {"fragment_id": pl.String, "last_timestamp": pl.Float64, **ATTRIBUTES, "count": pl.Int64}
COLUMNS = """
    f.fragment_id, f.last_timestamp, f.length, f.width, f.direction, f.confidence, f.object_class, f.points,
    array_send(f.timestamps), array_send(f.x), array_send(f.y), array_send(f.lengths), array_send(f.widths)
"""
_AFTER = """
    FROM ncc.fragments f
    WHERE stream = :source AND rejection IS NULL AND (last_timestamp, fragment_id) > (:after_time, :after_id)
"""
_READ = sa.text(f"""
    SELECT {COLUMNS} {_AFTER} AND (last_timestamp, fragment_id) <= (:end_time, :end_id)
    ORDER BY last_timestamp, fragment_id
""")
_BATCH_END = sa.text(f"""
    SELECT last_timestamp, fragment_id, previous
    FROM (
        SELECT last_timestamp, fragment_id, lag(last_timestamp) OVER stream AS previous,
               sum(points) OVER stream - points AS points_before
        {_AFTER} AND last_timestamp <= :until
        WINDOW stream AS (ORDER BY last_timestamp, fragment_id ROWS UNBOUNDED PRECEDING)
        ORDER BY last_timestamp, fragment_id LIMIT :size
    ) ahead
    WHERE points_before < :points
    ORDER BY last_timestamp DESC, fragment_id DESC LIMIT 2
""")
_DIGESTS = sa.text("""
    SELECT fragment_id, sha256(array_send(timestamps) || array_send(x) || array_send(y))
    FROM unnest(CAST(:ids AS text[])) wanted(id),
         LATERAL (SELECT * FROM ncc.fragments WHERE stream = :stream AND fragment_id = id LIMIT 1) f
""")


def span_parameters(after: Cursor, end: Cursor) -> dict[str, Any]:
    return dict(zip(("after_time", "after_id", "end_time", "end_id"), (*after, *end)))


def batch_end(
    connection: sa.Connection, stream: Stream, after: Cursor, until: float, size: int, *, cautious: bool = False
) -> Cursor | None:
    """Where the next batch ends, bounded in fragments and in points; None if there is none.

    A `cautious` reader leaves the newest fragment waiting while it is alone far ahead of the others.
    """
    limits = {"source": stream.source, "until": until, "size": size, "points": BATCH_POINTS}
    rows = connection.execute(_BATCH_END, limits | span_parameters(after, after)).all()
    ends = [Cursor(row.last_timestamp, row.fragment_id) for row in rows]
    if cautious and rows and (rows[0].previous is not None or after != stream.beginning):
        leap = ends[0].timestamp - (after.timestamp if rows[0].previous is None else rows[0].previous)
        if leap > LONE_LEAP and batch_end(connection, stream, ends[0], ends[0].timestamp + LONE_LEAP, 1) is None:
            del ends[0]
    return ends[0] if ends else None


def read(connection: sa.Connection, stream: Stream, after: Cursor, end: Cursor) -> Fragments:
    return from_rows(bulk.fetch(connection, _READ, {"source": stream.source, **span_parameters(after, end)}), stream)


def read_all(connection: sa.Connection, stream: Stream, after: Cursor, until: float) -> Iterator[Fragments]:
    while end := batch_end(connection, stream, after, until, BATCH_SIZE):
        yield read(connection, stream, after, end)
        after = end


def from_rows(rows: Sequence[tuple[Any, ...]], stream: Stream) -> Fragments:
    """The rows start with COLUMNS."""
    table = bulk.frame_of(rows, _SCALARS)
    points = np.empty((len(_ARRAYS) if stream.settings.preset == "pixels" else LENGTH, int(table["count"].sum())))
    for channel in range(len(points)):
        arrays = [row[len(_SCALARS) + channel] for row in rows]
        given: Any = slice(None)
        if channel >= LENGTH:  # boxes without a size per point have their fragment's
            points[channel] = np.repeat(table[_ARRAYS[channel].removesuffix("s")].to_numpy(), table["count"])
            given = np.repeat([array is not None for array in arrays], table["count"]).astype(bool)
        points[channel, given] = bulk.decode_arrays(filter(None, arrays))
    return Fragments(with_spans(table), points)


def compare(connection: sa.Connection, stream: str, fragments: Fragments) -> pl.Series:
    """Per fragment: null if its id is new, or else whether the stored one has the same points."""
    ids = fragments.table["fragment_id"].to_list()
    stored = dict(bulk.fetch(connection, _DIGESTS, {"stream": stream, "ids": ids}))
    if not stored:
        return pl.Series([None] * len(ids), dtype=pl.Boolean)
    encoded = zip(*(bulk.encode_arrays(row, fragments.spans) for row in fragments.points[:LENGTH]))
    digests = (hashlib.sha256(b"".join(arrays)).digest() for arrays in encoded)
    same = [stored[name] == digest if name in stored else None for name, digest in zip(ids, digests)]
    return pl.Series(same, dtype=pl.Boolean)


def insert(connection: sa.Connection, stream: str, fragments: Fragments) -> None:
    fragments = fragments.in_order()
    scalars = fragments.table.select("fragment_id", *ATTRIBUTES).to_dict(as_series=False)
    arrays = {name: bulk.encode_arrays(row, fragments.spans) for name, row in zip(_ARRAYS, fragments.points)}
    bulk.copy_in(connection, schema.fragments, {**scalars, **arrays, "stream": itertools.repeat(stream)})
