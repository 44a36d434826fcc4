"""The highway model."""

import numpy as np

from ncc_pipeline.engine.calibration.evidence import Evidence, Findings
from ncc_pipeline.engine.models.highway import estimators, physics, signs
from ncc_pipeline.engine.models.highway.candidates import find_candidates
from ncc_pipeline.engine.models.highway.road import Road
from ncc_pipeline.engine.models.highway.summary import summarise
from ncc_pipeline.engine.models.interface import Limits, Model, Resume, Summaries
from ncc_pipeline.engine.reconstruction.piece_fitting import Fit
from ncc_pipeline.engine.reconstruction.sampling import Pieces
from ncc_pipeline.engine.reconstruction.smooth import finished, fit_for, fit_splines
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import one_foot

_KNOT_SECONDS = 1.0
_LIMIT_MARGIN = 0.995  # so that differences of the rounded output keep to the limit too
_MATCHING_FEET = 8.0  # less than a lane, and half a car
# Along the road and across it.
_NOISE_SHARE, _ACCELERATION_SECONDS, _SPEED_SECONDS = np.array([[2.2, 0.8], [1.0, 0.6], [12.0, 1.2]])


class HighwayModel(Model):
    """Along the road, white-noise acceleration or the motion of the lane; across it, keeping or changing lanes."""

    rounds = 2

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
    def fit(self) -> Fit:
        return fit_for(self.settings, self.unit, _NOISE_SHARE, _ACCELERATION_SECONDS, _SPEED_SECONDS, isotropic=False)

    @property
    def limit(self) -> float:
        return _LIMIT_MARGIN * self.settings.max_acceleration / self.unit

    def reconstruct(self, members: Fragments, resume: Resume) -> Pieces:
        pieces, grid = fit_splines(members, resume, self.settings, self.fit, limit=self.limit, still=None)
        return finished(pieces, grid, self.settings)

    def first_estimates(self, fragments: Fragments) -> Findings:
        return estimators.first_estimates(fragments, self)

    def estimates(self, evidence: Evidence, rounds_left: int) -> Findings:
        return estimators.estimates(evidence, self)

    def misfits(self, evidence: Evidence) -> list[str]:
        return estimators.misfits(evidence, self)

    def views(self, fragments: Fragments) -> list[tuple[float, float]]:
        return signs.views(fragments, self.unit)

    def matching_distance(self, result: Stitched) -> float:
        return _MATCHING_FEET * self.unit

    def plausibility(self, result: Stitched) -> dict[str, float]:
        return physics.violations(result, self.unit)
