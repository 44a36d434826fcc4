"""What speaks for and against a link between two tracks of boxes. `image_model` lists the terms."""

import numpy as np

from ncc_pipeline.engine.models.image import camera
from ncc_pipeline.engine.models.image.weights import Terms
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries
from ncc_pipeline.engine.models.lines import place, student, velocity
from ncc_pipeline.engine.models.pairs import Pairs
from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings

_FREEDOM = 3.0  # of Student's t
_CUT = 0.35  # a box that an occluder has cut moves its middle by up to half the change in size
_SPEED_ERROR = 0.15  # a share of the speed
_LEAST_SPEED_VARIANCE = 1e-4
_GROWTH, _LASTING_GROWTH = 0.08, 0.5  # the error of a height, as a share a second; the share of its growth that goes on
_STRAY, _WANDER = 0.2, 0.25  # box sizes that an object may be off at once, and more each second
_PARKED_APART, _PARKED_SPEED, _PARKED_RESIZING = 0.1, 0.08, 0.1  # box sizes; box heights a second; a log ratio

# Beyond these, more says nothing more.
_MOST_APART, _MOST_BOXES = 2.0, 100
# These keep a share and a logarithm finite.
_GAP_FLOOR, _UNREST_FLOOR = 0.3, 0.05


def link_terms(summaries: Summaries, pairs: Pairs, oldest: Array, settings: Settings) -> Terms:
    """`oldest` is the first fragment within each one's horizon."""
    tails, heads = summaries.ends[pairs.earlier, TAIL], summaries.ends[pairs.later, HEAD]
    one, other = summaries.outlines[pairs.earlier], summaries.outlines[pairs.later]
    elapsed, gap = np.maximum(heads["t"] - tails["t"], 0.0), np.maximum(pairs.gap, 0.0)
    height, breadth = (np.sqrt(tails[size] * heads[size]) for size in ("scale", "breadth"))
    unrest = np.sqrt(one["unrest"] * other["unrest"])
    mean, change = (velocity(tails) + velocity(heads)) / 2, velocity(heads) - velocity(tails)
    miss, jolts = place(heads) - place(tails) - elapsed * mean, camera.jolts(summaries, pairs, oldest)
    noise = tails["position_variance"] + heads["position_variance"]
    speed_error = tails["speed_variance"] + heads["speed_variance"]

    motion = {}
    for axis, part, size, unit in (("x", np.real, "breadth", (height + breadth) / 2), ("y", np.imag, "scale", height)):
        # The mean of two speeds has a quarter of the variance of their difference.
        carried = (_SPEED_ERROR * np.abs(part(mean)) / unit) ** 2
        from_mean_speed = (speed_error / 4 + carried) * elapsed**2
        from_unrest = unrest**2 * elapsed**3 / 12  # the integral of a random walk with both ends known
        change_variance = speed_error + 4 * carried + unrest**2 * elapsed + _LEAST_SPEED_VARIANCE
        slack = _CUT * np.abs(heads[size] - tails[size])
        misses = [np.maximum(np.abs(part(each)) - slack, 0) / unit for each in (miss, miss - jolts.miss)]
        changes = [part(each) / unit for each in (change, change - jolts.change)]
        motion[f"{axis}_miss"] = _log_density_of_either(misses, noise + from_mean_speed + from_unrest)
        motion[f"{axis}_speed"] = _log_density_of_either(changes, change_variance)

    apart = np.hypot(*((heads["last_box"] - tails["last_box"])[:, :2] / np.array([breadth, height]).T).T)
    may_stray = _STRAY + _WANDER * gap + gap * np.abs(mean) / breadth
    fastest = (np.abs(mean) + np.abs(change) / 2) / height
    resizing = np.log(heads["scale"] / tails["scale"])
    grown = elapsed * (tails["growth"] + heads["growth"]) / 2 * _LASTING_GROWTH
    return motion | {
        "any": np.ones(len(gap)),
        "log_gap": np.log1p(gap / settings.typical_gap),
        "overlapping": (pairs.gap <= 0) * (1 + np.minimum(apart, _MOST_APART)),
        "at_edge": tails["at_edge"] + heads["at_edge"],
        "crossing": tails["crossing"] + heads["crossing"],
        "log_shorter": np.log(np.minimum(np.minimum(one["count"], other["count"]), _MOST_BOXES)),
        "log_longer": np.log(np.minimum(np.maximum(one["count"], other["count"]), _MOST_BOXES)),
        # A tracker that knows objects again after such a hole had a reason to give this one a new id.
        "bridging": np.minimum(np.maximum(one["longest_hole"], other["longest_hole"]) / (gap + _GAP_FLOOR), 1.0),
        "deforming": np.maximum(one["deforming"], other["deforming"]),
        "log_unrest": np.log(unrest + _UNREST_FLOOR),
        "nearness": -np.log1p((apart / may_stray) ** 2),
        "parked": np.exp(
            -((apart / _PARKED_APART) ** 2) - (fastest / _PARKED_SPEED) ** 2 - (resizing / _PARKED_RESIZING) ** 2
        ),
        "height": student(resizing - grown, settings.size_error**2 + (_GROWTH * elapsed) ** 2, _FREEDOM),
    }


def _log_density_of_either(misses: list[Array], variance: Array) -> Array:
    """As seen, and without the camera's motion: the other boxes may show that, or only have moved themselves."""
    as_seen, steadied = misses
    return np.asarray(np.logaddexp(student(as_seen, variance, _FREEDOM), student(steadied, variance, _FREEDOM)))
