"""Scores of the links against labels that say which object each fragment shows."""

import polars as pl

from ncc_pipeline.errors import NccError


def labelled(links: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """The fragments that have a label, in stream order."""
    rows = links.join(labels, on="fragment_id").sort("last_timestamp", "fragment_id")
    if not rows["object_id"].count():
        raise NccError("no fragment of the stream has an object in the labels")
    return rows


def score_links(links: pl.DataFrame, labels: pl.DataFrame) -> dict[str, float]:
    rows = labelled(links, labels)
    precision, recall = _agreement(rows, "trajectory_id", "object_id"), _agreement(rows, "object_id", "trajectory_id")
    real = rows.drop_nulls("object_id")
    objects = real["object_id"].n_unique()
    tracks = real.group_by("object_id").agg(pl.col("trajectory_id").drop_nulls().n_unique())["trajectory_id"]
    switched = pl.col("object_id") != pl.col("object_id").shift().over("trajectory_id")
    return {
        "objects": objects,
        "trajectories": rows["trajectory_id"].drop_nulls().n_unique(),
        "fragments_per_object": float((tracks.cast(pl.Int64) - 1).clip(0).sum()) / objects,
        "switches_per_object": real.drop_nulls("trajectory_id").filter(switched).height / objects,
        "link_precision": precision,
        "link_recall": recall,
        "link_f1": 2 * precision * recall / (precision + recall) if precision + recall else 0.0,
        "whole": len(_groups(rows, "object_id") & _groups(rows, "trajectory_id")) / objects,
    }


def score_confidence(links: pl.DataFrame, labels: pl.DataFrame) -> dict[str, float]:
    """`confidence_auc` is the chance that a wrong link has a lower confidence than a right one."""
    rows = labelled(links, labels)
    pairs = rows.join(rows.select(predecessor_id="fragment_id", before="object_id"), on="predecessor_id").select(
        rank=pl.col("confidence").rank(), right=(pl.col("object_id") == pl.col("before")).fill_null(False)
    )
    right = int(pairs["right"].sum())
    wrong = pairs.height - right
    if not (right and wrong):
        return {"wrong_links": wrong}
    rank_sum = float(pairs.filter("right")["rank"].sum())
    return {"wrong_links": wrong, "confidence_auc": (rank_sum - right * (right + 1) / 2) / (right * wrong)}


def _agreement(rows: pl.DataFrame, group: str, other: str) -> float:
    """The share of consecutive pairs within `group` that have the same `other`."""
    pairs = rows.drop_nulls(group).select(
        paired=pl.col("fragment_id").shift().over(group).is_not_null(),
        agree=(pl.col(other) == pl.col(other).shift().over(group)).fill_null(False),
    )
    total = int(pairs["paired"].sum())
    return int(pairs["agree"].sum()) / total if total else 1.0


def _groups(rows: pl.DataFrame, key: str) -> set[tuple[str, ...]]:
    return set(map(tuple, rows.drop_nulls(key).group_by(key).agg("fragment_id")["fragment_id"].to_list()))
