"""Fit cubic B-splines to one piece of a trajectory, one per channel.

The objective is a negative log-posterior: robustly weighted misses, an offset per fragment (each
camera errs in its own way), and penalties on jerk, acceleration and changes of speed. Acceleration
is linear between knots, so limits on the coefficients hold at every instant.
"""

import math
from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.engine.reconstruction.banded import BANDS, add_square, factor, solve, solve_columns
from ncc_pipeline.fragments import Array

_CORRELATION_SECONDS = 0.3  # of tracker noise
_OUTLIER = 3.5  # standard errors
_PASSES = 3
_OFFSET = 1.3  # the spread of fragments' offsets, in standard errors of a point
_LEAST_NOISE = 0.15  # as a share of the stream's: tracks that were smoothed before still err
_PINNED = 1e9  # weight of the coefficients shared with the piece before
_STANDING_SECONDS = 3.0
_HELD = 1e7  # weight against any motion of an object that stands
_MOST_OFFSETS = 300  # their system is dense


class Prior(NamedTuple):
    """Per channel, the weights of the three integrals."""

    speed: Array  # of its difference from the mean speed, squared: keeps a long gap from overshooting
    acceleration: Array
    jerk: Array


class Observations(NamedTuple):
    times: Array  # in knot intervals since the piece began
    values: Array  # [channel, point]
    bounds: Array  # fragment i has the points from bounds[i] to bounds[i + 1]
    guides: Array  # 1 where a fragment was not observed, but shows the way across a gap


class Problem(NamedTuple):
    """Per channel: minimise ½ c'(bands)c - (right)'c. `splines` holds the free minima."""

    bands: Array
    right: Array
    splines: Array


class _Sums(NamedTuple):
    """The normal equations of the observations, which all channels share but for their values."""

    gram: Array
    moments: Array  # [channel, coefficient]
    coupling: Array  # [fragment, coefficient]
    reach: Array  # [fragment]: the start and stop of its coupling
    totals: Array  # [fragment]: weight
    levels: Array  # [channel, fragment]: weighted values


@step
def interval_of(place: float) -> int:
    """The `max` tells the compiler that no index will be negative."""
    return max(0, int(np.int32(place)))


@step
def basis(share: float) -> tuple[float, float, float, float]:
    rest = 1 - share
    first, last = rest * rest * rest * (1 / 6), share * share * share * (1 / 6)
    second = 2 / 3 - share * share + 3 * last
    return first, second, 1 - first - second - last, last


@step
def value_at(spline: Array, interval: int, weights: tuple[float, float, float, float]) -> float:
    near = weights[0] * spline[interval] + weights[1] * spline[interval + 1]
    return float(near + (weights[2] * spline[interval + 2] + weights[3] * spline[interval + 3]))


@kernel
def fit_freely(
    seen: Observations,
    size: int,
    spacing: float,
    noise: float,
    prior: Prior,
    pins: Array,
    isotropic: bool,
    still: float | None,
) -> Problem:
    """Reweight outliers away and estimate noise and offsets. `pins` are leading coefficients, or NaN.

    An object that stays within the radius `still` for some seconds is held there.
    """
    channels, fragments = len(seen.values), len(seen.bounds) - 1
    sums = _Sums(
        np.zeros((size, BANDS)),
        np.zeros((channels, size)),
        np.zeros((fragments if fragments <= _MOST_OFFSETS else 1, size)),
        np.empty((fragments, 2), np.uint64),
        np.zeros(fragments),
        np.zeros((channels, fragments)),
    )
    problem = Problem(np.empty((channels, size, BANDS)), np.empty((channels, size)), np.empty((channels, size)))
    offsets, errors = np.zeros((channels, fragments)), np.full(channels + 1, noise)
    trust, factors, held = np.ones(len(seen.times)), np.empty((size, BANDS)), np.zeros(size)
    for fragment in range(fragments):
        start, stop = seen.bounds[fragment], seen.bounds[fragment + 1]
        sums.reach[fragment, 0], sums.reach[fragment, 1] = int(seen.times[start]), int(seen.times[stop - 1]) + BANDS
        _accumulate(seen, fragment, start, stop, _worth(seen, fragment, spacing), sums)
    for attempt in range(_PASSES):
        for channel in range(channels):
            bands, right, spline = problem.bands[channel], problem.right[channel], problem.splines[channel]
            precision = 1 / errors[channel] ** 2
            _assemble(sums, channel, precision, bands, right)
            _add_prior(seen, channel, prior, spacing, bands, right)
            for first in range(size - 1 if still is not None else 0):
                add_square(bands, first, (-1.0, 1.0), held[first])
            for pin in range(0 if math.isnan(pins[channel, 0]) else pins.shape[1]):
                bands[pin, 0] += _PINNED
                right[pin] += _PINNED * pins[channel, pin]
            for row in range(size):
                spline[row] = right[row]
                for band in range(BANDS):
                    factors[row, band] = bands[row, band]
            factor(factors)
            solve(factors, spline)
            if 1 < fragments <= _MOST_OFFSETS:
                _remove_offsets(sums, channel, precision, _OFFSET * errors[channel], factors, problem, offsets[channel])
        if attempt < _PASSES - 1:
            _reweight(seen, problem.splines, offsets, spacing, _LEAST_NOISE * noise, errors, trust, sums)
            if isotropic:
                errors[0] = errors[1] = errors[2]
        if still is not None and attempt == _PASSES - 2:
            _find_stops(problem.splines, still, int(_STANDING_SECONDS / spacing), held)
    return problem


@step
def _find_stops(splines: Array, radius: float, shortest: int, held: Array) -> None:
    """Hold the steps within each long run of coefficients that stay near their mean, but for its slow ends."""
    start, size = 0, splines.shape[1]
    held_until, held_x, held_y = 0, math.inf, math.inf
    while start < size:
        stop, x, y = start + 1, splines[0, start], splines[1, start]
        while stop < size and math.hypot(splines[0, stop] - x, splines[1, stop] - y) <= radius:
            stop += 1
            x, y = x + (splines[0, stop - 1] - x) / (stop - start), y + (splines[1, stop - 1] - y) / (stop - start)
        if stop - start <= shortest:
            start += 1
            continue
        same_stop = start - held_until <= 2 * shortest and math.hypot(x - held_x, y - held_y) <= radius
        for place in range(held_until if same_stop else start + (start > 0), stop - 1 - (stop < size)):
            held[place] = _HELD
        start, held_until, held_x, held_y = stop, stop - 2, x, y


@step
def _worth(seen: Observations, fragment: int, spacing: float) -> float:
    """The weight of each point, so that a second of data counts the same at any sample rate."""
    start, stop = seen.bounds[fragment], seen.bounds[fragment + 1]
    if stop - start < 2:
        return 1.0
    interval = spacing * (seen.times[stop - 1] - seen.times[start]) / (stop - start - 1)
    return float(min(1.0, interval / _CORRELATION_SECONDS))


@step
def _accumulate(seen: Observations, fragment: int, start: int, stop: int, weight: float, sums: _Sums) -> None:
    coupling = sums.coupling[min(fragment, len(sums.coupling) - 1)]
    for point in range(start, stop):
        interval = interval_of(seen.times[point])
        weights = basis(seen.times[point] - interval)
        add_square(sums.gram, interval, weights, weight)
        for place in range(BANDS):
            coupling[interval + place] += weight * weights[place]
        for channel in range(len(seen.values)):
            weighted = weight * seen.values[channel, point]
            sums.levels[channel, fragment] += weighted
            for place in range(BANDS):
                sums.moments[channel, interval + place] += weighted * weights[place]
    sums.totals[fragment] += weight * (stop - start)


@step
def _assemble(sums: _Sums, channel: int, precision: float, bands: Array, right: Array) -> None:
    for row in range(len(right)):
        right[row] = precision * sums.moments[channel, row]
        for band in range(BANDS):
            bands[row, band] = precision * sums.gram[row, band]


@step
def _add_prior(seen: Observations, channel: int, prior: Prior, spacing: float, bands: Array, right: Array) -> None:
    size, speed = len(right), prior.speed[channel] / spacing
    acceleration, jerk = prior.acceleration[channel] / spacing**3, prior.jerk[channel] / spacing**5
    for first in range(size - 1):
        add_square(bands, first, (-1.0, 1.0), speed)
    for first in range(size - 2):
        add_square(bands, first, (1.0, -2.0, 1.0), acceleration)
    for first in range(size - 3):
        add_square(bands, first, (-1.0, 3.0, -3.0, 1.0), jerk)
    elapsed = seen.times[-1] - seen.times[0]
    if elapsed > 0:  # the mean speed's terms cancel but for the ends
        pull = speed * (seen.values[channel, -1] - seen.values[channel, 0]) / elapsed
        right[0] -= pull
        right[size - 1] += pull


@kernel
def _remove_offsets(
    sums: _Sums, channel: int, precision: float, spread: float, factors: Array, problem: Problem, offsets: Array
) -> None:
    """Solve for the fragments' offsets through the Schur complement, and take them out of the problem."""
    count, size = sums.coupling.shape
    spline, right = problem.splines[channel], problem.right[channel]
    response, schur = np.zeros((size + 6, count)), np.zeros((count, count))
    for one in range(count):
        for row in range(sums.reach[one, 0], sums.reach[one, 1]):
            response[row + 3, one] = sums.coupling[one, row]
    solve_columns(factors, response)
    for one in range(count):
        offsets[one] = precision * sums.levels[channel, one]
        for row in range(sums.reach[one, 0], sums.reach[one, 1]):
            weight = precision * sums.coupling[one, row]
            offsets[one] -= weight * spline[row]
            for other in range(count):
                schur[one, other] -= precision * weight * response[row + 3, other]
        schur[one, one] += precision * sums.totals[one] + 1 / spread**2
    _solve_dense(schur, offsets)
    for one in range(count):
        for row in range(sums.reach[one, 0], sums.reach[one, 1]):
            right[row] -= precision * offsets[one] * sums.coupling[one, row]
    for row in range(size):
        spline[row] = right[row]
    solve(factors, spline)


@step
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for place in range(len(one)):
        total += one[place] * other[place]
    return total


@step
def _solve_dense(matrix: Array, values: Array) -> None:
    """Gaussian elimination, positive definite so without pivots. LAPACK's last bits vary with the machine."""
    count = len(values)
    for pivot in range(count):
        for row in range(pivot + 1, count):
            ratio = matrix[row, pivot] / matrix[pivot, pivot]
            values[row] -= ratio * values[pivot]
            for column in range(pivot + 1, count):
                matrix[row, column] -= ratio * matrix[pivot, column]
    for row in range(count - 1, -1, -1):
        values[row] = (values[row] - _dot(matrix[row, row + 1 :], values[row + 1 :])) / matrix[row, row]


@step
def _reweight(
    seen: Observations,
    splines: Array,
    offsets: Array,
    spacing: float,
    least_error: float,
    errors: Array,
    trust: Array,
    sums: _Sums,
) -> None:
    """Judge each point by its miss in x and y. Only those whose weight changes touch the sums.

    `errors` are those of x, of y, and of either where the two are taken to be alike.
    """
    x_limit, y_limit = _OUTLIER * errors[0], _OUTLIER * errors[1]
    x_scale, y_scale, x_total, y_total, total = 1 / x_limit**2, 1 / y_limit**2, 0.0, 0.0, 0.0
    for fragment in range(len(seen.bounds) - 1):
        worth = _worth(seen, fragment, spacing)
        for point in range(seen.bounds[fragment], seen.bounds[fragment + 1]):
            interval = interval_of(seen.times[point])
            weights = basis(seen.times[point] - interval)
            x_miss = abs(seen.values[0, point] - offsets[0, fragment] - value_at(splines[0], interval, weights))
            y_miss = abs(seen.values[1, point] - offsets[1, fragment] - value_at(splines[1], interval, weights))
            x_total, y_total = x_total + min(x_miss, x_limit), y_total + min(y_miss, y_limit)
            total += min(math.sqrt(x_miss**2 + y_miss**2), x_limit)
            excess = x_miss**2 * x_scale + y_miss**2 * y_scale
            weight = 1.0 if excess <= 1 else max(1e-4, 1 / excess**2)
            if weight != trust[point]:
                _accumulate(seen, fragment, point, point + 1, worth * (weight - trust[point]), sums)
                trust[point] = weight
    normal = math.sqrt(math.pi / 2) / len(seen.times)  # from mean miss to standard error
    errors[0], errors[1] = max(least_error, normal * x_total), max(least_error, normal * y_total)
    errors[2] = max(least_error, normal * total * (2 / math.pi))
