"""The border of what is seen. Any object may cross it, also where too few have done so to show a gate."""

from collections.abc import Sequence

import numpy as np

from ncc_pipeline.engine.models.lines import place, velocity
from ncc_pipeline.fragments import Array

_AHEAD_SECONDS, _MARGIN = 1.5, 0.5  # an end's line is anchored before its last point; metres
_ACROSS = 0.1  # of its speed; the outermost lane runs along the border, and not over it
_MOVING = 0.7  # m/s


def crossing(ends: Array, border: Sequence[tuple[float, float]], unit: float, way: int) -> Array:
    """From 0 to 1: how surely each end's velocity takes it outside, forwards in time (`way` 1) or backwards (-1)."""
    if len(border) < 3:
        return np.zeros(len(ends))
    corners = np.array([complex(*corner) for corner in border]) / unit
    outwards = -1j * np.exp(1j * np.angle(np.roll(corners, -1) - corners))
    step = way * _AHEAD_SECONDS * velocity(ends)
    heading_out = (step[:, None] * outwards.conj()).real > _ACROSS * np.abs(step)[:, None]
    distances = (((place(ends) + step)[:, None] - corners) * outwards.conj()).real
    beyond = distances.max(axis=1, initial=-np.inf, where=heading_out)
    outside = np.clip(0.5 + (beyond + _MARGIN) / (_MARGIN + np.abs(step)), 0, 1)
    return np.asarray(outside * np.minimum(np.abs(velocity(ends)) / _MOVING, 1))
