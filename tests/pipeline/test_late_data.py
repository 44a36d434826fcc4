import polars as pl
import psycopg
import pytest

import ncc_pipeline as ncc
from tests.support import (
    INSERT,
    SHORT_HORIZON,
    START,
    InjectedError,
    assert_same,
    crash_after,
    ending,
    line,
    rows_of,
    traffic,
)

ROW_VERSIONS = "SELECT trajectory_id, xmin::text FROM ncc.pieces"


@pytest.fixture
def points():
    return traffic().points


def split_off(points, after, until):
    late = ending(points, after, until)
    assert late.height
    return points.join(late, on="fragment_id", how="anti"), late


def test_late_fragments_are_repaired_even_after_a_final_run(db, points):
    on_time, late = split_off(points, 100, 110)
    db.insert(on_time)
    ncc.run(db, final=True, batch_size=40)
    db.insert(late)
    assert ncc.run(db).replayed > 0
    db.assert_equals_clean_run(points)


def test_a_slow_transaction_that_commits_behind_the_cursor_is_found(db, points):
    on_time, late = split_off(points, 100, 103)
    with psycopg.connect(db.conninfo) as slow:
        slow.cursor().executemany(INSERT, [("default", *row) for row in rows_of(late)])
        db.insert(on_time)
        ncc.run(db, final=True)
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)


def test_a_repair_stops_early_and_rewrites_and_reports_only_what_changed(db, points):
    ncc.create_stream(db, "default", SHORT_HORIZON)
    on_time, late = split_off(points, 100, 103)
    db.insert(on_time)
    first = ncc.run(db, final=True, batch_size=20)
    versions, before = set(db.sql(ROW_VERSIONS)), db.results().points.partition_by("trajectory_id", as_dict=True)
    db.insert(late)
    assert 0 < ncc.run(db).replayed < first.fragments / 2

    after = db.results().points.partition_by("trajectory_id", as_dict=True)
    different = {
        key[0] for key in before | after if not (key in before and key in after and before[key].equals(after[key]))
    }
    reported = db.sql("SELECT trajectory_id, removed FROM ncc.trajectory_changes WHERE run_id > %s", first.run_id)
    assert dict(reported) == {name: (name,) not in after for name in different}
    assert {name for name, _ in versions ^ set(db.sql(ROW_VERSIONS))} == different
    db.assert_equals_clean_run(points, settings=SHORT_HORIZON)


def test_readers_see_the_old_result_whole_until_the_replay_ends(db, points):
    on_time, late = split_off(points, 50, 60)
    db.insert(on_time)
    ncc.run(db, final=True)
    before = db.results()
    db.insert(late)
    with pytest.raises(InjectedError):
        ncc.run(db, batch_size=50, progress=crash_after(3))
    assert db.status()["replaying"]
    assert db.results().points.equals(before.points)
    assert ncc.run(db, batch_size=50).replayed == points["fragment_id"].n_unique() - 150
    db.assert_equals_clean_run(points)


def test_what_is_too_late_waits_for_the_backfill_that_status_names(db, points):
    settings = ncc.Settings(repair_window=60)
    ncc.create_stream(db, "default", settings)
    on_time, late = split_off(points, 100, 103)
    db.insert(on_time)
    ncc.run(db, final=True, batch_size=50)
    db.insert(late)
    assert ncc.run(db).replayed == 0
    status = db.status()
    assert status["fragments"]["too_late"] == late["fragment_id"].n_unique()
    *command, start, _, end = status["backfill"].split()
    assert command == ["ncc", "backfill", "--stream", "default", "--from"]
    ncc.backfill(db, start=start, end=end)
    assert db.status()["backfill"] is None
    db.assert_equals_clean_run(points, settings=settings)


def test_deleting_and_updating_processed_fragments_is_repaired(db, points):
    db.insert(points)
    ncc.run(db, final=True, batch_size=50)
    deleted, moved, spoiled = db.results().trajectories["trajectory_id"].gather([3, 20, 30])
    db.sql("DELETE FROM ncc.fragments WHERE fragment_id = %s", deleted)
    db.sql("UPDATE ncc.fragments SET y = array_fill(7.0, ARRAY[points]) WHERE fragment_id = %s", moved)
    db.sql("UPDATE ncc.fragments SET x = '{}' WHERE fragment_id = %s", spoiled)
    assert db.status()["unrepaired_edits"] == 3
    ncc.run(db)
    assert db.fates()[spoiled] == "rejected"
    db.sql("DELETE FROM ncc.fragments WHERE fragment_id = %s", spoiled)
    edited = points.filter(~pl.col("fragment_id").is_in([deleted, spoiled]))
    db.assert_equals_clean_run(edited.with_columns(y=pl.when(fragment_id=moved).then(7.0).otherwise("y")))


def test_deleting_every_fragment_leaves_no_results(db):
    db.insert(pl.concat([line("a", 0, 5), line("b", 6, 10)]))
    ncc.run(db)
    db.sql("DELETE FROM ncc.fragments")
    ncc.run(db)
    assert db.sql("SELECT trajectory_id, removed FROM ncc.trajectory_changes") == [("a", True)]
    assert db.results().links.is_empty()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("TRUNCATE ncc.fragments", "stale results"),
        ("""UPDATE ncc.streams SET settings = settings || '{"max_gap": 1}'""", "--source"),
    ],
)
def test_edits_that_cannot_be_repaired_are_refused(db, statement, message):
    db.insert(line("a", 0, 5))
    ncc.run(db)
    with pytest.raises(psycopg.errors.RaiseException, match=message):
        db.sql(statement)


def test_a_second_load_changes_nothing_and_other_points_are_refused(db):
    points = pl.concat([line("a", 0, 5), line("b", 6, 10)])
    ncc.load(db, points)
    ncc.run(db)
    again = ncc.load(db, pl.concat([line("a", 0, 5), line("b", 6, 10, y=7)]))
    assert (again.read, again.stored, again.unchanged, again.refused, again.conflicts) == (92, 0, 51, 41, ["b"])
    assert ncc.run(db, final=True).replayed == 0
    db.assert_equals_clean_run(points)


class TestBackfill:
    def test_periods_in_any_order_equal_one_run(self, db, points):
        db.insert(points)
        for start in (200, 0, 400, 100, 300):
            ncc.backfill(db, start=START + start, end=START + start + 100, batch_size=70)
        ncc.run(db, final=True)
        db.assert_equals_clean_run(points)

    def test_a_retry_goes_on_where_it_stopped_and_changes_no_row_needlessly(self, db, points):
        db.insert(points)
        total = ncc.run(db, final=True).fragments
        versions = db.sql(ROW_VERSIONS)
        with pytest.raises(InjectedError):
            ncc.backfill(db, batch_size=50, progress=crash_after(2))
        retry = ncc.backfill(db, batch_size=50)
        assert (retry.replayed, retry.trajectories) == (total - 100, 0)
        assert db.sql(ROW_VERSIONS) == versions

    def test_new_settings_are_tried_beside_the_old_result_on_the_same_rows(self, db, points):
        db.insert(ending(points, until=200))
        ncc.run(db)
        ncc.create_stream(db, "trial", SHORT_HORIZON, source="default")
        db.insert(ending(points, after=200))
        ncc.run(db, final=True)
        old = db.results()
        ncc.backfill(db, "trial")
        db.assert_equals_clean_run(points, "trial", SHORT_HORIZON)
        assert_same(db.results(), old)
        assert db.sql("SELECT DISTINCT stream FROM ncc.fragments") == [("default",)]

    def test_a_trial_can_begin_in_the_middle(self, db, points):
        db.insert(points)
        ncc.create_stream(db, "trial", source="default", since=START + 200.05)
        ncc.run(db, "trial", final=True)
        db.assert_equals_clean_run(ending(points, after=200.05), "trial")

    def test_a_period_that_ends_before_it_starts_is_refused(self, db):
        with pytest.raises(ncc.NccError, match="before it starts"):
            ncc.backfill(db, start=10, end=5)
