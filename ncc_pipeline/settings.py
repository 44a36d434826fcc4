"""A stream's settings: everything besides the fragments that the result depends on."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ncc_pipeline.errors import NccError

METRES_PER_FOOT = 0.3048
LONGEST_HOLE = 600.0  # seconds without an observation, inside a fragment or between two
HIGHEST_RATE = 1000.0  # output points per second

_LENGTHS = ("max_gap_distance", "position_noise", "acceleration_noise", "wave_speed", "max_acceleration")
_PIXELS = {
    "units": "pixels",
    "max_gap": 3.0,
    "max_gap_distance": 3.0,
    "position_noise": 0.04,
    "acceleration_noise": 0.15,
}


class Settings(BaseModel):
    """Validated and immutable. Times are seconds; lengths are in `units`, or box heights for pixels."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Literal["highway", "pixels"] = Field(
        default="highway", description="`highway`: one-way motion along x. `pixels`: free 2-D motion of boxes."
    )
    units: Literal["feet", "metres", "pixels"] = Field(
        default="feet", description="Unit of positions and sizes. The defaults of the lengths follow it."
    )
    max_gap: float = Field(default=60.0, ge=0, le=LONGEST_HOLE, description="Longest time that a link may bridge.")
    max_gap_distance: float = Field(default=1000.0, gt=0, description="Longest distance that a link may bridge.")
    max_fragment_duration: float = Field(
        default=120.0, gt=0, description="Longest fragment that is sure to find its predecessor in the graph."
    )
    horizon: float | None = Field(
        default=None, gt=0, description="Age at which a fragment retires. Unset: `max_fragment_duration + max_gap`."
    )
    timeout: float | None = Field(
        default=None, gt=0, description="The paper's rule: also retire a trajectory that has been idle this long."
    )
    enter_cost: float = Field(default=0.0, ge=-1e3, le=1e3, description="Cost of starting a trajectory.")
    exit_cost: float = Field(default=0.0, ge=-1e3, le=1e3, description="Cost of ending a trajectory.")
    inclusion_cost: float = Field(
        default=0.0, ge=-1e3, le=1e3, description="Added to each fragment's log-odds of being a false detection."
    )
    link_cost: str | None = Field(
        default=None, description="Name of an entry point in the group `ncc_pipeline.link_costs`."
    )
    position_noise: float = Field(default=1.0, gt=0, description="Standard error of an observed position.")
    acceleration_noise: float = Field(
        default=3.0, gt=0, description="Standard change of speed over one unobserved second."
    )
    wave_speed: float = Field(default=17.0, gt=0, description="Speed at which stop-and-go waves travel upstream.")
    max_acceleration: float = Field(default=10.0, gt=0, description="Limit on each axis of a highway trajectory.")
    sample_rate: float | None = Field(
        default=None,
        ge=1 / LONGEST_HOLE,
        le=HIGHEST_RATE,
        description="Output points per second. Unset: the rate of each trajectory's first fragment.",
    )
    repair_window: float = Field(
        default=86_400.0, ge=0, description="How far behind the cursor a run repairs late data by itself."
    )
    max_live_fragments: int = Field(default=1_000_000, gt=0, description="Most fragments within one horizon.")

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            causes = (": ".join([*map(str, item["loc"]), item["msg"]]) for item in error.errors())
            message = "; ".join(causes).replace("Extra inputs are not permitted", "no such setting")
            raise NccError(f"invalid settings: {message}") from None

    @model_validator(mode="before")
    @classmethod
    def _defaults_follow_preset_and_units(cls, values: dict[str, Any]) -> dict[str, Any]:
        if values.get("preset") == "pixels" or values.get("units") == "pixels":
            return {"preset": "pixels", **_PIXELS, **values}
        if values.get("units") in ("metres", "meters"):
            metric = {name: round(cls.model_fields[name].default * METRES_PER_FOOT, 9) for name in _LENGTHS}
            return {**metric, **values, "units": "metres"}
        return values

    @model_validator(mode="after")
    def _preset_suits_units(self) -> Self:
        if (self.preset == "pixels") != (self.units == "pixels"):
            raise ValueError(f"the {self.preset} preset cannot use units of {self.units}")
        return self


def horizon(settings: Settings) -> float:
    """The age at which a fragment retires."""
    return settings.horizon or settings.max_fragment_duration + settings.max_gap


def engine_unit(settings: Settings) -> float:
    """The engine's unit of length (a foot, or a pixel) in the stream's units."""
    return METRES_PER_FOOT if settings.units == "metres" else 1.0
