"""The image model."""

import polars as pl

from ncc_pipeline.engine.models.image import link, summary
from ncc_pipeline.engine.models.interface import KNOT, Limits, Model, Summaries
from ncc_pipeline.engine.models.pairs import candidates_of
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.results import Stitched

_MATCHING_BOX_HEIGHTS = 0.25


class ImageModel(Model):
    """Boxes keep their velocity and size, as closely as each track's own jitter and unrest let one expect."""

    records = (summary.OUTLINE, summary.END, KNOT)
    fewest_points = 1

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

    def matching_distance(self, result: Stitched) -> float:
        height: float = result.trajectories.select(pl.col("width").median().fill_null(self.settings.box_height)).item()
        return _MATCHING_BOX_HEIGHTS * height
