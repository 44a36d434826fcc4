"""Scores of the points against true positions."""

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.evaluation.links import labelled

_SAME_INSTANT = 1e-3  # seconds
_MOST_POINTS = 100_000  # of the truth, for the identity metrics; more are thinned in time


def correctly_linked(links: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """`trajectory_id` and `object_id` of the trajectories whose fragments all show one real object."""
    owners = labelled(links, labels).select("trajectory_id", "object_id").unique()
    return owners.filter(pl.col("trajectory_id").is_unique()).drop_nulls()


def position_errors(points: pl.DataFrame, truth: pl.DataFrame, owners: pl.DataFrame) -> dict[str, float]:
    """Root mean square errors at every true instant that the owned trajectories cover."""
    instants = truth.join(owners, on="object_id")
    errors = _at(points, instants).join(instants, on=["trajectory_id", "timestamp"], suffix="_true")
    observed = errors.filter(~pl.col("filled"))
    scores = {
        name: float(np.sqrt(((rows[axis] - rows[f"{axis}_true"]) ** 2).to_numpy().mean()))
        for name, rows, axis in (("x_rmse", errors, "x"), ("y_rmse", errors, "y"), ("x_rmse_observed", observed, "x"))
        if rows.height
    }
    return scores | ({"rmse": float(np.hypot(scores["x_rmse"], scores["y_rmse"]))} if scores else {})


def straight_lines(fragment_points: pl.DataFrame, links: pl.DataFrame) -> pl.DataFrame:
    """The baseline for positions: the observations, averaged where they overlap, and nothing between them."""
    members = fragment_points.join(links.select("fragment_id", "trajectory_id").drop_nulls(), on="fragment_id")
    return members.group_by("trajectory_id", pl.col("timestamp").round(4)).agg(pl.col("x", "y").mean(), filled=False)


def identity_scores(points: pl.DataFrame, truth: pl.DataFrame, reach: float) -> dict[str, float]:
    """IDF1 and MOTA by py-motmetrics. A point matches a true one no farther away than `reach`."""
    import motmetrics

    instants = truth["timestamp"].unique().sort().gather_every(1 + truth.height // _MOST_POINTS)
    spans = points.group_by("trajectory_id").agg(first=pl.col("timestamp").min(), last=pl.col("timestamp").max())
    wanted = spans.join_where(
        instants.to_frame(),
        pl.col("timestamp") >= pl.col("first") - _SAME_INSTANT,
        pl.col("timestamp") <= pl.col("last") + _SAME_INSTANT,
    )
    found = _at(points, wanted).select("timestamp", pl.col("trajectory_id").rank("dense"), "x", "y")
    if found.is_empty():
        raise NccError("the true positions and the trajectories have no time in common")
    real = truth.select("timestamp", pl.col("object_id").rank("dense"), "x", "y")
    found_at, real_at = (rows.partition_by("timestamp", as_dict=True, include_key=False) for rows in (found, real))
    accumulator = motmetrics.MOTAccumulator(auto_id=True)
    for instant in instants:
        objects = real_at[instant,].to_numpy()
        tracks = found_at[instant,].to_numpy() if (instant,) in found_at else np.zeros((0, 3))
        distances = np.linalg.norm(objects[:, None, 1:] - tracks[None, :, 1:], axis=2)
        accumulator.update(objects[:, 0], tracks[:, 0], np.where(distances <= reach, distances, np.nan))
    scores = motmetrics.metrics.create().compute(accumulator, ["idf1", "mota", "motp"], return_dataframe=False)
    return {"idf1": float(scores["idf1"]), "mota": float(scores["mota"]), "matched_distance": float(scores["motp"])}


def _at(points: pl.DataFrame, wanted: pl.DataFrame) -> pl.DataFrame:
    """The trajectories at other instants than their own, by straight lines between their points."""
    known = points.select("trajectory_id", "x", "y", "filled", at="timestamp").sort("at")
    rows = wanted.select("trajectory_id", "timestamp").sort("timestamp")
    for strategy, margin in (("backward", _SAME_INSTANT), ("forward", -_SAME_INSTANT)):
        rows = rows.with_columns(key=pl.col("timestamp") + margin).join_asof(
            known,
            left_on="key",
            right_on="at",
            by="trajectory_id",
            strategy=strategy,  # type: ignore[arg-type]
            suffix="_next",
            check_sortedness=False,
        )
    share = ((pl.col("timestamp") - pl.col("at")) / (pl.col("at_next") - pl.col("at")).clip(_SAME_INSTANT)).clip(0, 1)
    between = (pl.col(axis) + share * (pl.col(f"{axis}_next") - pl.col(axis)) for axis in ("x", "y"))
    return rows.drop_nulls(["at", "at_next"]).select("trajectory_id", "timestamp", *between, "filled")
