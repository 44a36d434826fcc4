"""Streams that are fed from a table of the user's own, and fragments that grow."""

import logging

import polars as pl
import pytest

import ncc_pipeline as ncc
from tests.support import START, assert_same, line, rows_of, traffic

TABLE = '"My Lab"."points; %s :x"'
COLUMNS = {"id": 'Track "no"', "time": "t%"}
TIMES = {
    "float8": ("%s", None),
    "timestamptz": ("to_timestamp(%s)", None),
    "timestamp": ("to_timestamp(%s) AT TIME ZONE 'UTC'", None),
    "bigint": ("round(%s * 1000)", "ms"),
}


@pytest.fixture
def lab(db):
    db.sql('CREATE SCHEMA "My Lab"')
    return db


def fed(db, kind="float8", **options):
    db.sql(f'CREATE TABLE {TABLE} ("Track ""no""" text, "t%" {kind}, x float8, y float8)')
    ncc.create_stream(db, "default", table=TABLE, columns=COLUMNS, time_unit=TIMES[kind][1], **options)

    def write(points):
        rows = "unnest(%s::text[], %s::float8[], %s::float8[], %s::float8[]) given(id, t, x, y)"
        statement = f"INSERT INTO {TABLE.replace('%', '%%')} SELECT id, {TIMES[kind][0] % 't'}, x, y FROM {rows}"
        db.sql(statement, *(column.to_list() for column in points))

    return write


def during(points, start, stop):
    return points.filter((pl.col("timestamp") - START).is_between(start, stop, closed="left"))


@pytest.mark.parametrize("kind", TIMES)
def test_a_table_that_grows_in_slices_ends_as_its_file_does(lab, kind, caplog):
    points = traffic().points.with_columns(pl.col("fragment_id") + "', \\\"{")
    with caplog.at_level(logging.INFO):
        write = fed(lab, kind)
    assert f'CREATE INDEX ON {TABLE} (("t%"));' in caplog.text
    for start in range(0, 500, 100):
        write(during(points, start, start + 100))
        ncc.run(lab)
        assert lab.value("SELECT max(last_timestamp) FROM ncc.fragments") <= START + start + 95
    ncc.run(lab, final=True)
    lab.assert_equals_clean_run(points)


def test_a_track_that_grows_again_and_rows_that_commit_late_are_repaired(lab):
    write = fed(lab, idle=2, look_back=30)
    clock, paused, late, lost = (
        line("clock", 0, 200, y=66),
        line("a", 0, 30),
        line("late", 170, 180, y=30),
        line("lost", 60, 70, y=42),
    )
    for parts in (
        [during(clock, 0, 20), during(paused, 0, 10)],
        [during(clock, 20, 201), during(paused, 10, 31)],
        [late, lost],
    ):
        write(pl.concat(parts))
        ncc.run(lab)
    ncc.run(lab, final=True)
    lab.assert_equals_clean_run(pl.concat([clock, paused, late]))
    ncc.backfill(lab)
    lab.assert_equals_clean_run(pl.concat([clock, paused, late, lost]))


def test_a_view_of_arrays_is_read_and_reused_ids_are_split_as_in_a_file(lab, tmp_path):
    points = pl.concat([line("1", 0, 5), line("2", 6, 9), line("1", 200, 205, x0=-12_000)])
    lab.sql('CREATE TABLE "My Lab".raw (id int, timestamps float8[], xs real[], ys real[])')
    for part in points.with_columns(run=pl.col("fragment_id").rle_id()).partition_by("run", include_key=False):
        lab.sql('INSERT INTO "My Lab".raw VALUES (%s, %s, %s, %s)', *rows_of(part)[0])
    lab.sql('CREATE VIEW "My Lab".tracks AS SELECT * FROM "My Lab".raw')
    ncc.create_stream(lab, "default", table='"My Lab".tracks')
    points.with_columns(pl.col("x").round(3)).write_csv(tmp_path / "in.csv")
    ncc.load(lab, tmp_path / "in.csv", "file")
    for name in ("default", "file"):
        ncc.run(lab, name, final=True)
    assert lab.results().trajectories["trajectory_id"].to_list() == ["1", "1#2"]
    assert_same(lab.results(), lab.results("file"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": "nowhere"}, "no table or view"),
        ({"table": "a.b; DROP SCHEMA ncc"}, "cannot read the table|no table or view"),
        ({"table": "pg_class"}, "no column for"),
        (
            {"table": "pg_class", "columns": {"id": "oid", "time": "relname", "x": "relpages", "y": "reltuples"}},
            "is no timestamp",
        ),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_and_makes_no_stream(db, options, message):
    with pytest.raises(ncc.NccError, match=message):
        ncc.create_stream(db, "fed", **options)
    assert db.value("SELECT count(*) FROM ncc.streams") == 0


def test_loading_a_file_that_has_grown_extends_its_fragments(db):
    points = traffic().points
    ncc.load(db, during(points, 0, 150))
    ncc.run(db)
    report = ncc.load(db, points)
    assert (report.grown > 0, report.conflicts, report.unchanged + report.stored) == (True, [], points.height)
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)
