"""Take each camera's error in place and time off its fragments."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ncc_pipeline.fragments import Array, Fragments, X, Y, concatenated_ranges
from ncc_pipeline.parameters.common import Sensor
from ncc_pipeline.settings import Settings

UNKNOWN = -1

_PAST_AN_EDGE = 10.0  # how much more it counts against a camera than being short of its edge


def corrected(fragments: Fragments, settings: Settings) -> Fragments:
    """The table gains `camera`: the place of each fragment's among the settings' sensors, or UNKNOWN."""
    cameras = cameras_of(fragments, settings.sensors)
    if settings.sensors:
        errors = np.array([*((each.time, each.x, each.y) for each in settings.sensors), (0, 0, 0)])
        starts, stops = fragments.spans.T
        fragments.points[: Y + 1, concatenated_ranges(starts, stops)] -= np.repeat(errors[cameras].T, stops - starts, 1)
    return fragments.with_table(fragments.table.with_columns(camera=cameras))


def cameras_of(fragments: Fragments, sensors: Sequence[Sensor]) -> Array:
    if not sensors:
        return np.full(len(fragments), UNKNOWN)
    named = {sensor.name: place for place, sensor in enumerate(sensors) if sensor.name is not None}
    cameras = np.array(fragments.table["sensor"].replace_strict(named, default=UNKNOWN, return_dtype=pl.Int64))
    if views := [(place, each.from_x, each.to_x) for place, each in enumerate(sensors) if each.name is None]:
        places, froms, tos = map(np.array, zip(*views))
        low, high = (end[:, None] for end in extents(fragments))
        # Where two cameras see it all, it belongs to the one at whose edge it ends.
        outside = np.maximum(froms - low, 0) + np.maximum(high - tos, 0)
        short_of_an_edge = np.minimum(np.abs(low - froms), np.abs(high - tos))
        limit = np.min(tos - froms) / 4
        best = np.argmin(_PAST_AN_EDGE * outside + np.minimum(short_of_an_edge, limit), axis=1)
        cameras = np.where(cameras == UNKNOWN, places[best], cameras)
    return cameras


def extents(fragments: Fragments) -> Array:
    """The lower and the higher x of each fragment's two ends."""
    return np.sort(fragments.points[X, (fragments.spans - [0, 1]).T], axis=0)
