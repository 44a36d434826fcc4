"""Reduce a fragment to its two ends, a coarse path, and the odds that it is a false detection."""

import math
from typing import Any, NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import in_parallel, kernel, step
from ncc_pipeline.engine.models.highway.road import Road
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries, doubt
from ncc_pipeline.fragments import Array, Fragments, T, X, Y

_END_SECONDS = 1.5
_ROUNDING_SECONDS = 1e-3  # so that a point at just that distance counts
_OUTLIER = 3.5  # standard errors
_MOST_OUTLIERS = 3  # in one line
_FEWEST_KEPT = 3  # points of a line
_CORRELATION_SECONDS = 0.3  # of tracker noise: points closer in time than this add little
_CLEARLY_MOVING = 15.0  # standard errors

# Terms of the log-odds of a false detection.
_ANY_FRAGMENT, _PER_SECOND, _CONVINCING_SECONDS = -1.0, -2.0, 3.0
_UNSTEADY, _BRIEF_SECONDS = 8.0, 1.4
_BRIEFER_PER_SECOND = 2.0  # so half a second below `_BRIEF_SECONDS` is wholly brief
_STEADY_JITTER = 0.2  # standard errors
_IMPOSSIBLE, _TOP_SIDEWAYS_SPEED = 12.0, 25.0  # ft/s more than along the road


class Line(NamedTuple):
    t: float
    x: float
    y: float
    vx: float
    vy: float


def summarise(fragments: Fragments, summaries: Summaries, road: Road) -> None:
    """Fill in the blank summaries."""
    spans = fragments.spans
    summaries.outlines["direction"] = np.sign(np.nan_to_num(fragments.numbers("direction")))
    summaries.outlines["false_odds"] = doubt(fragments)
    summaries.ends["scale"] = 1.0
    in_parallel(lambda start, stop: _summarise(fragments.points, spans, summaries, road, start, stop), 0, len(spans))


@kernel
def _summarise(points: Array, spans: Array, summaries: Summaries, road: Road, first: int, last: int) -> None:
    ignored = np.empty(_MOST_OUTLIERS, np.int64)
    for index in range(first, last):
        own = points[:, spans[index, 0] : spans[index, 1]]
        outline, head, tail = summaries.outlines[index], summaries.ends[index, HEAD], summaries.ends[index, TAIL]
        count = own.shape[1]
        head_stop, tail_start = 2, count - 2
        while head_stop < count and own[T, head_stop] - outline["first"] <= _END_SECONDS + _ROUNDING_SECONDS:
            head_stop += 1
        while tail_start > 0 and outline["last"] - own[T, tail_start - 1] <= _END_SECONDS + _ROUNDING_SECONDS:
            tail_start -= 1
        _fit_end(own[:, :head_stop], head, road, ignored)
        _fit_end(own[:, tail_start:], tail, road, ignored)

        knots = summaries.knots[outline["first_knot"] : outline["stop_knot"]]
        _extend_to(knots[0], head, outline["first"])
        _extend_to(knots[-1], tail, outline["last"])
        inner = len(knots) - 2
        for part in range(inner):
            share = own[:, count * part // inner : count * (part + 1) // inner]
            line = _robust_line(share, road.unit, road.noise, ignored)
            knot = knots[part + 1]
            knot["t"], knot["x"], knot["y"] = line.t, line.x, line.y

        travelled = knots[-1]["x"] - knots[0]["x"]
        if abs(travelled) > _CLEARLY_MOVING * road.noise:
            outline["direction"] = math.copysign(1.0, travelled)
        outline["false_odds"] += _false_odds(own[:, :head_stop], outline, head, road)


@step
def _false_odds(points: Array, outline: Any, head: Any, road: Road) -> float:
    """Ghosts are brief and unsteady, or move as no vehicle can."""
    duration = outline["last"] - outline["first"]
    jitter = 0.0
    for point in range(1, points.shape[1] - 1):
        share = (points[T, point] - points[T, point - 1]) / (points[T, point + 1] - points[T, point - 1])
        for axis in (X, Y):
            jitter += abs(points[axis, point] - (1 - share) * points[axis, point - 1] - share * points[axis, point + 1])
    unsteady = min(1.0, jitter / points.shape[1] / (_STEADY_JITTER * road.noise * road.unit))
    brief = min(1.0, max(0.0, _BRIEFER_PER_SECOND * (_BRIEF_SECONDS - duration)))
    odds = _ANY_FRAGMENT + _PER_SECOND * min(duration, _CONVINCING_SECONDS) + _UNSTEADY * unsteady * brief
    too_fast = abs(head["vx"]) > road.top_speed or abs(head["vy"]) > _TOP_SIDEWAYS_SPEED + abs(head["vx"])
    if too_fast and duration < _CONVINCING_SECONDS:
        odds += _IMPOSSIBLE
    return float(odds)


@step
def _fit_end(points: Array, end: Any, road: Road, ignored: Array) -> None:
    line = _robust_line(points, road.unit, road.noise, ignored)
    end["t"], end["x"], end["y"], end["vx"], end["vy"] = line.t, line.x, line.y, line.vx, line.vy
    span = points[T, -1] - points[T, 0]
    samples = min(points.shape[1], 1 + span / _CORRELATION_SECONDS)
    end["position_variance"] = road.noise**2 / samples
    from_noise = 12 * road.noise**2 / (max(samples + 1, 2) * span**2)  # evenly spread times have a variance of span²/12
    from_acceleration = road.diffusion * span / 12
    end["speed_variance"] = from_noise + from_acceleration


@step
def _extend_to(knot: Any, end: Any, time: float) -> None:
    knot["t"] = time
    knot["x"] = end["x"] + end["vx"] * (time - end["t"])
    knot["y"] = end["y"] + end["vy"] * (time - end["t"])


@step
def _robust_line(points: Array, unit: float, noise: float, ignored: Array) -> Line:
    """Least squares, dropping the worst point for as long as it is an outlier."""
    total = points.shape[1]
    t0, x0, y0 = points[T, 0], points[X, 0], points[Y, 0]  # centred, as epoch seconds do not square well
    sum_t = sum_x = sum_y = sum_tt = sum_tx = sum_ty = 0.0
    for point in range(total):
        t, x, y = points[T, point] - t0, points[X, point] - x0, points[Y, point] - y0
        sum_t, sum_x, sum_y = sum_t + t, sum_x + x, sum_y + y
        sum_tt, sum_tx, sum_ty = sum_tt + t * t, sum_tx + t * x, sum_ty + t * y
    dropped = 0
    while True:
        count = total - dropped
        mean_t, mean_x, mean_y = sum_t / count, sum_x / count, sum_y / count
        spread = sum_tt - sum_t * mean_t
        vx, vy = (sum_tx - sum_t * mean_x) / spread, (sum_ty - sum_t * mean_y) / spread
        worst, largest = 0, 0.0
        for point in range(total):
            t = points[T, point] - t0 - mean_t
            miss = (points[X, point] - x0 - mean_x - vx * t) ** 2 + (points[Y, point] - y0 - mean_y - vy * t) ** 2
            for earlier in range(dropped):
                if ignored[earlier] == point:
                    miss = 0.0
            if miss > largest:
                worst, largest = point, miss
        if largest <= (_OUTLIER * noise * unit) ** 2 or dropped == _MOST_OUTLIERS or count <= _FEWEST_KEPT:
            return Line(t0 + mean_t, (x0 + mean_x) / unit, (y0 + mean_y) / unit, vx / unit, vy / unit)
        ignored[dropped] = worst
        dropped += 1
        t, x, y = points[T, worst] - t0, points[X, worst] - x0, points[Y, worst] - y0
        sum_t, sum_x, sum_y = sum_t - t, sum_x - x, sum_y - y
        sum_tt, sum_tx, sum_ty = sum_tt - t * t, sum_tx - t * x, sum_ty - t * y
