"""Results on a map: GeoJSON with a line per trajectory, and GeoParquet with a point per row."""

import json
from collections.abc import Iterable
from typing import IO

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.layouts import DEGREES
from ncc_pipeline.results import Stitched

# Without a `crs`, GeoParquet means longitude and latitude in WGS 84.
GEOPARQUET = {
    "geo": json.dumps(
        {
            "version": "1.0.0",
            "primary_column": "geometry",
            "columns": {"geometry": {"encoding": "WKB", "geometry_types": ["Point"]}},
        }
    )
}

_POINT = np.dtype([("little_endian", "u1"), ("kind", "<u4"), ("longitude", "<f8"), ("latitude", "<f8")])


def _located(points: pl.DataFrame) -> pl.DataFrame:
    if "longitude" not in points:
        raise NccError("these results are on no map; that takes fragments with longitude and latitude, or a --crs")
    return points.with_columns(time=(pl.col("timestamp") * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us")))


def with_geometry(points: pl.DataFrame) -> pl.DataFrame:
    """Also with the `time` in UTC, which MovingPandas needs."""
    points, records = _located(points), np.ones(points.height, _POINT)
    for name in DEGREES:
        records[name] = points[name].to_numpy()
    return points.with_columns(geometry=pl.Series(records.view(f"V{_POINT.itemsize}").tolist(), dtype=pl.Binary))


def write_geojson(results: Iterable[Stitched], file: IO[bytes], *, points: bool) -> None:
    """A feature per point, or else a line per trajectory with the `timestamps` of its vertices."""
    file.write(b'{"type": "FeatureCollection", "features": [')
    separator = b"\n"
    for result in results:
        rows = (
            _located(result.points.drop("object_class", strict=False))
            .drop_nulls(DEGREES)
            .with_columns(coordinates=pl.concat_list(pl.col(DEGREES).round(8)))
        )
        if points:
            rows = rows.with_columns(pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%S%.3f")).join(
                result.classes, "trajectory_id", "left", maintain_order="left"
            )
        else:
            lines = (
                rows.group_by("trajectory_id")
                .agg("coordinates", timestamps="timestamp")
                .filter(pl.col("timestamps").list.len() > 1)
            )
            rows = result.trajectories.join(result.classes, "trajectory_id", "left", maintain_order="left")
            rows = rows.join(lines, on="trajectory_id", maintain_order="left")
        geometry = pl.struct(type=pl.lit("Point" if points else "LineString"), coordinates="coordinates")
        features = rows.select(
            type=pl.lit("Feature"), geometry=geometry, properties=pl.struct(pl.exclude("coordinates"))
        )
        for feature in features.write_ndjson().encode().split(b"\n")[:-1]:
            file.write(separator + feature)
            separator = b",\n"
    file.write(b"\n]}\n")
