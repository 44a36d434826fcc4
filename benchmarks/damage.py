"""Break a scene's true tracks anew, to see whether a model suits the scene or only its one set of fragments."""

import numpy as np
import polars as pl

_GAPS = (0.5, 5.0)  # seconds
_WRONG_CLASSES = 0.05
_SIZE_ERROR = 0.05
_HIDDEN_SHARE = 0.06  # of the scene's width: the radius of the disc in which nothing is seen
_SHORTEST = 0.4  # seconds of a fragment


def damaged(
    truth: pl.DataFrame, looks: pl.DataFrame, *, noise: float, seconds_per_dropout: float, seed: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Points and labels. `looks` has each `object_id`'s class and, if the scene has them, its length and width."""
    random = np.random.default_rng(seed)
    truth = truth.sort("object_id", "timestamp")
    times, places = truth["timestamp"].to_numpy(), truth.select("x", "y").to_numpy()
    is_first = truth["object_id"].is_first_distinct().to_numpy()
    step = float(np.median(np.diff(times)[~is_first[1:]]))

    speeds = np.minimum(np.hypot(*np.diff(places, axis=0, prepend=places[:1]).T), 5 * step) * ~is_first
    middle = places[random.choice(len(places), p=speeds / speeds.sum())]  # where objects pass, and not where they stand
    width = np.ptp(np.quantile(places, [0.05, 0.95], axis=0), axis=0).min()
    seen = np.hypot(*(places - middle).T) > _HIDDEN_SHARE * width
    for lost in np.flatnonzero(random.random(len(times)) < step / seconds_per_dropout):
        seen[lost : lost + round(random.uniform(*_GAPS) / step)] = False

    numbers = np.cumsum(is_first | ~np.roll(seen, 1))
    errors = noise / np.sqrt(2) * (random.normal(size=places.shape) + random.normal(size=(numbers[-1] + 1, 2))[numbers])
    points = truth.with_columns(
        pl.Series("fragment_id", numbers).cast(pl.String), *map(pl.Series, "xy", (places + errors).T)
    )
    time = pl.col("timestamp")
    points = points.filter(seen).filter((time.max() - time.min()).over("fragment_id") >= _SHORTEST)

    labels = points.select("fragment_id", "object_id").unique(maintain_order=True)
    own = labels.join(looks, "object_id", "left", maintain_order="left").drop("object_id")
    is_wrong = pl.Series(random.random(own.height) < _WRONG_CLASSES)
    own = own.with_columns(
        pl.when(is_wrong).then(pl.col("object_class").shuffle(seed)).otherwise("object_class"),
        *(pl.col(size) * random.lognormal(0, _SIZE_ERROR, own.height) for size in ("length", "width") if size in own),
    )
    return points.drop("object_id").join(own, "fragment_id", maintain_order="left"), labels


def looks_of(points: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    sizes = [pl.median(size) for size in ("length", "width") if size in points]
    return points.join(labels, "fragment_id").group_by("object_id").agg(pl.col("object_class").mode().min(), *sizes)
