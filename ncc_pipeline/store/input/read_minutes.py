"""The account of a user's table: what each of its minutes held when a run last read it."""

import math

import polars as pl
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from ncc_pipeline.store import bulk
from ncc_pipeline.store.schema import read_minutes

_ACCOUNT = {"minute": pl.Int64, "rows": pl.Int64, "digest": pl.Int64, "refused": pl.Int64, "refusal": pl.String}
_READ = sa.text(f"""
    SELECT {", ".join(_ACCOUNT)} FROM ncc.read_minutes
    WHERE stream = :stream AND minute BETWEEN :first AND :last ORDER BY minute
""")
_REFUSALS = sa.text("""
    SELECT sum(refused)::bigint, (array_agg(refusal ORDER BY minute DESC))[1]
    FROM ncc.read_minutes WHERE stream = :stream AND refused > 0
""")
_LAST_MINUTE = 2**62


def minute_of(seconds: float) -> int:
    return math.floor(min(max(seconds, 0.0) / 60, _LAST_MINUTE))


def read(connection: sa.Connection, stream: str, since: float = 0.0, until: float = math.inf) -> pl.DataFrame:
    """The minutes that touch a period."""
    period = {"first": minute_of(since), "last": minute_of(until)}
    return bulk.fetch_frame(connection, _READ, {"stream": stream, **period}, _ACCOUNT)


def beside(connection: sa.Connection, stream: str, minutes: pl.DataFrame) -> pl.DataFrame:
    """Minutes of the table, in order, with the account of each: `rows_read`, `refused`, and whether it `differs`."""
    since, until = (60.0 * minutes["minute"][end] if minutes.height else 0.0 for end in (0, -1))
    both = minutes.join(read(connection, stream, since, until), "minute", "left", suffix="_read", maintain_order="left")
    differs = pl.col("digest").ne_missing(pl.col("digest_read")) | pl.col("rows").ne_missing(pl.col("rows_read"))
    return both.with_columns(pl.col("rows_read", "refused").fill_null(0), differs=differs)


def newest(connection: sa.Connection, stream: str, until: float) -> float | None:
    """The start of the last minute that was read before then."""
    column = read_minutes.c.minute
    query = sa.select(sa.func.max(column)).where(read_minutes.c.stream == stream, column <= minute_of(until))
    minute = connection.scalar(query)
    return None if minute is None else 60.0 * minute


def record(connection: sa.Connection, stream: str, minutes: pl.DataFrame) -> None:
    statement = insert(read_minutes)
    again = statement.on_conflict_do_update(
        read_minutes.primary_key, set_={name: statement.excluded[name] for name in _ACCOUNT}
    )
    connection.execute(again, minutes.select(*_ACCOUNT, stream=pl.lit(stream)).to_dicts())


def forget_before(connection: sa.Connection, stream: str, time: float) -> None:
    """The table has been trimmed up to then."""
    old = read_minutes.c.stream == stream, read_minutes.c.minute < minute_of(time)
    connection.execute(sa.delete(read_minutes).where(*old))


def refusals(connection: sa.Connection, stream: str) -> tuple[int, str | None]:
    """How many points were refused, and the latest reason."""
    count, reason = connection.execute(_REFUSALS, {"stream": stream}).one()
    return count or 0, reason
