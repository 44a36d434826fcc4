"""The parameters that every model has, and what the rest of the program may know of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

METRES_PER_FOOT = 0.3048
LONGEST_HOLE = 600.0  # seconds without an observation, inside a fragment or between two
LARGEST_CLOCK_ERROR = 5.0  # seconds; `ncc.points_between` allows for as much


class Parameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Sensor(Parameters):
    """What a camera adds to true positions and times. One without a name has the fragments within its range of x."""

    name: str | None = None
    from_x: float | None = None
    to_x: float | None = None
    x: float = 0.0
    y: float = 0.0
    time: float = Field(default=0.0, ge=-LARGEST_CLOCK_ERROR, le=LARGEST_CLOCK_ERROR)

    @model_validator(mode="after")
    def _is_identified(self) -> Self:
        if self.name is None and (self.from_x is None or self.to_x is None):
            raise ValueError("a sensor needs a name, or from_x and to_x")
        return self


class SiteParameters(Parameters):
    """The defaults are a highway's, in feet."""

    max_gap: float = Field(default=60.0, ge=0, le=LONGEST_HOLE, description="Longest time that a link may bridge.")
    max_gap_distance: float = Field(default=1000.0, gt=0, description="Longest distance that a link may bridge.")
    position_noise: float = Field(default=1.0, gt=0, description="Standard error of an observed position.")
    acceleration_noise: float = Field(
        default=3.0, gt=0, description="Standard change of speed over one unobserved second."
    )
    typical_gap: float = Field(default=3.0, gt=0, description="Median time between two fragments of one object.")
    birth_cost: float = Field(
        default=18.5, ge=-100, le=100, description="Negative log of how densely new objects appear in mid-scene."
    )
    size_error: float = Field(default=0.08, gt=0, description="Spread of the log ratio of two sizes of one object.")
    size_variety: float = Field(default=0.25, gt=0, description="The same, of two objects.")
    smoothing: float = Field(
        default=1.0, ge=0, le=100, description="Strength of smoothing. At 0, points stay as they were observed."
    )
    sensors: tuple[Sensor, ...] = Field(default=(), description="Each camera's error in x, y and time.")


@dataclass(frozen=True)
class Preset:
    revision: int  # rises whenever the same fragments and settings would give other decisions
    parameters: type[Parameters]  # that it alone has
    units: tuple[str, ...]  # that it can use; the defaults are in the first
    defaults: Mapping[str, Any]  # that differ from those of SiteParameters
    boxes: bool = False  # each point has a size and a score
    plan_view: bool = False  # it is best drawn from above, and not against time
    headings: bool = False
