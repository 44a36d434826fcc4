"""The ways that objects take."""

from functools import lru_cache

import numpy as np

from ncc_pipeline.fragments import Array

STEP = 0.5  # metres between the points of a path in use
SLOWEST = 2.5  # m/s; walkers go where they like
SAME_WAY = 1.0  # metres


def dense(vertices: Array, step: float = STEP) -> Array:
    """Evenly spaced points on a smooth curve through the vertices."""
    from scipy.interpolate import CubicSpline

    vertices = vertices[np.abs(np.diff(vertices, prepend=np.inf)) > 1e-6]
    if len(vertices) < 2:
        return np.zeros(0, complex)
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(vertices)))])
    return np.asarray(CubicSpline(along, vertices, bc_type="natural")(np.arange(0, along[-1], step)))


@lru_cache(maxsize=64)
def dense_paths(paths: tuple[tuple[tuple[float, float], ...], ...], unit: float) -> list[Array]:
    """Of a stream's settings, in metres. Every batch needs them."""
    return [dense(np.array([complex(*vertex) for vertex in path], complex) / unit) for path in paths]
