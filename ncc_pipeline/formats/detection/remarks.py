"""What the comment lines above a header say, as those of PeTrack and JuPedSim do."""

import re
from collections.abc import Mapping, Sequence

from ncc_pipeline.formats.cells import columns

_LONGEST = 10_000  # characters that are looked at
_RATE = re.compile(
    r"(?:frame[ _]?rate|\bfps)[ \t:=]{0,9}(\d{1,6}(?:[.,]\d{1,9})?)|(\d{1,6}(?:[.,]\d{1,9})?) ?fps", re.I
)
_UNIT = re.compile(r"(?:\bunits?[ \t:=]{1,9}|(?:coordinates|positions?)[ (]{1,9}in )(\w{1,12})", re.I)
_LENGTHS = ("x", "y", "left", "top", "right", "bottom")


def frame_rate(remarks: str) -> float | None:
    found = _RATE.search(remarks[:_LONGEST])
    return float((found[1] or found[2]).replace(",", ".")) if found else None


def with_units(header: Sequence[str], places: Mapping[str, int], remarks: str) -> list[str]:
    """The header, in which the positions that have no unit get that of the remarks."""
    units = (columns.as_unit(word) for word in _UNIT.findall(remarks[:_LONGEST]))
    unit = next((unit for unit in units if unit in (*columns.METRES, "pixels")), None)
    bare = {
        places[field] for field in _LENGTHS if field in places and not columns.name_and_unit(header[places[field]])[1]
    }
    return [f"{name} [{unit}]" if unit and place in bare else name for place, name in enumerate(header)]
