"""The link cost: "the same object" against "one left and another came", as a negative log-likelihood ratio."""

import math
from typing import Any, NamedTuple

from ncc_pipeline.engine.costs.model import HEAD, TAIL, Model, Summaries
from ncc_pipeline.engine.costs.traffic import state_at
from ncc_pipeline.engine.jit import step
from ncc_pipeline.fragments import Array

# Log-density of unrelated new fragments, per second and unit of position and speed.
_ROAD_BIRTHS = -18.5
_IMAGE_BIRTHS = 0.0
_TYPICAL_GAP = 3.0  # seconds
_OWN_MOTION_SECONDS = 10.0  # over longer gaps the neighbours say more than a vehicle's last speed
_LEAST_OVERLAP = 0.5  # seconds; in less, the ends say more than the shared stretch
_OVERLAP_SAMPLES = 5
_ABRUPT, _ABRUPT_SHARE = 6.0, 0.1  # braking for a queue: how much more variance, and how often
_LANE_WIDTH = 12.0
_SECONDS_PER_LANE_CHANGE = 60.0
_SIZE_ERROR, _SIZE_VARIETY = 0.08, 0.25  # in the log ratio: of one vehicle's sizes, and of two vehicles'
_BOX_ERROR, _BOX_VARIETY = 0.1, 0.6


class Parts(NamedTuple):
    """These add up to the cost."""

    gap: float
    along: float
    across: float
    size: float


@step
def road_link(summaries: Summaries, earlier: int, later: int, path: Array, direction: float, model: Model) -> Parts:
    """`path` is the later fragment traced back through its lane; it may be empty."""
    gap = summaries.outlines[later]["first"] - summaries.outlines[earlier]["last"]
    if gap < -_LEAST_OVERLAP:
        return road_overlap(summaries, earlier, later, model)
    tail, head = summaries.ends[earlier, TAIL], summaries.ends[later, HEAD]
    elapsed = head["t"] - tail["t"]
    along = _coasting(tail, head, head["x"] - tail["x"], tail["vx"], head["vx"], model)
    across = _changing_lane(tail, head, model)
    keeping = _keeping_lane(tail, head, model)
    in_lane = along
    if len(path) > 1 and 0 < elapsed < -path[-1]["u"]:
        distance, speed, blind = state_at(path, -elapsed)
        miss = direction * (tail["x"] - head["x"]) - distance
        variance = _offset_variance(tail, head, model) + (0.06 * distance) ** 2 + 0.5 * elapsed
        variance += model.diffusion * blind**3 / 3
        speed_variance = tail["speed_variance"] + 2.0 + (0.2 * speed) ** 2 + model.diffusion * blind
        following = _student_2d(miss, variance, direction * tail["vx"] - speed, speed_variance)
        trust = 0.9 * elapsed**2 / (elapsed**2 + _OWN_MOTION_SECONDS**2)
        in_lane = trust * following + (1 - trust) * along
    joint = in_lane * keeping + along * across
    across_cost = -math.log(keeping + across)
    size = _size(summaries.outlines[earlier], summaries.outlines[later])
    return Parts(_gap(gap) + _ROAD_BIRTHS, -math.log(joint) - across_cost, across_cost, size)


@step
def road_overlap(summaries: Summaries, first: int, second: int, model: Model) -> Parts:
    """Two fragments seen at once are one vehicle if they stay together."""
    one, other = summaries.outlines[first], summaries.outlines[second]
    start, stop = max(one["first"], other["first"]), min(one["last"], other["last"])
    along = across = drift = 0.0
    for sample in range(_OVERLAP_SAMPLES):
        share = (sample + 0.5) / _OVERLAP_SAMPLES
        x, y = _position(summaries.knots, one, start + share * (stop - start))
        other_x, other_y = _position(summaries.knots, other, start + share * (stop - start))
        along += (x - other_x) ** 2 / _OVERLAP_SAMPLES
        across += (y - other_y) ** 2 / _OVERLAP_SAMPLES
        drift += (x - other_x) * (share - 0.5) * 12.5 / _OVERLAP_SAMPLES
    seconds = max(stop - start, 0.1)
    variance = 3 * model.noise**2
    together = _student_2d(math.sqrt(along), variance, drift / seconds, 1.0 + variance / seconds**2)
    beside = _student(math.sqrt(across), 0.6 * model.noise**2)
    return Parts(_gap(0.0) + _ROAD_BIRTHS, -math.log(together), -math.log(beside), _size(one, other))


@step
def image_link(summaries: Summaries, earlier: int, later: int, model: Model) -> Parts:
    tail, head = summaries.ends[earlier, TAIL], summaries.ends[later, HEAD]
    scale = (tail["scale"] + head["scale"]) / 2
    along = _coasting(tail, head, (head["x"] - tail["x"]) / scale, tail["vx"] / scale, head["vx"] / scale, model)
    across = _coasting(tail, head, (head["y"] - tail["y"]) / scale, tail["vy"] / scale, head["vy"] / scale, model)
    ratio = math.log(head["scale"] / tail["scale"])
    size = math.log(_student(ratio, _BOX_VARIETY**2) / _student(ratio, _BOX_ERROR**2))
    gap = summaries.outlines[later]["first"] - summaries.outlines[earlier]["last"]
    return Parts(_gap(gap) + _IMAGE_BIRTHS, -math.log(along), -math.log(across), size)


@step
def _gap(seconds: float) -> float:
    """Most gaps are brief dropouts, but a queue under a bridge gives the distribution a long tail."""
    return math.log((_TYPICAL_GAP + max(seconds, 0.0)) ** 2 / _TYPICAL_GAP)


@step
def _coasting(tail: Any, head: Any, moved: float, speed_before: float, speed_after: float, model: Model) -> float:
    """Density of the change in position and speed under white-noise acceleration."""
    elapsed = head["t"] - tail["t"]
    speed_error = tail["speed_variance"] + head["speed_variance"]
    variance = _offset_variance(tail, head, model) + speed_error * elapsed**2 / 4
    variance += model.diffusion * abs(elapsed) ** 3 / 12
    miss = moved - elapsed * (speed_before + speed_after) / 2
    change, change_variance = speed_after - speed_before, speed_error + model.diffusion * abs(elapsed)
    calm = _student_2d(miss, variance, change, change_variance)
    abrupt = _student_2d(miss, _ABRUPT * variance, change, _ABRUPT * change_variance)
    return (1 - _ABRUPT_SHARE) * calm + _ABRUPT_SHARE * abrupt


@step
def _offset_variance(tail: Any, head: Any, model: Model) -> float:
    """Each fragment is off as a whole by about the noise of one point, which no averaging removes."""
    return float(2 * model.noise**2 + tail["position_variance"] + head["position_variance"])


@step
def _keeping_lane(tail: Any, head: Any, model: Model) -> float:
    elapsed = abs(head["t"] - tail["t"])
    variance = 0.4 * model.noise**2 + 0.15 * min(elapsed, 8.0)
    return (1 - _chance_of_lane_change(tail, head)) * _student(head["y"] - tail["y"], variance)


@step
def _changing_lane(tail: Any, head: Any, model: Model) -> float:
    elapsed = abs(head["t"] - tail["t"])
    under_way = (tail["vy"] + head["vy"]) / 2 * min(elapsed, 3.0)
    spread = min(_LANE_WIDTH * 0.75, 1.5 * model.noise + 1.5 * elapsed)
    return _chance_of_lane_change(tail, head) * _student(head["y"] - tail["y"] - under_way, spread**2)


@step
def _chance_of_lane_change(tail: Any, head: Any) -> float:
    """It grows with time, shrinks in a crawl, and is high when either end already moves sideways."""
    rolling = min(1.0, 0.1 + (abs(tail["vx"]) + abs(head["vx"])) / 80)
    sideways = (tail["vy"] ** 2 / (1 + tail["speed_variance"]) + head["vy"] ** 2 / (1 + head["speed_variance"])) / 4
    rate = abs(head["t"] - tail["t"]) * rolling / _SECONDS_PER_LANE_CHANGE + sideways
    return float(0.005 + 0.6 * rate / (1 + rate))


@step
def _size(one: Any, other: Any) -> float:
    ratio = 1.0
    length, width = one["log_length"] - other["log_length"], one["log_width"] - other["log_width"]
    if not math.isnan(length):
        ratio *= 0.03 + 0.97 * _student(length, _SIZE_ERROR**2) / _student(length, _SIZE_VARIETY**2)
    if not math.isnan(width):  # widths vary half as much, and mostly with the length
        ratio *= 0.3 + 0.7 * _student(width, _SIZE_ERROR**2) / _student(width, (_SIZE_VARIETY / 2) ** 2)
    return -math.log(ratio)


@step
def _position(knots: Array, outline: Any, time: float) -> tuple[float, float]:
    low, high = outline["first_knot"], outline["stop_knot"] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle]["t"] <= time else (low, middle)
    before, after = knots[low], knots[high]
    share = (time - before["t"]) / (after["t"] - before["t"])
    return before["x"] + share * (after["x"] - before["x"]), before["y"] + share * (after["y"] - before["y"])


@step
def _student(miss: float, variance: float) -> float:
    """Student's t with five degrees of freedom: trackers err by far more often than a normal law allows."""
    return 0.3796 / (math.sqrt(variance) * (1 + miss**2 / (5 * variance)) ** 3)


@step
def _student_2d(miss: float, variance: float, other_miss: float, other_variance: float) -> float:
    """The same in two dimensions, with six degrees of freedom."""
    squares = miss**2 / variance + other_miss**2 / other_variance
    return 1 / (2 * math.pi * math.sqrt(variance * other_variance) * (1 + squares / 6) ** 4)
