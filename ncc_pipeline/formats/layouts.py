"""How a table is read: which column is which field, in what units, and what that implies for the settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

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

    @property
    def clock(self) -> str:
        return "frame" if self.fps else "timestamp"
