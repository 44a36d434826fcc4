"""The likelihood ratio of "the same object" against "one left and another came". `highway_model` has its equation."""

import math
from typing import Any, NamedTuple

from ncc_pipeline.engine.jit import step
from ncc_pipeline.engine.models.highway.lane_history import state_at
from ncc_pipeline.engine.models.highway.road import Road
from ncc_pipeline.fragments import Array

_OFFSETS_OF_TWO = 2  # times `noise`²: each fragment is off as a whole by about the noise of one point

# Two fragments that are seen at once.
_OVERLAP_SAMPLES = 5
_SAMPLE_PRECISION = 12.5  # one over the variance of where the samples lie, as shares of the overlap
_BRIEFEST_OVERLAP = 0.1  # seconds
_OVERLAP_NOISE = 3  # times `noise`²: the variance of their distance along the road
_OVERLAP_DRIFT = 1.0  # (ft/s)² between two tracks of one vehicle
_ABREAST = 3.0  # standard errors across the road, beyond which two vehicles may be side by side

# The errors of a vehicle that is traced back through its lane.
_OWN_MOTION_SECONDS = 10.0  # over longer gaps the neighbours say more than a vehicle's last speed
_MOST_TRUST = 0.9
_TRACED_DISTANCE_ERROR, _TRACED_SPEED_ERROR = 0.06, 0.2  # shares
_HEADWAY_WANDER = 0.5  # ft² a second
_SPEED_WANDER = 2.0  # (ft/s)²

# Across the road.
_LATERAL_NOISE, _LATERAL_OVERLAP_NOISE = 0.4, 0.6  # shares of the variance along it
_LANE_WANDER, _LANE_WANDER_SECONDS = 0.15, 8.0  # ft² a second, until the lane's edges bound it
_CHANGE_SECONDS, _CHANGE_SPEED = 3.0, 1.5  # how long a lane change goes on, and its ft/s
_FLOWING_SPEED, _CHANGES_IN_A_CRAWL = 40.0, 0.1  # ft/s from which lanes are changed freely; the share at rest
_LEAST_CHANGE_CHANCE, _MOST_CHANGE_CHANCE = 0.005, 0.6
_LEAST_CHANGE_SPREAD, _MOST_CHANGE_SPREAD = 1.5, 0.75  # in standard errors, and in lanes
_SIDEWAYS_WOBBLE = 1  # (ft/s)² of a vehicle that keeps its lane
_SIDEWAYS_PER_CHANGE = 4  # squared standard scores of sideways speed that count as one expected lane change

_WILD_LENGTHS, _WILD_WIDTHS = 0.03, 0.3  # shares of the sizes that say nothing
_WIDTH_NARROWING = 2  # widths vary half as much as lengths, and mostly with the length

_FREEDOM, _PEAK = 5, 0.3796  # of Student's t, and its density at 0
_FREEDOM_2D = 6


class Parts(NamedTuple):
    """The factors of the ratio. Most pairs are dropped, so logarithms wait until one is kept."""

    gap: float
    along: float
    across: float
    size: float


@step
def road_link(tail: Any, head: Any, gap: float, path: Array, direction: float, road: Road) -> Parts:
    """`path` is the later fragment traced back through its lane; it may be empty. Sizes are left out."""
    elapsed = head["t"] - tail["t"]
    coasting = _coasting(tail, head, road)
    chance = _chance_of_lane_change(tail, head, road)
    keeping, changing = (1 - chance) * _keeping_lane(tail, head, road), chance * _changing_lane(tail, head, road)
    in_lane = coasting
    if len(path) > 1 and 0 < elapsed < -path[-1]["u"]:
        following = _following(tail, head, path, direction, road)
        trust = _MOST_TRUST * elapsed**2 / (elapsed**2 + _OWN_MOTION_SECONDS**2)
        in_lane = trust * following + (1 - trust) * coasting
    across = keeping + changing
    along = (in_lane * keeping + coasting * changing) / across
    return Parts(gap=_gap(gap, road), along=along, across=across, size=1.0)


@step
def road_overlap(knots: Array, one: Any, other: Any, least: float, road: Road) -> Parts:
    """Two fragments seen at once are one vehicle if they stay together. Gives up once the ratio is below `least`."""
    start, stop = max(one["first"], other["first"]), min(one["last"], other["last"])
    seconds, variance = max(stop - start, _BRIEFEST_OVERLAP), _OVERLAP_NOISE * road.noise**2
    drift_variance, timing = _OVERLAP_DRIFT + variance / seconds**2, _gap(0.0, road)
    x_square = y_square = drift = across = 0.0
    for sample in range(_OVERLAP_SAMPLES):
        share = (sample + 0.5) / _OVERLAP_SAMPLES
        x, y = _position(knots, one, start + share * (stop - start))
        other_x, other_y = _position(knots, other, start + share * (stop - start))
        x_square += (x - other_x) ** 2 / _OVERLAP_SAMPLES
        y_square += (y - other_y) ** 2 / _OVERLAP_SAMPLES
        drift += (x - other_x) * (share - 0.5) * _SAMPLE_PRECISION / _OVERLAP_SAMPLES
        across = _student(math.sqrt(y_square), _LATERAL_OVERLAP_NOISE * road.noise**2)
        if timing * _student_2d(x_square / variance, variance * drift_variance) * across < least:
            return Parts(gap=timing, along=0.0, across=across, size=1.0)
    # With room for both, it is two vehicles, however well they keep pace. An unknown width is NaN.
    if math.sqrt(y_square) > _ABREAST * road.noise and y_square > math.exp(one["log_width"] + other["log_width"]):
        return Parts(gap=timing, along=0.0, across=across, size=1.0)
    squares = x_square / variance + (drift / seconds) ** 2 / drift_variance
    return Parts(gap=timing, along=_student_2d(squares, variance * drift_variance), across=across, size=1.0)


@step
def _gap(seconds: float, road: Road) -> float:
    """Most gaps are brief dropouts, but a queue under a bridge gives the distribution a long tail."""
    return road.typical_gap / (road.typical_gap + max(seconds, 0.0)) ** 2 / road.births


@step
def _coasting(tail: Any, head: Any, road: Road) -> float:
    """Density of the change in position and speed under white-noise acceleration."""
    elapsed = head["t"] - tail["t"]
    speed_error = tail["speed_variance"] + head["speed_variance"]
    from_mean_speed = speed_error * elapsed**2 / 4  # the mean of two speeds has a quarter of their summed variance
    from_acceleration = road.diffusion * abs(elapsed) ** 3 / 12  # the integral of a random walk with both ends known
    variance = _offset_variance(tail, head, road) + from_mean_speed + from_acceleration
    miss = head["x"] - tail["x"] - elapsed * (tail["vx"] + head["vx"]) / 2
    change, change_variance = head["vx"] - tail["vx"], speed_error + road.diffusion * abs(elapsed)
    squares, determinant = miss**2 / variance + change**2 / change_variance, variance * change_variance
    calm, narrowing = _student_2d(squares, determinant), 1 / road.abrupt_factor
    abrupt = _student_2d(squares * narrowing, determinant) * narrowing
    return (1 - road.abrupt_share) * calm + road.abrupt_share * abrupt


@step
def _following(tail: Any, head: Any, path: Array, direction: float, road: Road) -> float:
    """Density of the tail's position and speed, if the vehicle moved as its lane did."""
    elapsed = head["t"] - tail["t"]
    distance, speed, blind = state_at(path, -elapsed)
    miss, speed_miss = direction * (tail["x"] - head["x"]) - distance, direction * tail["vx"] - speed
    from_tracing, from_headway = (_TRACED_DISTANCE_ERROR * distance) ** 2, _HEADWAY_WANDER * elapsed
    from_acceleration = road.diffusion * blind**3 / 3  # the integral of a random walk with one end known
    variance = _offset_variance(tail, head, road) + from_tracing + from_headway + from_acceleration
    speed_variance = (
        tail["speed_variance"] + _SPEED_WANDER + (_TRACED_SPEED_ERROR * speed) ** 2 + road.diffusion * blind
    )
    return _student_2d(miss**2 / variance + speed_miss**2 / speed_variance, variance * speed_variance)


@step
def _offset_variance(tail: Any, head: Any, road: Road) -> float:
    """Of the distance between two ends. No averaging removes the error that all of a fragment's points share."""
    return float(_OFFSETS_OF_TWO * road.noise**2 + tail["position_variance"] + head["position_variance"])


@step
def _keeping_lane(tail: Any, head: Any, road: Road) -> float:
    elapsed = abs(head["t"] - tail["t"])
    variance = _LATERAL_NOISE * road.noise**2 + _LANE_WANDER * min(elapsed, _LANE_WANDER_SECONDS)
    return _student(head["y"] - tail["y"], variance)


@step
def _changing_lane(tail: Any, head: Any, road: Road) -> float:
    elapsed = abs(head["t"] - tail["t"])
    under_way = (tail["vy"] + head["vy"]) / 2 * min(elapsed, _CHANGE_SECONDS)
    spread = min(road.lane_width * _MOST_CHANGE_SPREAD, _LEAST_CHANGE_SPREAD * road.noise + _CHANGE_SPEED * elapsed)
    return _student(head["y"] - tail["y"] - under_way, spread**2)


@step
def _chance_of_lane_change(tail: Any, head: Any, road: Road) -> float:
    """It grows with time, shrinks in a crawl, and is high when either end already moves sideways."""
    rolling = min(1.0, _CHANGES_IN_A_CRAWL + (abs(tail["vx"]) + abs(head["vx"])) / (2 * _FLOWING_SPEED))
    sideways = (_sideways_square(tail) + _sideways_square(head)) / _SIDEWAYS_PER_CHANGE
    rate = abs(head["t"] - tail["t"]) * rolling / road.seconds_per_lane_change + sideways
    return float(_LEAST_CHANGE_CHANCE + _MOST_CHANGE_CHANCE * rate / (1 + rate))


@step
def _sideways_square(end: Any) -> float:
    return float(end["vy"] ** 2 / (_SIDEWAYS_WOBBLE + end["speed_variance"]))


@step
def road_sizes(one: Any, other: Any, road: Road) -> float:
    ratio, error, variety = 1.0, road.size_error**2, road.size_variety**2
    length, width = one["log_length"] - other["log_length"], one["log_width"] - other["log_width"]
    if not math.isnan(length):
        ratio *= _WILD_LENGTHS + (1 - _WILD_LENGTHS) * _student(length, error) / _student(length, variety)
    if not math.isnan(width):
        width_variety = variety / _WIDTH_NARROWING**2
        ratio *= _WILD_WIDTHS + (1 - _WILD_WIDTHS) * _student(width, error) / _student(width, width_variety)
    return ratio


@step
def best_sizes(road: Road) -> float:
    """`road_sizes` is never more."""
    ratio = road.size_variety / road.size_error
    return max(ratio, 1.0) * max(ratio / _WIDTH_NARROWING, 1.0)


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
    """Student's t, as large errors are more common than a normal law allows. The power is (freedom + 1) / 2."""
    return _PEAK / (math.sqrt(variance) * (1 + miss**2 / (_FREEDOM * variance)) ** 3)


@step
def _student_2d(squares: float, determinant: float) -> float:
    """The same in two dimensions, from the squared standard scores. The power is (freedom + 2) / 2."""
    return 1 / (2 * math.pi * math.sqrt(determinant) * (1 + squares * (1 / _FREEDOM_2D)) ** 4)
