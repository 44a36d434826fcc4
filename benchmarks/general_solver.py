"""Reconstruction's quadratic program for Clarabel: the tests' second opinion and the benchmark's baseline."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ncc_pipeline.engine.models.highway.highway_model import HighwayModel
from ncc_pipeline.engine.reconstruction.smooth import fit_for
from ncc_pipeline.engine.reconstruction.spline import Observations, Problem, fit_freely
from ncc_pipeline.fragments import Array, Fragments, T, concatenated_ranges
from ncc_pipeline.settings import Settings

_PATH = HighwayModel(Settings()).path
FIT = fit_for(Settings(), 1.0, _PATH)
BEND = (_PATH.limit or 0.0) * FIT.spacing**2


def problem_of(members: Fragments) -> Problem:
    """Of one trajectory of at most one piece."""
    starts, stops = members.spans.T
    points = members.points[:, concatenated_ranges(starts, stops)]
    points = np.ascontiguousarray(points - points[:, [points[T].argmin()]])
    seen = Observations(
        points[T] / FIT.spacing, points[1:], np.cumsum([0, *(stops - starts)]), np.zeros(len(starts), np.int64)
    )
    return fit_freely(
        seen, int(seen.times.max()) + 4, FIT.spacing, FIT.noise, FIT.prior, np.full((2, 3), np.nan), False, None
    )


def matrix_of(bands: Array) -> Any:
    offsets = range(1 - bands.shape[1], bands.shape[1])
    return sparse.diags([bands[abs(offset) :, abs(offset)] for offset in offsets], offsets, format="csc")


def objective(bands: Array, free_minimum: Array, spline: Array) -> float:
    """Above the free minimum's."""
    return float((spline - free_minimum) @ matrix_of(bands) @ (spline - free_minimum) / 2)


def clarabel_input(bands: Array, free_minimum: Array, direction: float) -> tuple[Any, ...]:
    """For the step from the free minimum, which spares Clarabel an objective of 1e9 less 1e9."""
    size = len(free_minimum)
    forward = direction * sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size), format="csr")[: size if direction else 0]
    curve = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (size - 2, size))
    rows = sparse.vstack([-forward, curve, -curve], format="csc")
    bounds = np.repeat([0.0, BEND], [forward.shape[0], 2 * size - 4]) - rows @ free_minimum
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.NonnegativeConeT(len(bounds))]
    return sparse.triu(matrix_of(bands), format="csc"), np.zeros(size), rows, bounds, cones, settings


def clarabel_step(arguments: tuple[Any, ...]) -> Array:
    return np.array(clarabel.DefaultSolver(*arguments).solve().x)
