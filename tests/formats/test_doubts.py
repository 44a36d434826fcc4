"""Inputs that invite a wrong reading are read rightly, or refused with the option that decides."""

import json

import numpy as np
import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.engine.calibration.signs import why_no_highway
from ncc_pipeline.fragments import Fragments
from tests.formats.support import boxes, command, trajectories_of
from tests.support import line, traffic

LEFT, TOP, WIDTH, HEIGHT = map(pl.col, ("left", "top", "width", "height"))
CENTRE = (LEFT + WIDTH / 2, TOP + HEIGHT / 2, WIDTH, HEIGHT)
CORNERS = (LEFT, TOP, LEFT + WIDTH, TOP + HEIGHT)


def as_columns(names, values):
    return boxes().select("frame", "track_id", *(value.alias(name) for name, value in zip(names.split(), values)))


def assert_are_the_boxes(result):
    assert result.rows["trajectory_id"].to_list() == trajectories_of(boxes())
    assert result.points.select("x", "y", "length", "width").row(0) == pytest.approx((123, 350, 40, 100))


def abreast(count, apart, velocity, seconds=4):
    times = np.arange(10 * seconds) / 10
    places = (1j * velocity / abs(velocity) * apart * number + velocity * times for number in range(count))
    return pl.concat(
        pl.DataFrame({"id": number, "time": times, "x": place.real, "y": place.imag})
        for number, place in enumerate(places)
    )


@pytest.mark.parametrize("velocity", [1.2 + 0j, -1.2j])
def test_walkers_in_petracks_text_are_no_highway(tmp_path, velocity):
    rows = abreast(3, 0.6, velocity).select("id", (pl.col("time") * 10).round().cast(int), "x", "y", z=1.75)
    text = rows.write_csv(separator=" ", include_header=False)
    (tmp_path / "in.txt").write_text(f"# framerate: 10 fps\n# id frame x/m y/m z/m\n{text}")
    printed, _ = command(tmp_path, "in.txt", "-o", "out.csv", "--calibrate")
    assert "preset = plane" in printed
    assert "out.csv: 3 trajectories" in printed


def test_units_may_stand_in_a_comment(tmp_path):
    (tmp_path / "in.csv").write_text("# units: cm\n" + abreast(1, 0, 120 + 0j).write_csv())
    assert ncc.stitch(tmp_path / "in.csv", ncc.Settings(preset="plane")).points["vx"].mean() == pytest.approx(1.2)


@pytest.mark.parametrize("scale", [0.3048, 1, 30.48, 304.8])
def test_the_choice_of_a_preset_is_the_same_at_any_scale(scale):
    def doubt(points):
        return why_no_highway(Fragments.from_points(points.with_columns(pl.col("x", "y") * scale)))

    sway = np.random.default_rng(0).normal(0, 0.25, 30)
    corridor = pl.concat(
        line(str(each), 0, 12, speed=4, y=each % 6).with_columns(y=pl.col("y") + slope * pl.int_range(pl.len()) / 10)
        for each, slope in enumerate(sway)
    )
    assert doubt(traffic(24, 200).points) is None
    assert doubt(corridor) == "objects keep to no lanes"


def test_a_warning_does_not_advise_the_calibration_that_was_done(caplog):
    cars = pl.concat(line(str(number), 10 * number, 10 * number + 4, x0=-600 * number) for number in range(10))
    points = cars.with_columns(pl.col("x") + np.random.default_rng(0).normal(0, 4, cars.height))
    given = ncc.Settings(preset="highway", position_noise=1)
    for calibrate in (False, True):
        caplog.clear()
        ncc.stitch(points, given, calibrate=calibrate)
        assert "Positions err" in caplog.text
        assert ("--calibrate" in caplog.text) != calibrate


def test_units_that_were_given_are_not_called_assumed(tmp_path):
    line("a", 0, 4).write_csv(tmp_path / "in.csv")
    assert "feet (assumed)" in command(tmp_path, "in.csv", "-o", "out.csv")[0]
    assert "assumed" not in command(tmp_path, "in.csv", "-o", "out.csv", "--units", "metres")[0]


def test_runners_abreast_are_two():
    assert ncc.stitch(abreast(2, 0.9, 4 + 1.5j), ncc.Settings(preset="plane")).trajectories.height == 2


def test_levels_are_pointed_out(caplog):
    ncc.stitch(abreast(2, 0, 5 + 0j).with_columns(z=1.7), ncc.Settings(preset="plane"))
    assert "'z' is ignored" not in caplog.text
    ncc.stitch(abreast(2, 0, 5 + 0j).with_columns(z=7 * pl.col("id")), ncc.Settings(preset="plane"))
    assert "'z' is ignored, though it differs by 7" in caplog.text


@pytest.mark.parametrize("column", ["camera", "video"])
@pytest.mark.parametrize("beside", [{}, {"time": pl.col("frame") / 30}, {"sensor": pl.lit("rgb"), "recording": 1}])
def test_the_images_of_two_cameras_or_videos_are_not_joined(column, beside):
    places = pl.col("track_id").replace_strict({1: "door", 3: "yard"}).alias(column)
    walker = boxes().filter(pl.col("track_id") != 2).with_columns(places, **beside)
    names = ncc.stitch(walker, fps=None if "time" in beside else 30).trajectories["trajectory_id"]
    assert [name.split()[-1] for name in names] == ["door/1", "yard/3"]


def test_nor_are_files_of_boxes_that_share_their_time(tmp_path):
    for name in "ab":
        boxes().with_columns(time=pl.col("frame") / 30).write_csv(tmp_path / f"{name}.csv")
    assert ncc.stitch([tmp_path / "a.csv", tmp_path / "b.csv"]).trajectories.height == 4


@pytest.mark.parametrize("column", ["sensor", "camera", "video"])
def test_nor_are_those_of_a_frame_with_our_own_names(column):
    points = pl.concat([line("a", 0, 4), line("b", 4.1, 8)]).with_columns(pl.col("fragment_id").alias(column))
    pixels = ncc.Settings(preset="pixels")
    assert [ncc.stitch(each, pixels).trajectories.height for each in (points, points.drop(column))] == [2, 1]


def test_a_frame_with_our_own_names_is_not_lost_in_silence(caplog):
    points = line("a", 0, 4)
    assert ncc.stitch(points.with_columns(pl.col("timestamp") * 1000)).points.height == 41
    twice = pl.concat(points.with_columns(pl.col("x") + 100 * video, video=video) for video in (1, 2))
    assert ncc.stitch(twice).trajectories["trajectory_id"].to_list() == ["1/a", "2/a"]
    assert ncc.stitch(twice, recording=2).trajectories.height == 1
    ncc.stitch(points.head(1))
    assert "1 fragments were rejected, such as 'a'" in caplog.text


def test_the_untracked_id_of_deepstream_is_no_object():
    untracked = boxes().head(6).with_columns(track_id=pl.lit(2**64 - 1, pl.UInt64), top=10 * TOP)
    rows = ncc.stitch(pl.concat([boxes().cast({"track_id": pl.UInt64}), untracked.cast({"top": int})]), fps=30).rows
    assert rows["trajectory_id"].to_list() == trajectories_of(boxes()) + [None] * 6


EMPTY = "".join(
    f"{frame} {car} Car 0 0 0 -1 -1 -1 -1 1.5 1.6 3.9 {10 * car} 1.7 {20 + frame} 0\n"
    for frame in range(20)
    for car in range(3)
)
CLASS_FIRST = as_columns("class x y w h", (pl.lit(0), *CENTRE)).write_csv(include_header=False)
AT_THE_TOP = as_columns("x y w h", (LEFT, pl.lit(5), WIDTH, HEIGHT)).write_csv()
COARSE = boxes().with_columns(timestamp=1_700_000_000 + pl.col("frame") // 10).write_csv()


@pytest.mark.parametrize(
    ("text", "options", "advice", "count"),
    [
        (EMPTY, "", "--columns frame=1,id=2,class=3,x=14,y=16 --fps 10 --preset plane", 3),
        (CLASS_FIRST, "--fps 30", "--columns frame=1,id=2,class=3,x=4,y=5,w=6,h=7", 2),
        (AT_THE_TOP, "--fps 30", "--columns left=x,top=y", 2),
        (
            boxes().write_csv(separator=";").replace(";14", ";1.4").replace(";1.4;", ";14;"),
            "--fps 30",
            "thousands",
            None,
        ),
        ("// exported today\n" + boxes().write_json(), "--fps 30", "the JSON breaks at line 1", None),
        (COARSE, "", "--fps", None),
        (pl.read_csv(COARSE.encode()).drop("frame").write_csv(), "", "--columns", None),
    ],
    ids=[
        "empty boxes",
        "a class before the box",
        "a corner as x and y",
        "points in thousands",
        "a comment in JSON",
        "a coarse clock",
        "a coarse clock alone",
    ],
)
def test_a_doubt_is_refused_with_the_option_that_decides(tmp_path, text, options, advice, count):
    (tmp_path / "in").write_text(text)
    printed, succeeded = command(tmp_path, "in", "-o", "out.csv", *options.split())
    assert not succeeded
    assert advice in printed
    if count:
        assert f": {count} trajectories" in command(tmp_path, "in", "-o", "o.csv", *f"{options} {advice}".split())[0]


def test_frames_overrule_a_coarse_clock_once_their_rate_is_known():
    assert ncc.stitch(pl.read_csv(COARSE.encode()), fps=30).points.height == 60


@pytest.mark.parametrize(
    "frame",
    [
        as_columns("bbox_x_center bbox_y_center bbox_width bbox_height", CENTRE),
        *(boxes().rename({"track_id": name}) for name in ("player_id", "traj_id", "particle")),
        as_columns("xyxy", [pl.concat_list(CORNERS)]),
        as_columns("xywh", [pl.concat_list(CENTRE)]),
        as_columns("bbox", [pl.concat_list(LEFT, TOP, WIDTH, HEIGHT)]),
        as_columns("bbox", [pl.concat_list(CORNERS)]),
        as_columns("bbox", [pl.format("[{}, {}, {}, {}]", *CORNERS)]),
        as_columns("xyxy", [pl.format("[{}. {}. {}. {}.]", *CORNERS)]),
        as_columns("box", [pl.struct(**dict(zip(("x1", "y1", "x2", "y2"), CORNERS)))]),
    ],
)
def test_ordinary_names_and_boxes_in_one_cell(tmp_path, frame):
    (tmp_path / "in.json").write_text(json.dumps(frame.to_dicts(), indent=2))
    frame.to_pandas().to_csv(tmp_path / "in.csv", index=False)
    for given in (frame, tmp_path / "in.json", *[tmp_path / "in.csv"] * ("box" not in frame.columns)):
        assert_are_the_boxes(ncc.stitch(given, fps=30))


def test_ids_of_64_bits_stay_apart(tmp_path):
    boxes().with_columns(pl.col("track_id") + 2**62).write_csv(tmp_path / "in.txt", include_header=False)
    rows = ncc.stitch(tmp_path / "in.txt", fps=30).rows
    assert rows["trajectory_id"].to_list() == [str(int(name) + 2**62) for name in trajectories_of(boxes())]


@pytest.mark.parametrize("confidence", ["", "0.87 "])
def test_a_folder_of_label_files(tmp_path, confidence):
    (tmp_path / "labels").mkdir()
    for frame, track, *box in as_columns("x y w h", [value / 2000 for value in CENTRE]).rows():
        with (tmp_path / "labels" / f"clip_2_{frame}.txt").open("a") as file:
            print(0, *box, f"{confidence}{track}", file=file)
    rows = ncc.stitch(tmp_path, fps=30).rows
    assert rows.select("frame", "track_id").equals(boxes().select("frame", "track_id"))
    assert rows["trajectory_id"].to_list() == trajectories_of(boxes())
