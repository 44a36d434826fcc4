"""The views evaluate splines as the exports do."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from tests.engine.test_calibration import ERRORS, misaligned
from tests.support import PRESETS, START, line, site, traffic


def from_sql(db, source, like):
    rows = db.sql(f"SELECT {', '.join(like.columns)} FROM {source} ORDER BY trajectory_id, timestamp")
    return pl.DataFrame(rows, like.schema, orient="row")


@pytest.mark.parametrize("changes", [{}, {"smoothing": 0}, {"sample_rate": 0.7}], ids=str)
@pytest.mark.parametrize("preset", PRESETS)
def test_the_view_and_the_functions_give_the_exported_points(db, preset, changes):
    points, settings = site(preset)
    points = pl.concat([points, line("crawler", 0, 700, speed=0.3, y=900, rate=3)])
    settings = settings.model_copy(update=changes)
    ncc.create_stream(db, "default", settings)
    db.insert(points)
    ncc.run(db, final=True)
    expected = ncc.stitch(points, settings).points.drop("confidence", strict=False)
    assert_frame_equal(from_sql(db, "ncc.trajectory_points", expected), expected, rel_tol=0, abs_tol=2e-5)
    for start in (100.0, 299.0):
        period = f"ncc.points_between('default', to_timestamp({START + start}), to_timestamp({START + start + 2}))"
        within = expected.filter(pl.col("timestamp").is_between(START + start, START + start + 2))
        assert from_sql(db, period, expected)["timestamp"].equals(within["timestamp"])
    for at in (0.0, 100.03, 299.9, 300.0, 650.5):
        found = db.sql(
            "SELECT x FROM ncc.positions_at('default', to_timestamp(%s)) WHERE trajectory_id = 'crawler'", START + at
        )
        assert found == [(pytest.approx(0.3 * at, abs=0.3 if changes else 0.01),)]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_trajectory_that_grows_for_a_long_time_ends_as_one_made_at_once(db, preset):
    parts = [line(f"f{start:04}", start, start + 22, speed=4, y=300, rate=5) for start in range(0, 800, 24)]
    settings = site(preset)[1]
    ncc.create_stream(db, "default", settings)
    for part in range(0, len(parts), 3):
        db.insert(pl.concat(parts[part : part + 3]))
        ncc.run(db)
    ncc.run(db, final=True)
    assert db.value("SELECT count(*) FROM ncc.pieces") == 3
    db.assert_equals_clean_run(pl.concat(parts), settings=settings)


def test_results_take_few_bytes_a_point(db):
    ncc.load(db, line("a", 0, 280, speed=5))
    ncc.run(db, final=True)
    assert (
        db.value(
            "SELECT sum(pg_column_size(x) + pg_column_size(y) + pg_column_size(filled_bits)) / sum(points)::float8"
            " FROM ncc.pieces"
        )
        < 4
    )


def test_cameras_are_corrected_in_a_stream_whose_fragments_stay_as_they_came(db):
    points = misaligned(traffic().points, (700, 1400), ERRORS)
    settings = ncc.Settings(
        sensors=[{"name": f"cam-{place}", "x": x, "y": y, "time": time} for place, (x, y, time) in enumerate(ERRORS)]
    )
    ncc.create_stream(db, "default", settings)
    ncc.load(db, points)
    ncc.run(db, final=True, batch_size=37)
    db.assert_equals_clean_run(points, settings=settings)
    assert db.value("SELECT sum(x) FROM (SELECT unnest(x) x FROM ncc.fragments) f") == pytest.approx(points["x"].sum())


def test_a_position_too_small_for_its_square_breaks_no_view(db):
    db.insert(line("a", 0, 5).with_columns(x=np.where(np.arange(51) % 2, 5e-324, 0.0), y=5e-324))
    ncc.run(db, final=True)
    assert (
        db.value("SELECT max(speed) FROM ncc.trajectory_points")
        == db.value("SELECT mean_speed FROM ncc.trajectory_summaries")
        == 0
    )


@pytest.mark.parametrize("analysed", [False, True])
def test_reading_a_small_stream_does_not_look_costly_enough_to_compile(db, analysed):
    db.insert(traffic().points)
    ncc.run(db, final=True)
    if analysed:
        db.sql("ANALYZE ncc.trajectories, ncc.pieces")
    first = db.value("SELECT min(trajectory_id) FROM ncc.trajectories")
    for source in (
        f"ncc.trajectory_points WHERE stream = 'default' AND trajectory_id = '{first}'",
        "ncc.trajectory_points WHERE stream = 'default'",
        f"ncc.points_between('default', to_timestamp({START}), to_timestamp({START + 3600}))",
        f"ncc.positions_at('default', to_timestamp({START + 100}))",
    ):
        [explained] = db.value(f"EXPLAIN (FORMAT JSON) SELECT * FROM {source} ORDER BY x")
        assert explained["Plan"]["Total Cost"] < db.value("SELECT current_setting('jit_above_cost')::float8"), source
