import numpy as np
import polars as pl
import pytest

from benchmarks.general_solver import BEND, clarabel_input, clarabel_step, matrix_of, objective, problem_of
from ncc_pipeline import Settings, stitch
from ncc_pipeline.engine.reconstruction.limits import keep_within_limits
from ncc_pipeline.fragments import Fragments
from tests.support import PRESETS, START, line, traffic


def noisy(points, seed=0):
    return points.with_columns(pl.col("x") + np.random.default_rng(seed).normal(size=points.height))


def along(path, name, start, stop):
    points = line(name, start, stop)
    return points.with_columns(x=path(points["timestamp"].to_numpy() - START))


def test_the_banded_solver_agrees_with_clarabel():
    scene, constrained = traffic(), 0
    hurried = scene.points.with_columns(timestamp=(pl.col("timestamp") - START) / 1.5)  # to make the limits bind
    for (_,), points in hurried.join(scene.labels.drop_nulls(), on="fragment_id").group_by("object_id"):
        problem = problem_of(Fragments.from_points(points))
        for axis, direction in enumerate((1.0, 0.0)):
            bands, right, free = (part[axis] for part in problem)
            assert matrix_of(bands) @ free == pytest.approx(right, abs=1e-6)
            ours, theirs = free.copy(), free + clarabel_step(clarabel_input(bands, free, direction))
            assert keep_within_limits(bands, right, ours, direction, BEND)
            assert objective(bands, free, ours) == pytest.approx(objective(bands, free, theirs), rel=1e-5, abs=1e-4)
            assert np.abs(np.diff(ours, 2)).max() <= BEND + 1e-6
            assert (direction * np.diff(ours)).min() >= -1e-6
            constrained += not np.array_equal(ours, free)
    assert constrained >= 10


def test_gaps_are_filled_and_marked_and_overlaps_give_one_point_per_instant():
    points = stitch(pl.concat([line("a", 0, 5), line("b", 5, 8), line("c", 7, 10), line("d", 12, 15)])).points
    seconds = points["timestamp"].to_numpy() - START
    assert seconds == pytest.approx(np.arange(151) / 10, abs=1e-6)
    assert points["x"].to_numpy() == pytest.approx(60 * seconds, abs=0.01)
    assert points["vx"].to_numpy() == pytest.approx(60, abs=0.01)
    assert seconds[points["filled"].to_numpy()] == pytest.approx(np.arange(101, 120) / 10, abs=1e-6)


def test_the_sample_rate_setting_gives_the_grid():
    times = stitch(line("a", 0, 4, rate=30), Settings(sample_rate=2)).points["timestamp"]
    assert (times - START).to_list() == [step / 2 for step in range(9)]


def test_noise_is_smoothed_and_outliers_are_ignored():
    observed = noisy(line("a", 0, 20)).with_columns(pl.col("x") + 80 * (pl.int_range(pl.len()) % 40 == 20))
    errors = stitch(observed).points.select(pl.col("x") - 60 * (pl.col("timestamp") - START))["x"]
    assert errors.abs().max() < 1


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("limit", [10.0, 6.0])
def test_an_abrupt_halt_keeps_to_the_limits(direction, limit):
    halting = noisy(along(lambda seconds: direction * 25 * np.minimum(seconds, 10), "a", 0, 30))
    result = stitch(halting, Settings(max_acceleration=limit))
    x = result.points["x"].to_numpy()
    assert result.trajectories["fitted"].all()
    assert (direction * np.diff(x)).min() >= 0
    assert 0.9 * limit < np.abs(np.diff(x, 2)).max() * 100 <= limit
    assert result.points["ax"].abs().max() <= limit


def test_a_long_gap_in_a_queue_does_not_overshoot():
    def queueing(seconds):
        return 20 * np.minimum(seconds, 7) + 20 * np.maximum(seconds - 38, 0)

    fragments = pl.concat([along(queueing, "a", 0, 5), along(queueing, "b", 40, 45)])
    gap = stitch(fragments, link_cost=lambda pairs: pl.lit(-10.0)).points.filter("filled")
    assert gap.height == 349
    assert gap["x"].is_sorted()
    assert gap["x"].is_between(99, 181).all()


def test_a_path_that_defies_the_limits_is_kept_and_flagged():
    turning = along(lambda seconds: 600 - 4 * (seconds - 12) ** 2, "a", 0, 20)
    result = stitch(turning)
    assert result.trajectories["fitted"].to_list() == [False]
    assert (result.points["x"] - turning["x"]).abs().max() < 2


def test_the_pieces_of_a_long_trajectory_join_smoothly():
    def crawling(seconds):
        return 5 * seconds + 40 * np.sin(seconds / 10)

    fragments = [noisy(along(crawling, f"f{start}", start, start + 49), start) for start in range(0, 1000, 50)]
    points = stitch(pl.concat(fragments)).points
    assert points["trajectory_id"].n_unique() == 1
    assert np.diff(points["timestamp"]) == pytest.approx(0.1, abs=1e-5)
    assert np.abs(points["x"].to_numpy() - crawling(points["timestamp"].to_numpy() - START)).max() < 2
    assert np.abs(np.diff(points["ax"])).max() < 1


def test_a_vehicle_that_backs_up_is_shown_so_and_flagged():
    result = stitch(along(lambda seconds: np.where(seconds < 5, 300 - 6 * seconds, 180 + 18 * seconds), "a", 0, 14))
    assert result.points["x"][0] == pytest.approx(300, abs=1)
    assert result.trajectories["fitted"].to_list() == [False]


@pytest.mark.parametrize("preset", PRESETS)
def test_without_smoothing_observed_points_stay_as_they_were(preset):
    observed = noisy(pl.concat([line("a", 0, 5, speed=15, x0=300, y=300), line("b", 5.5, 10, speed=15, x0=300, y=300)]))
    points = stitch(
        observed, Settings(preset=preset, smoothing=0, **({"position_noise": 1} if preset == "plane" else {}))
    ).points
    assert points["filled"].sum() == 4
    assert points.filter(~pl.col("filled"))["x"].to_list() == pytest.approx(observed["x"].to_list(), abs=1e-9)
