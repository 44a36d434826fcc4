"""Tables with a row per record, Parquet or delimited text, as batches whose columns are named for fields."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import columns, limits
from ncc_pipeline.formats.cells.text import first_bytes, open_bytes, open_text

BATCH_ROWS = 1_000_000
ROW = "row"  # the line or row number, for messages
NUMBER = "\0row"  # the same, beside columns that a user named
SURPLUS = "surplus"  # whether a line has more values than the header has names

_BLOCK = 32 << 20  # characters
_TITLE_LINES, _SAMPLE_LINES = 100, 5000
_TITLE_SIZE, _SAMPLE_SIZE = 100_000, 5_000_000  # characters, after which no more lines are taken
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
    whole: Callable[[], pl.DataFrame]  # every cell as it is, with the NUMBER first
    separator: str | None = None  # of text
    remarks: str = ""  # the lines above the header
    is_text: bool = False  # every cell is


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
            if hasattr(file, "raw"):
                return frame_table(pl.scan_parquet(path.resolve(), glob=False))
            if len(unpacked := file.read(limits.WHOLE + 1)) > limits.WHOLE:
                raise limits.exceeded("unpacked, it", limits.WHOLE, "bytes")
            return frame_table(pl.scan_parquet(unpacked))
    with open_text(path, encoding) as text:
        lines = _first(iter(lambda: limits.read_line(text), ""), _SAMPLE_LINES, _SAMPLE_SIZE)
    if not any(line.strip() for line in lines):
        raise NccError("the file is empty")
    separator, skipped, header, has_header = _find_header(_first(lines, _TITLE_LINES, _TITLE_SIZE), known)
    remarks, given = "".join(lines[: skipped - has_header]), header
    names = header if has_header else [""] * len(header)
    units = _split(lines[skipped], separator) if has_header and skipped < len(lines) else []
    if sum(bool(columns.as_unit(cell)) or cell == "-" for cell in units) >= 2 and not any(
        map(_NUMBER.fullmatch, units)
    ):
        header, skipped = [_with_unit(*both) for both in zip(header, units + [""] * len(header))], skipped + 1
    in_cells = (
        _units_in_cells(header, _first(lines[skipped:], _TITLE_LINES, _TITLE_SIZE), separator) if has_header else {}
    )
    header = [_with_unit(name, in_cells.get(place, "")) for place, name in enumerate(header)]

    def parse(block: str, places: Places, first_line: int) -> pl.DataFrame:
        return _parse(block, separator, names, places, first_line).with_columns(
            pl.col(field).str.strip_suffix(in_cells[place]).str.strip_chars()
            for field, place in places.items()
            if place in in_cells and field not in columns.TEXT_FIELDS
        )

    def blocks() -> Iterator[tuple[str, int]]:
        with open_text(path, encoding) as text:
            for _ in range(skipped):
                text.readline()
            first_line = skipped + 1
            while block := _whole_records(text):
                yield block, first_line
                first_line += block.count("\n")

    def batches(places: Places) -> Iterator[pl.DataFrame]:
        return (parse(block, places, first_line) for block, first_line in blocks())

    def whole() -> pl.DataFrame:
        parts = [_cells(block, separator, range(len(names))).with_row_index(ROW, line) for block, line in blocks()]
        cells = [pl.col(str(place)).str.strip_chars().fill_null("") for place in range(len(names))]
        is_no_row = pl.all_horizontal(cell == "" for cell in cells) | pl.all_horizontal(map(pl.Expr.eq, cells, names))
        return with_names(pl.concat(parts).filter(~is_no_row), given)

    def sample(places: Places) -> pl.DataFrame:
        block = "".join(lines[skipped:])
        block = block[: block.rfind("\n", 0, block.rfind('"')) + 1] if block.count('"') % 2 else block
        return parse(block.rstrip("\x1a\0"), places, skipped + 1)

    return Table(header, has_header, batches, sample, whole, separator, remarks, is_text=True)


def _first(lines: Iterable[str], most: int, size: int) -> list[str]:
    taken: list[str] = []
    for line in islice(lines, most):
        taken.append(line)
        if (size := size - len(line)) < 0 and len(taken) > 1:
            break
    return taken


def with_names(numbered: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """The first column becomes NUMBER. A name that is missing or repeated gets a number."""
    unique: dict[str, None] = {NUMBER: None, "": None}
    for place, name in enumerate(names, 1):
        while name in unique:
            name = f"{name or 'column'}_{place}"
        unique[name] = None
    return pl.DataFrame(dict(zip(filter(None, unique), numbered.get_columns())))


def set_aside(name: str, header: Sequence[str]) -> str:
    """The name for a column of the user's that has one of ours."""
    while name in header:
        name = f"input_{name}"
    return name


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

    def whole() -> pl.DataFrame:
        return scan.collect().with_row_index(NUMBER, 1)

    return Table(scan.collect_schema().names(), True, batches, lambda places: part(places, 0, _SAMPLE_LINES), whole)


def column_table(header: Sequence[str], rows: int, column: Callable[[int], pl.Series]) -> Table:
    """Of rows that are in memory. `column` gives the one at a place."""
    numbers = pl.int_range(1, rows + 1, dtype=pl.UInt32, eager=True)

    def chosen(places: Places) -> pl.DataFrame:
        return pl.DataFrame({ROW: numbers, **{field: column(place) for field, place in places.items()}})

    def whole() -> pl.DataFrame:
        return with_names(chosen({str(place): place for place in range(len(header))}), header)

    return Table(
        header,
        True,
        lambda places: chosen(places).iter_slices(BATCH_ROWS),
        lambda places: chosen(places).head(_SAMPLE_LINES),
        whole,
    )


def text_table(cells: pl.DataFrame) -> Table:
    return replace(column_table(cells.columns, cells.height, cells.to_series), is_text=True)


def _find_header(lines: Sequence[str], known: Callable[[Sequence[str]], int]) -> tuple[str, int, list[str], bool]:
    """The separator, the lines before the data, the names of the columns, and whether the file gave those."""
    readings = [_Line(number, each, _split(line, each)) for number, line in enumerate(lines) for each in _SEPARATORS]
    data = [line for line in readings if line.numbers >= max(2, len(line.cells) / 2)]
    numeric = {line[:2] for line in data}
    scores = {line[:2]: known(line.cells) for line in readings if line[:2] not in numeric}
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
        words = line.lstrip("#%").split()
        return words if len(words) <= limits.COLUMNS else []
    if separator not in line:
        return [line.strip().strip('"')] * bool(line.strip())
    if line.count(separator) > limits.COLUMNS and '"' not in line:
        raise limits.exceeded("a line", limits.COLUMNS, "columns")
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:  # a cell is longer than it takes, so this is not the separator or the file is refused later
        return []
    if len(cells) > limits.COLUMNS:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _whole_records(text: IO[str]) -> str:
    """A block that ends with a line, and not inside quotes."""
    lines = [text.read(_BLOCK) + limits.read_line(text)]
    limits.check_lines(lines[0])
    quotes, room = lines[0].count('"'), limits.LINE
    while quotes % 2 and room > 0 and len(lines) < 1000 and (line := limits.read_line(text)):
        lines.append(line)
        quotes, room = quotes + line.count('"'), room - len(line)
    return "".join(lines).rstrip("\x1a\0")


def _cells(block: str, separator: str, places: Sequence[int]) -> pl.DataFrame:
    """As text, in columns that are named for their places, which are in order."""
    if separator == " ":
        block = "\n".join(" ".join(line.split()) for line in block.split("\n"))
    data = (separator.join(map(str, range(places[-1] + 1))) + "\n" + block).encode()
    cells = pl.read_csv(data, separator=separator, columns=list(places), infer_schema=False, truncate_ragged_lines=True)
    if cells.select(pl.any_horizontal(pl.all().str.len_bytes().max() > limits.CELL)).item():
        raise limits.exceeded("a cell", limits.CELL)
    return cells


def _parse(block: str, separator: str, header: Sequence[str], places: Places, first_line: int) -> pl.DataFrame:
    cells = _cells(block, separator, sorted({*places.values(), len(header)}))  # one more, to notice a longer line
    cells = cells.select(pl.all().str.strip_chars().replace("", None))
    batch = cells.select(
        *(pl.col(str(place)).alias(field) for field, place in places.items()),
        pl.col(str(len(header))).is_not_null().alias(SURPLUS),
    ).with_row_index(ROW, first_line)
    blank = pl.all_horizontal(pl.col(list(places)).is_null())
    header_again = pl.all_horizontal(pl.col(field).eq_missing(header[place]) for field, place in places.items())
    return batch.filter(~blank & ~header_again)
