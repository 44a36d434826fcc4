"""The plane model."""

from dataclasses import replace

import numpy as np
import polars as pl

from ncc_pipeline.engine.calibration.evidence import Evidence, Findings
from ncc_pipeline.engine.models.interface import HEAD, KNOT, TAIL, Limits, Model, Resume, Summaries
from ncc_pipeline.engine.models.pairs import candidates_of
from ncc_pipeline.engine.models.plane import estimators, gates, guides, link, summary
from ncc_pipeline.engine.reconstruction.sampling import Pieces, cubic
from ncc_pipeline.engine.reconstruction.smooth import SPACING, finished, fit_for, fit_splines
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import one_metre

_MATCHING_METRES = 1.5
_STILL, _STILLEST = 1.2, 0.35  # the radius within which an object stands: in standard errors, and at most in metres
_HEADING_SPEED = 0.4  # m/s; a slower object keeps the heading that it had
_NOISE_SHARE, _ACCELERATION_SECONDS, _SPEED_SECONDS = np.array([[2.0, 2.0], [1.0, 1.0], [60.0, 60.0]])


class PlaneModel(Model):
    """Objects go on along an arc, with errors that grow with time and speed as each class's `Motion` says."""

    records = (summary.OUTLINE, summary.END, KNOT)
    fewest_points = 1
    rounds = estimators.ROUNDS

    @property
    def unit(self) -> float:
        return one_metre(self.settings)

    def summarise(self, fragments: Fragments) -> Summaries:
        summaries = self.blank_summaries(fragments, summary.KNOT_SECONDS)
        summary.summarise(
            fragments, summaries, self.unit, self.settings.position_noise / self.unit, self.settings.brief_cost
        )
        summaries.ends["odds"][:, HEAD] = gates.entering_odds(summaries.ends[:, HEAD], self.settings, self.unit)
        summaries.ends["odds"][:, TAIL] = gates.leaving_odds(summaries.ends[:, TAIL], self.settings, self.unit)
        return summaries

    def candidates(self, summaries: Summaries, first_new: int, limits: Limits) -> Array:
        pricing = link.Pricing(summaries, self.settings, self.unit)
        return candidates_of(summaries, first_new, self.settings, limits, pricing, link.DUPLICATE_BELOW)

    def reconstruct(self, members: Fragments, resume: Resume) -> Pieces:
        settings = self.settings
        if len(members):
            members = members.with_table(members.table.sort("trajectory_id", "last_timestamp", "fragment_id"))
            ways = [np.array([complex(*vertex) for vertex in path], complex) for path in settings.paths]
            members = guides.with_guides(members, self.summarise(members), ways, self.unit, settings.max_gap)
        fit = fit_for(settings, self.unit, _NOISE_SHARE, _ACCELERATION_SECONDS, _SPEED_SECONDS, isotropic=True)
        pieces, grid = fit_splines(members, resume, settings, fit, limit=None, still=min(_STILL * fit.noise, _STILLEST))
        return finished(self._with_headings(pieces, grid.pieces["seconds"]), grid, settings)

    def _with_headings(self, pieces: Pieces, seconds: Array) -> Pieces:
        """Also with the distance covered. A piece in which nothing moves points along x."""
        sizes, count = pieces.column("size"), len(pieces.arrays["x"])
        owner, numbers = np.repeat(np.arange(len(sizes)), sizes), np.arange(count)
        start, stop = pieces.spans("size")[owner].T
        x, y = (cubic(pieces.arrays[axis], np.minimum(numbers, stop - 4)) for axis in "xy")
        step = (x[1] + x[2] / 2 + x[3] / 6) + 1j * (y[1] + y[2] / 2 + y[3] / 6)
        moving = np.abs(step) > _HEADING_SPEED * SPACING * self.unit
        before = np.maximum.accumulate(np.where(moving, numbers, -1))
        after = np.minimum.accumulate(np.where(moving, numbers, count)[::-1])[::-1]
        way = np.append(step, 1.0)[np.where(before >= start, before, np.where(after < stop, after, count))]
        headings = np.where(moving, np.nan, np.degrees(np.angle(way))).astype(np.float32)
        covered = np.clip(seconds[owner] / SPACING - (numbers - start), 0, 1)
        distance = pl.Series(np.bincount(owner, covered * np.abs(step), len(sizes)), dtype=pl.Float64)
        return replace(
            pieces, table=pieces.table.with_columns(distance=distance), arrays=pieces.arrays | {"headings": headings}
        )

    def first_estimates(self, fragments: Fragments) -> Findings:
        return estimators.first_estimates(fragments, self)

    def estimates(self, evidence: Evidence, rounds_left: int) -> Findings:
        return estimators.estimates(evidence, self, rounds_left)

    def optimism(self, rounds_left: int) -> float:
        return estimators.OPTIMISM[-1 - rounds_left]

    def misfits(self, evidence: Evidence) -> list[str]:
        return estimators.misfits(evidence, self)

    def matching_distance(self, result: Stitched) -> float:
        return _MATCHING_METRES * self.unit
