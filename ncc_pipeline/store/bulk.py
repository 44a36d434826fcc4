"""Many rows at once, in PostgreSQL's binary format, with no Python object per array element."""

import itertools
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import polars as pl
import psycopg
import sqlalchemy as sa
from psycopg import sql

from ncc_pipeline.fragments import Array

_CHUNKS = psycopg.capabilities.has_stream_chunked()
_HEADER = struct.Struct(">5i")  # dimensions, has nulls, element type, length, lower bound
_ELEMENT_TYPES = {"f8": 701, "f4": 700, "b1": 16}
# An array travels as the bytes that it already is: binary COPY does not label its fields.
_COPY_TYPES = {sa.ARRAY: "bytea", sa.LargeBinary: "bytea", sa.Text: "text", sa.Double: "float8", sa.Boolean: "bool"}
_COPY_TYPES |= {sa.SmallInteger: "int2", sa.BigInteger: "int8", sa.Integer: "int4"}


def _driver(connection: sa.Connection) -> psycopg.Connection[Any]:
    if not connection.in_transaction():
        connection.begin()
    driver = connection.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    return driver


@contextmanager
def in_index_order(connection: sa.Connection) -> Iterator[None]:
    """For the first rows of an order. Where it expects few, the planner would read them all and sort them."""
    connection.execute(sa.text("SET LOCAL enable_sort = off"))
    yield
    connection.execute(sa.text("SET LOCAL enable_sort TO DEFAULT"))


@contextmanager
def without_triggers(connection: sa.Connection) -> Iterator[bool]:
    """Those on fragments and streams. Yields whether they rest: only for a role that may do their work."""
    connection.execute(sa.text("SET LOCAL ncc.triggers_rest = on"))
    yield bool(connection.scalar(sa.text("SELECT ncc.triggers_rest()")))
    connection.execute(sa.text("SET LOCAL ncc.triggers_rest = off"))


def copy_in(connection: sa.Connection, table: sa.Table, columns: Mapping[str, Iterable[Any]]) -> None:
    statement = sql.SQL("COPY ncc.{} ({}) FROM STDIN (FORMAT BINARY)").format(
        sql.Identifier(table.name), sql.SQL(", ").join(map(sql.Identifier, columns))
    )
    kinds = [next(v for kind, v in _COPY_TYPES.items() if isinstance(table.c[name].type, kind)) for name in columns]
    with _driver(connection).cursor() as cursor, cursor.copy(statement) as copy:
        copy.set_types(kinds)
        for row in zip(*columns.values()):
            copy.write_row(row)


def fetch(connection: sa.Connection, query: sa.TextClause, parameters: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    """SQLAlchemy asks for text, in which bytes come as twice as much hex."""
    compiled = str(query.compile(dialect=connection.dialect))
    return _driver(connection).execute(compiled.encode(), parameters, binary=True).fetchall()


def fetch_as_sent(
    connection: sa.Connection, query: sa.TextClause, parameters: Mapping[str, Any], size: int
) -> Iterator[list[tuple[Any, ...]]]:
    """At least one page, each while the server makes the next. The connection is busy until the last."""
    compiled, chunk = str(query.compile(dialect=connection.dialect)), size if _CHUNKS else 1
    with _driver(connection).cursor(binary=True) as cursor:
        rows = cursor.stream(compiled.encode(), parameters, size=chunk)
        with closing(rows):  # type: ignore[type-var]  # a generator, which cancels the query if it is left early
            yield list(itertools.islice(rows, size))
            while page := list(itertools.islice(rows, size)):
                yield page


def fetch_composed(connection: sa.Connection, query: sql.Composed) -> list[tuple[Any, ...]]:
    """For a query with users' names in it, in which a colon or a percent sign is no placeholder."""
    return _driver(connection).execute(query).fetchall()


def copy_out(connection: sa.Connection, statement: sql.Composed) -> bytes:
    with _driver(connection).cursor() as cursor, cursor.copy(statement) as copy:
        return b"".join(copy)


def fetch_frame(
    connection: sa.Connection, query: sa.TextClause, parameters: Mapping[str, Any], schema: Mapping[str, Any]
) -> pl.DataFrame:
    return frame_of(fetch(connection, query, parameters), schema)


def fetch_pages(
    connection: sa.Connection, query: sa.TextClause, parameters: Mapping[str, Any], size: int
) -> Iterator[list[tuple[Any, ...]]]:
    """At least one page, so that an empty result still has its columns."""
    with _driver(connection).cursor("pages", binary=True) as cursor:
        cursor.execute(str(query.compile(dialect=connection.dialect)).encode(), parameters)
        yield cursor.fetchmany(size)
        while page := cursor.fetchmany(size):
            yield page


def frame_of(rows: Sequence[tuple[Any, ...]], schema: Mapping[str, Any]) -> pl.DataFrame:
    """Of the rows' leading columns."""
    return pl.DataFrame({name: [row[place] for row in rows] for place, name in enumerate(schema)}, schema=dict(schema))


def _elements(kind: str) -> np.dtype[Any]:
    return np.dtype([("size", ">i4"), ("value", ">" + kind)])


def encode_arrays(values: Array, spans: Array) -> Iterator[bytes]:
    """`values[start:stop]` for each span, as `array_send` gives it."""
    kind = values.dtype.str[1:]
    elements = np.empty(len(values), _elements(kind))
    elements["size"], elements["value"] = values.itemsize, values
    data, size = elements.view(np.uint8).data, elements.itemsize
    for start, stop in spans.tolist():
        if stop > start:
            yield _HEADER.pack(1, 0, _ELEMENT_TYPES[kind], stop - start, 1) + data[start * size : stop * size]
        else:
            yield struct.pack(">3i", 0, 0, _ELEMENT_TYPES[kind])


def decode_arrays(arrays: Iterable[bytes], kind: str = "f8") -> Array:
    """One-dimensional arrays from `array_send`, end to end and still big-endian. NULL becomes NaN."""
    # Copies, as so many memoryviews would keep the garbage collector busy.
    bodies = [_without_nulls(array) if array[7] else array[_HEADER.size :] for array in arrays]
    return np.frombuffer(b"".join(bodies), _elements(kind))["value"]


def _without_nulls(array: bytes) -> bytes:
    elements, place, null = [], _HEADER.size, struct.pack(">i", -1)
    while place < len(array):
        is_null = array.startswith(null, place)
        elements.append(struct.pack(">id", 8, np.nan) if is_null else array[place : place + 12])
        place += 4 if is_null else 12
    return b"".join(elements)
