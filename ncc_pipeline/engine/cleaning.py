"""Repair what is unambiguous in a fragment's points, and reject the rest with a reason."""

from enum import IntEnum

import numpy as np
import polars as pl

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.fragments import MOST_POINTS, Array, Fragments, T, X, Y
from ncc_pipeline.settings import LONGEST_HOLE, Settings, engine_unit
from ncc_pipeline.times import MILLISECONDS_FROM

_FARTHEST = 1e9  # beyond any map or image, and still safe to square
_SAME_PLACE = 50.0  # feet or pixels, between two reports of one instant
_SAME_INSTANT = 1e-5  # seconds


class Fault(IntEnum):
    NONE = 0
    NO_POINTS = 1
    ONE_POINT = 2
    MILLISECONDS = 3
    HOLE = 4
    TWO_PLACES = 5
    TOO_MANY_POINTS = 6


_REASONS = {
    Fault.NO_POINTS: "no point has a usable time and position",
    Fault.ONE_POINT: "only one usable point",
    Fault.MILLISECONDS: "timestamps look like milliseconds, not seconds",
    Fault.HOLE: f"more than {LONGEST_HOLE:g} s between two of its points",
    Fault.TWO_PLACES: "in two places at the same instant",
    Fault.TOO_MANY_POINTS: f"more than {MOST_POINTS:,} points, observed or to be filled",
}
_REPORT = np.dtype([("stop", "i8"), ("fault", "i8"), ("dropped", "i8"), ("merged", "i8"), ("sorted", "i8")])


def clean(fragments: Fragments, settings: Settings) -> tuple[Fragments, pl.DataFrame]:
    """Return the usable fragments and the table of the rejected ones, both with a `note`.

    The points are repaired in place.
    """
    report = np.zeros(len(fragments), _REPORT)
    _clean_all(fragments.points, fragments.spans, _SAME_PLACE * engine_unit(settings), report)
    found = pl.DataFrame({name: np.array(report[name]) for name in _REPORT.names or ()})
    repairs = pl.concat_str(
        pl.when(pl.col("dropped") > 0).then(pl.format("unusable points dropped: {}", "dropped")),
        pl.when(pl.col("merged") > 0).then(pl.format("repeated timestamps merged: {}", "merged")),
        pl.when(pl.col("sorted") > 0).then(pl.lit("points sorted by time")),
        separator="; ",
        ignore_nulls=True,
    )
    reasons = {int(fault): reason for fault, reason in _REASONS.items()}
    reason = pl.col("fault").replace_strict(reasons, default=None, return_dtype=pl.String)
    table = fragments.table.with_columns(found.select("stop", note=pl.coalesce(reason, repairs.replace("", None))))
    usable = found["fault"] == 0
    return fragments.with_table(table.filter(usable)), table.filter(~usable)


@kernel
def _clean_all(points: Array, spans: Array, same_place: float, report: Array) -> None:
    for index in range(len(spans)):
        start, found = spans[index, 0], report[index]
        stop, ordered = _drop_unusable(points, start, spans[index, 1])
        found["dropped"] = spans[index, 1] - stop
        if not ordered:
            found["sorted"] = 1
            _sort_by_time(points, start, stop)
        found["stop"], agree = _merge_repeats(points, start, stop, same_place)
        found["merged"] = stop - found["stop"]
        found["fault"] = _fault(points[T, start : found["stop"]]) if agree else Fault.TWO_PLACES.value


@step
def _drop_unusable(points: Array, start: int, stop: int) -> tuple[int, bool]:
    kept, ordered = start, True
    for point in range(start, stop):
        if 0 <= points[T, point] < np.inf and abs(points[X, point]) < _FARTHEST and abs(points[Y, point]) < _FARTHEST:
            if kept != point:
                for row in range(len(points)):
                    points[row, kept] = points[row, point]
            if kept > start and points[T, kept] < points[T, kept - 1]:
                ordered = False
            kept += 1
    return kept, ordered


@kernel
def _sort_by_time(points: Array, start: int, stop: int) -> None:
    order = np.argsort(points[T, start:stop], kind="mergesort")
    for row in range(len(points)):
        before = points[row, start:stop].copy()
        for place in range(len(order)):
            points[row, start + place] = before[order[place]]


@step
def _merge_repeats(points: Array, start: int, stop: int, same_place: float) -> tuple[int, bool]:
    """Average the points of each instant. Returns the new stop, and whether they were close together."""
    last, repeats = start, 1
    for point in range(start + 1, stop):
        if points[T, point] - points[T, last] >= _SAME_INSTANT:
            last, repeats = last + 1, 1
            if last != point:
                for row in range(len(points)):
                    points[row, last] = points[row, point]
        elif max(abs(points[X, point] - points[X, last]), abs(points[Y, point] - points[Y, last])) > same_place:
            return stop, False
        else:
            repeats += 1
            for row in range(X, len(points)):
                points[row, last] += (points[row, point] - points[row, last]) / repeats
    return min(last + 1, stop), True


@step
def _fault(times: Array) -> int:
    if len(times) < 2:
        return Fault.ONE_POINT.value if len(times) else Fault.NO_POINTS.value
    if times[-1] >= MILLISECONDS_FROM:
        return Fault.MILLISECONDS.value
    shortest = np.inf
    for point in range(1, len(times)):
        interval = times[point] - times[point - 1]
        if interval > LONGEST_HOLE:
            return Fault.HOLE.value
        shortest = min(shortest, interval)
    # Jitter can put two points almost together; that is not the rate of the grid.
    if max(len(times), (times[-1] - times[0]) / max(shortest, 0.01)) > MOST_POINTS:
        return Fault.TOO_MANY_POINTS.value
    return Fault.NONE.value
