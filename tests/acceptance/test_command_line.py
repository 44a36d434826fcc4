import json
import os
import re
import subprocess
import sys
from urllib.parse import quote

import polars as pl
import pytest

from ncc_pipeline import load, run, stitch
from tests.support import START, line, traffic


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
