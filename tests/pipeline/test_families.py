"""Streams that read another's fragments, and changing a stream."""

import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.analysis import calibrating
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.operations import retention
from ncc_pipeline.operations.administration import (
    drop_stream,
    feed_paused_streams,
    get_stream,
    set_paused,
    streams_with_work,
)
from ncc_pipeline.operations.defining import TableChanges, change_stream
from tests.support import SHORT_HORIZON, START, apply_retention, assert_same, line, traffic
from tests.user_table import DAY, UserTable, assert_as_its_file, cars, checkup, during, fed, names

POINTS = traffic().points


def keeping(**retentions):
    return SHORT_HORIZON.model_copy(update=retentions)


def count(db, relation, stream):
    return db.value(f"SELECT count(*) FROM ncc.{relation} WHERE stream = %s", stream)


def calibrated(db):
    stream, calibration = calibrating.calibrate_stream(db, "default", {})
    return calibrating.apply(db, stream, calibration.settings), calibration.settings


def test_calibration_reads_the_table_before_the_first_run(db):
    fed(db).write(POINTS)
    name, settings = calibrated(db)
    assert (name, settings == ncc.calibrate(POINTS), settings == ncc.Settings()) == ("default", True, False)


def test_a_calibrated_stream_reads_the_table_and_takes_over_with_no_gap(db):
    table = fed(db)
    table.write(during(POINTS, 0, 150))
    ncc.run(db)
    name, settings = calibrated(db)
    ncc.create_stream(db, "trial", settings, source="default")
    set_paused(db, "default", True)
    ncc.run(db, name)
    table.write(during(POINTS, 150, 250))
    assert name in streams_with_work(db, 0, skip_busy=True)
    assert ncc.run(db, name).fragments > 0
    with pytest.raises(ncc.NccError, match="--heir"):
        drop_stream(db, "default")
    drop_stream(db, "default", heir=name)
    table.trim()
    table.write(during(POINTS, 250, 1000))
    for each in ("trial", name):
        ncc.run(db, each, final=True)
        db.assert_equals_clean_run(POINTS, each, settings)
    assert db.sql("SELECT name, source FROM ncc.streams ORDER BY 1") == [(name, None), ("trial", name)]


def test_an_heir_keeps_what_was_pruned_and_goes_on_with_the_names(db):
    table = fed(db, settings=SHORT_HORIZON)
    table.write(*(cars(3, at=day * DAY) for day in range(3)))
    ncc.create_stream(db, "new", source="default", since=START + DAY / 2)
    for name in ("default", "new"):
        ncc.run(db, name, final=True)
    retention.prune(db, "default", START + 1.5 * DAY, results=False)
    before = db.results("new")
    drop_stream(db, "default", heir="new")
    ncc.backfill(db, "new")
    assert_same(db.results("new"), before)
    table.write(cars(1, at=3 * DAY))
    ncc.run(db, "new", final=True)
    assert (names(db, "new")[-2:], verify(db, "new").problems) == (["3#3", "1#4"], [])
    assert (checkup(db, "new").problems, checkup(db, "new").warnings) == ([], [])


@pytest.mark.parametrize(
    ("old", "own", "kept"), [(DAY, 100, DAY), (DAY, None, DAY), (100, DAY, DAY), (None, 100, None)]
)
def test_an_heir_keeps_fragments_for_as_long_as_they_were_kept(db, old, own, kept):
    ncc.create_stream(db, "default", keeping(retention=old))
    ncc.create_stream(db, "new", keeping(retention=own), source="default")
    drop_stream(db, "default", heir="new")
    assert get_stream(db, "new").settings == keeping(retention=kept)


def test_a_paused_source_stops_neither_the_feed_nor_the_retention_and_loses_nothing(db, tmp_path):
    settings, days = keeping(retention=DAY), [cars(5, at=day * DAY) for day in range(5)]
    table = fed(db, settings=settings)
    ncc.create_stream(db, "reader", source="default")
    set_paused(db, "default", True)
    for day in days:
        table.write(day)
        ncc.run(db, "reader", final=True)
        apply_retention(db)
        table.trim()
    assert count(db, "fragments", "default") <= 10
    ncc.run(db, final=True)
    assert_same(db.results("reader"), db.results())
    assert_as_its_file(db, pl.concat(days), tmp_path, settings)


def test_the_table_of_a_paused_stream_is_still_read(db):
    table = fed(db)
    set_paused(db, "default", True)
    table.write(cars(5))
    feed_paused_streams(db)
    table.trim()
    ncc.run(db, final=True)
    db.assert_equals_clean_run(cars(5))


def test_each_stream_keeps_its_results_for_its_own_retention(db):
    ncc.create_stream(db, "default", keeping(retention=DAY, result_retention=2.5 * DAY))
    for name, days in (("longer", 4.5), ("for ever", None), ("shorter", 1.5)):
        ncc.create_stream(db, name, keeping(result_retention=days and days * DAY, retention=DAY), source="default")
    kept = {"default": 9, "longer": 15, "for ever": 21, "shorter": 6}
    for day in range(7):
        ncc.load(db, cars(3, at=day * DAY))
        for name in kept:
            ncc.run(db, name)
        apply_retention(db)
    assert {name: count(db, "trajectory_summaries", name) for name in kept} == kept
    assert {name: len(db.fates(name)) for name in kept} == kept
    assert [verify(db, name).problems for name in kept] == [[]] * 4


def test_results_stay_while_another_stream_needs_their_fragments(db):
    ncc.create_stream(db, "default", keeping(max_gap=1))
    ncc.create_stream(db, "joining", SHORT_HORIZON, source="default")
    db.insert(pl.concat(line(f"part{start}", start, start + 7, speed=20) for start in range(0, 400, 10)))
    for name in ("default", "joining"):
        ncc.run(db, name, final=True)
    assert retention.prune(db, "default", START + 200, results=True) == (0, 0)
    assert [verify(db, name).problems for name in ("default", "joining")] == [[], []]


def test_a_paused_reader_holds_back_the_retention_and_says_so(db, ncc):
    ncc("stream", "create", "default", "--retention", DAY)
    ncc("stream", "create", "reader", "--source", "default")
    ncc("stream", "pause", "reader")
    db.insert(pl.concat([line("a", 0, 5), line("b", 3 * DAY, 3 * DAY + 5)]))
    ncc("run")
    assert "ncc stream resume reader" in checkup(db).warnings[0]
    assert "ncc stream resume reader" in ncc("prune", "--yes").stdout
    assert count(db, "fragments", "default") == 2


def test_set_changes_what_is_named_and_nothing_else(db, ncc):
    table = UserTable(db, cars(1).rename({"x": "along"}))
    table.write(cars(3))
    created = "--max-gap 20 --repair-window 500 --idle 2 --columns x=along --table lab.points"
    ncc("stream", "create", "gate", *created.split())
    ncc("run", "--stream", "gate", "--final")
    before = get_stream(db, "gate")
    ncc("stream", "set", "gate", "--retention", 100, "--look-back", 30)
    after = get_stream(db, "gate")
    assert after.settings == before.settings.model_copy(update={"retention": 100})
    assert after.feed == before.feed | {"look_back": 30}
    assert "--source" in ncc("stream", "set", "gate", "--max-gap", 5, "--idle", 9, fails=True).stderr
    ncc("stream", "set", "gate", "--retention", "none")
    assert (get_stream(db, "gate").settings, get_stream(db, "gate").feed) == (before.settings, after.feed)


def test_a_stream_moves_to_another_table_in_the_middle_of_a_track(db):
    old, new = fed(db), UserTable(db, POINTS.rename({"fragment_id": "vehicle"}), "lab.next")
    old.write(during(POINTS, 0, 100))
    ncc.run(db)
    old.write(during(POINTS, 100, 150))
    new.write(during(POINTS, 150, 1000))
    change_stream(db, "default", {}, TableChanges(new.name, {"id": "vehicle"}))
    ncc.run(db, final=True)
    db.assert_equals_clean_run(POINTS)


def test_before_its_first_run_any_setting_can_be_set(db):
    ncc.create_stream(db, "default", ncc.Settings(max_gap=20))
    change_stream(db, "default", {"units": "metres"})
    change_stream(db, "default", {"preset": "plane"})
    assert get_stream(db, "default").settings == ncc.Settings(preset="plane", units="metres", max_gap=20)
