"""What became of each fragment. New decisions go straight in; those that replace others are staged first.

Functions that change the results return the trajectories touched, with the time `since` which each is.
"""

import itertools

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.results import DECISIONS
from ncc_pipeline.store import bulk
from ncc_pipeline.store.schema import decisions, staged_decisions

TOUCHED = {"trajectory_id": pl.String, "since": pl.Float64}

_VALUES = [name for name in decisions.c.keys() if name not in ("stream", "fragment_id")]  # noqa: SIM118


def _row(table: str) -> str:
    return "(" + ", ".join(f"{table}.{name}" for name in _VALUES) + ")"


_UNSTAGE = sa.text("""
    DELETE FROM ncc.staged_decisions WHERE stream = :stream AND fragment_id = ANY (CAST(:ids AS text[]))
""")
_MERGE = sa.text(f"""
    WITH staged AS (
        DELETE FROM ncc.staged_decisions WHERE stream = :stream RETURNING *
    ), merged AS (
        INSERT INTO ncc.decisions AS standing SELECT * FROM staged
        ON CONFLICT (fragment_id, stream) DO UPDATE SET ({", ".join(_VALUES)}) = {_row("excluded")}
        WHERE {_row("standing")} IS DISTINCT FROM {_row("excluded")}
    )
    SELECT side.trajectory_id, min(side.since)
    FROM staged
    LEFT JOIN LATERAL (
        SELECT * FROM ncc.decisions WHERE stream = :stream AND fragment_id = staged.fragment_id LIMIT 1
    ) before ON true,
    LATERAL (
        VALUES (staged.trajectory_id, staged.first_timestamp), (before.trajectory_id, before.first_timestamp)
    ) side(trajectory_id, since)
    WHERE side.trajectory_id IS NOT NULL
      AND (staged.trajectory_id, staged.position, staged.predecessor_id, staged.duplicate_of, staged.first_timestamp)
          IS DISTINCT FROM
          (before.trajectory_id, before.position, before.predecessor_id, before.duplicate_of, before.first_timestamp)
    GROUP BY 1
""")
_RETRACT = sa.text("""
    WITH edited AS (
        SELECT DISTINCT d.* FROM ncc.inbox entry,
        LATERAL (SELECT * FROM ncc.decisions WHERE stream = :stream AND fragment_id = entry.fragment_id LIMIT 1) d
        WHERE entry.stream = :stream AND entry.staged AND entry.removed
    ), deleted AS (
        DELETE FROM ncc.decisions d USING edited
        WHERE (d.stream, d.fragment_id) = (edited.stream, edited.fragment_id) AND NOT EXISTS (
            SELECT FROM ncc.staged_decisions s WHERE (s.stream, s.fragment_id) = (edited.stream, edited.fragment_id)
        )
    )
    SELECT trajectory_id, min(first_timestamp) FROM edited WHERE trajectory_id IS NOT NULL GROUP BY 1
""")


_READ = sa.text(f"""
    SELECT {", ".join(f"d.{name}" for name in DECISIONS)}, t.last_timestamp
    FROM unnest(CAST(:ids AS text[])) wanted(id)
    CROSS JOIN LATERAL (SELECT * FROM ncc.decisions WHERE stream = :stream AND fragment_id = id LIMIT 1) d
    LEFT JOIN LATERAL (
        SELECT * FROM ncc.trajectories WHERE stream = :stream AND trajectory_id = d.trajectory_id LIMIT 1
    ) t ON true
""")


def read(connection: sa.Connection, stream: str, ids: pl.Series) -> pl.DataFrame:
    """The DECISIONS that there are on these fragments, and when each one's trajectory `ends`."""
    parameters = {"stream": stream, "ids": ids.to_list()}
    return bulk.fetch_frame(connection, _READ, parameters, {**DECISIONS, "ends": pl.Float64})


def _copy(connection: sa.Connection, table: sa.Table, stream: str, frame: pl.DataFrame) -> None:
    if frame.height:
        bulk.copy_in(connection, table, {**frame.to_dict(as_series=False), "stream": itertools.repeat(stream)})


def insert(connection: sa.Connection, stream: str, frame: pl.DataFrame) -> pl.DataFrame:
    _copy(connection, decisions, stream, frame)
    return frame.select("trajectory_id", since="first_timestamp").drop_nulls()


def stage(connection: sa.Connection, stream: str, frame: pl.DataFrame) -> None:
    _copy(connection, staged_decisions, stream, frame)


def unstage(connection: sa.Connection, stream: str, ids: pl.Series) -> None:
    connection.execute(_UNSTAGE, {"stream": stream, "ids": ids.to_list()})


def discard_staged(connection: sa.Connection, stream: str) -> None:
    connection.execute(sa.delete(staged_decisions).where(staged_decisions.c.stream == stream))


def merge_staged(connection: sa.Connection, stream: str) -> pl.DataFrame:
    """Rows that are unchanged are not written."""
    return bulk.fetch_frame(connection, _MERGE, {"stream": stream}, TOUCHED)


def retract_removed(connection: sa.Connection, stream: str) -> pl.DataFrame:
    """Delete the decisions on fragments that the replay found deleted. Overwritten ones count as touched too."""
    return bulk.fetch_frame(connection, _RETRACT, {"stream": stream}, TOUCHED)
