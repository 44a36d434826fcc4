"""What fragments show of a road before any link is made: its bearing, its units, its lanes and its seams."""

from itertools import pairwise

import numpy as np

from ncc_pipeline.engine.calibration.evidence import ENOUGH, Finding
from ncc_pipeline.engine.models.lines import fit_lines, wiggles
from ncc_pipeline.engine.preparation.cameras import extents
from ncc_pipeline.fragments import Array, Fragments, X, Y

_ASKEW = np.tan(np.radians(9))
_FAR_ENOUGH = 10.0  # times the points' jitter, to show a bearing
_JITTER_POINTS = 30  # of each fragment

# A highway is known by ratios, which are the same at any scale. Those of real ones are in brackets.
_MOSTLY_ALONG_X = 0.9  # of the distance travelled (over 0.99)
_MOST_DRIFT = 0.03  # across, per distance along (under 0.01)
_LEAST_ASPECT = 5.0  # the view's length to its width (over 19)
_TURN, _FEW_TURNS = 0.03, 0.02  # how much of the view a fragment covers each way; the share that may
_WALKING, _THE_FASTER = 2.5, 0.95  # a second, too slow for traffic in feet and in metres; the quantile that it judges

_CAR_LENGTHS = {"metres": (3.2, 6.5), "feet": (10.5, 22.0)}
_CAR_WIDTHS = {"metres": (1.4, 2.7), "feet": (4.5, 9.0)}
_LANE_WIDTHS = {"metres": (2.6, 4.6), "feet": (8.5, 15.0)}

# Lanes are the peaks of a blurred histogram of y.
_BLURS = (1.2, 0.4)  # a tenth of a lane, in feet and then in metres
_BINS_PER_BLUR = 5
_BELL = np.exp(-((np.arange(-3 * _BINS_PER_BLUR, 3 * _BINS_PER_BLUR + 1) / _BINS_PER_BLUR) ** 2) / 2)
_ROAD_QUANTILES = (0.005, 0.995)
_VERGE, _WIDEST_ROAD, _NARROWEST_LANE, _WIDEST_LANE = 5, 1000, 6, 14  # in blurs
_LEAST_PEAK, _DEEP_VALLEY = 0.25, 0.4  # shares of the highest peak, and of the lower of two

_FIRST_QUANTILE, _LAST_QUANTILE, _EDGE_QUANTILE = 0.002, 0.998, 0.85  # of the ends of tracks: all, and at a seam
_SEAM_FEET = 30.0  # within which a camera's tracks end
_CLEAR_FEET, _SEAMS_APART = 2 * _SEAM_FEET, 3 * _SEAM_FEET
_SEAM_SHARE = 0.3  # of the tracks there; it is a half where the next camera sees them too
_FARTHEST_HAND_OVER = 500.0  # feet


def _travel(fragments: Fragments) -> Array:
    """How far each went in x and y, by a line through its points."""
    starts, stops = fragments.spans.T
    lines = fit_lines(fragments.points[: Y + 1], starts, stops)
    return np.asarray(lines.slopes * np.sqrt(12 * lines.leverage / lines.points))


def jitter(fragments: Fragments) -> Array:
    """In x and y, how far points are from the line through their neighbours."""
    starts, stops = fragments.spans.T
    return wiggles(fragments.points[: Y + 1], starts, np.minimum(stops, starts + _JITTER_POINTS))[0]


def share_along_x(fragments: Fragments) -> float | None:
    """Of the distance travelled. None if nothing goes far enough to tell."""
    along, across = np.abs(_travel(fragments))
    distance = np.hypot(along, across)
    misses = np.hypot(*jitter(fragments))
    if distance.max(initial=0.0) <= _FAR_ENOUGH * (np.median(misses) if len(misses) else 0.0):
        return None
    return float(distance[across < _ASKEW * along].sum() / distance.sum())


def why_no_highway(fragments: Fragments) -> str | None:
    """None only if everything shows one, since the plane's model also serves on a highway, and not the reverse."""
    if (share := share_along_x(fragments)) is None:
        return "nothing moves"
    if share < _MOSTLY_ALONG_X:
        return f"{share:.0%} of the motion is along x"
    (along, across), (starts, stops) = np.abs(_travel(fragments)), fragments.spans.T
    if across.sum() > _MOST_DRIFT * along.sum():
        return "objects keep to no lanes"
    ends = fragments.points[: Y + 1, [starts, (starts + stops) // 2, stops - 1]]
    (began, _, ended), (first, middle, last), _ = ends
    length, width = np.ptp(np.quantile(ends[X:].reshape(2, -1), _ROAD_QUANTILES, axis=1), axis=0)
    each_way = np.minimum(np.abs(middle - first), np.abs(last - middle))
    if np.mean((each_way > _TURN * length) & ((middle > first) != (last > middle))) >= _FEW_TURNS:
        return "objects turn back"
    if length < _LEAST_ASPECT * width and not units_by_sizes(fragments):
        return "the view is not long and narrow, like a road"
    return "nothing is faster than a walk" if np.quantile(along / (ended - began), _THE_FASTER) < _WALKING else None


def units_by_sizes(fragments: Fragments) -> Finding | None:
    length, width = fragments.table["length"].median(), fragments.table["width"].median()
    if isinstance(length, float) and isinstance(width, float) and len(fragments) >= ENOUGH:
        for units, (shortest, longest) in _CAR_LENGTHS.items():
            if shortest < length < longest and _CAR_WIDTHS[units][0] < width < _CAR_WIDTHS[units][1]:
                return Finding(units, f"the usual vehicle measures {length:.1f} by {width:.1f}")
    return None


def lane_spacing(fragments: Fragments) -> float | None:
    """The usual distance between neighbouring peaks of y, if there are clear ones."""
    starts, stops = fragments.spans.T
    y = fit_lines(fragments.points[: Y + 1], starts, stops).values[1]
    if len(y) < 2 * ENOUGH:
        return None
    for blur in _BLURS:
        low, high = np.quantile(y, _ROAD_QUANTILES) + np.array([-_VERGE, _VERGE]) * blur
        if high - low > _WIDEST_ROAD * blur:
            return None
        density = np.convolve(np.histogram(y, np.arange(low, high, blur / _BINS_PER_BLUR))[0], _BELL, "same")
        peaks = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
        peaks = peaks[density[peaks] > _LEAST_PEAK * density.max()]
        apart = [
            (right - left) * blur / _BINS_PER_BLUR
            for left, right in pairwise(peaks)
            if density[left:right].min() < _DEEP_VALLEY * density[[left, right]].min()
        ]
        if apart and _NARROWEST_LANE * blur < np.median(apart) < _WIDEST_LANE * blur:
            return float(np.median(apart))
    return None


def units_by_lanes(fragments: Fragments) -> Finding | None:
    spacing = lane_spacing(fragments) or 0.0
    matches = [units for units, (narrowest, widest) in _LANE_WIDTHS.items() if narrowest < spacing < widest]
    return Finding(matches[0], f"the lanes are {spacing:.1f} apart") if matches else None


def views(fragments: Fragments, foot: float) -> list[tuple[float, float]]:
    """The range of x of each camera, in feet. At a seam many tracks end, and close by many begin."""
    low, high = extents(fragments) / foot
    low, high = low[high - low > _CLEAR_FEET], high[high - low > _CLEAR_FEET]  # one that stands breaks anywhere
    if not len(low):
        return []
    starts, stops = [-edge for edge in _edges(-low, -high)], _edges(high, low)
    first, last = float(np.quantile(low, _FIRST_QUANTILE)), float(np.quantile(high, _LAST_QUANTILE))
    starts = [start for start in starts if start > first + _CLEAR_FEET]
    stops = [stop for stop in stops if stop < last - _CLEAR_FEET]
    seams: list[tuple[float, float]] = []
    for distance, stop, start in sorted((abs(stop - start), stop, start) for stop in stops for start in starts):
        if distance < _FARTHEST_HAND_OVER and all(stop != other[0] and start != other[1] for other in seams):
            seams.append((stop, start))
    seams.sort()
    found = list(zip([first, *(start for _, start in seams)], [*(stop for stop, _ in seams), last]))
    return found if all(start < stop for start, stop in found) else []


def _edges(far: Array, near: Array) -> list[float]:
    """The places that a large share of the tracks which reach them do not pass."""
    far, near, edges = np.sort(far), np.sort(near), list[float]()
    ending = np.arange(1, len(far) + 1) - np.searchsorted(far, far - _SEAM_FEET)
    passing = np.searchsorted(near, far - _SEAM_FEET) - np.searchsorted(far, far, side="right")
    clear = (ending >= ENOUGH) & (ending > _SEAM_SHARE * (ending + passing))
    for place in np.flatnonzero(clear)[np.argsort(-ending[clear], kind="stable")]:
        if all(abs(far[place] - edge) > _SEAMS_APART for edge in edges):
            edges.append(float(np.quantile(far[place + 1 - ending[place] : place + 1], _EDGE_QUANTILE)))
    return edges
