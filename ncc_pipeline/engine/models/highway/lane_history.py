"""Where a vehicle was before its fragment began, judged by what its lane did.

In a queue each vehicle repeats its leader's motion a little later and a little farther back (Newell's
model), so speed is constant along a wave that runs upstream. With `s` the distance ahead of the
fragment's head and `u` the time after it, that wave is `phase = u + s / wave_speed`. Neighbours
before and beyond an occlusion show how far traffic moved in each second of phase, and adding those
up traces the hidden vehicle back. Vehicles traced this way keep their order in the lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.engine.models.highway.road import Road
from ncc_pipeline.engine.models.interface import HEAD, Summaries
from ncc_pipeline.fragments import Array

BEHIND, AHEAD = 550.0, 250.0  # feet of road that are consulted
IN_LANE = 5 / 12  # of its width, to either side
PHASES = 96  # one second each

_CELL = 50.0  # feet
_CELLS = int((BEHIND + AHEAD) / _CELL)
_IN_SIGHT = 5  # cells to either side
_NEARNESS_BLUR = 0.5  # cells², so that the vehicle's own cell does not outweigh all others
_LEAST_OBSERVED = 0.01  # weighted seconds; with less, the vehicle keeps its pace
_LEAST_PACE, _MOST_PACE = -1.0, 0.9  # feet per second of phase; a share of the wave's speed, at which time would stop
_SPARE_SECONDS, _SPARE_CELLS = 2, 3  # the trace ends so long after the longest gap, or so near the last cell
_STATE = np.dtype([("u", "f8"), ("s", "f8"), ("speed", "f8"), ("blind", "f8")])


class Lane(NamedTuple):
    """Until the trace reaches a phase, its row holds only the change from the phase before."""

    observed: Array  # [phase, cell]: seconds of phase that neighbours were seen for
    advanced: Array  # [phase, cell]: feet that they moved meanwhile
    path: Array  # the traced vehicle, backwards in time


@kernel
def new_lane() -> Lane:
    return Lane(np.zeros((PHASES + 2, _CELLS)), np.zeros((PHASES + 2, _CELLS)), np.zeros(PHASES + 1, _STATE))


@step
def trace_back(summaries: Summaries, later: int, neighbours: Array, lane: Lane, road: Road) -> tuple[int, float]:
    """Fill `lane.path`. Returns its length, and the direction of the lane."""
    head, direction = summaries.ends[later, HEAD], summaries.outlines[later]["direction"]
    if direction == 0:
        for neighbour in neighbours:
            direction += summaries.outlines[neighbour]["direction"]
        direction = math.copysign(1.0, direction)
    for phase in range(len(lane.observed)):
        for cell in range(_CELLS):
            lane.observed[phase, cell] = lane.advanced[phase, cell] = 0.0
    for neighbour in neighbours:
        outline = summaries.outlines[neighbour]
        if outline["direction"] != -direction:
            _observe(summaries.knots[outline["first_knot"] : outline["stop_knot"]], head, direction, lane, road)
    return _follow(lane, max(0.0, direction * head["vx"]), road), direction


@step
def _observe(knots: Array, head: Any, direction: float, lane: Lane, road: Road) -> None:
    slowness = 1 / road.wave_speed
    for knot in range(1, len(knots)):
        before, after = knots[knot - 1], knots[knot]
        s_before, s_after = direction * (before["x"] - head["x"]), direction * (after["x"] - head["x"])
        # Phase counts backwards here, as the trace does.
        newest, oldest = head["t"] - after["t"] - s_after * slowness, head["t"] - before["t"] - s_before * slowness
        if oldest <= 0:
            return
        place = ((s_before + s_after) / 2 + BEHIND) * (1 / _CELL)
        if (
            newest >= min(oldest, PHASES)
            or not 0 <= place < _CELLS
            or abs(after["y"] - head["y"]) > IN_LANE * road.lane_width
        ):
            continue
        pace, cell = (s_after - s_before) / (oldest - newest), int(place)
        _add_from(lane, max(newest, 0.0), cell, 1.0, pace)
        _add_from(lane, min(oldest, PHASES), cell, -1.0, -pace)


@step
def _add_from(lane: Lane, phase: float, cell: int, seconds: float, feet: float) -> None:
    """Add to all that lies after a phase."""
    whole, column = np.uint64(phase), np.uint64(cell)  # unsigned, which spares Numba's check for negative indices
    late = phase - whole
    for row, share in ((whole, 1 - late), (whole + np.uint64(1), late)):
        lane.observed[row, column] += share * seconds
        lane.advanced[row, column] += share * feet


@step
def _follow(lane: Lane, speed: float, road: Road) -> int:
    u = s = blind = 0.0
    pace = speed / (1 + speed / road.wave_speed)  # feet per second of phase
    for phase in range(PHASES + 1):
        state = lane.path[phase]
        state["u"], state["s"], state["speed"], state["blind"] = u, s, speed, blind
        if phase == PHASES or -u > road.max_gap + _SPARE_SECONDS or s < _SPARE_CELLS * _CELL - BEHIND:
            break
        for cell in range(_CELLS):
            lane.observed[phase + 1, cell] += lane.observed[phase, cell]
            lane.advanced[phase + 1, cell] += lane.advanced[phase, cell]
        place = (s + BEHIND) / _CELL
        observed = advanced = 0.0
        for cell in range(max(0, int(place) - _IN_SIGHT), min(_CELLS, int(place) + _IN_SIGHT + 1)):
            nearness = 1 / (_NEARNESS_BLUR + (cell + 0.5 - place) ** 2)
            observed += nearness * lane.observed[phase, cell]
            advanced += nearness * lane.advanced[phase, cell]
        if observed > _LEAST_OBSERVED:
            pace = min(max(advanced / observed, _LEAST_PACE), _MOST_PACE * road.wave_speed)
        elapsed = 1 - pace / road.wave_speed
        u, s, speed = u - elapsed, s - pace, pace / elapsed
        if observed <= _LEAST_OBSERVED:
            blind += elapsed
    return phase + 1


@step
def state_at(path: Array, u: float) -> tuple[float, float, float]:
    """Distance, speed, and the seconds traced without any neighbour, at a time within the path."""
    low, high = 0, len(path) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if path[middle]["u"] > u else (low, middle)
    state = path[high]
    return state["s"] + state["speed"] * (u - state["u"]), state["speed"], state["blind"]
