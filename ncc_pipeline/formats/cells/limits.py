"""How much of a file is read as one thing. Each limit is far above what real files have."""

from typing import IO, Any

from ncc_pipeline.errors import NccError

LINE = 1_000_000  # characters
CELL = 100_000
COLUMNS = 10_000
DOCUMENT = 50_000_000  # characters of one JSON value in a list of them
WHOLE = 500_000_000  # characters or bytes, of a file that cannot be read in parts
NESTING = 32


def exceeded(what: str, limit: int, unit: str = "characters") -> NccError:
    return NccError(f"{what} has more than {limit:,} {unit}, which is the limit")


def read_line(text: IO[str]) -> str:
    if len(line := text.readline(LINE + 2)) > LINE + 1:
        raise exceeded("a line", LINE)
    return line


def check_lines(block: str) -> None:
    start = 0
    while len(block) - start > LINE + 1:
        if not (start := block.rfind("\n", start, start + LINE + 1) + 1):
            raise exceeded("a line", LINE)


def check_nesting(value: Any) -> None:
    level = [value]
    for _ in range(NESTING + 1):
        containers = [each for each in level if isinstance(each, dict | list)]
        if not containers:
            return
        level = [inner for each in containers for inner in (each.values() if isinstance(each, dict) else each)]
    raise exceeded("a value", NESTING, "levels of nesting")
