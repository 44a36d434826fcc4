"""A trajectory's boxes: as observed but for their jitter, and across holes where a straight line is likely right."""

import math
from typing import Any

import numpy as np
import polars as pl
import scipy  # whose parts load on first use

from ncc_pipeline.engine.models.image import weights
from ncc_pipeline.engine.models.image.summary import deforming, with_sizes
from ncc_pipeline.engine.models.image.weights import Terms
from ncc_pipeline.engine.models.lines import MEDIAN_TO_SPREAD, fit_lines
from ncc_pipeline.engine.reconstruction.grid import lay_out
from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS, Resume
from ncc_pipeline.engine.reconstruction.sampling import PIECES, Pieces, tick_times
from ncc_pipeline.fragments import LENGTH, SCORE, Array, Fragments, T, X, Y
from ncc_pipeline.settings import Settings

_SMOOTHING_SECONDS = (0.12, 0.12, 0.25, 0.25)  # of x, y, breadth and height
_LASTING_NOISE = 10.0  # a tracker's errors last for some frames, so they have more variance than its jitter shows
_SAME_INSTANT = 1e-5
_FEWEST_TO_STEADY = 5  # points
_NARROWEST, _WIDEST = 0.8, 100.0  # points, as the standard width of the smoothing
_OWN_SHARE = 0.25  # of a point's own squared way to the line, which counts however calm its neighbours are
_JITTER_ORDERS = {3: 1, 6: 3}  # of differences, each with the factor on the variance that it shows
_TINY_VARIANCE, _TINIEST = 1e-9, 1e-300  # against division by zero
_NEIGHBOUR_SECONDS = 1.0  # within which points show a velocity

# Of the terms of a hole. The floors keep a logarithm finite.
_SLOPE_POINTS = 6
_SECONDS_FLOOR, _DISTANCE_FLOOR = 0.1, 0.3  # the second in box sizes
_MOST_RESIZING = 2.0

_CHANNELS = ("x", "y", "lengths", "widths", "confidences")


def steadied(track: Array, strength: float, rigidity: float) -> Array:
    """One fragment's points, each drawn toward the line through its neighbours as far as jitter explains the way there.

    So a box that jitters is smoothed, and one that bounces is left alone. So is one without `rigidity`,
    whose jitter is the true motion of limbs.
    """
    count = track.shape[1]
    if count < _FEWEST_TO_STEADY or not strength:
        return track
    times, result = track[T] - track[T, 0], track.copy()
    step = float(np.median(np.diff(times)))
    for row, seconds in zip(range(X, SCORE), _SMOOTHING_SECONDS):
        if not np.isfinite(track[row]).all():
            continue
        values, width = track[row] - track[row, 0], min(max(seconds * strength / step, _NARROWEST), _WIDEST)
        ones, time, value, square, product = scipy.ndimage.gaussian_filter1d(
            [np.ones(count), times, values, times**2, times * values], width, mode="constant"
        )
        time, value = time / ones, value / ones
        slope = (product / ones - time * value) / np.maximum(square / ones - time**2, _TINY_VARIANCE)
        way = value + slope * (times - time) - values
        jitter = _jitter(values)
        seen = np.maximum(scipy.ndimage.gaussian_filter1d(way**2, 2 * width), way**2 * _OWN_SHARE)
        result[row] += rigidity * way * np.minimum(1.0, strength * _LASTING_NOISE * jitter / np.maximum(seen, _TINIEST))
    return result


def _jitter(values: Array) -> float:
    """Its variance, by differences of two orders. Quick, smooth motion shows in the lower alone."""
    variances = [
        allowance * (MEDIAN_TO_SPREAD * np.median(np.abs(np.diff(values, order)))) ** 2 / math.comb(2 * order, order)
        for order, allowance in _JITTER_ORDERS.items()
        if len(values) > order + 1
    ]
    return float(min(variances))


def hole_terms(seen: Array, sizes: Array, before: Array) -> Terms:
    """For the holes after these points of a trajectory. `sizes` are the logarithms of breadths and heights."""
    after, count = before + 1, seen.shape[1]
    seconds, size = seen[T, after] - seen[T, before], np.exp((sizes[:, before] + sizes[:, after]) / 2)
    across = (seen[X : Y + 1, after] - seen[X : Y + 1, before]) / size
    firsts = np.maximum(
        np.maximum(after - _SLOPE_POINTS, 0), np.searchsorted(seen[T], seen[T, before] - _NEIGHBOUR_SECONDS)
    )
    lasts = np.minimum(
        np.minimum(after + _SLOPE_POINTS, count), np.searchsorted(seen[T], seen[T, after] + _NEIGHBOUR_SECONDS)
    )
    came, went = (fit_lines(seen[: Y + 1], *span).slopes * seconds / size for span in ((firsts, after), (after, lasts)))
    return {
        "any": np.ones(len(before)),
        "log_seconds": np.log(seconds + _SECONDS_FLOOR),
        "log_distance": np.log(np.hypot(*across) + _DISTANCE_FLOOR),
        "log_bend": np.log(np.hypot(*(came - across)) + np.hypot(*(went - across)) + _DISTANCE_FLOOR),
        "resizing": np.minimum(np.abs(sizes[:, after] - sizes[:, before]).sum(axis=0), _MOST_RESIZING),
    }


def merged(tracks: list[Array]) -> Array:
    """In order of time, with the mean where several have the same instant."""
    points = np.concatenate(tracks, axis=1)
    points = points[:, np.argsort(points[T], kind="stable")]
    firsts = np.flatnonzero(np.diff(points[T], prepend=-np.inf) >= _SAME_INSTANT)
    means: Array = np.add.reduceat(points, firsts, axis=1) / np.diff(firsts, append=points.shape[1])
    means[T] = points[T, firsts]
    return means


def reconstruct(members: Fragments, resume: Resume, settings: Settings) -> Pieces:
    grid = lay_out(members, resume, settings.sample_rate)
    points, spans = grid.members.points, grid.members.spans
    sized = with_sizes(grid.members, settings)
    rigidity = 1 - deforming(sized, *spans.T)
    rows, parts, seen = [], [], np.zeros((0, 0))
    for name, piece in zip(grid.ids, grid.pieces):
        if not piece["continues"]:
            tracks = []
            for member in range(piece["first_member"], piece["stop_member"]):
                own = slice(*spans[member])
                steady = steadied(points[:, own], settings.smoothing, rigidity[member])
                tracks.append(np.concatenate([steady, sized[LENGTH:, own], points[X : Y + 1, own]]))
            seen = merged(tracks)
        row, arrays = _piece(seen, piece, settings)
        rows.append({"trajectory_id": name, **row})
        parts.append(arrays)
    arrays = (
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if parts
        else {"timestamps": np.zeros(0)}
    )
    return Pieces(pl.DataFrame(rows, PIECES), arrays, np.zeros((len(rows), 0)))


def _piece(seen: Array, piece: Any, settings: Settings) -> tuple[dict[str, Any], dict[str, Array]]:
    """`seen` has the rows of points, then the logarithms of their sizes, then x and y as they were observed."""
    ticks = piece["first_tick"] + np.arange(piece["stop"] - piece["start"])
    times, nearest = (
        tick_times(piece["origin"], ticks, piece["rate"]),
        np.rint((seen[T] - piece["origin"]) * piece["rate"]),
    )
    filled, before = ~np.isin(ticks, nearest), np.maximum(np.searchsorted(seen[T], times + _SAME_INSTANT) - 1, 0)
    at = np.where(np.abs(seen[T, before] - times) < _SAME_INSTANT, seen[T, before], times)
    holes = np.unique(before[filled & (before < seen.shape[1] - 1)])
    chance = 1 / (1 + np.exp(-weights.log_odds(hole_terms(seen, seen[SCORE + 1 : SCORE + 3], holes), weights.FILL)))
    kept = ~(filled & np.isin(before, holes[chance <= settings.fill_above]))
    arrays = {"timestamps": times[kept], "filled": filled[kept]}
    arrays |= {name: np.interp(at[kept], seen[T], seen[row]) for row, name in enumerate(_CHANNELS, X)}
    arrays["confidences"] = np.nan_to_num(arrays["confidences"], nan=1.0)
    for axis, row in (("x", X), ("y", Y)):
        rate = seen[row]
        for prefix in "va":
            rate = _derivative(rate, seen[T])
            arrays[prefix + axis] = np.interp(at[kept], seen[T], rate)
    own = (seen[T] - piece["origin"]) // PIECE_SECONDS == piece["number"]
    squares = ((seen[X : Y + 1] - seen[-2:])[:, own] ** 2).sum()
    count = int(kept.sum())
    counts = {"points": count, "size": count, "filled_points": int(filled[kept].sum()), "observations": int(own.sum())}
    return {"piece": int(piece["number"]), **counts, "squares": float(squares), "fitted": True}, arrays


def _derivative(values: Array, times: Array) -> Array:
    """Between each point's neighbours, of those within a second. One farther off may not be there yet."""
    steps = np.arange(len(times))
    close = np.diff(times) <= _NEIGHBOUR_SECONDS + _SAME_INSTANT
    before, after = steps - np.concatenate([[False], close]), steps + np.concatenate([close, [False]])
    return np.asarray((values[after] - values[before]) / np.maximum(times[after] - times[before], _SAME_INSTANT))
