"""The settings as the kernels need them."""

import math
from typing import NamedTuple, Self

from ncc_pipeline.settings import Settings, horizon, one_foot


class Road(NamedTuple):
    """Feet and seconds."""

    unit: float
    horizon: float
    max_gap: float
    max_distance: float
    noise: float
    diffusion: float  # variance that the speed gains per second
    typical_gap: float
    births: float  # unrelated new fragments, per second and unit of x, y and speed
    size_error: float
    size_variety: float
    wave_speed: float
    top_speed: float
    congested_speed: float
    lane_width: float
    seconds_per_lane_change: float
    abrupt_share: float
    abrupt_factor: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        unit = one_foot(settings)
        return cls(
            unit=unit,
            horizon=horizon(settings),
            max_gap=settings.max_gap,
            max_distance=settings.max_gap_distance / unit,
            noise=settings.position_noise / unit,
            diffusion=(settings.acceleration_noise / unit) ** 2,
            typical_gap=settings.typical_gap,
            births=math.exp(-settings.birth_cost),
            size_error=settings.size_error,
            size_variety=settings.size_variety,
            wave_speed=settings.wave_speed / unit,
            top_speed=settings.top_speed / unit,
            congested_speed=settings.congested_speed / unit,
            lane_width=settings.lane_width / unit,
            seconds_per_lane_change=settings.seconds_per_lane_change,
            abrupt_share=settings.abrupt_share,
            abrupt_factor=settings.abrupt_factor,
        )
