"""Learn where trajectories begin and end, and how narrowly they keep to their ways."""

import math
from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.calibration.evidence import ENOUGH, Evidence, Finding, Findings, rounded
from ncc_pipeline.engine.calibration.plane import clustering, hiding
from ncc_pipeline.engine.models.interface import HEAD, TAIL
from ncc_pipeline.engine.models.lines import velocity
from ncc_pipeline.engine.models.plane import border, gates
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Gate

_ELSEWHERE = 0.005  # nearness to a gate
_ASTRAY = 0.6  # of its speed, and of the distance that it covers in a second
_NEIGHBOURS = 5
_SECONDS_AHEAD = 3.0  # in which a difference of velocity becomes one of place
_SUREST = 0.999
# What is believed before any end is counted: at the border, in the open, and at least at an exit.
_LEAVING_AT_THE_BORDER, _ENDS_IN_THE_OPEN, _LEAST_LEAVING = 0.9, 2.5, 0.1


class _Ends(NamedTuple):
    """The heads, or the tails, of fragments."""

    rows: Array
    states: Array
    free: Array  # whether a trajectory begins, or ends, with each
    at_border: Array  # from 0 to 1

    @property
    def free_inside(self) -> Array:
        return np.asarray(self.rows[self.free & (self.at_border == 0)])

    def but_for(self, mouths: list[Gate], unit: float) -> "_Ends":
        """An object that waits in a hideout has neither left nor entered."""
        return self._replace(free=self.free & ~gates.at_mouths(self.states, mouths, unit).any(axis=0))


def learn(evidence: Evidence, unit: float) -> Findings:
    """Where trajectories begin and end: at the border, at gates, or only seemingly, at hideouts."""
    ends, (head_rows, born), (tail_rows, gone) = evidence.summaries.ends, evidence.heads(), evidence.tails()
    if min(len(head_rows), len(tail_rows)) < ENOUGH:
        return {}
    corners = _hull(evidence.summaries.knots, unit)
    heads, tails = (
        _Ends(rows, ends[rows, end], free, border.crossing(ends[rows, end], corners, unit, way))
        for rows, end, free, way in ((head_rows, HEAD, born, -1), (tail_rows, TAIL, gone, 1))
    )
    hidden = hiding.learn(evidence, tails.free_inside, heads.free_inside, unit)
    found = {"hideouts": Finding(hidden, f"{len(hidden)} places")}
    if hidden:
        found["max_gap"] = Finding(hiding.LONGEST_WAIT, "as objects wait where they are hidden")
    return (
        found
        | _border(corners, heads, tails, evidence.seconds)
        | _entries(heads.but_for([each.out_of for each in hidden], unit), evidence.seconds, unit)
        | _exits(tails.but_for([each.into for each in hidden], unit), unit)
    )


def _hull(knots: Array, unit: float) -> tuple[tuple[float, float], ...]:
    """The corners of the convex hull, anticlockwise. None if the points are all on a line."""
    from scipy.spatial import ConvexHull, QhullError

    points = np.column_stack([knots["x"], knots["y"]])
    try:
        corners = points[ConvexHull(points).vertices] * unit
    except QhullError:
        return ()
    return tuple((round(x, 2), round(y, 2)) for x, y in corners.tolist())


def _border(corners: tuple[tuple[float, float], ...], heads: _Ends, tails: _Ends, seconds: float) -> Findings:
    coming, going = heads.at_border, tails.at_border
    if np.count_nonzero(coming > 0.5) <= _NEIGHBOURS + 1:
        return {}
    cost = _entropy(heads.states[coming > 0.5]) - math.log((coming[heads.free].sum() + 0.5) / seconds)
    share = min((going[tails.free].sum() + _LEAVING_AT_THE_BORDER) / (going.sum() + 1), _SUREST)
    return {
        "border": Finding(corners, f"{len(corners)} corners"),
        "border_birth_cost": Finding(round(cost, 1), f"from {coming.sum():,.0f} fragments that begin there"),
        "border_exit_share": Finding(rounded(share), f"from {going.sum():,.0f} that end there"),
    }


def _entries(heads: _Ends, seconds: float, unit: float) -> Findings:
    born = heads.free
    entries = clustering.clusters(heads.states[born], unit)
    # One end less in each, as an end is no evidence for itself.
    rates = [(members.sum() - 1) / seconds for _, members in entries]
    nearest = np.max([heads.at_border, *(gates.nearness(heads.states, gate, unit) for gate, _ in entries)], axis=0)
    strays = np.count_nonzero(born & (nearest < _ELSEWHERE))
    cost = _entropy(heads.states) - math.log((strays + 0.5) / seconds)
    return {
        "entries": Finding(
            clustering.weighted(entries, rates), f"{len(entries)} places, from {born.sum():,} trajectories"
        ),
        "birth_cost": Finding(round(cost, 1), f"from {strays:,.0f} trajectories that begin elsewhere"),
    }


def _exits(tails: _Ends, unit: float) -> Findings:
    gone = tails.free
    exits = clustering.clusters(tails.states[gone], unit)
    nears = [gates.nearness(tails.states, gate, unit) for gate, _ in exits]
    shares = [max(near[gone].sum() - 0.5, _LEAST_LEAVING) / (near.sum() + 0.5) for near in nears]
    inside = np.max([tails.at_border, *nears], axis=0) < _ELSEWHERE
    # Where most tracks end for good even in the open, that is no different from an exit, and all ends count.
    alike = inside | ((gone & inside).sum() > inside.sum() / 2)
    leaving = ((gone & alike).sum() + 0.5) / (alike.sum() + (1.0 if alike.all() else _ENDS_IN_THE_OPEN))
    return {
        "exits": Finding(clustering.weighted(exits, shares), f"{len(exits)} places, from {gone.sum():,} trajectories"),
        "exit_share": Finding(min(rounded(leaving), _SUREST), f"from {alike.sum():,} ends"),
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

    seconds, rank = _SECONDS_AHEAD, _NEIGHBOURS
    states = np.column_stack([heads["x"], heads["y"], seconds * heads["vx"], seconds * heads["vy"]])
    radius = np.maximum(KDTree(states).query(states, [rank + 1])[0], 0.5)
    return float(np.mean(np.log(np.pi**2 / 2 * radius**4 / seconds**2)) + math.log(len(heads)) - digamma(rank))
