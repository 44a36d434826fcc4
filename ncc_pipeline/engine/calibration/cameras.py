"""Each camera's error in x, y and time, from how links between cameras miss.

A camera that adds an offset o to positions and d to times shows an object at velocity v off by
o - v d. So a clock's error is a miss in proportion to speed, and takes varied speeds to tell from o.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ncc_pipeline.engine.calibration.evidence import Evidence, Finding, spread
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Model
from ncc_pipeline.engine.models.lines import place, places_at, velocity
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.parameters.common import LARGEST_CLOCK_ERROR, Sensor

_FEWEST_LINKS = 8
_BLIND_SECONDS = 2.5  # between the middles of two ends
_MOST_CAMERAS = 300
_PRIOR = (30.0, 30.0, 0.5)  # spread of x and y in standard errors of a position, and of the clock in seconds
_SIGNIFICANT = 4.0  # standard errors of the estimate
_NEGLIGIBLE = 0.5  # of the position noise
_SURE_OF_THE_CLOCK = 0.03  # seconds


def unchecked_cameras(
    fragments: Fragments, unit: float, views_of: Callable[[Fragments, float], list[tuple[float, float]]]
) -> tuple[Sensor, ...]:
    """By name, or else by the seams between them. None if there is only one."""
    names = sorted(fragments.table["sensor"].drop_nulls().unique(), key=_natural)
    views = [] if names else [(low * unit, high * unit) for low, high in views_of(fragments, unit)]
    found = [Sensor(name=name) for name in names] + [
        Sensor(from_x=round(low, 1), to_x=round(high, 1)) for low, high in views
    ]
    return tuple(found) if 1 < len(found) <= _MOST_CAMERAS else ()


def _natural(name: str) -> list[tuple[int, str]]:
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]


def label(sensor: Sensor) -> str:
    return (
        f"camera {sensor.name!r}"
        if sensor.name is not None
        else f"the camera from x = {sensor.from_x:g} to {sensor.to_x:g}"
    )


def link_misses(evidence: Evidence) -> tuple[Array, Array, Array]:
    """Per link: where the later fragment is less where the earlier says, the velocity, and the seconds bridged."""
    summaries, earlier, later = evidence.summaries, evidence.earlier, evidence.later
    tails, heads = summaries.ends[earlier, TAIL], summaries.ends[later, HEAD]
    elapsed, moving = heads["t"] - tails["t"], (velocity(tails) + velocity(heads)) / 2
    middle = (summaries.outlines["first"][later] + summaries.outlines["last"][earlier]) / 2
    together = places_at(summaries, later, middle) - places_at(summaries, earlier, middle)
    miss = np.where(elapsed < 0, together, place(heads) - place(tails) - elapsed * moving)
    # Over a long gap, the ends' speeds alone would err along with the miss.
    moving = moving + np.where(elapsed > _BLIND_SECONDS, miss / 2 / np.maximum(elapsed, _BLIND_SECONDS), 0)
    return miss, moving, np.maximum(elapsed, 0)


def camera_errors(evidence: Evidence, model: Model, *, final: bool) -> Finding:
    """Against the first camera. The evidence was corrected by the settings' sensors, so this adds what is left."""
    sensors, noise = model.settings.sensors, model.settings.position_noise
    cameras = evidence.fragments.table["camera"].to_numpy()
    before, after = cameras[evidence.earlier], cameras[evidence.later]
    between = (before != after) & (before >= 0) & (after >= 0)
    if between.sum() < _FEWEST_LINKS:
        return Finding(() if final else sensors, "too few links between cameras to compare them")
    miss, moving, elapsed = (each[between] for each in link_misses(evidence))
    signs = np.eye(len(sensors))[after[between]] - np.eye(len(sensors))[before[between]]
    design = np.zeros((2, len(miss), len(sensors), 3))
    for axis, speed in enumerate((moving.real, moving.imag)):
        design[axis, :, :, axis], design[axis, :, :, 2] = signs, -signs * speed[:, None] * model.unit
    known = np.array([(sensor.x, sensor.y, sensor.time) for sensor in sensors])
    rows = design[:, :, 1:].reshape(2, len(miss), -1)
    misses = np.stack([miss.real, miss.imag]) * model.unit + rows @ known[1:].ravel()
    blind = 1 + (model.settings.acceleration_noise / noise) ** 2 * elapsed**3 / 50
    seams = np.minimum(before, after)[between] * len(sensors) + np.maximum(before, after)[between]
    _doubt_blind_seams(misses, np.sign(after - before)[between], seams, elapsed)
    prior = np.tile(np.multiply(_PRIOR, (noise, noise, 1)), len(sensors) - 1)
    errors, covariance = _robust_fit(rows, misses, np.sqrt(blind), prior, known[1:].ravel())

    errors, doubts = (np.vstack([np.zeros(3), each.reshape(-1, 3)]) for each in (errors, np.sqrt(np.diag(covariance))))
    errors[:, 2] = errors[:, 2].clip(-LARGEST_CLOCK_ERROR, LARGEST_CLOCK_ERROR)
    if final and not _matters(rows, errors[1:].ravel(), covariance, noise):
        return Finding((), f"the {len(sensors)} cameras agree, by {len(miss):,} links between them")
    found = tuple(
        sensor.model_copy(update={"x": round(x, 2) + 0.0, "y": round(y, 2) + 0.0, "time": round(time, 3) + 0.0})
        for sensor, (x, y, time) in zip(sensors, errors.tolist())
    )
    return Finding(found, _described(found, doubts, np.abs(signs).sum(axis=0), model.settings.units))


def _doubt_blind_seams(misses: Array, ways: Array, seams: Array, elapsed: Array) -> None:
    """Between cameras that see nothing in common, braking misses as an offset does. So only a clear miss is taken."""
    for seam in np.unique(seams):
        own = seams == seam
        if np.count_nonzero(elapsed[own] < _BLIND_SECONDS) < _FEWEST_LINKS:
            for axis in misses:
                middle = np.median(axis[own] * ways[own])
                if abs(middle) < spread(axis[own] * ways[own] - middle):
                    axis[own] = 0.0


def _robust_fit(rows: Array, misses: Array, scales: Array, prior: Array, estimate: Array) -> tuple[Array, Array]:
    """Least squares, reweighted as for Student's t. `rows` is by [axis, link, unknown]."""
    flat = rows.reshape(-1, len(prior))
    for _ in range(12):
        residuals = (misses - rows @ estimate) / scales
        spreads = np.array(
            [
                [max(spread(axis[real]) if real.any() else 0, 1e-3 * prior[0])]
                for axis, real in zip(residuals, misses != 0)
            ]
        )
        trust = 6 / (4 + ((residuals / spreads) ** 2).sum(axis=0))
        weighted = flat.T * (trust / (spreads * scales) ** 2).ravel()
        covariance = np.linalg.inv(weighted @ flat + np.diag(prior**-2.0))
        estimate = covariance @ weighted @ misses.ravel()
    return estimate, covariance


def _matters(rows: Array, errors: Array, covariance: Array, noise: float) -> bool:
    """Whether some links miss by more than chance explains, and by enough to count."""
    shift, doubt = np.abs(rows @ errors), np.sqrt(((rows @ covariance) * rows).sum(axis=2))
    return bool(np.count_nonzero((shift > _SIGNIFICANT * doubt) & (shift > _NEGLIGIBLE * noise)) >= _FEWEST_LINKS)


def _described(sensors: Sequence[Sensor], doubts: Array, links: Array, units: str) -> str:
    lines = [f"measured against {label(sensors[0])}"]
    for sensor, (x, y, time), count in list(zip(sensors, doubts, links))[1:]:
        if count < _FEWEST_LINKS:
            lines.append(f"{label(sensor)} has too few links to others to be measured well")
            continue
        caveat = "; position and clock are hard to tell apart here" if time > _SURE_OF_THE_CLOCK else ""
        lines.append(
            f"{label(sensor)} is off by x = {sensor.x:+g} ± {x:.2f}, y = {sensor.y:+g} ± {y:.2f} {units},"
            f" and its clock by {sensor.time:+g} ± {time:.3f} s ({count:,.0f} links{caveat})"
        )
    return "\n".join(lines)
