"""The highway model, in feet and seconds.

A link from the tail of one fragment to the head of another costs (`link.py`)

    cost = -log(gap · along · across · size)

    gap     = typical_gap / (typical_gap + seconds unseen)² / births
    across  = keeping + changing
    along   = (in_lane · keeping + coasting · changing) / across
    size    = for length and for width: wild + (1 - wild) · t(log ratio; size_error) / t(log ratio; size_variety)

    keeping  = (1 - chance of a lane change) · t(shift in y)
    changing = chance of a lane change · t(shift in y, less the sideways motion under way)
    coasting = t(miss in x, change of speed) under white-noise acceleration, which is now and then abrupt
    in_lane  = trust · following + (1 - trust) · coasting
    following = t(miss in x, miss in speed) from where its lane traces the vehicle back to (`lane_history.py`)

Here t is Student's density, and `trust` grows with the gap; it is 0 where the lane is not traced. For two fragments
that are seen at once, `along` is t(distance in x, its drift) and `across` is t(distance in y), over the shared time.

Including a fragment costs `inclusion_cost` plus its log-odds of being a false detection (`summary.py`):

    doubt + _ANY_FRAGMENT + _PER_SECOND · seconds seen + _UNSTEADY · unsteady · brief + _IMPOSSIBLE · too_fast

`doubt` is the detector's own log-odds, and `unsteady` and `brief` run from 0 to 1. The seconds count up to
`_CONVINCING_SECONDS`, and only a fragment that is shorter than that can be too fast.
"""

from ncc_pipeline.engine.models.highway import physics
from ncc_pipeline.engine.models.highway.candidates import find_candidates
from ncc_pipeline.engine.models.highway.road import Road
from ncc_pipeline.engine.models.highway.summary import summarise
from ncc_pipeline.engine.models.interface import Limits, Model, PathPrior, Summaries
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import one_foot

_KNOT_SECONDS = 1.0
_LIMIT_MARGIN = 0.995  # so that differences of the rounded output keep to the limit too
_MATCHING_FEET = 8.0  # less than a lane, and half a car
_PATH = PathPrior(noise_share=(2.2, 0.8), acceleration_seconds=(1.0, 0.6), speed_seconds=(12.0, 1.2), isotropic=False)


class HighwayModel(Model):
    """Along the road, white-noise acceleration or the motion of the lane; across it, keeping or changing lanes."""

    @property
    def unit(self) -> float:
        return one_foot(self.settings)

    def summarise(self, fragments: Fragments) -> Summaries:
        summaries = self.blank_summaries(fragments, _KNOT_SECONDS)
        summarise(fragments, summaries, Road.of(self.settings))
        return summaries

    def candidates(self, summaries: Summaries, first_new: int, limits: Limits) -> Array:
        return find_candidates(summaries, first_new, Road.of(self.settings), limits)

    @property
    def path(self) -> PathPrior:
        return _PATH._replace(limit=_LIMIT_MARGIN * self.settings.max_acceleration / self.unit)

    def matching_distance(self, result: Stitched) -> float:
        return _MATCHING_FEET * self.unit

    def plausibility(self, result: Stitched) -> dict[str, float]:
        return physics.violations(result, self.unit)
