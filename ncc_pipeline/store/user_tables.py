"""Reading tracks from a table or view of the user's own. Nothing is written there, and its names are only text."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl
import sqlalchemy as sa
from psycopg import sql

from ncc_pipeline.errors import NccError
from ncc_pipeline.store import bulk, schema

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
_TEXTS = ("fragment_id", "object_class", "sensor")


@dataclass(frozen=True)
class UserTable:
    schema: str
    name: str
    types: Mapping[str, str]  # of every column

    @property
    def identifier(self) -> sql.Identifier:
        return sql.Identifier(self.schema, self.name)


def find(connection: sa.Connection, name: str) -> UserTable:
    """The name is quoted as in SQL."""
    try:
        with connection.begin_nested():
            rows = connection.execute(_FIND, {"name": name}).all()
    except (sa.exc.ProgrammingError, sa.exc.NotSupportedError) as error:
        raise NccError(f"cannot read the table {name!r}: {str(error.orig).splitlines()[0]}") from None
    if not rows:
        raise NccError(f'there is no table or view {name!r}; write it as in SQL, such as tracker."Points"')
    return UserTable(rows[0][0], rows[0][1], {column: kind for _, _, column, kind in rows})


@dataclass(frozen=True)
class Tracks:
    """`columns` maps fields to the table's columns; the one for time counts `per_second` units in a second."""

    table: UserTable
    columns: Mapping[str, str]
    per_second: float = 1.0

    def check(self) -> None:
        for field, column in self.columns.items():
            if column not in self.table.types:
                raise NccError(f"the table {self.table.name!r} has no column {column!r} any more")
            kind = self.table.types[column]
            if field not in _TEXTS and kind.removesuffix("[]") not in _NUMBERS + _INSTANTS * (field == "timestamp"):
                raise NccError(f"the column {column!r} holds {kind}, which is no {field}")
            if field in ("x", "y", "longitude", "latitude") and kind.endswith("[]") != self._has_arrays:
                raise NccError(f"either time and position are both arrays, or neither is; {column!r} is {kind}")
            if kind.endswith("[]") and (field == "fragment_id" or not self._has_arrays):
                raise NccError(f"the column {column!r} holds arrays, where a single {field} is needed")

    def wanted_indexes(self, connection: sa.Connection) -> list[str]:
        """The statements that make the indexes which keep a run's cost to the new rows, unless these exist."""
        existing = set(connection.scalars(_INDEXED, {"name": self.table.identifier.as_string()}))
        bare = {key.replace('"', "").strip("()") for key in existing}
        return [
            sql.SQL("CREATE INDEX ON {} (({}))").format(self.table.identifier, key).as_string()
            for key in (self._time, self._column("fragment_id"))
            if key.as_string().replace('"', "").strip("()") not in bare
        ]

    def newest(self, connection: sa.Connection, until: float | None) -> float | None:
        """In seconds."""
        bound = sql.SQL("true") if until is None else sql.SQL("{} <= {}").format(self._time, self._literal(until))
        query = sql.SQL("SELECT {} FROM {} WHERE {}").format(
            self._seconds(sql.SQL("max({})").format(self._time)), self.table.identifier, bound
        )
        [(newest,)] = bulk.fetch_composed(connection, query)
        return None if newest is None else float(newest)

    def active(self, connection: sa.Connection, since: float, until: float) -> pl.DataFrame:
        """The tracks with a row in this period, oldest first: `id` as text, and its `last` time and `rows` there."""
        query = sql.SQL(
            "SELECT {id}::text, {last}, {rows} FROM {table} WHERE {within} GROUP BY {id} ORDER BY 2"
        ).format(
            id=self._column("fragment_id"),
            last=self._seconds(sql.SQL("max({})").format(self._time)),
            rows=sql.SQL("sum(cardinality({}))").format(self._column("timestamp"))
            if self._has_arrays
            else sql.SQL("count(*)"),
            table=self.table.identifier,
            within=sql.SQL("{} BETWEEN {} AND {}").format(self._time, self._literal(since), self._literal(until)),
        )
        return bulk.frame_of(
            bulk.fetch_composed(connection, query), {"id": pl.String, "last": pl.Float64, "rows": pl.Int64}
        )

    def points(self, connection: sa.Connection, ids: Sequence[str]) -> pl.DataFrame:
        """Every point of these tracks, as text, with a column for each field. Times are in seconds."""
        values = [
            sql.SQL("unnest({}) AS {}" if self.table.types[column].endswith("[]") else "{} AS {}").format(
                sql.Identifier(column), sql.Identifier(field)
            )
            for field, column in self.columns.items()
        ]
        shown = [
            self._seconds(sql.Identifier(field)) if field == "timestamp" else sql.Identifier(field)
            for field in self.columns
        ]
        # An untyped literal takes the type of the column, so that its index serves.
        wanted = "{" + ",".join('"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' for name in ids) + "}"
        copy = sql.SQL("COPY (SELECT {} FROM (SELECT {} FROM {} WHERE {} = ANY ({})) points) TO STDOUT (FORMAT csv)")
        query = copy.format(
            sql.SQL(", ").join(shown),
            sql.SQL(", ").join(values),
            self.table.identifier,
            self._column("fragment_id"),
            sql.Literal(wanted),
        )
        text = ",".join(self.columns).encode() + b"\n" + bulk.copy_out(connection, query)
        return pl.read_csv(io.BytesIO(text), infer_schema=False)

    @property
    def _time_type(self) -> str:
        return self.table.types[self.columns["timestamp"]].removesuffix("[]")

    @property
    def _has_arrays(self) -> bool:
        return self.table.types[self.columns["timestamp"]].endswith("[]")

    def _column(self, field: str) -> sql.Composable:
        return sql.Identifier(self.columns[field])

    @property
    def _time(self) -> sql.Composable:
        """Of a row's newest point."""
        column = self._column("timestamp")
        return sql.SQL("{0}[cardinality({0})]").format(column) if self._has_arrays else column

    def _seconds(self, time: sql.Composable) -> sql.Composable:
        if self._time_type in _INSTANTS:
            return sql.SQL("extract(epoch FROM {})::float8").format(time)
        return sql.SQL("{}::text::float8 / {}").format(time, sql.Literal(self.per_second))

    def _literal(self, seconds: float) -> sql.Composable:
        """In the column's own type, which its index needs."""
        if self._time_type in _INSTANTS:
            zone = "" if self._time_type == _INSTANTS[0] else " AT TIME ZONE 'UTC'"
            return sql.SQL("(to_timestamp({})" + zone + ")").format(sql.Literal(seconds))
        kind = {"numeric": "numeric", "real": "float8", "double precision": "float8"}.get(self._time_type, "bigint")
        return sql.SQL("{}::" + kind).format(sql.Literal(seconds * self.per_second))


def watermark(connection: sa.Connection, stream: str) -> tuple[float | None, float]:
    """The newest time seen in the stream's table, and for how many seconds that has stood."""
    table = schema.streams
    quiet = sa.func.date_part("epoch", sa.func.clock_timestamp() - table.c.fed_at)
    through, seconds = connection.execute(sa.select(table.c.fed_through, quiet).where(table.c.name == stream)).one()
    return through, seconds or 0.0
