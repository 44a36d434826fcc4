"""Candidates for models that price many pairs at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import in_parallel
from ncc_pipeline.engine.models.interface import CANDIDATE, LINK, PARTS, Limits, Summaries
from ncc_pipeline.fragments import Array, concatenated_ranges, in_blocks, joined
from ncc_pipeline.settings import Settings, horizon

_PAIRS_AT_ONCE = 100_000


class Pairs(NamedTuple):
    earlier: Array
    later: Array
    gap: Array  # negative where they overlap
    inner: Array  # the one that lies within the other in time, or LINK

    def where(self, chosen: Array) -> "Pairs":
        places = np.flatnonzero(chosen)
        return Pairs(*(column[places] for column in self))


Pricing = Callable[[Pairs], list[tuple[Pairs, Array]]]
"""Returns the pairs that are worth a price, in groups, each with its costs by [part, pair]."""


def candidates_of(
    summaries: Summaries, first_new: int, settings: Settings, limits: Limits, pricing: Pricing, duplicate_below: float
) -> Array:
    first, last = (np.array(summaries.outlines[name]) for name in ("first", "last"))

    def price(rows: Array, oldest: Array) -> Array:
        counts = np.maximum(rows - oldest, 0)
        earlier, later = concatenated_ranges(rows - counts, rows), np.repeat(rows, counts)
        gap, after = first[later] - last[earlier], first[later] >= first[earlier]
        contains = first[later] <= first[earlier]  # by a corrected clock, the earlier may still end a moment later
        inner = np.where(after & (last[later] <= last[earlier]), later, np.where(contains, earlier, LINK))
        pairs = Pairs(earlier, later, gap, inner).where(gap <= settings.max_gap)
        return joined([_records(*priced) for priced in pricing(pairs)])

    return cheapest_of(summaries, first_new, settings, limits, price, duplicate_below)


def cheapest_of(
    summaries: Summaries,
    first_new: int,
    settings: Settings,
    limits: Limits,
    price: Callable[[Array, Array], Array],
    duplicate_below: float,
) -> Array:
    """`price` gives the candidates of some rows, each against those from its oldest possible predecessor on."""
    times, first = (np.array(summaries.outlines[name]) for name in ("time", "first"))
    slack = max((abs(sensor.time) for sensor in settings.sensors), default=0.0)
    oldest = np.searchsorted(times, np.maximum(times - horizon(settings), first - settings.max_gap - slack))

    def share(start: int, stop: int) -> Array:
        rows = np.arange(start, stop)
        blocks = in_blocks(rows, rows - oldest[rows], _PAIRS_AT_ONCE)
        return joined([_cheapest(price(some, oldest[some]), limits, duplicate_below) for some in blocks])

    return joined(in_parallel(share, first_new, len(times)))


def _records(pairs: Pairs, costs: Array) -> Array:
    records = np.empty(len(pairs.gap), CANDIDATE)
    records["later"], records["earlier"], records["inner"] = pairs.later, pairs.earlier, pairs.inner
    records["cost"] = costs[0] + costs[1] + costs[2] + costs[3]
    for name, part in zip(PARTS, costs):
        records[name] = part
    return records


def _cheapest(found: Array, limits: Limits, duplicate_below: float) -> Array:
    found = np.compress(found["cost"] < np.where(found["inner"] == LINK, limits.ceiling, duplicate_below), found)
    found = np.take(found, np.lexsort((found["earlier"], found["cost"], found["inner"] == LINK, found["later"])))
    group = 2 * found["later"].astype(np.int64) + (found["inner"] == LINK)
    rank = np.arange(len(found)) - np.searchsorted(group, group)
    return np.compress((rank < limits.most) | (found["inner"] != LINK), found)
