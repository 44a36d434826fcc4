"""Reconstruct a batch of trajectories as splines."""

from dataclasses import replace

import numpy as np
import polars as pl

from ncc_pipeline import maps
from ncc_pipeline.engine.models.interface import PathPrior
from ncc_pipeline.engine.reconstruction.grid import Grid, lay_out
from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS, Resume, lookahead
from ncc_pipeline.engine.reconstruction.piece_fitting import SEAM, Fit, Members, Output, fit_pieces
from ncc_pipeline.engine.reconstruction.sampling import PIECES, Pieces, cubic, sampled, value_of
from ncc_pipeline.engine.reconstruction.spline import Prior
from ncc_pipeline.fragments import Array, Fragments, T, X, Y
from ncc_pipeline.settings import Settings

SPACING = 0.5  # seconds between knots


def fit_for(settings: Settings, unit: float, path: PathPrior) -> Fit:
    """With smoothing off, the usual spline still gives the speeds and fills the gaps."""
    share, smooth, persist = map(np.array, (path.noise_share, path.acceleration_seconds, path.speed_seconds))
    weight = (settings.smoothing or 1.0) ** 2 / (share * settings.acceleration_noise / unit) ** 2
    prior = Prior(weight / persist**2, weight, weight * smooth**2)
    return Fit(unit, settings.position_noise / unit, path.isotropic, SPACING, PIECE_SECONDS, lookahead(settings), prior)


def fit_splines(
    members: Fragments, resume: Resume, settings: Settings, unit: float, path: PathPrior
) -> tuple[Pieces, Grid]:
    """Members with a time in `guides_until` are no observations, but show the way across a gap that ends then."""
    fit = fit_for(settings, unit, path)
    grid = lay_out(members, resume, settings.sample_rate)
    pieces, table = grid.pieces, grid.members.table
    begins = pieces["number"] * PIECE_SECONDS
    last_tick = (pieces["first_tick"] + pieces["stop"] - pieces["start"] - 1) / pieces["rate"] - begins
    intervals = np.minimum(np.maximum(pieces["seconds"], last_tick) // SPACING + 1, PIECE_SECONDS / SPACING)
    pieces["size"] = intervals + 3
    pieces["first_coefficient"] = np.cumsum(pieces["size"]) - pieces["size"]
    seams = np.full((len(pieces), 2, SEAM), np.nan)
    for index in np.flatnonzero((pieces["number"] > 0) & (pieces["continues"] == 0)):
        seams[index] = resume[grid.ids[int(index)]][1].reshape(2, SEAM)
    guides = grid.members.numbers("guides_until") if "guides_until" in table else np.full(table.height, np.nan)
    output = Output(np.empty((2, pieces["size"].sum())), np.ones(pieces["stop"].max(initial=0), np.bool_), seams)
    fit_pieces(Members(grid.members.points, grid.members.spans, guides), pieces, fit, path.limit, path.still, output)

    def x_at(seconds: Array) -> pl.Series:
        interval = np.clip(seconds // SPACING, 0, intervals - 1).astype(np.int64)
        x = value_of(cubic(output.splines[0], pieces["first_coefficient"] + interval), seconds / SPACING - interval)
        return pl.Series(np.where(pieces["stop"] > pieces["start"], x, np.nan), nan_to_null=True)

    filled = np.concatenate([[0], np.cumsum(output.filled)])
    columns = {
        **{name: np.array(pieces[name]) for name in PIECES if name in (pieces.dtype.names or ())},
        "trajectory_id": grid.ids,
        "piece": np.array(pieces["number"]),
        "points": pieces["stop"] - pieces["start"],
        "filled_points": filled[pieces["stop"]] - filled[pieces["start"]],
        "first_x": x_at(pieces["first_tick"] / pieces["rate"] - begins),
        "last_x": x_at(last_tick),
    }
    described = pl.DataFrame(columns).with_columns(spacing=SPACING, distance=None).select(PIECES.names()).cast(PIECES)
    arrays = {"x": output.splines[0], "y": output.splines[1], "filled": output.filled}
    return Pieces(described, arrays, seams.reshape(len(pieces), 2 * SEAM)), grid


def finished(pieces: Pieces, grid: Grid, settings: Settings) -> Pieces:
    """As observed, if smoothing is off, and with degrees, if there is a map."""
    if not settings.smoothing:
        pieces = _as_observed(sampled(pieces), grid)
    if not settings.crs:
        return pieces
    # A projection is all but linear over a few knots, so a spline's coefficients project as points do.
    longitudes, latitudes = maps.to_degrees(settings.crs, pieces.arrays["x"], pieces.arrays["y"])
    first = longitudes[np.repeat(pieces.spans("size")[:, 0], pieces.column("size"))]
    with np.errstate(invalid="ignore"):  # off the map, they are NaN
        longitudes, latitudes = longitudes - 360 * np.rint((longitudes - first) / 360), latitudes + 0 * latitudes
    return replace(pieces, arrays=pieces.arrays | {"longitudes": longitudes, "latitudes": latitudes})


def _as_observed(pieces: Pieces, grid: Grid) -> Pieces:
    """Put each observed point where its fragment was at that instant. Where fragments overlap, at their mean."""
    times, points, spans = pieces.arrays["timestamps"], grid.members.points, grid.members.spans
    table = grid.members.table
    real = table["guides_until"].is_null().to_numpy() if "guides_until" in table else np.ones(table.height, bool)
    sums = np.zeros((3, len(times)))
    for piece in grid.pieces:
        own, members = times[piece["start"] : piece["stop"]], slice(piece["first_member"], piece["stop_member"])
        for start, stop in spans[members][real[members]]:
            seen = points[:, start:stop]
            low, high = piece["start"] + np.searchsorted(own, seen[T, [0, -1]] + np.array([-0.5, 0.5]) / piece["rate"])
            sums[0, low:high] += 1
            for axis in (X, Y):
                sums[axis, low:high] += np.interp(times[low:high], seen[T], seen[axis])
    observed = ~pieces.arrays["filled"] & (sums[0] > 0)
    for name, axis in (("x", X), ("y", Y)):
        pieces.arrays[name][observed] = sums[axis, observed] / sums[0, observed]
    return replace(
        pieces, table=pieces.table.with_columns(pl.lit(None, pl.Float64).alias(end) for end in ("first_x", "last_x"))
    )
