"""What pricing needs of the settings and of the summaries, in the form that kernels take. Metres and seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries
from ncc_pipeline.engine.models.lines import NO_CLASS, class_code
from ncc_pipeline.engine.models.plane import gates, motion
from ncc_pipeline.fragments import Array
from ncc_pipeline.parameters.plane import Motion
from ncc_pipeline.settings import Settings

_UNKNOWN_SHARE = 0.5  # of the fragments, for a class that calibration has not counted


class Site(NamedTuple):
    spreads: Array  # [kind, spread, parameter]; kind 0 is any other class
    scale: float  # of those
    noise: float
    max_gap_distance: float
    # The rest are the settings of those names.
    max_gap: float
    typical_gap: float
    gap_tail: float
    confinement: float
    birth_cost: float
    exit_share: float
    overlap_share: float
    class_confusion: float
    size_error: float
    size_variety: float


class Tracks(NamedTuple):
    """The summaries, and by fragment:"""

    outlines: Array
    ends: Array
    knots: Array
    kinds: Array
    shares: Array  # of its class
    going_in: Array  # [fragment, hideout]: the chance that its tail goes in
    coming_out: Array  # and the density of its head, among those that come out
    hides: Array  # whether it may go into any
    emerges: Array


def _motions(settings: Settings) -> dict[int, Motion]:
    learned = {class_code(each.object_class): each for each in settings.motions}
    return learned or {class_code(name): motion.ON_FOOT for name in motion.WALKERS}


def site_of(settings: Settings, unit: float) -> Site:
    known = _motions(settings)
    spreads = np.array([motion.as_array(each) for each in (known.get(NO_CLASS, motion.ANYTHING), *known.values())])
    scale = 1.0 if settings.motions else settings.acceleration_noise / unit
    lengths = settings.position_noise / unit, settings.max_gap_distance / unit
    named = {name: float(getattr(settings, name)) for name in Site._fields[Site._fields.index("max_gap") :]}
    return Site(spreads, scale, *lengths, **named)


def tracks_of(summaries: Summaries, settings: Settings, unit: float) -> Tracks:
    classes, hideouts = summaries.outlines["class"], settings.hideouts
    kinds, shares = np.zeros(len(classes), np.int64), np.full(len(classes), _UNKNOWN_SHARE)
    for kind, (code, each) in enumerate(_motions(settings).items(), 1):
        kinds[classes == code] = kind
        shares[(classes == code) & bool(settings.motions)] = each.share

    def weighed(nearness: Array, weights: Sequence[float]) -> Array:
        return np.ascontiguousarray(nearness.T * np.array(weights))

    tails = gates.at_mouths(summaries.ends[:, TAIL], [each.into for each in hideouts], unit)
    heads = gates.at_mouths(summaries.ends[:, HEAD], [each.out_of for each in hideouts], unit)
    return Tracks(
        *summaries,
        kinds,
        shares,
        going_in=weighed(tails, [each.into.weight for each in hideouts]),
        coming_out=weighed(heads, [1 / gates.volume(each.out_of, unit) for each in hideouts]),
        hides=tails.sum(axis=0) > 0,
        emerges=heads.sum(axis=0) > 0,
    )
