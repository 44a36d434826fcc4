"""Learn where trajectories begin and end, and how narrowly they keep to their ways."""

import math

import numpy as np

from ncc_pipeline.engine.calibration.evidence import ENOUGH, Evidence, Finding, Findings, rounded
from ncc_pipeline.engine.models.interface import HEAD, TAIL
from ncc_pipeline.engine.models.lines import velocity
from ncc_pipeline.engine.models.plane import border, gates, hideouts
from ncc_pipeline.fragments import Array

_ELSEWHERE = 0.005  # nearness to a gate
_ASTRAY = 0.6  # of its speed, and of the distance that it covers in a second
_NEIGHBOURS = 5


def learn(evidence: Evidence, unit: float) -> Findings:
    """Where trajectories begin and end: at the border, at gates, or only seemingly, at hideouts."""
    ends, (head_rows, born), (tail_rows, gone) = evidence.summaries.ends, evidence.heads(), evidence.tails()
    if min(len(head_rows), len(tail_rows)) < ENOUGH:
        return {}
    heads, tails = ends[head_rows, HEAD], ends[tail_rows, TAIL]
    corners = border.around(evidence.summaries.knots, unit)
    coming, going = border.crossing(heads, corners, unit, -1), border.crossing(tails, corners, unit, 1)
    found = Findings()
    if np.count_nonzero(coming > 0.5) > _NEIGHBOURS + 1:
        cost = _entropy(heads[coming > 0.5]) - math.log((coming[born].sum() + 0.5) / evidence.seconds)
        share = min((going[gone].sum() + 0.9) / (going.sum() + 1), 0.999)
        found |= {
            "border": Finding(corners, f"{len(corners)} corners"),
            "border_birth_cost": Finding(round(cost, 1), f"from {coming.sum():,.0f} fragments that begin there"),
            "border_exit_share": Finding(rounded(share), f"from {going.sum():,.0f} that end there"),
        }
    if hidden := hideouts.learn(evidence, tail_rows[gone & (going == 0)], head_rows[born & (coming == 0)], unit):
        born = born & ~hideouts.nearness(heads, [each.out_of for each in hidden], unit).any(axis=0)
        gone = gone & ~hideouts.nearness(tails, [each.into for each in hidden], unit).any(axis=0)
        found["max_gap"] = Finding(hideouts.LONGEST_WAIT, "as objects wait where they are hidden")
    found["hideouts"] = Finding(hidden, f"{len(hidden)} places")
    entries, exits = gates.clusters(heads[born], unit), gates.clusters(tails[gone], unit)
    # One end less in each, as an end is no evidence for itself.
    rates = [(members.sum() - 1) / evidence.seconds for _, members in entries]
    nears = [gates.nearness(tails, gate, unit) for gate, _ in exits]
    shares = [max(near[gone].sum() - 0.5, 0.1) / (near.sum() + 0.5) for near in nears]
    inside = np.max([going, *nears], axis=0) < _ELSEWHERE
    nearest = np.max([coming, *(gates.nearness(heads, gate, unit) for gate, _ in entries)], axis=0)
    strays = np.count_nonzero(born & (nearest < _ELSEWHERE))
    birth_cost = _entropy(heads) - math.log((strays + 0.5) / evidence.seconds)
    # Where most tracks end for good even in the open, that is no different from an exit, and all ends count.
    alike = inside | ((gone & inside).sum() > inside.sum() / 2)
    leaving = ((gone & alike).sum() + 0.5) / (alike.sum() + (1.0 if alike.all() else 2.5))
    return found | {
        "entries": Finding(gates.weighted(entries, rates), f"{len(entries)} places, from {born.sum():,} trajectories"),
        "exits": Finding(gates.weighted(exits, shares), f"{len(exits)} places, from {gone.sum():,} trajectories"),
        "birth_cost": Finding(round(birth_cost, 1), f"from {strays:,.0f} trajectories that begin elsewhere"),
        "exit_share": Finding(min(rounded(leaving), 0.999), f"from {alike.sum():,} ends"),
    }


def confinement(evidence: Evidence) -> Findings:
    """How much more room the traffic would fill if it swerved freely for a few seconds."""
    heads = evidence.summaries.ends[:, HEAD]
    if len(heads := heads[np.abs(velocity(heads)) > 0.5]) < ENOUGH:
        return {}
    blurred, turn = heads.copy(), np.random.default_rng(0).normal(size=(2, len(heads), 2)) @ [1, 1j]
    for prefix, change in zip(("", "v"), turn * velocity(heads) * _ASTRAY):
        blurred[f"{prefix}x"] += change.real
        blurred[f"{prefix}y"] += change.imag
    return {
        "confinement": Finding(
            round(max(_entropy(blurred) - _entropy(heads), 0.0), 1), f"from {len(heads):,} fragments"
        )
    }


def _entropy(heads: Array) -> float:
    """The log of the volume of places and velocities that traffic fills, by the distance to near neighbours."""
    from scipy.spatial import KDTree
    from scipy.special import digamma

    seconds, rank = 3.0, _NEIGHBOURS  # in which a difference of velocity becomes one of place
    states = np.column_stack([heads["x"], heads["y"], seconds * heads["vx"], seconds * heads["vy"]])
    radius = np.maximum(KDTree(states).query(states, [rank + 1])[0], 0.5)
    return float(np.mean(np.log(np.pi**2 / 2 * radius**4 / seconds**2)) + math.log(len(heads)) - digamma(rank))
