"""Learn a highway's parameters, and check them against its fragments."""

import math
from itertools import pairwise

import numpy as np

from ncc_pipeline.engine.calibration import signs, symptoms
from ncc_pipeline.engine.calibration.cameras import link_misses
from ncc_pipeline.engine.calibration.evidence import (
    ENOUGH,
    Evidence,
    Finding,
    Findings,
    cut_in_two,
    measured,
    size_findings,
    spread,
)
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Model
from ncc_pipeline.engine.preparation.cameras import extents
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings

# How the errors that can be measured relate to `position_noise`, the spread of a fragment's offset.
_JITTER, _MISS = 0.58, 1.55
_LEAST_NOISE = 0.15  # feet
_SPEED_CHANGE = 1.5  # `acceleration_noise` over the root mean square change; ends of fragments are rougher than middles
_LEAST_GAP = 3.0  # seconds
_BIRTH_COSTS = (17.5, 19.4)  # failed links count as births, and too few births make exits link to entries
_AS_GOOD = 1.3  # an estimate within this factor of a default does not replace it
_CRAWL, _TOP_SPEED = 0.5, 200.0  # ft/s
_CUT_SECONDS = (1.0, 4.0)  # the shortest and the longest gap that is cut
_ERROR_OVERSTATED = 3  # by the model's variance of an end's speed
_LEAST_DIFFUSION, _MOST_DIFFUSION = 1.0, 100.0  # (ft/s)² a second: of the mean, and of one gap
_MOST_ACCELERATION_NOISE = 4.5  # ft/s over a second
_BRIEF_SECONDS, _FAIRLY_BRIEF_SECONDS = 1.0, 3.0  # of links whose miss is mostly noise
_LONG_GAP, _LONG_OVER_TYPICAL = 0.9, 9  # under the model, a tenth of the gaps last nine times the typical one

# The volume in which trajectories are born.
_ROAD_QUANTILES, _SPAN_QUANTILES = (0.01, 0.99), (0.02, 0.98)  # of x; of y and speed
_ROAD_PARTS = 5  # of which the first and the last are left out
_LEAST_LENGTH, _LEAST_SPAN = 100.0, 12.0  # feet; feet, or ft/s

# Misfits.
_LEAST_ALONG_X = 0.7  # of the motion
_CLEARLY_MOVING = 50  # standard errors
_ENOUGH_POINTS = 10 * ENOUGH
_AT_SEAM = 75  # feet


def jitter_noise(fragments: Fragments) -> tuple[float, int]:
    misses = signs.jitter(fragments)[0]
    return (spread(misses) / _JITTER if len(misses) else 0.0), len(misses)


def first_estimates(fragments: Fragments, model: Model) -> Findings:
    noise, count = jitter_noise(fragments)
    # Tracks that were smoothed show less noise than they have, so until there are links this can only raise it.
    found = {"position_noise": measured(noise, count, "points")} if noise > model.settings.position_noise else {}
    if spacing := signs.lane_spacing(fragments):
        found["lane_width"] = Finding(round(spacing, 1), "between the peaks of y")
    before, after = (model.summarise(side).ends for side in cut_in_two(fragments, *_CUT_SECONDS))
    if len(before) >= ENOUGH:
        tails, heads = before[:, TAIL], after[:, HEAD]
        assumed = tails["speed_variance"] + heads["speed_variance"]
        error = assumed * (noise / model.settings.position_noise) ** 2 / _ERROR_OVERSTATED
        changes = np.minimum(((heads["vx"] - tails["vx"]) ** 2 - error) / (heads["t"] - tails["t"]), _MOST_DIFFUSION)
        change = min(_SPEED_CHANGE * math.sqrt(max(changes.mean(), _LEAST_DIFFUSION)), _MOST_ACCELERATION_NOISE)
        found["acceleration_noise"] = measured(change * model.unit, len(changes), "gaps cut into fragments")
    return _unless_as_good(found, model.settings)


def estimates(evidence: Evidence, model: Model) -> Findings:
    if len(evidence.later) < ENOUGH:
        return {}
    found, (noise, count), (miss, _, elapsed) = (
        size_findings(evidence),
        jitter_noise(evidence.fragments),
        link_misses(evidence),
    )
    brief = _BRIEF_SECONDS if np.count_nonzero(elapsed < _BRIEF_SECONDS) >= ENOUGH else _FAIRLY_BRIEF_SECONDS
    near = miss.real[elapsed < brief] * model.unit
    if len(near) >= ENOUGH and spread(near) / _MISS > _AS_GOOD * noise:
        found["position_noise"] = measured(max(spread(near) / _MISS, _LEAST_NOISE * model.unit), len(near), "links")
    elif len(near) >= ENOUGH:
        found["position_noise"] = measured(max(noise, _LEAST_NOISE * model.unit), count, "points")
    if len(gaps := evidence.gaps[evidence.gaps > 0]) >= ENOUGH:
        # The few long gaps are the ones that are hard to link, so they set the scale.
        typical = max(np.median(gaps), np.quantile(gaps, _LONG_GAP) / _LONG_OVER_TYPICAL, _LEAST_GAP)
        found["typical_gap"] = measured(typical, len(gaps), "gaps")
    return _unless_as_good(found | _births(evidence), model.settings)


def _births(evidence: Evidence) -> Findings:
    """Per second and unit of x, y and speed, away from the ends of the road."""
    (rows, born), ends = evidence.heads(), evidence.summaries.ends
    if len(rows) < ENOUGH:
        return {}
    heads, (start, stop) = ends[rows, HEAD], np.quantile(ends["x"], _ROAD_QUANTILES)
    margin = (stop - start) / _ROAD_PARTS
    count = int(np.count_nonzero(born & (heads["x"] > start + margin) & (heads["x"] < stop - margin)))
    width, speeds = (
        max(np.ptp(np.quantile(values, _SPAN_QUANTILES)), _LEAST_SPAN) for values in (heads["y"], np.abs(heads["vx"]))
    )
    cost = math.log(evidence.seconds * max((_ROAD_PARTS - 2) * margin, _LEAST_LENGTH) * width * speeds / (count + 1))
    return {
        "birth_cost": Finding(
            round(float(np.clip(cost, *_BIRTH_COSTS)), 1), f"from {count:,} trajectories that begin in mid-road"
        )
    }


def _unless_as_good(found: Findings, settings: Settings) -> Findings:
    defaults = Settings(units=settings.units)
    for name, (value, basis) in found.items():
        default = getattr(defaults, name)
        if abs(value - default if name == "birth_cost" else math.log(value / default) / math.log(_AS_GOOD)) < 1:
            found[name] = Finding(default, f"the default, as {value:g} was measured {basis}")
    return found


def misfits(evidence: Evidence, model: Model) -> list[str]:
    fragments, settings, outlines = evidence.fragments, model.settings, evidence.summaries.outlines
    along = signs.share_along_x(fragments)
    if along is not None and along < _LEAST_ALONG_X:
        return [
            f"Only {along:.0%} of the motion is along x, and the highway preset needs all of it there."
            " Use --preset plane; if the road runs along y, swap the axes with --columns."
        ]
    found, seconds = [], outlines["last"] - outlines["first"]
    distance = np.diff(extents(fragments), axis=0)[0] / model.unit
    moving = distance > _CLEARLY_MOVING * settings.position_noise / model.unit
    speed = symptoms.percentile((distance / seconds)[moving], 0.5)
    if speed < _CRAWL or speed > _TOP_SPEED:
        found.append(
            f"Vehicles move at {speed * model.unit:.3g} {settings.units} a second, which is implausible."
            " Check the unit of time (--time-unit ms, or --fps) and of length (--units)."
        )
    shown = signs.units_by_sizes(fragments) or signs.units_by_lanes(fragments)
    if shown and shown.value != settings.units:
        found.append(f"Lengths are read as {settings.units}, but {shown.basis}. Use --units {shown.value}.")
    noise, count = jitter_noise(fragments)
    found += symptoms.too_noisy(noise, settings) if count >= _ENOUGH_POINTS else []
    rows, born = evidence.heads()
    x, views = evidence.summaries.ends[rows, HEAD]["x"], signs.views(fragments, model.unit)
    for (_, stop), (start, _) in pairwise(views):
        there = np.abs(x - np.where(outlines["direction"][rows] < 0, stop, start)) < _AT_SEAM
        found += symptoms.broken_seam(
            f"near x = {(start + stop) / 2 * model.unit:,.0f}", there.sum(), (there & born).sum()
        )
    return found
