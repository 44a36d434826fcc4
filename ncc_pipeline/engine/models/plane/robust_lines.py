"""Lines through stretches of points, in which those that miss by far fade out."""

import numpy as np

from ncc_pipeline.engine.jit import kernel
from ncc_pipeline.engine.models.lines import Lines
from ncc_pipeline.fragments import Array, T, X, Y

_PASSES = 3
_LEAST_LEVERAGE = 1e-12
_VX, _VY, _LEVERAGE = 3, 4, 5  # the rows of a fit, after its T, X and Y


def robust_lines(points: Array, starts: Array, stops: Array, outlier: float) -> Lines:
    """A point that misses by more than `outlier` counts by the inverse fourth power of that."""
    fits = np.zeros((_LEVERAGE + 1, len(starts)))
    _fit(np.ascontiguousarray(points[: Y + 1]), np.array(starts, np.int64), np.array(stops, np.int64), outlier, fits)
    return Lines(fits[T], fits[X : Y + 1], fits[_VX : _VY + 1], stops - starts, fits[_LEVERAGE])


@kernel
def _fit(points: Array, starts: Array, stops: Array, outlier: float, fits: Array) -> None:
    for line in range(len(starts)):
        # From its first point, as epoch seconds and map coordinates do not square well.
        first_time, first_place = points[T, starts[line]], complex(points[X, starts[line]], points[Y, starts[line]])
        mean_time, mean_place, velocity, leverage = 0.0, 0j, 0j, 0.0
        for done in range(_PASSES):
            weights, times, squares, places, products = 0.0, 0.0, 0.0, 0j, 0j
            for point in range(starts[line], stops[line]):
                time, place = points[T, point] - first_time, complex(points[X, point], points[Y, point]) - first_place
                miss = place - mean_place - (time - mean_time) * velocity
                weight = 1 / max((miss.real**2 + miss.imag**2) / outlier**2, 1.0) ** 2 if done else 1.0
                weights, times, squares = weights + weight, times + weight * time, squares + weight * time**2
                places, products = places + weight * place, products + weight * time * place
            mean_time, mean_place = times / weights, places * (1 / weights)
            leverage = max(squares - times * mean_time, 0.0)
            velocity = (products - times * mean_place) * (1 / max(leverage, _LEAST_LEVERAGE))
        mean_place += first_place
        fits[T, line], fits[X, line], fits[Y, line] = first_time + mean_time, mean_place.real, mean_place.imag
        fits[_VX, line], fits[_VY, line], fits[_LEVERAGE, line] = velocity.real, velocity.imag, leverage
