"""The plane model."""

from ncc_pipeline.engine.models.interface import HEAD, KNOT, TAIL, Limits, Model, PathPrior, Summaries
from ncc_pipeline.engine.models.plane import gates, guides, summary
from ncc_pipeline.engine.models.plane.candidates import find_candidates
from ncc_pipeline.engine.models.plane.paths import dense_paths
from ncc_pipeline.fragments import Array, Fragments
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import one_metre

_MATCHING_METRES = 1.5
_STILL, _STILLEST = 1.2, 0.35  # the radius within which an object stands: in standard errors, and at most in metres
_PATH = PathPrior(noise_share=(2.0, 2.0), acceleration_seconds=(1.0, 1.0), speed_seconds=(60.0, 60.0), isotropic=True)


class PlaneModel(Model):
    """Objects go on along an arc, with errors that grow with time and speed as each class's `Motion` says."""

    records = (summary.OUTLINE, summary.END, KNOT)
    fewest_points = 1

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
        return find_candidates(summaries, first_new, self.settings, self.unit, limits)

    @property
    def path(self) -> PathPrior:
        return _PATH._replace(still=min(_STILL * (self.settings.position_noise / self.unit), _STILLEST))

    def with_guides(self, members: Fragments) -> Fragments:
        if not len(members):
            return members
        members = members.with_table(members.table.sort("trajectory_id", "last_timestamp", "fragment_id"))
        ways = dense_paths(self.settings.paths, self.unit)
        return guides.with_guides(members, self.summarise(members), ways, self.unit, self.settings.max_gap)

    def matching_distance(self, result: Stitched) -> float:
        return _MATCHING_METRES * self.unit
