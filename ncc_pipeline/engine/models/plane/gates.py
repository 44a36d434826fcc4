"""Where objects enter and leave: what speaks against linking an end there."""

from collections.abc import Sequence

import numpy as np

from ncc_pipeline.engine.models.lines import place, turn_to_x, velocity
from ncc_pipeline.engine.models.plane import border
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Gate
from ncc_pipeline.settings import Settings

_FAR_FROM_ANY = 0.01  # the nearness to an exit at which it counts as much as the open ground
_AT_THE_MOUTH = 0.01  # likewise a nearness
_FREEDOM = 8.0  # of Student's t, in the four dimensions of place and velocity
_SUREST_EXIT = 0.999


def squares(ends: Array, middle: complex, moving: complex, spreads: Sequence[float]) -> Array:
    apart = (place(ends) - middle) * turn_to_x(moving)
    along, across, speed = spreads
    return np.asarray(
        (apart.real / along) ** 2 + (apart.imag / across) ** 2 + np.abs((velocity(ends) - moving) / speed) ** 2
    )


def nearness(ends: Array, gate: Gate, unit: float) -> Array:
    """One at the gate's place and velocity, and falling as Student's t does."""
    spreads = gate.along / unit, gate.across / unit, gate.speed_spread / unit
    distance = squares(ends, complex(gate.x, gate.y) / unit, complex(gate.vx, gate.vy) / unit, spreads)
    return np.asarray(1 / (1 + distance / _FREEDOM) ** int((_FREEDOM + 4) / 2))


def at_mouths(ends: Array, mouths: Sequence[Gate], unit: float) -> Array:
    """The nearness to the mouths of hideouts, by [mouth, end], and 0 where it is negligible."""
    near = np.array([nearness(ends, mouth, unit) for mouth in mouths]).reshape(len(mouths), len(ends))
    return np.where(near > _AT_THE_MOUTH, near, 0.0)


def volume(gate: Gate, unit: float) -> float:
    """The integral of `nearness` over places and velocities."""
    return (2 * np.pi) ** 2 / (1 + 2 / _FREEDOM) * gate.along * gate.across * gate.speed_spread**2 / unit**4


def entering_odds(heads: Array, settings: Settings, unit: float) -> Array:
    """The log density of new objects, per second, square metre and square of m/s."""
    at_border = border.crossing(heads, settings.border, unit, -1)
    density = np.exp(-settings.birth_cost) + at_border * np.exp(-settings.border_birth_cost)
    for gate in settings.entries:
        density += gate.weight * nearness(heads, gate, unit) / volume(gate, unit)
    return np.asarray(np.log(density))


def leaving_odds(tails: Array, settings: Settings, unit: float) -> Array:
    """The log-odds that an object has left, and is not just hidden."""
    at_border = border.crossing(tails, settings.border, unit, 1)
    leaving = _FAR_FROM_ANY * settings.exit_share + at_border * max(settings.border_exit_share, settings.exit_share)
    total = _FAR_FROM_ANY + at_border
    for gate in settings.exits:
        near = nearness(tails, gate, unit)
        leaving, total = leaving + min(max(gate.weight, settings.exit_share), _SUREST_EXIT) * near, total + near
    return np.asarray(np.log(leaving / (total - leaving)))
