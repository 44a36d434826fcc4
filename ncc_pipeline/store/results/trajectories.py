"""The table of trajectories, kept in step with the decisions."""

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS, lookahead
from ncc_pipeline.parameters.common import LARGEST_CLOCK_ERROR
from ncc_pipeline.settings import horizon
from ncc_pipeline.store.streams import Stream

# Only the two ends of a trajectory are looked up, so that a parked car costs no more each hour.
_REFRESH = sa.text("""
    WITH touched AS MATERIALIZED (
        SELECT id, since,
               (SELECT first_timestamp FROM ncc.decisions WHERE stream = :stream AND fragment_id = id) AS origin,
               (SELECT max(last_timestamp) FROM ncc.decisions WHERE stream = :stream AND trajectory_id = id) AS ending
        FROM unnest(CAST(:ids AS text[]), CAST(:since AS float8[])) given(id, since)
    ), deleted AS (
        DELETE FROM ncc.trajectories
        WHERE stream = :stream AND trajectory_id = ANY (ARRAY(SELECT id FROM touched WHERE ending IS NULL))
        RETURNING trajectory_id
    ), remembered AS (
        INSERT INTO ncc.removed_trajectories SELECT :stream, trajectory_id, :run FROM deleted
    ), revived AS (
        DELETE FROM ncc.removed_trajectories
        WHERE stream = :stream AND trajectory_id = ANY (ARRAY(SELECT id FROM touched WHERE ending IS NOT NULL))
    )
    INSERT INTO ncc.trajectories AS t
           (stream, trajectory_id, first_timestamp, last_timestamp, provisional, pending_piece, changed_run)
    SELECT :stream, id, origin, ending, ending >= :open_from,
           greatest(0, floor((since - :lookahead - origin) / :piece_seconds)), :run
    FROM touched WHERE ending IS NOT NULL
    ON CONFLICT (trajectory_id, stream) DO UPDATE
    SET (first_timestamp, last_timestamp, provisional, pending_piece, changed_run) = (
        excluded.first_timestamp, excluded.last_timestamp, excluded.provisional,
        least(t.pending_piece, excluded.pending_piece), excluded.changed_run
    )
""")
_DELETE_STALE_PIECES = sa.text("""
    DELETE FROM ncc.pieces p
    WHERE stream = :stream AND trajectory_id = ANY (CAST(:ids AS text[])) AND piece >= (
        SELECT pending_piece FROM ncc.trajectories t WHERE (t.stream, t.trajectory_id) = (p.stream, p.trajectory_id)
    )
""")
_CLOSE = sa.text("""
    UPDATE ncc.trajectories SET provisional = false, changed_run = :run
    WHERE stream = :stream AND provisional AND last_timestamp < :open_from
""")
_REOPEN = sa.text("""
    UPDATE ncc.trajectories SET provisional = true, changed_run = :run
    WHERE stream = :stream AND NOT provisional AND last_timestamp >= :open_from
      AND period && tstzrange(to_timestamp(greatest(:open_from - 1, 0)), NULL)
""")


_QUEUE_MISSING = sa.text("""
    UPDATE ncc.trajectories t SET pending_piece = 0, changed_run = :run
    WHERE stream = :stream AND period && tstzrange(to_timestamp(:start), to_timestamp(:end), '[]')
      AND last_timestamp >= :pruned_before AND (
          SELECT count(*) FROM ncc.pieces p WHERE (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id)
      ) < coalesce(pending_piece, greatest(1, ceil((last_timestamp - first_timestamp - :slack) / :piece_seconds)))
    RETURNING trajectory_id
""")


def queue_missing(connection: sa.Connection, stream: Stream, run: int, period: tuple[float, float]) -> int:
    """Have the trajectories of a period that have lost points reconstructed. Returns how many they are."""
    details = {"run": run, "start": period[0], "end": period[1], "pruned_before": stream.pruned_before}
    layout = {"piece_seconds": PIECE_SECONDS, "slack": LARGEST_CLOCK_ERROR}
    ids = list(connection.scalars(_QUEUE_MISSING, {"stream": stream.name, **details, **layout}))
    connection.execute(_DELETE_STALE_PIECES, {"stream": stream.name, "ids": ids})
    return len(ids)


def refresh(connection: sa.Connection, stream: Stream, run: int, touched: pl.DataFrame) -> int:
    """Rewrite or remove the touched trajectories, and delete their points from where these may differ."""
    touched = touched.group_by("trajectory_id").agg(pl.col("since").min()).sort("since")
    ids = touched["trajectory_id"].to_list()
    parameters = {"stream": stream.name, "ids": ids}
    details = {
        "since": touched["since"].to_list(),
        "run": run,
        "open_from": stream.clock - horizon(stream.settings),
        "lookahead": lookahead(stream.settings) + 1.0,  # a second to spare for rounding
        "piece_seconds": PIECE_SECONDS,
    }
    connection.execute(_REFRESH, parameters | details)
    connection.execute(_DELETE_STALE_PIECES, parameters)
    return len(ids)


def follow_clock(connection: sa.Connection, stream: Stream, run: int, previous_clock: float) -> int:
    """Close what the clock has passed; reopen what it has come back to. Returns how many changed."""
    parameters = {"stream": stream.name, "run": run, "open_from": stream.clock - horizon(stream.settings)}
    return connection.execute(_REOPEN if stream.clock < previous_clock else _CLOSE, parameters).rowcount
