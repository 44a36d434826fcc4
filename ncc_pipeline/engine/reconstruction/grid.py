"""Lay out each trajectory's instants, and divide them into pieces."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS, Resume
from ncc_pipeline.fragments import Array, Fragments, T, concatenated_ranges

PIECE = np.dtype(
    [
        *((name, "i8") for name in ("number", "head", "first_member", "stop_member", "first_tick", "start", "stop")),
        *((name, "f8") for name in ("origin", "seconds", "rate", "direction", "squares")),
        *((name, "i8") for name in ("observations", "fitted", "continues", "first_coefficient", "size")),
    ]
)

_HIGHEST_INFERRED_RATE = 100.0
_RATE_POINTS = 200


@dataclass(frozen=True)
class Grid:
    members: Fragments  # by trajectory, then in stream order
    ids: pl.Series  # of each piece's trajectory
    pieces: Array  # with the `start` and `stop` of their points, and the `seconds` that they last


def lay_out(members: Fragments, resume: Resume, sample_rate: float | None) -> Grid:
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
    rates = (
        np.full(len(ids), sample_rate) if sample_rate else sample_rates(times, spans[trajectories["row"].to_numpy()])
    )
    owners, pieces = _divide(trajectories, first_pieces, rates)
    return Grid(members, ids.gather(owners), pieces)


def sample_rates(times: Array, spans: Array) -> Array:
    """Per fragment, its points per second without the holes; a whole number if it is about that."""
    places = spans[:, :1] + np.arange(_RATE_POINTS)
    steps = np.diff(np.where(places < spans[:, 1:], times[np.minimum(places, len(times) - 1)], np.nan), axis=1)
    middle = (np.minimum(spans[:, 1:] - spans[:, :1], _RATE_POINTS) - 2) // 2
    regular = steps < 1.5 * np.take_along_axis(np.sort(steps, axis=1), middle, axis=1)
    seconds = np.cumsum(np.where(regular, steps, 0), axis=1)[:, -1]
    rates = np.divide(regular.sum(axis=1), seconds, out=np.full(len(spans), np.inf), where=seconds > 0)
    rates = np.minimum(rates, _HIGHEST_INFERRED_RATE)
    return np.asarray(np.where(np.abs(rates - np.rint(rates)) < 5e-4 * rates, np.rint(rates), rates))


def _divide(trajectories: pl.DataFrame, first_pieces: Array, rates: Array) -> tuple[Array, Array]:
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
    pieces["seconds"] = np.minimum((lasts - origins)[owners] - number * PIECE_SECONDS, PIECE_SECONDS)

    def first_tick(piece: Array) -> Array:
        tick: Array = np.minimum(np.ceil(piece * PIECE_SECONDS * rates[owners]).astype(np.int64), ticks[owners])
        return tick

    pieces["first_tick"] = first_tick(number)
    counts = np.where(number == last_pieces[owners], ticks[owners], first_tick(number + 1)) - pieces["first_tick"]
    pieces["stop"] = np.cumsum(counts)
    pieces["start"] = pieces["stop"] - counts
    return owners, pieces
