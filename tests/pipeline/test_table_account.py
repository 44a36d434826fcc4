"""Every row of a user's table is taken in, or reported."""

import math
import shlex
import time
from datetime import datetime
from itertools import islice

import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.operations import retention
from ncc_pipeline.operations.administration import count_waiting, streams_with_work
from ncc_pipeline.operations.defining import TableChanges, change_stream
from ncc_pipeline.pipeline import following
from ncc_pipeline.pipeline.jobs import associate
from ncc_pipeline.pipeline.table.survey import survey
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import snapshot
from tests.support import SHORT_HORIZON, START, line, rows_of, traffic, walkers
from tests.user_table import DAY, UserTable, assert_as_its_file, cars, checkup, fed, later, names

YEAR = 365 * DAY


def run_the_advised_backfill(db):
    [problem] = checkup(db).problems
    words = shlex.split(problem.partition("ncc backfill")[2])
    ncc.backfill(db, start=words[-3], end=words[-1])


@pytest.mark.parametrize(
    ("wrong", "counted", "words"),
    [
        (START + 76 * YEAR, "in_future", "in the future"),
        (math.nan, "undated", "NaN"),
        (math.inf, "undated", "NaN"),
        (None, "undated", "NULL"),
        (-1, "undated", "negative"),
    ],
)
def test_a_row_with_a_wrong_time_is_reported_and_hides_no_other(db, caplog, wrong, counted, words):
    table = fed(db)
    table.write(cars(3))
    db.sql("INSERT INTO lab.points VALUES ('1', %s, 0, 0)", wrong)
    ncc.run(db, final=True)
    table.write(cars(3, at=1000))
    assert ncc.run(db, final=True).fragments == 3
    assert (checkup(db).table[counted], words in checkup(db).warnings[0], words in caplog.text) == (1, True, True)


def test_a_lone_track_with_a_later_date_hides_no_rows_either(db):
    table = fed(db)
    table.write(cars(3), later(line("wrong", 0, 5), YEAR))
    for at in (1000, 2000):
        ncc.run(db)
        table.trim_as_advised()
        table.write(cars(3, at=at))
    ncc.run(db, final=True)
    assert list(db.fates().values()) == ["in_trajectory"] * 10


def test_local_time_is_reported(db):
    fed(db).write(cars(3, at=time.time() - START + 7200))
    assert "local time" in checkup(db).warnings[0]
    assert (checkup(db).table["in_future"], ncc.run(db).fragments) == (33, 0)


def test_arrays_that_end_in_null_or_minus_one_are_read(db, caplog):
    db.sql("CREATE SCHEMA lab; CREATE TABLE lab.tracks (id text, t float8[], x float8[], y float8[])")
    ncc.create_stream(db, "default", table="lab.tracks")
    for (name, times, x, y), end in zip(rows_of(cars(3)), (None, -1.0, math.nan)):
        db.sql("INSERT INTO lab.tracks VALUES (%s, %s, %s, %s)", name, [*times, end], [*x, 0.0], [*y, 0.0])
    db.sql("INSERT INTO lab.tracks VALUES ('empty', '{}', '{}', '{}')")
    ncc.run(db, final=True)
    db.assert_equals_clean_run(cars(3))
    assert (checkup(db).table["refused"], checkup(db).table["undated"]) == (3, 1)
    assert "has 3 rows with" in caplog.text


def test_milliseconds_are_read_as_in_a_file_though_the_table_was_empty(db, tmp_path):
    points = pl.concat([cars(3).with_columns(pl.col("timestamp") * 1000), cars(3, at=1000)])
    fed(db).write(points)
    ncc.run(db, final=True)
    assert len(names(db)) == 6
    assert_as_its_file(db, points, tmp_path)


def test_rows_that_cannot_be_used_are_counted_once(db, caplog):
    table = fed(db)
    table.write(cars(2), line("-1", 0, 1), line("nowhere", 0, 0).with_columns(x=math.nan), line("\ufffd", 0, 5, y=90))
    ncc.run(db)
    table.write(line("3", 10, 15))
    ncc.run(db, final=True)
    ncc.backfill(db)
    assert (len(names(db)), checkup(db).table["refused"], caplog.text.count("untracked")) == (4, 12, 1)


@pytest.mark.parametrize("results", [False, True])
def test_late_rows_behind_a_prune_are_reported(db, caplog, results):
    table = fed(db, settings=SHORT_HORIZON)
    table.write(cars(5), cars(5, at=1000))
    ncc.run(db, final=True)
    retention.prune(db, "default", START + 500, results=results)
    ncc.backfill(db)
    assert (checkup(db).problems, checkup(db).warnings) == ([], [])
    table.write(line("late", 0, 5, y=90, rate=2), line("alone", 200, 205, y=90, rate=2))
    assert checkup(db).table["behind_look_back"] == 22
    run_the_advised_backfill(db)
    assert (checkup(db).table["refused"], db.fates()["alone"], "pruned" in caplog.text) == (22, "too_late", True)


def test_a_change_of_class_alone_is_seen(db):
    points = pl.concat([cars(1), line("2", 400, 700, speed=5, rate=2)]).with_columns(object_class=pl.lit("car"))
    fed(db, points).write(points)
    ncc.run(db, final=True)
    db.sql("UPDATE lab.points SET object_class = 'bus'")
    ncc.run(db, final=True)
    classes = "SELECT object_class FROM ncc.trajectory_summaries ORDER BY trajectory_id"
    assert db.sql(classes) == [("car",), ("bus",)]
    run_the_advised_backfill(db)
    assert (db.sql(classes), checkup(db).problems) == ([("bus",), ("bus",)], [])


def test_another_object_never_takes_the_place_of_a_stored_one(db):
    table = fed(db)
    table.write(cars(60))
    ncc.run(db, final=True)
    table.trim(START + 177)
    db.sql("UPDATE lab.points SET y = y + 500 WHERE fragment_id = '60'")
    ncc.run(db, final=True)
    assert "stored already" in checkup(db).warnings[0]
    table.trim()
    table.write(cars(5).with_columns(pl.col("y") + 1))
    with pytest.raises(ncc.NccError, match="started again"):
        ncc.run(db, final=True)
    db.assert_equals_clean_run(cars(60))


def test_an_update_in_a_minute_that_was_partly_trimmed_is_reported(db):
    table = fed(db)
    table.write(cars(100))
    ncc.run(db, final=True)
    table.trim(START + 1)
    db.sql("UPDATE lab.points SET y = y + 2 WHERE fragment_id = '5'")
    assert checkup(db).table["behind_look_back"] == 11
    run_the_advised_backfill(db)
    assert db.value("SELECT y[1] FROM ncc.fragments WHERE fragment_id = '5'") == 8


def test_arrays_of_unequal_length_are_refused(db):
    db.sql("CREATE SCHEMA lab; CREATE TABLE lab.tracks (id text, t float8[], x float8[], y float8[])")
    db.sql("INSERT INTO lab.tracks VALUES ('a', '{1,2,3}', '{0,60}', '{6,6,6}'), ('b', '{1,2}', '{0,60}', '{6,6}')")
    ncc.create_stream(db, "default", table="lab.tracks")
    ncc.run(db, final=True)
    assert (names(db), "differ in length" in checkup(db).warnings[0]) == (["b"], True)


def test_the_first_rows_of_a_table_that_was_empty_are_checked(db):
    table = fed(db, time_unit="ms")
    table.write(cars(3).with_columns(pl.col("timestamp") * 1000))
    ncc.run(db, final=True)
    seconds = UserTable(db, name="lab.next")
    change_stream(db, "default", {}, TableChanges(seconds.name))
    seconds.write(line("new", 100, 105))
    with pytest.raises(ncc.NccError, match="--time-unit s"):
        ncc.run(db)
    change_stream(db, "default", {}, TableChanges(time_unit="s"))
    assert ncc.run(db, final=True).fragments == 1
    db.sql("ALTER TABLE lab.next ALTER timestamp TYPE real")
    with pytest.raises(ncc.NccError, match="six digits"):
        ncc.create_stream(db, "coarse", table="lab.next")


def test_moving_on_takes_the_late_rows_along_and_warns_of_rows_at_other_times(db, caplog):
    table = fed(db)
    table.write(cars(100))
    ncc.run(db, final=True)
    table.write(line("late", 0, 5, y=90))
    db.sql("CREATE VIEW lab.shifted AS SELECT fragment_id, timestamp - 3600 AS timestamp, x, y FROM lab.points")
    change_stream(db, "default", {}, TableChanges("lab.shifted"))
    assert ("late" in names(db), "make a new stream" in caplog.text) == (True, True)


def in_metres():
    return traffic(24, 200).points.select(
        "fragment_id", "timestamp", x_m=pl.col("x") * 0.3048, y_m=pl.col("y") * 0.3048
    )


def boxes():
    return walkers(8).with_columns(width=40.0, height=100.0)


@pytest.mark.parametrize("was_empty", [False, True])
@pytest.mark.parametrize(
    ("make", "options", "units"),
    [
        (in_metres, {}, "metres"),
        (boxes, {}, "pixels"),
        (lambda: boxes().rename({"x": "bb_left", "y": "bb_top"}), {}, "pixels"),
        (lambda: cars(5).with_columns(width=2.0, height=1.5), {}, "feet"),
    ],
    ids=["metres", "centres", "corners", "a vehicle's height"],
)
def test_a_table_is_read_as_its_file_is(db, tmp_path, make, options, units, was_empty):
    points = make()
    table = UserTable(db, points)
    table.write(points.clear() if was_empty else points)
    for _ in range(2):
        ncc.create_stream(db, "default", table=table.name, **options)
        table.write(points if was_empty and not db.value("SELECT count(*) FROM lab.points") else points.clear())
        ncc.run(db, final=True)
    assert db.value("SELECT settings ->> 'units' FROM ncc.streams") == units
    assert_as_its_file(db, points, tmp_path)


def test_frames_need_their_rate_and_two_videos_need_two_streams(db):
    points = boxes().select(
        "fragment_id", ((pl.col("timestamp") - START) * 5).round().alias("frame"), pl.nth(2, 3, 4, 5)
    )
    points = points.with_columns(video=pl.lit("a.mp4"))
    table = UserTable(db, points)
    table.write(points)
    with pytest.raises(ncc.NccError, match="--fps"):
        ncc.create_stream(db, "default", table=table.name)
    ncc.create_stream(db, "default", table=table.name, fps=5)
    assert ncc.run(db, final=True).fragments == points["fragment_id"].n_unique()
    table.write(points.with_columns(video=pl.lit("b.mp4")))
    ncc.backfill(db)
    assert "several videos" in checkup(db).problems[0]
    with pytest.raises(ncc.NccError, match="several videos"):
        ncc.create_stream(db, "other", table=table.name, fps=5)


def test_health_sees_unread_rows_and_a_table_that_is_gone(db):
    table = fed(db)
    table.write(cars(3))
    ncc.run(db, final=True)
    assert (checkup(db).lag, count_waiting(db, "default"), streams_with_work(db, 0, skip_busy=True)) == (0, 0, [])
    table.write(cars(48, at=100, every=360))
    found = checkup(db)
    assert (found.table["unread"], round(found.lag / 3600, 1), "lags by" in found.problems[0]) == (528, 4.7, True)
    assert (count_waiting(db, "default"), streams_with_work(db, 0, skip_busy=True)) == (1, ["default"])
    db.sql("ALTER TABLE lab.points RENAME TO moved")
    assert "ncc stream set default --table" in checkup(db).problems[0]
    assert "cannot be read" in db.status()["warnings"][0]
    change_stream(db, "default", {}, TableChanges("lab.moved"))
    assert (ncc.run(db, final=True).fragments, checkup(db).problems) == (48, [])


@pytest.mark.parametrize("trimmed_to", [-math.inf, 205, 700], ids=["untrimmed", "in that minute", "past it"])
def test_rows_behind_the_look_back_are_reported_and_hold_back_the_trim(db, trimmed_to):
    table = fed(db)
    table.write(cars(100, every=10))
    ncc.run(db, final=True)
    table.trim(START + trimmed_to)
    found = checkup(db)
    assert (found.problems, 870 <= datetime.fromisoformat(found.table["trim_before"]).timestamp() - START <= 930) == (
        [],
        True,
    )
    table.write(line("late", 206, 208, y=90, rate=2))
    ncc.run(db)
    table.trim_as_advised()
    assert checkup(db).table["behind_look_back"] == 5
    run_the_advised_backfill(db)
    assert (db.fates()["late"], checkup(db).problems) == ("in_trajectory", [])


def test_a_quick_look_at_a_large_table_vouches_only_for_what_it_compared(db):
    table = fed(db)
    table.write(cars(300, every=10))
    ncc.run(db, final=True)
    table.write(line("middle", 1500, 1502, y=90, rate=2), line("recent", 2800, 2801, y=90, rate=2), cars(90, at=4000))
    with snapshot(db) as connection:
        quick, full = (survey(connection, streams.get(connection, "default"), most) for most in (500, math.inf))
    assert (quick.behind_look_back, quick.unread, full.behind_look_back, full.unread) == (3, 500, 8, 990)
    assert quick.trim_before < full.trim_before


def test_airflows_own_backfill_finds_rows_behind_the_look_back(db):
    table = fed(db, settings=ncc.Settings(repair_window=100))
    table.write(cars(3, at=1000))
    ncc.run(db, final=True)
    table.write(line("late", 0, 5))
    assert streams_with_work(db, 0, skip_busy=False, too_late=True) == ["default"]
    associate(db, "default", too_late_until=START + 60)
    assert db.fates()["late"] == "in_trajectory"


def test_one_car_that_stood_for_long_fails_health_only_for_a_while(db):
    db.insert(pl.concat([line("a", 0, 5, speed=1), line("b", 300, 305, y=66), line("stood", 6, 606, speed=0, x0=6)]))
    ncc.run(db)
    assert "certificate" in checkup(db).problems[0]
    db.insert(cars(3, at=7200))
    ncc.run(db)
    assert (checkup(db).problems, db.status()["certificate"]["optimal"]) == ([], False)


def test_an_idle_follower_logs_nothing_warns_once_and_outlives_its_view(db, caplog, monkeypatch):
    table = UserTable(db)
    table.write(cars(3), line("wrong", 76 * YEAR, 76 * YEAR))
    view = "CREATE VIEW lab.seen AS SELECT * FROM lab.points"
    db.sql(view)
    ncc.create_stream(db, "default", table="lab.seen", idle=0)
    logged, between_rounds = [], [None, None, "DROP VIEW lab.seen", None, None, view, None, cars(1, at=1000)]

    def pause(seconds):
        logged.append(db.value("SELECT count(*) FROM ncc.runs"))
        if (event := between_rounds.pop(0)) is not None:
            (db.sql if isinstance(event, str) else table.write)(event)

    monkeypatch.setattr(following, "_SECONDS_BETWEEN_CHECKS", 0)
    monkeypatch.setattr(following, "sleep", pause)
    assert [summary.fragments for summary in islice(following.follow(db, "default", 0), 2)] == [3, 1]
    assert logged == [2] * 8
    assert [caplog.text.count(words) for words in ("in the future", "cannot be read")] == [1, 1]
