"""What calibration can learn, and check, of each preset's model."""

from collections.abc import Callable
from typing import NamedTuple

from ncc_pipeline.engine.calibration import highway, image, signs
from ncc_pipeline.engine.calibration.evidence import Evidence, Findings
from ncc_pipeline.engine.calibration.plane import learner as plane
from ncc_pipeline.engine.models.interface import Model
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings


class Learner(NamedTuple):
    # A bonus for links in each round of stitching. Missed links would pass for births, and make the next miss more.
    optimism: tuple[float, ...]
    first_estimates: Callable[[Fragments, Model], Findings]  # before any link is made
    estimates: Callable[[Evidence, Model], Findings]  # after each round
    misfits: Callable[[Evidence, Model], list[str]]  # each with its remedy
    last_estimates: Callable[[Evidence, Model], Findings] = lambda evidence, model: {}  # of what no link depends on
    views: Callable[[Fragments, float], list[tuple[float, float]]] = lambda fragments, unit: []  # of unnamed cameras


_LEARNERS = {
    "highway": Learner((0.0, 0.0), highway.first_estimates, highway.estimates, highway.misfits, views=signs.views),
    "plane": Learner(plane.OPTIMISM, plane.first_estimates, plane.estimates, plane.misfits, plane.last_estimates),
    "pixels": Learner((0.0,), image.first_estimates, image.estimates, image.misfits),
}


def learner_of(settings: Settings) -> Learner:
    return _LEARNERS[settings.preset]
