"""The cost of linking two tracks of boxes: the log-odds against, as a weighted sum of terms."""

import numpy as np

from ncc_pipeline.engine.models.image import camera, weights
from ncc_pipeline.engine.models.image.weights import Terms
from ncc_pipeline.engine.models.interface import HEAD, LINK, TAIL, Summaries
from ncc_pipeline.engine.models.lines import NO_CLASS, place, places_at, student, velocity
from ncc_pipeline.engine.models.pairs import Pairs
from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings, horizon

DUPLICATE_BELOW = 0.0

BRIEF_OVERLAP = 0.35  # seconds; a tracker may keep a lost track alive for as long
_SAME_BOX = 0.1  # of its size: the most by which two tracks of one object differ
_SAME_SIZE = 0.15
_OVERLAP_SAMPLES = 7
_OVERLAP_COST = -4.0
_PARKED = 2.0
_OTHER_CLASS = 4.0
_CUT = 0.35  # a box that an occluder has cut moves its middle by up to half the change in size
_SPEED_ERROR, _WANDER, _GROWTH = 0.15, 0.25, 0.08  # a share of the speed; box heights a second; a share a second
_FREEDOM = 3.0
_PARTS = (
    (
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
    ),
    ("x_miss", "x_speed", "nearness", "parked"),
    ("y_miss", "y_speed"),
    ("height",),
)


class Pricing:
    def __init__(self, summaries: Summaries, settings: Settings) -> None:
        self.summaries, self.settings = summaries, settings
        times = summaries.outlines["time"]
        self.oldest = np.searchsorted(times, times - horizon(settings))

    def __call__(self, pairs: Pairs) -> list[tuple[Pairs, Array]]:
        brief = (pairs.inner == LINK) & (pairs.gap >= -BRIEF_OVERLAP)
        near = self.within_reach(pairs.where(brief))
        terms = self.terms(near)
        costs = np.array([-weights.log_odds({name: terms[name] for name in part}, weights.LINK) for part in _PARTS])
        costs[0] -= weights.EAGERNESS * (1 - terms["deforming"] * terms["bridging"]) + self.settings.birth_cost
        # A parked car comes back as the same box however long it was hidden, which no sum of terms can say.
        parked = _PARKED * (2 * terms["parked"] - 1) * (terms["parked"] > 0.5)
        costs[0] -= (parked > 0) * np.maximum(0.0, costs.sum(axis=0) + parked + self.settings.birth_cost)
        costs[3] += self._classes(near)
        return [(near, costs), self._overlaps(pairs.where(~brief))]

    def within_reach(self, pairs: Pairs) -> Pairs:
        """The distance that counts is that from where an object's own motion would take it, if that is nearer."""
        tails, heads = self.summaries.ends[pairs.earlier, TAIL], self.summaries.ends[pairs.later, HEAD]
        way, drift = place(heads) - place(tails), (heads["t"] - tails["t"]) * (velocity(tails) + velocity(heads)) / 2
        reach = self.settings.max_gap_distance * np.maximum(tails["scale"], heads["scale"])
        alike = np.abs(np.log(heads["scale"] / tails["scale"])) < 1.5
        return pairs.where((np.minimum(np.abs(way), np.abs(way - drift)) <= reach) & alike)

    def terms(self, pairs: Pairs) -> Terms:
        settings, ends = self.settings, self.summaries.ends
        tails, heads = ends[pairs.earlier, TAIL], ends[pairs.later, HEAD]
        one, other = self.summaries.outlines[pairs.earlier], self.summaries.outlines[pairs.later]
        elapsed, gap = np.maximum(heads["t"] - tails["t"], 0.0), np.maximum(pairs.gap, 0.0)
        height, breadth = (np.sqrt(tails[size] * heads[size]) for size in ("scale", "breadth"))
        unrest = np.sqrt(one["unrest"] * other["unrest"])
        mean, change = (velocity(tails) + velocity(heads)) / 2, velocity(heads) - velocity(tails)
        miss, jolts = place(heads) - place(tails) - elapsed * mean, camera.jolts(self.summaries, pairs, self.oldest)
        speed_error, noise = (
            tails["speed_variance"] + heads["speed_variance"],
            tails["position_variance"] + heads["position_variance"],
        )
        terms = {}
        for axis, part, size, unit in (
            ("x", np.real, "breadth", (height + breadth) / 2),
            ("y", np.imag, "scale", height),
        ):
            carried = (_SPEED_ERROR * np.abs(part(mean)) / unit) ** 2
            variance = noise + (speed_error / 4 + carried) * elapsed**2 + unrest**2 * elapsed**3 / 12
            slack = _CUT * np.abs(heads[size] - tails[size])
            # The camera may have moved both, or the witnesses only themselves.
            misses = [np.maximum(np.abs(part(each)) - slack, 0) / unit for each in (miss, miss - jolts[0])]
            terms[f"{axis}_miss"] = np.logaddexp(*(student(each, variance, _FREEDOM) for each in misses))
            changes = [part(each) / unit for each in (change, change - jolts[1])]
            variance = speed_error + 4 * carried + unrest**2 * elapsed + 1e-4
            terms[f"{axis}_speed"] = np.logaddexp(*(student(each, variance, _FREEDOM) for each in changes))
        apart = np.hypot(*((heads["last_box"] - tails["last_box"])[:, :2] / np.array([breadth, height]).T).T)
        variance = settings.size_error**2 + (_GROWTH * elapsed) ** 2
        grown = elapsed * (tails["growth"] + heads["growth"]) / 4
        return terms | {
            "any": np.ones(len(gap)),
            "log_gap": np.log1p(gap / settings.typical_gap),
            "overlapping": (pairs.gap <= 0) * (1 + np.minimum(apart, 2.0)),
            "at_edge": tails["at_edge"] + heads["at_edge"],
            "crossing": tails["crossing"] + heads["crossing"],
            "log_shorter": np.log(np.minimum(np.minimum(one["count"], other["count"]), 100)),
            "log_longer": np.log(np.minimum(np.maximum(one["count"], other["count"]), 100)),
            # A tracker that knows objects again after such a hole had a reason to give this one a new id.
            "bridging": np.minimum(np.maximum(one["longest_hole"], other["longest_hole"]) / (gap + 0.3), 1.0),
            "deforming": np.maximum(one["deforming"], other["deforming"]),
            "log_unrest": np.log(unrest + 0.05),
            "nearness": -np.log1p((apart / (0.2 + _WANDER * gap + gap * np.abs(mean) / breadth)) ** 2),
            "parked": np.exp(
                -((apart / 0.1) ** 2)
                - ((np.abs(mean) + np.abs(change) / 2) / height / 0.08) ** 2
                - (np.log(heads["scale"] / tails["scale"]) / 0.1) ** 2
            ),
            "height": student(np.log(heads["scale"] / tails["scale"]) - grown, variance, _FREEDOM),
        }

    def _classes(self, pairs: Pairs) -> Array:
        one, other = (self.summaries.outlines["class"][rows] for rows in pairs[:2])
        return np.asarray(_OTHER_CLASS * ((one != other) & (one != NO_CLASS) & (other != NO_CLASS)))

    def _overlaps(self, pairs: Pairs) -> tuple[Pairs, Array]:
        """One camera sees an object once. So two tracks at once are one only if they have all but the same box."""
        outlines, ends = self.summaries.outlines, self.summaries.ends
        sizes = np.abs(
            [
                np.nan_to_num(outlines[size][pairs.earlier] - outlines[size][pairs.later])
                for size in ("log_length", "log_width")
            ]
        )
        pairs, sizes = pairs.where(sizes.max(axis=0) < 3 * _SAME_SIZE), sizes[:, sizes.max(axis=0) < 3 * _SAME_SIZE]
        start = np.maximum(outlines["first"][pairs.earlier], outlines["first"][pairs.later])
        stop = np.minimum(outlines["last"][pairs.earlier], outlines["last"][pairs.later])
        box, squares = ends[pairs.earlier, TAIL], np.zeros((2, len(start)))
        for share in (np.arange(_OVERLAP_SAMPLES) + 0.5) / _OVERLAP_SAMPLES:
            one, other = (places_at(self.summaries, rows, start + share * (stop - start)) for rows in pairs[:2])
            squares += (
                np.array([(one - other).real / box["breadth"], (one - other).imag / box["scale"]]) ** 2
                / _OVERLAP_SAMPLES
            )
        heights = np.abs(np.log(ends["scale"][pairs.later, HEAD] / box["scale"]))
        unlike = np.where(pairs.inner == LINK, np.minimum(sizes[1], heights), sizes[1]) / _SAME_SIZE
        along, across = -_OVERLAP_COST * squares / _SAME_BOX**2
        return pairs, np.array(
            [np.full(len(start), _OVERLAP_COST), along, across, -_OVERLAP_COST * unlike**2 + self._classes(pairs)]
        )
