"""Fit a trajectory piece by piece.

A piece is five minutes of a trajectory. It starts with the position, speed and acceleration on
which the piece before ended, so a trajectory that grows for hours is only ever refitted near its end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.engine.reconstruction.limits import keep_within_limits
from ncc_pipeline.engine.reconstruction.spline import Observations, Prior, basis, fit_freely, interval_of, value_at
from ncc_pipeline.fragments import Array, T, X

SEAM = 3  # coefficients that two pieces share

_CLEARLY_MOVING = 15.0  # standard errors
_HOPELESS = 10.0  # a root mean square miss, in standard errors
_REVERSING, _REVERSING_SECONDS = 10.0, 2.0  # standard errors back, and for how long, within one fragment
_GRAIN = 2.0**-24  # of a stored coefficient, so that their differences are exact


class Fit(NamedTuple):
    unit: float
    noise: float
    isotropic: bool  # no axis is special
    spacing: float  # seconds between knots
    piece_seconds: float
    lookahead: float
    prior: Prior


class Members(NamedTuple):
    points: Array
    spans: Array
    guides_until: Array  # NaN for a fragment that was observed


class Output(NamedTuple):
    """Of many pieces, end to end."""

    splines: Array  # [axis, coefficient]
    filled: Array
    seams: Array  # [piece, axis, pin]: its pins on entry, unless it continues the piece before, and its end on return


@kernel
def fit_pieces(
    members: Members, pieces: Array, fit: Fit, limit: float | None, still: float | None, output: Output
) -> None:
    """Numba compiles only the branches that `limit` and `still` call for."""
    for index in range(len(pieces)):
        piece, seam = pieces[index], output.seams[index]
        anchor = members.points[:, members.spans[piece["head"], 0]]
        seen = _observations(members, piece, anchor, fit)
        intervals, latest = int(fit.piece_seconds / fit.spacing + 0.5), 0
        for point in range(len(seen.times)):
            if seen.times[point] > seen.times[latest]:
                latest = point
        size = max(int(seen.times[latest]) + 4, piece["size"])
        pins = output.seams[index - 1] if piece["continues"] else seam
        problem = fit_freely(seen, size, fit.spacing, fit.noise, fit.prior, pins, fit.isotropic, still)

        splines, direction, within = problem.splines, 0.0, True
        if limit is not None:
            moved, direction = seen.values[0, latest], piece["direction"]
            if direction == 0 or abs(moved) > _CLEARLY_MOVING * fit.noise:
                direction = math.copysign(1.0, moved)
            splines, within = splines.copy(), not _reverses(seen, direction, fit)
            for axis in range(2):
                way, bend = direction if axis == 0 else 0.0, limit * fit.spacing**2
                within &= keep_within_limits(problem.bands[axis], problem.right[axis], splines[axis], way, bend)
        count, squares = _misses(seen, splines, intervals)
        piece["fitted"] = within and squares <= count * (_HOPELESS * fit.noise) ** 2
        if not piece["fitted"]:  # better true to the observations than to limits that they contradict
            splines, direction = problem.splines, 0.0
            count, squares = _misses(seen, splines, intervals)
        piece["observations"], piece["squares"] = count, squares * fit.unit**2
        _store(splines, piece, anchor, direction, fit, output.splines)
        _mark_observed(members, piece, output.filled)
        for axis in range(2):
            for pin in range(SEAM):
                seam[axis, pin] = splines[axis, intervals + pin] if intervals + SEAM <= size else np.nan


@kernel
def _observations(members: Members, piece: Any, anchor: Array, fit: Fit) -> Observations:
    """The piece's points and those a little after it, relative to the trajectory's first point."""
    points, begins = members.points, piece["origin"] + piece["number"] * fit.piece_seconds
    ends, most = begins + fit.piece_seconds + fit.lookahead, piece["stop_member"] - piece["first_member"]
    taken, bounds, guides, count = np.zeros(most, np.int64), np.zeros(most + 1, np.int64), np.zeros(most, np.int64), 0
    for member in range(piece["first_member"], piece["stop_member"]):
        start, stop = members.spans[member, 0], members.spans[member, 1]
        if points[T, stop - 1] >= begins and points[T, start] <= ends and not members.guides_until[member] > ends:
            while points[T, start] < begins:
                start += 1
            while stop > start + 1 and points[T, stop - 2] >= ends:  # one more is kept, to span a hole
                stop -= 1
            taken[count], bounds[count + 1] = start, bounds[count] + stop - start
            guides[count] = not math.isnan(members.guides_until[member])
            count += 1
    times, values = np.empty(bounds[count]), np.empty((2, bounds[count]))
    for row in range(3):
        target = times if row == T else values[row - X]
        zero, scale = (begins, 1 / fit.spacing) if row == T else (anchor[row], 1 / fit.unit)
        for member in range(count):
            source, into = points[row, taken[member] :], target[bounds[member] : bounds[member + 1]]
            for point in range(len(into)):
                into[point] = (source[point] - zero) * scale
    return Observations(times, values, bounds[: count + 1], guides)


@step
def _reverses(seen: Observations, direction: float, fit: Fit) -> bool:
    """Whether some fragment goes back by more than noise explains. Each step is a median of three, against outliers."""
    x = seen.values[0]
    for fragment in range(len(seen.bounds) - 1):
        farthest, back_since = -math.inf, math.inf
        for point in range(seen.bounds[fragment] + 1, seen.bounds[fragment + 1] - 1):
            low, high = min(x[point - 1], x[point]), max(x[point - 1], x[point])
            place = direction * max(low, min(high, x[point + 1]))
            farthest = max(farthest, place)
            back_since = min(back_since, seen.times[point]) if farthest - place > _REVERSING * fit.noise else math.inf
            if (seen.times[point] - back_since) * fit.spacing >= _REVERSING_SECONDS:
                return True
    return False


@step
def _misses(seen: Observations, splines: Array, intervals: int) -> tuple[int, float]:
    count, squares = 0, 0.0
    for fragment in range(len(seen.bounds) - 1):
        for point in range(seen.bounds[fragment], seen.bounds[fragment + 1 - seen.guides[fragment]]):
            interval = interval_of(seen.times[point])
            if interval < intervals:
                weights = basis(seen.times[point] - interval)
                x_miss = seen.values[0, point] - value_at(splines[0], interval, weights)
                y_miss = seen.values[1, point] - value_at(splines[1], interval, weights)
                count, squares = count + 1, squares + (x_miss**2 + y_miss**2)
    return count, squares


@step
def _store(splines: Array, piece: Any, anchor: Array, direction: float, fit: Fit, stored: Array) -> None:
    for axis in range(2):
        into = stored[axis, piece["first_coefficient"] : piece["first_coefficient"] + piece["size"]]
        for place in range(len(into)):
            into[place] = np.rint((anchor[X + axis] + fit.unit * splines[axis, place]) * (1 / _GRAIN)) * _GRAIN
            # The solver's tolerance must not show as a step backwards.
            if axis == 0 and place and direction * (into[place] - into[place - 1]) < 0:
                into[place] = into[place - 1]


@step
def _mark_observed(members: Members, piece: Any, filled: Array) -> None:
    """A point is observed if it is the nearest to some observation."""
    times, count = members.points[T], piece["stop"] - piece["start"]
    for member in range(piece["first_member"], piece["stop_member"]):
        start, stop = members.spans[member, 0], members.spans[member, 1]
        first = (times[start] - piece["origin"]) * piece["rate"] - piece["first_tick"]
        last = (times[stop - 1] - piece["origin"]) * piece["rate"] - piece["first_tick"]
        if first < count and last > -1 and math.isnan(members.guides_until[member]):
            for point in range(start, stop):
                tick = math.floor((times[point] - piece["origin"]) * piece["rate"] + 0.5) - piece["first_tick"]
                if 0 <= tick < count:
                    filled[piece["start"] + tick] = False
