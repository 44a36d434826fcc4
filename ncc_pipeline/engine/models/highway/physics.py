"""How far trajectories keep to what vehicles on a highway can do."""

import polars as pl

from ncc_pipeline.results import Stitched

_CAR = {"length": 15.0, "width": 6.0}  # feet, where sizes are unknown
_NEIGHBOURS = 12  # in x; enough for every lane of both directions
_STILL = 0.01  # ft/s
_LATEST = 0.25  # seconds after the whole one, from which a point is still moved back to it


def violations(result: Stitched, foot: float) -> dict[str, float]:
    speeds = result.points.group_by("trajectory_id").agg(least=pl.col("vx").min(), most=pl.col("vx").max())
    still = _STILL * foot
    return {
        "reversing_trajectories": speeds.filter(pl.col("least") < -still, pl.col("most") > still).height,
        "overlapping_pairs": _overlapping_pairs(result, foot),
    }


def _overlapping_pairs(result: Stitched, unit: float) -> int:
    """At whole seconds. They overlap whichever point of a vehicle x and y refer to."""
    sizes = result.trajectories.select(
        "trajectory_id", *(pl.col(name).fill_null(size * unit) for name, size in _CAR.items())
    )
    late = pl.col("timestamp") - pl.col("second")
    present = (
        result.points.with_columns(second=pl.col("timestamp").floor())
        .unique(["trajectory_id", "second"], keep="first")
        .filter(late < _LATEST)
        .select("trajectory_id", "second", pl.col("x") - late * pl.col("vx"), "y")
        .join(sizes, on="trajectory_id")
        .sort("second", "x")
    )
    pairs = []
    for ahead in range(1, _NEIGHBOURS + 1):
        close = (
            pl.col(axis).diff(ahead).abs() < pl.min_horizontal(size, pl.col(size).shift(ahead))
            for axis, size in (("x", "length"), ("y", "width"))
        )
        both = present.with_columns(other=pl.col("trajectory_id").shift(ahead)).filter(
            pl.col("second").diff(ahead) == 0, *close
        )
        pairs.append(
            both.select(
                one=pl.min_horizontal("trajectory_id", "other"), other=pl.max_horizontal("trajectory_id", "other")
            )
        )
    return pl.concat(pairs).n_unique()
