"""Recognise a file, a folder or a frame by its content."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import recordings
from ncc_pipeline.formats.assembly.points import Tally, ids_of, screen
from ncc_pipeline.formats.cells import columns, values
from ncc_pipeline.formats.cells.tables import Table, is_parquet, open_table
from ncc_pipeline.formats.cells.text import open_text, refuse_binary
from ncc_pipeline.formats.detection import boxes, recognition, views
from ncc_pipeline.formats.layouts import DEGREES, POSITION, Layout, ReadOptions
from ncc_pipeline.formats.source import Source, naming
from ncc_pipeline.formats.standards import i24, label_files, ottrk, records
from ncc_pipeline.fragments import ATTRIBUTES
from ncc_pipeline.times import MILLISECONDS_FROM

__all__ = ["ReadOptions", "Source", "open_source", "read_labels"]

# Also behind a line that is no JSON.
_JSON = re.compile(r'\A((```|//).*\n)?[\s\[]*[{\]]|"(_id|x_position)"\s*:\s*[\[{]')
_OTTRK = re.compile(r'\A([^{\[]*\n)?\s*\{\s*"(metadata|data)"\s*:\s*\{')
_I24_NAMES = {"fragment_id": "_id", "timestamp": "timestamp", "x": "x_position", "y": "y_position"}
_FIRST_DOCUMENTS = 20
_NOTHING = object()


def open_source(given: Any, options: ReadOptions, *, in_an_image: bool = False) -> Source:
    """Of a path or a frame. The caller may know that it is `in_an_image`, though it has no boxes."""
    if options.format not in (None, *recognition.FORMATS):
        raise NccError(f"there is no format {options.format!r}; the formats are {', '.join(recognition.FORMATS)}")
    if not isinstance(given, str | PathLike):
        return _open_frame(given, options, in_an_image)
    path = Path(given)
    with naming(str(path)):
        if path.is_dir():
            return _recognised(label_files.table_of(path, options.encoding), path, options, in_an_image)
        start = ""
        if not is_parquet(path):
            refuse_binary(path, options.encoding)
            with open_text(path, options.encoding) as text:
                start = text.read(4096) if options.format in (None, "table") else ""
        if options.format == "ottrk" or (not options.format and _OTTRK.search(start)):
            layout, rows, detections = ottrk.read(path, options)
            return Source(
                str(path),
                layout,
                lambda tally: iter([rows]),
                lambda: records.table_of(detections).whole(),
                records=lambda: detections,
            )
        if options.format == "i24" or _JSON.search(start):
            return _open_json(path, options, in_an_image)
        if start.lstrip().startswith("<"):
            raise NccError("this is XML or HTML; save it as CSV (SUMO's own xml2csv does that)")
        chosen = columns.spelled_out(options.columns)
        table = open_table(path, lambda header: recognition.known_names(header, chosen), options.encoding)
        return _recognised(table, path, options, in_an_image)


def _plain_fields(table: Table, options: ReadOptions) -> dict[str, int] | None:
    """The places of a frame's fields, if it has our own names for them and no option says otherwise."""
    geometry = POSITION if "x" in table.header else DEGREES
    if options != ReadOptions() or not {"fragment_id", "timestamp", *geometry} <= set(table.header):
        return None
    names = ("fragment_id", "timestamp", *geometry, *ATTRIBUTES)
    return {name: table.header.index(name) for name in names if name in table.header}


def _open_frame(frame: Any, options: ReadOptions, in_an_image: bool) -> Source:
    """A frame with our own names for its columns has its ids taken as they are."""
    from ncc_pipeline.formats.cells.frames import table_of  # Narwhals takes a while to import

    with naming("the frame"):
        table = table_of(frame)
        places = _plain_fields(table, options)
        if places is None or _needs_recognising(table, places, in_an_image):
            return _recognised(table, None, options, in_an_image)
        geometry = POSITION if "x" in places else DEGREES
        layout = Layout("a frame", names={name: name for name in places}, geometry=geometry, splits_ids=False)
        others = {name: table.header.index(name) for name in ("frame", "height") if name in table.header}
        plain = pl.concat([table.sample(places | others).clear(), *table.batches(places | others)])
        return Source("the frame", layout, lambda tally: iter([plain.drop(others)]), table.whole, plain=plain)


def _needs_recognising(table: Table, places: Mapping[str, int], in_an_image: bool) -> bool:
    """Whether a frame with our own names is no list of fragments all the same."""
    times = table.sample({"timestamp": places["timestamp"]})["timestamp"]
    if times.dtype in (pl.String, pl.Duration) or (
        times.dtype.is_numeric() and len(times) and (times >= MILLISECONDS_FROM).all()
    ):
        return True
    apart = ("recording", "sensor") if in_an_image else ("recording",)
    return any(views.varies(table, place) for field in apart for place in views.candidates(table, field))


def read_labels(path: Path, encoding: str | None = None) -> pl.DataFrame:
    """`fragment_id` and `object_id`, which is null for a false detection."""
    fields = ("object_id", "fragment_id")
    with naming(str(path)):
        table = open_table(path, lambda header: 2 * len(columns.match(header, fields, {})), encoding)
        places = columns.match(table.header, fields, {})
        columns.check_found(table.header, places, {}, fields)
        batches = [
            pl.DataFrame([values.ids(batch[name], from_text=table.separator is not None) for name in fields])
            for batch in table.batches(places)
        ]
        if not any(batch["fragment_id"].count() for batch in batches):
            raise NccError("it holds no labels")
        labels = pl.concat(batches).drop_nulls("fragment_id").unique(maintain_order=True)
        if (twice := labels.filter(pl.col("fragment_id").is_duplicated())).height:
            raise NccError(f"fragment {twice['fragment_id'][0]!r} has more than one label")
        return labels


def _open_json(path: Path, options: ReadOptions, in_an_image: bool) -> Source:
    def documents() -> Iterator[Any]:
        with open_text(path, options.encoding) as text:
            yield from i24.documents(text)

    def batches(tally: Tally) -> Iterator[pl.DataFrame]:
        with open_text(path, options.encoding) as text:
            yield from i24.read_batches(text, tally)

    def as_rows() -> list[dict[str, Any]]:
        return [each if isinstance(each, dict) else {"value": each} for each in documents()]

    is_empty = next(documents(), _NOTHING) is _NOTHING
    if not (options.format == "i24" or is_empty or any(map(i24.is_a_fragment, islice(documents(), _FIRST_DOCUMENTS)))):
        rows = records.rows_of(documents())
        return replace(_recognised(records.table_of(rows), path, options, in_an_image), records=lambda: rows)
    per_second = columns.per_second(options.time_unit) if options.time_unit else None
    layout = Layout("I-24 MOTION JSON", names=_I24_NAMES, per_second=per_second, place="document", splits_ids=False)
    return Source(str(path), layout, batches, lambda: records.table_of(as_rows()).whole(), records=as_rows)


def _recognised(table: Table, path: Path | None, options: ReadOptions, in_an_image: bool) -> Source:
    table = boxes.with_box_cells(table)
    layout = views.with_those_that_vary(table, recognition.recognise(table, options, path), options)
    in_an_image |= layout.settings.get("preset") == "pixels"
    layout = views.with_cameras_as_recordings(table, layout) if in_an_image else layout
    by_camera = layout.places.get("sensor", -1) in map(layout.places.get, ("recording", "camera_of_recording"))
    spans = {}
    if "recording" in layout.places:
        spans = recordings.spans_of(screen(batch, layout, Tally()) for batch in table.batches(layout.places))
    if options.recording is not None:
        if (only := str(options.recording).replace("/", recordings.SLASH)) not in spans:
            known = ", ".join(map(repr, list(spans)[:20])) or "none"
            raise NccError(f"it has no recording {options.recording!r}; it has {known}")
        spans = {only: spans[only]}
    id_places = {name: place for name, place in layout.places.items() if name.startswith("fragment_id")}
    return Source(
        str(path or "the frame"),
        layout,
        lambda tally: table.batches(layout.places),
        table.whole,
        lambda: (ids_of(batch, layout) for batch in table.batches(id_places)),
        spans,
        None if options.recording is None else str(options.recording),
        is_text=table.is_text,
        are_apart=in_an_image and (by_camera or bool(layout.fps)),  # every video counts its frames from its own start
    )
