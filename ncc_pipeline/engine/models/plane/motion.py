"""How likely one fragment's start is, given another's end.

Places and velocities are complex numbers, so nothing depends on which way the axes point. Misses
are taken along and across the mean heading, from the chord of a circular arc.
"""

from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.models.lines import place, student, turn_to_x, velocity
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Motion, Spread

SPREADS = ("speed", "turn", "along", "across")
WALKERS = ("pedestrian", "person", "ped", "people", "walker")
CYCLISTS = ("bicycle", "bike", "biker", "cyclist", "bicyclist", "motorcycle", "motorbike", "scooter", "skater")
VEHICLES = ("car", "truck", "bus", "van", "vehicle", "truck_bus", "taxi", "trailer")

_SHARPEST_ARC = 2.6  # radians
_SWERVING = 0.05  # the share of gaps
_SWERVE = (0.1, 0.3)  # change of velocity in a second: m/s, and as a share of the speed
_SWERVE_MISS = 1 / 16
_BEARING_SPEED = 1.0  # m/s: below it, where an object last went says more than its velocity


def _motion(*spreads: tuple[float, ...]) -> Motion:
    return Motion.model_validate(
        {name: Spread(**dict(zip(Spread.model_fields, values))) for name, values in zip(SPREADS, spreads)}
    )


# For an `acceleration_noise` of 1 m/s².
ANYTHING = _motion(
    (0.1, 0.06, 0.7, 0, 2), (0.04, 0.03, 0.8, 0, 1.5), (0.05, 0.015, 1.5, 0.12, 2), (0.04, 0.006, 1.2, 0.08, 2)
)
ON_FOOT = _motion(
    (0.05, 0.06, 0.4, 0, 3), (0.04, 0.08, 0.6, 0, 3), (0.03, 0.03, 1.2, 0.1, 3), (0.03, 0.03, 1.2, 0.12, 3)
)


class Misses(NamedTuple):
    """Of many pairs."""

    values: Array  # [spread, pair]
    noise: Array  # the variance that the errors of the two ends give each
    elapsed: Array
    speed: Array
    swerve: Array  # the change of velocity times the time

    def take(self, places: Array) -> "Misses":
        return Misses(*(np.take(column, places, axis=-1) for column in self))


def misses_of(tails: Array, heads: Array, offset_variance: float, elapsed: Array | None = None) -> Misses:
    """Each fragment is off as a whole, by `offset_variance`."""
    elapsed = heads["t"] - tails["t"] if elapsed is None else elapsed
    before, after = velocity(tails), velocity(heads)
    slower, speed = np.minimum(np.abs(before), np.abs(after)), (np.abs(before) + np.abs(after)) / 2
    speed_error = tails["speed_variance"] + heads["speed_variance"]
    half_turn = np.clip(np.abs(np.angle(after * before.conj())), 1e-6, _SHARPEST_ARC) / 2
    stretch = 1 + (np.tan(half_turn) / half_turn - 1) * slower**2 / (slower**2 + 9 * speed_error)
    miss = place(heads) - place(tails) - elapsed * stretch * (before + after) / 2
    forward = before + after + _BEARING_SPEED * (tails["bearing"] + heads["bearing"])
    turn = turn_to_x(forward)
    change, miss = (after - before) * turn, miss * turn
    place_error = (
        2 * offset_variance + tails["position_variance"] + heads["position_variance"] + speed_error * elapsed**2 / 4
    )
    values, noise = (
        [change.real, change.imag, miss.real, miss.imag],
        [speed_error, speed_error, place_error, place_error],
    )
    return Misses(np.array(values), np.array(noise), np.maximum(np.abs(elapsed), 0.1), speed, np.abs(change * elapsed))


def log_density(misses: Misses, which: int, spread: Array, scale: float = 1.0) -> Array:
    """Of one of the SPREADS, whose parameters come in the order of `Spread`."""
    at_rest, per_speed, power, per_change, freedom = spread
    growth = scale * (at_rest + per_speed * misses.speed) * misses.elapsed**power
    return student(misses.values[which], misses.noise[which] + growth**2 + (per_change * misses.swerve) ** 2, freedom)


def or_swerving(misses: Misses, along: Array, across: Array) -> Array:
    """Mix in the log density of an object that turns twice, or stops and goes: then all four misses are large."""
    change = misses.noise[0] + (_SWERVE[0] + _SWERVE[1] * misses.speed) ** 2 * np.minimum(misses.elapsed, 3.0)
    miss = misses.noise[2] + _SWERVE_MISS * change * misses.elapsed**2
    squares = (misses.values[0] ** 2 + misses.values[1] ** 2) / change + (
        misses.values[2] ** 2 + misses.values[3] ** 2
    ) / miss
    swerving = np.log(1.25 / (4 * np.pi**2 * change * miss)) - 6 * np.log1p(
        squares / 8
    )  # Student's t, in four dimensions
    joint = mixed(np.log1p(-_SWERVING) + along + across, np.log(_SWERVING) + swerving)
    across = np.maximum(across, joint / 2)
    return np.array([joint - across, across])


def mixed(one: Array, other: Array) -> Array:
    """As `np.logaddexp`, which is several times slower than its parts. At most one of the two may be -inf."""
    return np.asarray(np.maximum(one, other) + np.log1p(np.exp(np.maximum(-np.abs(one - other), -50.0))))


def as_array(motion: Motion) -> Array:
    return np.array([list(getattr(motion, name).model_dump().values()) for name in SPREADS])
