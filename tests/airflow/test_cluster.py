"""A scheduler, an API server, Redis and two Celery workers."""

import psutil
import pytest

import ncc_pipeline as pipeline
from tests.support import assert_same, ending, line, rows_of, traffic

pytestmark = pytest.mark.cluster

# traffic() lies within these minutes.
PERIOD = ["--from-date", "2023-11-14T22:14:00Z", "--to-date", "2023-11-14T22:21:00Z"]
RUNNING = "SELECT pid, run_id FROM task_instance WHERE dag_id = %s AND task_id LIKE '%%associate' AND state = 'running'"


@pytest.fixture(scope="module")
def cluster(deployment):
    pipeline.stitch(traffic().points)  # compile once, and not in four tasks at the same time
    deployment.environment |= {
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "true",
        "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "45",
        "NCC_RECONSTRUCTION_TASKS": "2",
    }
    deployment.start(celery_workers=2)
    deployment.wait_for("the DAGs", lambda: len(deployment.query("SELECT DISTINCT dag_id FROM serialized_dag")) == 9)
    return deployment


def run_states(cluster, dag, run_type):
    query = "SELECT state FROM dag_run WHERE dag_id = %s AND run_type = %s ORDER BY id"
    return [state for (state,) in cluster.query(query, dag, run_type)]


def finished(cluster, dag, run_type):
    def all_ended():
        states = run_states(cluster, dag, run_type)
        return states if set(states) <= {"success", "failed"} else None

    return cluster.wait_for(f"the {run_type} runs of {dag}", all_ended, 600)


def is_settled(db, stream):
    status = db.status(stream)
    return not any([status["fragments"]["waiting"], *list(status["trajectories"].values())[1:]])


def test_schedule_backfill_and_a_killed_worker_end_as_the_command_line_does(cluster, db, ncc):
    scenes = {name: traffic(seed=seed).points for seed, name in enumerate(("north", "south"), 1)}
    late = ending(scenes["south"], 100, 110)
    db.insert(scenes["north"], "north")
    pipeline.create_stream(db, "south", pipeline.Settings(repair_window=0))
    db.insert(scenes["south"].join(late, on="fragment_id", how="anti"), "south")

    with db.blocking_checkpoint("north", rows_of(scenes["north"])[-1]) as is_blocked:
        cluster.airflow("dags", "unpause", "ncc_mean_speeds")
        cluster.airflow("dags", "unpause", "ncc_online")
        cluster.wait_for("one stream to finish while another hangs", lambda: is_blocked() and is_settled(db, "south"))
        cluster.wait_for(
            "a later run to pass it by", lambda: "success" in run_states(cluster, "ncc_online", "scheduled")
        )
        # Before the kill: a task that dies with its worker before it starts stays queued for ten minutes.
        cluster.wait_for(
            "the asset's follower", lambda: "success" in run_states(cluster, "ncc_mean_speeds", "asset_triggered")
        )
        [(pid, run_id), *_] = cluster.query(RUNNING + " AND map_index = 0 ORDER BY start_date", "ncc_online")
        cluster.kill(next(name for name, each in cluster.processes.items() if each in psutil.Process(pid).parents()))
    cluster.start_worker("replacement")
    retried = "SELECT FROM task_instance WHERE run_id = %s AND try_number > 1 AND state = 'success' AND map_index = 0"
    cluster.wait_for("a retry of the killed task", lambda: cluster.query(retried, run_id), 600)

    db.insert(late, "south")
    assert db.status("south")["fragments"]["too_late"]
    minutes = ["--from-date", "2023-11-14T22:15:00Z", "--to-date", "2023-11-14T22:16:00Z", "--run-backwards"]
    cluster.airflow("backfill", "create", "--dag-id", "ncc_online", *minutes)
    assert finished(cluster, "ncc_online", "backfill") == ["success"] * 2

    # A stream that fails holds up no other, in a manual run or a scheduled one.
    pipeline.create_stream(db, "crowded", pipeline.Settings(max_live_fragments=1))
    db.insert(scenes["north"], "crowded")
    db.insert(line("a", 0, 5), "new")
    cluster.airflow("dags", "trigger", "ncc_online")
    cluster.wait_for("the new stream", lambda: is_settled(db, "new") and db.status("crowded")["last_run"])
    assert db.status("crowded")["trajectories"]["total"] == 0
    pipeline.create_stream(db, "crowded")
    finished(cluster, "ncc_online", "manual")
    for dag in ("ncc_online", "ncc_mean_speeds"):
        cluster.airflow("dags", "pause", dag)

    for name, points in scenes.items():
        db.insert(points, f"{name} by hand")
        ncc("run", "--stream", f"{name} by hand", "--final")
        assert_same(db.results(name), db.results(f"{name} by hand"))


def test_intervals_of_no_width_in_any_order_and_cleared_equal_one_run(cluster, db):
    points = traffic().points
    db.insert(points, "intervals")
    cluster.airflow("dags", "unpause", "by_interval")
    cluster.airflow("backfill", "create", "--dag-id", "by_interval", *PERIOD, "--run-backwards")
    assert finished(cluster, "by_interval", "backfill") == ["success"] * 8
    cluster.airflow(
        "tasks", "clear", "by_interval", "--yes", "-s", "2023-11-14T22:16:00Z", "-e", "2023-11-14T22:16:00Z"
    )
    assert finished(cluster, "by_interval", "backfill") == ["success"] * 8
    assert cluster.query("SELECT max(try_number) FROM task_instance WHERE dag_id = 'by_interval'") == [(2,)]
    assert pipeline.run(db, "intervals", final=True).fragments == 0
    db.assert_equals_clean_run(points, "intervals")


def test_a_terminated_task_stops_at_once_fails_and_keeps_its_checkpoint(cluster, db):
    points = traffic().points
    db.insert(points, "stopped")
    with db.blocking_checkpoint("stopped", rows_of(points)[59]) as is_blocked:
        cluster.airflow("dags", "unpause", "patient")
        cluster.airflow("dags", "trigger", "patient")
        cluster.wait_for("the third batch", is_blocked)
        [(pid, _)] = cluster.query(RUNNING, "patient")
        task = psutil.Process(pid)
        assert set(task.parents()) & set(cluster.processes.values())
        task.terminate()
        assert finished(cluster, "patient", "manual") == ["failed"]
    assert db.value("SELECT count(*) FROM ncc.decisions") == 40
    pipeline.run(db, "stopped", final=True)
    db.assert_equals_clean_run(points, "stopped")


def test_the_sensor_waits_in_the_triggerer(cluster, db):
    cluster.airflow("dags", "unpause", "sensing")
    cluster.airflow("dags", "trigger", "sensing")
    cluster.wait_for("the trigger", lambda: cluster.query("SELECT FROM trigger WHERE triggerer_id IS NOT NULL"))
    db.insert(line("a", 0, 5), "sensed")
    assert finished(cluster, "sensing", "manual") == ["success"]
    assert db.fates("sensed") == {"a": "in_trajectory"}
