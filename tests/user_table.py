"""A tracker's own table, and what an operator does with it."""

from datetime import datetime

import polars as pl

import ncc_pipeline as ncc
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.operations.status import health
from tests.support import START, assert_same, line

DAY = 86_400
TYPES = {pl.String: "text", pl.Float64: "float8", pl.Int64: "bigint", pl.Int32: "int"}


class UserTable:
    """With the columns of `like`. The first is the id, and the second the time."""

    def __init__(self, db, like=None, name="lab.points"):
        like = line("a", 0, 1) if like is None else like
        self.db, self.name, self.time = db, name, like.columns[1]
        columns = ", ".join(f'"{column}" {TYPES[type(kind)]}' for column, kind in like.schema.items())
        db.sql(
            f"CREATE SCHEMA IF NOT EXISTS lab; CREATE TABLE {name} ({columns}); CREATE INDEX ON {name} ({self.time})"
        )

    def write(self, *parts):
        with self.db.session.cursor().copy(f"COPY {self.name} FROM STDIN CSV") as copy:
            copy.write(pl.concat(parts).write_csv(include_header=False))

    def trim(self, before=float("inf")):
        self.db.sql(f"DELETE FROM {self.name} WHERE {self.time} < %s", before)

    def trim_as_advised(self, stream="default"):
        if advice := self.db.status(stream)["table"]["trim_before"]:
            self.trim(datetime.fromisoformat(advice).timestamp())


def fed(db, like=None, settings=None, **options):
    table = UserTable(db, like)
    ncc.create_stream(db, "default", settings, table=table.name, **options)
    return table


def cars(count, at=0.0, every=3.0):
    """Ids from 1, each with a trajectory of its own."""
    return pl.concat(
        later(line(str(number + 1), 0, 5, y=6 + 12 * (number % 4), rate=2), at + every * number)
        for number in range(count)
    )


def later(points, seconds):
    return points.with_columns(pl.nth(1) + seconds)


def during(points, start, stop):
    return points.filter((pl.nth(1) - START).is_between(start, stop, closed="left"))


def names(db, stream="default"):
    """Of the stored and pruned fragments, oldest first."""
    query = "SELECT fragment_id FROM ncc.fragment_fates WHERE stream = %s ORDER BY last_timestamp, 1"
    return [name for (name,) in db.sql(query, stream)]


def checkup(db, stream="default"):
    return health(db, 600, stream)[1]


def assert_as_its_file(db, points, path, settings=None, stream="default"):
    """The stream has the results of one straight run over a file with these rows."""
    points.write_parquet(path / "all.parquet")
    if settings:
        ncc.create_stream(db, "file", settings)
    ncc.load(db, path / "all.parquet", "file")
    ncc.run(db, "file", final=True)
    assert_same(db.results(stream), db.results("file"))
    assert verify(db, stream).problems == []
