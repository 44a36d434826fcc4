"""JSON with an object per row."""

import json
from collections.abc import Iterable
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import limits
from ncc_pipeline.formats.cells.tables import Table, column_table

_WHOLE_NUMBERS = ((pl.Int64, -(2**63), 2**63), (pl.UInt64, 0, 2**64))


def rows_of(documents: Iterable[Any]) -> list[dict[str, Any]]:
    """The rows may also be the one list of objects inside a single object, as in `{"tracks": [...]}`."""
    rows = list(documents)
    if len(rows) == 1 and isinstance(rows[0], dict):
        lists = [each for each in rows[0].values() if isinstance(each, list) and each and isinstance(each[0], dict)]
        rows = lists[0] if len(lists) == 1 else rows
    if stray := next((number for number, row in enumerate(rows, 1) if not isinstance(row, dict)), None):
        raise NccError(f"its row {stray} is no JSON object, and so has no names for its values")
    return rows


def table_of(rows: list[dict[str, Any]]) -> Table:
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(names) > limits.COLUMNS:
        raise limits.exceeded("it", limits.COLUMNS, "columns")
    return column_table(
        list(map(_text, names)), len(rows), lambda place: _column([row.get(names[place]) for row in rows])
    )


def _text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text.encode(errors="backslashreplace").decode()


def _column(values: list[Any]) -> pl.Series:
    """Values of several kinds become text, so that none is lost."""
    present = [value for value in values if value is not None]
    kinds = set(map(type, present))
    if kinds == {int}:
        for kind, low, high in _WHOLE_NUMBERS:
            if low <= min(present) and max(present) < high:
                return pl.Series(values, dtype=kind)
    elif kinds <= {int, float} and all(isinstance(value, float) or abs(value) <= 2**53 for value in present):
        return pl.Series(values, dtype=pl.Float64)
    elif kinds == {bool}:
        return pl.Series(values, dtype=pl.Boolean)
    elif kinds & {list, dict}:
        limits.check_nesting(present)
        if (nested := _flat_and_alike(values, present, kinds)) is not None:
            return nested
    return pl.Series([None if value is None else _text(value) for value in values], dtype=pl.String)


def _flat_and_alike(values: list[Any], present: list[Any], kinds: set[type]) -> pl.Series | None:
    """Lists of plain values, or objects that all have the same names. Anything more intricate stays JSON text."""
    if kinds == {list}:
        items = _column([item for value in present for item in value])
        if all(type(item) not in (list, dict) for value in present for item in value) and (
            items.dtype != pl.String
            or all(isinstance(item, str) and item.isascii() for value in present for item in value)
        ):
            return pl.Series(values, dtype=pl.List(items.dtype), strict=False)
    if (
        kinds == {dict}
        and present[0]
        and len(present) == len(values)
        and all(each.keys() == present[0].keys() for each in present)
    ):
        return pl.DataFrame(
            {_text(name): _column([value[name] for value in values]) for name in present[0]}
        ).to_struct()
    return None
