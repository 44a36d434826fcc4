"""Writing fragments, and reading them back in stream order."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.fragments import ATTRIBUTES, LENGTH, MOST_POINTS, Fragments, with_spans
from ncc_pipeline.settings import preset_of
from ncc_pipeline.store import bulk, schema
from ncc_pipeline.store.streams import Cursor, Stream, server_time

BATCH_SIZE = 20_000
BATCH_POINTS = 4_000_000
LONE_LEAP = 7 * 86_400.0  # seconds

_PAGE = 1000  # fragments
_ARRAYS = ("timestamps", "x", "y", "lengths", "widths", "confidences")
_DEGREES = ("timestamps", "longitude", "latitude")
_DERIVED = ("first_timestamp", "last_timestamp", "points")
_SCALARS = {
    "fragment_id": pl.String,
    "last_timestamp": pl.Float64,
    **ATTRIBUTES,
    "degrees": pl.Boolean,
    "count": pl.Int64,
}
_POSITIONS = "array_send(coalesce(f.x, f.longitude)), array_send(coalesce(f.y, f.latitude))"
COLUMNS = f"""
    f.fragment_id, f.last_timestamp, {", ".join(f"f.{name}" for name in ATTRIBUTES)}, f.x IS NULL, f.points,
    array_send(f.timestamps), {_POSITIONS}, array_send(f.lengths), array_send(f.widths), array_send(f.confidences)
"""
_AFTER = """
    FROM ncc.fragments f
    WHERE stream = :source AND rejection IS NULL AND (last_timestamp, fragment_id) > (:after_time, :after_id)
"""
# In no order: the server would sort whole rows, arrays and all, on disk.
_READ = sa.text(f"SELECT {COLUMNS} {_AFTER} AND (last_timestamp, fragment_id) <= (:end_time, :end_id)")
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
_NEWEST = sa.text("""
    SELECT last_timestamp, fragment_id FROM ncc.fragments
    WHERE stream = :source AND rejection IS NULL AND last_timestamp <= :until
    ORDER BY last_timestamp DESC, fragment_id DESC OFFSET :skipped LIMIT 1
""")
_NEWEST_PROCESSED = sa.text(f"""
    SELECT last_timestamp, fragment_id {_AFTER} AND (last_timestamp, fragment_id) <= (:end_time, :end_id) AND (
        SELECT last_timestamp FROM ncc.decisions WHERE stream = :stream AND fragment_id = f.fragment_id
    ) = last_timestamp + 0
    ORDER BY last_timestamp DESC, fragment_id DESC LIMIT 1
""")
_BY_ID = sa.text(f"""
    SELECT {COLUMNS} FROM unnest(CAST(:ids AS text[])) wanted(id),
    LATERAL (SELECT * FROM ncc.fragments WHERE stream = :stream AND fragment_id = id LIMIT 1) f
    WHERE f.rejection IS NULL
""")
# As the trigger `announce` would. It must follow the insert, whose lock keeps a new reader from coming in between.
_ANNOUNCE = sa.text("""
    INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
    SELECT name, time, id, false
    FROM unnest(CAST(:times AS float8[]), CAST(:ids AS text[])) new(time, id), (
        SELECT CAST(:stream AS text), 0 UNION ALL SELECT name, since FROM ncc.streams WHERE source = :stream
    ) readers(name, since)
    WHERE since <= time
""")
_DELETE = sa.text("DELETE FROM ncc.fragments WHERE stream = :stream AND fragment_id = ANY (CAST(:ids AS text[]))")
_LONGEST = sa.text("""
    SELECT max(last_timestamp - first_timestamp) FROM ncc.fragments WHERE stream = :source AND rejection IS NULL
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


def newest(connection: sa.Connection, stream: Stream, until: float, skipped: int = 0) -> Cursor | None:
    """The last fragment that ends by then, or the one that many places before it."""
    row = connection.execute(_NEWEST, {"source": stream.source, "until": until, "skipped": skipped}).first()
    return Cursor(*row) if row else None


def newest_processed(connection: sa.Connection, stream: Stream, after: Cursor) -> Cursor | None:
    """The last fragment that is still at the place where it was decided."""
    parameters = {"stream": stream.name, "source": stream.source, **span_parameters(after, stream.cursor)}
    row = connection.execute(_NEWEST_PROCESSED, parameters).first()
    return Cursor(*row) if row else None


def longest(connection: sa.Connection, stream: Stream) -> float:
    """In seconds."""
    return connection.scalar(_LONGEST, {"source": stream.source}) or 0.0


def read_recent(connection: sa.Connection, stream: Stream, until: float, count: int) -> Fragments:
    """The last fragments that end by then: that many, or fewer if they have more points than a batch."""
    end = newest(connection, stream, until) or stream.beginning
    while True:
        after = max(stream.beginning, newest(connection, stream, until, count) or stream.beginning)
        if count <= 1 or (batch_end(connection, stream, after, end.timestamp, count) or end) >= end:
            return read(connection, stream, after, end)
        count = count * 2 // 3


def read(connection: sa.Connection, stream: Stream, after: Cursor, end: Cursor) -> Fragments:
    pages = bulk.fetch_as_sent(connection, _READ, {"source": stream.source, **span_parameters(after, end)}, _PAGE)
    return Fragments.concatenated([from_rows(page, stream) for page in pages]).in_order()


def read_all(connection: sa.Connection, stream: Stream, after: Cursor, until: float) -> Iterator[Fragments]:
    while end := batch_end(connection, stream, after, until, BATCH_SIZE):
        yield read(connection, stream, after, end)
        after = end


def from_rows(rows: Sequence[tuple[Any, ...]], stream: Stream) -> Fragments:
    """The rows start with COLUMNS."""
    table = bulk.frame_of(rows, _SCALARS)
    points = np.empty((len(_ARRAYS) if preset_of(stream.settings).boxes else LENGTH, int(table["count"].sum())))
    for channel in range(len(points)):
        arrays = [row[len(_SCALARS) + channel] for row in rows]
        given: Any = slice(None)
        if channel >= LENGTH:  # boxes without a size or score per point have their fragment's
            points[channel] = np.repeat(table[_ARRAYS[channel].removesuffix("s")].to_numpy(), table["count"])
            given = np.repeat([array is not None for array in arrays], table["count"]).astype(bool)
        points[channel, given] = bulk.decode_arrays(filter(None, arrays))
    return Fragments(with_spans(table), points)


def by_id(connection: sa.Connection, stream: Stream, ids: pl.Series) -> Fragments:
    """Those of these fragments that are stored, and were not rejected on arrival."""
    return from_rows(bulk.fetch(connection, _BY_ID, {"stream": stream.name, "ids": ids.unique().to_list()}), stream)


def insert(connection: sa.Connection, stream: str, fragments: Fragments) -> None:
    """Their points are screened and in order, their names are free, and their table has `track_id`.

    The triggers cost as much as all the rest, so they see only the fragments that they might reject.
    """
    table = fragments.with_first_timestamps().in_order().table.with_columns(points=pl.col("stop") - pl.col("start"))
    is_sound = (pl.col("last_timestamp") < server_time(connection)) & (pl.col("points") <= MOST_POINTS)
    _copy(connection, stream, fragments.with_table(table.filter(~is_sound)))
    if (sound := table.filter(is_sound)).height:
        with bulk.without_triggers(connection) as they_rest:
            _copy(connection, stream, fragments.with_table(sound))
        if they_rest:
            places = {"times": sound["last_timestamp"].to_list(), "ids": sound["fragment_id"].to_list()}
            connection.execute(_ANNOUNCE, {"stream": stream, **places})


def _copy(connection: sa.Connection, stream: str, fragments: Fragments) -> None:
    track = pl.when(pl.col("track_id") != pl.col("fragment_id")).then("track_id")
    for (degrees,), table in fragments.table.partition_by("degrees", as_dict=True).items():
        scalars = table.select("fragment_id", track, *_DERIVED, *ATTRIBUTES).to_dict(as_series=False)
        spans, names = fragments.with_table(table).spans, _DEGREES if degrees else _ARRAYS
        arrays = {name: bulk.encode_arrays(row, spans) for name, row in zip(names, fragments.points)}
        bulk.copy_in(connection, schema.fragments, {**scalars, **arrays, "stream": itertools.repeat(stream)})


def delete(connection: sa.Connection, stream: str, ids: pl.Series) -> None:
    connection.execute(_DELETE, {"stream": stream, "ids": ids.to_list()})
