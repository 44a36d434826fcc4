"""Learn the ways that objects take through turns."""

import numpy as np

from ncc_pipeline.engine.calibration.evidence import Evidence, Finding, Findings
from ncc_pipeline.engine.models.lines import place, turn_to_x
from ncc_pipeline.engine.models.plane.paths import SAME_WAY, SLOWEST, dense
from ncc_pipeline.fragments import Array

_BENT = 1.0  # metres from a straight line
_SPACING, _FEWEST_KNOTS = 2.0, 4  # metres between the knots of a path
_MOST_PATHS, _MOST_TRIED = 80, 1500
_SURE, _LONGEST_SPANNED = 0.9, 18.0  # a confidence, and metres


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
            kept += [knot] * bool(abs(path[knot] - path[kept[-1]]) > _SPACING)
        path, times = path[kept], own["t"][kept]
        sideways = ((path - path[0]) * turn_to_x(path[-1] - path[0])).imag
        if (
            len(path) >= _FEWEST_KNOTS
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
