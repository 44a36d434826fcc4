"""Gates, from the ends that crowd together."""

from collections.abc import Sequence

import numpy as np

from ncc_pipeline.engine.models.lines import place, turn_to_x, velocity
from ncc_pipeline.engine.models.plane.gates import squares
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Gate

# How near two ends must be to share a gate: at rest, and more in proportion to speed.
_ALONG, _ACROSS, _SPEED = (1.5, 1.0), (1.5, 0.2), (0.5, 0.2)
_WITHIN, _PRIOR_ENDS = 2, 3  # of those spreads, and how many ends they are worth
_FEWEST, _MOST_GATES, _MOST_ENDS = 2, 60, 1500


def gate_at(middle: complex, moving: complex, spreads: Array, unit: float, weight: float = 0.0) -> Gate:
    """From metres, to the stream's units."""
    numbers = np.array([middle.real, middle.imag, moving.real, moving.imag, *spreads]) * unit
    return Gate(**dict(zip(Gate.model_fields, numbers.round(2).tolist())), weight=weight)


def clusters(ends: Array, unit: float) -> list[tuple[Gate, Array]]:
    """Gates without a weight where these ends crowd together, densest first, each with its ends."""
    rows = np.arange(len(ends))[:: 1 + len(ends) // _MOST_ENDS]
    places, velocities = place(ends), velocity(ends)
    spreads = np.array([at_rest + per_speed * np.abs(velocities) for at_rest, per_speed in (_ALONG, _ACROSS, _SPEED)]).T
    near = np.array([squares(ends, places[row], velocities[row], spreads[row].tolist()) < _WITHIN**2 for row in rows])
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
    sums = np.array([apart.real**2, apart.imag**2, np.abs(velocity(ends) - moving) ** 2 / 2]).sum(axis=1)
    return np.asarray(np.sqrt((sums / spreads**2 + _PRIOR_ENDS) / (len(ends) + _PRIOR_ENDS - 1)))


def weighted(gates: Sequence[tuple[Gate, Array]], weights: Sequence[float]) -> tuple[Gate, ...]:
    return tuple(
        gate.model_copy(update={"weight": float(f"{weight:.3g}")}) for (gate, _), weight in zip(gates, weights)
    )
