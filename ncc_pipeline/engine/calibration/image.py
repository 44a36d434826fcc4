"""Learn a video's parameters, and check them against its tracks."""

import math

import numpy as np

from ncc_pipeline.engine.calibration.evidence import ENOUGH, Evidence, Finding, Findings, measured, rounded
from ncc_pipeline.engine.models.interface import HEAD, Model
from ncc_pipeline.engine.models.lines import velocity
from ncc_pipeline.fragments import LENGTH, WIDTH, Fragments, X, Y

_USUALLY_LINKED = 0.35  # of the tracks that begin in mid-image, on the videos that the weights were fitted to
_TRUST = 0.7  # in the share of this video
_FARTHEST_DRIFT = 1.5  # box heights by which a link's prediction may err
_GAPS = (3.0, 8.0)  # seconds
_TOP_SPEED = 50.0  # box heights a second
_WITHIN_IMAGE = 0.999  # the share of boxes
_LONG_SECONDS, _ENOUGH_LONG = 2.0, ENOUGH // 4  # of the tracks that show their unrest
_LEAST_UNREST = 0.02
_MOVING = 0.75  # the quantile of speeds that stands for an object under way
_FEW_BOXES = 5  # which show no speed


def first_estimates(fragments: Fragments, model: Model) -> Findings:
    points, found = fragments.copied().points, {}
    for name, middle, size in (("image_width", X, LENGTH), ("image_height", Y, WIDTH)):
        farthest = float(np.quantile(points[middle] + np.nan_to_num(points[size]) / 2, _WITHIN_IMAGE))
        if farthest > 0:
            found[name] = Finding(float(f"{farthest:.4g}"), "as far as the boxes reach")
    if np.isnan(points[WIDTH]).all():
        found |= _size_of_points(fragments, model)
    outlines = (
        type(model)(model.settings.model_copy(update={name: each.value for name, each in found.items()}))
        .summarise(fragments)
        .outlines
    )
    if len(long := outlines[outlines["last"] - outlines["first"] > _LONG_SECONDS]) >= _ENOUGH_LONG:
        unrest = max(float(np.median(long["unrest"])), _LEAST_UNREST)
        found["acceleration_noise"] = measured(unrest, len(long), "tracks")
        # The link's variance, unrest² · seconds³ / 12, solved for the seconds.
        seconds = np.clip((12 * (_FARTHEST_DRIFT / unrest) ** 2) ** (1 / 3), *_GAPS)
        found["max_gap"] = Finding(round(float(seconds), 1), "for as long as these objects keep their course")
    return found


def _size_of_points(fragments: Fragments, model: Model) -> Findings:
    """Walkers and vehicles cover about their own height in a second."""
    speeds = np.abs(velocity(model.summarise(fragments).ends))
    speed = float(np.quantile(speeds, _MOVING))
    return {"box_height": Finding(rounded(speed), "a guess, from how fast the points move")} if speed > 0 else {}


def estimates(evidence: Evidence, model: Model) -> Findings:
    """A tracker that often loses its objects makes most new tracks the return of an old one."""
    rows, born = evidence.heads()
    inside = evidence.summaries.ends["at_edge"][rows, HEAD] == 0
    linked, count = np.count_nonzero(inside & ~born), np.count_nonzero(inside)
    share = (linked + _USUALLY_LINKED * ENOUGH / 2) / (count + ENOUGH / 2)
    shift = _TRUST * math.log(share / (1 - share) * (1 - _USUALLY_LINKED) / _USUALLY_LINKED)
    return {
        "birth_cost": Finding(
            round(shift, 1) + 0.0, f"{linked:,} of {count:,} tracks that begin in mid-image continue another"
        )
    }


def misfits(evidence: Evidence, model: Model) -> list[str]:
    ends = evidence.summaries.ends[evidence.summaries.outlines["count"] > _FEW_BOXES]
    speed = float(np.median(np.abs(velocity(ends)) / ends["scale"])) if len(ends) else 0.0
    if speed > _TOP_SPEED:
        return [f"Boxes move {speed:.3g} of their heights a second, which is implausible. Check --fps and --columns."]
    return []
