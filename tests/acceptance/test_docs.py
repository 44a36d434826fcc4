"""The docs' examples, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import ncc_pipeline
from ncc_pipeline.analysis.demo import run_demo
from ncc_pipeline.cli.main import ncc as command_line
from ncc_pipeline.evaluation.scenes import simulate
from ncc_pipeline.pipeline.progress import silent
from tests.support import NCC, ROOT, START, Sandbox, line

PAGES = {path.stem: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
INSTANT = START + 70  # of the recipes about one


def examples(page, language):
    """The code of each section that has any in this language."""
    sections = re.findall(r"(?ms)^#+ (.*?)\n(.*?)(?=^#+ |\Z)", PAGES[page].read_text())
    found = {title: "".join(re.findall(rf"(?s)```{language}\n(.*?)```", text)) for title, text in sections}
    return {title: code for title, code in found.items() if code}


def output_of(command, url, folder):
    (folder / "docs").symlink_to(ROOT / "docs")
    environment = {**os.environ, "NCC_DATABASE_URL": url, "PATH": f"{Path(NCC).parent}:{os.environ['PATH']}"}
    result = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def demo(new_database):
    with Sandbox(new_database()) as db:
        run_demo(db, "highway", 0, silent)
        yield db


@pytest.fixture(scope="module")
def recipe(demo):
    def rows(title):
        cursor = demo.session.execute(examples("sql", "sql")[title])
        return pl.DataFrame(cursor.fetchall(), [column.name for column in cursor.description], orient="row")

    return rows


@pytest.fixture(scope="module")
def truth():
    """Under the ids that the trajectories ought to have."""
    scene = simulate(seed=0)
    ids = scene.labels.group_by("object_id").agg(trajectory_id=pl.col("fragment_id").min())
    return scene.truth.join(ids, on="object_id").sort("trajectory_id", "timestamp")


def passing(truth, x):
    return truth.filter(pl.col("x") >= x).unique("trajectory_id", keep="first", maintain_order=True)


def test_the_fragments_of_a_trajectory_and_the_reverse(recipe):
    chain = recipe("The fragments of a trajectory").select("position", "fragment_id")
    assert chain.rows() == [(place, f"e000000{place}") for place in range(4)]
    assert recipe("The trajectory of a fragment").rows() == [("in_trajectory", "e0000000", None)]


def test_who_was_on_the_road_and_where(recipe, truth):
    present = truth.filter((pl.col("timestamp") - INSTANT).abs() < 0.01)
    assert sorted(recipe("Who was on the road at an instant")["trajectory_id"]) == list(present["trajectory_id"])
    places = present.join(recipe("Where they were"), on="trajectory_id")
    assert places.height == present.height > 10
    assert (places["x"] - places["x_right"]).abs().max() < 2


def test_travel_times(recipe, truth):
    times = recipe("Travel times").sort("trajectory_id")["seconds"]
    assert len(times) == 137
    assert (times - (passing(truth, 1800)["timestamp"] - passing(truth, 200)["timestamp"])).abs().max() < 0.35


def test_flow_and_mean_speed(recipe, truth):
    speeds = truth.with_columns(speed=pl.col("x").diff() / pl.col("timestamp").diff())
    minutes = passing(speeds, 1600).group_by(pl.col("timestamp") // 60).agg(pl.len(), pl.mean("speed"))
    found, expected = recipe("Flow and mean speed per minute at a position"), minutes.sort("timestamp")
    assert list(found["vehicles"]) == list(expected["len"])
    assert list(found["mean_speed"]) == pytest.approx(list(expected["speed"]), abs=0.5)


def test_doubtful_links(recipe, demo):
    assert (
        list(recipe("Doubtful links")["confidence"])
        == sorted(demo.results("demo").links["confidence"].drop_nulls())[:20]
    )


def test_feeding_a_stream_and_its_lag(recipe, demo):
    demo.sql(examples("sql", "sql")["Feed a stream"])
    ncc_pipeline.run(demo, "north")
    demo.insert(line("later", 20, 31), "north")
    assert recipe("The lag of each stream").select("name", "backlog_seconds").rows() == [("demo", 0), ("north", 30)]


def test_what_changed_since_a_run(recipe, demo):
    changes = recipe("What changed since a run")
    assert changes.filter(~pl.col("removed")).height == 137
    later = "SELECT count(*) FROM ncc.trajectory_changes WHERE stream = 'demo' AND run_id > %s"
    assert demo.value(later, changes["seen_through"][0]) == 0


@pytest.mark.parametrize("title", ["Who was on the road at an instant", "Where they were", "Travel times"])
def test_time_ranges_use_the_index_once_a_stream_is_long(demo, title):
    with demo.session.transaction(force_rollback=True):
        demo.sql("""
            INSERT INTO ncc.trajectories
                (stream, trajectory_id, first_timestamp, last_timestamp, provisional, changed_run)
            SELECT 'demo', hour, 3600 * hour, 3600 * hour + 20, false, 0 FROM generate_series(1, 20000) hour;
            ANALYZE ncc.trajectories
        """)
        assert "trajectories_by_period" in str(demo.sql("EXPLAIN " + examples("sql", "sql")[title]))


def test_the_readme_takes_a_file_to_trajectories(url, tmp_path):
    script = examples("README", "sh")["Stitch your own fragments"].replace("source .venv/bin/activate", "")
    printed = output_of(["bash", "-ec", script], url, tmp_path)
    assert "Verified" in printed
    assert "(12 rows)" in printed
    assert pl.read_csv(tmp_path / "trajectories.csv")["trajectory_id"].n_unique() == 12
    assert "Trajectories towards greater x: 12" in (tmp_path / "report.html").read_text()


def test_the_python_examples_print_what_their_comments_say(url, tmp_path):
    program = "\n".join(examples("python", "python").values())
    said = re.findall(r"(?m)^print\(.*  # (.*)", program)
    assert output_of([sys.executable, "-c", program], url, tmp_path).splitlines() == said != []


def test_the_settings_examples_and_defaults(url, tmp_path):
    script = "".join(examples("settings", "sh").values())
    assert "Dropped stream trial" in output_of(["bash", "-ec", script], url, tmp_path)
    rows = re.findall(r"(?m)^\| `(\w+)` \| (\S+) \| ?(\S*) \|", PAGES["settings"].read_text())

    def shown(preset):
        values = ncc_pipeline.Settings(preset=preset).model_dump()
        return {name: "unset" if value is None else str(value).removesuffix(".0") for name, value in values.items()}

    assert {name: default for name, default, _ in rows} == shown("highway")
    assert {name: pixels or default for name, default, pixels in rows} == shown("pixels")


def test_every_command_and_public_name_is_documented():
    assert [name for name in command_line.commands if f"`ncc {name}" not in PAGES["commands"].read_text()] == []
    assert [name for name in ncc_pipeline.__all__ if name not in PAGES["python"].read_text()] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists()
        if anchor:
            assert anchor in re.findall(r"(?m)^#+-(.*)", target.read_text().lower().replace(" ", "-"))
