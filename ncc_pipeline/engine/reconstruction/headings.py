"""Which way an object points, and how far it goes."""

from dataclasses import replace

import numpy as np
import polars as pl

from ncc_pipeline.engine.reconstruction.sampling import Pieces, cubic
from ncc_pipeline.engine.reconstruction.smooth import SPACING
from ncc_pipeline.fragments import Array

_HEADING_SPEED = 0.4  # m/s; a slower object keeps the heading that it had


def with_headings(pieces: Pieces, seconds: Array, metre: float) -> Pieces:
    """Also with the distance covered. A piece in which nothing moves points along x."""
    sizes, count = pieces.column("size"), len(pieces.arrays["x"])
    owner, numbers = np.repeat(np.arange(len(sizes)), sizes), np.arange(count)
    start, stop = pieces.spans("size")[owner].T
    x, y = (cubic(pieces.arrays[axis], np.minimum(numbers, stop - 4)) for axis in "xy")
    step = (x[1] + x[2] / 2 + x[3] / 6) + 1j * (y[1] + y[2] / 2 + y[3] / 6)
    moving = np.abs(step) > _HEADING_SPEED * SPACING * metre
    before = np.maximum.accumulate(np.where(moving, numbers, -1))
    after = np.minimum.accumulate(np.where(moving, numbers, count)[::-1])[::-1]
    way = np.append(step, 1.0)[np.where(before >= start, before, np.where(after < stop, after, count))]
    headings = np.where(moving, np.nan, np.degrees(np.angle(way))).astype(np.float32)
    covered = np.clip(seconds[owner] / SPACING - (numbers - start), 0, 1)
    distance = pl.Series(np.bincount(owner, covered * np.abs(step), len(sizes)), dtype=pl.Float64)
    return replace(
        pieces, table=pieces.table.with_columns(distance=distance), arrays=pieces.arrays | {"headings": headings}
    )
