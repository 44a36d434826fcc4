"""Reading a stream's results, a page at a time. Use one snapshot, so that the pages agree."""

import math
from collections.abc import Iterator
from typing import Any

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.reconstruction.sampling import to_points
from ncc_pipeline.results import CLASSES, LINKS, TRAJECTORIES, Stitched
from ncc_pipeline.store import bulk
from ncc_pipeline.store.results import pieces
from ncc_pipeline.store.streams import Stream

Period = tuple[float, float]
ALWAYS: Period = (-math.inf, math.inf)

_PAGE_ROWS = 100_000
_PAGE_POINTS = 1_000_000

_LINKS = sa.text("""
    SELECT CASE WHEN f.fate = 'rejected' THEN ncc.readable(f.fragment_id) ELSE f.fragment_id END,
           f.trajectory_id, f.fate, t.position, t.predecessor_id, t.duplicate_of, t.link_cost,
           t.confidence, f.last_timestamp, f.note
    FROM ncc.fragment_fates f
    LEFT JOIN ncc.trajectory_fragments t USING (stream, fragment_id, trajectory_id)
    WHERE stream = :stream AND coalesce(f.last_timestamp, 0) BETWEEN :start AND :end
    ORDER BY f.last_timestamp, f.fragment_id
""")
_MEMBERS = sa.text(f"""
    SELECT {", ".join(LINKS)} FROM ncc.decisions
    WHERE stream = :stream AND trajectory_id = ANY (CAST(:ids AS text[])) ORDER BY last_timestamp, fragment_id
""")
_TRAJECTORIES = sa.text(f"""
    SELECT {", ".join(TRAJECTORIES)} FROM ncc.trajectory_summaries
    WHERE stream = :stream AND period && tstzrange(to_timestamp(:start), to_timestamp(:end), '[]')
    ORDER BY first_timestamp, trajectory_id
""")
_CLASSES = sa.text("""
    SELECT trajectory_id, object_class FROM ncc.trajectory_summaries
    WHERE stream = :stream AND trajectory_id = ANY (CAST(:ids AS text[])) AND object_class IS NOT NULL
""")
_FATE = sa.text("""
    SELECT fate, note, last_timestamp FROM ncc.fragment_fates WHERE stream = :stream AND fragment_id = :id
""")


def _within(stream: Stream, period: Period) -> dict[str, Any]:
    return {"stream": stream.name, "start": period[0], "end": period[1]}


def links(connection: sa.Connection, stream: Stream, period: Period = ALWAYS) -> Iterator[pl.DataFrame]:
    """Every fragment that ends in the period, whatever its fate."""
    for page in bulk.fetch_pages(connection, _LINKS, _within(stream, period), _PAGE_ROWS):
        yield bulk.frame_of(page, LINKS)


def trajectories(connection: sa.Connection, stream: Stream, period: Period = ALWAYS) -> Iterator[pl.DataFrame]:
    """Those that overlap the period, in order of their start."""
    for page in bulk.fetch_pages(connection, _TRAJECTORIES, _within(stream, period), _PAGE_ROWS):
        yield bulk.frame_of(page, TRAJECTORIES)


def whole_trajectories(connection: sa.Connection, stream: Stream, period: Period = ALWAYS) -> Iterator[Stitched]:
    """The same, with their links and all their points."""
    for page in trajectories(connection, stream, period):
        shares = page.with_columns(share=pl.col("points").fill_null(0).cum_sum() // _PAGE_POINTS)
        for share in shares.partition_by("share", include_key=False) or [page]:
            wanted: dict[str, Any] = {"stream": stream.name, "ids": share["trajectory_id"].to_list()}
            points = to_points(pieces.read(connection, stream.name, wanted["ids"]), stream.settings)
            members = bulk.fetch_frame(connection, _MEMBERS, wanted, LINKS)
            yield Stitched(members, share, points, bulk.fetch_frame(connection, _CLASSES, wanted, CLASSES))


def fate_of(connection: sa.Connection, stream: Stream, fragment_id: str) -> sa.Row[Any] | None:
    """Its `fate`, `note` and `last_timestamp`."""
    return connection.execute(_FATE, {"stream": stream.name, "id": fragment_id}).first()
