import multiprocessing
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.operations.administration import busy_streams
from ncc_pipeline.pipeline.jobs import associate, reconstruct
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.support import SHORT_HORIZON, InjectedError, Sandbox, crash_after, ending, line, site, traffic, wait_until

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["tests.pipeline.warm_kernels", __name__])


def keep_busy(url, news):
    database = ncc.Database(url)
    news.send("started")
    while True:
        ncc.run(database, batch_size=15, progress=lambda *report: news.send("working"))
        ncc.backfill(database, batch_size=40, progress=lambda *report: news.send("working"))


def pause_after_one_batch(url):
    ncc.run(ncc.Database(url), batch_size=20, progress=lambda *report: os.kill(os.getpid(), signal.SIGSTOP))


@pytest.mark.parametrize(("preset", "kills"), [("highway", 50), ("plane", 14), ("pixels", 14)])
def test_sigkills_and_a_server_crash_end_equal_to_one_clean_run(tmp_path, request, preset, kills):
    server, chance = EmbeddedServer(tmp_path), random.Random(0)
    points, settings = (traffic().points, SHORT_HORIZON) if preset == "highway" else site(preset)
    step = 500 // kills + 1
    url = server.start()
    request.addfinalizer(server.stop)
    arrivals = [part for second in range(0, 500, step) if (part := ending(points, second, second + step)).height]
    arrivals.sort(key=lambda part: part["timestamp"].max() + chance.gauss(0, 40))
    ncc.create_stream(ncc.Database(url), "default", settings)
    for attempt in range(kills + 1):
        if arrivals:
            ncc.load(ncc.Database(url), arrivals.pop(0))
        news, sender = PROCESSES.Pipe(duplex=False)
        worker = PROCESSES.Process(target=keep_busy, args=(url, sender))
        worker.start()
        for _ in range(1 + attempt % 2):  # every other one gets past its start, however slow the machine
            assert news.poll(300)
            news.recv()
        time.sleep(chance.uniform(0.05, 0.5))
        if attempt == kills // 2:
            server.postmaster().kill()
            worker.join(60)
            assert worker.exitcode == 1
            assert server.start() == url
        else:
            worker.kill()
            worker.join()
            assert worker.exitcode == -signal.SIGKILL
    with Sandbox(url) as db:
        assert db.value("SELECT sum(fragments + replayed) FROM ncc.runs") > 0, "the kills came before any work"
        ncc.run(db, final=True)
        assert db.value("SELECT count(*) FROM ncc.runs WHERE status = 'interrupted'") >= 0.4 * kills
        db.assert_equals_clean_run(points, settings=settings)


def test_rival_runs_and_backfills_do_each_piece_of_work_once(db):
    points = traffic().points
    db.insert(points)
    with ThreadPoolExecutor(4) as pool:
        summaries = list(pool.map(lambda job: job(db, batch_size=60), [ncc.run, ncc.backfill] * 2))
    assert sum(summary.fragments for summary in summaries) == points["fragment_id"].n_unique()
    ncc.run(db, final=True)
    db.assert_equals_clean_run(points)


def test_workers_share_one_streams_reconstruction(db):
    points = pl.concat(line(f"f{lane}", 0, 2, y=12 * lane) for lane in range(60))
    db.insert(points)
    associate(db, "default", clock=float("inf"))
    others = []

    def let_another_worker_in(*report):
        others.append(reconstruct(db, "default"))

    first = reconstruct(db, "default", progress=let_another_worker_in)
    shares = dict(db.sql("SELECT run_id, trajectories FROM ncc.runs"))
    assert (shares[first.run_id], shares[others[0].run_id]) == (16, 44)
    db.assert_equals_clean_run(points)


def test_a_hung_run_loses_its_stream_and_writes_nothing_when_it_wakes(db, monkeypatch):
    points = traffic().points
    db.insert(points)
    sleeper = PROCESSES.Process(target=pause_after_one_batch, args=(db.conninfo,))
    sleeper.start()
    try:
        wait_until(lambda: db.value("SELECT count(*) FROM ncc.batches"))
        assert busy_streams(db) == ["default"]
        monkeypatch.setenv("NCC_STALL_SECONDS", "3")
        wait_until(lambda: not busy_streams(db))
        assert ncc.run(db, final=True).fragments == points["fragment_id"].n_unique() - 20
        os.kill(sleeper.pid, signal.SIGCONT)
        sleeper.join(60)
        assert sleeper.exitcode == 1
    finally:
        sleeper.kill()
    db.assert_equals_clean_run(points)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE ncc.checkpoints SET state = set_byte(state, 500, 255 - get_byte(state, 500))"
        " WHERE cursor_timestamp = (SELECT cursor_timestamp FROM ncc.streams)",
        "DELETE FROM ncc.checkpoints",
    ],
    ids=["one flipped byte", "all lost"],
)
def test_a_run_recovers_from_damaged_checkpoints(db, damage, caplog):
    points = traffic().points
    db.insert(ending(points, until=200))
    ncc.run(db, batch_size=50)
    db.sql(damage)
    db.insert(ending(points, after=200))
    replayed = ncc.run(db, final=True).replayed
    assert (replayed <= 50) == damage.startswith("UPDATE")
    assert "corrupt" in caplog.text
    db.assert_equals_clean_run(points)


def test_a_replay_whose_own_checkpoint_is_corrupt_starts_again(db):
    points = traffic().points
    db.insert(points)
    ncc.run(db, final=True)
    with pytest.raises(InjectedError):
        ncc.backfill(db, batch_size=50, progress=crash_after(2))
    db.sql("UPDATE ncc.checkpoints SET state = 'rot' WHERE staged")
    assert ncc.run(db).replayed == points["fragment_id"].n_unique()
    db.assert_equals_clean_run(points)


def test_a_checkpoint_from_a_newer_release_is_refused_and_kept(db):
    db.insert(line("a", 0, 5))
    ncc.run(db)
    db.sql("UPDATE ncc.checkpoints SET format = format + 1")
    db.insert(line("b", 6, 10))
    with pytest.raises(ncc.NccError, match="newer release"):
        ncc.run(db)
    assert db.value("SELECT count(*) FROM ncc.checkpoints") == 1
