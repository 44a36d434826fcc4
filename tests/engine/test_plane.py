import numpy as np
import polars as pl
import pyproj
import pytest
from scipy.interpolate import CubicSpline

from benchmarks.accuracy import score
from benchmarks.baseline import constant_velocity
from ncc_pipeline import NccError, Settings, calibrate, stitch
from ncc_pipeline.engine.models.plane import paths
from ncc_pipeline.evaluation.roundabout_simulator import RING
from tests.support import START, chains, junction

PLANE = Settings(preset="plane")


def track(name, start, stop, path, noise=0.0, **columns):
    """`path` gives places, as complex numbers, from seconds."""
    seconds = np.arange(round(start * 10), round(stop * 10) + 1) / 10
    places = path(seconds) + noise * (np.random.default_rng(round(start)).normal(size=(len(seconds), 2)) @ [1, 1j])
    return pl.DataFrame(
        {"fragment_id": name, "timestamp": START + seconds, "x": places.real, "y": places.imag, **columns}
    )


def linked(*tracks, **options):
    return chains(stitch(pl.concat(tracks, how="diagonal"), PLANE, **options).links)


def on_the_map(points):
    longitude, latitude = pyproj.Proj(proj="aeqd", lon_0=13.4, lat_0=52.5)(
        points["x"].to_numpy(), points["y"].to_numpy(), inverse=True
    )
    return points.drop("x", "y").with_columns(longitude=longitude, latitude=latitude)


@pytest.fixture(scope="module")
def scene():
    return junction(150, 450, seed=2)


@pytest.fixture(scope="module")
def learned(scene):
    return calibrate(scene.points)


def test_a_roundabout_comes_out_whole_and_no_gap_is_filled_across_its_island(scene, learned):
    result = stitch(scene.points, learned)
    scores, plain = (
        score(each, scene.points, scene.labels, scene.truth) for each in (result, stitch(scene.points, PLANE))
    )
    assert scores["whole"] >= 0.9
    assert scores["whole"] >= plain["whole"] > constant_velocity(scene.points, scene.labels)["whole"]
    assert scores["rmse"] < min(0.5, scores["straight_2d"] / 2)
    assert np.hypot(result.points["x"], result.points["y"]).min() > RING - 3


def test_entries_are_found_at_the_ends_of_the_arms(learned):
    busiest = sorted(learned.entries, key=lambda gate: -gate.weight)[:4]
    assert sorted(round(np.degrees(np.arctan2(gate.y, gate.x)) / 90) % 4 for gate in busiest) == [0, 1, 2, 3]
    assert all(np.hypot(gate.x, gate.y) > 55 and gate.x * gate.vx + gate.y * gate.vy < 0 for gate in busiest)


@pytest.mark.parametrize("calibrated", [False, True])
def test_turning_and_moving_the_scene_changes_no_link(calibrated):
    points = junction(60, 200).points
    places = (points["x"].to_numpy() + 1j * points["y"].to_numpy()) * np.exp(2.1j) + (4e5 + 5e6j)
    both = (points, points.with_columns(x=places.real, y=places.imag))
    one, other = (chains(stitch(each, calibrate(each) if calibrated else PLANE).links) for each in both)
    assert one == other


def test_whole_tracks_come_through_alone_and_where_they_were(scene):
    points = scene.truth.rename({"object_id": "fragment_id"})
    result = stitch(points, calibrate(points, Settings(units="metres")))
    assert result.trajectories["fragments"].to_list() == [1] * 150
    assert result.trajectories["residual"].max() < 0.1


def waiting_at_zero(arrival, wait):
    """Along y at 8 m/s, and with a `wait` also braking and starting at 2 m/s²."""

    def path(seconds):
        to_go, gone = (np.maximum(each, 0) for each in (arrival - seconds, seconds - arrival - wait))
        ahead, behind = (np.where(each < 4, each**2, 8 * each - 16) if wait else 8 * each for each in (gone, to_go))
        return 1j * (ahead - behind)

    return path


def test_cars_that_wait_for_a_minute_under_a_tree_come_out_whole():
    parts = []
    for car in range(30):
        arrival, wait = 100.0 * car + 10, (0, 0, 45 + car)[car % 3]
        whole = track(f"{car}", arrival - 8, arrival + wait + 8, waiting_at_zero(arrival, wait), 0.1)
        side = pl.when(pl.col("y") < 0).then(pl.lit(f"{car}a")).otherwise(pl.lit(f"{car}b"))
        parts.append(whole.filter(pl.col("y").abs() > 6).with_columns(fragment_id=side))
    points = pl.concat(parts)
    learned = calibrate(points, PLANE)
    assert [round(each.into.y) < -6 < 6 < round(each.out_of.y) for each in learned.hideouts] == [True]
    assert sorted(chains(stitch(points, learned).links)) == sorted([f"{car}a", f"{car}b"] for car in range(30))


def test_a_car_that_waits_unseen_stops_and_does_not_overshoot():
    path = waiting_at_zero(10, 12)
    points = stitch(pl.concat([track("a", 0, 7.5, path), track("b", 24.5, 32, path)]), PLANE).points
    assert points["trajectory_id"].n_unique() == 1
    assert np.abs(points["y"].to_numpy() - path(points["timestamp"].to_numpy() - START).imag).max() < 1


def test_a_walker_who_leaves_where_none_did_before_is_not_taken_for_one_who_comes(scene):
    leaving = track("leaving", 100, 110, lambda seconds: 6j + 60 + 1.3 * (seconds - 100), 0.2)
    coming = track("coming", 113, 123, lambda seconds: 6j + 73 - 1.3 * (seconds - 113), 0.2)
    points = pl.concat([scene.points, leaving, coming], how="diagonal")
    assert ["leaving"] in chains(stitch(points, calibrate(points)).links)


@pytest.mark.parametrize("count", [2, 3, 20])
def test_a_path_is_the_natural_spline_through_its_vertices(count):
    vertices = np.cumsum(np.random.default_rng(count).normal(2, 2, (count, 2)) @ [1, 1j])
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(vertices)))])
    expected = CubicSpline(along, vertices, bc_type="natural")(np.arange(0, along[-1], paths.STEP))
    assert paths.dense(vertices) == pytest.approx(expected)


def test_a_single_point_is_kept():
    assert linked(track("once", 3, 3, lambda seconds: seconds + 0j)) == [["once"]]


def test_a_turn_is_linked_and_has_its_heading():
    def circling(seconds):
        return 20 * np.exp(0.3j * seconds)

    points = stitch(pl.concat([track("a", 0, 4, circling), track("b", 7, 10, circling)]), PLANE).points
    assert points.height == 101
    assert np.abs(np.hypot(points["x"], points["y"]) - 20).max() < 0.3
    assert points["heading"][20] == pytest.approx(90 + np.degrees(0.6), abs=1)


def test_a_car_that_stops_for_minutes_stands_still_keeps_its_heading_and_reverses():
    def parking(seconds):
        return 1j * (-0.25 * np.minimum(seconds - 10, 0) ** 2 - 0.1 * np.maximum(seconds - 200, 0) ** 2)

    parts = [track(name, start, stop, parking, 0.2) for name, start, stop in (("a", 0, 90), ("b", 95, 210))]
    points = stitch(pl.concat(parts), PLANE).points
    standing = points.filter((pl.col("timestamp") - START).is_between(20, 190))
    assert points["trajectory_id"].n_unique() == 1
    assert np.hypot(standing["vx"], standing["vy"]).max() < 0.01
    assert (standing["heading"] - 90).abs().max() < 15
    assert points["heading"][-1] == pytest.approx(-90, abs=15)


@pytest.mark.parametrize(("speed", "apart"), [(10, 3.0), (1.3, 0.7)], ids=["cars", "walkers"])
def test_overlaps_and_duplicates_join_and_objects_side_by_side_stay_apart(speed, apart):
    def path(seconds):
        return speed * seconds * np.exp(1j)

    beside = track("beside", 1, 11, lambda seconds: path(seconds) + apart * 1j * np.exp(1j))
    assert linked(track("a", 0, 6, path), track("twin", 1, 4, path), track("b", 4.5, 12, path), beside) == [
        ["beside"],
        ["twin", "a", "b"],
    ]


def test_an_overlap_costs_more_where_tracks_seldom_break():
    points = pl.concat(
        [track(name, *span, lambda seconds: 10j * seconds) for name, span in (("a", (0, 6)), ("b", (4, 9)))]
    )
    often, seldom = (
        stitch(points, Settings(preset="plane", exit_share=share)).links["link_cost"][1] for share in (0.2, 0.9)
    )
    assert seldom - often == pytest.approx(np.log(0.8 / 0.1), abs=0.01)


def test_a_class_is_evidence_and_no_rule():
    def going(name, start, kind, shift=0j):
        return track(name, start, start + 4, lambda seconds: 6 * seconds + shift, object_class=kind)

    assert linked(going("a", 0, "car"), going("b", 7, "truck")) == [["a", "b"]]
    assert ["a", "c"] in linked(going("a", 0, "car"), going("b", 7, "bicycle", 2.4), going("c", 7, "car", -2.6))


def test_a_custom_cost_sees_the_pairs_in_the_streams_units():
    seen = []
    parts = [track(name, start, start + 4, lambda seconds: 6j * seconds) for name, start in (("a", 0), ("b", 6))]
    assert linked(*parts, link_cost=lambda pairs: seen.append(pairs) or pl.lit(1.0)) == [["a"], ["b"]]
    assert seen[0].select("earlier_y", "later_y", "later_vy").row(0) == pytest.approx((24, 36, 6), abs=1e-3)


def test_degrees_need_no_option_and_give_the_same_links_with_degrees_and_metres_a_second():
    points = junction().points
    flat, mapped = stitch(points, PLANE), stitch(on_the_map(points))
    assert chains(mapped.links) == chains(flat.links)
    expected = on_the_map(flat.points)
    for name in ("longitude", "latitude"):
        assert (mapped.points[name] - expected[name]).abs().quantile(0.99) < 1e-6
    assert np.hypot(mapped.points["vx"], mapped.points["vy"]).mean() == pytest.approx(
        np.hypot(flat.points["vx"], flat.points["vy"]).mean(), rel=0.01
    )


def test_a_projected_system_is_named_by_its_code():
    result = stitch(track("a", 0, 5, lambda seconds: 500_000 + 5e6j + 5j * seconds), Settings(crs=32633))
    assert result.points["longitude"].to_list() == pytest.approx([15] * 51)
    for code, message in ((4326, "not projected"), ("EPSG:1", "names no coordinate system")):
        with pytest.raises(NccError, match=message):
            Settings(crs=code)
