"""A stream's settings: everything besides the fragments that the result depends on."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import tomli_w
from pydantic import Field, ValidationError, field_validator, model_validator

from ncc_pipeline.errors import NccError
from ncc_pipeline.maps import units_of
from ncc_pipeline.parameters.common import LONGEST_HOLE, METRES_PER_FOOT, Parameters, Preset, SiteParameters
from ncc_pipeline.parameters.highway import HIGHWAY, HighwayParameters
from ncc_pipeline.parameters.image import IMAGE, ImageParameters
from ncc_pipeline.parameters.plane import PLANE, PlaneParameters

HIGHEST_RATE = 1000.0  # output points per second
PRESETS = {"highway": HIGHWAY, "plane": PLANE, "pixels": IMAGE}
FREE_TO_CHANGE = {"repair_window", "max_live_fragments", "retention", "result_retention"}  # no result depends on them

_LENGTHS = ("max_gap_distance", "position_noise", "acceleration_noise")
_HIGHWAY_LENGTHS = ("wave_speed", "max_acceleration", "top_speed", "congested_speed", "lane_width")


class _StreamParameters(Parameters):
    preset: Literal["highway", "plane", "pixels"] = Field(
        default="highway",
        description="`highway`: one-way motion along x. `plane`: any motion on the ground. `pixels`: boxes in a video.",
    )
    units: Literal["feet", "metres", "pixels"] = Field(
        default="feet", description="Unit of positions and sizes. The defaults of the lengths follow it."
    )
    crs: str | None = Field(
        default=None, description="The projected system of x and y, as in EPSG:32633. Results then have degrees too."
    )
    max_fragment_duration: float = Field(
        default=120.0, gt=0, description="Longest fragment that is sure to find its predecessor in the graph."
    )
    horizon: float | None = Field(
        default=None, gt=0, description="Age at which a fragment retires. Unset: `max_fragment_duration + max_gap`."
    )
    timeout: float | None = Field(
        default=None, gt=0, description="The paper's rule: also retire a trajectory that has been idle this long."
    )
    link_bonus: float = Field(
        default=0.0, ge=-1e3, le=1e3, description="Taken off the cost of every link. Raise it to link more readily."
    )
    enter_cost: float = Field(
        default=0.0, ge=-1e3, le=1e3, description="Cost of starting a trajectory. Raising it excludes short ones."
    )
    exit_cost: float = Field(default=0.0, ge=-1e3, le=1e3, description="Cost of ending a trajectory. Likewise.")
    inclusion_cost: float = Field(
        default=0.0, ge=-1e3, le=1e3, description="Added to each fragment's log-odds of being a false detection."
    )
    link_cost: str | None = Field(
        default=None, description="Name of an entry point in the group `ncc_pipeline.link_costs`."
    )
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
    retention: float | None = Field(
        default=None, gt=0, description="Age at which a scheduled prune drops fragments. Unset: never."
    )
    result_retention: float | None = Field(
        default=None, gt=0, description="Age at which it drops their trajectories too. Unset: never."
    )

    @field_validator("crs", mode="before")
    @classmethod
    def _named_by_authority(cls, code: Any) -> Any:
        return code if code is None else f"EPSG:{code}" if str(code).isdigit() else str(code).strip().upper()


class Settings(ImageParameters, PlaneParameters, HighwayParameters, SiteParameters, _StreamParameters):
    """Validated and immutable. Times are seconds; lengths are in `units`, or box heights for pixels."""

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            causes = (": ".join([*map(str, item["loc"]), item["msg"]]) for item in error.errors())
            message = "; ".join(causes).replace("Extra inputs are not permitted", "no such setting")
            raise NccError(f"invalid settings: {message}") from None
        self.model_fields_set.intersection_update(values)  # calibration keeps what was given, not what followed from it

    @model_validator(mode="before")
    @classmethod
    def _defaults_follow_preset_and_units(cls, values: dict[str, Any]) -> dict[str, Any]:
        units = "metres" if values.get("units") == "meters" else values.get("units")
        if values.get("crs") and units is None:
            units = units_of(cls._named_by_authority(values["crs"]))
        name = values.get("preset") or ("pixels" if units == "pixels" else "plane" if values.get("crs") else "highway")
        if not isinstance(name, str) or name not in PRESETS:
            return values
        preset = PRESETS[name]
        units = units or preset.units[0]
        defaults = dict(preset.defaults)
        for lengths, given_in in ((_LENGTHS, preset.units[0]), (_HIGHWAY_LENGTHS, HIGHWAY.units[0])):
            factor = {("feet", "metres"): METRES_PER_FOOT, ("metres", "feet"): 1 / METRES_PER_FOOT}.get(
                (given_in, units)
            )
            for length in lengths if factor else ():
                defaults[length] = round(defaults.get(length, cls.model_fields[length].default) * factor, 9)
        return {**defaults, **values, "preset": name, "units": units}

    @model_validator(mode="after")
    def _units_suit_the_rest(self) -> Self:
        if self.units not in preset_of(self).units:
            raise ValueError(f"the {self.preset} preset cannot use units of {self.units}")
        if self.crs and units_of(self.crs) != self.units:
            raise ValueError(f"{self.crs} is in {units_of(self.crs)}, not {self.units}")
        return self


def preset_of(settings: Settings) -> Preset:
    return PRESETS[settings.preset]


def given(settings: Settings) -> dict[str, Any]:
    """The values that were named when it was made."""
    return {name: getattr(settings, name) for name in settings.model_fields_set}


def chosen(settings: Settings) -> dict[str, Any]:
    """The values that are not the defaults of its preset and units."""
    defaults = Settings(preset=settings.preset, units=settings.units)
    return {name: value for name, value in settings if value != getattr(defaults, name)}


def horizon(settings: Settings) -> float:
    """The age at which a fragment retires."""
    return settings.horizon or settings.max_fragment_duration + settings.max_gap


def one_foot(settings: Settings) -> float:
    """In the stream's units, or a pixel."""
    return METRES_PER_FOOT if settings.units == "metres" else 1.0


def one_metre(settings: Settings) -> float:
    return 1.0 if settings.units == "metres" else 1 / METRES_PER_FOOT


def to_toml(settings: Settings, remarks: Mapping[str, str] | None = None) -> str:
    """Without the parameters of other presets. With `remarks`, only the settings remarked on, each after its remark."""
    values = settings.model_dump(mode="json", exclude_none=True)
    defaults = Settings(preset=settings.preset, units=settings.units)
    foreign = {
        name
        for preset in PRESETS.values()
        for name in preset.parameters.model_fields
        if preset is not preset_of(settings) and getattr(settings, name) == getattr(defaults, name)
    }
    shown = [
        name for name in values if (name not in foreign and values[name] != [] if remarks is None else name in remarks)
    ]
    lines = []
    for name in sorted(shown, key=lambda name: isinstance(values[name], list)):
        if remarks:
            comment = f"{Settings.model_fields[name].description}\n{remarks[name]}"
            lines += ["\n", *(f"# {line}\n" for line in comment.splitlines())]
        if isinstance(values[name], list):
            lines += [f"{name} = [\n", *(f"    {_inline(item)},\n" for item in values[name]), "]\n"]
        else:
            lines.append(f"{name} = {_inline(values[name])}\n")
    return "".join(lines)


def _inline(value: Any) -> str:
    """tomli-w would give each number of a list a line of its own."""
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_inline(item)}' for key, item in value.items())} }}"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").rstrip()


def on_a_map(settings: Settings, crs: str) -> Settings:
    """For a stream that turns out to be in degrees. What it had changed stays, and the defaults become the plane's."""
    changed = chosen(settings)
    if preset_of(settings).boxes or (settings.units == "feet" and set(changed) & {*_LENGTHS, *_HIGHWAY_LENGTHS}):
        raise NccError(f"degrees are projected to metres, and this stream's lengths are in {settings.units}")
    return Settings(**changed | {"crs": crs})
