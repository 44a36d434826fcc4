"""A user's frame, of any library, as a table."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from functools import cache
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells.tables import Table, column_table, set_aside


def _wrapped(frame: Any) -> "nw.DataFrame[Any]":
    try:
        return nw.from_native(frame.collect() if isinstance(frame, pl.LazyFrame) else frame, eager_only=True)
    except TypeError:
        raise NccError(f"a path, or a Polars, pandas or Arrow frame is needed, not a {type(frame).__name__}") from None
    except ValueError as error:
        raise NccError(f"the frame cannot be read: {' '.join(str(error).split())}") from None


def table_of(frame: Any) -> Table:
    """A column is converted only once it is needed, so the others may hold anything."""
    wrapped = _wrapped(frame)
    columns = [wrapped.get_column(name) for name in wrapped.columns]
    column: Callable[[int], pl.Series] = cache(lambda place: _to_polars(columns[place]))
    header = [str(name) for name in wrapped.columns]
    if header[:1] == ["0"] and header == list(map(str, range(len(header)))):  # pandas' labels, where a file had none
        return replace(
            column_table([str(place + 1) for place in range(len(columns))], len(wrapped), column), has_header=False
        )
    return column_table(header, len(wrapped), column)


def _to_polars(series: "nw.Series[Any]") -> pl.Series:
    """What Polars has no type for, such as pandas' intervals and periods, becomes text."""
    converted = None
    with suppress(ImportError, TypeError, ValueError, NotImplementedError):  # pandas without Arrow, or mixed objects
        converted = series.to_polars()
    if converted is None or not _is_plain(converted.dtype):
        values = [None if missing else value for value, missing in zip(series.to_list(), series.is_null().to_list())]
        converted = pl.Series([_plain(value) for value in values], strict=False)
    return converted.cast(pl.String) if converted.dtype in (pl.Categorical, pl.Enum) else converted


def _is_plain(kind: pl.DataType) -> bool:
    others = (pl.String, pl.Boolean, pl.Binary, pl.Null, pl.Categorical, pl.Enum)
    return kind.is_numeric() or kind.is_temporal() or kind.is_nested() or kind in others


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, int | float | str | list | dict | date | timedelta | None) else str(value)


def with_column(frame: Any, of_length: Callable[[int], pl.Series]) -> Any:
    """A frame of the same kind, with one more column of text."""
    wrapped = _wrapped(frame)
    column = of_length(len(wrapped))
    if column.name in wrapped.columns:
        wrapped = wrapped.rename({column.name: set_aside(column.name, wrapped.columns)})
    if wrapped.implementation.is_polars():
        added = wrapped.to_native().with_columns(column)
        return added.lazy() if isinstance(frame, pl.LazyFrame) else added
    if wrapped.implementation.is_pandas():  # whose text type would spell out None, in older releases
        return wrapped.to_native().assign(**{column.name: column.to_list()})
    series = nw.new_series(column.name, column.to_list(), nw.String, backend=wrapped.implementation)
    return wrapped.with_columns(series).to_native()
