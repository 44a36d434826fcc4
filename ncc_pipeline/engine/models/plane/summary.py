"""Reduce a fragment to its two ends, a coarse path, its bulk, and the odds that it is a false detection.

log-odds = the detector's doubt + _ANY_FRAGMENT + _PER_SECOND * seconds seen, up to _CONVINCING_SECONDS
           + brief_cost if it is brief + _IMPOSSIBLE if it is also faster than anything
"""

from functools import partial

import numpy as np

from ncc_pipeline.engine.models import interface
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries, doubt
from ncc_pipeline.engine.models.lines import (
    Lines,
    class_code,
    class_codes,
    end_spans,
    fill_knots,
    place,
    velocity,
    wiggles,
)
from ncc_pipeline.engine.models.plane.motion import CYCLISTS, VEHICLES, WALKERS
from ncc_pipeline.engine.models.plane.robust_lines import robust_lines
from ncc_pipeline.fragments import Array, Fragments, Y

OUTLINE = [
    *interface.OUTLINE,
    ("class", "i8"),
    ("noise", "f8"),  # as its own points show it
    ("bulk", "c16"),  # length and width, as known or as guessed
    ("middle", "c16"),
    ("radius", "f8"),  # of a circle about the middle that holds the path
]
END = [
    *interface.END,
    ("bearing", "c16"),  # the way that it went near this end; shorter than 1 if it hardly moved
    ("odds", "f8"),  # that an object enters at this head, or leaves at this tail, as a cost of linking
]
KNOT_SECONDS = 1.0
JITTER, OFFSET = 0.65, 0.65  # the shares of `position_noise` that change with each point, and that last

_END_SECONDS, _STEADY_SECONDS = 1.2, 2.4
_END_POINTS = 3  # at least
_AGREEING = 2.5  # standard errors
_OUTLIER = 3.5  # standard errors
_DRIFT = 0.15  # standard errors a second
_CLEAR_WAY = 3.0  # metres
_PERSON, _TWO_WHEELER, _CAR = 0.5 + 0.5j, 1.7 + 0.6j, 4.5 + 1.8j
_RUNNER_OR_CAR = _CAR.real + 1j * _PERSON.imag  # runners go abreast, and two tracks of a car differ mostly along it
_RUNNING, _SPRINTING = 4.0, 8.0  # m/s; between them, what has no class may be a runner

# Terms of the log-odds of a false detection.
_ANY_FRAGMENT, _PER_SECOND, _CONVINCING_SECONDS = -1.0, -2.0, 3.0
_BRIEF_SECONDS, _FADING_SECONDS = 1.4, 0.5
_IMPOSSIBLE, TOP_SPEED = 12.0, 70.0  # m/s


def summarise(fragments: Fragments, summaries: Summaries, unit: float, noise: float, brief_cost: float) -> None:
    """Fill in the blank summaries, but for the ends' odds."""
    outlines, points, spans = (
        summaries.outlines,
        fragments.points[: Y + 1],
        end_spans(fragments, _END_SECONDS, _END_POINTS),
    )
    fit = partial(robust_lines, outlier=_OUTLIER * noise * unit)
    for end, near, far in zip(summaries.ends.T, spans, end_spans(fragments, _STEADY_SECONDS, _END_POINTS)):
        short, long = (fit(points, *span) for span in (near, far))
        # An object that keeps its velocity shows it better over a longer time.
        steady = np.hypot(*(long.slopes - short.slopes)) * np.sqrt(short.leverage) < _AGREEING * JITTER * noise * unit
        lines = Lines(*(np.where(steady, *both) for both in zip(long, short)))
        end["t"], end["scale"] = lines.t, 1.0
        (end["x"], end["y"]), (end["vx"], end["vy"]) = lines.values / unit, lines.slopes / unit
        end["position_variance"] = (JITTER * noise) ** 2 / lines.points
        end["speed_variance"] = (JITTER * noise) ** 2 / np.maximum(lines.leverage, 1e-9) + (_DRIFT * noise) ** 2
    fill_knots(fragments, summaries, unit, fit)
    if not len(outlines):
        return
    misses, owners = wiggles(points, *spans[HEAD])
    sizes = np.bincount(owners, np.minimum(np.hypot(*misses) / unit, _OUTLIER * noise), len(outlines))
    counts = np.bincount(owners, minlength=len(outlines))
    outlines["noise"] = np.where(counts > 2, sizes / np.maximum(counts, 1) / np.sqrt(np.pi / 2) / JITTER, noise)
    outlines["class"] = class_codes(fragments)
    _describe_path(summaries)
    seconds, speed = outlines["last"] - outlines["first"], np.abs(velocity(summaries.ends[:, HEAD]))
    outlines["false_odds"] = (
        doubt(fragments)
        + _ANY_FRAGMENT
        + _PER_SECOND * np.minimum(seconds, _CONVINCING_SECONDS)
        + brief_cost * np.clip((_BRIEF_SECONDS - seconds) / _FADING_SECONDS, 0, 1)
        + _IMPOSSIBLE * ((speed > TOP_SPEED) & (seconds < _CONVINCING_SECONDS))
    )


def _describe_path(summaries: Summaries) -> None:
    outlines, path = summaries.outlines, place(summaries.knots)
    firsts, lasts = outlines["first_knot"], outlines["stop_knot"] - 1
    owner, numbers = np.repeat(np.arange(len(outlines)), lasts + 1 - firsts), np.arange(len(path))
    outlines["middle"] = (path[firsts] + path[lasts]) / 2
    outlines["radius"] = np.maximum.reduceat(np.abs(path - outlines["middle"][owner]), firsts)
    far_from_head, far_from_tail = (np.abs(path - path[end][owner]) > _CLEAR_WAY for end in (firsts, lasts))
    ahead = np.minimum.reduceat(np.where(far_from_head, numbers, lasts[owner]), firsts)
    behind = np.maximum.reduceat(np.where(far_from_tail, numbers, firsts[owner]), firsts)
    for end, way in ((HEAD, path[ahead] - path[firsts]), (TAIL, path[lasts] - path[behind])):
        summaries.ends["bearing"][:, end] = way / np.maximum(np.abs(way), _CLEAR_WAY)

    def among(names: tuple[str, ...]) -> Array:
        return np.isin(outlines["class"], [class_code(name) for name in names])

    speed = np.abs(velocity(summaries.ends)).max(axis=1)
    kinds = [among(WALKERS), among(CYCLISTS), among(VEHICLES) | (speed > _SPRINTING), speed > _RUNNING]
    guess = np.select(kinds, [_PERSON, _TWO_WHEELER, _CAR, _RUNNER_OR_CAR], _PERSON)
    length, width = np.exp(outlines["log_length"]), np.exp(outlines["log_width"])
    outlines["bulk"] = np.where(np.isnan(length), guess.real, length) + 1j * np.where(
        np.isnan(width), guess.imag, width
    )
