"""Reading rows from a table or view of the user's own. Nothing is written there, and its names are only text."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import LiteralString, NamedTuple

import polars as pl
import sqlalchemy as sa
from psycopg import sql
from psycopg.errors import InsufficientPrivilege

from ncc_pipeline.errors import NccError, NotPermittedError
from ncc_pipeline.store import bulk
from ncc_pipeline.times import MILLISECONDS_FROM

_FIND = sa.text("""
    SELECT nspname, relname, attname, format_type(coalesce(nullif(typbasetype, 0), atttypid), NULL)
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
    JOIN pg_type t ON t.oid = atttypid
    WHERE c.oid = to_regclass(:name) AND relkind IN ('r', 'p', 'v', 'm', 'f') AND attnum > 0 ORDER BY attnum
""")
_INDEXED = sa.text("""
    SELECT pg_get_indexdef(indexrelid, 1, true) FROM pg_index WHERE indrelid = to_regclass(:name) AND indisvalid
""")
_NUMBERS = ("double precision", "real", "numeric", "bigint", "integer", "smallint")
_INSTANTS = ("timestamp with time zone", "timestamp without time zone")
_PLACES = ("x", "y", "longitude", "latitude", "left", "top", "right", "bottom")
_NOTHING = sql.SQL("")

MINUTES = pl.Schema(
    dict.fromkeys(("minute", "rows", "digest", "points"), pl.Int64) | dict.fromkeys(("first", "last"), pl.Float64)
)


@dataclass(frozen=True)
class UserTable:
    schema: str
    name: str
    types: Mapping[str, str]  # of every column

    @property
    def identifier(self) -> sql.Identifier:
        return sql.Identifier(self.schema, self.name)

    def sample(self, connection: sa.Connection, columns: Mapping[str, str], size: int) -> pl.DataFrame:
        """Some points, with a column for each field."""
        return self.points(connection, columns, sql.Literal(0), sql.SQL("LIMIT {}").format(size))

    def points(
        self, connection: sa.Connection, columns: Mapping[str, str], minute: sql.Composable, choice: sql.Composable
    ) -> pl.DataFrame:
        """Instants become epoch seconds. Numbers come by way of text, as in a file, so that a `real` 0.1 is 0.1.

        A point `is_ragged` if the arrays of its row differ in length, so that nothing says which values go together.
        """
        values, shown = [], []
        for field, column in columns.items():
            kind, name = self.types[column], sql.Identifier(field)
            value = sql.SQL("unnest({}) AS {}" if kind.endswith("[]") else "{} AS {}")
            values.append(value.format(sql.Identifier(column), name))
            form = "extract(epoch FROM {})::float8" if kind.removesuffix("[]") in _INSTANTS else "{}::text"
            shown.append(sql.SQL(form).format(name))
        arrays = [sql.Identifier(column) for column in columns.values() if self.types[column].endswith("[]")]
        lengths = sql.SQL(", ").join(sql.SQL("cardinality({})").format(array) for array in arrays) if arrays else 0
        copy = sql.SQL("""
            COPY (SELECT minute, is_ragged::int, {shown} FROM (
                SELECT {minute} AS minute, least({lengths}) <> greatest({lengths}) AS is_ragged, {values}
                FROM {table} {choice}
            ) points) TO STDOUT CSV
        """).format(
            shown=sql.SQL(", ").join(shown),
            values=sql.SQL(", ").join(values),
            table=self.identifier,
            minute=minute,
            lengths=lengths,
            choice=choice,
        )
        text = ",".join(["minute", "is_ragged", *columns]).encode() + b"\n" + bulk.copy_out(connection, copy)
        points = pl.read_csv(io.BytesIO(text), infer_schema=False)
        return points.with_columns(pl.col("minute").cast(pl.Int64), pl.col("is_ragged").eq_missing("1"))


def find(connection: sa.Connection, name: str) -> UserTable:
    """The name is quoted as in SQL."""
    try:
        with connection.begin_nested():
            rows = connection.execute(_FIND, {"name": name}).all()
    except (sa.exc.ProgrammingError, sa.exc.NotSupportedError) as error:
        if isinstance(error.orig, InsufficientPrivilege):
            raise NotPermittedError(f"this role may not use the schema of the table {name!r}") from None
        raise NccError(f"cannot read the table {name!r}: {str(error.orig).splitlines()[0]}") from None
    if not rows:
        raise NccError(f'there is no table or view {name!r}; write it as in SQL, such as tracker."Points"')
    return UserTable(rows[0][0], rows[0][1], {column: kind for _, _, column, kind in rows})


class Band(NamedTuple):
    """Times from `low` up to `high` count this many units in a second."""

    low: float
    high: float
    per_second: float


@dataclass(frozen=True)
class Rows:
    """A table's rows by time. `columns` maps fields to its columns, and `clock` is the field that holds the time.

    A row of arrays has the time of its last point. Every condition on time is one that the index on it can serve.
    """

    table: UserTable
    columns: Mapping[str, str]
    clock: str
    bands: Sequence[Band]

    def check(self) -> None:
        for column in self.columns.values():
            if column not in self.table.types:
                raise NccError(f"the table {self.table.name!r} has no column {column!r} any more")
        for field, column in self.columns.items():
            kind = self.table.types[column]
            allowed = _NUMBERS + _INSTANTS * (field == "timestamp")
            if field in (self.clock, *_PLACES) and kind.removesuffix("[]") not in allowed:
                raise NccError(f"the column {column!r} holds {kind}, which is no {field}")
            if field in _PLACES and kind.endswith("[]") != self._has_arrays:
                raise NccError(f"either time and position are both arrays, or neither is; {column!r} is {kind}")
            if kind.endswith("[]") and (field == "fragment_id" or not self._has_arrays):
                raise NccError(f"the column {column!r} holds arrays, where a single {field} is needed")

    def wanted_index(self, connection: sa.Connection) -> str | None:
        """The statement that makes the index which keeps a run's cost to the new rows, unless that exists."""

        def bare(key: str) -> str:
            return key.replace('"', "").strip("()")

        existing = connection.scalars(_INDEXED, {"name": self.table.identifier.as_string()})
        if bare(self._key.as_string()) in map(bare, existing):
            return None
        return sql.SQL("CREATE INDEX ON {} (({}))").format(self.table.identifier, self._key).as_string()

    def oldest(self, connection: sa.Connection, since: float = 0.0, until: float = math.inf) -> float | None:
        """In seconds. Every period includes its start, and not its end."""
        return min(self._ends(connection, since, until, "ASC"), default=None)

    def newest(self, connection: sa.Connection, since: float = 0.0, until: float = math.inf) -> float | None:
        return max(self._ends(connection, since, until, "DESC"), default=None)

    def count(self, connection: sa.Connection, since: float, until: float, most: int) -> int:
        return self._count(connection, _NOTHING, self._during(since, until), most)

    def count_ids(self, connection: sa.Connection, since: float, until: float, most: int) -> int:
        return self._count(connection, sql.SQL("DISTINCT {}").format(self._id), self._during(since, until), most)

    def count_undated(self, connection: sa.Connection, most: int) -> int:
        """Those whose time is NULL, NaN, infinite or negative."""
        condition = self._has_no_key + (sql.SQL(" AND {} IS NULL").format(self._time) if self._has_arrays else _NOTHING)
        return self._count(connection, _NOTHING, condition, most)

    def minutes(self, connection: sa.Connection, since: float, until: float) -> pl.DataFrame:
        """The MINUTES that have rows in a period, in order."""
        values = [self._id, *(self._hashable(field) for field in sorted(self.columns) if field != "fragment_id")]
        query = sql.SQL("""
            SELECT floor(seconds)::bigint / 60, count(*), (sum(digest) % 4611686018427387904)::bigint, sum(points),
                   min(seconds), max(seconds)
            FROM (
                SELECT {} AS seconds, hash_record_extended(ROW({}), 0) AS digest, {} AS points FROM {} WHERE {} OFFSET 0
            ) rows GROUP BY 1 ORDER BY 1
        """).format(
            self._seconds,
            sql.SQL(", ").join(values),
            sql.SQL("cardinality({})").format(self._column(self.clock)) if self._has_arrays else sql.Literal(1),
            self.table.identifier,
            self._during(since, until),
        )
        return bulk.frame_of(bulk.fetch_composed(connection, query), MINUTES)

    def read(
        self, connection: sa.Connection, since: float, until: float, ids: Sequence[str] | None = None
    ) -> pl.DataFrame:
        """The points of a period, with a column for each field, and the `minute` of the row that each is from."""
        condition = self._during(since, until)
        if ids is not None:  # not through an index on the id, which would lead to all its uses
            condition += sql.SQL(" AND {} || '' = ANY ({}::text[])").format(self._id, sql.Literal(list(ids)))
        minute = sql.SQL("floor({})::bigint / 60").format(self._seconds)
        return self.table.points(connection, self.columns, minute, sql.SQL("WHERE ") + condition)

    def _ends(self, connection: sa.Connection, since: float, until: float, order: LiteralString) -> list[float]:
        end = sql.SQL("(SELECT {} FROM {} WHERE {} ORDER BY {} " + order + " LIMIT 1)")
        ends = [end.format(self._seconds, self.table.identifier, *each) for each in self._ranges(since, until)]
        with bulk.in_index_order(connection):
            found = bulk.fetch_composed(connection, sql.SQL(" UNION ALL ").join(ends)) if ends else []
        return [time for (time,) in found]

    def _count(self, connection: sa.Connection, what: sql.Composable, condition: sql.Composable, most: int) -> int:
        query = sql.SQL("SELECT count(*) FROM (SELECT {} FROM {} WHERE {} LIMIT {}) found")
        [(count,)] = bulk.fetch_composed(connection, query.format(what, self.table.identifier, condition, most))
        return int(count)

    def _during(self, since: float, until: float) -> sql.Composed:
        conditions = [condition for condition, _ in self._ranges(since, until)]
        return sql.SQL("({})").format(sql.SQL(" OR ").join(conditions) if conditions else False)

    def _ranges(self, since: float, until: float) -> list[tuple[sql.Composed, sql.Composable]]:
        """Conditions that together pick a period's rows, each with what orders its rows by time."""
        exactly = sql.SQL("{0} >= {1}::float8 AND {0} < {2}::float8").format(self._seconds, since, min(until, 1e300))
        ranges: list[tuple[sql.Composed, sql.Composable]] = []
        for band in self._bands:
            # A little wide, as the column may be rounded otherwise than the seconds are.
            low = max(band.low, since * band.per_second * (1 - 1e-15) - 1)
            high = min(band.high, until * band.per_second * (1 + 1e-15) + 2)
            if low < high:
                indexed = sql.SQL("{0} >= {1} AND {0} < {2}").format(self._key, self._literal(low), self._literal(high))
                ranges.append((sql.SQL("({} AND {})").format(indexed, exactly), self._key))
        if self._has_arrays:
            ranges.append((sql.SQL("({} AND {})").format(self._has_no_key, exactly), self._seconds))
        return ranges

    @property
    def _bands(self) -> Sequence[Band]:
        return [Band(0.0, MILLISECONDS_FROM, 1.0)] if self._time_type in _INSTANTS else self.bands

    @property
    def _time_type(self) -> str:
        return self.table.types[self.columns[self.clock]].removesuffix("[]")

    @property
    def _has_arrays(self) -> bool:
        return self.table.types[self.columns[self.clock]].endswith("[]")

    def _column(self, field: str) -> sql.Composable:
        return sql.Identifier(self.columns[field])

    def _hashable(self, field: str) -> sql.Composable:
        is_plain = self.table.types[self.columns[field]].removesuffix("[]") in _NUMBERS + _INSTANTS
        return self._column(field) + (_NOTHING if is_plain else sql.SQL("::text"))

    @property
    def _id(self) -> sql.Composable:
        return sql.SQL("{}::text").format(self._column("fragment_id"))

    @property
    def _key(self) -> sql.Composable:
        """What the index is on."""
        column = self._column(self.clock)
        return sql.SQL("{0}[cardinality({0})]").format(column) if self._has_arrays else column

    def _is_no_time(self, value: sql.Composable) -> sql.Composed:
        """NaN sorts above every number."""
        bounds = self._literal(0.0), self._literal(self._bands[-1].high)
        return sql.SQL("({0} IS NULL OR {0} < {1} OR {0} >= {2})").format(value, *bounds)

    @property
    def _has_no_key(self) -> sql.Composed:
        return self._is_no_time(self._key)

    @property
    def _time(self) -> sql.Composable:
        if not self._has_arrays:
            return self._key
        return sql.SQL("CASE WHEN {} THEN (SELECT max(at) FROM unnest({}) u(at) WHERE NOT {}) ELSE {} END").format(
            self._has_no_key, self._column(self.clock), self._is_no_time(sql.Identifier("at")), self._key
        )

    @property
    def _seconds(self) -> sql.Composable:
        if self._time_type in _INSTANTS:
            return sql.SQL("date_part('epoch', {})").format(self._time)
        case = sql.SQL("WHEN {} < {} THEN {}::float8")
        cases = [case.format(self._time, self._literal(band.high), band.per_second) for band in self._bands]
        return sql.SQL("(({})::float8 / CASE {} END)").format(self._time, sql.SQL(" ").join(cases))

    def _literal(self, time: float) -> sql.Composable:
        """In the column's own type, which its index needs."""
        if self._time_type in _INSTANTS:
            zone = "" if self._time_type == _INSTANTS[0] else " AT TIME ZONE 'UTC'"
            return sql.SQL("(to_timestamp({})" + zone + ")").format(time)
        kind = {"numeric": "numeric", "real": "float8", "double precision": "float8"}.get(self._time_type, "bigint")
        return sql.SQL("{}::" + kind).format(math.floor(time))
