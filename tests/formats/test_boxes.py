"""From a tracker's boxes to a file that takes their place."""

import numpy as np
import polars as pl
import pytest

from ncc_pipeline import NccError
from ncc_pipeline.formats.reading import ReadOptions
from ncc_pipeline.formats.writing import write_trajectories
from tests.formats.support import stitch_file


def boxes(track, frames, left=lambda frame: 80 + 3 * frame, top=lambda frame: 250, size=(40, 100), rest="0.9,-1,-1,-1"):
    return [f"{frame},{track},{left(frame):.5f},{top(frame):.5f},{size[0]},{size[1]},{rest}" for frame in frames]


@pytest.fixture
def stitched(tmp_path):
    """The output's columns."""

    def run(*tracks, name="out.txt", **settings):
        (tmp_path / "in.txt").write_text("\n".join(line for track in tracks for line in track))
        run.done = done = stitch_file(tmp_path / "in.txt", ReadOptions(fps=30), settings)
        write_trajectories([done.result], tmp_path / name, done.settings.sample_rate)
        return np.loadtxt(tmp_path / name, delimiter=",", ndmin=2).T

    return run


def sizes(output):
    return np.unique(output[1], return_counts=True)[1].tolist()


def test_a_fast_car_is_linked_across_two_frames(stitched):
    car = {"left": lambda frame: 50 + 8 * frame, "size": (100, 45)}
    assert sizes(stitched(boxes(1, range(1, 60), **car), boxes(2, range(62, 121), **car))) == [120]


def test_a_chain_of_short_fragments_of_unknown_confidence_vouches_for_itself(stitched):
    random = np.random.default_rng(0)
    walker = {"left": lambda frame: 80 + 3 * frame + random.normal(), "rest": "-1,-1,-1,-1"}
    output = stitched(*(boxes(part, range(30 * part + 1, 30 * part + 29), **walker) for part in range(10)))
    assert (sizes(output), set(output[6])) == ([298], {-1})


def test_a_short_track_is_excluded_only_on_evidence(stitched):
    brief = [
        boxes(track, range(5, 8), top=lambda frame, track=track: 300 * track, rest=score)
        for track, score in ((2, 0.9), (3, 0.1))
    ]
    assert sizes(stitched(boxes(1, range(1, 61)), *brief)) == [60, 3]


def test_a_bouncing_ball_keeps_its_bounce_and_a_jittering_box_is_steadied(stitched):
    def bounce(frame):
        return 590 - 300 * abs(np.sin(frame / 6))

    assert (
        np.abs(stitched(boxes(1, range(1, 61), top=bounce, size=(20, 20)))[3] - [*map(bounce, range(1, 61))]).max() < 2
    )
    random = np.random.default_rng(0)
    assert stitched(boxes(1, range(1, 121), top=lambda frame: 250 + random.normal(0, 2)))[3].std() < 1.2


@pytest.mark.parametrize(
    "second", [range(60, 121), range(30, 121), range(20, 50)], ids=["a frame", "a second", "inside"]
)
def test_two_tracks_of_one_box_are_one_object(stitched, second):
    assert sizes(stitched(boxes(1, range(1, 61)), boxes(2, second))) == [max(60, second[-1])]


def test_people_side_by_side_stay_apart(stitched):
    assert sizes(stitched(boxes(1, range(1, 61)), boxes(2, range(30, 91), left=lambda frame: 100 + 3 * frame))) == [
        60,
        61,
    ]


@pytest.mark.parametrize("seconds", [2.5, 20])
def test_a_parked_car_is_the_same_car(stitched, seconds):
    parked, back = {"left": lambda frame: 440, "size": (120, 60)}, int(61 + 30 * seconds)
    assert (
        len(sizes(stitched(boxes(1, range(1, 61), **parked), boxes(2, range(back, back + 60), **parked), max_gap=30)))
        == 1
    )


def test_one_who_leaves_at_the_edge_is_not_the_next_to_enter(stitched):
    leaving = boxes(1, range(1, 61), left=lambda frame: 240 - 4 * frame)
    assert len(sizes(stitched(leaving, boxes(2, range(100, 160), left=lambda frame: 4 * (frame - 100))))) == 2


def test_a_class_decides_between_two_successors(stitched):
    kinds = ((2, 0, "0.9,7,-1,-1"), (3, 8, "0.9,2,-1,-1"))
    later = [
        boxes(track, range(70, 120), top=lambda frame, down=down: 250 + down, rest=rest) for track, down, rest in kinds
    ]
    output = stitched(boxes(1, range(1, 61), rest="0.9,2,-1,-1"), *later)
    assert (sizes(output), output[7, output[1] == 1].max(), output[7, output[1] == 2].min()) == ([119, 50], 2, 7)


def test_a_jolt_of_the_camera_is_told_by_the_other_boxes(stitched):
    def panned(place):
        return lambda frame: place + 130 * np.clip((frame - 62) / 15, 0, 1)

    witnesses = [boxes(track, range(1, 110), panned(300 * track), lambda frame: 600) for track in (5, 6, 7)]
    hidden = [
        boxes(track + 10 * (frames[0] > 1), frames, panned(place))
        for track, place in ((1, 400), (2, 530))
        for frames in (range(1, 61), range(80, 140))
    ]
    stitched(*witnesses, *hidden)
    assert stitched.done.result.links.drop_nulls("predecessor_id").select("predecessor_id", "fragment_id").sort(
        "fragment_id"
    ).rows() == [("1", "11"), ("2", "12")]


def test_a_hole_is_left_open_where_a_straight_line_would_be_wrong(stitched):
    swerving = boxes(1, range(1, 40), left=lambda frame: 100 + 12 * frame) + boxes(
        1, range(130, 170), left=lambda frame: 1800 - 12 * frame
    )
    assert sizes(stitched(swerving)) == [79]
    assert sizes(stitched(boxes(1, [*range(1, 40), *range(130, 170)]))) == [169]


def test_one_stray_box_is_dropped_and_reported(stitched):
    output = stitched(boxes(1, range(1, 61)), boxes(1, [30], left=lambda frame: 880))
    assert (sizes(output), output[2].max()) == ([60], 260)
    assert stitched.done.result.links["note"].to_list() == ["stray points dropped: 1"]


def test_an_untracked_row_is_counted_and_left_out(stitched):
    assert sizes(stitched(boxes(1, range(1, 61)), boxes(-1, [5], left=lambda frame: 900))) == [60]
    assert stitched.done.inputs.sources[0].tally.refused.total() == 1
    with pytest.raises(NccError, match="run a tracker"):
        stitched(boxes(-1, range(1, 61)))


def test_a_class_in_the_seventh_column_comes_back(stitched):
    output = stitched(boxes(1, range(1, 31), rest="3"), boxes(2, range(1, 31), top=lambda frame: 600, rest="4"))
    assert {*zip(output[1], output[6], output[7])} == {(1, 3, -1), (2, 4, -1)}


def test_normalised_boxes_keep_their_precision(stitched):
    lefts = stitched(
        boxes(1, range(1, 61), lambda frame: 0.04 + frame / 640, lambda frame: 0.23148, (0.02083, 0.09259))
    )[2]
    assert lefts == pytest.approx(0.04 + np.arange(1, 61) / 640, abs=1e-5)


@pytest.mark.parametrize("first", [0, 1, 2])
def test_frames_are_the_inputs(stitched, first):
    assert stitched(boxes(1, range(first, 60)))[0].tolist() == [*range(first, 60)]


@pytest.mark.parametrize("scale", [1, 1000], ids=["pixels", "normalised"])
def test_points_without_a_box_are_linked_by_their_motion(tmp_path, scale):
    rows = [
        (track, frame, (100 + 3 * frame) / scale, y / scale)
        for track, y, start in ((1, 200, 0), (2, 200, 70), (3, 700, 70))
        for frame in range(start, start + 60)
    ]
    pl.DataFrame(rows, ["id", "frame", "x", "y"], orient="row").write_csv(tmp_path / "in.csv")
    links = stitch_file(tmp_path / "in.csv", ReadOptions(fps=30), {"preset": "pixels"}).result.links
    assert links["trajectory_id"].to_list() == ["1", "1", "3"]


def test_width_and_height_are_a_boxs(tmp_path):
    (tmp_path / "in.csv").write_text("frame,track_id,x,y,width,height\n" + "\n".join(boxes(1, range(1, 61), rest="")))
    points = stitch_file(tmp_path / "in.csv", ReadOptions(fps=30), {"preset": "pixels"}).result.points
    assert points.select("length", "width").unique().rows() == [(40, 100)]
