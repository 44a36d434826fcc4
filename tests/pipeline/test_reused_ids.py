"""An id at another time is another fragment, and what was stored outlives its source."""

import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.operations import retention
from tests.support import SHORT_HORIZON, START, apply_retention, line, wait_until
from tests.user_table import DAY, assert_as_its_file, cars, checkup, during, fed, later, names

LONG = ncc.Settings(max_fragment_duration=1000)


@pytest.fixture(params=["table", "files"])
def deliver(request, db, tmp_path):
    """Gives the stream some rows, and nothing of those before."""
    table = fed(db, settings=LONG) if request.param == "table" else ncc.create_stream(db, "default", LONG)

    def rows(points):
        if table:
            table.trim()
            table.write(points)
        else:
            points.write_csv(tmp_path / "day.csv")
            assert ncc.load(db, tmp_path / "day.csv").conflicts == []
        ncc.run(db, final=True)

    return rows


def test_ids_that_start_again_lose_nothing_and_keep_their_names(db, deliver, tmp_path):
    days = [cars(50, at=day * DAY / 2) for day in range(3)]
    for day in days:
        deliver(day)
    assert names(db) == [f"{number}{use}" for use in ("", "#2", "#3") for number in range(1, 51)]
    assert_as_its_file(db, pl.concat(days), tmp_path, LONG)


def test_a_track_that_is_trimmed_while_it_grows_keeps_its_beginning(db, deliver, tmp_path):
    track = line("7", 0, 700, speed=2, rate=2)
    deliver(during(track, 0, 600))
    deliver(during(track, 500, 701))
    assert db.sql("SELECT first_timestamp, last_timestamp FROM ncc.fragments") == [(START, START + 700)]
    assert_as_its_file(db, track, tmp_path, LONG)


@pytest.mark.parametrize("results", [False, True])
def test_an_id_is_used_again_after_a_prune(db, deliver, results):
    deliver(cars(5))
    deliver(cars(5, at=DAY))
    assert retention.prune(db, "default", START + DAY / 2, results=results)[0] == 5
    deliver(cars(5, at=2 * DAY))
    assert names(db)[-5:] == [f"{number}#3" for number in range(1, 6)]
    assert list(db.fates().values()) == ["in_trajectory"] * (10 if results else 15)


def test_days_loaded_out_of_order_and_again_are_each_stored_once(db):
    for day in (2, 0, 3, 1):
        assert ncc.load(db, cars(2, at=day * DAY)).fragments == 2
    assert names(db) == ["1#2", "2#2", "1#4", "2#4", "1", "2", "1#3", "2#3"]
    assert [ncc.load(db, cars(2, at=day * DAY)).unchanged for day in range(4)] == [22] * 4


def test_a_name_is_never_that_of_another_id_nor_too_long(db, tmp_path):
    long = "x" * 500
    ids = ["7", "7#2", long, "7", long]
    points = pl.concat(later(line(name, 0, 5), 1000 * place) for place, name in enumerate(ids))
    points.write_csv(tmp_path / "in.csv")
    assert ncc.load(db, tmp_path / "in.csv").fragments == 5
    assert ncc.load(db, tmp_path / "in.csv").unchanged == points.height
    assert names(db)[:4] == ["7", "7#2", long, "7#3"]


def test_a_load_leaves_what_the_triggers_would(db):
    points = pl.concat([cars(5), later(line("next year", 0, 5), 100 * 365 * DAY)])
    for name in ("loaded", "inserted"):
        ncc.create_stream(db, name)
        ncc.create_stream(db, f"{name} since", source=name, since=START + 10)
    ncc.load(db, points, "loaded")
    db.insert(points, "inserted")
    for query in (
        "SELECT fragment_id, first_timestamp, last_timestamp, points, rejection FROM ncc.fragments",
        "SELECT strpos(stream, 'since') > 0, fragment_id, last_timestamp, removed FROM ncc.inbox",
    ):
        loaded, inserted = (sorted(db.sql(f"{query} WHERE stream ^@ %s", name)) for name in ("loaded", "inserted"))
        assert loaded == inserted != []


def test_a_file_that_changes_only_a_class_changes_it(db):
    for kind in ("car", "bus"):
        assert ncc.load(db, line("a", 0, 5).with_columns(object_class=pl.lit(kind))).stored == 51
    assert ncc.load(db, line("a", 0, 5)).unchanged == 51
    assert db.value("SELECT object_class FROM ncc.fragments") == "bus"


def test_a_table_may_be_emptied_after_every_run_even_of_tracks_under_way(db, tmp_path):
    size = (14 + pl.int_range(pl.len()) / 500).alias("length")
    parked, paused = line("parked", 0, 700, speed=0, rate=2), line("paused", 100, 300, speed=5, y=30, rate=2)
    points = pl.concat([parked, during(paused, 0, 190), during(paused, 215, 301)]).with_columns(size)
    table = fed(db, points, LONG, idle=20)
    for start in range(0, 750, 15):
        table.write(during(points, start, start + 15))
        ncc.run(db)
        table.trim()
    ncc.run(db, final=True)
    assert_as_its_file(db, points, tmp_path, LONG)


def test_an_id_that_is_never_out_of_use_is_taken_in_as_it_goes(db, tmp_path):
    points = pl.concat(later(line("1", 0, 9.5, rate=2), 10 * turn) for turn in range(60))
    table = fed(db, idle=8)
    for start in range(0, 600, 50):
        table.write(during(points, start, start + 50))
        ncc.run(db)
        table.trim_as_advised()
    assert len(names(db)) == 59
    assert db.value("SELECT count(*) FROM ncc.held_rows") < 6
    ncc.run(db, final=True)
    assert_as_its_file(db, points, tmp_path)


def test_cameras_that_each_restart_their_ids_are_named_as_in_a_file(db, tmp_path):
    def seen(camera, at, **motion):
        return later(line("1", 0, 5, **motion), at).with_columns(sensor=pl.lit(camera))

    visits = [[seen("A", 0), seen("B", 1, y=60)], [seen("B", 1000, y=60)], [seen("A", 2000), seen("B", 2000, y=60)]]
    table = fed(db, visits[0][0])
    for visit in visits:
        table.trim()
        table.write(*visit)
        ncc.run(db, final=True)
    assert names(db) == ["1", "1@B", "1@B#2", "1#2", "1@B#3"]
    assert_as_its_file(db, pl.concat(part for visit in visits for part in visit), tmp_path)


def test_a_month_with_daily_ids_a_rolling_trim_and_a_retention_has_every_vehicle_at_a_level_cost(db):
    table = fed(db, settings=SHORT_HORIZON.model_copy(update={"retention": 3 * DAY}))
    read, with_retention = [], []

    def rows_read():
        """Of the user's table, and of the fragments, stored and pruned."""
        sessions = (
            "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'ncc' AND datname = current_database()"
        )
        db.sql("SELECT pg_stat_force_next_flush()")
        wait_until(lambda: not db.value(sessions))
        return db.value(
            "SELECT sum(seq_tup_read + idx_tup_fetch)::int FROM pg_stat_user_tables"
            " WHERE relname IN ('points', 'fragments', 'pruned_fragments')"
        )

    for day in range(30):
        table.write(cars(40, at=day * DAY, every=20))
        before = rows_read()
        ncc.run(db)
        read.append(rows_read() - before)
        apply_retention(db)
        with_retention.append(rows_read() - before)
        table.trim(START + (day - 7) * DAY)
    ncc.run(db, final=True)
    assert db.sql("SELECT count(*), min(points), max(points) FROM ncc.trajectory_summaries") == [(1200, 11, 11)]
    assert names(db)[-1] == "40#30"
    assert db.value("SELECT count(*) FROM ncc.fragments") < 200
    # On the second day, no fragment has been pruned yet, and few are there to check the settings against.
    assert 440 <= read[29] < 1.5 * read[1]
    # On PostgreSQL 15, some reads move from the retention to the next run on one day, so only their sum is level.
    assert max(with_retention[10:]) < 1.02 * max(with_retention[6:10])
    assert (checkup(db).problems, checkup(db).warnings) == ([], [])
