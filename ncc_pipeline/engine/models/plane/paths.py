"""The ways that objects take: learned from what was observed."""

import numpy as np

from ncc_pipeline.engine.calibration.evidence import Evidence, Finding, Findings
from ncc_pipeline.engine.models.lines import place, turn_to_x
from ncc_pipeline.fragments import Array

STEP = 0.5  # metres between the points of a path in use
SLOWEST = 2.5  # m/s; walkers go where they like
_BENT = 1.0  # metres from a straight line
SAME_WAY = 1.0  # metres
_MOST_PATHS, _MOST_TRIED = 80, 1500
_SURE, _LONGEST_SPANNED = 0.9, 18.0  # a confidence, and metres


def dense(vertices: Array, step: float = STEP) -> Array:
    """Evenly spaced points on a smooth curve through the vertices."""
    from scipy.interpolate import CubicSpline

    vertices = vertices[np.abs(np.diff(vertices, prepend=np.inf)) > 1e-6]
    if len(vertices) < 2:
        return np.zeros(0, complex)
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(vertices)))])
    return np.asarray(CubicSpline(along, vertices, bc_type="natural")(np.arange(0, along[-1], step)))


def _stretches(evidence: Evidence) -> list[Array]:
    """The knots of each run of fragments whose links are sure, and short enough for a curve to span them."""
    outlines, knots = evidence.summaries.outlines, evidence.summaries.knots
    chords = np.abs(
        place(knots[outlines["first_knot"][evidence.later]]) - place(knots[outlines["stop_knot"][evidence.earlier] - 1])
    )
    sure = (evidence.confidence > _SURE) & (chords < _LONGEST_SPANNED)
    before, runs = dict(zip(evidence.later[sure], evidence.earlier[sure])), dict[int, Array]()
    for row in np.flatnonzero(evidence.originals).tolist():
        own, earlier = (
            knots[outlines["first_knot"][row] : outlines["stop_knot"][row]],
            runs.pop(before.get(row, -1), knots[:0]),
        )
        runs[row] = np.concatenate([earlier, own[own["t"] > earlier["t"].max(initial=-np.inf)]])
    return list(runs.values())


def learn(evidence: Evidence, unit: float) -> Findings:
    """The longest stretches that bend, leaving out each that goes the way of one already chosen."""
    bent = []
    for own in _stretches(evidence)[-_MOST_TRIED:]:
        path, kept = place(own), [0]
        for knot in range(1, len(path)):
            kept += [knot] * bool(abs(path[knot] - path[kept[-1]]) > 2.0)
        path, times = path[kept], own["t"][kept]
        sideways = ((path - path[0]) * turn_to_x(path[-1] - path[0])).imag
        if (
            len(path) > 3
            and np.abs(sideways).max() > _BENT
            and np.median(np.abs(np.diff(path)) / np.diff(times)) > SLOWEST
        ):
            bent.append(path)
    chosen: list[tuple[Array, Array]] = []
    for path in sorted(bent, key=lambda path: -round(float(np.abs(np.diff(path)).sum()), 3)):
        if len(chosen) < _MOST_PATHS and not any(_follows(path, other) for _, other in chosen):
            chosen.append((path, dense(path)))
    found = tuple(
        tuple((round(at.real * unit, 2), round(at.imag * unit, 2)) for at in path.tolist()) for path, _ in chosen
    )
    return {"paths": Finding(found, f"{len(found)} ways, from {len(bent):,} tracks that turn")} if found else {}


def _follows(path: Array, other: Array) -> bool:
    apart = np.abs(path[:, None] - other)
    return bool(apart.min(axis=1).max() < SAME_WAY and apart[0].argmin() < apart[-1].argmin())
