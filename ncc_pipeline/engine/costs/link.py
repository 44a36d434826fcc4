"""The likelihood ratio of "the same object" against "one left and another came". A link costs its negative log."""

import math
from typing import Any, NamedTuple

from ncc_pipeline.engine.costs.model import Model
from ncc_pipeline.engine.costs.traffic import state_at
from ncc_pipeline.engine.jit import step
from ncc_pipeline.fragments import Array

# Density of unrelated new fragments, per second and unit of position and speed.
_ROAD_BIRTHS = math.exp(-18.5)
_IMAGE_BIRTHS = 1.0
_TYPICAL_GAP = 3.0  # seconds
_OWN_MOTION_SECONDS = 10.0  # over longer gaps the neighbours say more than a vehicle's last speed
_OVERLAP_SAMPLES = 5
_ABRUPT, _ABRUPT_SHARE = 6.0, 0.1  # braking for a queue: how much more variance, and how often
_LANE_WIDTH = 12.0
_SECONDS_PER_LANE_CHANGE = 60.0
_SIZE_ERROR, _SIZE_VARIETY = 0.08, 0.25  # in the log ratio: of one vehicle's sizes, and of two vehicles'
_BOX_ERROR, _BOX_VARIETY = 0.1, 0.6

BEST_SIZES = (_SIZE_VARIETY / _SIZE_ERROR) ** 2 / 2  # `road_sizes` is never more


class Parts(NamedTuple):
    """The factors of the ratio. Most pairs are dropped, so logarithms wait until one is kept."""

    gap: float
    along: float
    across: float
    size: float


@step
def road_link(tail: Any, head: Any, gap: float, path: Array, direction: float, model: Model) -> Parts:
    """`path` is the later fragment traced back through its lane; it may be empty. Sizes are left out."""
    elapsed = head["t"] - tail["t"]
    along = _coasting(tail, head, head["x"] - tail["x"], tail["vx"], head["vx"], model)
    chance = _chance_of_lane_change(tail, head)
    keeping, across = (1 - chance) * _keeping_lane(tail, head, model), chance * _changing_lane(tail, head, model)
    in_lane = along
    if len(path) > 1 and 0 < elapsed < -path[-1]["u"]:
        distance, speed, blind = state_at(path, -elapsed)
        miss = direction * (tail["x"] - head["x"]) - distance
        variance = _offset_variance(tail, head, model) + (0.06 * distance) ** 2 + 0.5 * elapsed
        variance += model.diffusion * blind**3 / 3
        speed_variance = tail["speed_variance"] + 2.0 + (0.2 * speed) ** 2 + model.diffusion * blind
        squares = miss**2 / variance + (direction * tail["vx"] - speed) ** 2 / speed_variance
        following = _student_2d(squares, variance * speed_variance)
        trust = 0.9 * elapsed**2 / (elapsed**2 + _OWN_MOTION_SECONDS**2)
        in_lane = trust * following + (1 - trust) * along
    joint = in_lane * keeping + along * across
    return Parts(_gap(gap) / _ROAD_BIRTHS, joint / (keeping + across), keeping + across, 1.0)


@step
def road_overlap(knots: Array, one: Any, other: Any, least: float, model: Model) -> Parts:
    """Two fragments seen at once are one vehicle if they stay together. Gives up once the ratio is below `least`."""
    start, stop = max(one["first"], other["first"]), min(one["last"], other["last"])
    seconds, variance = max(stop - start, 0.1), 3 * model.noise**2
    drift_variance, timing = 1.0 + variance / seconds**2, _gap(0.0) / _ROAD_BIRTHS
    along = across = drift = beside = 0.0
    for sample in range(_OVERLAP_SAMPLES):
        share = (sample + 0.5) / _OVERLAP_SAMPLES
        x, y = _position(knots, one, start + share * (stop - start))
        other_x, other_y = _position(knots, other, start + share * (stop - start))
        along += (x - other_x) ** 2 / _OVERLAP_SAMPLES
        across += (y - other_y) ** 2 / _OVERLAP_SAMPLES
        drift += (x - other_x) * (share - 0.5) * 12.5 / _OVERLAP_SAMPLES
        beside = _student(math.sqrt(across), 0.6 * model.noise**2)
        if timing * _student_2d(along / variance, variance * drift_variance) * beside < least:
            return Parts(timing, 0.0, beside, 1.0)
    squares = along / variance + (drift / seconds) ** 2 / drift_variance
    return Parts(timing, _student_2d(squares, variance * drift_variance), beside, 1.0)


@step
def image_link(tail: Any, head: Any, gap: float, model: Model) -> Parts:
    scale = (tail["scale"] + head["scale"]) / 2
    along = _coasting(tail, head, (head["x"] - tail["x"]) / scale, tail["vx"] / scale, head["vx"] / scale, model)
    across = _coasting(tail, head, (head["y"] - tail["y"]) / scale, tail["vy"] / scale, head["vy"] / scale, model)
    ratio = math.log(head["scale"] / tail["scale"])
    size = _student(ratio, _BOX_ERROR**2) / _student(ratio, _BOX_VARIETY**2)
    return Parts(_gap(gap) / _IMAGE_BIRTHS, along, across, size)


@step
def _gap(seconds: float) -> float:
    """Most gaps are brief dropouts, but a queue under a bridge gives the distribution a long tail."""
    return _TYPICAL_GAP / (_TYPICAL_GAP + max(seconds, 0.0)) ** 2


@step
def _coasting(tail: Any, head: Any, moved: float, speed_before: float, speed_after: float, model: Model) -> float:
    """Density of the change in position and speed under white-noise acceleration."""
    elapsed = head["t"] - tail["t"]
    speed_error = tail["speed_variance"] + head["speed_variance"]
    variance = _offset_variance(tail, head, model) + speed_error * elapsed**2 / 4
    variance += model.diffusion * abs(elapsed) ** 3 / 12
    miss = moved - elapsed * (speed_before + speed_after) / 2
    change, change_variance = speed_after - speed_before, speed_error + model.diffusion * abs(elapsed)
    squares, determinant = miss**2 / variance + change**2 / change_variance, variance * change_variance
    calm, abrupt = _student_2d(squares, determinant), _student_2d(squares * (1 / _ABRUPT), determinant) * (1 / _ABRUPT)
    return (1 - _ABRUPT_SHARE) * calm + _ABRUPT_SHARE * abrupt


@step
def _offset_variance(tail: Any, head: Any, model: Model) -> float:
    """Each fragment is off as a whole by about the noise of one point, which no averaging removes."""
    return float(2 * model.noise**2 + tail["position_variance"] + head["position_variance"])


@step
def _keeping_lane(tail: Any, head: Any, model: Model) -> float:
    elapsed = abs(head["t"] - tail["t"])
    variance = 0.4 * model.noise**2 + 0.15 * min(elapsed, 8.0)
    return _student(head["y"] - tail["y"], variance)


@step
def _changing_lane(tail: Any, head: Any, model: Model) -> float:
    elapsed = abs(head["t"] - tail["t"])
    under_way = (tail["vy"] + head["vy"]) / 2 * min(elapsed, 3.0)
    spread = min(_LANE_WIDTH * 0.75, 1.5 * model.noise + 1.5 * elapsed)
    return _student(head["y"] - tail["y"] - under_way, spread**2)


@step
def _chance_of_lane_change(tail: Any, head: Any) -> float:
    """It grows with time, shrinks in a crawl, and is high when either end already moves sideways."""
    rolling = min(1.0, 0.1 + (abs(tail["vx"]) + abs(head["vx"])) / 80)
    sideways = (tail["vy"] ** 2 / (1 + tail["speed_variance"]) + head["vy"] ** 2 / (1 + head["speed_variance"])) / 4
    rate = abs(head["t"] - tail["t"]) * rolling / _SECONDS_PER_LANE_CHANGE + sideways
    return float(0.005 + 0.6 * rate / (1 + rate))


@step
def road_sizes(one: Any, other: Any) -> float:
    ratio = 1.0
    length, width = one["log_length"] - other["log_length"], one["log_width"] - other["log_width"]
    if not math.isnan(length):
        ratio *= 0.03 + 0.97 * _student(length, _SIZE_ERROR**2) / _student(length, _SIZE_VARIETY**2)
    if not math.isnan(width):  # widths vary half as much, and mostly with the length
        ratio *= 0.3 + 0.7 * _student(width, _SIZE_ERROR**2) / _student(width, (_SIZE_VARIETY / 2) ** 2)
    return ratio


@step
def _position(knots: Array, outline: Any, time: float) -> tuple[float, float]:
    first, last = outline["first_knot"], outline["stop_knot"] - 2
    # The knots are about evenly spaced, so this guess is seldom off.
    low = first + int(0.5 + (last - first) * (time - outline["first"]) / (outline["last"] - outline["first"]))
    while low > first and knots[low]["t"] > time:
        low -= 1
    while low < last and knots[low + 1]["t"] <= time:
        low += 1
    before, after = knots[low], knots[low + 1]
    share = (time - before["t"]) / (after["t"] - before["t"])
    return before["x"] + share * (after["x"] - before["x"]), before["y"] + share * (after["y"] - before["y"])


@step
def _student(miss: float, variance: float) -> float:
    """Student's t with five degrees of freedom: trackers err by far more often than a normal law allows."""
    return 0.3796 / (math.sqrt(variance) * (1 + miss**2 / (5 * variance)) ** 3)


@step
def _student_2d(squares: float, determinant: float) -> float:
    """The same in two dimensions, with six degrees of freedom, from the squared standard scores."""
    return 1 / (2 * math.pi * math.sqrt(determinant) * (1 + squares * (1 / 6)) ** 4)
