"""The frames in which results leave the engine and the store."""

from dataclasses import dataclass, field

import polars as pl

LINKS = pl.Schema(
    {
        "fragment_id": pl.String,
        "trajectory_id": pl.String,
        "fate": pl.String,
        "position": pl.Int32,
        "predecessor_id": pl.String,
        "duplicate_of": pl.String,
        "link_cost": pl.Float64,
        "confidence": pl.Float64,
        "last_timestamp": pl.Float64,
        "note": pl.String,
    }
)
TRAJECTORIES = pl.Schema(
    {
        "trajectory_id": pl.String,
        "first_timestamp": pl.Float64,
        "last_timestamp": pl.Float64,
        "fragments": pl.Int64,
        "points": pl.Int64,
        "length": pl.Float64,
        "width": pl.Float64,
        "least_confidence": pl.Float64,
        "residual": pl.Float64,
        "fitted": pl.Boolean,
        "provisional": pl.Boolean,
    }
)
DECISIONS = pl.Schema(
    {
        "fragment_id": pl.String,
        "first_timestamp": pl.Float64,
        "last_timestamp": pl.Float64,
        "fate": pl.String,  # in_trajectory, excluded or rejected
        "trajectory_id": pl.String,
        "position": pl.Int32,
        "predecessor_id": pl.String,
        "duplicate_of": pl.String,
        "link_cost": pl.Float64,
        "confidence": pl.Float64,
        "exceptions": pl.Int16,
        "note": pl.String,
    }
)
CLASSES = pl.Schema({"trajectory_id": pl.String, "object_class": pl.String})


@dataclass(frozen=True)
class Stitched:
    """`links` has a row per fragment, `trajectories` per trajectory, `points` per trajectory and instant.

    `classes` has the commonest `object_class` of each trajectory that has one.
    """

    links: pl.DataFrame
    trajectories: pl.DataFrame
    points: pl.DataFrame
    classes: pl.DataFrame = field(default_factory=CLASSES.to_frame)
