"""The image model."""

import polars as pl

from ncc_pipeline.engine.calibration.evidence import Evidence, Findings
from ncc_pipeline.engine.models.image import boxes, estimators, link, summary
from ncc_pipeline.engine.models.interface import KNOT, Limits, Model, Resume, Summaries
from ncc_pipeline.engine.models.pairs import candidates_of
from ncc_pipeline.engine.reconstruction.sampling import Pieces
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.results import Stitched

_MATCHING_BOX_HEIGHTS = 0.25


class ImageModel(Model):
    """Boxes keep their velocity and size, as closely as each track's own jitter and unrest let one expect."""

    records = (summary.OUTLINE, summary.END, KNOT)
    fewest_points = 1
    rounds = 1

    @property
    def unit(self) -> float:
        return 1.0

    def summarise(self, fragments: Fragments) -> Summaries:
        summaries = self.blank_summaries(fragments, summary.KNOT_SECONDS)
        summary.summarise(fragments.copied(), summaries, self.settings)
        return summaries

    def candidates(self, summaries: Summaries, first_new: int, limits: Limits) -> Array:
        pricing = link.Pricing(summaries, self.settings)
        return candidates_of(summaries, first_new, self.settings, limits, pricing, link.DUPLICATE_BELOW)

    def reconstruct(self, members: Fragments, resume: Resume) -> Pieces:
        return boxes.reconstruct(members, resume, self.settings)

    def first_estimates(self, fragments: Fragments) -> Findings:
        return estimators.first_estimates(fragments, self)

    def estimates(self, evidence: Evidence, rounds_left: int) -> Findings:
        return estimators.estimates(evidence, self)

    def misfits(self, evidence: Evidence) -> list[str]:
        return estimators.misfits(evidence, self)

    def matching_distance(self, result: Stitched) -> float:
        height: float = result.trajectories.select(pl.col("width").median().fill_null(self.settings.box_height)).item()
        return _MATCHING_BOX_HEIGHTS * height
