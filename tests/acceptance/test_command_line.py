import json
import os
import re
import subprocess
import sys
from urllib.parse import quote

import polars as pl
import pytest

from ncc_pipeline import calibrate, load, run, stitch
from tests.support import START, junction, line, traffic


def test_the_demo_prints_table_1_and_writes_a_report(ncc, tmp_path):
    table = ncc("demo").stdout
    assert re.search(r"Distinct objects +137 +548 +137\nFragments per GT +0 +3 +0\nSwitches per GT +0 +0 +0", table)
    assert "Trajectories towards greater x: 137" in (tmp_path / "ncc-demo.html").read_text()


def test_from_a_file_through_several_processes_to_files(ncc, tmp_path):
    scene = traffic()
    scene.points.write_csv(tmp_path / "in.csv")
    scene.labels.write_csv(tmp_path / "labels.csv")
    scene.truth.write_parquet(tmp_path / "truth.parquet")
    assert f"{scene.points.height:,} rows read: {scene.points.height:,} stored" in ncc("load", "in.csv").stdout
    ncc("run", "--until", START + 123.4, "--batch-size", 50)
    ncc("backfill", "--stream", "default", "--from", START + 100, "--to", "2023-11-14T22:17:00Z")
    ncc("run", "--final")
    assert "Verified" in ncc("verify").stdout
    assert "holds: no links are cheaper under this model" in ncc("status").stdout

    ncc("export", "points", "stream.parquet")
    ncc("stitch", "in.csv", "-o", "memory.parquet", "--links", "links.parquet")
    expected = stitch(scene.points)
    for name in ("stream", "memory"):
        assert pl.read_parquet(tmp_path / f"{name}.parquet").sort("trajectory_id", "timestamp").equals(expected.points)
    assert pl.read_parquet(tmp_path / "links.parquet").equals(expected.links)

    scores = json.loads(ncc("evaluate", "--labels", "labels.csv", "--truth", "truth.parquet", "--json").stdout)
    assert min(scores["link_f1"], scores["idf1"], scores["mota"]) > 0.95


def test_a_streams_name_is_only_text_and_its_settings_go_round_through_toml(ncc, tmp_path):
    name = 'it\'s "é"; DROP SCHEMA ncc; %s :x ../..'
    ncc("stream", "create", name, "--units", "metres", "--max-gap", 20)
    (tmp_path / "settings.toml").write_text(ncc("stream", "show", name).stdout)
    ncc("stream", "create", "copy", "--settings", "settings.toml", "--horizon", 99)
    settings = json.loads(ncc("stream", "show", "copy", "--json").stdout)
    assert (settings["units"], settings["max_gap"], settings["horizon"]) == ("metres", 20, 99)
    assert ncc("stream", "list").stdout.splitlines() == ["copy", name]
    assert ncc("db", "shell", "-Atc", "SELECT max(name) FROM ncc.streams").stdout == name + "\n"


def test_explain_says_why_the_winner_won(db, ncc):
    load(db, pl.concat([line("a", 0, 5), line("b", 10, 15), line("rival", 10, 15, x0=-40)]))
    run(db)
    text = ncc("explain", "a").stdout
    assert re.search(
        r"fragment_id +cost +gap +along +across +size +verdict\n +b .* chosen\n +rival .* with a → b", text
    )
    winner = json.loads(ncc("explain", "b", "--json").stdout)
    [candidate] = winner["candidates"]["predecessors"]
    parts = sum(candidate[part] for part in ("gap", "along", "across", "size"))
    assert parts == pytest.approx(winner["decision"]["link_cost"], abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["status", "--stream", "typo"], "there is no stream 'typo'"),
        (["load", "missing.csv"], "does not exist"),
        (["export", "links", "out.xlsx"], "cannot tell a format"),
        (["stream", "create", "s", "--max-gap", "soon"], "max_gap"),
    ],
)
def test_a_failure_is_one_message_on_stderr(ncc, arguments, message):
    result = ncc(*arguments, fails=True)
    assert (result.stdout, message in result.stderr) == ("", True)


@pytest.mark.parametrize("password", ["hunter2", "hun@ter2", "hunter2%zz", "a/hunter2"])
def test_a_password_never_reaches_the_output(ncc, tmp_path, password):
    nowhere = quote(str(tmp_path), safe="")
    result = ncc("status", "--database", f"postgresql://me:{password}@{nowhere}/lab?host={nowhere}", fails=True)
    assert "ter2" not in result.stdout + result.stderr


@pytest.mark.parametrize("command", ["--help", "status"])
def test_quick_commands_import_neither_numba_nor_airflow(db, command):
    load(db, line("a", 0, 5))
    program = [sys.executable, "-X", "importtime", "-c", "from ncc_pipeline.cli.main import main; main()", command]
    environment = {**os.environ, "NCC_DATABASE_URL": db.conninfo}
    log = subprocess.run(program, env=environment, capture_output=True, text=True, check=True).stderr
    imported = set(re.findall(r"\| +(\w+)", log))
    assert imported & {"click", "numba", "airflow"} == {"click"}


def test_calibrating_a_file_and_a_stream(ncc, db, tmp_path):
    points = junction().points
    points.write_parquet(tmp_path / "in.parquet")
    assert "preset = plane" in ncc("calibrate", "in.parquet", "-o", "site.toml", "--max-gap", 20).stdout
    ncc("stitch", "in.parquet", "-o", "told.csv", "--settings", "site.toml")
    assert not ncc("stitch", "in.parquet", "-o", "learned.csv", "--calibrate", "--max-gap", 20).stderr
    assert (tmp_path / "told.csv").read_text() == (tmp_path / "learned.csv").read_text()

    load(db, points)
    assert "Warning: Stream 'default': Only" in ncc("run", "--final").stderr
    for _ in range(2):
        assert (
            "Stream 'default-calibrated' reads the fragments"
            in ncc("calibrate", "--stream", "default", "--apply").stdout
        )
    run(db, "default-calibrated", final=True)
    db.assert_equals_clean_run(points, "default-calibrated", calibrate(points))
    assert "chosen" in ncc("explain", "r000001", "-s", "default-calibrated").stdout


def test_inspect_stores_nothing_and_files_loaded_together_may_reuse_ids(ncc, db, tmp_path):
    for name, y in (("a.csv", 6), ("b.csv", 30)):
        line("1", 0, 5, y=y).rename({"x": "X [ft]"}).write_csv(tmp_path / name)
    assert re.search(
        r"x = X \[ft\].*\n +10 points a second; 5.0 s from 2023.*x 0 to 300, y 6 to 6 feet\n",
        ncc("inspect", "a.csv").stdout,
    )
    assert db.fates() == {}
    for _ in range(2):
        assert "split the id '1'" in ncc("load", "a.csv", "b.csv").stdout
    assert sorted(db.fates()) == ["1", "1@b.csv"]


def test_prune_asks_first_and_health_fails_when_a_stream_needs_attention(ncc, db):
    load(db, pl.concat([line("old", 0, 5), line("new", 1000, 1005)]))
    assert "lags by" in ncc("health", fails=True).stdout
    run(db, final=True)
    assert "Stream default: ok" in ncc("health").stdout
    assert "This drops 1 fragments" in ncc("prune", "--before", START + 100, fails=True).stdout
    assert "Dropped 1 fragments and 0" in ncc("prune", "--before", START + 100, "--yes").stdout
