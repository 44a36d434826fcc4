"""Beside a tracker that never stops, and that makes mistakes."""

import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import psycopg
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.errors import StreamBusyError
from ncc_pipeline.operations.administration import drop_stream, set_paused, streams_with_work
from ncc_pipeline.operations.status import health
from ncc_pipeline.pipeline.jobs import associate, cancel_replay, reconstruct
from ncc_pipeline.store import locks
from ncc_pipeline.store.database import connect
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.support import (
    INSERT,
    NCC,
    START,
    InjectedError,
    Sandbox,
    crash_after,
    ending,
    line,
    rows_of,
    traffic,
    wait_until,
)
from tools.tracker import feed

YEAR = 365 * 86_400


@pytest.mark.parametrize("job", [ncc.run, ncc.backfill])
def test_a_run_takes_in_what_was_there_when_it_began_and_ends(db, job):
    points = traffic().points
    rows = rows_of(points)
    db.insert(ending(points, 50, 100))
    ncc.run(db)
    db.insert(ending(points, 100, 150))
    late, new = rows_of(ending(points, until=50)), rows_of(ending(points, after=150))
    db.sql(INSERT, "default", *late.pop())

    def tracker_goes_on(*report):
        for waiting in (late, new):
            if waiting:
                db.sql(INSERT, "default", *waiting.pop(0))

    summary = job(db, batch_size=30, progress=tracker_goes_on)
    assert summary.fragments == ending(points, 100, 150)["fragment_id"].n_unique()
    assert len(new) > len(rows) / 3
    for row in late + new:
        db.sql(INSERT, "default", *row)
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)


def test_a_follower_keeps_up_outlives_a_restart_lets_others_in_and_ends_on_a_signal(own_server, tmp_path):
    points, server = ending(traffic().points, until=120), EmbeddedServer(tmp_path / "server")
    hurried = points.with_columns(offset=(pl.col("timestamp") - START) * 0.92)
    ncc.create_stream(ncc.Database(own_server), "default")
    command = [NCC, "run", "--follow", "--every", "0.5"]
    with subprocess.Popen(
        command,
        env=os.environ | {"NCC_DATABASE_URL": own_server},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as follower:
        try:
            for number, _ in enumerate(feed(own_server, "default", hurried, disorder=5)):
                time.sleep(0.04)
                if number == 60:
                    assert "new fragments" in follower.stdout.readline()
                    server.stop()
                    assert "Lost the database" in follower.stderr.readline()
                    server.start()
            with Sandbox(own_server) as db:
                wait_until(
                    lambda: (
                        not db.value(
                            "SELECT (SELECT count(*) FROM ncc.inbox) + count(pending_piece) FROM ncc.trajectories"
                        )
                    )
                )
                assert ncc.run(db, final=True).fragments == 0
                db.assert_equals_clean_run(points)
                assert db.value("SELECT count(*) FROM ncc.checkpoints") < 12
            follower.send_signal(signal.SIGTERM)
            assert follower.wait(60) == 0
        finally:
            follower.kill()


@pytest.mark.parametrize("shared", [True, False], ids=["reconstruction", "association"])
def test_a_scheduled_task_never_waits_for_a_stream(db, shared):
    for name in ("busy", "free"):
        db.insert(line("a", 0, 5), name)
    with connect(db) as holder:
        locks.lock_stream(holder, "busy", shared=shared)
        assert streams_with_work(db, 0, skip_busy=True) == ["free"]
        with pytest.raises(StreamBusyError):
            (associate if shared else reconstruct)(db, "busy", wait=False)


def test_only_streams_with_work_are_scheduled_longest_waiting_first(db):
    db.sql(
        "INSERT INTO ncc.fragments (stream, fragment_id, timestamps, x, y)"
        " SELECT n, 'a', '{}', '{}', '{}' FROM generate_series(1, 1100) n"
    )
    for name in ("open", "done", "paused", "second", "first"):
        db.insert(line("a", 0, 5), name)
    ncc.run(db, "open")
    ncc.run(db, "done", final=True)
    set_paused(db, "paused", True)
    assert streams_with_work(db, START, skip_busy=True) == ["second", "first"]
    set_paused(db, "paused", False)
    assert streams_with_work(db, START + 1000, skip_busy=True) == ["paused", "second", "first", "open"]


@pytest.mark.parametrize("rows", [1, 3])
def test_once_rows_with_a_wrong_date_are_deleted_it_is_as_if_they_had_never_been(db, rows):
    points = traffic().points
    db.insert(ending(points, until=150))
    db.insert(pl.concat(line(f"wrong{row}", 2 * YEAR, 2 * YEAR + 5, y=12 * row) for row in range(rows)))
    ncc.run(db)
    db.sql("DELETE FROM ncc.fragments WHERE fragment_id LIKE 'wrong%%'")
    ncc.run(db)
    assert db.status()["trajectories"]["provisional"] > 0
    db.insert(ending(points, after=150))
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)


def test_a_row_ahead_of_the_servers_clock_waits(db, caplog):
    now = round(time.time() - START)
    db.insert(
        pl.concat(
            [line("live", now - 10, now - 5, x0=-60 * now), line("early", now + 82_000, now + 82_005, x0=-60 * now)]
        )
    )
    ncc.run(db)
    assert db.fates() == {"live": "in_trajectory", "early": "waiting"}
    assert db.sql("SELECT provisional FROM ncc.trajectories") == [(True,)]
    assert health(db, 600)[1].lag == 0
    assert "in the future" in caplog.text


def test_a_replay_can_be_cancelled_at_work_or_when_stopped(db):
    points = traffic().points
    db.insert(points)
    ncc.run(db, final=True)
    with pytest.raises(InjectedError):
        ncc.backfill(db, batch_size=50, progress=crash_after(2))
    assert "replay is stuck" in " ".join(health(db, 600)[1].problems)
    assert (cancel_replay(db, "default"), cancel_replay(db, "default")) == (True, False)

    with ThreadPoolExecutor(1) as pool:

        def cancel(*report):
            pool.submit(cancel_replay, db, "default")
            wait_until(lambda: db.value("SELECT cancelling FROM ncc.streams"))

        with pytest.raises(ncc.NccError, match="was cancelled"):
            ncc.backfill(db, batch_size=50, progress=cancel)
    assert (ncc.run(db).replayed, health(db, 600)[1].problems) == (0, [])
    db.assert_equals_clean_run(points)


def test_a_new_reader_gives_way_to_inserts_and_gives_up_in_the_end(db, monkeypatch):
    monkeypatch.setattr(locks, "_PATIENCE", 1.5)
    db.insert(line("a", 0, 5))
    with psycopg.connect(db.conninfo) as slow, ThreadPoolExecutor(1) as pool:
        slow.execute(INSERT, ("default", *rows_of(line("b", 6, 9))[0]))
        creating = pool.submit(ncc.create_stream, db, "trial", source="default")
        db.sql("SET lock_timeout = '1s'")
        for number in range(1000):
            db.insert(line(str(number), 0, 1), "other")
            if creating.done():
                break
            time.sleep(0.05)
        with pytest.raises(ncc.NccError, match="has been open for"):
            creating.result()


def test_a_fragment_that_arrives_while_its_stream_is_dropped_starts_it_anew(db):
    db.insert(line("a", 0, 5))
    ncc.run(db)
    with psycopg.connect(db.conninfo) as tracker:
        tracker.execute(INSERT, ("default", *rows_of(line("b", 6, 9))[0]))
        drop_stream(db, "default")
    ncc.run(db, final=True)
    db.assert_equals_clean_run(line("b", 6, 9))


def test_health_names_lag_late_fragments_and_a_failing_certificate(db):
    ncc.create_stream(db, "default", ncc.Settings(repair_window=10, horizon=20))
    db.insert(pl.concat([line("a", 100, 105), line("other", 110, 140, y=66), line("long", 106, 160)]))
    ncc.run(db)
    db.insert(pl.concat([line("late", 0, 5), line("new", 2000, 2005), line("newer", 3000, 3005)]))
    problems = " ".join(health(db, 600)[1].problems)
    assert [
        words in problems for words in ("lags by 1,000 s", "ncc backfill --stream default", "certificate fails")
    ] == [True] * 3


def test_a_run_counts_outcomes_and_keeps_its_warnings_for_status_and_health(db, caplog):
    db.insert(
        pl.concat(
            [
                line("a", 0, 5),
                line("twin", 1, 4),
                line("b", 6, 9),
                line("rocket", 0, 1, speed=900, y=30),
                line("dot", 3, 3),
            ]
        )
    )
    summary = ncc.run(db)
    assert (summary.links, summary.duplicates, summary.excluded, summary.rejected, caplog.text) == (1, 1, 1, 1, "")
    db.insert(traffic().points.rename({"x": "y", "y": "x"}), "swapped")
    ncc.run(db, "swapped")
    for said in (caplog.text, str(db.status("swapped")["warnings"]), str(health(db, 600, "swapped")[1].warnings)):
        assert "swap the axes" in said
