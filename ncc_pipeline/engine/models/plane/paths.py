"""The ways that objects take."""

from functools import lru_cache

import numpy as np

from ncc_pipeline.fragments import Array

STEP = 0.5  # metres between the points of a path in use
SLOWEST = 2.5  # m/s; walkers go where they like
SAME_WAY = 1.0  # metres


def dense(vertices: Array, step: float = STEP) -> Array:
    """Evenly spaced points on a smooth curve through the vertices."""
    vertices = vertices[np.abs(np.diff(vertices, prepend=np.inf)) > 1e-6]
    if len(vertices) < 2:
        return np.zeros(0, complex)
    lengths = np.abs(np.diff(vertices))
    along = np.concatenate([[0], np.cumsum(lengths)])
    # A natural cubic spline. SciPy has one, but takes longer to import than a whole junction takes to guide.
    slopes, bends = np.diff(vertices) / lengths, np.zeros(len(vertices), complex)
    system = np.diag(2 * (lengths[:-1] + lengths[1:])) + np.diag(lengths[1:-1], 1) + np.diag(lengths[1:-1], -1)
    bends[1:-1] = np.linalg.solve(system, np.diff(slopes)) if len(slopes) > 1 else []
    wanted = np.arange(0, along[-1], step)
    part = np.searchsorted(along, wanted, side="right") - 1
    done = (wanted - along[part]) / lengths[part]
    curve = ((1 - done) ** 3 - (1 - done)) * bends[part] + (done**3 - done) * bends[part + 1]
    return np.asarray(vertices[part] + done * np.diff(vertices)[part] + curve * lengths[part] ** 2)


@lru_cache(maxsize=64)
def dense_paths(paths: tuple[tuple[tuple[float, float], ...], ...], unit: float) -> list[Array]:
    """Of a stream's settings, in metres. Every batch needs them."""
    return [dense(np.array([complex(*vertex) for vertex in path], complex) / unit) for path in paths]
