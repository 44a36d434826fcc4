"""The cost of linking two tracks of boxes. `image_model` has its equation, and `link_terms` measures its terms."""

from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.models.image import weights
from ncc_pipeline.engine.models.image.link_terms import link_terms
from ncc_pipeline.engine.models.image.weights import Terms
from ncc_pipeline.engine.models.interface import HEAD, LINK, TAIL, Summaries
from ncc_pipeline.engine.models.lines import NO_CLASS, place, places_at, velocity
from ncc_pipeline.engine.models.pairs import Pairs
from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings, horizon

DUPLICATE_BELOW = 0.0
BRIEF_OVERLAP = 0.35  # seconds; a tracker may keep a lost track alive for as long

_MOST_RESIZING = 1.5  # the log ratio of two heights that may be linked
_PARKED = 2.0  # the least log-odds of a link whose `parked` is 1
_OTHER_CLASS = 4.0

# Two tracks that are seen at once.
_SAME_ODDS = 4.0  # the log-odds that they are one, if their boxes are equal
_SAME_BOX = 0.1  # of its size: the most by which two tracks of one object differ
_SAME_SIZE = 0.15  # likewise, as a log ratio
_OTHER_SIZE = 3 * _SAME_SIZE  # from which a pair is not worth a price
_OVERLAP_SAMPLES = 7

_GAP_TERMS = (
    "any",
    "log_gap",
    "overlapping",
    "at_edge",
    "crossing",
    "log_shorter",
    "log_longer",
    "bridging",
    "deforming",
    "log_unrest",
)


class Costs(NamedTuple):
    """Per pair. They add up to the link's cost."""

    gap: Array
    along: Array
    across: Array
    size: Array


class Pricing:
    def __init__(self, summaries: Summaries, settings: Settings) -> None:
        self.summaries, self.settings = summaries, settings
        times = summaries.outlines["time"]
        self.oldest = np.searchsorted(times, times - horizon(settings))

    def __call__(self, pairs: Pairs) -> list[tuple[Pairs, Array]]:
        brief = (pairs.inner == LINK) & (pairs.gap >= -BRIEF_OVERLAP)
        in_turn, at_once = self.within_reach(pairs.where(brief)), self._of_like_size(pairs.where(~brief))
        return [(in_turn, np.array(self._link_costs(in_turn))), (at_once, np.array(self._overlap_costs(at_once)))]

    def within_reach(self, pairs: Pairs) -> Pairs:
        """The distance that counts is that from where an object's own motion would take it, if that is nearer."""
        tails, heads = self.summaries.ends[pairs.earlier, TAIL], self.summaries.ends[pairs.later, HEAD]
        way, drift = place(heads) - place(tails), (heads["t"] - tails["t"]) * (velocity(tails) + velocity(heads)) / 2
        reach = self.settings.max_gap_distance * np.maximum(tails["scale"], heads["scale"])
        alike = np.abs(np.log(heads["scale"] / tails["scale"])) < _MOST_RESIZING
        return pairs.where((np.minimum(np.abs(way), np.abs(way - drift)) <= reach) & alike)

    def terms(self, pairs: Pairs) -> Terms:
        return link_terms(self.summaries, pairs, self.oldest, self.settings)

    def _link_costs(self, pairs: Pairs) -> Costs:
        terms, birth_cost = self.terms(pairs), self.settings.birth_cost

        def against(*names: str) -> Array:
            return -weights.log_odds({name: terms[name] for name in names}, weights.LINK)

        eagerness = weights.EAGERNESS * (1 - terms["deforming"] * terms["bridging"])
        costs = Costs(
            gap=against(*_GAP_TERMS) - (eagerness + birth_cost),
            along=against("x_miss", "x_speed", "nearness", "parked"),
            across=against("y_miss", "y_speed"),
            size=against("height"),
        )
        # A parked car comes back as the same box however long it was hidden, which no sum of terms can say.
        least_odds = _PARKED * (2 * terms["parked"] - 1)
        excess = (least_odds > 0) * np.maximum(0.0, np.sum(costs, axis=0) + least_odds + birth_cost)
        return costs._replace(gap=costs.gap - excess, size=costs.size + self._class_costs(pairs))

    def _overlap_costs(self, pairs: Pairs) -> Costs:
        """One camera sees an object once. So two tracks at once are one only if they have all but the same box."""
        outlines, ends = self.summaries.outlines, self.summaries.ends
        start = np.maximum(outlines["first"][pairs.earlier], outlines["first"][pairs.later])
        stop = np.minimum(outlines["last"][pairs.earlier], outlines["last"][pairs.later])
        box, (x_square, y_square) = ends[pairs.earlier, TAIL], np.zeros((2, len(start)))
        for share in (np.arange(_OVERLAP_SAMPLES) + 0.5) / _OVERLAP_SAMPLES:
            times = start + share * (stop - start)
            apart = places_at(self.summaries, pairs.earlier, times) - places_at(self.summaries, pairs.later, times)
            x_square += (apart.real / box["breadth"]) ** 2 / _OVERLAP_SAMPLES
            y_square += (apart.imag / box["scale"]) ** 2 / _OVERLAP_SAMPLES
        usual_heights = self._size_difference(pairs, "log_width")
        end_heights = np.abs(np.log(ends["scale"][pairs.later, HEAD] / box["scale"]))
        unlike = np.where(pairs.inner == LINK, np.minimum(usual_heights, end_heights), usual_heights) / _SAME_SIZE
        return Costs(
            gap=np.full(len(start), -_SAME_ODDS),
            along=_SAME_ODDS * x_square / _SAME_BOX**2,
            across=_SAME_ODDS * y_square / _SAME_BOX**2,
            size=_SAME_ODDS * unlike**2 + self._class_costs(pairs),
        )

    def _of_like_size(self, pairs: Pairs) -> Pairs:
        breadths, heights = self._size_difference(pairs, "log_length"), self._size_difference(pairs, "log_width")
        return pairs.where(np.maximum(breadths, heights) < _OTHER_SIZE)

    def _size_difference(self, pairs: Pairs, size: str) -> Array:
        """0 where either is unknown."""
        sizes = self.summaries.outlines[size]
        return np.asarray(np.abs(np.nan_to_num(sizes[pairs.earlier] - sizes[pairs.later])))

    def _class_costs(self, pairs: Pairs) -> Array:
        classes = self.summaries.outlines["class"]
        one, other = classes[pairs.earlier], classes[pairs.later]
        return np.asarray(_OTHER_CLASS * ((one != other) & (one != NO_CLASS) & (other != NO_CLASS)))
