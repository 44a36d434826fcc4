"""Reduce a fragment to its two ends, a coarse path, and the odds that it is a false detection."""

import math
from typing import Any, NamedTuple

import numpy as np

from ncc_pipeline.engine.costs.model import END, HEAD, KNOT, OUTLINE, TAIL, Model, Summaries
from ncc_pipeline.engine.jit import in_parallel, kernel, step
from ncc_pipeline.fragments import WIDTH, Array, Fragments, T, X, Y

_END_SECONDS = 1.5
_KNOT_SECONDS = 1.0
_OUTLIER = 3.5  # standard errors
_MOST_OUTLIERS = 3  # in one line
_CORRELATION_SECONDS = 0.3  # of tracker noise: points closer in time than this add little
_DEFAULT_BOX = 100.0  # pixels high
_CLEARLY_MOVING = 15.0  # feet
_TOP_SPEED = 220.0  # ft/s, or 150 mph


class Line(NamedTuple):
    t: float
    x: float
    y: float
    vx: float
    vy: float


def summarise(fragments: Fragments, model: Model) -> Summaries:
    """The fragments must be clean."""
    spans = fragments.spans
    outlines = np.zeros(len(fragments), OUTLINE)
    outlines["time"] = fragments.numbers("last_timestamp")
    outlines["first"], outlines["last"] = fragments.points[T, spans[:, 0]], fragments.points[T, spans[:, 1] - 1]
    outlines["direction"] = np.sign(np.nan_to_num(fragments.numbers("direction")))
    for name in ("length", "width"):
        size = fragments.numbers(name) / model.unit
        outlines[f"log_{name}"] = np.log(np.where((size > 0) & np.isfinite(size), size, np.nan))
    # A detector's confidence counts as one more witness, and an overconfident one.
    confidence = np.clip(np.nan_to_num(fragments.numbers("confidence"), nan=0.5), 0.01, 0.99)
    outlines["false_odds"] = np.log((1 - confidence) / confidence)

    seconds = np.rint((outlines["last"] - outlines["first"]) / _KNOT_SECONDS)
    counts = 2 + np.clip(seconds, 0, (spans[:, 1] - spans[:, 0]) // 2).astype(np.int64)
    outlines["stop_knot"] = np.cumsum(counts)
    outlines["first_knot"] = outlines["stop_knot"] - counts
    summaries = Summaries(outlines, np.zeros((len(fragments), 2), END), np.zeros(counts.sum(), KNOT))
    in_parallel(lambda start, stop: _summarise(fragments.points, spans, summaries, model, start, stop), 0, len(spans))
    return summaries


@kernel
def _summarise(points: Array, spans: Array, summaries: Summaries, model: Model, first: int, last: int) -> None:
    ignored = np.empty(_MOST_OUTLIERS, np.int64)
    for index in range(first, last):
        own = points[:, spans[index, 0] : spans[index, 1]]
        outline, head, tail = summaries.outlines[index], summaries.ends[index, HEAD], summaries.ends[index, TAIL]
        count = own.shape[1]
        head_stop, tail_start = 2, count - 2
        while head_stop < count and own[T, head_stop] - outline["first"] <= _END_SECONDS + 1e-3:
            head_stop += 1
        while tail_start > 0 and outline["last"] - own[T, tail_start - 1] <= _END_SECONDS + 1e-3:
            tail_start -= 1
        _fit_end(own[:, :head_stop], outline, head, model, ignored)
        _fit_end(own[:, tail_start:], outline, tail, model, ignored)

        knots = summaries.knots[outline["first_knot"] : outline["stop_knot"]]
        _extend_to(knots[0], head, outline["first"])
        _extend_to(knots[-1], tail, outline["last"])
        inner = len(knots) - 2
        for part in range(inner):
            share = own[:, count * part // inner : count * (part + 1) // inner]
            line = _robust_line(share, model.unit, model.noise * head["scale"], ignored)
            knot = knots[part + 1]
            knot["t"], knot["x"], knot["y"] = line.t, line.x, line.y

        travelled = knots[-1]["x"] - knots[0]["x"]
        if not model.highway:
            outline["direction"] = 0.0
        elif abs(travelled) > _CLEARLY_MOVING * model.noise:
            outline["direction"] = math.copysign(1.0, travelled)
        outline["false_odds"] += _false_odds(own[:, :head_stop], outline, head, model)


@step
def _false_odds(points: Array, outline: Any, head: Any, model: Model) -> float:
    """Ghosts are brief and unsteady, or move as no vehicle can."""
    duration = outline["last"] - outline["first"]
    jitter = 0.0
    for point in range(1, points.shape[1] - 1):
        share = (points[T, point] - points[T, point - 1]) / (points[T, point + 1] - points[T, point - 1])
        for axis in (X, Y):
            jitter += abs(points[axis, point] - (1 - share) * points[axis, point - 1] - share * points[axis, point + 1])
    unsteady = min(1.0, jitter / points.shape[1] / (0.2 * model.noise * model.unit * head["scale"]))
    odds = -1.0 - 2.0 * min(duration, 3.0) + 8.0 * unsteady * min(1.0, max(0.0, 2.0 * (1.4 - duration)))
    if model.highway and duration < 3.0 and (abs(head["vx"]) > _TOP_SPEED or abs(head["vy"]) > 25 + abs(head["vx"])):
        odds += 12.0
    return float(odds)


@step
def _fit_end(points: Array, outline: Any, end: Any, model: Model, ignored: Array) -> None:
    end["scale"] = 1.0 if model.highway else _box_height(points, outline)
    line = _robust_line(points, model.unit, model.noise * end["scale"], ignored)
    end["t"], end["x"], end["y"], end["vx"], end["vy"] = line.t, line.x, line.y, line.vx, line.vy
    span = points[T, -1] - points[T, 0]
    samples = min(points.shape[1], 1 + span / _CORRELATION_SECONDS)
    end["position_variance"] = model.noise**2 / samples
    end["speed_variance"] = 12 * model.noise**2 / (max(samples + 1, 2) * span**2) + model.diffusion * span / 12


@step
def _box_height(points: Array, outline: Any) -> float:
    total, count = 0.0, 0
    for point in range(points.shape[1] if len(points) > WIDTH else 0):
        if 0 < points[WIDTH, point] < math.inf:
            total, count = total + points[WIDTH, point], count + 1
    if count:
        return total / count
    return _DEFAULT_BOX if math.isnan(outline["log_width"]) else math.exp(outline["log_width"])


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
        if largest <= (_OUTLIER * noise * unit) ** 2 or dropped == _MOST_OUTLIERS or count <= 3:
            return Line(t0 + mean_t, (x0 + mean_x) / unit, (y0 + mean_y) / unit, vx / unit, vy / unit)
        ignored[dropped] = worst
        dropped += 1
        t, x, y = points[T, worst] - t0, points[X, worst] - x0, points[Y, worst] - y0
        sum_t, sum_x, sum_y = sum_t - t, sum_x - x, sum_y - y
        sum_tt, sum_tx, sum_ty = sum_tt - t * t, sum_tx - t * x, sum_ty - t * y
