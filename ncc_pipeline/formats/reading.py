"""Recognise a file by its content, and stream its fragments."""

import csv
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import recordings
from ncc_pipeline.formats.assembly.points import Tally, check_units, ids_of, into_fragments, screen
from ncc_pipeline.formats.assembly.regrouping import by_fragment, census
from ncc_pipeline.formats.cells import columns, values
from ncc_pipeline.formats.cells.tables import ROW, is_parquet, open_table
from ncc_pipeline.formats.cells.text import open_text, refuse_binary
from ncc_pipeline.formats.detection import recognition
from ncc_pipeline.formats.detection.description import Extent, describe
from ncc_pipeline.formats.layouts import DEGREES, POSITION, Layout, ReadOptions
from ncc_pipeline.formats.standards import i24, ottrk
from ncc_pipeline.fragments import ATTRIBUTES, Fragments
from ncc_pipeline.settings import Settings, preset_of

__all__ = ["ReadOptions", "Source", "frame_source", "open_source", "read_labels"]

_JSON = re.compile(r'\A[\s\[]*[{\]]|"(_id|x_position)"\s*:\s*[\[{]')  # also behind a line that is no JSON
_OTTRK = re.compile(r'\A([^{\[]*\n)?\s*\{\s*"(metadata|data)"\s*:\s*\{')
_I24_NAMES = {"fragment_id": "_id", "timestamp": "timestamp", "x": "x_position", "y": "y_position"}

log = logging.getLogger(__name__)


@dataclass
class Source:
    """`tally` and `description` are complete once the fragments have been read."""

    name: str
    layout: Layout
    batches: Callable[[Tally], Iterator[pl.DataFrame]]  # of fields
    ids: Callable[[], Iterator[pl.Series]] | None = None  # by batch, of a table, in which a fragment may span batches
    spans: recordings.Spans = field(default_factory=dict)
    only: str | None = None  # the recording to read
    tally: Tally = field(default_factory=Tally)
    description: list[str] = field(default_factory=list)

    @property
    def timetable(self) -> recordings.Timetable | None:
        """If it holds recordings that share a time axis. Its fragments are then spread out by this."""
        return recordings.Timetable(self.spans) if recordings.overlap(self.spans.values()) else None

    def settings_with(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return self.layout.settings_with(given)

    def fragments(self, settings: Settings, *, flat: bool = True) -> Iterator[Fragments]:
        """In the units of these settings. A caller that keeps them all has no use for `flat` memory."""
        boxes, layout, tally, extent = preset_of(settings).boxes, self.layout, self.tally, Extent()
        with _naming(self.name):
            layout.check_suits(settings)
            screened = (screen(batch, layout, tally, settings.units) for batch in self.batches(tally))
            for rows in map(self._own, self._regrouped(screened, flat=flat)):
                if rows.height:
                    if extent.step is None:
                        check_units(rows, layout, boxes=boxes)
                    _, fragments = into_fragments(rows, layout, settings, tally.splits.append)
                    if extent.step is None and not boxes:
                        _check_has_tracks(fragments)
                    extent.include(fragments)
                    yield fragments
            if self.timetable:
                extent.high[0] = max(last for _, last in self.spans.values())
            self.description = describe(layout, settings.units, extent)
            if self.ids and not tally.read:
                raise NccError("it has no rows")
            if tally.read and tally.read == tally.refused.total():
                reason = tally.refused.most_common(1)[0][0]
                advice = "; run a tracker on the detections first" * ("untracked" in reason)
                raise NccError(
                    f"none of its {tally.read:,} rows is usable: {reason} ({tally.examples[reason]}){advice}"
                )
            if tally.refused.total() > tally.read / 2 and self.only is None:
                log.warning("%s: most of its rows were refused.", self.name)

    def _regrouped(self, batches: Iterator[pl.DataFrame], *, flat: bool) -> Iterator[pl.DataFrame]:
        if self.ids is None:
            yield from batches
        elif flat:
            yield from by_fragment(batches, census(self.ids()))
        elif held := list(batches):
            yield pl.concat(held)

    def _own(self, rows: pl.DataFrame) -> pl.DataFrame:
        if self.only is not None:
            own = rows.filter(pl.col("recording") == self.only)
            if own.height < rows.height:
                self.tally.refuse("another recording's name", rows.height - own.height, f"not {self.only!r}")
            return own
        rows = recordings.named_apart(rows) if len(self.spans) > 1 else rows
        return timetable.spread(rows) if (timetable := self.timetable) else rows


def _check_has_tracks(fragments: Fragments) -> None:
    times, (starts, stops) = fragments.points[0], fragments.spans.T
    if fragments.points.shape[1] >= 5 and (times[starts] == times[stops - 1]).all():
        raise NccError(
            "no id has points at two different times; check which columns hold the id and the time, with --columns"
        )


def open_source(path: Path, options: ReadOptions) -> Source:
    if options.format not in (None, *recognition.FORMATS):
        raise NccError(f"there is no format {options.format!r}; the formats are {', '.join(recognition.FORMATS)}")
    with _naming(str(path)):
        start = ""
        if not is_parquet(path):
            refuse_binary(path, options.encoding)
            with open_text(path, options.encoding) as text:
                start = "" if options.format else text.read(4096)
        if options.format == "ottrk" or _OTTRK.search(start):
            layout, rows = ottrk.read(path, options)
            return Source(str(path), layout, lambda tally: iter([rows]))
        if options.format == "i24" or _JSON.search(start):
            return _open_json(path, options)
        if start.lstrip().startswith("<"):
            raise NccError("this is XML or HTML; save it as CSV (SUMO's own xml2csv does that)")
        return _open_table(path, options)


def frame_source(frame: pl.DataFrame) -> Source:
    """A frame's ids are taken as they are."""
    geometry: tuple[str, ...] = DEGREES if "x" not in frame.columns and set(DEGREES) <= set(frame.columns) else POSITION
    if absent := [name for name in ("fragment_id", "timestamp", *geometry) if name not in frame.columns]:
        raise NccError(f"the frame has no column {', '.join(absent)}; it has {', '.join(frame.columns)}")
    names = {name: name for name in ("fragment_id", "timestamp", *geometry, *ATTRIBUTES) if name in frame.columns}
    batch = frame.select(list(names)).with_row_index(ROW, 1)
    layout = Layout("a frame", names=names, geometry=geometry, splits_ids=False)
    return Source("the frame", layout, lambda tally: iter([batch]))


def read_labels(path: Path, encoding: str | None = None) -> pl.DataFrame:
    """`fragment_id` and `object_id`, which is null for a false detection."""
    fields = ("object_id", "fragment_id")
    with _naming(str(path)):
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


def _open_json(path: Path, options: ReadOptions) -> Source:
    def batches(tally: Tally) -> Iterator[pl.DataFrame]:
        with open_text(path, options.encoding) as text:
            yield from i24.read_batches(text, tally)

    per_second = columns.per_second(options.time_unit) if options.time_unit else None
    layout = Layout("I-24 MOTION JSON", names=_I24_NAMES, per_second=per_second, place="document", splits_ids=False)
    return Source(str(path), layout, batches)


def _open_table(path: Path, options: ReadOptions) -> Source:
    chosen = columns.spelled_out(options.columns)
    table = open_table(path, lambda header: recognition.known_names(header, chosen), options.encoding)
    layout = recognition.recognise(table, options, path)
    if layout.settings.get("preset") == "pixels" and "sensor" in layout.places and "recording" not in layout.places:
        # Two cameras' images have nothing in common.
        places, names = ({**each, "recording": each["sensor"]} for each in (layout.places, layout.names))
        layout = replace(layout, places=places, names=names)  # type: ignore[arg-type]
    spans = {}
    if "recording" in layout.places:
        spans = recordings.spans_of(screen(batch, layout, Tally()) for batch in table.batches(layout.places))
    if options.recording is not None:
        if (only := options.recording.replace("/", recordings.SLASH)) not in spans:
            raise NccError(
                f"it has no recording {options.recording!r}; it has {', '.join(map(repr, list(spans)[:20])) or 'none'}"
            )
        spans = {only: spans[only]}
    id_places = {name: place for name, place in layout.places.items() if name.startswith("fragment_id")}
    return Source(
        str(path),
        layout,
        lambda tally: table.batches(layout.places),
        lambda: (ids_of(batch, layout) for batch in table.batches(id_places)),
        spans,
        options.recording,
    )


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise NccError(f"{name}: {error.strerror or error}") from None
    except (NccError, csv.Error, UnicodeError) as error:
        raise NccError(f"{name}: {error}") from None
    except pl.exceptions.PolarsError as error:
        raise NccError(f"{name}: cannot be read: {str(error).splitlines()[0][:200]}") from None
