"""Ten minutes of real Airflow beside two live trackers, one of them at I-24's rate."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.scenes import ROUGH, simulate
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.support import Sandbox, assert_same
from tools.tracker import feed

pytestmark = pytest.mark.soak

SECONDS, RUN_UP, RATE = 600, 300, 83
KILL_AT, RESTART_AT = 170, 350
FIGURES = """
    SELECT pg_current_wal_insert_lsn() - '0/0', pg_total_relation_size('ncc.checkpoints'),
           pg_total_relation_size('ncc.fragments'), pg_total_relation_size('ncc.inbox'),
           pg_total_relation_size('ncc.pieces') + pg_total_relation_size('ncc.decisions')
               + pg_total_relation_size('ncc.trajectories'),
           (SELECT date_part('epoch', now()) - max(last_timestamp) FROM ncc.trajectories
            WHERE stream = 'busy' AND pending_piece IS NULL)
"""
RUNNING = "SELECT FROM task_instance WHERE dag_id = 'ncc_online' AND task_id LIKE '%%associate' AND state = 'running'"


def steady(road, cameras, directions):
    """The fragments that end within SECONDS of time 0, once the road has filled."""
    points = pl.concat(simulate(road, cameras, seed=3, start=-RUN_UP, direction=way).points for way in directions)
    return points.filter(pl.col("timestamp").max().over("fragment_id").is_between(0, SECONDS))


def test_a_killed_worker_and_a_restarted_database_change_no_link_or_point(deployment, own_server, tmp_path):
    total = RUN_UP + SECONDS
    scenes = {
        "busy": steady(Road(total + 20, total, 4 * 5280, stopped_share=0.05), replace(ROUGH, rate=25), (1, -1)),
        "quiet": steady(Road(total // 3, total), ROUGH, (1,)),
    }
    assert scenes["busy"]["fragment_id"].n_unique() >= RATE * SECONDS
    ncc.stitch(scenes["quiet"].with_columns(pl.col("timestamp") + RUN_UP))  # compile before the clock starts
    for name in scenes:
        ncc.create_stream(ncc.Database(own_server), name)
    deployment.environment |= {
        "NCC_DATABASE_URL": own_server,
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "true",
        "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "45",
    }
    deployment.start(celery_workers=1)
    deployment.wait_for("the DAG", lambda: deployment.query("SELECT FROM serialized_dag WHERE dag_id = 'ncc_online'"))
    deployment.airflow("dags", "unpause", "ncc_online")

    start, server, samples = round(time.time()), EmbeddedServer(tmp_path / "server"), []
    scenes = {name: points.with_columns((pl.col("timestamp") + start).round(6)) for name, points in scenes.items()}
    killed = restarted = False
    with ThreadPoolExecutor(2) as pool:
        feeds = [pool.submit(list, feed(own_server, name, points, disorder=5)) for name, points in scenes.items()]
        while not all(each.done() for each in feeds):
            time.sleep(1)
            if not killed and time.time() > start + KILL_AT and deployment.query(RUNNING):
                deployment.kill("worker1")
                deployment.start_worker("worker2")
                killed = True
            if not restarted and time.time() > start + RESTART_AT and deployment.query(RUNNING):
                server.stop()
                restarted = server.start()
            with Sandbox(own_server) as db:
                samples.append([time.time() - start, *(float(value or 0) for value in db.sql(FIGURES)[0])])
    fed = [len(each.result()) for each in feeds]
    assert killed
    assert restarted

    with Sandbox(own_server) as db:
        deployment.wait_for("the last run", lambda: not db.value("SELECT count(*) FROM ncc.inbox"))
        deployment.airflow("dags", "pause", "ncc_online")
        seconds, log, checkpoints, *_, lag = table = np.array(samples).T
        print(
            f"\n{fed[0] / SECONDS:.0f} fragments a second"
            "\nminute  lag, s  log, MB  checkpoints  fragments  inbox  results, MB"
        )
        for minute in range(SECONDS // 60):
            own = table[:, seconds // 60 == minute]
            sizes = "".join(f"{size / 1e6:11.0f}" for size in own[2:6, -1])
            print(f"{minute + 1:6} {own[6].max():7.0f} {np.ptp(own[1]) / 1e6:8.0f}  {sizes}")
        print(
            f"median lag {np.median(lag[seconds > 60]):.0f} s;"
            f" {np.ptp(log) / 1e6:.0f} MB of log, the trackers' included"
        )
        largest, written = db.sql("SELECT max(checkpoint_bytes), sum(checkpoint_bytes) FROM ncc.batches")[0]
        print(f"{written / 1e6:.0f} MB of checkpoints were written, the largest of {largest / 1e6:.1f} MB")
        for name, points in scenes.items():
            assert ncc.run(db, name, final=True).fragments == 0
            ncc.load(db, points, f"{name} at once")
            ncc.run(db, f"{name} at once", final=True)
            assert_same(db.results(name), db.results(f"{name} at once"))
    # It grows a checkpoint at a time, as vacuum and thinning fall, and holds a handful however many are written.
    assert checkpoints[-1] <= min(9 * largest, written / 2)
