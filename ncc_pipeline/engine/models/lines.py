"""Measurements of many fragments at once, in NumPy. Each depends on its own fragment alone."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ncc_pipeline.engine.jit import inlined
from ncc_pipeline.engine.models.interface import Summaries
from ncc_pipeline.fragments import Array, Fragments, T, Y, concatenated_ranges, first_at_least, in_blocks

NO_CLASS = 0
MEDIAN_TO_SPREAD = 1.4826  # of the absolute values of a normal variable

_POINTS_AT_ONCE = 20_000  # few enough to stay in the processor's cache


class Lines(NamedTuple):
    t: Array  # the mean time
    values: Array  # [channel, line], at that time
    slopes: Array
    points: Array
    leverage: Array  # the sum of squared times from their mean


def fit_lines(points: Array, starts: Array, stops: Array) -> Lines:
    """Through each stretch of points, by least squares."""
    if not len(starts):
        return Lines(np.zeros(0), *np.zeros((2, len(points) - 1, 0)), *np.zeros((2, 0)))
    blocks = in_blocks(np.arange(len(starts)), stops - starts, _POINTS_AT_ONCE)
    fits = [_fit_block(points, starts[rows], stops[rows]) for rows in blocks]
    return Lines(*(np.concatenate(column, axis=-1) for column in zip(*fits)))


def _fit_block(points: Array, starts: Array, stops: Array) -> Lines:
    counts = stops - starts
    firsts = np.cumsum(counts) - counts
    # Centred, as epoch seconds and map coordinates do not square well.
    own = np.take(points, concatenated_ranges(starts, stops), axis=1) - np.repeat(points[:, starts], counts, axis=1)
    means = np.add.reduceat(own, firsts, axis=1) / counts
    centred = own - np.repeat(means, counts, axis=1)
    moments = np.add.reduceat(centred[T] * centred, firsts, axis=1)
    slopes = moments[1:] / np.maximum(moments[T], 1e-12)
    means += points[:, starts]
    return Lines(means[T], means[1:], slopes, counts, moments[T])


def end_spans(fragments: Fragments, seconds: float, fewest: int = 2) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The starts and stops of the points within so many seconds of each head, and of each tail."""
    times, (starts, stops) = fragments.points[T], fragments.spans.T
    head_stops = first_at_least(times, np.minimum(starts + fewest, stops), stops, times[starts] + seconds + 1e-3)
    tail_starts = first_at_least(times, starts, np.maximum(stops - fewest, starts), times[stops - 1] - seconds - 1e-3)
    return (starts, head_stops), (tail_starts, stops)


def fill_knots(fragments: Fragments, summaries: Summaries, unit: float, fit: Callable[..., Lines] = fit_lines) -> None:
    """From the ends, which must be there already, and from equal shares of the points between."""
    outlines, knots, (starts, stops) = summaries.outlines, summaries.knots, fragments.spans.T
    outer = ((outlines["first_knot"], outlines["first"]), (outlines["stop_knot"] - 1, outlines["last"]))
    for end, (places, times) in zip(summaries.ends.T, outer):
        knots["t"][places] = times
        for axis in "xy":
            knots[axis][places] = end[axis] + end[f"v{axis}"] * (times - end["t"])
    inner = (outlines["stop_knot"] - outlines["first_knot"] - 2).astype(np.int64)
    owner, part = np.repeat(np.arange(len(inner)), inner), concatenated_ranges(np.zeros_like(inner), inner)
    bounds = (starts[owner] + (stops - starts)[owner] * (part + edge) // inner[owner] for edge in (0, 1))
    lines, places = fit(fragments.points[: Y + 1], *bounds), outlines["first_knot"][owner] + 1 + part
    knots["t"][places], knots["x"][places], knots["y"][places] = lines.t, *lines.values / unit


def places_at(summaries: Summaries, rows: Array, times: Array) -> Array:
    """Where these fragments were at these times, as complex numbers."""
    knots, first, stop = summaries.knots, summaries.outlines["first_knot"][rows], summaries.outlines["stop_knot"][rows]
    after = first_at_least(knots["t"], first + 1, stop - 1, times)
    share = (times - knots["t"][after - 1]) / np.maximum(knots["t"][after] - knots["t"][after - 1], 1e-9)
    early, late = (knots["x"][place] + 1j * knots["y"][place] for place in (after - 1, after))
    places: Array = early + share * (late - early)
    return places


def place(ends: Array) -> Array:
    return np.asarray(ends["x"] + 1j * ends["y"])


def velocity(ends: Array) -> Array:
    return np.asarray(ends["vx"] + 1j * ends["vy"])


def turn_to_x(ways: Array | complex) -> Array:
    """The factors that turn these ways to point along x."""
    ways = np.where(np.abs(ways) > 1e-100, ways, 1.0)
    return np.asarray(ways.conj() * (1 / np.abs(ways)))


def wiggles(points: Array, starts: Array, stops: Array) -> tuple[Array, Array]:
    """Per channel, how far each inner point is from the line through its neighbours, scaled to the noise of one point.

    Also the stretch that each belongs to.
    """
    counts = np.maximum(stops - starts - 2, 0)
    rows = concatenated_ranges(starts + 1, starts + 1 + counts)
    before, here, after = (np.take(points, rows + shift, axis=1) for shift in (-1, 0, 1))
    share = (here[T] - before[T]) / (after[T] - before[T])
    misses = here[1:] - before[1:] - share * (after[1:] - before[1:])
    return misses / np.sqrt(1 + share**2 + (1 - share) ** 2), np.repeat(np.arange(len(counts)), counts)


def class_code(name: str | None) -> int:
    return NO_CLASS if name is None else 1 + zlib.crc32(name.strip().casefold().encode())


def class_codes(fragments: Fragments) -> Array:
    names = fragments.table["object_class"]
    codes = {name: class_code(name) for name in names.drop_nulls().unique()}
    return names.replace_strict(codes, default=NO_CLASS, return_dtype=pl.Int64).to_numpy()


@inlined
def student_peak(freedom: Any) -> Any:
    """The density of Student's t at 0, to within 1% from one degree of freedom up."""
    return 0.3989 * (4 * freedom + 0.48) / (4 * freedom + 1.58)


@inlined
def student(miss: Any, variance: Any, freedom: Any) -> Any:
    """The log density of Student's t."""
    constant = np.log(student_peak(freedom))
    return constant - np.log(variance) / 2 - (freedom + 1) / 2 * np.log1p(miss**2 / (freedom * variance))
