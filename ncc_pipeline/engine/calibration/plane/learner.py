"""Learn a junction's parameters, and check them against its fragments."""

import math

import numpy as np
import polars as pl

from ncc_pipeline.engine.calibration import symptoms
from ncc_pipeline.engine.calibration.cameras import link_misses
from ncc_pipeline.engine.calibration.evidence import (
    ENOUGH,
    Evidence,
    Finding,
    Findings,
    cut_in_two,
    measured,
    rounded,
    size_findings,
)
from ncc_pipeline.engine.calibration.plane import places, ways
from ncc_pipeline.engine.calibration.signs import jitter, units_by_sizes
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Model
from ncc_pipeline.engine.models.lines import NO_CLASS, class_code, place, student
from ncc_pipeline.engine.models.plane import motion
from ncc_pipeline.engine.models.plane.summary import JITTER, OFFSET, TOP_SPEED
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.parameters.plane import Motion, Spread

OPTIMISM = (2.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # in each round

_LEAST_NOISE = 0.03  # metres
_CUT_GAPS = (0.5, 6.0)  # seconds
_DOUBTFUL, _MANY_DOUBTFUL = 0.7, 0.25  # a confidence, and a share of the links
_TYPICAL_GAP, _LONG_GAP = 0.6, 0.9  # quantiles
_NARROWEST_GAPS, _STEEPEST_TAIL = 0.1, 5.0  # the log of their ratio, and `gap_tail`
_OUTLIER = 3  # medians
_PLENTY = 10 * ENOUGH
_MOST_CONFUSION = 0.95
_FAR, _FAR_IN_NOISE = 10, 30  # metres and standard errors that a track must cover to show its speed
_SLOWEST, _FASTEST = 0.05, 0.7 * TOP_SPEED  # m/s, of the median track
_SEAM_METRES, _SEAM_SECONDS, _SEAM_SPEED, _SEAM_REACH = 15, 3, 3, 1.5  # the last is in units of the others
_MOST_CLASSES = 12
_LOWEST, _HIGHEST = np.log([[0.005, 0.001, 0.2, 0.005, 1.0], [5.0, 2.0, 2.5, 1.0, 5.0]])
_PULL = 2.0  # of the parameters that a fit starts from, in cases


def jitter_noise(fragments: Fragments) -> tuple[float, int]:
    misses = np.hypot(*jitter(fragments))
    rayleigh_median = math.sqrt(2 * math.log(2))
    return (float(np.median(misses)) / rayleigh_median / JITTER if len(misses) else 0.0), len(misses)


def first_estimates(fragments: Fragments, model: Model) -> Findings:
    noise, count = jitter_noise(fragments)
    if count < ENOUGH:
        return {}
    found = {"position_noise": measured(max(noise, _LEAST_NOISE * model.unit), count, "points")}
    quieter = type(model)(model.settings.model_copy(update={"position_noise": found["position_noise"].value}))
    return found | _motions(fragments, quieter, None)


def estimates(evidence: Evidence, model: Model) -> Findings:
    found = places.confinement(evidence) | places.learn(evidence, model.unit)
    if len(evidence.later) < ENOUGH:
        return found
    found |= size_findings(evidence) | _motions(evidence.fragments, model, evidence) | _confusion(evidence)
    overlaps = np.count_nonzero(evidence.gaps < 0)
    found["overlap_share"] = Finding(
        rounded((overlaps + 0.5) / (len(evidence.later) + 1)), f"from {len(evidence.later):,} links"
    )
    if len(gaps := evidence.gaps[evidence.gaps > 0]) >= ENOUGH:
        typical, long = np.quantile(gaps, [_TYPICAL_GAP, _LONG_GAP])
        found["typical_gap"] = measured(typical, len(gaps), "gaps")
        tail = math.log(_LONG_GAP / (1 - _LONG_GAP)) / max(math.log(long / typical), _NARROWEST_GAPS)
        found["gap_tail"] = measured(min(tail, _STEEPEST_TAIL), len(gaps), "gaps")
    # Tracks that were smoothed show less noise than they have. Two that overlap show it all.
    if len(apart := np.abs(link_misses(evidence)[0][evidence.gaps < 0]) * model.unit) >= ENOUGH:
        noise = math.sqrt(np.mean(np.minimum(apart, _OUTLIER * np.median(apart)) ** 2)) / 2 / OFFSET
        if noise > max(jitter_noise(evidence.fragments)[0], _LEAST_NOISE * model.unit):
            found["position_noise"] = measured(noise, len(apart), "overlaps")
    return found


def last_estimates(evidence: Evidence, model: Model) -> Findings:
    return ways.learn(evidence, model.unit)


def _motions(fragments: Fragments, model: Model, evidence: Evidence | None) -> Findings:
    """By maximum likelihood, from gaps cut into fragments and from the links."""
    before, after = (model.summarise(side) for side in cut_in_two(fragments, *_CUT_GAPS))
    parts = [_misses(before.ends[:, TAIL], after.ends[:, HEAD], 0.0)]
    classes, weights = [before.outlines["class"]], [np.full(len(before.outlines), 0.5)]
    if evidence:
        chosen, ends = (evidence.gaps > 0) & (evidence.gaps < 2 * _CUT_GAPS[1]), evidence.summaries.ends
        earlier, later = evidence.earlier[chosen], evidence.later[chosen]
        offset = (OFFSET * model.settings.position_noise / model.unit) ** 2
        parts.append(_misses(ends[earlier, TAIL], ends[later, HEAD], offset))
        one, other = (evidence.summaries.outlines["class"][rows] for rows in (earlier, later))
        classes, weights = [*classes, np.where(one == other, one, NO_CLASS)], [*weights, evidence.confidence[chosen]]
    misses = motion.Misses(*(np.concatenate(columns, axis=-1) for columns in zip(*parts)))
    kinds, weight = np.concatenate(classes), np.concatenate(weights)
    if len(weight) < ENOUGH:
        return {}
    overall = _fitted(misses, weight, motion.ANYTHING)
    found, names = [overall], fragments.table["object_class"].str.strip_chars().str.to_lowercase().drop_nulls()
    for name, count in names.value_counts().sort("count", "object_class", descending=True).head(_MOST_CLASSES).rows():
        own = np.flatnonzero(kinds == class_code(name))
        some = motion.Misses(*(column[..., own] for column in misses))
        fitted = _fitted(some, weight[own], overall) if _PLENTY <= len(own) < len(kinds) else overall
        found.append(fitted.model_copy(update={"object_class": name, "share": rounded(count / len(names))}))
    classed = f"for {len(found) - 1} classes, " if len(found) > 2 else ""
    basis = f"{classed}from {len(classes[0]):,} gaps cut into fragments and {len(weight) - len(classes[0]):,} links"
    speed = found[0].speed
    change = (speed.at_rest + speed.per_speed * float(np.mean(misses.speed))) * 2.0 * model.unit
    return {"motions": Finding(tuple(found), basis), "acceleration_noise": measured(change, len(weight), "pairs")}


def _misses(tails: Array, heads: Array, offset_variance: float) -> motion.Misses:
    return motion.misses_of(tails, heads, offset_variance, heads["t"] - tails["t"])


def _fitted(misses: motion.Misses, weights: Array, start: Motion) -> Motion:
    from scipy.optimize import minimize

    spreads = {}
    for which, (name, initial) in enumerate(zip(motion.SPREADS, motion.as_array(start))):
        used = np.array([1, 1, 1, name in ("along", "across"), 1])  # a change of velocity cannot explain itself
        logs = np.clip(np.log(np.maximum(initial, 1e-9)), _LOWEST, _HIGHEST)

        def misfit(trial: Array, which: int = which, used: Array = used, logs: Array = logs) -> float:
            spread = np.exp(trial) * used
            variance = motion.variance_of(misses, which, spread, 1.0)
            likelihood = (weights * student(misses.values[which], variance, spread[motion.FREEDOM])).sum()
            return float((_PULL * ((trial - logs) ** 2).sum() - likelihood) / weights.sum())

        best = minimize(misfit, logs, method="L-BFGS-B", bounds=list(zip(_LOWEST, _HIGHEST)), options={"ftol": 1e-6}).x
        spreads[name] = Spread(**dict(zip(Spread.model_fields, map(rounded, np.exp(best) * used))))
    return Motion.model_validate(spreads)


def _confusion(evidence: Evidence) -> Findings:
    classes = evidence.summaries.outlines["class"]
    one, other = classes[evidence.earlier], classes[evidence.later]
    known = (one != NO_CLASS) & (other != NO_CLASS)
    counts = np.unique(classes[classes != NO_CLASS], return_counts=True)[1]
    if known.sum() < ENOUGH or len(counts) < 2:
        return {}
    by_chance = 1 - ((counts / counts.sum()) ** 2).sum()
    confusion = (np.count_nonzero((one != other) & known) + 1) / (known.sum() + 2) / by_chance
    return {"class_confusion": Finding(rounded(min(confusion, _MOST_CONFUSION)), f"from {known.sum():,} links")}


def misfits(evidence: Evidence, model: Model) -> list[str]:
    settings, ends, found = model.settings, evidence.summaries.ends, []
    distance, seconds = np.abs(place(ends[:, TAIL]) - place(ends[:, HEAD])), ends["t"][:, TAIL] - ends["t"][:, HEAD]
    far = (distance > _FAR + _FAR_IN_NOISE * settings.position_noise / model.unit) & (seconds > 0)
    speed = symptoms.percentile(distance[far] / seconds[far], 0.5)
    if speed < _SLOWEST or speed > _FASTEST:
        found.append(
            f"Objects move at {speed * model.unit:.3g} {settings.units} a second, which is implausible. Check the"
            " unit of time (--time-unit ms, or --fps) and of length (--units); for an image, use --preset pixels."
        )
    if (shown := units_by_sizes(evidence.fragments)) and shown.value != settings.units:
        found.append(f"Lengths are read as {settings.units}, but {shown.basis}. Use --units {shown.value}.")
    noise, count = jitter_noise(evidence.fragments)
    found += symptoms.too_noisy(noise, settings) if count >= _PLENTY else []
    doubtful = np.count_nonzero(evidence.confidence < _DOUBTFUL)
    if not settings.motions and doubtful >= max(ENOUGH, _MANY_DOUBTFUL * len(evidence.later)):
        found.append(
            f"{doubtful / len(evidence.later):.0%} of the links have close rivals, as in a crowd."
            f" Use {symptoms.CALIBRATE}."
        )
    return found + _broken_seams(evidence)


def _broken_seams(evidence: Evidence) -> list[str]:
    """Tracks that start anew just where and when one of another camera ends."""
    from scipy.spatial import KDTree

    cameras, ends, (rows, born) = evidence.fragments.table["sensor"], evidence.summaries.ends, evidence.heads()
    if cameras.drop_nulls().n_unique() < 2 or not len(rows):
        return []
    heads, tails = ends[rows, HEAD], ends[:, TAIL]
    scales = {"x": _SEAM_METRES, "y": _SEAM_METRES, "t": _SEAM_SECONDS, "vx": _SEAM_SPEED, "vy": _SEAM_SPEED}
    states = [np.column_stack([each[name] / scale for name, scale in scales.items()]) for each in (heads, tails)]
    distance, nearest = KDTree(states[1]).query(states[0])
    met = pl.DataFrame(
        {"to": cameras.gather(rows), "from": cameras.gather(nearest), "born": born, "near": distance < _SEAM_REACH}
    )
    seams = met.filter("near", pl.col("to") != pl.col("from")).group_by("from", "to").agg(pl.len(), pl.sum("born"))
    return [
        line
        for one, other, *counts in sorted(seams.rows())
        for line in symptoms.broken_seam(f"from camera {one!r} to {other!r}", *counts)
    ]
