"""The cost of "the same object" against "one left and another came", in metres and seconds.

Across a gap of t seconds, from the tail of one fragment to the head of another:

    cost = leaving + entering - log(p_gap(t) p_motion confined + p_hideout) - log alike

    leaving    the log-odds that an object leaves at the tail, and is not just hidden
    entering   the log density of new objects at the head
    p_gap      the density of the times for which objects are hidden
    p_motion   the density of the head's place and velocity: the object followed an arc as its class does, or swerved;
               and over a long gap it may have stood for part of the time
    confined   over 1, as p_motion spreads over ground that no object takes
    p_hideout  the density of coming out there and then, after a wait in a hideout of over a second
    alike      how much likelier the two classes and lengths are for one object than for two

No link spans more than `max_gap_distance`. For two fragments seen at once, which stay closer than two bodies can:

    cost = together - log p_apart - log alike

    together   the log of how much commoner a second object is there than a second track of one
    p_apart    the product of Student's densities of their RMS distance along and across the heading

If they overlap too briefly to be compared so, p_motion confined stands for p_apart.
"""

import math
from typing import Any, NamedTuple

from ncc_pipeline.engine.jit import inlined, step
from ncc_pipeline.engine.models.interface import HEAD, TAIL
from ncc_pipeline.engine.models.lines import NO_CLASS, student, student_peak
from ncc_pipeline.engine.models.plane.motion import (
    ACROSS,
    ALONG,
    FREEDOM,
    SPEED,
    TURN,
    Misses,
    facing,
    misses_of,
    place_of,
    size,
    squared,
    variance_of,
    velocity_of,
)
from ncc_pipeline.engine.models.plane.site import Site, Tracks
from ncc_pipeline.engine.models.plane.summary import OFFSET
from ncc_pipeline.fragments import Array

# p_gap
_SHORT_GAPS = 0.2  # the share that may be far shorter than the typical
_SHORT_GAP = 0.5  # their mean, in typical gaps
_LEAST_GAP = 0.01  # seconds
# p_motion
_SWERVING = 0.05  # the share of gaps in which an object turns twice, or stops and goes
_SWERVE_AT_REST, _SWERVE_PER_SPEED, _SWERVE_SECONDS = 0.1, 0.3, 3.0  # change of velocity in a second, and for how long
_SWERVE_MISS, _SWERVE_FREEDOM = 1 / 16, 8
_MOVING_SECONDS, _WAITING_SECONDS = 6.0, 12.0  # an object that is hidden for longer may have stood for the rest
_MOST_WAITING, _LEAST_WAITING = 0.7, 1e-9  # shares of the long gaps
# The farthest miss that is worth a price: metres, standard errors, and for each second m/s and shares of two speeds.
_REACH, _REACH_IN_NOISE, _REACH_SPEED, _REACH_PER_SPEED, _REACH_PER_CHANGE = 1.0, 8.0, 1.5, 0.25, 0.6
# confined
_ASTRAY = 15.0  # metres after which a prediction may have left the road
# p_hideout
_LEAST_WAIT, _USUAL_WAIT = 1.0, 48.0  # seconds
# alike
_WILD_SIZES, _SIZE_FREEDOM = 0.05, 5
# together
_OVERLAP_SECONDS = 2.0  # that an overlap lasts
_COMPANIONS = 0.015  # the density of new walkers and cyclists right beside another, as people go in groups
_ON_FOOT = 2.0  # metres of length
# p_apart
_SAMPLES = 5
_NEAR, _NEAR_IN_NOISE = 5.0, 5.0  # metres and standard errors, beyond which no price is needed
_OWN_NOISE, _LEAST_NOISE = 2.0, 0.3  # times the tracks' own jitter, and the least share of `position_noise`
_WANDER, _APART_FREEDOM = 0.12, 6.0  # of its size: how far two trackers disagree about an object's middle
_ROOM = 0.7  # of their size: the nearest that two objects come
_AGREEING = 12.0  # squared standard errors


class Cost(NamedTuple):
    """In the parts that `ncc explain` shows."""

    gap: float
    along: float
    across: float
    size: float


class Density(NamedTuple):
    """Shared out between the two directions. Only their product counts."""

    along: float
    across: float


class Reach(NamedTuple):
    by_moving: bool
    with_a_wait: bool


IMPOSSIBLE = Cost(math.inf, 0.0, 0.0, 0.0)


@inlined
def reach(tail: Any, head: Any, noise: float) -> Reach:
    """A cheap bound on where any object gets to."""
    before, after, elapsed = velocity_of(tail), velocity_of(head), head["t"] - tail["t"]
    way, mean, moving = place_of(head) - place_of(tail), 0.5 * (before + after), min(elapsed, _MOVING_SECONDS)
    speed_slack = _REACH_SPEED + _REACH_PER_SPEED * size(mean) + _REACH_PER_CHANGE * size(after - before)
    slack = max(_REACH + _REACH_IN_NOISE * noise + moving * speed_slack, 0.0)
    return Reach(squared(way - elapsed * mean) < slack**2, squared(way - moving * mean) < slack**2)


@inlined
def across_a_gap(site: Site, tracks: Tracks, earlier: int, later: int, gap: float) -> Cost:
    """The gap may also be an overlap that is too brief to say much."""
    tail, head = tracks.ends[earlier, TAIL], tracks.ends[later, HEAD]
    way, elapsed = place_of(head) - place_of(tail), head["t"] - tail["t"]
    bridged = size(way - (elapsed - max(gap, 0.0)) / 2 * (velocity_of(tail) + velocity_of(head)))
    if (min(bridged, size(way)) if len(tracks.going_in[earlier]) else bridged) > site.max_gap_distance:
        return IMPOSSIBLE

    odds = tail["odds"] + head["odds"]  # leaving + entering
    timing = odds - math.log(_p_gap(site, gap)) if gap >= 0 else _together(site, tracks, earlier, later, False)
    along, across = _p_motion(site, tail, head, tracks.kinds[earlier], tracks.kinds[later])
    across *= math.exp(site.confinement * min(size(way) / _ASTRAY, 1.0))
    if tracks.hides[earlier] and tracks.emerges[later] and gap > _LEAST_WAIT:
        along += _p_hideout(tracks, earlier, later, gap) / _p_gap(site, gap) / across
    alike = _alike(site, tracks.outlines[earlier], tracks.outlines[later], tracks.shares[earlier])
    return Cost(gap=timing, along=-math.log(along), across=-math.log(across), size=-math.log(alike))


@inlined
def _p_gap(site: Site, seconds: float) -> float:
    """Log-logistic about the typical gap, but for a share that is brief."""
    scaled = max(seconds, _LEAST_GAP) / site.typical_gap
    raised = scaled**site.gap_tail
    usual = site.gap_tail * raised / scaled / (1 + raised) ** 2
    short = math.exp(-scaled / _SHORT_GAP) / _SHORT_GAP
    return float((1 - _SHORT_GAPS) * usual + _SHORT_GAPS * short) / site.typical_gap


@inlined
def _p_motion(site: Site, tail: Any, head: Any, kind: int, other_kind: int) -> Density:
    elapsed = head["t"] - tail["t"]
    moving = Density(0.0, 0.0)
    if elapsed <= _MOVING_SECONDS or reach(tail, head, site.noise).by_moving:
        moving = _moved_for(site, tail, head, kind, other_kind, elapsed)
    if elapsed <= _MOVING_SECONDS:
        return moving
    waited = _moved_for(site, tail, head, kind, other_kind, _MOVING_SECONDS)
    excess = (elapsed - _MOVING_SECONDS) ** 2
    waiting = _MOST_WAITING * excess / (excess + _WAITING_SECONDS**2) + _LEAST_WAITING
    joint = (1 - waiting) * moving.along * moving.across + waiting * waited.along * waited.across
    across = max(moving.across, waited.across)
    return Density(joint / across, across)


@step
def _moved_for(site: Site, tail: Any, head: Any, kind: int, other_kind: int, seconds: float) -> Density:
    """Where the two classes differ, either may be the true one."""
    misses = misses_of(tail, head, (OFFSET * site.noise) ** 2, seconds)
    best = _on_an_arc(misses, site.spreads[kind], site.scale)
    if other_kind != kind:
        other = _on_an_arc(misses, site.spreads[other_kind], site.scale)
        best = other if other.along * other.across > best.along * best.across else best
    joint = (1 - _SWERVING) * best.along * best.across + _SWERVING * _p_swerve(misses)
    across = max(best.across, math.sqrt(joint))
    return Density(joint / across, across)


@inlined
def _on_an_arc(misses: Misses, spreads: Array, scale: float) -> Density:
    return Density(
        along=_p_miss(misses, SPEED, spreads, scale) * _p_miss(misses, ALONG, spreads, scale),
        across=_p_miss(misses, TURN, spreads, scale) * _p_miss(misses, ACROSS, spreads, scale),
    )


@inlined
def _p_miss(misses: Misses, which: int, spreads: Array, scale: float) -> float:
    """Student's t."""
    variance, freedom = variance_of(misses, which, spreads[which], scale), spreads[which, FREEDOM]
    fall = math.exp(-(freedom + 1) / 2 * math.log(1 + misses.values[which] ** 2 / (freedom * variance)))
    return float(student_peak(freedom)) / math.sqrt(variance) * fall


@inlined
def _p_swerve(misses: Misses) -> float:
    """All four misses are large at once: Student's t in four dimensions."""
    values, each_second = misses.values, _SWERVE_AT_REST + _SWERVE_PER_SPEED * misses.speed
    change = misses.noise[SPEED] + each_second**2 * min(misses.elapsed, _SWERVE_SECONDS)
    miss = misses.noise[ALONG] + _SWERVE_MISS * change * misses.elapsed**2
    squares = (values[SPEED] ** 2 + values[TURN] ** 2) / change + (values[ALONG] ** 2 + values[ACROSS] ** 2) / miss
    peak = (1 + 2 / _SWERVE_FREEDOM) / ((2 * math.pi) ** 2 * change * miss)
    return float(peak / (1 + squares / _SWERVE_FREEDOM) ** ((_SWERVE_FREEDOM + 4) // 2))


@inlined
def _p_hideout(tracks: Tracks, earlier: int, later: int, seconds: float) -> float:
    """Waits follow half of a bell. Its cost is convex, so those who go in first come out first."""
    places = 0.0
    for hideout in range(len(tracks.going_in[earlier])):
        places += tracks.going_in[earlier, hideout] * tracks.coming_out[later, hideout]
    return places * math.sqrt(2 / math.pi) / _USUAL_WAIT * math.exp(-((seconds / _USUAL_WAIT) ** 2) / 2)


@inlined
def _alike(site: Site, one: Any, other: Any, class_share: float) -> float:
    classes = sizes = 1.0
    if one["class"] != NO_CLASS and other["class"] != NO_CLASS:
        classes = site.class_confusion + (one["class"] == other["class"]) * (1 - site.class_confusion) / class_share
    ratio = one["log_length"] - other["log_length"]
    if not math.isnan(ratio):
        sizes = _WILD_SIZES + (1 - _WILD_SIZES) * _p_size(ratio, site.size_error) / _p_size(ratio, site.size_variety)
    return classes * sizes


@inlined
def _p_size(ratio: float, spread: float) -> float:
    """Student's t, but for its constant."""
    return float(1 / (spread * (1 + (ratio / spread) ** 2 / _SIZE_FREEDOM) ** ((_SIZE_FREEDOM + 1) // 2)))


@step
def seen_at_once(site: Site, tracks: Tracks, earlier: int, later: int, is_duplicate: bool) -> Cost:
    one, other, near = tracks.outlines[earlier], tracks.outlines[later], _NEAR + _NEAR_IN_NOISE * site.noise
    if size(one["middle"] - other["middle"]) >= one["radius"] + other["radius"] + near:
        return IMPOSSIBLE
    start, stop = max(one["first"], other["first"]), min(one["last"], other["last"])
    if size(_apart(tracks, earlier, later, (start + stop) / 2)) >= near:
        return IMPOSSIBLE

    step_seconds = (stop - start) / _SAMPLES
    first, last = start + step_seconds / 2, stop - step_seconds / 2
    bearings = tracks.ends[earlier, TAIL]["bearing"] + tracks.ends[later, HEAD]["bearing"]
    forward = facing(_place_at(tracks, one, last) - _place_at(tracks, one, first) + bearings)
    along = across = 0.0  # mean squares
    for sample in range(_SAMPLES):
        apart = _apart(tracks, earlier, later, first + sample * step_seconds) * forward
        along, across = along + apart.real**2 / _SAMPLES, across + apart.imag**2 / _SAMPLES

    noise = min(max(_OWN_NOISE * max(one["noise"], other["noise"]), _LEAST_NOISE * site.noise), site.noise)
    length, width = (one["bulk"].real + other["bulk"].real) / 2, (one["bulk"].imag + other["bulk"].imag) / 2
    along_variance, across_variance = 2 * noise**2 + (_WANDER * length) ** 2, 2 * noise**2 + (_WANDER * width) ** 2
    has_room = along / max(_ROOM * length, 2 * noise) ** 2 + across / max(_ROOM * width, 2 * noise) ** 2 >= 1
    if has_room or along / along_variance + across / across_variance >= _AGREEING:
        return IMPOSSIBLE
    return Cost(
        gap=_together(site, tracks, earlier, later, is_duplicate),
        along=-student(math.sqrt(along), along_variance, _APART_FREEDOM),
        across=-student(math.sqrt(across), across_variance, _APART_FREEDOM),
        size=-math.log(_alike(site, one, other, tracks.shares[earlier])),
    )


@inlined
def _together(site: Site, tracks: Tracks, earlier: int, later: int, is_duplicate: bool) -> float:
    on_foot = max(tracks.outlines[earlier]["bulk"].real, tracks.outlines[later]["bulk"].real) < _ON_FOOT
    others = math.exp(-site.birth_cost) + (_COMPANIONS if on_foot else 0.0)
    # An overlap is one way for a track to break, so it is rare where tracks seldom break at all.
    breaking = 1.0 if is_duplicate else 1 - site.exit_share
    return math.log(others * _OVERLAP_SECONDS / (breaking * site.overlap_share))


@inlined
def _apart(tracks: Tracks, earlier: int, later: int, time: float) -> complex:
    return _place_at(tracks, tracks.outlines[later], time) - _place_at(tracks, tracks.outlines[earlier], time)


@inlined
def _place_at(tracks: Tracks, outline: Any, time: float) -> complex:
    low, high = outline["first_knot"] + 1, outline["stop_knot"] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if tracks.knots[middle]["t"] < time else (low, middle)
    early, late = tracks.knots[low - 1], tracks.knots[low]
    share = (time - early["t"]) / max(late["t"] - early["t"], 1e-9)
    return complex(place_of(early) + share * (place_of(late) - place_of(early)))
