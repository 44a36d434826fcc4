"""Find the hidden stretches in which objects wait.

Such a place looks like an exit just before an entry. It is told from those by the objects that pass without waiting.
"""

import numpy as np

from ncc_pipeline.engine.calibration.evidence import Evidence, rounded
from ncc_pipeline.engine.calibration.plane import clustering
from ncc_pipeline.engine.models.interface import HEAD, TAIL
from ncc_pipeline.engine.models.lines import place, turn_to_x, velocity
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Gate, Hideout

LONGEST_WAIT = 120.0  # seconds: a signal's cycle

_FEWEST, _MOST, _MOST_ENDS = 3, 12, 1500
_SAME_PLACE, _SAME_BEARING = 4.0, 0.7  # metres; a cosine
_LENGTH = (3.0, 40.0)  # metres
_IN_SIGHT, _SELDOM_SEEN = 2.0, 0.3  # metres; for each object that passes unseen
_WAITING = 8.0  # seconds
_CREEPING = 0.1  # m/s, which gives a queue that stands its direction
_LEAST_SPREADS = (3.0, 1.2, 1.5)  # along and across in metres, and of the speed in m/s


def _alike(ends: Array, others: Array) -> Array:
    """[end, other]: whether they are at one place and go one way."""
    ways = [each["bearing"] + velocity(each) for each in (ends, others)]
    aligned = np.cos(np.angle(ways[0])[:, None] - np.angle(ways[1])) > _SAME_BEARING
    return np.asarray(aligned & (np.abs(place(ends)[:, None] - place(others)) < _SAME_PLACE))


def _gate(ends: Array, unit: float, weight: float) -> Gate:
    middle, moving = place(ends).mean(), velocity(ends).mean() + _CREEPING * ends["bearing"].mean()
    apart = (place(ends) - middle) * turn_to_x(moving)
    spreads = np.maximum([apart.real.std(), apart.imag.std(), velocity(ends).std()], _LEAST_SPREADS)
    return clustering.gate_at(middle, moving, spreads, unit, rounded(weight))


def _sightings(evidence: Evidence, places: Array) -> Array:
    """How often objects were observed at each."""
    from scipy.spatial import KDTree

    knots = evidence.summaries.knots
    tree = KDTree(np.column_stack([knots["x"], knots["y"]]))
    return np.asarray(tree.query_ball_point(np.column_stack([places.real, places.imag]), _IN_SIGHT, return_length=True))


def learn(evidence: Evidence, gone: Array, born: Array, unit: float) -> tuple[Hideout, ...]:
    """`gone` and `born` are the rows that end and begin a trajectory, away from the border."""
    ends, outlines, knots = evidence.summaries.ends, evidence.summaries.outlines, evidence.summaries.knots
    tips = ends.copy()  # where sight was lost and regained; an end lies farther back, the faster it is
    for axis in "xy":
        tips[axis] = knots[axis][np.column_stack([outlines["first_knot"], outlines["stop_knot"] - 1])]
    waited, hidden = evidence.gaps > _WAITING, evidence.gaps > 0
    lost = np.concatenate([gone, evidence.earlier[waited]])[-_MOST_ENDS:]
    returned = np.concatenate([born, evidence.later[waited]])[-_MOST_ENDS:]
    into, out_of = tips[evidence.earlier[hidden], TAIL], tips[evidence.later[hidden], HEAD]
    way = place(out_of) - place(into)
    onwards = (way * (into["bearing"] + out_of["bearing"]).conj()).real > np.abs(way)
    through = np.flatnonzero(onwards & (np.abs(way) > _LENGTH[0]) & (np.abs(way) < _LENGTH[1]))[-_MOST_ENDS:]
    into, out_of = into[through], out_of[through]
    went, came = _alike(into, tips[lost, TAIL]), _alike(out_of, tips[returned, HEAD])
    beside = _alike(into, into) & _alike(out_of, out_of)
    beside[_sightings(evidence, (place(into) + place(out_of)) / 2) > _SELDOM_SEEN * beside.sum(axis=1)] = False
    found: list[Hideout] = []
    while len(into) and len(found) < _MOST:
        support = np.minimum(np.minimum(went.sum(axis=1), came.sum(axis=1)), beside.sum(axis=1))
        if support[best := int(support.argmax())] < _FEWEST:
            break
        share = support[best] / (support[best] + beside[best].sum())
        tails, heads = ends[lost[went[best]], TAIL], ends[returned[came[best]], HEAD]
        found.append(Hideout(into=_gate(tails, unit, share), out_of=_gate(heads, unit, 1.0)))
        went[:, went[best].copy()], came[:, came[best].copy()] = False, False
    return tuple(found)
