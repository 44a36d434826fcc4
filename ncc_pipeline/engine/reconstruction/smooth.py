"""Reconstruct a batch of trajectories from their fragments."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS, lookahead
from ncc_pipeline.engine.reconstruction.piece_fitting import PIECE, SEAM, Fit, Samples, fit_pieces, sample_rates
from ncc_pipeline.engine.reconstruction.spline import Prior
from ncc_pipeline.fragments import Array, Fragments, T, concatenated_ranges
from ncc_pipeline.results import points_frame
from ncc_pipeline.settings import Settings, engine_unit

_HIGHEST_INFERRED_RATE = 100.0
_LIMIT_MARGIN = 0.995  # so that differences of the rounded output keep to the limit too


@dataclass(frozen=True)
class Reconstruction:
    """`pieces` has a row per piece, with the `start` and `stop` of its samples."""

    pieces: pl.DataFrame
    samples: Samples
    seams: Array  # [piece, channel, coefficient]

    def to_points(self) -> pl.DataFrame:
        return points_frame(self.pieces["trajectory_id"], self.pieces["stop"] - self.pieces["start"], self.arrays())

    def arrays(self) -> dict[str, Array]:
        samples = self.samples
        return {
            "timestamps": samples.times,
            **dict(zip(("x", "y", "lengths", "widths"), samples.positions)),
            **dict(zip(("vx", "vy", "ax", "ay"), (*samples.speeds, *samples.accelerations))),
            "filled": samples.filled,
        }


def reconstruct(
    members: Fragments, settings: Settings, resume: dict[str, tuple[int, Array]] | None = None
) -> Reconstruction:
    """Fit trajectories to clean fragments, whose table names their `trajectory_id`.

    `resume` gives, for some trajectories, the first piece to fit and the seam before it. Of those,
    only the first fragment and the ones that reach into that piece are needed.
    """
    resume = resume or {}
    members = members.with_table(members.table.sort("trajectory_id", "last_timestamp", "fragment_id"))
    spans, times = members.spans, members.points[T]
    trajectories = (
        members.table.with_row_index("row")
        .with_columns(first=times[spans[:, 0]], last=times[spans[:, 1] - 1])
        .group_by("trajectory_id", maintain_order=True)
        .agg(
            pl.col("row", "direction").get(pl.col("first").arg_min()),
            pl.col("first").min(),
            pl.col("last").max(),
            first_member=pl.col("row").first(),
            stop_member=pl.col("row").last() + 1,
        )
    )
    ids = trajectories["trajectory_id"]
    first_pieces = np.array([resume[name][0] if name in resume else 0 for name in ids], np.int64)
    if settings.sample_rate:
        rates = np.full(len(ids), settings.sample_rate)
    else:
        rates = np.minimum(sample_rates(times, spans[trajectories["row"].to_numpy()]), _HIGHEST_INFERRED_RATE)
    owners, pieces = _lay_out(trajectories, first_pieces, rates)

    channels, total = len(members.points) - 1, int(pieces["stop"][-1]) if len(pieces) else 0
    seams = np.full((len(pieces), channels, SEAM), np.nan)
    for index in np.flatnonzero((pieces["number"] > 0) & (pieces["continues"] == 0)):
        seams[index] = resume[ids[int(owners[index])]][1].reshape(channels, SEAM)
    motion = np.empty((2, 2, total), np.float32)
    samples = Samples(np.empty(total), np.empty((channels, total)), motion[0], motion[1], np.ones(total, np.bool_))
    fit_pieces(members.points, spans, pieces, seams, fit_for(settings), samples)
    columns = {name: np.array(pieces[name]) for name in ("number", "start", "stop", "observations", "squares")}
    table = pl.DataFrame({"trajectory_id": ids.gather(owners), **columns, "fitted": pieces["fitted"] != 0})
    return Reconstruction(table, samples, seams)


def _lay_out(trajectories: pl.DataFrame, first_pieces: Array, rates: Array) -> tuple[Array, Array]:
    """The trajectory of each piece, and the pieces with their ticks of the grid."""
    origins, lasts = trajectories["first"].to_numpy(), trajectories["last"].to_numpy()
    ticks = np.floor((lasts - origins) * rates + 0.25).astype(np.int64) + 1
    last_pieces = np.floor((lasts - origins) / PIECE_SECONDS).astype(np.int64)
    last_pieces -= origins + last_pieces * PIECE_SECONDS > lasts  # rounding must not leave a piece without data
    stop_pieces = np.maximum(last_pieces + 1, first_pieces)
    owners = np.repeat(np.arange(len(origins)), stop_pieces - first_pieces)
    pieces = np.zeros(len(owners), PIECE)
    pieces["number"] = number = concatenated_ranges(first_pieces, stop_pieces)
    pieces["continues"] = number > first_pieces[owners]
    for field, column in (("head", "row"), ("first_member",) * 2, ("stop_member",) * 2, ("origin", "first")):
        pieces[field] = trajectories[column].to_numpy()[owners]
    pieces["direction"] = trajectories["direction"].fill_null(0).sign().to_numpy()[owners]
    pieces["rate"] = rates[owners]

    def first_tick(piece: Array) -> Array:
        tick: Array = np.minimum(np.ceil(piece * PIECE_SECONDS * rates[owners]).astype(np.int64), ticks[owners])
        return tick

    pieces["first_tick"] = first_tick(number)
    counts = np.where(number == last_pieces[owners], ticks[owners], first_tick(number + 1)) - pieces["first_tick"]
    pieces["stop"] = np.cumsum(counts)
    pieces["start"] = pieces["stop"] - counts
    return owners, pieces


def fit_for(settings: Settings) -> Fit:
    """The prior is a speed that wanders by `acceleration_noise`, smoothly, and returns to its mean."""
    unit, highway = engine_unit(settings), settings.preset == "highway"
    # Per channel: the noise as a share of the setting, and the seconds over which acceleration and speed persist.
    if highway:
        share, smooth, persist = np.array([[2.2, 0.8], [1.0, 0.6], [12.0, 1.2]])
    else:  # the camera moves too, so a box is far less steady than the person in it
        share, smooth, persist = np.array([[12.0, 12.0, 3.0, 3.0], [0.04] * 4, [0.5] * 4])
    weight = 1 / (share * settings.acceleration_noise / unit) ** 2
    return Fit(
        unit=unit,
        noise=settings.position_noise / unit,
        highway=highway,
        max_acceleration=_LIMIT_MARGIN * settings.max_acceleration / unit,
        spacing=0.5 if highway else 0.125,
        piece_seconds=PIECE_SECONDS,
        lookahead=lookahead(settings),
        prior=Prior(weight / persist**2, weight, weight * smooth**2),
    )
