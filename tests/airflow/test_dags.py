"""Through `airflow dags test`, with only NCC_DATABASE_URL set unless a test says otherwise."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg.conninfo import conninfo_to_dict

import ncc_pipeline as ncc
from tests.support import START, ending, line, rows_of, traffic, wait_until
from tools.deployment import DAGS

PARSE = """
import runpy, sys
from airflow.providers_manager import ProvidersManager
assert "ncc-pipeline" in ProvidersManager().providers
import psycopg
psycopg.Connection.connect = psycopg.connect = None
for path in sys.argv[1:]:
    runpy.run_path(path)
assert "ncc_pipeline.airflow.operators" in sys.modules and "numba" not in sys.modules
"""
LOG_IN = """
import sys
from ncc_pipeline.airflow.hooks import NccHook
from ncc_pipeline.store.database import connect
class Hook(NccHook):
    def get_iam_token(self, connection):
        return sys.argv[1], "token", None
with connect(Hook().get_database()) as session:
    print(*session.exec_driver_sql("SELECT current_user, current_setting('work_mem')").one())
"""


@pytest.fixture(scope="module")
def airflow(deployment):
    deployment.airflow("db", "migrate")
    return deployment


def test_the_provider_is_found_and_parsing_needs_neither_numba_nor_a_connection(deployment):
    command = [sys.executable, "-c", PARSE, *DAGS.glob("*.py")]
    result = subprocess.run(command, env=deployment.environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_online_stitches_every_stream_and_the_example_reads_the_results(airflow, db):
    streams = {"default": traffic().points, "{{ 1/0 }}": line("a", 0, 5)}
    for name, points in streams.items():
        db.insert(points, name)
    airflow.airflow("dags", "test", "ncc_online")
    for name, points in streams.items():
        db.assert_equals_clean_run(points, name)
    assert {extra["stream"] for (extra,) in airflow.query("SELECT extra FROM asset_event")} == set(streams)

    airflow.airflow("dags", "test", "ncc_mean_speeds")
    [(speeds,)] = airflow.query("SELECT value FROM xcom WHERE task_id = 'mean_speeds'")
    assert speeds["{{ 1/0 }}"] == {"trajectories": 1, "mean_speed": pytest.approx(60, abs=0.01)}


@pytest.mark.dags
def test_backfill_takes_in_what_was_too_late_through_a_postgres_connection(airflow, db, monkeypatch):
    points, settings = traffic().points, ncc.Settings(repair_window=0)
    ncc.create_stream(db, "old", settings)
    for part in (ending(points, after=100), ending(points, until=100)):
        db.insert(part, "old")
        ncc.run(db, "old", final=True)
    assert "too_late" in db.fates("old").values()
    given = conninfo_to_dict(db.conninfo)
    connection = {"conn_type": "postgres", "host": given.pop("host"), "schema": given.pop("dbname"), "extra": given}
    monkeypatch.delitem(airflow.environment, "NCC_DATABASE_URL")
    monkeypatch.setitem(airflow.environment, "AIRFLOW_CONN_NCC_DEFAULT", json.dumps(connection))
    airflow.airflow("dags", "test", "ncc_backfill", "--conf", json.dumps({"stream": "old", "to": START + 100}))
    db.assert_equals_clean_run(points, "old", settings)


@pytest.mark.dags
def test_a_task_that_times_out_fails_and_leaves_a_checkpoint_to_resume_from(airflow, db):
    points = traffic().points
    ncc.stitch(points)  # so that the task does not spend its time compiling
    db.insert(points)
    with db.blocking_checkpoint("default", rows_of(points)[59]), pytest.raises(RuntimeError, match="Timeout"):
        airflow.airflow("dags", "test", "hurried")
    assert airflow.query("SELECT state FROM task_instance WHERE dag_id = 'hurried'") == [("failed",)]
    done = db.value("SELECT count(*) FROM ncc.decisions")
    assert done in (0, 20, 40)
    assert ncc.run(db, final=True).fragments == points["fragment_id"].n_unique() - done
    db.assert_equals_clean_run(points)


@pytest.mark.dags
def test_the_sensor_defers_until_fragments_arrive(airflow, db):
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(airflow.airflow, "dags", "test", "sensing")
        wait_until(lambda: run.done() or airflow.query("SELECT FROM task_instance WHERE state = 'deferred'"))
        assert not run.done()
        db.insert(line("a", 0, 5), "sensed")
        run.result()
    assert db.fates("sensed") == {"a": "in_trajectory"}


@pytest.mark.dags
def test_calibration_reports_drift_and_retention_prunes(airflow, db):
    points = traffic().points
    ncc.create_stream(db, "default", ncc.Settings(position_noise=0.3, retention=100))
    db.insert(points)
    ncc.run(db, final=True)
    airflow.airflow("dags", "test", "ncc_calibration")
    [(found,)] = airflow.query("SELECT value FROM xcom WHERE task_id = 'calibrate' AND key = 'return_value'")
    assert found["drift"][0].startswith("position_noise is 1")
    airflow.airflow("dags", "test", "ncc_retention")
    assert 0 < db.value("SELECT count(*) FROM ncc.fragments") < points["fragment_id"].n_unique() / 2


def test_the_hook_keeps_a_connections_options_and_asks_for_a_token_at_each_login(deployment, url):
    given = conninfo_to_dict(url)
    user = given.pop("user")
    extra = {"options": "-c work_mem=77kB", "iam": True}
    connection = {
        "conn_type": "postgres",
        "host": given.pop("host"),
        "schema": given.pop("dbname"),
        "extra": given | extra,
    }
    environment = deployment.environment | {"AIRFLOW_CONN_NCC_DEFAULT": json.dumps(connection)}
    result = subprocess.run([sys.executable, "-c", LOG_IN, user], env=environment, capture_output=True, text=True)
    assert result.stdout.splitlines()[-1:] == [f"{user} 77kB"], result.stderr
