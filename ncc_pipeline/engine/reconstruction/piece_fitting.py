"""Lay out a trajectory's grid, fit it piece by piece, and sample the splines.

A piece is five minutes of a trajectory. It starts with the position, speed and acceleration on
which the piece before ended, so a trajectory that grows for hours is only ever refitted near its end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.engine.reconstruction.limits import keep_within_limits
from ncc_pipeline.engine.reconstruction.spline import Observations, Prior, basis, fit_freely, interval_of, value_at
from ncc_pipeline.fragments import WIDTH, Array, T, X

SEAM = 3  # coefficients that two pieces share

PIECE = np.dtype(
    [
        *((name, "i8") for name in ("number", "head", "first_member", "stop_member", "first_tick", "start", "stop")),
        *((name, "f8") for name in ("origin", "rate", "direction", "squares")),
        *((name, "i8") for name in ("observations", "fitted", "continues")),
    ]
)

_CLEARLY_MOVING = 15.0  # standard errors
_HOPELESS = 10.0  # a root mean square miss, in standard errors


class Fit(NamedTuple):
    unit: float
    noise: float  # per unit of box height, in an image
    highway: bool
    max_acceleration: float
    spacing: float  # seconds between knots
    piece_seconds: float
    lookahead: float
    prior: Prior


class Samples(NamedTuple):
    """The points of many pieces, end to end."""

    times: Array
    positions: Array  # [channel, point]: x and y, and the length and width of a box
    speeds: Array  # [axis, point]
    accelerations: Array
    filled: Array


@kernel
def sample_rates(times: Array, spans: Array) -> Array:
    """Per fragment, its points per second without the holes; a whole number if it is about that."""
    rates = np.empty(len(spans))
    for index in range(len(spans)):
        own = times[spans[index, 0] : min(spans[index, 1], spans[index, 0] + 200)]
        usual = np.sort(own[1:] - own[:-1])[(len(own) - 2) // 2]
        count, seconds = 0, 0.0
        for point in range(1, len(own)):
            if own[point] - own[point - 1] < 1.5 * usual:
                count, seconds = count + 1, seconds + own[point] - own[point - 1]
        rate = count / seconds
        rates[index] = np.rint(rate) if abs(rate - np.rint(rate)) < 5e-4 * rate else rate
    return rates


@kernel
def fit_pieces(points: Array, spans: Array, pieces: Array, seams: Array, fit: Fit, samples: Samples) -> None:
    """`seams[i]` holds the pins of piece i on entry, unless it continues piece i - 1, and its own end on return."""
    for index in range(len(pieces)):
        piece, seam = pieces[index], seams[index]
        anchor = points[:, spans[piece["head"], 0]]
        begins = piece["origin"] + piece["number"] * fit.piece_seconds
        members = spans[piece["first_member"] : piece["stop_member"]]
        seen = _observations(points, members, begins, anchor, fit)
        intervals = int(fit.piece_seconds / fit.spacing + 0.5)
        last_tick = (piece["first_tick"] + piece["stop"] - piece["start"] - 1) / piece["rate"]
        reach = (last_tick - piece["number"] * fit.piece_seconds) / fit.spacing
        size = int(max(reach, seen.times.max())) + 4
        scale = 1.0 if fit.highway else _box_height(seen, anchor)
        prior = Prior(fit.prior.speed / scale**2, fit.prior.acceleration / scale**2, fit.prior.jerk / scale**2)
        pins = seams[index - 1] if piece["continues"] else seam
        problem = fit_freely(seen, size, fit.spacing, fit.noise * scale, prior, pins)

        splines, direction, within = problem.splines, 0.0, True
        if fit.highway:
            moved = seen.values[0, np.argmax(seen.times)]
            direction = piece["direction"]
            if direction == 0 or abs(moved) > _CLEARLY_MOVING * fit.noise:
                direction = math.copysign(1.0, moved)
            splines, bend = splines.copy(), fit.max_acceleration * fit.spacing**2
            for axis in range(2):
                way = direction if axis == 0 else 0.0
                within &= keep_within_limits(problem.bands[axis], problem.right[axis], splines[axis], way, bend)
        count, squares = _misses(seen, splines, intervals)
        piece["fitted"] = within and squares <= count * (_HOPELESS * fit.noise * scale) ** 2
        if not piece["fitted"]:  # better true to the observations than to limits that they contradict
            splines, direction = problem.splines, 0.0
            count, squares = _misses(seen, splines, intervals)
        piece["observations"], piece["squares"] = count, squares * fit.unit**2
        _sample(splines, piece, anchor, direction, fit, samples)
        _mark_observed(points[T], members, piece, samples.filled)
        for channel in range(len(splines)):
            for pin in range(SEAM):
                seam[channel, pin] = splines[channel, intervals + pin] if intervals + SEAM <= size else np.nan


@kernel
def _observations(points: Array, members: Array, begins: float, anchor: Array, fit: Fit) -> Observations:
    """The piece's points and those a little after it, relative to the trajectory's first point."""
    ends = begins + fit.piece_seconds + fit.lookahead
    taken, bounds, count = np.empty_like(members), np.zeros(len(members) + 1, np.int64), 0
    for member in range(len(members)):
        start, stop = members[member, 0], members[member, 1]
        if points[T, stop - 1] >= begins and points[T, start] <= ends:
            own = points[T, start:stop]
            taken[count, 0] = start + np.searchsorted(own, begins)
            taken[count, 1] = min(stop, start + np.searchsorted(own, ends) + 1)  # one more, to span a hole
            bounds[count + 1] = bounds[count] + taken[count, 1] - taken[count, 0]
            count += 1
    times, values = np.empty(bounds[count]), np.empty((len(points) - 1, bounds[count]))
    for row in range(len(points)):
        target = times if row == T else values[row - X]
        zero, scale = (begins, 1 / fit.spacing) if row == T else (anchor[row], 1 / fit.unit)
        for member in range(count):
            source, into = points[row, taken[member, 0] : taken[member, 1]], target[bounds[member] :]
            for point in range(len(source)):
                into[point] = (source[point] - zero) * scale
    return Observations(times, values, bounds[: count + 1])


@step
def _box_height(seen: Observations, anchor: Array) -> float:
    total = 0.0
    for point in range(len(seen.times) if len(anchor) > WIDTH else 0):
        total += seen.values[WIDTH - X, point] + anchor[WIDTH]
    return total / len(seen.times) if total > 0 else 100.0


@step
def _misses(seen: Observations, splines: Array, intervals: int) -> tuple[int, float]:
    count, squares = 0, 0.0
    for point in range(len(seen.times)):
        interval = interval_of(seen.times[point])
        if interval < intervals:
            weights = basis(seen.times[point] - interval)
            x_miss = seen.values[0, point] - value_at(splines[0], interval, weights)
            y_miss = seen.values[1, point] - value_at(splines[1], interval, weights)
            count, squares = count + 1, squares + (x_miss**2 + y_miss**2)
    return count, squares


@step
def _sample(splines: Array, piece: Any, anchor: Array, direction: float, fit: Fit, samples: Samples) -> None:
    start, before = piece["start"], piece["number"] * fit.piece_seconds
    per_second, per_second_squared = fit.unit / fit.spacing, fit.unit / fit.spacing**2
    period, knots_per_second = 1 / piece["rate"], 1 / fit.spacing
    for point in range(start, piece["stop"]):
        elapsed = (piece["first_tick"] + point - start) * period
        # Whole microseconds, so that a time that was observed comes back as the same number.
        samples.times[point] = np.rint((piece["origin"] + elapsed) * 1e6) / 1e6
        place = max(0.0, (elapsed - before) * knots_per_second)
        interval = interval_of(min(place, splines.shape[1] - 4))
        share = place - interval
        weights = basis(share)
        for channel in range(len(splines)):
            position = value_at(splines[channel], interval, weights)
            samples.positions[channel, point] = anchor[X + channel] + fit.unit * position
        for axis in range(2):
            first = splines[axis, interval + 1] - splines[axis, interval]
            second = splines[axis, interval + 2] - splines[axis, interval + 1]
            third = splines[axis, interval + 3] - splines[axis, interval + 2]
            curve, jerk = second - first, third - 2 * second + first
            samples.speeds[axis, point] = ((first + second) / 2 + share * (curve + share * jerk / 2)) * per_second
            samples.accelerations[axis, point] = (curve + share * jerk) * per_second_squared
        # The solver's tolerance must not show as a step backwards.
        if direction * samples.speeds[0, point] < 0:
            samples.speeds[0, point] = 0.0
        if point > start and direction * (samples.positions[0, point] - samples.positions[0, point - 1]) < 0:
            samples.positions[0, point] = samples.positions[0, point - 1]


@step
def _mark_observed(times: Array, members: Array, piece: Any, filled: Array) -> None:
    """A point is observed if it is the nearest to some observation."""
    count = piece["stop"] - piece["start"]
    for member in range(len(members)):
        start, stop = members[member, 0], members[member, 1]
        first = (times[start] - piece["origin"]) * piece["rate"] - piece["first_tick"]
        last = (times[stop - 1] - piece["origin"]) * piece["rate"] - piece["first_tick"]
        for point in range(start, stop if first < count and last > -1 else start):
            tick = math.floor((times[point] - piece["origin"]) * piece["rate"] + 0.5) - piece["first_tick"]
            if 0 <= tick < count:
                filled[piece["start"] + tick] = False
