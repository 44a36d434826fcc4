import logging
import re
import tomllib
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from ncc_pipeline import Settings, calibrate, stitch
from ncc_pipeline.engine.calibration.loop import calibrate_fragments
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.links import score_links
from ncc_pipeline.evaluation.scenes import ROUGH, simulate
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.parameters.common import METRES_PER_FOOT
from tests.support import junction, line

ERRORS = [(0, 0, 0), (-11, 3.5, 0.2), (-3, 1.2, -0.2)]


def whole(points, labels, settings):
    return score_links(stitch(points, settings).links, labels)["whole"]


def misaligned(points, seams, errors, direction=1):
    """Each fragment gets the camera that sees all of it, and that camera's error."""
    along = pl.col("x") if direction > 0 else 2000 - pl.col("x")
    camera = sum(
        ((along.quantile(0.98) > seam + 60) | (along.quantile(0.02) > seam - 60) & (along.median() > seam)).cast(int)
        for seam in seams
    )
    points = points.with_columns(camera=camera.over("fragment_id"))
    off = [pl.col("camera").replace_strict(dict(enumerate(map(float, axis)))) for axis in zip(*errors)]
    return points.with_columns(
        pl.col("x") + off[0], pl.col("y") + off[1], pl.col("timestamp") + off[2], sensor=pl.format("cam-{}", "camera")
    )


@pytest.fixture(scope="module")
def scene():
    return simulate(Road(vehicles=160, seconds=160, stopped_share=0.2), ROUGH, seed=4)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_site_gives_up_its_planted_values(seed):
    random = np.random.default_rng(seed)
    noise, rate, direction = random.uniform(0.4, 2.5), (1, 2, 5, 10, 15, 25, 30, 10)[seed], (1, -1)[seed % 2]
    seams = tuple(np.array([450, 1000]) + random.uniform(0, 250, 2))
    road = Road(
        vehicles=220,
        seconds=200,
        speed=random.uniform(45, 70) if rate < 5 else 90,
        stopped_share=(0.15, 0.25, 0.4)[seed % 3],
    )
    scene = simulate(road, replace(ROUGH, noise=noise, rate=rate, seams=seams), seed=seed, direction=direction)
    errors = [(0, 0, 0), *(random.uniform(-1, 1, (2, 3)) * (10, 3, 0.2)).tolist()]
    points = misaligned(scene.points, seams, errors, direction)
    sensors = [{"name": f"cam-{place}", "x": x, "y": y, "time": time} for place, (x, y, time) in enumerate(errors)]
    calibration = calibrate_fragments(Fragments.from_points(points), {})
    learned, told = calibration.settings, Settings(position_noise=noise, sensors=sensors)
    assert learned.position_noise == pytest.approx(noise, rel=0.35)
    # Where all pass at one speed, only the sum of the two errors along the road shows, and the stated doubts say so.
    misses = np.array([(each.x, each.y, each.time) for each in learned.sensors[1:]]) - errors[1:]
    doubts = np.array(re.findall(r"± ([\d.]+)", calibration.findings["sensors"].basis), float).reshape(2, 3)
    assert (np.abs(misses) < 3.5 * doubts + 1e-3).all()
    assert (doubts < (5, 0.2, 0.1)).all()
    assert whole(points, scene.labels, learned) >= whole(points, scene.labels, told) - 0.03


@pytest.mark.parametrize("named", [True, False])
def test_cameras_that_are_off_are_reported_and_corrected_in_links_and_points(scene, named, caplog):
    points = misaligned(scene.points, ROUGH.seams, ERRORS).drop([] if named else ["sensor"])
    assert whole(points, scene.labels, Settings()) < 0.3
    assert "Links fail near x = " in caplog.text
    caplog.clear()
    with caplog.at_level(logging.INFO):
        learned = calibrate(points)
    assert ("camera 'cam-1' is off by x = -1" if named else "the camera from x = 6") in caplog.text
    caplog.clear()
    result = stitch(points, learned)
    assert not caplog.text
    assert score_links(result.links, scene.labels)["whole"] > (0.9 if named else 0.8)
    assert result.trajectories["residual"].median() < 1.2 * stitch(scene.points).trajectories["residual"].median()


def test_the_same_fragments_give_the_same_settings_which_go_round_through_toml():
    points = junction().points
    calibration = calibrate_fragments(Fragments.from_points(points), {})
    assert calibration.settings == calibrate(points.sample(fraction=1, shuffle=True, seed=1))
    assert Settings(**tomllib.loads(calibration.toml())) == calibration.settings
    assert (calibration.settings.preset, calibration.settings.units) == ("plane", "metres")


def test_what_is_given_is_kept_and_what_merely_follows_from_it_is_learned(scene):
    metric = scene.points.with_columns(pl.col("x", "y", "length", "width") * METRES_PER_FOOT)
    noisy = metric.with_columns(pl.col("x") + np.random.default_rng(0).normal(size=metric.height))
    learned = calibrate(noisy, Settings(units="metres", acceleration_noise=0.5))
    assert (learned.acceleration_noise, learned.position_noise > 1) == (0.5, True)
    assert calibrate(metric.drop("length", "width")).units == "metres"


def test_too_little_data_keeps_the_defaults_and_says_so(caplog):
    assert calibrate(pl.concat([line("a", 0, 5), line("b", 6, 9)])) == Settings()
    assert "too few" in caplog.text


def test_the_longest_fragment_is_learned():
    assert calibrate(line("a", 0, 400, speed=3)).max_fragment_duration == 500


def test_drift_names_what_moved(scene):
    aligned = calibrate_fragments(Fragments.from_points(misaligned(scene.points, ROUGH.seams, [(0, 0, 0)] * 3)), {})
    moved = calibrate_fragments(Fragments.from_points(misaligned(scene.points, ROUGH.seams, ERRORS)), {})
    assert aligned.drift_from(aligned.settings) == []
    assert [line.split(" has moved")[0] for line in moved.drift_from(aligned.settings)] == [
        "camera 'cam-1'",
        "camera 'cam-2'",
    ]


TURN = np.radians(20)
MISFITS = {
    "axes swapped": ({"x": "y", "y": "x"}, "swap the axes"),
    "turned": (
        {
            "x": pl.col("x") * np.cos(TURN) - pl.col("y") * np.sin(TURN),
            "y": pl.col("x") * np.sin(TURN) + pl.col("y") * np.cos(TURN),
        },
        "--preset plane",
    ),
    "metres": ({axis: pl.col(axis) * METRES_PER_FOOT for axis in "xy"}, "--units metres"),
    "time too slow": ({"timestamp": (pl.col("timestamp") - 1.7e9) * 1000}, "--time-unit"),
    "noise": ({"x": pl.col("x") + 8 * (pl.int_range(pl.len()).hash() % 1000 / 1000)}, "position_noise assumes 1"),
    "doubted": ({"confidence": 0.01, "timestamp": (pl.col("timestamp") - 1.7e9) / 20}, "excluded as false"),
    "degrees": ({"x": 23 + pl.col("x") / 3e5, "y": 38 + pl.col("y") / 3e5}, "longitude and latitude"),
}


@pytest.mark.parametrize("change", MISFITS)
def test_data_that_contradict_the_model_get_a_warning_with_the_remedy(scene, change, caplog):
    columns, remedy = MISFITS[change]
    stitch(scene.points.drop("length", "width").with_columns(**columns), Settings(sample_rate=1))
    assert remedy in caplog.text


def test_data_that_fit_get_no_warning(scene, caplog):
    stitch(scene.points)
    stitch(junction().points, Settings(preset="plane"))
    assert not caplog.text
