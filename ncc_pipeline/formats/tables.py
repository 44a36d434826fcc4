"""Tables with a row per record, Parquet or delimited text, as batches whose columns are named for fields."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import columns
from ncc_pipeline.formats.text import first_bytes, open_bytes, open_text

BATCH_ROWS = 2_000_000
ROW = "row"  # the line or row number, for messages
SURPLUS = "surplus"  # whether a line has more values than the header has names

_BLOCK = 64 << 20  # characters
_TITLE_LINES = 100
_SEPARATORS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)

Layout = Callable[[int], Sequence[str] | None]
"""Names the columns of a file without a header, from their number."""


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    places: Mapping[str, int]
    count_rows: Callable[[], int]
    batches: Callable[[], Iterator[pl.DataFrame]]
    separator: str | None = None  # of text


def is_parquet(path: Path) -> bool:
    return first_bytes(path).startswith(b"PAR1")


def open_table(
    path: Path,
    fields: Sequence[str],
    required: Sequence[str],
    chosen: Mapping[str, str],
    encoding: str | None = None,
    layout: Layout = lambda count: None,
) -> Table:
    if is_parquet(path):
        return _open_parquet(path, fields, required, chosen)
    with open_text(path, encoding) as text:
        lines = [line for _ in range(_TITLE_LINES) if (line := text.readline(100_000))]
    best: tuple[list[str], list[str]] | None = None
    for (number, line), separator in itertools.product(enumerate(lines), _SEPARATORS):
        header, skipped = _split(line, separator), number + 1
        if len(header) > 1 and all(_NUMBER.fullmatch(cell) for cell in header) and (best is None or len(best[0]) > 2):
            header, skipped = list(layout(len(header)) or header), number
        places = columns.match(header, fields, chosen)
        absent = columns.missing(places, required, chosen)
        if not absent:
            return _open_text_table(path, encoding, separator, skipped, header, places)
        if header and (best is None or (len(absent), -len(header)) < (len(best[0]), -len(best[1]))):
            best = absent, header
    if best is None:
        raise NccError("the file is empty")
    raise columns.no_such_columns(*best)


def _split(line: str, separator: str) -> list[str]:
    cells = (
        line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _open_parquet(path: Path, fields: Sequence[str], required: Sequence[str], chosen: Mapping[str, str]) -> Table:
    with open_bytes(path) as file:
        compressed = not hasattr(file, "raw")
        scan = pl.scan_parquet(file.read()) if compressed else pl.scan_parquet(path.resolve(), glob=False)
    header = scan.collect_schema().names()
    places = columns.match(header, fields, chosen)
    if absent := columns.missing(places, required, chosen):
        raise columns.no_such_columns(absent, header)
    rows: int = scan.select(pl.len()).collect().item()

    def batches() -> Iterator[pl.DataFrame]:
        named = scan.select(pl.nth(place).alias(field) for field, place in places.items())
        for start in range(0, rows, BATCH_ROWS):
            yield named.slice(start, BATCH_ROWS).collect().with_row_index(ROW, start + 1)

    return Table(header, places, lambda: rows, batches)


def _open_text_table(
    path: Path, encoding: str | None, separator: str, skipped: int, header: list[str], places: dict[str, int]
) -> Table:
    def count_rows() -> int:
        with open_text(path, encoding) as text:
            return sum(block.count("\n") for block in iter(lambda: text.read(_BLOCK), ""))

    def batches() -> Iterator[pl.DataFrame]:
        with open_text(path, encoding) as text:
            for _ in range(skipped):
                text.readline()
            first_line = skipped + 1
            while block := _whole_records(text):
                yield _parse(block, separator, header, places, first_line)
                first_line += block.count("\n")

    return Table(header, places, count_rows, batches, separator)


def _whole_records(text: IO[str]) -> str:
    """A block that ends with a line, and not inside quotes."""
    lines = [text.read(_BLOCK) + text.readline()]
    quotes = lines[0].count('"')
    while quotes % 2 and len(lines) < 1000 and (line := text.readline()):
        lines.append(line)
        quotes += line.count('"')
    return "".join(lines).rstrip("\x1a\0")


def _parse(block: str, separator: str, header: list[str], places: dict[str, int], first_line: int) -> pl.DataFrame:
    if separator == " ":
        block = "\n".join(" ".join(line.split()) for line in block.split("\n"))
    names = [str(place) for place in range(len(header) + 1)]  # one more, to notice a line that is too long
    wanted = sorted({*places.values(), len(header)})
    data = (separator.join(names) + "\n" + block).encode()
    cells = pl.read_csv(data, separator=separator, columns=wanted, infer_schema=False, truncate_ragged_lines=True)
    cells = cells.select(pl.all().str.strip_chars().replace("", None))
    batch = cells.select(
        *(pl.col(str(place)).alias(field) for field, place in places.items()),
        pl.col(names[-1]).is_not_null().alias(SURPLUS),
    ).with_row_index(ROW, first_line)
    blank = pl.all_horizontal(pl.col(list(places)).is_null())
    header_again = pl.all_horizontal(pl.col(field).eq_missing(header[place]) for field, place in places.items())
    return batch.filter(~blank & ~header_again)
