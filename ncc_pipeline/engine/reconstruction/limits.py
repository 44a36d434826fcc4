"""The quadratic program that keeps a spline within its limits, by Mehrotra's interior-point method.

    minimise ½ c'Ac - r'c   subject to   direction * Δc ≥ 0   and   |Δ²c| ≤ bend

The constraints are as banded as A, so an iteration is one banded factorisation.
"""

import numpy as np

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.engine.reconstruction.banded import factor, solve
from ncc_pipeline.fragments import Array

_MOST_ITERATIONS = 60
_GAP = 1e-7  # duality gap per constraint
_SLACK = 1e-7  # feet by which a limit may be missed
_FORWARD, _BELOW, _ABOVE = range(3)


@kernel
def keep_within_limits(bands: Array, right: Array, spline: Array, direction: float, bend: float) -> bool:
    """Move `spline` from the free minimum to the constrained one. Returns whether it got there.

    A direction of zero allows both.
    """
    size = len(spline)
    room = np.empty((3, size))
    _room(spline, direction, bend, 1.0, room)
    if _least(room) >= -_SLACK:
        return True
    slack, dual, miss, target, slack_step, dual_step, inverse = _workspace(size)
    system, change, gradient = np.empty_like(bands), np.empty(size), np.zeros(size)
    for kind in range(3):
        for at in range(size):
            slack[kind, at] = max(abs(room[kind, at]), 0.1 * bend)
            dual[kind, at] = 0.5 / slack[kind, at]
            miss[kind, at] = room[kind, at] - slack[kind, at]
    infeasible = max(-_least(miss), 1.0)
    for _ in range(_MOST_ITERATIONS):
        gap = _gap(slack, slack_step, dual, dual_step, 0.0)
        if gap < _GAP and infeasible < _SLACK:
            return True
        _newton_matrix(bands, slack, dual, direction, inverse, system)
        factor(system)
        centre = 0.0
        for corrector in (0.0, 1.0):
            for kind in range(3):
                for at in range(size):
                    second_order = corrector * slack_step[kind, at] * dual_step[kind, at]
                    target[kind, at] = (centre - second_order - dual[kind, at] * miss[kind, at]) * inverse[kind, at]
            _pull(target, direction, gradient, change)
            solve(system, change)
            _room(change, direction, bend, 0.0, slack_step)
            steepest = 1.0
            for kind in range(3):
                for at in range(size):
                    moved = slack_step[kind, at]
                    dual_step[kind, at] = target[kind, at] - dual[kind, at] * (1 + moved * inverse[kind, at])
                    slack_step[kind, at] = moved + miss[kind, at]
                    shrinking = max(-slack_step[kind, at] * inverse[kind, at], -dual_step[kind, at] / dual[kind, at])
                    steepest = max(steepest, shrinking)
            if not corrector:
                centre = gap * (_gap(slack, slack_step, dual, dual_step, 1 / steepest) / gap) ** 3
        length = 0.995 / steepest
        for kind in range(3):
            for at in range(size):
                slack[kind, at] += length * slack_step[kind, at]
                dual[kind, at] += length * dual_step[kind, at]
                miss[kind, at] *= 1 - length
        for at in range(size):
            spline[at] += length * change[at]
        infeasible *= 1 - length
        _gradient(bands, right, spline, gradient)
    return False


@kernel
def _workspace(size: int) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    block = np.zeros((7, 3, size))
    return block[0], block[1], block[2], block[3], block[4], block[5], block[6]


@step
def _room(spline: Array, direction: float, bend: float, constant: float, room: Array) -> None:
    """How far each constraint is from binding; with `constant` zero, how a step changes that.

    Constraints that do not exist, at the start or for want of a direction, always have room.
    """
    room[_FORWARD, 0] = room[_BELOW, 0] = room[_BELOW, 1] = room[_ABOVE, 0] = room[_ABOVE, 1] = constant * bend
    free = 0.0 if direction else constant * bend
    for at in range(1, len(spline)):
        room[_FORWARD, at] = free + direction * (spline[at] - spline[at - 1])
    for at in range(2, len(spline)):
        curve = spline[at] - 2 * spline[at - 1] + spline[at - 2]
        room[_BELOW, at], room[_ABOVE, at] = constant * bend - curve, constant * bend + curve


@step
def _pull(forces: Array, direction: float, gradient: Array, total: Array) -> None:
    """The transpose of `_room`, less the gradient."""
    forward_after = curve_after = curve_twice_after = 0.0
    for at in range(len(total) - 1, -1, -1):
        forward = direction * forces[_FORWARD, at] if at >= 1 else 0.0
        curve = forces[_ABOVE, at] - forces[_BELOW, at] if at >= 2 else 0.0
        total[at] = forward - forward_after + curve - 2 * curve_after + curve_twice_after - gradient[at]
        forward_after, curve_after, curve_twice_after = forward, curve, curve_after


@step
def _newton_matrix(bands: Array, slack: Array, dual: Array, direction: float, inverse: Array, system: Array) -> None:
    for kind in range(3):
        for at in range(len(bands)):
            inverse[kind, at] = 1 / slack[kind, at]
    forward_after = curve_after = curve_twice_after = 0.0
    for at in range(len(bands) - 1, -1, -1):
        forward = direction**2 * dual[_FORWARD, at] * inverse[_FORWARD, at] if at >= 1 else 0.0
        curve = dual[_BELOW, at] * inverse[_BELOW, at] + dual[_ABOVE, at] * inverse[_ABOVE, at] if at >= 2 else 0.0
        system[at, 0] = bands[at, 0] + forward + forward_after + curve + 4 * curve_after + curve_twice_after
        system[at, 1] = bands[at, 1] - forward - 2 * curve - 2 * curve_after
        system[at, 2], system[at, 3] = bands[at, 2] + curve, bands[at, 3]
        forward_after, curve_after, curve_twice_after = forward, curve, curve_after


@step
def _gradient(bands: Array, right: Array, spline: Array, gradient: Array) -> None:
    for row in range(len(spline)):
        gradient[row] = bands[row, 0] * spline[row] - right[row]
        for band in range(1, min(row, 3) + 1):
            gradient[row] += bands[row, band] * spline[row - band]
            gradient[row - band] += bands[row, band] * spline[row]


@step
def _gap(slack: Array, slack_step: Array, dual: Array, dual_step: Array, length: float) -> float:
    total = 0.0
    for at in range(slack.shape[1]):
        here = 0.0
        for kind in range(3):
            here += (slack[kind, at] + length * slack_step[kind, at]) * (dual[kind, at] + length * dual_step[kind, at])
        total += here
    return total / slack.size


@step
def _least(values: Array) -> float:
    least = np.inf
    for kind in range(3):
        for at in range(values.shape[1]):
            least = min(least, values[kind, at])
    return least
