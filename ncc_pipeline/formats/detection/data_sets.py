"""Tables that are known by their headers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells.columns import name_and_unit
from ncc_pipeline.formats.cells.text import open_text


class DataSet(NamedTuple):
    title: str
    signature: str  # the plain names that it has, and that no other table has together
    columns: Mapping[str, str]  # that the usual names would get wrong
    units: str | None
    preset: str | None
    longest_absence: float | None = None
    frame_rate: float | None = None  # unless a file beside it says otherwise


DATA_SETS = {
    "geotrax": DataSet(
        "Geo-trax",
        "vehicleid orthox orthoy latitude",
        {"longitude": "longitude", "latitude": "latitude"},
        "metres",
        "plane",
    ),
    # Each of its recording periods numbers the vehicles anew.
    "ngsim": DataSet("NGSIM", "vehicleid localx localy globaltime", {"x": "localy", "y": "localx"}, "feet", None, 30.0),
    "interaction": DataSet("INTERACTION or SinD", "trackid frameid timestamp agenttype x y", {}, "metres", "plane"),
    "highd": DataSet(
        "highD",
        "frame id x y width height xvelocity yvelocity laneid",
        {"left": "x", "top": "y"},
        "metres",
        "highway",
        None,
        25.0,
    ),
    "levelx": DataSet(
        "inD, rounD, exiD or uniD",
        "recordingid trackid tracklifetime xcenter ycenter",
        {},
        "metres",
        "plane",
        None,
        25.0,
    ),
    "sumo": DataSet(
        "SUMO floating-car data",
        "timesteptime",
        {
            "timestamp": "timesteptime",
            **{
                field: f"vehicle{name} person{name}"
                for field, name in (("fragment_id", "id"), ("x", "x"), ("y", "y"), ("object_class", "type"))
            },
            **{
                f"{field}_of_person": f"person{name}" for field, name in (("fragment_id", "id"), ("x", "x"), ("y", "y"))
            },
        },
        "metres",
        "plane",
    ),
}


def recognised(header: Sequence[str]) -> str | None:
    names = {name_and_unit(name)[0] for name in header}
    return next((key for key, data_set in DATA_SETS.items() if set(data_set.signature.split()) <= names), None)


def own_places(data_set: DataSet, header: Sequence[str]) -> dict[str, int]:
    names = [name_and_unit(name)[0] for name in header]
    wanted = {field: [name for name in choices.split() if name in names] for field, choices in data_set.columns.items()}
    return {field: names.index(found[0]) for field, found in wanted.items() if found}


def recorded_rate(path: Path) -> float | None:
    """From the `01_recordingMeta.csv` beside a levelX `01_tracks.csv`."""
    meta = path.with_name(path.name.partition("tracks")[0] + "recordingMeta.csv")
    if not meta.is_file():
        return None
    with open_text(meta) as text:
        table = pl.read_csv(text.read().encode(), infer_schema=False)
    rate = table["frameRate"].cast(pl.Float64, strict=False).max() if "frameRate" in table else None
    if not isinstance(rate, float):
        raise NccError(f"{meta} gives no frameRate; pass --fps")
    return rate
