"""What was pruned, or decided by an earlier revision of a model, stays as it is."""

import polars as pl
import psycopg
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.analysis.explanation import explain
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.operations import retention
from tests.support import (
    PRESETS,
    SHORT_HORIZON,
    START,
    apply_retention,
    assert_same,
    chains,
    ending,
    line,
    site,
    traffic,
)


@pytest.mark.parametrize("preset", PRESETS)
def test_pruning_beside_a_feed_keeps_every_trajectory_and_link(db, preset):
    points, settings = site(preset)
    ncc.create_stream(db, "default", settings)
    for start in range(0, 400, 50):
        db.insert(ending(points, start, start + 50))
        ncc.run(db, batch_size=20)
        planned = retention.plan(db, "default", START + start, results=False)
        assert retention.prune(db, "default", START + start, results=False) == (planned.fragments, 0)
    assert 0 < db.value("SELECT count(*) FROM ncc.fragments") < 0.7 * points["fragment_id"].n_unique()
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points, settings=settings)
    assert ncc.load(db, points).fragments == 0


@pytest.fixture
def pruned(db):
    ncc.create_stream(db, "default", SHORT_HORIZON)
    db.insert(traffic().points)
    ncc.create_stream(db, "trial", source="default")
    for name in ("default", "trial"):
        ncc.run(db, name, final=True, batch_size=40)
    assert retention.prune(db, "default", START + 150, results=False)[0] > 50
    return db


@pytest.mark.parametrize("stream", ["default", "trial"])
def test_backfills_and_verify_respect_what_is_settled(pruned, stream):
    before = pruned.results(stream)
    assert 0 < ncc.backfill(pruned, stream).replayed < before.links.height / 1.5
    assert_same(pruned.results(stream), before)
    found = verify(pruned, stream)
    assert (found.problems, found.settled_before > START + 150) == ([], True)
    assert "pruned" in explain(pruned, stream, before.links["fragment_id"][0]).decision["note"]


def test_late_data_is_repaired_after_the_settled_time_and_not_before(pruned, caplog):
    pruned.insert(pl.concat([line("ancient", 10, 15, y=90), line("late", 250, 255, y=90)]))
    ncc.run(pruned)
    ncc.backfill(pruned)
    assert (pruned.fates()["ancient"], pruned.fates()["late"]) == ("too_late", "in_trajectory")
    assert "was pruned" in caplog.text
    with pytest.raises(psycopg.errors.RaiseException, match="is settled"):
        pruned.sql("DELETE FROM ncc.fragments WHERE last_timestamp < %s", START + 160)


def test_results_go_too_on_request(pruned):
    kept = pruned.results().trajectories.filter(pl.col("last_timestamp") >= START + 200)
    planned = retention.plan(pruned, "default", START + 200, results=True)
    assert retention.prune(pruned, "default", START + 200, results=True) == (planned.fragments, planned.trajectories)
    assert pruned.results().trajectories.equals(kept)
    assert (pruned.value("SELECT count(*) FROM ncc.pruned_fragments"), verify(pruned, "trial").problems) == (0, [])


def test_under_retention_no_table_keeps_growing(db):
    settings = ncc.Settings(max_gap=10, max_fragment_duration=30, retention=300, result_retention=600)
    ncc.create_stream(db, "default", settings)
    tables, counts = [name for (name,) in db.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'ncc'")], []
    for turn in range(7):
        db.insert(
            traffic(24, 200).points.with_columns(pl.col("fragment_id") + str(turn), pl.col("timestamp") + 400 * turn)
        )
        ncc.run(db)
        apply_retention(db)
        counts.append({name: db.value(f"SELECT count(*) FROM ncc.{name}") for name in tables})
    assert counts[-1] == counts[-3]


@pytest.mark.parametrize("preset", ["highway", "pixels"])
def test_after_a_change_of_model_results_read_as_before_and_objects_under_way_stay_whole(db, preset):
    points, settings = site(preset)
    ncc.create_stream(db, "default", settings)
    db.insert(ending(points, until=120))
    ncc.run(db, batch_size=20)
    before = db.results()
    db.sql("UPDATE ncc.streams SET model_revision = 1; DELETE FROM ncc.checkpoints")
    assert_same(db.results(), before)
    db.insert(ending(points, after=120))
    assert ncc.run(db, final=True).replayed < before.links.height / 1.5
    assert chains(db.results().links) == chains(ncc.stitch(points, settings).links)
    assert (verify(db, "default").problems, verify(db, "default").settled_before > START) == ([], True)
    ncc.backfill(db)
    assert verify(db, "default").settled_before == 0
    db.assert_equals_clean_run(points, settings=settings)
