"""Our copy of the rows of a user's table whose tracks may still grow, so that trimming the table cannot lose them.

They are kept in chunks, one for each track and minute, so that a long track is not written again as it grows.
"""

import io
import itertools

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.store import bulk
from ncc_pipeline.store.schema import held_rows

MINUTE = (pl.col("timestamp") // 60).cast(pl.Int64).alias("minute")

_OWN = "FROM ncc.held_rows WHERE stream = :stream"
_CHOSEN = "(track_id, minute) IN (SELECT * FROM unnest(CAST(:tracks AS text[]), CAST(:minutes AS bigint[])))"
_WAITING_OR_CHOSEN = sa.text(f"SELECT data {_OWN} AND (waiting OR {_CHOSEN})")
_OF_TRACKS = sa.text(f"SELECT data {_OWN} AND track_id = ANY (CAST(:tracks AS text[]))")
_DROP_CHOSEN = sa.text(f"DELETE {_OWN} AND {_CHOSEN}")
_DROP_BEFORE = sa.text("""
    DELETE FROM ncc.held_rows USING unnest(CAST(:tracks AS text[]), CAST(:times AS float8[])) kept(track, since)
    WHERE stream = :stream AND track_id = track AND last_timestamp < since
""")
_PASS = sa.text(
    "UPDATE ncc.held_rows SET waiting = false WHERE stream = :stream AND waiting AND last_timestamp <= :end"
)
_EXPIRE = sa.text(f"""
    DELETE {_OWN} AND track_id IN (
        SELECT track_id {_OWN} GROUP BY track_id HAVING NOT bool_or(waiting) AND max(last_timestamp) < :before
    )
""")
_COUNT_WAITING = sa.text(f"SELECT count(DISTINCT track_id) {_OWN} AND waiting")
_FIRST_OF_WAITING = sa.text(f"""
    SELECT track_id, 60.0::float8 * min(minute), max(last_timestamp) {_OWN} GROUP BY track_id HAVING bool_or(waiting)
""")


def _chunks_of(rows: pl.DataFrame) -> dict[str, list[object]]:
    keys = rows.select("track_id", MINUTE).unique()
    return {"tracks": keys["track_id"].to_list(), "minutes": keys["minute"].to_list()}


def _unpacked(found: list[tuple[bytes]], like: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([like.clear(), *(pl.read_ipc_stream(io.BytesIO(data)) for (data,) in found)], how="diagonal")


def around(connection: sa.Connection, stream: str, rows: pl.DataFrame) -> pl.DataFrame:
    """The ends of the tracks that were under way, and the chunks that these rows fall into."""
    return _unpacked(bulk.fetch(connection, _WAITING_OR_CHOSEN, {"stream": stream, **_chunks_of(rows)}), rows)


def of_tracks(connection: sa.Connection, stream: str, rows: pl.DataFrame) -> pl.DataFrame:
    """All that is held of the tracks of these rows."""
    wanted = {"stream": stream, "tracks": rows["track_id"].unique().to_list()}
    return _unpacked(bulk.fetch(connection, _OF_TRACKS, wanted), rows)


def write(connection: sa.Connection, stream: str, rows: pl.DataFrame) -> None:
    """Whole chunks, in place of those that are there. They wait until `pass_through` comes by them."""
    connection.execute(_DROP_CHOSEN, {"stream": stream, **_chunks_of(rows)})
    chunks = rows.with_columns(MINUTE).partition_by("track_id", "minute", as_dict=True)
    packed = (chunk.drop("minute").write_ipc_stream(None, compression="zstd").getvalue() for chunk in chunks.values())
    columns = {
        "track_id": [track for track, _ in chunks],
        "minute": [minute for _, minute in chunks],
        "last_timestamp": [chunk["timestamp"].max() for chunk in chunks.values()],
        "data": packed,
    }
    bulk.copy_in(
        connection, held_rows, columns | {"waiting": itertools.repeat(True), "stream": itertools.repeat(stream)}
    )


def pass_through(connection: sa.Connection, stream: str, ended_by: float) -> None:
    connection.execute(_PASS, {"stream": stream, "end": ended_by})


def drop_before(connection: sa.Connection, stream: str, kept: pl.DataFrame) -> None:
    """Of each `track_id`, the chunks that end before its `since`."""
    wanted = {"stream": stream, "tracks": kept["track_id"].to_list(), "times": kept["since"].to_list()}
    connection.execute(_DROP_BEFORE, wanted)


def expire(connection: sa.Connection, stream: str, before: float) -> None:
    """Drop the tracks that were stored, and ended before then."""
    connection.execute(_EXPIRE, {"stream": stream, "before": before})


def count_waiting(connection: sa.Connection, stream: str) -> int:
    """The tracks that are under way."""
    return connection.scalar(_COUNT_WAITING, {"stream": stream}) or 0


def under_way(connection: sa.Connection, stream: str) -> pl.DataFrame:
    """Those tracks, with the period that is held of each."""
    spans = {"track_id": pl.String, "first_timestamp": pl.Float64, "last_timestamp": pl.Float64}
    return bulk.fetch_frame(connection, _FIRST_OF_WAITING, {"stream": stream}, spans)
