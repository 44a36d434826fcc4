"""The highway model."""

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
