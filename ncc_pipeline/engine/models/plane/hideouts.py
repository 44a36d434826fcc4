"""Hidden stretches in which objects wait, such as a stop line under a tree."""

from collections.abc import Sequence

import numpy as np

from ncc_pipeline.engine.models.plane import gates
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Gate

_AT_THE_MOUTH = 0.01  # nearness to a gate
_USUAL_WAIT = 48.0  # seconds


def nearness(ends: Array, mouths: Sequence[Gate], unit: float) -> Array:
    """[mouth, end], and 0 where it is negligible."""
    near = np.array([gates.nearness(ends, mouth, unit) for mouth in mouths]).reshape(len(mouths), len(ends))
    return np.where(near > _AT_THE_MOUTH, near, 0.0)


def wait_density(seconds: Array) -> Array:
    """Half of a bell. Its cost is convex, so those who go in first come out first."""
    return np.asarray(np.sqrt(2 / np.pi) / _USUAL_WAIT * np.exp(-((seconds / _USUAL_WAIT) ** 2) / 2))
