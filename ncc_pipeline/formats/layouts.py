"""How a table is read: which column is which field, in what units, and what that implies for the settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import Settings, preset_of

BOX_CORNERS = ("left", "top", "right", "bottom")
BOX_CORNER_AND_SIZE = ("left", "top", "width", "height")
BOX_CENTRE_AND_SIZE = ("x", "y", "width", "height")
POSITION = ("x", "y")
DEGREES = ("longitude", "latitude")


@dataclass(frozen=True)
class ReadOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    fps: float | None = None
    encoding: str | None = None
    format: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    recording: str | None = None


@dataclass(frozen=True)
class Layout:
    title: str
    places: Mapping[str, int] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)  # of each field's column, for messages
    geometry: tuple[str, ...] = POSITION
    units: Mapping[str, str] = field(default_factory=dict)  # of the fields whose unit is known
    settings: Mapping[str, Any] = field(default_factory=dict)
    fps: float | None = None  # if time is counted in frames
    per_second: float | None = None  # of a numeric time, if its unit is known
    time_format: str | None = None
    day_first: bool = True
    separator: str | None = None  # of a text file
    place: str = "row"  # what ROW counts
    longest_absence: float | None = None  # after which an id is another object's, if the format says
    splits_ids: bool = True
    pixels: bool = False  # beyond doubt
    fields: Sequence[str] = ()  # the names of all its columns, if the file has no header

    @property
    def clock(self) -> str:
        return "frame" if self.fps else "timestamp"

    def settings_with(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those that it implies, unless they are given."""
        implied = dict(self.settings)
        if {"preset", "units"} & set(given):
            boxes = preset_of(Settings(**given)).boxes
            if boxes != (implied.get("preset") == "pixels"):
                implied = {"sample_rate": self.fps} if boxes else {}
        return {name: value for name, value in implied.items() if value is not None} | dict(given)

    def check_suits(self, settings: Settings) -> None:
        boxes = preset_of(settings).boxes
        if (self.units or self.geometry == DEGREES) if boxes else self.pixels:
            held = "places on the ground" if boxes else "boxes in pixels"
            raise NccError(
                f"it holds {held}, which the {settings.preset} preset cannot take; choose a new --stream or --preset"
            )
