"""Which column of a file means what."""

import re
from collections.abc import Mapping, Sequence

from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import TEXTS


def _of_a_box(names: str) -> str:
    return " ".join(prefix + name for prefix in ("", "bb", "bbox", "box") for name in names.split())


# Per field, the usual names without case, spaces or punctuation; the first that is present wins.
_NAMES = {
    "fragment_id": "fragmentid fragment trackid track trackletid trackerid objectid vehicleid vehid id trajectoryid"
    " objid agentid personid pedestrianid trackidx trajid playerid particle particleid pedid persid carid targetid"
    " instanceid identity trackingid tracknumber trackno tid",
    "timestamp": "timestamp timestampms globaltime time timems datetime epoch epochs times timesec seconds t",
    "date": "date",
    "frame": "frame frameid framenumber framenum frameno frameindex frameidx fr framenr imageindex",
    "x": "x xposition xpos posx positionx xcenter centerx xcentre centrex cx xc centroidx easting localx "
    + _of_a_box("xcenter centerx xcentre centrex cx xc"),
    "y": "y yposition ypos posy positiony ycenter centery ycentre centrey cy yc centroidy northing localy "
    + _of_a_box("ycenter centery ycentre centrey cy yc"),
    "z": "z zposition zpos posz positionz altitude elevation",
    "longitude": "longitude lon lng long",
    "latitude": "latitude lat",
    "left": _of_a_box("left xmin x1 xtl minx") + " tlx bboxx boxx",
    "top": _of_a_box("top ymin y1 ytl miny") + " tly bboxy boxy",
    "right": _of_a_box("right xmax x2 xbr maxx") + " brx",
    "bottom": _of_a_box("bottom ymax y2 ybr maxy") + " bry",
    "length": "length vlength vehiclelength",
    "width": "width vwidth vehiclewidth " + _of_a_box("width w"),
    "height": _of_a_box("height h"),
    "direction": "direction",
    "object_class": "objectclass class vclass vehicleclass coarsevehicleclass classname agenttype vehicletype"
    " objecttype classid cls category label type",
    "confidence": "confidence detectionconfidence conf score",
    "sensor": "sensor sensorid camera cameraid cam camid cameraname",
    "recording": "recording recordingid caseid case video videoid videoname sequence sequenceid seqid scene sceneid"
    " clip",
    "object_id": "objectid",
}
_SYNONYMS = {
    "id": "fragment_id",
    "time": "timestamp",
    "t": "timestamp",
    "class": "object_class",
    "camera": "sensor",
    "lon": "longitude",
    "lat": "latitude",
    "w": "width",
    "h": "height",
    "video": "recording",
    "case": "recording",
}
FRAGMENT_FIELDS = tuple(field for field in _NAMES if field not in ("object_id", "z"))
TEXT_FIELDS = ("fragment_id", "object_id", *TEXTS, "recording")

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
METRES = {"metres": 1.0, "feet": 0.3048, "km": 1e3, "cm": 0.01, "mm": 0.001, "yd": 0.9144, "mi": 1609.344}
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "metres": "m meter meters metre metres",
        "feet": "ft foot feet",
        "pixels": "px pix pixel pixels",
        "degrees": "deg degree degrees °",
        "s": "s sec secs second seconds",
        "ms": "ms msec millis millisecond milliseconds",
        "us": "us µs μs microsecond microseconds",
        "ns": "ns nanosecond nanoseconds",
        "min": "min minutes",
        "h": "h hours",
        **{unit: unit for unit in ("km", "cm", "mm", "yd", "mi")},
    }.items()
    for spelling in spellings.split()
}
_LONGEST_NAME = 120
_BRACKETS = re.compile(r"[(\[](.*)[)\]]\s*$")
_SUFFIX = re.compile(r"(?:[\s_/-]in)?[\s_/-]+([^\s_/-]+)$|(?<=[a-z])(Ms|Px|Ft)$")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def as_unit(text: str) -> str | None:
    return _UNITS.get(text.strip(" ()[]").casefold())


def name_and_unit(column: str) -> tuple[str, str | None]:
    """As in `x [m]`, `x_m` or `x/m`."""
    if len(column) > _LONGEST_NAME:  # the patterns take the square of its length
        return "", None
    if bracketed := _BRACKETS.search(column):
        return plain(column[: bracketed.start()]), as_unit(bracketed[1])
    suffix = _SUFFIX.search(column)
    unit = suffix and as_unit(suffix[1] or suffix[2])
    if suffix and unit and unit not in ("min", "h"):  # x_min and box_h are no units
        return plain(column[: suffix.start()]), unit
    return plain(column), "ms" if plain(column) in ("globaltime", "timestampms", "timems") else None


def per_second(unit: str) -> float:
    if (as_unit(unit) or "") not in PER_SECOND:
        raise NccError(f"there is no unit of time {unit!r}; the units are {', '.join(PER_SECOND)}")
    return PER_SECOND[as_unit(unit) or ""]


def parse_mapping(text: str) -> dict[str, str]:
    """From `field=Column,field=Column`."""
    pairs = [part.partition("=") for part in re.split(r",(?=[^,=]*=)", text)]
    if not all(sign and column.strip() for _, sign, column in pairs):
        raise NccError(f"cannot read the columns {text!r}; write them as fragment_id=Track,timestamp=Time,x=X,y=Y")
    return {field.strip(): column.strip() for field, _, column in pairs}


def spelled_out(chosen: Mapping[str, str], fields: Sequence[str] = FRAGMENT_FIELDS) -> dict[str, str]:
    named = {_SYNONYMS.get(field, field): str(column) for field, column in chosen.items()}
    if unknown := [field for field in named if field not in fields]:
        raise NccError(f"there is no field {unknown[0]!r} to map a column to; the fields are {', '.join(fields)}")
    return named


def find_chosen(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, int]:
    """By name, or else by position from 1. Those that are not there are left out."""
    whole, bare, places = [plain(name) for name in header], [name_and_unit(name)[0] for name in header], {}
    for field, column in chosen.items():
        if column in header:
            places[field] = header.index(column)
        elif plain(column) and plain(column) in (*whole, *bare):
            places[field] = (whole if plain(column) in whole else bare).index(plain(column))
        elif column.isdecimal() and 1 <= int(column) <= len(header):
            places[field] = int(column) - 1
    return places


def match(header: Sequence[str], fields: Sequence[str], taken: Mapping[str, int]) -> dict[str, int]:
    """The place in the header of each field that is there: those `taken`, and others by their usual names."""
    whole, bare, places = [plain(name) for name in header], [name_and_unit(name)[0] for name in header], dict(taken)
    for field in (field for field in fields if field not in taken):
        found = (names.index(name) for name in _NAMES[field].split() for names in (whole, bare) if name in names)
        if (place := next(found, None)) is not None and place not in places.values():
            places[field] = place
    return places


def no_such_columns(absent: Sequence[str], header: Sequence[str]) -> NccError:
    shown = ", ".join(repr(name[:40]) for name in header[:60])
    return NccError(
        f"found no column for {', '.join(absent)} among {shown}."
        " Name them as in --columns 'fragment_id=Track,timestamp=Time,x=X,y=Y'"
    )


def check_found(
    header: Sequence[str], places: Mapping[str, int], chosen: Mapping[str, str], needed: Sequence[str]
) -> None:
    absent = [f"{field} ({column!r})" for field, column in chosen.items() if field not in find_chosen(header, chosen)]
    if absent := absent + [field for field in needed if field not in places and field not in chosen]:
        raise no_such_columns(absent, header)
