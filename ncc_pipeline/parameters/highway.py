"""What describes a highway."""

from pydantic import Field

from ncc_pipeline.parameters.common import Parameters, Preset


class HighwayParameters(Parameters):
    wave_speed: float = Field(default=17.0, gt=0, description="Speed at which stop-and-go waves travel upstream.")
    max_acceleration: float = Field(default=10.0, gt=0, description="Limit on each axis of a highway trajectory.")
    top_speed: float = Field(default=220.0, gt=0, description="A brief fragment that is faster is a false detection.")
    congested_speed: float = Field(default=50.0, gt=0, description="Below it, drivers repeat their leaders' motion.")
    lane_width: float = Field(default=12.0, gt=0, description="Distance between the middles of two lanes.")
    seconds_per_lane_change: float = Field(default=60.0, gt=0, description="Of one vehicle in flowing traffic.")
    abrupt_share: float = Field(default=0.1, ge=0, le=1, description="Share of gaps with hard braking or starting.")
    abrupt_factor: float = Field(default=6.0, ge=1, description="How much more variance those gaps have.")


HIGHWAY = Preset(2, HighwayParameters, ("feet", "metres"), {})
