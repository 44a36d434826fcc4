from itertools import pairwise

import polars as pl
import pytest
import zstandard

import ncc_pipeline as ncc
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.pipeline import at_hand
from ncc_pipeline.pipeline.jobs import associate, reconstruct
from tests.support import PRESETS, SHORT_HORIZON, START, chains, ending, line, site, traffic


@pytest.mark.parametrize("batch_size", [9, 64, 20_000])
def test_any_batch_size_gives_the_result_of_stitching_in_memory(db, batch_size):
    points = traffic().points
    ncc.load(db, points)
    summary = ncc.run(db, final=True, batch_size=batch_size)
    db.assert_equals_clean_run(points)
    assert (summary.fragments, summary.trajectories) >= (points["fragment_id"].n_unique(), 60)
    assert db.status()["certificate"] == {"optimal": True, "exceptions": 0, "horizon": 180}


def test_a_live_feed_gives_the_same_result(db):
    points = traffic().points
    for until in range(40, 520, 40):
        db.insert(ending(points, until - 40, until))
        assert ncc.run(db, until=START + until).replayed == 0
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)


def test_zero_fragments_then_one(db):
    assert ncc.run(db).trajectories == 0
    db.insert(line("9007199254740993", 0, 5))
    assert ncc.run(db).trajectories == 1
    assert db.sql("SELECT fragment_id, trajectory_id FROM ncc.trajectory_fragments") == [("9007199254740993",) * 2]
    assert ncc.run(db).trajectories == 0


def test_sixty_fragments_with_one_last_timestamp_in_batches_of_21(db):
    db.insert(pl.concat(line(f"f{lane}", 0, 5, y=12 * lane) for lane in range(60)))
    assert ncc.run(db, batch_size=21).fragments == 60
    assert db.sql("SELECT fragments FROM ncc.batches ORDER BY fragments DESC") == [(21,), (21,), (18,)]
    assert db.value("SELECT count(*) FROM ncc.trajectories") == 60


def test_ids_are_ordered_alike_by_the_server_and_the_engine(db):
    names = ["a", "B", "_", "é", "Z z", "10", "9", "\U0001f697", "\uff5e", "'; DROP TABLE x; --", "{,}"]
    points = pl.concat(line(name, 0, 5, y=12 * lane) for lane, name in enumerate(names))
    db.insert(points)
    ncc.run(db, final=True, batch_size=2)
    db.assert_equals_clean_run(points)


def test_until_leaves_later_fragments_waiting_and_closes_a_quiet_stream(db):
    db.insert(pl.concat([line("early", 0, 5), line("late", 1000, 1005)]))
    ncc.run(db, until=START + 100)
    assert db.fates() == {"early": "in_trajectory", "late": "waiting"}
    assert db.sql("SELECT DISTINCT provisional FROM ncc.trajectory_points") == [(True,)]
    ncc.run(db, until="2023-11-14T22:16:40Z")  # START + 200
    assert db.sql("SELECT DISTINCT provisional FROM ncc.trajectory_points") == [(False,)]


def test_a_stream_goes_on_after_a_final_run(db):
    db.insert(line("a", 0, 5))
    ncc.run(db, final=True)
    db.insert(line("b", 6, 10))
    ncc.run(db)
    assert chains(db.results().links) == [["a", "b"]]
    assert db.results().trajectories["provisional"].to_list() == [True]


def test_too_short_a_horizon_fails_the_certificate_and_loses_the_optimum(db):
    ncc.create_stream(db, "default", ncc.Settings(horizon=8))
    ncc.load(db, traffic().points)
    ncc.run(db, final=True)
    found = verify(db, "default")
    assert not db.status()["certificate"]["optimal"]
    assert found.exceptions > 0
    assert found.stored_cost > found.optimal_cost
    assert "lengthen the horizon" in found.problems[0]


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        ("DELETE FROM ncc.decisions WHERE fragment_id = 'b'", "neither a decision nor a place"),
        ("UPDATE ncc.decisions SET predecessor_id = NULL", "differs from the optimum"),
        ("DELETE FROM ncc.pieces", "have no points"),
        ("UPDATE ncc.checkpoints SET state = 'x'", "corrupt"),
    ],
)
def test_verify_notices_damage(db, damage, problem):
    db.insert(pl.concat([line("a", 0, 5), line("b", 6, 10)]))
    ncc.run(db)
    assert verify(db, "default").problems == []
    db.sql(damage)
    assert problem in "; ".join(verify(db, "default").problems)


def test_points_are_absent_and_not_stale_between_association_and_reconstruction(db):
    db.insert(line("a", 0, 5))
    ncc.run(db)
    db.insert(line("b", 6, 10))
    associate(db, "default")
    assert db.sql("SELECT fragments, points, reconstructed FROM ncc.trajectory_summaries") == [(2, None, False)]
    reconstruct(db, "default")
    assert db.sql("SELECT fragments, points, reconstructed FROM ncc.trajectory_summaries") == [(2, 101, True)]


def test_a_car_parked_for_hours_costs_no_more_each_hour(db):
    points = pl.concat(line(f"p{start:05}", start, start + 29, speed=0, rate=2) for start in range(0, 4 * 3600, 30))
    written, checkpoint_sizes = [], []
    for until in range(1200, 4 * 3600 + 1, 1200):
        db.insert(ending(points, until - 1200, until))
        before = set(db.sql("SELECT piece, xmin::text FROM ncc.pieces"))
        ncc.run(db)
        written.append(len(set(db.sql("SELECT piece, xmin::text FROM ncc.pieces")) - before))
        state = db.value("SELECT state FROM ncc.checkpoints ORDER BY cursor_timestamp DESC LIMIT 1")
        checkpoint_sizes.append(len(zstandard.decompress(state)))
    assert len(set(written[1:])) == len(set(checkpoint_sizes)) == 1
    assert db.value("SELECT max(nodes) FROM ncc.batches, unnest(graph_nodes) nodes") <= 15
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)
    assert db.results().trajectories["fragments"].to_list() == [480]


def test_checkpoints_are_thinned_and_stay_dense_near_the_cursor(db):
    ncc.create_stream(db, "default", SHORT_HORIZON)
    db.insert(pl.concat(line(f"f{number}", 100 * number, 100 * number + 2) for number in range(60)))
    ncc.run(db, batch_size=1)
    kept = [time - START for (time,) in db.sql("SELECT cursor_timestamp FROM ncc.checkpoints ORDER BY 1")]
    assert len(kept) < 10
    assert (kept[0], kept[-2:]) == (2, [5802, 5902])
    assert all(later - earlier <= 2 * (kept[-1] - later) for earlier, later in pairwise(kept[:-1]))


def test_the_log_counts_each_run(db):
    db.insert(pl.concat([line("a", 0, 5), line("b", 6, 10)]))
    ncc.run(db)
    assert db.sql("SELECT kind, status, fragments FROM ncc.runs ORDER BY run_id") == [
        ("associate", "succeeded", 2),
        ("reconstruct", "succeeded", 0),
    ]
    [(nodes, seconds)] = db.sql("SELECT graph_nodes, seconds FROM ncc.batches")
    assert nodes == [3, 5]
    assert set(seconds) == {"read", "add_node", "find_min_cycle", "clean_graph", "write"}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_long_run_reconstructs_from_what_it_has_just_read_with_the_same_result(db, preset, monkeypatch):
    monkeypatch.setattr(at_hand, "WORTHWHILE", 1)
    points, settings = site(preset)
    ncc.create_stream(db, "default", settings)
    db.insert(ending(points, until=100))
    first = ncc.run(db, final=True, batch_size=25)
    assert first.trajectories == db.value("SELECT count(*) FROM ncc.trajectory_changes")
    db.insert(ending(points, after=100))
    summary = ncc.run(db, final=True, batch_size=25)
    assert summary.trajectories > db.value("SELECT trajectories FROM ncc.runs WHERE run_id = %s", summary.run_id)
    db.assert_equals_clean_run(points, settings=settings)


def test_a_long_run_fits_a_share_of_its_points_at_a_time(db, monkeypatch):
    monkeypatch.setattr(at_hand, "WORTHWHILE", 1)
    monkeypatch.setattr("ncc_pipeline.engine.reconstruction.trajectories._SHARE", 300)
    write, written = at_hand.pieces.write, []

    def counted(connection, stream, run, ids, result):
        written.append(len(ids))
        write(connection, stream, run, ids, result)

    monkeypatch.setattr(at_hand.pieces, "write", counted)
    points, settings = site("highway")
    ncc.create_stream(db, "default", settings)
    db.insert(points)
    ncc.run(db, final=True)
    assert max(written) < sum(written) / 3
    db.assert_equals_clean_run(points, settings=settings)
