"""Users get their own rows back, and every output joins to them."""

import csv
import json
import pickle
import uuid
from dataclasses import replace

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from tests.formats.support import boxes, command, trajectories_of
from tests.support import START, line

TEXT = st.text(st.characters(exclude_categories=("Cs", "Cc")) | st.sampled_from('",;\t\n'), min_size=1, max_size=6)
KINDS = {
    pl.String: TEXT | st.sampled_from(["007", "=1+1", "1e3", "NA"]),
    pl.Int64: st.integers(-(2**63), 2**63 - 1),
    pl.Float64: st.floats(allow_nan=False, allow_infinity=False),
    pl.Boolean: st.booleans(),
    pl.List(pl.Int64): st.lists(st.integers(0, 9), min_size=1, max_size=3),
}


@st.composite
def scenes(draw):
    """The boxes in any order, among columns of any kind."""
    scene = boxes().sample(fraction=1, shuffle=True, seed=draw(st.integers(0, 99)))
    names = st.sampled_from(["zone", "row", "^.*$", "*", "größe", "a,b", "index", "note", "fate", "literal"])
    for name in draw(st.lists(names, min_size=1, max_size=4, unique=True)):
        kind = draw(st.sampled_from(list(KINDS)))
        values = [draw(KINDS[kind]), *draw(st.lists(st.none() | KINDS[kind], max_size=4))]
        cells = pl.Series(name, (values * scene.height)[: scene.height], kind)
        columns = scene.get_columns()
        columns.insert(draw(st.integers(0, scene.width)), cells)
        scene = pl.DataFrame(columns)
    return scene


def cells_of(path, delimiter):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, delimiter=delimiter))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(scenes())
def test_any_columns_come_back_from_every_format(tmp_path_factory, scene):
    folder, expected = tmp_path_factory.mktemp("rows"), trajectories_of(scene)
    records = [{**row, "trajectory_id": name} for row, name in zip(scene.to_dicts(), expected)]
    scene.write_parquet(folder / "in.parquet")
    (folder / "in.json").write_text(json.dumps(scene.to_dicts()))
    (folder / "in.jsonl").write_text("\n".join(map(json.dumps, scene.to_dicts())))
    for suffix, delimiter in (("csv", ","), ("tsv", "\t")):
        with (folder / f"in.{suffix}").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=delimiter).writerows([scene.columns, *scene.rows()])
    for suffix in ("parquet", "json", "jsonl", "csv", "tsv"):
        printed, succeeded = command(folder, f"in.{suffix}", "--fps", "30", "--rows", f"out.{suffix}")
        assert succeeded, printed

    assert pl.read_parquet(folder / "out.parquet").to_dicts() == records
    assert json.loads((folder / "out.json").read_bytes()) == records
    assert list(map(json.loads, (folder / "out.jsonl").read_bytes().splitlines())) == records
    for suffix, delimiter in (("csv", ","), ("tsv", "\t")):
        written = zip(cells_of(folder / f"in.{suffix}", delimiter), ["trajectory_id", *expected])
        assert cells_of(folder / f"out.{suffix}", delimiter) == [[*row, name] for row, name in written]


def test_refused_rows_have_no_trajectory_and_split_ids_have_their_own(tmp_path):
    points = pl.concat([line("7", 0, 2), line("-1", 0, 0), line("7", 500, 502, x0=-30_000)])
    points.with_columns(trajectory_id=pl.lit("old")).write_csv(tmp_path / "in.csv")
    rows = ncc.stitch(tmp_path / "in.csv").rows
    assert rows["trajectory_id"].to_list() == ["7"] * 21 + [None] + ["7#2"] * 21
    assert set(rows["input_trajectory_id"]) == {"old"}


def test_rows_change_their_kind_of_file_without_loss(tmp_path):
    scene = boxes().with_columns(plate=pl.lit("007"), note=pl.lit("=A1"), seen=pl.lit([1, 2]))
    scene.drop("seen").write_csv(tmp_path / "in.csv")
    assert_frame_equal(ncc.stitch(tmp_path / "in.csv", fps=30).rows.drop("trajectory_id"), scene.drop("seen"))
    ncc.stitch(scene, fps=30).save(rows=tmp_path / "out.csv")
    assert cells_of(tmp_path / "out.csv", ",")[1][-4:] == ["007", "'=A1", "[1,2]", "1"]


def test_points_have_the_frame_and_the_class(tmp_path):
    points = ncc.stitch(boxes().with_columns(label=pl.lit("person")), fps=30).points.filter(trajectory_id="1")
    assert points.select("frame", "object_class").rows() == [(frame, "person") for frame in range(1, 31)]


def test_frames_beside_a_clock_keep_their_numbers(tmp_path):
    ncc.stitch(boxes().with_columns(time=((pl.col("frame") - 1) / 30).round(3))).save(tmp_path / "out.txt")
    walker = [int(row[0]) for row in cells_of(tmp_path / "out.txt", ",") if row[1] == "1"]
    assert walker == list(range(1, 31))


@pytest.mark.parametrize(
    ("tail", "filled", "names"),
    [("1,2,0.4", "2,-1", ["class", "visibility"]), ("0.9,3.5,7.25,0", "-1,-1,-1", ["y", "z"])],
)
def test_mot_output_keeps_the_fields_of_observed_rows(tmp_path, tail, filled, names):
    lines = [f"{','.join(map(str, row))},{tail}" for row in boxes().rows()]
    (tmp_path / "in.txt").write_text("\n".join(lines))
    assert command(tmp_path, "in.txt", "--fps", "30", "-o", "out.txt", "--rows", "rows.csv")[1]
    written = {tuple(row[:2]): ",".join(row) for row in cells_of(tmp_path / "out.txt", ",")}
    assert (written["1", "1"], written["30", "1"]) == (lines[0], lines[-1].replace(",3,", ",1,", 1))
    assert written["15", "1"].endswith(filled)
    assert cells_of(tmp_path / "rows.csv", ",")[0][-3:] == [*names, "trajectory_id"]


def test_kitti_output_keeps_its_third_dimension_and_its_ids(tmp_path):
    kinds = {1: "5 Pedestrian", 3: "9 Pedestrian", 2: "0 Car"}
    lines = [
        f"{frame} {kinds[track]} 0 1 -1.57 {left} {top} {left + width} {top + height}"
        f" 1.5 1.6 3.9 -8 1.7 {frame}.1 0.05 0.9"
        for frame, track, left, top, width, height in boxes().rows()
    ]
    (tmp_path / "in.txt").write_text("\n".join(lines))
    assert command(tmp_path, "in.txt", "-o", "out.txt", "--links", "links.csv")[1]
    written = (tmp_path / "out.txt").read_text().splitlines()
    assert {each.replace(" 9 Ped", " 5 Ped") for each in lines} < set(written)
    assert next(each for each in written if each.startswith("15 5 ")).count("-1000") == 3
    assert set(pl.read_csv(tmp_path / "links.csv")["trajectory_id"]) == {0, 5}


def test_ids_that_text_cannot_hold_are_mapped_in_the_links_and_the_rows(tmp_path):
    named = boxes().with_columns(pl.col("track_id").cast(pl.String).replace("1", "walker"))
    ncc.stitch(named, fps=30).save(tmp_path / "out.txt", links=tmp_path / "links.csv", rows=tmp_path / "rows.csv")
    for table in ("links.csv", "rows.csv"):
        assert dict(pl.read_csv(tmp_path / table).select("trajectory_id", "text_id").rows()) == {"2": 2, "walker": 3}
    assert {(row[1], row[4]) for row in cells_of(tmp_path / "out.txt", ",")} == {("2", "120"), ("3", "40")}


def test_files_on_one_ground_are_stitched_to_each_other(tmp_path):
    line("1", 0, 4).write_csv(tmp_path / "a.csv")
    pl.concat([line("1", 0, 4, y=30), line("2", 5, 9)]).with_columns(lane=1).write_parquet(tmp_path / "b.parquet")
    assert command(tmp_path, "a.csv", "b.parquet", "--rows", "rows.parquet")[1]
    rows = pl.read_parquet(tmp_path / "rows.parquet")
    assert rows.select("source_file", "lane", "trajectory_id").unique(maintain_order=True).rows() == [
        ("a.csv", None, "1"),
        ("b.parquet", 1, "1@b.parquet"),
        ("b.parquet", 1, "1"),
    ]
    assert rows["x"].dtype == pl.Float64


def test_videos_are_not_stitched_to_each_other(tmp_path):
    for name, track in (("a", 1), ("b", 3)):
        boxes().filter(track_id=track).write_csv(tmp_path / f"{name}.csv")
    result = ncc.stitch([tmp_path / "a.csv", tmp_path / "b.csv"], fps=30)
    assert result.rows["trajectory_id"].unique(maintain_order=True).to_list() == ["a.csv/1", "b.csv/3"]
    assert result.points["frame"].to_list() == result.rows["frame"].to_list()
    with pytest.raises(ncc.NccError, match="can hold one recording"):
        result.save(tmp_path / "out.txt")


@pytest.mark.parametrize(
    "outputs", [("--rows", "b.csv"), ("--rows", "out.csv", "-o", "out.csv"), ("--rows", "out.txt")]
)
def test_no_output_overwrites_an_input_or_another(tmp_path, outputs):
    for name in "ab":
        line(name, 0, 4).write_csv(tmp_path / f"{name}.csv")
    assert not command(tmp_path, "a.csv", "b.csv", *outputs)[1]
    assert [pl.read_csv(path).width for path in tmp_path.iterdir()] == [4, 4]


def test_rows_are_a_frame_of_the_kind_that_was_given():
    scene, expected = boxes(), trajectories_of(boxes())
    indexed = scene.to_pandas().assign(anything=object()).set_axis([7] * scene.height)
    pd.testing.assert_frame_equal(ncc.stitch(indexed, fps=30).rows, indexed.assign(trajectory_id=expected))
    assert "trajectory_id" not in indexed
    table = ncc.stitch(scene.to_arrow(), fps=30).rows
    assert isinstance(table, pa.Table)
    assert table["trajectory_id"].to_pylist() == expected
    assert_frame_equal(ncc.stitch(scene, fps=30).rows, scene.with_columns(trajectory_id=pl.Series(expected)))
    with pytest.raises(ncc.NccError, match="not a dict"):
        ncc.stitch(scene.to_dict())


def test_a_plain_pandas_frame_is_stitched_calibrated_and_loaded(db):
    points = pl.concat([line("b", 5, 9), line("a", 0, 4)]).to_pandas()
    assert set(ncc.stitch(points).rows["trajectory_id"]) == {"a"}
    renamed = points.rename(columns={"fragment_id": "who", "timestamp": "when"}).assign(
        when=lambda d: d["when"] - START
    )
    assert ncc.calibrate(renamed, columns={"id": "who", "time": "when"}).preset == "highway"
    assert ncc.load(db, points).fragments == 2


def test_a_result_saves_its_report_and_can_be_pickled(tmp_path):
    result = ncc.stitch(pl.concat([line("a", 0, 4), line("b", 5, 9)]))
    result.save_report(tmp_path / "report.html")
    assert "Trajectories towards greater x: 1" in (tmp_path / "report.html").read_text()
    assert isinstance(result, ncc.Stitched)
    assert_frame_equal(pickle.loads(pickle.dumps(result)).rows, result.rows)
    with pytest.raises(ncc.NccError, match="a copy"):
        replace(result, points=result.points.head()).save(tmp_path / "out.csv")


def test_json_stays_as_it_is_however_intricate(tmp_path):
    extras = ({"pose": [[1, 2], [3, None]]}, {"pose": "none", "serial": 2**70}, {"tags": {"é": [{}]}})
    records = [row | extras[place % 3] for place, row in enumerate(boxes().to_dicts())]
    (tmp_path / "in.json").write_text(json.dumps({"tracks": records}))
    ncc.stitch(tmp_path / "in.json", fps=30).save(rows=tmp_path / "out.json")
    expected = [record | {"trajectory_id": name} for record, name in zip(records, trajectories_of(boxes()))]
    assert json.loads((tmp_path / "out.json").read_text()) == expected


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_what_only_pandas_can_hold_is_saved_as_text(tmp_path, suffix):
    odd = {"zone": lambda d: pd.cut(d["left"], [0, 500, 2000]), "month": pd.Period("2026-01"), "wave": 1 + 2j}
    frame = boxes().to_pandas().assign(**odd, key=uuid.UUID(int=1), digest=b"\xff")
    ncc.stitch(frame, fps=30).save(rows=tmp_path / f"out.{suffix}")
    saved = {"csv": pl.read_csv, "jsonl": pl.read_ndjson, "parquet": pl.read_parquet}[suffix](
        tmp_path / f"out.{suffix}"
    )
    assert saved.select(*odd).row(0) == ("(0, 500]", "2026-01", "(1+2j)")


def test_a_frame_read_without_a_header_is_read_like_its_file(tmp_path):
    frame = boxes().with_columns(conf=1, kind=2, seen=0.4).to_pandas().set_axis(range(9), axis=1)
    by_position = {"frame": 1, "id": 2, "left": 3, "top": 4, "width": 5, "height": 6}
    assert ncc.stitch(frame, fps=30, columns=by_position).rows["trajectory_id"].to_list() == trajectories_of(boxes())
    ncc.stitch(frame, fps=30).save(tmp_path / "out.txt")
    assert (tmp_path / "out.txt").read_text().startswith("1,1,103,300,40,100,1,2,0.4\n")
