"""The settings as the kernels need them, and what is kept of each fragment to price its links."""

from typing import NamedTuple, Self

import numpy as np

from ncc_pipeline.fragments import Array, joined
from ncc_pipeline.settings import Settings, engine_unit, horizon

HEAD, TAIL = 0, 1

OUTLINE = np.dtype(
    [
        ("time", "f8"),  # the stored last timestamp, which orders the stream
        ("first", "f8"),
        ("last", "f8"),  # of the usable points
        ("log_length", "f8"),  # NaN where unknown
        ("log_width", "f8"),
        ("direction", "f8"),  # +1, -1, or 0 where unknown
        ("false_odds", "f8"),  # log-odds of a false detection
        ("first_knot", "i4"),
        ("stop_knot", "i4"),
    ]
)
# A line through the first or last points, anchored at their mean time, where its errors are independent.
END = np.dtype([(name, "f8") for name in ("t", "x", "y", "vx", "vy", "position_variance", "speed_variance", "scale")])
KNOT = np.dtype([("t", "f8"), ("x", "f8"), ("y", "f8")])


class Summaries(NamedTuple):
    """Lengths are feet on a highway. In an image they are pixels, and an end's `scale` is its box height."""

    outlines: Array
    ends: Array  # [fragment, HEAD or TAIL]
    knots: Array  # the denoised path, about one a second


def concatenated(parts: list[Summaries]) -> Summaries:
    whole = Summaries(*(joined(arrays) for arrays in zip(*parts)))
    knots_before = np.cumsum([0] + [len(part.knots) for part in parts[:-1]])
    for field in ("first_knot", "stop_knot"):
        whole.outlines[field] += np.repeat(knots_before, [len(part.outlines) for part in parts])
    return whole


class Model(NamedTuple):
    """Lengths are in units of an end's `scale`."""

    highway: bool
    unit: float
    horizon: float
    max_gap: float
    max_distance: float
    noise: float
    diffusion: float  # variance that the speed gains per second
    wave_speed: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        unit = engine_unit(settings)
        return cls(
            highway=settings.preset == "highway",
            unit=unit,
            horizon=horizon(settings),
            max_gap=settings.max_gap,
            max_distance=settings.max_gap_distance / unit,
            noise=settings.position_noise / unit,
            diffusion=(settings.acceleration_noise / unit) ** 2,
            wave_speed=settings.wave_speed / unit,
        )
