"""The docs' examples, run as they are written."""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import polars as pl
import pytest

import ncc_pipeline
from ncc_pipeline.analysis.demo import run_demo
from ncc_pipeline.cli.main import ncc as command_line
from ncc_pipeline.evaluation.roundabout_simulator import Roundabout, simulate_roundabout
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
        run_demo(db, "roundabout", 0, silent)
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


def arms_of(points, name):
    """By which each object came and went."""
    quarter = (pl.arctan2("y", "x").degrees() / 90).round().cast(pl.Int64) % 4
    arm = quarter.replace_strict(dict(enumerate(["east", "north", "west", "south"])))
    return points.group_by(name).agg(origin=arm.first(), destination=arm.last())


@pytest.fixture(scope="module")
def movements():
    return arms_of(simulate_roundabout(seed=0).truth, "object_id")


def test_counts_across_a_line(recipe, movements):
    ways = {"to the left": movements.filter(origin="east"), "to the right": movements.filter(destination="east")}
    found = dict(recipe("Counts across a line").rows())
    assert found == pytest.approx({way: len(vehicles) for way, vehicles in ways.items()}, abs=1)  # one may be unseen


def test_turning_movements_by_class(recipe, demo, movements):
    found, points = recipe("Turning movements by class"), demo.results("demo-roundabout").points
    stitched = arms_of(points.filter(pl.max_horizontal(pl.col("x", "y").abs()) >= 25), "trajectory_id")
    counts = found.group_by("origin", "destination").agg(pl.sum("objects"))
    assert sorted(counts.rows()) == sorted(stitched.group_by("origin", "destination").len().rows())
    both = counts.join(movements.group_by("origin", "destination").len(), on=["origin", "destination"])
    assert both.select(pl.min_horizontal("objects", "len").sum()).item() >= 0.95 * len(movements)
    by_class = found.group_by("object_class").agg(pl.sum("objects")).sort("objects")["object_class"]
    assert (set(by_class), by_class[-1]) == ({"car", "truck", "bicycle"}, "car")


def test_doubtful_links(recipe, demo):
    assert (
        list(recipe("Doubtful links")["confidence"])
        == sorted(demo.results("demo").links["confidence"].drop_nulls())[:20]
    )


def test_feeding_a_stream_and_its_lag(recipe, demo):
    demo.sql(examples("sql", "sql")["Feed a stream"])
    ncc_pipeline.run(demo, "north")
    demo.insert(line("later", 20, 31), "north")
    lags = dict(recipe("The lag of each stream").select("name", "backlog_seconds").rows())
    assert lags == {"demo": 0, "demo-roundabout": 0, "north": 30}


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
    script = examples("README", "sh")["Files that you want to query"]
    printed = output_of(["bash", "-ec", script], url, tmp_path)
    assert "Verified" in printed
    assert "(12 rows)" in printed
    assert pl.read_csv(tmp_path / "trajectories.csv")["trajectory_id"].n_unique() == 12
    assert "Trajectories towards greater x: 12" in (tmp_path / "report.html").read_text()


def test_the_readme_stitches_a_highway_a_junction_and_a_video(url, tmp_path):
    scripts, junction = examples("README", "sh"), simulate_roundabout(Roundabout(vehicles=20, seconds=80))
    junction.points.write_csv(tmp_path / "junction.csv")
    boxes = (f"{frame},{frame // 50},{100 + 3 * frame},200,40,90,0.9\n" for frame in range(1, 99) if frame % 50 < 45)
    (tmp_path / "tracks.txt").write_text("".join(boxes))
    script = "".join(scripts[title] for title in ("A highway", "A junction", "A video"))
    assert re.findall(r": (\d+) trajectories;", output_of(["bash", "-ec", script], url, tmp_path)) == ["12", "20", "1"]


def test_the_examples_of_calibration(url, tmp_path):
    printed = output_of(["bash", "-ec", "".join(examples("calibration", "sh").values())], url, tmp_path)
    assert "site: 48 new fragments" in printed
    assert "has these settings" in printed


def test_the_examples_of_a_table_of_ones_own_and_of_operations(url, tmp_path):
    with Sandbox(url) as db:
        db.sql("""
            CREATE SCHEMA lab;
            CREATE TABLE lab."Detections" AS
            SELECT track, to_timestamp(1.7e9 + 1000 * track + tick) AS seen_at, 5.0 * tick AS x, 0.0 AS y
            FROM generate_series(1, 3) track, generate_series(0, 9) tick;
            CREATE TABLE lab.detections_2027 (LIKE lab."Detections")
        """)
    start, repoint, hand_over = examples("your-table", "sh").values()
    script = start.replace("--follow", "--final") + "".join(examples("operations", "sh").values()) + repoint
    # Too few fragments teach nothing, so a setting is given to make the streams differ.
    script += hand_over.replace("--apply", "--apply --max-gap 20") + "ncc status"
    printed = output_of(["bash", "-ec", script], url, tmp_path)
    assert "gate: 3 new fragments" in printed
    assert "Dropped 3 fragments" in printed
    assert re.search(r"Stream gate-calibrated\n.*\n +table +.lab...detections_2027", printed)
    assert (tmp_path / "backup.sql.gz").stat().st_size > 1000


def test_a_users_rows_join_to_their_trajectories_where_ids_are_reused_or_split(db):
    again, jumped = line("7", 100, 104, x0=-6000), line("7", 104.1, 108, x0=-3000)
    points = pl.concat([line("7", 0, 4), line("8", 5, 9), again, jumped, line("-1", 1, 1)])
    db.sql('CREATE SCHEMA lab; CREATE TABLE lab."Detections" (track int, seen_at timestamptz, x float8, y float8)')
    for row in points.rows():
        db.sql('INSERT INTO lab."Detections" VALUES (%s, to_timestamp(%s), %s, %s)', *row)
    ncc_pipeline.create_stream(db, "gate", table='lab."Detections"', columns={"id": "track", "time": "seen_at"})
    ncc_pipeline.run(db, "gate", final=True)
    joined = db.sql(examples("your-table", "sql")["Your rows with their trajectories"])
    assert Counter((row[0], row[-1]) for row in joined) == {
        (7, "7"): 41,
        (8, "7"): 41,
        (7, "7#2"): 41,
        (7, "7#3"): 40,
        (-1, None): 1,
    }


def test_the_python_examples_print_what_their_comments_say(url, tmp_path):
    program = "\n".join(examples("python", "python").values())
    said = re.findall(r"(?m)^print\(.*  # (.*)", program)
    assert output_of([sys.executable, "-c", program], url, tmp_path).splitlines() == said != []


def test_the_settings_examples_and_defaults(url, tmp_path):
    script = "".join(examples("settings", "sh").values())
    assert "Dropped stream trial" in output_of(["bash", "-ec", script], url, tmp_path)
    tables = PAGES["settings"].read_text().partition("## Every preset")[2]
    rows = {name: cells.split("|")[:-1] for name, cells in re.findall(r"(?m)^\| `(\w+)` \|(.*)\|$", tables)}
    for place, preset in enumerate(("highway", "plane", "pixels")):
        values = ncc_pipeline.Settings(preset=preset).model_dump()
        shown = {name: {None: "unset", (): "empty"}.get(value, str(value)) for name, value in values.items()}
        for name, cells in rows.items():
            if place < len(cells):
                assert (cells[place].strip() or cells[0].strip()) == shown[name].removesuffix(".0"), name
        assert set(rows) == set(shown)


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
