"""Find and price what each new fragment might continue or duplicate.

The answer for a fragment depends only on the fragments of the horizon before it, not on the
solver. So it is the same in any batch, and fragments can be priced side by side.
"""

import math
from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.costs import traffic
from ncc_pipeline.engine.costs.link import BEST_SIZES, Parts, image_link, road_link, road_overlap, road_sizes
from ncc_pipeline.engine.costs.model import HEAD, TAIL, Model, Summaries
from ncc_pipeline.engine.jit import in_parallel, kernel, step
from ncc_pipeline.fragments import Array, joined

CANDIDATE = np.dtype(
    [("later", "i4"), ("earlier", "i4"), ("inner", "i8"), ("cost", "f8"), *((part, "f4") for part in Parts._fields)]
)
LINK = -1  # the `inner` of a candidate in which neither fragment lies inside the other

_BIN = 250.0  # feet or pixels of x
_DUPLICATE_ABOVE = math.exp(7)  # joining a duplicate is for good, so it takes more evidence than a link
_LEAST_OVERLAP = 0.5  # seconds; in less, the ends say more than the shared stretch
_BACKWARDS = 20.0  # how far noise can seem to move a vehicle back, in standard errors
_SIDEWAYS = 30.0  # feet: two lanes and a half


class Limits(NamedTuple):
    ceiling: float  # links that cost this much are dropped
    most: int  # links kept per fragment, cheapest first


class _Index(NamedTuple):
    """Fragments sorted by the bin of their tail, then by arrival."""

    fragments: Array
    bins: Array
    times: Array
    x: Array
    y: Array


def find_candidates(summaries: Summaries, first_new: int, model: Model, limits: Limits) -> Array:
    """Candidates for the fragments from `first_new` on, in order of `later`."""
    tails = summaries.ends[:, TAIL]
    bins = np.floor(tails["x"] / _BIN).astype(np.int64)
    order = np.argsort(bins, kind="stable")
    index = _Index(order, bins[order], summaries.outlines["time"][order], tails["x"][order], tails["y"][order])
    shares = in_parallel(lambda start, stop: _find(summaries, index, model, limits, start, stop), first_new, len(bins))
    return joined(shares)


@kernel
def _find(summaries: Summaries, index: _Index, model: Model, limits: Limits, start: int, stop: int) -> Array:
    found, count = np.empty(8 * (stop - start), CANDIDATE), 0
    nearby, neighbours = np.empty(stop, np.int64), np.empty(stop, np.int64)
    lane = traffic.new_lane()
    for later in range(start, stop):
        near, in_lane = _look_around(summaries, index, later, model, nearby, neighbours)
        if count + near > len(found):
            larger = np.empty(2 * (count + near), CANDIDATE)
            for place in range(count):
                larger[place] = found[place]
            found = larger
        steps, direction = 0, summaries.outlines[later]["direction"]
        if near and in_lane:
            steps, direction = traffic.trace_back(summaries, later, neighbours[:in_lane], lane, model)
        count += _price(summaries, later, nearby[:near], lane.path[:steps], direction, model, limits, found[count:])
    return found[:count]


@step
def _look_around(
    summaries: Summaries, index: _Index, later: int, model: Model, nearby: Array, neighbours: Array
) -> tuple[int, int]:
    """List the earlier fragments that end within reach, and those that show what the lane did."""
    outline, head, tail = summaries.outlines[later], summaries.ends[later, HEAD], summaries.ends[later, TAIL]
    reach, direction = model.max_distance * head["scale"], outline["direction"]
    low = min(head["x"], tail["x"]) - (reach if direction >= 0 else _BIN)
    high = max(head["x"], tail["x"]) + (reach if direction <= 0 else _BIN)
    since = max(outline["time"] - model.horizon, outline["first"] - model.max_gap)
    congested = model.highway and abs(head["vx"]) < traffic.CONGESTED
    if congested:
        low, high = min(low, head["x"] - traffic.BEHIND), max(high, head["x"] + traffic.BEHIND)
    sideways = _SIDEWAYS + abs(tail["y"] - head["y"]) if model.highway else math.inf

    near = in_lane = 0
    place = _first_at_least(index.bins, math.floor(low / _BIN), 0, len(index.bins))
    while place < len(index.bins) and index.bins[place] <= high / _BIN:
        bin_stop = _first_at_least(index.bins, index.bins[place] + 1, place, len(index.bins))
        for entry in range(_first_at_least(index.times, since, place, bin_stop), bin_stop):
            earlier, beside = index.fragments[entry], abs(index.y[entry] - head["y"])
            if earlier >= later:
                break
            if congested and beside <= traffic.HALF_LANE:
                neighbours[in_lane] = earlier
                in_lane += 1
            if beside <= sideways:
                ahead = direction * (index.x[entry] - head["x"])
                if index.times[entry] >= outline["first"] or ahead <= _BACKWARDS * model.noise:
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
    model: Model,
    limits: Limits,
    found: Array,
) -> int:
    """Write duplicates and the cheapest links to `found`, each kind by rising cost. Returns their number."""
    new, head = summaries.outlines[later], summaries.ends[later, HEAD]
    count, links, least_link = 0, 0, math.exp(-limits.ceiling)
    for earlier in nearby:
        old, tail = summaries.outlines[earlier], summaries.ends[earlier, TAIL]
        gap = new["first"] - old["last"]
        if gap > model.max_gap or old["direction"] * new["direction"] < 0:
            continue
        if gap > 0 and abs(head["x"] - tail["x"]) > model.max_distance * head["scale"]:
            continue
        inner, least = LINK, least_link
        if old["first"] <= new["first"] and new["last"] <= old["last"]:
            inner, least = later, _DUPLICATE_ABOVE
        elif new["first"] <= old["first"] and old["last"] <= new["last"]:
            inner, least = earlier, _DUPLICATE_ABOVE
        elif new["first"] < old["first"]:
            continue
        if not model.highway:
            if gap <= 0:  # one camera sees an object once, so two boxes in a frame are two objects
                continue
            parts = image_link(tail, head, gap, model)
        elif inner == LINK and gap >= -_LEAST_OVERLAP:
            parts = road_link(tail, head, gap, path, direction, model)
        else:
            parts = road_overlap(summaries.knots, old, new, least / BEST_SIZES, model)
        motion = parts.gap * parts.along * parts.across
        if model.highway and motion * BEST_SIZES > least:
            parts = Parts(parts.gap, parts.along, parts.across, road_sizes(old, new))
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
