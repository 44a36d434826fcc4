"""Which column of a file means what."""

import re
from collections.abc import Mapping, Sequence

from ncc_pipeline.errors import NccError

# Per field, the usual names without case, spaces or punctuation; the first that is present wins.
_NAMES = {
    "fragment_id": "fragmentid fragment trackid track trackletid trackerid objectid vehicleid vehid id trajectoryid",
    "timestamp": "timestamp timestampms globaltime time timems datetime epoch epochs times timesec seconds t",
    "frame": "frame frameid framenumber framenum frameno",
    "x": "x xposition xpos posx positionx xcenter centerx localy",
    "y": "y yposition ypos posy positiony ycenter centery localx",
    "length": "length vlength vehiclelength",
    "width": "width vwidth vehiclewidth",
    "direction": "direction",
    "object_class": "objectclass class vclass vehicleclass coarsevehicleclass",
    "confidence": "confidence detectionconfidence conf score",
    "object_id": "objectid",
}
_SYNONYMS = {"id": "fragment_id", "time": "timestamp", "t": "timestamp", "class": "object_class"}
FRAGMENT_FIELDS = tuple(field for field in _NAMES if field != "object_id")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def parse_mapping(text: str) -> dict[str, str]:
    """From `field=Column,field=Column`."""
    pairs = [part.partition("=") for part in re.split(r",(?=[^,=]*=)", text)]
    if not all(sign and column.strip() for _, sign, column in pairs):
        raise NccError(f"cannot read the columns {text!r}; write them as fragment_id=Track,timestamp=Time,x=X,y=Y")
    return {field.strip(): column.strip() for field, _, column in pairs}


def match(header: Sequence[str], fields: Sequence[str], chosen: Mapping[str, str]) -> dict[str, int]:
    """The place in the header of each field that is there. `chosen` overrides the usual names."""
    chosen = {_SYNONYMS.get(field, field): column for field, column in chosen.items()}
    if unknown := [field for field in chosen if field not in fields]:
        raise NccError(f"there is no field {unknown[0]!r} to map a column to; the fields are {', '.join(fields)}")
    names = [plain(name) for name in header]
    without_units = [plain(re.sub(r"[(\[].*[)\]]\s*$", "", name)) for name in header]
    places = {}
    for field, column in chosen.items():
        if column in header or plain(column) in names:
            places[field] = header.index(column) if column in header else names.index(plain(column))
    for field in fields:
        usual = [name for name in _NAMES[field].split() if name in without_units]
        if field not in chosen and usual and without_units.index(usual[0]) not in places.values():
            places[field] = without_units.index(usual[0])
    if "frame" in chosen:
        places.pop("timestamp", None)
    return places


def missing(places: Mapping[str, int], required: Sequence[str], chosen: Mapping[str, str]) -> list[str]:
    asked = {_SYNONYMS.get(field, field): column for field, column in chosen.items()}
    absent = [f"{field} ({column!r})" for field, column in asked.items() if field not in places]
    found = {*places, *asked, *(["timestamp"] if "frame" in places else [])}
    return absent + [field for field in required if field not in found]


def no_such_columns(absent: Sequence[str], header: Sequence[str]) -> NccError:
    shown = ", ".join(repr(name[:40]) for name in header[:60])
    return NccError(
        f"found no column for {', '.join(absent)} among {shown}."
        " Name them as in --columns 'fragment_id=Track,timestamp=Time,x=X,y=Y'"
    )
