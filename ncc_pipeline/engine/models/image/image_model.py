"""The image model, in box heights and seconds.

A link from the tail of one track to the head of another costs its log-odds against (`link.py`):

    cost = -Σ weight · term - eagerness - birth_cost + _OTHER_CLASS · (their classes differ)

    eagerness = EAGERNESS · (1 - deforming · bridging)

The weights are `weights.LINK`. The terms, by the part of the cost that they count in:

    gap      any                      1
             log_gap                  log(1 + seconds unseen / typical_gap)
             overlapping              if no time lies between them: 1 + how far apart their outermost boxes are
             at_edge, crossing        how many of the two ends touch the image's edge, and move through it
             log_shorter, log_longer  of the two tracks' numbers of boxes
             bridging                 the longest hole that the tracker bridged by itself, as a share of this gap
             deforming, log_unrest    how much their boxes change shape, and speed
    along    x_miss, x_speed          log t(miss at the mean velocity) and log t(change of velocity), where t is
                                      Student's density, summed over the camera having moved and not
             nearness                 -log(1 + (distance between the outermost boxes / how far one may stray)²)
             parked                   from 0 to 1: the same box in the same place, at rest
    across   y_miss, y_speed          as for x
    size     height                   log t(log ratio of the heights, less the growth under way)

Where `parked` is above a half, the cost before classes is at most -_PARKED · (2 · parked - 1) - birth_cost.
Two tracks that are seen at once, for longer than `BRIEF_OVERLAP` or one within the other, cost instead

    _SAME_ODDS · ((x apart / _SAME_BOX)² + (y apart / _SAME_BOX)² + (log ratio of heights / _SAME_SIZE)² - 1)

with the same addition for classes. Including a track costs `inclusion_cost` plus its log-odds of being a false
detection (`summary.py`), by `weights.FALSE_TRACK`:

    Σ weight · term - _BENEFIT_OF_DOUBT,   of the terms: 1, log(boxes), and how far its score is below _GOOD_SCORE
"""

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
