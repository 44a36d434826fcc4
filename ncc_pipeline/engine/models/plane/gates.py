"""Where objects enter and leave: what speaks against linking an end there."""

from collections.abc import Sequence

import numpy as np

from ncc_pipeline.engine.models.lines import place, turn_to_x, velocity
from ncc_pipeline.engine.models.plane import border
from ncc_pipeline.engine.models.plane.parameters import Gate
from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings

_FAR_FROM_ANY = 0.01  # the nearness to an exit at which it counts as much as the open ground
# How near two ends must be to share a gate: at rest, and more in proportion to speed.
_ALONG, _ACROSS, _SPEED = (1.5, 1.0), (1.5, 0.2), (0.5, 0.2)
_FEWEST, _MOST_GATES, _MOST_ENDS = 2, 60, 1500


def _squares(ends: Array, middle: complex, moving: complex, spreads: Sequence[float]) -> Array:
    apart = (place(ends) - middle) * turn_to_x(moving)
    along, across, speed = spreads
    return np.asarray(
        (apart.real / along) ** 2 + (apart.imag / across) ** 2 + np.abs((velocity(ends) - moving) / speed) ** 2
    )


def nearness(ends: Array, gate: Gate, unit: float) -> Array:
    """One at the gate's place and velocity, and falling as Student's t does."""
    spreads = gate.along / unit, gate.across / unit, gate.speed_spread / unit
    return 1 / (1 + _squares(ends, complex(gate.x, gate.y) / unit, complex(gate.vx, gate.vy) / unit, spreads) / 8) ** 6


def volume(gate: Gate, unit: float) -> float:
    """The integral of `nearness` over places and velocities."""
    return 3.2 * np.pi**2 * gate.along * gate.across * gate.speed_spread**2 / unit**4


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
        leaving, total = leaving + min(max(gate.weight, settings.exit_share), 0.999) * near, total + near
    return np.asarray(np.log(leaving / (total - leaving)))


def gate_at(middle: complex, moving: complex, spreads: Array, unit: float, weight: float = 0.0) -> Gate:
    """From metres, to the stream's units."""
    numbers = np.array([middle.real, middle.imag, moving.real, moving.imag, *spreads]) * unit
    return Gate(**dict(zip(Gate.model_fields, numbers.round(2).tolist())), weight=weight)


def clusters(ends: Array, unit: float) -> list[tuple[Gate, Array]]:
    """Gates without a weight where these ends crowd together, densest first, each with its ends."""
    rows = np.arange(len(ends))[:: 1 + len(ends) // _MOST_ENDS]
    places, velocities = place(ends), velocity(ends)
    spreads = np.array([at_rest + per_speed * np.abs(velocities) for at_rest, per_speed in (_ALONG, _ACROSS, _SPEED)]).T
    near = np.array([_squares(ends, places[row], velocities[row], spreads[row].tolist()) < 4 for row in rows])
    free, found = np.ones(len(ends), bool), list[tuple[Gate, Array]]()
    while len(found) < _MOST_GATES and free.any():
        best = int(np.argmax((near & free).sum(axis=1)))
        members = near[best] & free
        if members.sum() < _FEWEST:
            break
        free &= ~members
        own = spreads[rows[best]] * _shrunk(ends[members], spreads[rows[best]])
        found.append((gate_at(places[members].mean(), velocities[members].mean(), own, unit), members))
    return found


def _shrunk(ends: Array, spreads: Array) -> Array:
    """The shares of these spreads that the ends bear out. Few ends bear out little."""
    moving = velocity(ends).mean()
    apart = (place(ends) - place(ends).mean()) * turn_to_x(moving)
    squares = np.array([apart.real**2, apart.imag**2, np.abs(velocity(ends) - moving) ** 2 / 2]).sum(axis=1)
    return np.asarray(np.sqrt((squares / spreads**2 + 3) / (len(ends) + 2)))


def weighted(gates: Sequence[tuple[Gate, Array]], weights: Sequence[float]) -> tuple[Gate, ...]:
    return tuple(
        gate.model_copy(update={"weight": float(f"{weight:.3g}")}) for (gate, _), weight in zip(gates, weights)
    )
