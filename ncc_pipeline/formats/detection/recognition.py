"""Work out how to read a table, from its header and its first rows. What has two readings is refused."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import columns, dates, values
from ncc_pipeline.formats.cells.tables import Table
from ncc_pipeline.formats.detection import boxes, data_sets, remarks
from ncc_pipeline.formats.detection.data_sets import DATA_SETS
from ncc_pipeline.formats.layouts import (
    BOX_CENTRE_AND_SIZE,
    BOX_CORNER_AND_SIZE,
    BOX_CORNERS,
    DEGREES,
    POSITION,
    Layout,
    ReadOptions,
)
from ncc_pipeline.formats.standards import headerless, mot

FORMATS = ("table", "i24", "ottrk", "mot", "kitti", *DATA_SETS)

_KITTI_RATE = 10.0
_GEOMETRIES = (BOX_CORNERS, BOX_CORNER_AND_SIZE, BOX_CENTRE_AND_SIZE, POSITION, DEGREES)
_OF_GEOMETRY = {field for geometry in _GEOMETRIES for field in geometry}
_TALLEST_VEHICLE = 5.0  # metres; a box in pixels is higher
_AS_FINE = 0.9  # times for each frame
_ONE_LEVEL = 2.5  # metres, or more of a smaller unit

log = logging.getLogger(__name__)


def known_names(header: Sequence[str], chosen: Mapping[str, str]) -> int:
    named = {field: column for field, column in chosen.items() if not column.isdecimal()}
    found = columns.match(header, columns.FRAGMENT_FIELDS, columns.find_chosen(header, named))
    return len(found) + any(map(boxes.is_a_box_cell, header)) + 3 * bool(data_sets.recognised(header))


def recognise(table: Table, options: ReadOptions, path: Path | None) -> Layout:
    chosen, name, header, places = columns.spelled_out(options.columns), options.format, table.header, {}
    by_position = chosen and all(column.isdecimal() for column in chosen.values()) and "fragment_id" in chosen
    if not table.has_header and name is None and not by_position:
        name = headerless.recognise(table)
    if (form := headerless.FORMS.get(name or "")) and (form.places or not table.has_header):
        if len(header) < form.widths[0]:
            raise NccError(f"{form.title} has at least {form.widths[0]} columns, and this has {len(header)}")
        header = headerless.field_names(str(name), len(header), has_class=False)
        places = {field: place for field, place in form.places.items() if place < len(header)}
        if name == "mot":
            places |= mot.class_place(headerless.sampled_numbers(table))
    elif name is None and table.has_header:
        name = data_sets.recognised(header)
    data_set, asked = DATA_SETS.get(name or ""), columns.find_chosen(header, chosen)
    if data_set:
        places = data_sets.own_places(data_set, header)
    places = {field: place for field, place in places.items() if place not in asked.values()} | asked
    if not (form and form.places):
        places = columns.match(header, columns.FRAGMENT_FIELDS, places)
        if not any(set(geometry) <= set(places) for geometry in _GEOMETRIES):
            places |= boxes.places_in_a_cell(table, places.get("fragment_id"))
    if name is None and not set(POSITION) & set(chosen):
        places = _along_local_y(table, header, places)

    preferred = [*chosen, *(data_set.columns if data_set else ())]
    geometry = _geometry(table, places, chosen if _OF_GEOMETRY & set(chosen) - {"width", "height"} else preferred)
    clock = "frame" if "frame" in chosen or ("frame" in places and "timestamp" not in places) else "timestamp"
    columns.check_found(header, places, chosen, ["fragment_id", clock, *geometry])
    is_box = len(geometry) == 4
    unused = _OF_GEOMETRY - {*geometry, *(() if is_box else ("width",))} | ({"length"} if is_box else set())
    places = {field: place for field, place in places.items() if field not in unused}
    layout = Layout(
        (form or data_set).title if form or data_set else "a table",  # type: ignore[union-attr]
        places,
        {field: header[place] if table.has_header else f"column {place + 1}" for field, place in places.items()},
        geometry,
        separator=table.separator,
        place="line" if table.separator else "row",
        longest_absence=data_set and data_set.longest_absence,
    )
    layout = _with_units(
        layout, remarks.with_units(header, places, table.remarks), data_set, from_a_video=bool(form and form.places)
    )
    if is_box and layout.settings.get("preset") == "pixels":
        boxes.check(_numbers(table, places, geometry), geometry, layout.names, was_chosen="x" in chosen)
    elif table.has_header and not data_set:
        _warn_of_levels(table, places)
    if not table.has_header and form:
        layout = replace(
            layout, fields=headerless.field_names(str(name), len(header), has_class=places.get("object_class") == 7)
        )
    fps, video = options.fps, mot.sequence_info(path) if path and is_box and not data_set else {}
    if fps is None and clock == "frame":
        fps = _KITTI_RATE if name == "kitti" else video.get("sample_rate") or remarks.frame_rate(table.remarks)
        if data_set and data_set.frame_rate:
            fps = (path and data_sets.recorded_rate(path)) or data_set.frame_rate
    layout = _with_clock(table, layout, header, replace(options, fps=fps), clock)
    if layout.settings.get("preset") == "pixels":
        layout = replace(layout, settings={**layout.settings, **video, "sample_rate": layout.fps})
    return layout


def _numbers(table: Table, places: Mapping[str, int], fields: Sequence[str]) -> np.ndarray:
    """[field, row], of the first rows that have them all."""
    sample = table.sample({field: places[field] for field in fields})
    return np.array(values.numbers(sample, fields, table.separator).drop_nulls().to_numpy().T)


def _along_local_y(table: Table, header: Sequence[str], places: dict[str, int]) -> dict[str, int]:
    """Extracts of NGSIM keep its Local_Y along the road. Others mean by these names what they say."""
    if [columns.name_and_unit(header[places[axis]])[0] for axis in POSITION if axis in places] != ["localx", "localy"]:
        return places
    x, y = _numbers(table, places, POSITION)
    is_ngsim = len(x) and np.ptp(y) > 2 * np.ptp(x) and np.abs(x).max() < 200
    return places | {"x": places["y"], "y": places["x"]} if is_ngsim else places


def _geometry(table: Table, places: Mapping[str, int], preferred: Sequence[str] | Mapping[str, str]) -> tuple[str, ...]:
    """The fields that say where an object is."""
    possible = [geometry for geometry in _GEOMETRIES if set(geometry) <= set(places)]
    if BOX_CENTRE_AND_SIZE in possible and "height" not in preferred:
        x, _, _, height = _numbers(table, places, BOX_CENTRE_AND_SIZE)
        on_the_ground = len(x) and np.median(height) < _TALLEST_VEHICLE and np.abs(x).max() > 2
        if "length" in places or on_the_ground:
            possible.remove(BOX_CENTRE_AND_SIZE)
    asked = set(preferred) & _OF_GEOMETRY - {"width"}
    if wanted := [geometry for geometry in possible if asked & set(geometry)]:
        return max(wanted, key=lambda geometry: len(asked & set(geometry)))
    if possible and "left" in possible[0] and POSITION in possible:
        x, y, left, top, *_ = _numbers(table, places, (*POSITION, *possible[0]))
        unknown = (x == y).all() and len(np.unique(x)) < 2
        far = _numbers(table, places, (*POSITION, *possible[0]))[4] + (left if "width" in possible[0] else 0)
        if not unknown and np.mean((left <= x) & (x <= far) & (top <= y)) < 0.9:
            return POSITION  # on the ground, beside the box that it came from
    return possible[0] if possible else POSITION


def _with_units(
    layout: Layout, header: Sequence[str], data_set: data_sets.DataSet | None, *, from_a_video: bool
) -> Layout:
    lengths = [field for field in layout.places if field in _OF_GEOMETRY or field == "length"]
    units = {field: unit for field in lengths if (unit := columns.name_and_unit(header[layout.places[field]])[1])}
    if layout.geometry == POSITION and units.get("x") == units.get("y") == "degrees":
        renamed = dict(zip(POSITION, DEGREES))
        places = {renamed.get(field, field): place for field, place in layout.places.items()}
        names = {renamed.get(field, field): name for field, name in layout.names.items()}
        return _with_units(
            replace(layout, places=places, names=names, geometry=DEGREES), header, data_set, from_a_video=False
        )
    units = {field: unit for field, unit in units.items() if field not in DEGREES}
    if odd := [field for field, unit in units.items() if unit not in (*columns.METRES, "pixels")]:
        raise NccError(f"the column {layout.names[odd[0]]!r} is in {units[odd[0]]}, which is no length")
    of_places = next((units[field] for field in layout.geometry if field in units), data_set and data_set.units)
    if len({unit == "pixels" for unit in units.values()}) > 1:  # sizes in the other kind of unit say nothing here
        alien = [field for field, unit in units.items() if (unit == "pixels") != (of_places == "pixels")]
        if set(alien) & set(layout.geometry):
            raise NccError("its positions are partly in pixels and partly on the ground; choose some with --columns")
        layout = replace(layout, places={field: place for field, place in layout.places.items() if field not in alien})
    pixels = from_a_video or of_places == "pixels" or (of_places is None and "left" in layout.geometry)
    settings: dict[str, Any] = {"preset": data_set.preset} if data_set and data_set.preset else {}
    if pixels or (of_places is None and len(layout.geometry) == 4):
        return replace(layout, settings={"preset": "pixels"}, pixels=pixels)
    if of_places:
        settings["units"] = "feet" if of_places in ("feet", "yd", "mi") and layout.geometry != DEGREES else "metres"
    known = {field: units.get(field, of_places) for field in lengths if field not in DEGREES}
    return replace(
        layout, units={field: unit for field, unit in known.items() if unit in columns.METRES}, settings=settings
    )


def _check_clock_is_as_fine(table: Table, places: Mapping[str, int], names: Mapping[str, str]) -> None:
    sample = table.sample({field: places[field] for field in ("fragment_id", "frame", "timestamp")}).drop_nulls()
    frames, times = (sample.select("fragment_id", field).n_unique() for field in ("frame", "timestamp"))
    if sample.height and times < _AS_FINE * frames:
        raise NccError(
            f"{names['timestamp']!r} is coarser than the frames in {names['frame']!r}: {frames:,} of an id's frames"
            f" have only {times:,} times. Pass their rate with --fps"
        )


def _warn_of_levels(table: Table, places: Mapping[str, int]) -> None:
    if (place := columns.match(table.header, ["z"], places).get("z")) is None:
        return
    sample = table.sample({"fragment_id": places["fragment_id"], "z": place})
    if sample["z"].dtype.is_nested() or sample["fragment_id"].dtype.is_nested():
        return
    levels = sample.group_by("fragment_id").agg(pl.col("z").cast(pl.Float64, strict=False).median())["z"].drop_nulls()
    if len(levels) and (spread := np.ptp(levels.to_numpy())) > _ONE_LEVEL:
        log.warning(
            "%r is ignored, though it differs by %.3g between objects. Those above each other may be taken for one;"
            " stitch each level apart.",
            table.header[place],
            spread,
        )


def _with_clock(table: Table, layout: Layout, header: Sequence[str], options: ReadOptions, clock: str) -> Layout:
    places, names, fps = dict(layout.places), dict(layout.names), options.fps
    if fps is not None and not 0 < fps < math.inf:
        raise NccError(f"the frame rate must be positive, not {fps}")
    if fps and "frame" not in places:
        raise NccError("--fps needs a column of frame numbers; name it as in --columns frame=Step")
    if fps or clock == "frame":
        [frames] = _numbers(table, places, ["frame"])
        if len(frames) and np.mean(frames != np.rint(frames)) > 0.3:  # as in pNEUMA's long table
            if fps:
                raise NccError(
                    f"{names['frame']!r} holds fractions, so it counts no frames; leave out --fps to read it as seconds"
                )
            places["timestamp"], names["timestamp"] = places["frame"], names["frame"]
        elif not fps:
            beside = (
                "it needs a seqinfo.ini beside it or --fps"
                if len(layout.geometry) == 4
                else "pass their rate with --fps"
            )
            raise NccError(f"time is given in frames ({names['frame']!r}); {beside}")
    if fps or places.get("frame") == places["timestamp"]:
        places.pop("timestamp" if fps else "frame", None)
    elif "frame" in places:
        _check_clock_is_as_fine(table, places, names)
    times = None if fps else table.sample({"timestamp": places["timestamp"]})["timestamp"]
    if not (times is not None and times.dtype == pl.String and times.str.contains(r"^\d\d?:\d\d:").any()):
        places.pop("date", None)  # only a time of day needs it
    layout = replace(layout, places=places, names={field: names[field] for field in places}, fps=fps)
    if fps:
        return layout
    named = columns.name_and_unit(header[places["timestamp"]])[1]
    unit = options.time_unit or (named if named in columns.PER_SECOND and named != "s" else None)
    dated = {"date": places.get("date", places["timestamp"])}
    day_first = True
    if not options.time_format and dates.needs_an_order(table.sample(dated)["date"]):
        day_first = dates.is_day_first(batch["date"] for batch in table.batches(dated))
    return replace(
        layout,
        per_second=columns.per_second(unit) if unit else None,
        time_format=options.time_format,
        day_first=day_first,
    )
