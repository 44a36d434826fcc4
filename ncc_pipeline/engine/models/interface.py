"""What a model is: how it keeps a fragment, prices its links, and expects its objects to move."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ncc_pipeline.fragments import Array, Fragments, T, joined
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings

HEAD, TAIL = 0, 1
LINK = -1  # the `inner` of a candidate in which neither fragment lies inside the other
PARTS = ("gap", "along", "across", "size")  # of a link's cost

# A model may add fields to these three.
OUTLINE = [
    ("time", "f8"),  # the stored last timestamp, which orders the stream
    ("first", "f8"),
    ("last", "f8"),  # of the usable points, by the corrected clock
    ("log_length", "f8"),  # NaN where unknown
    ("log_width", "f8"),
    ("direction", "f8"),  # along x: +1, -1, or 0 where unknown
    ("false_odds", "f8"),  # log-odds of a false detection
    ("first_knot", "i4"),
    ("stop_knot", "i4"),
]
# A line through the first or last points, anchored at their mean time, where its errors are independent.
END = [(name, "f8") for name in ("t", "x", "y", "vx", "vy", "position_variance", "speed_variance", "scale")]
KNOT = [("t", "f8"), ("x", "f8"), ("y", "f8")]

CANDIDATE = np.dtype(
    [("later", "i4"), ("earlier", "i4"), ("inner", "i8"), ("cost", "f8"), *((part, "f4") for part in PARTS)]
)

_LEAST_DOUBT = 0.01  # of a detector's


class Summaries(NamedTuple):
    """Lengths are in the model's own unit."""

    outlines: Array
    ends: Array  # [fragment, HEAD or TAIL]
    knots: Array  # the denoised path


class Limits(NamedTuple):
    ceiling: float  # links that cost this much are dropped
    most: int  # links kept per fragment, cheapest first


class PathPrior(NamedTuple):
    """A speed that wanders by `acceleration_noise`, smoothly, and returns to its mean. Pairs are for x and y."""

    noise_share: tuple[float, float]
    acceleration_seconds: tuple[float, float]  # over which an acceleration persists
    speed_seconds: tuple[float, float]  # likewise
    isotropic: bool
    limit: float | None = None  # on acceleration. With one, motion is also one-way along x.
    still: float | None = None  # what stays within this radius stands still


class Model(ABC):
    """Fragments given to a model are clean. Costs are negative log-likelihood ratios."""

    records: ClassVar[tuple[Any, Any, Any]] = (OUTLINE, END, KNOT)
    fewest_points: ClassVar[int] = 2

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @property
    @abstractmethod
    def unit(self) -> float:
        """The model's unit of length, in the stream's."""

    @abstractmethod
    def summarise(self, fragments: Fragments) -> Summaries:
        """What is kept of each fragment. It depends on that fragment alone."""

    @abstractmethod
    def candidates(self, summaries: Summaries, first_new: int, limits: Limits) -> Array:
        """What the fragments from `first_new` on might duplicate or continue: by `later`, duplicates first, by cost.

        The answer for a fragment depends only on those of the horizon before it, so it is the same in any batch.
        """

    @property
    def path(self) -> PathPrior | None:
        """None if its points are kept as they were seen, and not fitted with a spline."""
        return None

    def with_guides(self, members: Fragments) -> Fragments:
        """Add points that show a spline the way across the gaps of the trajectories that `trajectory_id` names."""
        return members

    @abstractmethod
    def matching_distance(self, result: Stitched) -> float:
        """How near a point must be to a true one to count as that."""

    def plausibility(self, result: Stitched) -> dict[str, float]:
        """Scores against the model's own physics."""
        return {}

    def no_summaries(self) -> Summaries:
        outline, end, knot = self.records
        return Summaries(np.zeros(0, outline), np.zeros((0, 2), end), np.zeros(0, knot))

    def blank_summaries(self, fragments: Fragments, knot_seconds: float) -> Summaries:
        """With the times and sizes filled in, and room for a knot at each end and about one to `knot_seconds`."""
        spans, (outline, end, knot) = fragments.spans, self.records
        outlines = np.zeros(len(fragments), outline)
        outlines["time"] = fragments.numbers("last_timestamp")
        outlines["first"], outlines["last"] = fragments.points[T, spans[:, 0]], fragments.points[T, spans[:, 1] - 1]
        for name in ("length", "width"):
            size = fragments.numbers(name) / self.unit
            outlines[f"log_{name}"] = np.log(np.where((size > 0) & np.isfinite(size), size, np.nan))
        inner = np.rint((outlines["last"] - outlines["first"]) / knot_seconds)
        counts = 2 + np.clip(inner, 0, (spans[:, 1] - spans[:, 0]) // 2).astype(np.int64)
        outlines["stop_knot"] = np.cumsum(counts)
        outlines["first_knot"] = outlines["stop_knot"] - counts
        return Summaries(outlines, np.zeros((len(fragments), 2), end), np.zeros(counts.sum(), knot))


def doubt(fragments: Fragments) -> Array:
    """Log-odds of a false detection by the detector's confidence: one more witness, and an overconfident one."""
    given = fragments.numbers("confidence")
    confidence = np.clip(np.where(given >= 0, given, 0.5), _LEAST_DOUBT, 1 - _LEAST_DOUBT)  # -1 stands for unknown
    odds: Array = np.log((1 - confidence) / confidence)
    return odds


def concatenated(parts: list[Summaries]) -> Summaries:
    whole = Summaries(*(joined(arrays) for arrays in zip(*parts)))
    knots_before = np.cumsum([0] + [len(part.knots) for part in parts[:-1]])
    for field in ("first_knot", "stop_knot"):
        whole.outlines[field] += np.repeat(knots_before, [len(part.outlines) for part in parts])
    return whole
