"""Repair what is unambiguous in a fragment's points, and reject the rest with a reason."""

from enum import IntEnum

import numpy as np
import polars as pl

from ncc_pipeline.engine.jit import in_parallel, kernel, step
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.fragments import MOST_POINTS, Array, Fragments, T, X, Y
from ncc_pipeline.parameters.common import LONGEST_HOLE
from ncc_pipeline.settings import Settings, one_foot
from ncc_pipeline.times import MILLISECONDS_FROM

_FARTHEST = 1e9  # beyond any map or image, and still safe to square
_SAME_PLACE = 50.0  # feet or pixels, between two reports of one instant
_SAME_INSTANT = 1e-5  # seconds
_FEW_STRAYS = 0.1  # of the instants; with more, the fragment is two objects


class Fault(IntEnum):
    NONE = 0
    NO_POINTS = 1
    ONE_POINT = 2
    MILLISECONDS = 3
    HOLE = 4
    TWO_PLACES = 5
    TOO_MANY_POINTS = 6
    NO_MAP = 7


_REASONS = {
    Fault.NO_POINTS: "no point has a usable time and position",
    Fault.ONE_POINT: "only one usable point",
    Fault.MILLISECONDS: "timestamps look like milliseconds, not seconds",
    Fault.HOLE: f"more than {LONGEST_HOLE:g} s between two of its points",
    Fault.TWO_PLACES: "in two places at the same instant",
    Fault.TOO_MANY_POINTS: f"more than {MOST_POINTS:,} points, observed or to be filled",
    Fault.NO_MAP: "in degrees, though its stream has no crs",
}
_REPORT = np.dtype([(name, "i8") for name in ("stop", "fault", "dropped", "merged", "strays", "sorted")])


def clean(fragments: Fragments, settings: Settings) -> tuple[Fragments, pl.DataFrame]:
    """Return the usable fragments and the table of the rejected ones, both with a `note`."""
    report = np.zeros(len(fragments), _REPORT)
    points, spans = fragments.points, fragments.spans
    same_place, fewest = _SAME_PLACE * one_foot(settings), model_of(settings).fewest_points

    def repair(start: int, stop: int) -> None:
        _drop_unusable(points, spans[start:stop], report[start:stop])
        for index in start + np.flatnonzero(report["sorted"][start:stop]):  # rare, and a sort is slow to compile
            own = points[:, spans[index, 0] : report["stop"][index]]
            own[:] = own[:, np.argsort(own[T], kind="stable")]
        _merge_and_judge(points, spans[start:stop], same_place, fewest, report[start:stop])

    in_parallel(repair, 0, len(spans))
    report["fault"][fragments.table["degrees"].to_numpy()] = Fault.NO_MAP
    found = pl.DataFrame({name: np.array(report[name]) for name in _REPORT.names or ()})
    repairs = pl.concat_str(
        pl.when(pl.col("dropped") > 0).then(pl.format("unusable points dropped: {}", "dropped")),
        pl.when(pl.col("merged") > 0).then(pl.format("repeated timestamps merged: {}", "merged")),
        pl.when(pl.col("strays") > 0).then(pl.format("stray points dropped: {}", "strays")),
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
def _drop_unusable(points: Array, spans: Array, report: Array) -> None:
    for index in range(len(spans)):
        start = kept = spans[index, 0]
        for point in range(start, spans[index, 1]):
            if (
                0 <= points[T, point] < np.inf
                and abs(points[X, point]) < _FARTHEST
                and abs(points[Y, point]) < _FARTHEST
            ):
                _move(points, point, kept)
                if kept > start and points[T, kept] < points[T, kept - 1]:
                    report[index]["sorted"] = 1
                kept += 1
        report[index]["stop"], report[index]["dropped"] = kept, spans[index, 1] - kept


@kernel
def _merge_and_judge(points: Array, spans: Array, same_place: float, fewest: int, report: Array) -> None:
    for index in range(len(spans)):
        start, found = spans[index, 0], report[index]
        stop, strays = _merge_repeats(points, start, found["stop"], same_place)
        found["stop"], found["strays"], found["merged"] = stop, strays, found["stop"] - stop - strays
        two_objects = strays > _FEW_STRAYS * (stop - start)
        found["fault"] = Fault.TWO_PLACES.value if two_objects else _fault(points[T, start:stop], fewest)


@step
def _move(points: Array, source: int, target: int) -> None:
    if source != target:
        for row in range(len(points)):
            points[row, target] = points[row, source]


@step
def _apart(points: Array, one: int, other: int) -> float:
    return float(max(abs(points[X, one] - points[X, other]), abs(points[Y, one] - points[Y, other])))


@step
def _merge_repeats(points: Array, start: int, stop: int, same_place: float) -> tuple[int, int]:
    """Average the points of each instant. Of two that are far apart, the one off the path is a stray.

    Returns the new stop, and the number of strays.
    """
    last, repeats, strays = start, 1, 0
    for point in range(start + 1, stop):
        if points[T, point] - points[T, last] >= _SAME_INSTANT:
            last, repeats = last + 1, 1
            _move(points, point, last)
        elif _apart(points, point, last) > same_place:
            strays, neighbour = strays + 1, last - 1 if last > start else min(point + 1, stop - 1)
            if _apart(points, point, neighbour) < _apart(points, last, neighbour):
                _move(points, point, last)
        else:
            repeats += 1
            for row in range(X, len(points)):
                points[row, last] += (points[row, point] - points[row, last]) / repeats
    return min(last + 1, stop), strays


@step
def _fault(times: Array, fewest: int) -> int:
    if len(times) < fewest:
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
