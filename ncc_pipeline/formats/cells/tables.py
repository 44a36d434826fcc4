"""Tables with a row per record, Parquet or delimited text, as batches whose columns are named for fields."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import columns
from ncc_pipeline.formats.cells.text import first_bytes, open_bytes, open_text

BATCH_ROWS = 1_000_000
ROW = "row"  # the line or row number, for messages
SURPLUS = "surplus"  # whether a line has more values than the header has names

_BLOCK = 64 << 20  # characters
_TITLE_LINES, _SAMPLE_LINES = 100, 5000
_LEAST_WIDTH = 6  # of a row that has lost its last, empty cells
_SEPARATORS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+−]?\d([\d.,]*\d)?\.?(e[-+]?\d+)?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[-+−]?[\d.,]*\d\s?([^\W\d]+|°)")

Places = Mapping[str, int]


@dataclass(frozen=True)
class Table:
    """Without a header, its columns are named 1, 2, and so on."""

    header: Sequence[str]
    has_header: bool
    batches: Callable[[Places], Iterator[pl.DataFrame]]
    sample: Callable[[Places], pl.DataFrame]  # the first rows
    separator: str | None = None  # of text


class _Line(NamedTuple):
    """As one separator splits it."""

    number: int
    separator: str
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def is_parquet(path: Path) -> bool:
    return first_bytes(path).startswith(b"PAR1")


def open_table(path: Path, known: Callable[[Sequence[str]], int], encoding: str | None = None) -> Table:
    """`known` counts the names in a line that are those of fields; the line with the most is the header."""
    if is_parquet(path):
        with open_bytes(path) as file:
            compressed = not hasattr(file, "raw")
            return frame_table(
                pl.scan_parquet(file.read()) if compressed else pl.scan_parquet(path.resolve(), glob=False)
            )
    with open_text(path, encoding) as text:
        lines = [line for _ in range(_SAMPLE_LINES) if (line := text.readline(100_000))]
    if not any(line.strip() for line in lines):
        raise NccError("the file is empty")
    separator, skipped, header, has_header = _find_header(lines[:_TITLE_LINES], known)
    names = header if has_header else [""] * len(header)
    units = _split(lines[skipped], separator) if has_header and skipped < len(lines) else []
    if sum(bool(columns.as_unit(cell)) or cell == "-" for cell in units) >= 2 and not any(
        map(_NUMBER.fullmatch, units)
    ):
        header, skipped = [_with_unit(*both) for both in zip(header, units + [""] * len(header))], skipped + 1
    in_cells = _units_in_cells(header, lines[skipped:][:_TITLE_LINES], separator) if has_header else {}
    header = [_with_unit(name, in_cells.get(place, "")) for place, name in enumerate(header)]

    def parse(block: str, places: Places, first_line: int) -> pl.DataFrame:
        return _parse(block, separator, names, places, first_line).with_columns(
            pl.col(field).str.strip_suffix(in_cells[place]).str.strip_chars()
            for field, place in places.items()
            if place in in_cells and field not in columns.TEXT_FIELDS
        )

    def batches(places: Places) -> Iterator[pl.DataFrame]:
        with open_text(path, encoding) as text:
            for _ in range(skipped):
                text.readline()
            first_line = skipped + 1
            while block := _whole_records(text):
                yield parse(block, places, first_line)
                first_line += block.count("\n")

    def sample(places: Places) -> pl.DataFrame:
        block = "".join(lines[skipped:])
        block = block[: block.rfind("\n", 0, block.rfind('"')) + 1] if block.count('"') % 2 else block
        return parse(block.rstrip("\x1a\0"), places, skipped + 1)

    return Table(header, has_header, batches, sample, separator)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit.strip('()[]')}]" if columns.as_unit(unit) and not columns.name_and_unit(name)[1] else name


def _units_in_cells(header: Sequence[str], lines: Sequence[str], separator: str) -> dict[int, str]:
    """By place, the unit that most of a column's cells end in, as in `26 m`, unless its name gives another."""
    rows = [cells for line in lines if (cells := _split(line, separator))]
    seen = Counter(
        (place, found[1])
        for cells in rows
        for place, cell in enumerate(cells[: len(header)])
        if (found := _WITH_UNIT.fullmatch(cell)) and columns.as_unit(found[1])
    )
    return {
        place: unit
        for (place, unit), count in seen.items()
        if count > len(rows) / 2 and columns.name_and_unit(header[place])[1] in (None, columns.as_unit(unit))
    }


def frame_table(scan: pl.LazyFrame) -> Table:
    rows: int = scan.select(pl.len()).collect().item()

    def part(places: Places, start: int, count: int) -> pl.DataFrame:
        named = scan.select(pl.nth(place).alias(field) for field, place in places.items())
        return named.slice(start, count).collect().with_row_index(ROW, start + 1)

    def batches(places: Places) -> Iterator[pl.DataFrame]:
        return (part(places, start, BATCH_ROWS) for start in range(0, rows, BATCH_ROWS))

    return Table(scan.collect_schema().names(), True, batches, lambda places: part(places, 0, _SAMPLE_LINES))


def _find_header(lines: Sequence[str], known: Callable[[Sequence[str]], int]) -> tuple[str, int, list[str], bool]:
    """The separator, the lines before the data, the names of the columns, and whether the file gave those."""
    readings = [_Line(number, each, _split(line, each)) for number, line in enumerate(lines) for each in _SEPARATORS]
    data = [line for line in readings if line.numbers >= max(2, len(line.cells) / 2)]
    scores = {line[:2]: known(line.cells) for line in readings if line not in data}
    named = max(
        readings, key=lambda line: (scores.get(line[:2], 0), line.separator != " ", -line.number, len(line.cells))
    )
    if not data or scores.get(named[:2], 0) >= 3:
        return named.separator, named.number + 1, named.cells, True
    # With decimal commas, a line also splits into numbers at its commas.
    votes = Counter((line.separator, len(line.cells)) for line in data)
    separator, width = max(votes, key=lambda form: (votes[form] * (1 if form[0] == "," else 1.5), form[1]))
    rows = [line for line in data if line.separator == separator and len(line.cells) >= min(width, _LEAST_WIDTH)]
    above = [line for line in readings if line.separator == separator and line.cells and line.number < rows[0].number]
    if above and len(above[-1].cells) >= width and not above[-1].numbers:
        return separator, above[-1].number + 1, above[-1].cells, True
    width = max(len(line.cells) for line in rows if len(line.cells) == width or votes[separator, len(line.cells)] > 1)
    numbered = rows[0].cells == list(map(str, range(width)))  # as pandas heads columns without names
    return separator, rows[0].number + numbered, [str(place + 1) for place in range(width)], False


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.lstrip("#%").split()
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _whole_records(text: IO[str]) -> str:
    """A block that ends with a line, and not inside quotes."""
    lines = [text.read(_BLOCK) + text.readline()]
    quotes = lines[0].count('"')
    while quotes % 2 and len(lines) < 1000 and (line := text.readline()):
        lines.append(line)
        quotes += line.count('"')
    return "".join(lines).rstrip("\x1a\0")


def _parse(block: str, separator: str, header: Sequence[str], places: Places, first_line: int) -> pl.DataFrame:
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
