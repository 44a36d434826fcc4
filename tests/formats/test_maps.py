"""Degrees through the database, and out to the libraries that people map with."""

import warnings

import geopandas
import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.operations.exporting import export
from tests.engine.test_plane import on_the_map
from tests.support import assert_same, junction, line

POINTS = on_the_map(junction(8, 40).points)


@pytest.fixture
def mapped(db):
    ncc.load(db, POINTS)
    ncc.run(db, final=True)
    return db


def test_sql_takes_degrees_with_no_option_and_gives_them_back(db):
    bare = POINTS.select("fragment_id", "timestamp", "longitude", "latitude")
    for row in bare.group_by("fragment_id").agg(pl.all()).rows():
        db.sql("INSERT INTO ncc.fragments (fragment_id, timestamps, longitude, latitude) VALUES (%s, %s, %s, %s)", *row)
    ncc.run(db, final=True)
    expected = ncc.stitch(bare)
    assert_same(db.results(), expected)
    in_sql = db.sql("SELECT longitude, latitude FROM ncc.trajectory_points ORDER BY trajectory_id, timestamp")
    assert in_sql == expected.points.select("longitude", "latitude").rows()


@pytest.mark.parametrize("name", ["points.geojson", "points.geoparquet", "points.parquet"])
def test_geopandas_and_movingpandas_open_the_points(mapped, tmp_path, name):
    export(mapped, "default", "points", tmp_path / name)
    frame = geopandas.read_file(tmp_path / name) if name.endswith("json") else geopandas.read_parquet(tmp_path / name)
    assert frame.crs.equals("OGC:CRS84", ignore_axis_order=True)
    assert (frame.geometry.x.mean(), frame.geometry.y.mean()) == pytest.approx((13.4, 52.5), abs=1e-3)
    with warnings.catch_warnings(action="ignore"):  # of its optional packages
        import movingpandas

        trajectories = movingpandas.TrajectoryCollection(frame, "trajectory_id", t="time").trajectories
        speeds = {each.id: each.get_length() / each.get_duration().total_seconds() for each in trajectories}
    assert speeds == pytest.approx(
        dict(mapped.sql("SELECT trajectory_id, mean_speed FROM ncc.trajectory_summaries")), rel=0.01
    )


def test_geojson_has_a_line_per_trajectory_with_its_class(mapped, tmp_path):
    export(mapped, "default", "trajectories", tmp_path / "lines.geojson")
    frame = geopandas.read_file(tmp_path / "lines.geojson")
    assert (set(frame.geom_type), len(frame)) == ({"LineString"}, mapped.results().trajectories.height)
    assert "car" in set(frame["object_class"])


def test_a_stream_without_a_map_says_so(db, tmp_path):
    ncc.load(db, line("a", 0, 5))
    ncc.run(db)
    with pytest.raises(ncc.NccError, match="on no map"):
        export(db, "default", "points", tmp_path / "out.geojson")
    with pytest.raises(ncc.NccError, match="on no map"):
        ncc.load(db, POINTS)
