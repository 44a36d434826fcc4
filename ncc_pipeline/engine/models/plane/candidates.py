"""Price each fragment against those that ended within reach before it."""

import numpy as np

from ncc_pipeline.engine.jit import kernel
from ncc_pipeline.engine.models import pairs
from ncc_pipeline.engine.models.interface import CANDIDATE, HEAD, LINK, TAIL, Limits, Summaries
from ncc_pipeline.engine.models.plane.link import across_a_gap, reach, seen_at_once
from ncc_pipeline.engine.models.plane.site import Site, Tracks, site_of, tracks_of
from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings

_DUPLICATE_BELOW = -3.0  # joining a duplicate is for good, so it takes more evidence than a link
_LEAST_OVERLAP = 0.5  # seconds; in less, the ends say more than the shared stretch


def find_candidates(summaries: Summaries, first_new: int, settings: Settings, unit: float, limits: Limits) -> Array:
    site, tracks = site_of(settings, unit), tracks_of(summaries, settings, unit)

    def price(rows: Array, oldest: Array) -> Array:
        found = np.empty(np.maximum(rows - oldest, 0).sum(), CANDIDATE)
        return found[: _price(site, tracks, rows, oldest, max(limits.ceiling, _DUPLICATE_BELOW), found)]

    return pairs.cheapest_of(summaries, first_new, settings, limits, price, _DUPLICATE_BELOW)


@kernel
def _price(site: Site, tracks: Tracks, rows: Array, oldest: Array, ceiling: float, found: Array) -> int:
    """Returns how many were found."""
    count = 0
    for place in range(len(rows)):
        later = rows[place]
        head = tracks.ends[later, HEAD]
        first, last = tracks.outlines[later]["first"], tracks.outlines[later]["last"]
        for earlier in range(oldest[place], later):
            one = tracks.outlines[earlier]
            gap = first - one["last"]
            if gap > site.max_gap:
                continue
            # By a corrected clock, the earlier may still end a moment later.
            inner = (
                later if first >= one["first"] and last <= one["last"] else earlier if first <= one["first"] else LINK
            )
            if inner == LINK and gap >= -_LEAST_OVERLAP:
                near = reach(tracks.ends[earlier, TAIL], head, site.noise)
                if not (near.by_moving or near.with_a_wait or (tracks.hides[earlier] and tracks.emerges[later])):
                    continue
                cost = across_a_gap(site, tracks, earlier, later, gap)
            else:
                cost = seen_at_once(site, tracks, earlier, later, inner != LINK)
            total = cost.gap + cost.along + cost.across + cost.size
            if total < ceiling:
                record = found[count]
                record["later"], record["earlier"], record["inner"], record["cost"] = later, earlier, inner, total
                record["gap"], record["along"], record["across"], record["size"] = cost
                count += 1
    return count
