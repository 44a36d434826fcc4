"""Recognise a file by its content, and stream its fragments."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import columns, i24, mot, ngsim, values
from ncc_pipeline.formats.points import Dialect, Tally, assemble, by_fragment, check_unit_of_time, screen
from ncc_pipeline.formats.tables import is_parquet, open_table
from ncc_pipeline.formats.text import first_bytes, open_text
from ncc_pipeline.fragments import Fragments

_REQUIRED = ("fragment_id", "timestamp", "x", "y")
_JSON = re.compile(r'\A[\s\[]*[{\]]|"(_id|x_position)"\s*:\s*[\[{]')  # also behind a line that is no JSON


@dataclass(frozen=True)
class ReadOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    fps: float | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Source:
    """`tally` is complete once the fragments have been read."""

    name: str
    rows: Callable[[Tally], Iterator[pl.DataFrame]]  # screened, each fragment within one batch
    settings: Mapping[str, Any] = field(default_factory=dict)  # that the format implies
    tally: Tally = field(default_factory=Tally)

    def fragments(self, *, boxes: bool) -> Iterator[Fragments]:
        with _naming(self.name):
            for rows in self.rows(self.tally):
                if rows.height:
                    yield assemble(rows, boxes=boxes)
            if self.tally.read and self.tally.read == self.tally.refused.total():
                reason = self.tally.refused.most_common(1)[0][0]
                raise NccError(
                    f"none of its {self.tally.read:,} rows is usable: {reason} ({self.tally.examples[reason]})"
                )


def open_source(path: Path, options: ReadOptions) -> Source:
    with _naming(str(path)):
        if first_bytes(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise NccError("this is a workbook or a zip archive; save it as CSV, or unpack it")
        if not is_parquet(path):
            with open_text(path, options.encoding) as text:
                if _JSON.search(text.read(4096)):
                    return _open_json(path, options)
        return _open_table(path, options)


def frame_source(frame: pl.DataFrame) -> Source:
    if absent := [name for name in _REQUIRED if name not in frame.columns]:
        raise NccError(f"the frame has no column {', '.join(absent)}; it has {', '.join(frame.columns)}")
    batch = frame.select(name for name in columns.FRAGMENT_FIELDS if name in frame.columns).with_row_index("row", 1)
    return Source("the frame", lambda tally: iter([screen(batch, Dialect(), tally)]))


def read_labels(path: Path, encoding: str | None = None) -> pl.DataFrame:
    """`fragment_id` and `object_id`, which is null for a false detection."""
    fields = ("object_id", "fragment_id")
    with _naming(str(path)):
        table = open_table(path, fields, fields, {}, encoding)
        batches = [
            pl.DataFrame([values.ids(batch[name], from_text=table.separator is not None) for name in fields])
            for batch in table.batches()
        ]
        if not any(batch["fragment_id"].count() for batch in batches):
            raise NccError("it holds no labels")
        labels = pl.concat(batches).drop_nulls("fragment_id").unique(maintain_order=True)
        if (twice := labels.filter(pl.col("fragment_id").is_duplicated())).height:
            raise NccError(f"fragment {twice['fragment_id'][0]!r} has more than one label")
        return labels


def _open_json(path: Path, options: ReadOptions) -> Source:
    def rows(tally: Tally) -> Iterator[pl.DataFrame]:
        with open_text(path, options.encoding) as text:
            for batch in i24.read_batches(text, tally):
                yield screen(batch, Dialect(place="document"), tally)

    return Source(str(path), rows)


def _layout(count: int) -> Sequence[str] | None:
    if 6 <= count <= len(mot.HEADER):
        return mot.HEADER
    return ngsim.HEADER[:count] if count in ngsim.COLUMN_COUNTS else None


def _open_table(path: Path, options: ReadOptions) -> Source:
    table = open_table(path, columns.FRAGMENT_FIELDS, _REQUIRED, options.columns, options.encoding, _layout)
    is_mot, is_ngsim = tuple(table.header) == mot.HEADER, ngsim.recognises(table.header)
    fps = options.fps if options.fps is not None or not is_mot else mot.frame_rate(path)
    if fps is not None and not 0 < fps < math.inf:
        raise NccError(f"the frame rate must be positive, not {fps}")
    if fps and "frame" not in table.places:
        raise NccError("--fps needs a column of frame numbers; name it as in --columns frame=Step")
    if not fps and "timestamp" not in table.places:
        raise NccError(f"time is given in frames ({table.header[table.places['frame']]!r}); pass their rate with --fps")
    time_name = "" if fps else columns.plain(table.header[table.places["timestamp"]])
    milliseconds = time_name.endswith("ms") or time_name == "globaltime"
    dialect = Dialect(table.separator, fps, milliseconds, "line" if table.separator else "row")

    def rows(tally: Tally) -> Iterator[pl.DataFrame]:
        screened = (screen(batch, dialect, tally) for batch in table.batches())
        for number, batch in enumerate(by_fragment(screened, table.count_rows())):
            if not number:
                check_unit_of_time(batch, dialect)
            yield mot.centred(batch) if is_mot else ngsim.split_reused_ids(batch) if is_ngsim else batch

    return Source(str(path), rows, {"preset": "pixels", "sample_rate": fps} if is_mot else {})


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
