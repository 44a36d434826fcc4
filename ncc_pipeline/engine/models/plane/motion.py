"""How likely one fragment's start is, given another's end.

Places and velocities are complex numbers, so nothing depends on which way the axes point. Misses
are taken along and across the mean heading, from the chord of a circular arc. Pricing calls these
functions for one pair, and calibration for arrays of pairs.
"""

from typing import Any, NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import inlined
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Motion, Spread

SPREADS = ("speed", "turn", "along", "across")
SPEED, TURN, ALONG, ACROSS = range(4)
AT_REST, PER_SPEED, POWER, PER_CHANGE, FREEDOM = range(5)
WALKERS = ("pedestrian", "person", "ped", "people", "walker")
CYCLISTS = ("bicycle", "bike", "biker", "cyclist", "bicyclist", "motorcycle", "motorbike", "scooter", "skater")
VEHICLES = ("car", "truck", "bus", "van", "vehicle", "truck_bus", "taxi", "trailer")

_GENTLEST_ARC, _SHARPEST_ARC = np.tan(np.array([1e-6, 2.6]) / 2).tolist()  # from radians
_CLEAR_SPEED = 3.0  # standard errors; a slower object's turn may be noise, and is not followed
_BEARING_SPEED = 1.0  # m/s: below it, where an object last went says more than its velocity
_BRIEFEST = 0.1  # seconds
_NO_WAY = 1e-100  # so that an object at rest has some heading

Numbers = Any  # one, or an array of them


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
    values: Numbers  # for each of the SPREADS
    noise: Numbers  # likewise: the variance that the errors of the two ends give
    elapsed: Numbers
    log_elapsed: Numbers
    speed: Numbers
    swerve: Numbers  # the change of velocity times the time


@inlined
def squared(way: Numbers) -> Numbers:
    return way.real * way.real + way.imag * way.imag


@inlined
def size(way: Numbers) -> Numbers:
    """As `abs`, whose care for huge numbers makes it several times slower."""
    return np.sqrt(squared(way))


@inlined
def facing(way: Numbers) -> Numbers:
    """The factor that turns this way to point along x."""
    return np.conj(way + _NO_WAY) * (1 / size(way + _NO_WAY))


@inlined
def place_of(end: Numbers) -> Numbers:
    return end["x"] + 1j * end["y"]


@inlined
def velocity_of(end: Numbers) -> Numbers:
    return end["vx"] + 1j * end["vy"]


@inlined
def misses_of(tail: Numbers, head: Numbers, offset_variance: float, elapsed: Numbers) -> Misses:
    """Of an object that moved for `elapsed` seconds. Each fragment is off as a whole, by `offset_variance`."""
    before, after = velocity_of(tail), velocity_of(head)
    slower, speed = np.minimum(size(before), size(after)), (size(before) + size(after)) / 2
    speed_error = tail["speed_variance"] + head["speed_variance"]
    place_error = 2 * offset_variance + tail["position_variance"] + head["position_variance"]
    place_error = place_error + speed_error * (elapsed / 2) ** 2

    turned = after * np.conj(before)
    tangent = np.sqrt(
        np.abs(size(turned) - turned.real) / (np.abs(size(turned) + turned.real) + _NO_WAY)
    )  # of half the turn
    tangent = np.minimum(np.maximum(tangent, _GENTLEST_ARC), _SHARPEST_ARC)
    trust = slower**2 / (slower**2 + _CLEAR_SPEED**2 * speed_error)
    chord = elapsed / 2 * (1 + trust * (tangent / np.arctan(tangent) - 1)) * (before + after)

    forward = facing(before + after + _BEARING_SPEED * (tail["bearing"] + head["bearing"]))
    change, miss = (after - before) * forward, (place_of(head) - place_of(tail) - chord) * forward
    seconds = np.maximum(np.abs(elapsed), _BRIEFEST)
    return Misses(
        (change.real, change.imag, miss.real, miss.imag),
        (speed_error, speed_error, place_error, place_error),
        seconds,
        np.log(seconds),
        speed,
        size(change) * np.abs(elapsed),
    )


@inlined
def variance_of(misses: Misses, which: int, spread: Array, scale: float) -> Numbers:
    """Of one of the SPREADS, by the equation of `Spread`, whose parameters `spread` has in order."""
    growth = scale * (spread[AT_REST] + spread[PER_SPEED] * misses.speed) * np.exp(spread[POWER] * misses.log_elapsed)
    return misses.noise[which] + growth**2 + (spread[PER_CHANGE] * misses.swerve) ** 2


def as_array(motion: Motion) -> Array:
    return np.array([list(getattr(motion, name).model_dump().values()) for name in SPREADS])
