"""Videos or cases in one file. Those that share a time axis must not be stitched to each other."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import polars as pl

from ncc_pipeline.parameters.common import LONGEST_HOLE
from ncc_pipeline.results import Stitched

SLASH = "\\"  # stands for one in a recording's name, as a slash ends that in an id

Spans = dict[str, tuple[float, float]]


def _label() -> pl.Expr:
    return pl.col("recording").fill_null("").str.replace_all("/", SLASH, literal=True)


def spans_of(batches: Iterable[pl.DataFrame]) -> Spans:
    """The first and last time of each `recording`."""
    time = pl.col("timestamp")
    parts = [batch.group_by(_label()).agg(first=time.min(), last=time.max()) for batch in batches]
    whole = (
        pl.concat(parts).group_by("recording").agg(pl.min("first"), pl.max("last")).sort("recording").rows()
        if parts
        else []
    )
    return {name: (first, last) for name, first, last in whole}


def overlap(spans: Iterable[tuple[float, float]]) -> bool:
    ordered = sorted(spans)
    return any(later[0] < earlier[1] for earlier, later in pairwise(ordered))


def named_apart(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(fragment_id=_label() + "/" + pl.col("fragment_id"))


@dataclass(frozen=True)
class Timetable:
    """Puts recordings one after another for stitching, farther apart than a link can bridge, and back again."""

    spans: Spans

    @property
    def delays(self) -> dict[str, float]:
        period = math.ceil(
            max(last for _, last in self.spans.values())
            - min(first for first, _ in self.spans.values())
            + 2 * LONGEST_HOLE
        )
        return {name: float(place * period) for place, name in enumerate(self.spans)}

    def _delay(self, ids: str) -> pl.Expr:
        return pl.col(ids).str.split("/").list.first().replace_strict(self.delays, return_dtype=pl.Float64)

    def spread(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(pl.col("timestamp") + self._delay("fragment_id"))

    def restored(self, result: Stitched) -> Stitched:
        def back(frame: pl.DataFrame, ids: str) -> pl.DataFrame:
            return frame.with_columns((pl.col("^.*timestamp$") - self._delay(ids)).round(6))

        frames = {"links": "fragment_id", "trajectories": "trajectory_id", "points": "trajectory_id"}
        return replace(result, **{name: back(getattr(result, name), ids) for name, ids in frames.items()})
