"""The frames in which results leave the engine and the store."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ncc_pipeline.fragments import Array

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
# The arrays of a piece, and their types. Only boxes in an image have the last two.
POINT_ARRAYS = {
    "timestamps": "f8",
    "x": "f8",
    "y": "f8",
    "vx": "f4",
    "vy": "f4",
    "ax": "f4",
    "ay": "f4",
    "filled": "b1",
}
BOX_ARRAYS = {"lengths": "f8", "widths": "f8"}


@dataclass(frozen=True)
class Stitched:
    """`links` has a row per fragment, `trajectories` per trajectory, `points` per trajectory and instant."""

    links: pl.DataFrame
    trajectories: pl.DataFrame
    points: pl.DataFrame


def points_frame(trajectory_ids: pl.Series, counts: pl.Series, arrays: Mapping[str, Array]) -> pl.DataFrame:
    """From the arrays of some pieces, end to end, with each piece's trajectory and count of points."""
    columns = {
        name.removesuffix("s"): np.asarray(arrays[name], kind)
        for name, kind in (POINT_ARRAYS | BOX_ARRAYS).items()
        if name in arrays
    }
    owners = trajectory_ids.gather(np.repeat(np.arange(len(counts)), counts.to_numpy()))
    return pl.DataFrame({"trajectory_id": owners, **columns}, nan_to_null=True)
