"""Reduce a track of boxes to its two ends, a path, how restless it is, and the odds that it is a false detection."""

import numpy as np

from ncc_pipeline.engine.models import interface
from ncc_pipeline.engine.models.image import weights
from ncc_pipeline.engine.models.image.weights import Terms
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries
from ncc_pipeline.engine.models.lines import class_codes, end_spans, fill_knots, fit_lines, place, wiggles
from ncc_pipeline.fragments import LENGTH, SCORE, WIDTH, Array, Fragments, T, X, Y, concatenated_ranges
from ncc_pipeline.settings import Settings

OUTLINE = [
    *interface.OUTLINE,
    ("class", "i8"),
    ("count", "f8"),
    ("jitter", "f8"),  # box heights
    ("unrest", "f8"),  # the standard change of its speed over a second, in box heights
    ("longest_hole", "f8"),  # that the tracker bridged by itself, in seconds
    ("deforming", "f8"),
    ("score", "f8"),  # NaN where unknown
]
END = [
    *interface.END,  # `scale` is the box's height
    ("breadth", "f8"),
    ("growth", "f8"),  # of the height's logarithm, per second
    ("last_box", "f8", 4),  # the outermost: x, y, breadth and height
    ("at_edge", "f8"),
    ("crossing", "f8"),  # the edge, outward at a tail and inward at a head
]
KNOT_SECONDS = 0.2

_END_SECONDS, _END_POINTS = 0.7, 4
_TOP_SPEED = 1.5  # box heights a second: what a velocity may be where nothing shows it
_BENEFIT_OF_DOUBT = 1.0  # so that brevity alone excludes no track
_GOOD_SCORE = 0.7  # of a detector; a higher one says no more
_EDGE = 0.15  # of the box's size
_CROSSING_SPEED = 0.3  # box sizes a second, from which a box surely moves through the edge
_MOST_JITTER, _JITTER_PRIOR = 0.3, 3  # box heights that one box can count; the usual jitter counts as so many boxes
_UNREST_SECONDS = 0.6
_MOST_UNREST, _UNREST_PRIOR = 5.0, 4  # likewise, of knots
_LIMBER_STEEPNESS = 4  # how sharply `deforming` goes from 0 to 1
_TINY_SECONDS, _TINY_LEVERAGE = 1e-6, 1e-9  # for a track of one box
_SHAPE_SECONDS, _LIMBER = 0.3, 0.16  # a dancer's box changes its log aspect by more, and a walker's by less
_NORMALISED = 2.0  # coordinates below this are shares of the image, and not pixels
_USUAL_IMAGE = 1000  # pixels


def with_sizes(fragments: Fragments, settings: Settings) -> Array:
    """The rows T, X and Y, then the logarithms of breadth and height. Points without a box get a square one."""
    points, (starts, stops) = fragments.points[:SCORE].copy(), fragments.spans.T
    rows = concatenated_ranges(starts, stops)
    normalised = np.repeat(np.abs(points[X : Y + 1, starts]).max(axis=0, initial=0) < _NORMALISED, stops - starts)
    usual = np.where(
        normalised & (settings.box_height > _NORMALISED), settings.box_height / _USUAL_IMAGE, settings.box_height
    )
    for row, name in ((WIDTH, "width"), (LENGTH, "length")):
        typical = np.repeat(fragments.numbers(name), stops - starts)
        usual = np.where(np.isfinite(typical) & (typical > 0), typical, usual)
        own = points[row, rows]
        points[row, rows] = np.log(np.where(np.isfinite(own) & (own > 0), own, usual))
    return points


def summarise(fragments: Fragments, summaries: Summaries, settings: Settings) -> None:
    """Fill in the blank summaries. The fragments' points must lie end to end."""
    if not len(fragments):
        return
    outlines, points, (starts, stops) = summaries.outlines, with_sizes(fragments, settings), fragments.spans.T
    outlines["class"], outlines["count"] = class_codes(fragments), stops - starts
    steps = np.diff(points[T], append=0.0)
    steps[stops - 1] = 0.0
    outlines["longest_hole"] = np.maximum.reduceat(steps, starts)
    outlines["deforming"] = deforming(points, starts, stops)
    score = fragments.numbers("confidence")
    outlines["score"] = np.where(score >= 0, np.minimum(score, 1.0), np.nan)  # -1 stands for unknown
    heights = np.exp(fit_lines(points[[T, WIDTH]], starts, stops).values[0])
    misses, owners = wiggles(points[: Y + 1], starts, stops)
    rough = np.bincount(owners, np.minimum(np.hypot(*misses) / heights[owners], _MOST_JITTER), len(starts))
    prior = _JITTER_PRIOR * settings.position_noise / 2  # the usual jitter is half the noise
    outlines["jitter"] = (rough + prior) / (np.bincount(owners, minlength=len(starts)) + _JITTER_PRIOR)
    for side, spans, outermost in zip(
        (HEAD, TAIL), end_spans(fragments, _END_SECONDS, _END_POINTS), (starts, stops - 1)
    ):
        end, lines = summaries.ends[:, side], fit_lines(points, *spans)
        end["t"], (end["x"], end["y"]), (end["breadth"], end["scale"]) = (
            lines.t,
            lines.values[:2],
            np.exp(lines.values[2:]),
        )
        # Errors last for some frames, so many points say little more than a few.
        noise = settings.position_noise**2 + outlines["jitter"] ** 2
        doubt = noise * np.sqrt(lines.points) / np.maximum(lines.leverage, _TINY_LEVERAGE)
        belief = _TOP_SPEED**2 / (_TOP_SPEED**2 + doubt)
        end["vx"], end["vy"], _, end["growth"] = belief * lines.slopes
        end["position_variance"], end["speed_variance"] = noise, belief * doubt
        end["last_box"] = np.concatenate([points[X : Y + 1, outermost], np.exp(points[LENGTH:, outermost])]).T
        _mark_edges(end, 1.0 if side == TAIL else -1.0, settings)
    fill_knots(fragments, summaries, 1.0)
    outlines["unrest"] = _unrest(summaries, heights, settings.acceleration_noise)
    outlines["false_odds"] = weights.log_odds(false_terms(outlines), weights.FALSE_TRACK) - _BENEFIT_OF_DOUBT


def deforming(points: Array, starts: Array, stops: Array) -> Array:
    """From 0 to 1: how much each track's box changes its shape. `points` are those of `with_sizes`."""
    rows, owners = concatenated_ranges(starts, stops), np.repeat(np.arange(len(starts)), stops - starts)
    step = (points[T, stops - 1] - points[T, starts]) / np.maximum(stops - starts - 1, 1)
    a_third = np.maximum((stops - starts) // 3, 1)
    reach = np.clip(np.rint(_SHAPE_SECONDS / np.maximum(step, _TINY_SECONDS)), 1, a_third).astype(np.int64)[owners]
    inner = (rows - reach >= starts[owners]) & (rows + reach < stops[owners])
    before, here, after = (
        points[LENGTH, at] - points[WIDTH, at] for at in ((rows + way * reach)[inner] for way in (-1, 0, 1))
    )
    sums, counts = (np.bincount(owners[inner], each, len(starts)) for each in (np.abs(before - 2 * here + after), None))
    change = (sums / np.maximum(counts, 1) / _LIMBER) ** _LIMBER_STEEPNESS
    return np.asarray(change / (1 + change))


def false_terms(outlines: Array) -> Terms:
    return {
        "any": np.ones(len(outlines)),
        "log_boxes": np.log(outlines["count"]),
        "low_score": np.nan_to_num(np.clip(_GOOD_SCORE - outlines["score"], 0, _GOOD_SCORE)),
    }


def _mark_edges(end: Array, outward: float, settings: Settings) -> None:
    x, y, breadth, height = end["last_box"].T
    for middle, size, speed, limit in (
        (x, breadth, end["vx"], settings.image_width),
        (y, height, end["vy"], settings.image_height),
    ):
        for room, way in ((middle - size / 2, -1.0), ((limit or np.inf) - middle - size / 2, 1.0)):
            near = room < _EDGE * size
            leaving = np.clip(way * outward * speed / size / _CROSSING_SPEED, 0, 1)
            end["at_edge"], end["crossing"] = (
                np.maximum(end["at_edge"], near),
                np.maximum(end["crossing"], near * leaving),
            )


def _unrest(summaries: Summaries, heights: Array, usual: float) -> Array:
    """From how far each knot is off the line through those some way before and after it."""
    outlines, knots = summaries.outlines, summaries.knots
    reach = round(_UNREST_SECONDS / KNOT_SECONDS)
    counts = np.maximum(outlines["stop_knot"] - outlines["first_knot"] - 2 * reach, 0).astype(np.int64)
    rows = concatenated_ranges(outlines["first_knot"] + reach, outlines["first_knot"] + reach + counts)
    owners, (before, here, after) = (
        np.repeat(np.arange(len(counts)), counts),
        (knots[rows + shift] for shift in (-reach, 0, reach)),
    )
    seconds = after["t"] - before["t"]
    off = np.abs(place(here) - place(before) - (here["t"] - before["t"]) / seconds * (place(after) - place(before)))
    standard_off = np.sqrt(seconds**3 / 48)  # in the middle, if the speed is a random walk of unit variance a second
    changes = np.minimum(off / heights[owners] / standard_off, _MOST_UNREST)
    return np.asarray((np.bincount(owners, changes, len(counts)) + _UNREST_PRIOR * usual) / (counts + _UNREST_PRIOR))
