"""Find and price what each new fragment might continue or duplicate."""

import math
from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import in_parallel, kernel, step
from ncc_pipeline.engine.models.highway import lane_history
from ncc_pipeline.engine.models.highway.link import Parts, best_sizes, road_link, road_overlap, road_sizes
from ncc_pipeline.engine.models.highway.road import Road
from ncc_pipeline.engine.models.interface import CANDIDATE, HEAD, LINK, TAIL, Limits, Summaries
from ncc_pipeline.fragments import Array, joined

_BIN = 250.0  # feet of x
_DUPLICATE_ABOVE = math.exp(7)  # joining a duplicate is for good, so it takes more evidence than a link
_LEAST_OVERLAP = 0.5  # seconds; in less, the ends say more than the shared stretch
_BACKWARDS = 20.0  # how far noise can seem to move a vehicle back, in standard errors
_SIDEWAYS = 2.5  # lanes
_USUAL_CANDIDATES = 8  # of a fragment; room for more is made when it is needed


class _Index(NamedTuple):
    """Fragments sorted by the bin of their tail, then by arrival."""

    fragments: Array
    bins: Array
    times: Array
    x: Array
    y: Array


def find_candidates(summaries: Summaries, first_new: int, road: Road, limits: Limits) -> Array:
    """Candidates for the fragments from `first_new` on, in order of `later`."""
    tails = summaries.ends[:, TAIL]
    bins = np.floor(tails["x"] / _BIN).astype(np.int64)
    order = np.argsort(bins, kind="stable")
    index = _Index(order, bins[order], summaries.outlines["time"][order], tails["x"][order], tails["y"][order])
    shares = in_parallel(lambda start, stop: _find(summaries, index, road, limits, start, stop), first_new, len(bins))
    return joined(shares)


@kernel
def _find(summaries: Summaries, index: _Index, road: Road, limits: Limits, start: int, stop: int) -> Array:
    found, count = np.empty(_USUAL_CANDIDATES * (stop - start), CANDIDATE), 0
    nearby, neighbours = np.empty(stop, np.int64), np.empty(stop, np.int64)
    lane = lane_history.new_lane()
    for later in range(start, stop):
        near, in_lane = _look_around(summaries, index, later, road, nearby, neighbours)
        if count + near > len(found):
            larger = np.empty(2 * (count + near), CANDIDATE)
            for place in range(count):
                larger[place] = found[place]
            found = larger
        steps, direction = 0, summaries.outlines[later]["direction"]
        if near and in_lane:
            steps, direction = lane_history.trace_back(summaries, later, neighbours[:in_lane], lane, road)
        count += _price(summaries, later, nearby[:near], lane.path[:steps], direction, road, limits, found[count:])
    return found[:count]


@step
def _look_around(
    summaries: Summaries, index: _Index, later: int, road: Road, nearby: Array, neighbours: Array
) -> tuple[int, int]:
    """List the earlier fragments that end within reach, and those that show what the lane did."""
    outline, head, tail = summaries.outlines[later], summaries.ends[later, HEAD], summaries.ends[later, TAIL]
    reach, direction = road.max_distance, outline["direction"]
    low = min(head["x"], tail["x"]) - (reach if direction >= 0 else _BIN)
    high = max(head["x"], tail["x"]) + (reach if direction <= 0 else _BIN)
    since = max(outline["time"] - road.horizon, outline["first"] - road.max_gap)
    congested = abs(head["vx"]) < road.congested_speed
    if congested:
        low, high = min(low, head["x"] - lane_history.BEHIND), max(high, head["x"] + lane_history.BEHIND)
    sideways = _SIDEWAYS * road.lane_width + abs(tail["y"] - head["y"])

    near = in_lane = 0
    place = _first_at_least(index.bins, math.floor(low / _BIN), 0, len(index.bins))
    while place < len(index.bins) and index.bins[place] <= high / _BIN:
        bin_stop = _first_at_least(index.bins, index.bins[place] + 1, place, len(index.bins))
        for entry in range(_first_at_least(index.times, since, place, bin_stop), bin_stop):
            earlier, beside = index.fragments[entry], abs(index.y[entry] - head["y"])
            if earlier >= later:
                break
            if congested and beside <= lane_history.IN_LANE * road.lane_width:
                neighbours[in_lane] = earlier
                in_lane += 1
            if beside <= sideways:
                ahead = direction * (index.x[entry] - head["x"])
                if index.times[entry] >= outline["first"] or ahead <= _BACKWARDS * road.noise:
                    nearby[near] = earlier
                    near += 1
        place = bin_stop
    return near, in_lane


@step
def _price(
    summaries: Summaries,
    later: int,
    nearby: Array,
    path: Array,
    direction: float,
    road: Road,
    limits: Limits,
    found: Array,
) -> int:
    """Write duplicates and the cheapest links to `found`, each kind by rising cost. Returns their number."""
    new, head = summaries.outlines[later], summaries.ends[later, HEAD]
    count, links, least_link, best = 0, 0, math.exp(-limits.ceiling), best_sizes(road)
    for earlier in nearby:
        old, tail = summaries.outlines[earlier], summaries.ends[earlier, TAIL]
        gap = new["first"] - old["last"]
        if gap > road.max_gap or old["direction"] * new["direction"] < 0:
            continue
        if gap > 0 and abs(head["x"] - tail["x"]) > road.max_distance:
            continue
        inner, least = LINK, least_link
        if old["first"] <= new["first"] and new["last"] <= old["last"]:
            inner, least = later, _DUPLICATE_ABOVE
        elif new["first"] <= old["first"]:  # by a corrected clock, the earlier may still end a moment later
            inner, least = earlier, _DUPLICATE_ABOVE
        if inner == LINK and gap >= -_LEAST_OVERLAP:
            parts = road_link(tail, head, gap, path, direction, road)
        else:
            parts = road_overlap(summaries.knots, old, new, least / best, road)
        motion = parts.gap * parts.along * parts.across
        if motion * best > least:
            parts = Parts(parts.gap, parts.along, parts.across, road_sizes(old, new, road))
        if not motion * parts.size > least:
            continue
        _insert(found, count, later, earlier, inner, parts)
        if inner != LINK or links < limits.most:
            count, links = count + 1, links + (inner == LINK)
        if links == limits.most:
            least_link = math.exp(-found[count - 1]["cost"])
    return count


@step
def _insert(found: Array, count: int, later: int, earlier: int, inner: int, parts: Parts) -> None:
    cost, place = -math.log(parts.gap * parts.along * parts.across * parts.size), count
    while place and (found[place - 1]["inner"] == LINK, found[place - 1]["cost"]) > (inner == LINK, cost):
        found[place] = found[place - 1]
        place -= 1
    entry = found[place]
    entry["later"], entry["earlier"], entry["inner"], entry["cost"] = later, earlier, inner, cost
    entry["gap"], entry["along"] = -math.log(parts.gap), -math.log(parts.along)
    entry["across"], entry["size"] = -math.log(parts.across), -math.log(parts.size)


@step
def _first_at_least(values: Array, bound: float, low: int, high: int) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < bound else (low, middle)
    return low
