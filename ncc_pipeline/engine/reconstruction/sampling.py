"""Pieces of trajectories, and the points that they stand for.

A piece is a cubic B-spline, or plain points. The arithmetic is that of `ncc.piece_points` in SQL,
step for step, so that the views and the exports agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ncc_pipeline.engine.reconstruction.layout import PIECE_SECONDS
from ncc_pipeline.fragments import Array, concatenated_ranges
from ncc_pipeline.settings import Settings, preset_of

PIECES = pl.Schema(
    {
        "trajectory_id": pl.String,
        "piece": pl.Int64,
        "points": pl.Int64,
        "filled_points": pl.Int64,
        "observations": pl.Int64,
        "squares": pl.Float64,
        "fitted": pl.Boolean,
        "first_x": pl.Float64,
        "last_x": pl.Float64,
        "distance": pl.Float64,
        "origin": pl.Float64,
        "rate": pl.Float64,
        "first_tick": pl.Int64,
        "spacing": pl.Float64,  # null unless it is a spline
        "size": pl.Int64,  # of its arrays, but for `filled`
    }
)
_OF_EVERY_POINT = {
    "timestamps": "f8",
    "x": "f8",
    "y": "f8",
    "vx": "f4",
    "vy": "f4",
    "ax": "f4",
    "ay": "f4",
    "filled": "b1",
}
_OF_BOXES = {"lengths": "f8", "widths": "f8", "confidences": "f8"}
_OF_HEADINGS = {"headings": "f4"}
_OF_MAPS = {"longitudes": "f8", "latitudes": "f8"}
ARRAYS = _OF_EVERY_POINT | _OF_BOXES | _OF_HEADINGS | _OF_MAPS


@dataclass(frozen=True)
class Pieces:
    """`table` has the columns of PIECES, and `arrays` some of ARRAYS, the pieces end to end."""

    table: pl.DataFrame
    arrays: dict[str, Array]
    seams: Array  # per piece, what the next one starts from

    @property
    def are_splines(self) -> bool:
        return "timestamps" not in self.arrays

    def spans(self, count: str) -> Array:
        stops = np.cumsum(self.table[count].to_numpy())
        return np.stack([stops - self.table[count].to_numpy(), stops], axis=1)

    def column(self, name: str) -> Array:
        return self.table[name].to_numpy()


def cubic(coefficients: Array, first: Array) -> tuple[Array, Array, Array, Array]:
    """Of the knot intervals that start at these coefficients: the level, slope, bend and jerk."""
    one, two, three, four = (coefficients[first + place] for place in range(4))
    return two, (three - one) / 2, three - two - (two - one), four - one - 3 * (three - two)


def value_of(terms: Sequence[Array], share: Array) -> Array:
    level, slope, bend, jerk = terms
    value: Array = level + (bend / 6 + share * (slope + share * (bend / 2 + share * (jerk / 6))))
    return value


def tick_times(origin: Array | float, ticks: Array, rate: Array | float) -> Array:
    """Whole microseconds, so that a time that was observed comes back as the same number."""
    times: Array = np.rint((origin + ticks * (1 / rate)) * 1e6) / 1e6
    return times


def sampled(pieces: Pieces) -> Pieces:
    """The same pieces, as points."""
    if not pieces.are_splines:
        return pieces
    intervals = pieces.column("size") - 3
    owner = np.repeat(np.arange(len(intervals)), intervals)
    interval = concatenated_ranges(np.zeros_like(intervals), intervals)
    begins, spacing, rate = PIECE_SECONDS * pieces.column("piece"), pieces.column("spacing"), pieces.column("rate")
    start, stop = (np.ceil((begins[owner] + (interval + edge) * spacing[owner]) * rate[owner]) for edge in (0, 1))
    end = (pieces.column("first_tick") + pieces.column("points"))[owner]
    stop = np.maximum(start, np.where(interval < intervals[owner] - 1, np.minimum(stop, end), end))
    counts, first = (stop - start).astype(np.int64), pieces.spans("size")[owner, 0] + interval

    ticks = concatenated_ranges(start.astype(np.int64), stop.astype(np.int64))
    begins, spacing, rate, origin = (
        np.repeat(each, pieces.column("points")) for each in (begins, spacing, rate, pieces.column("origin"))
    )
    share = (ticks * (1 / rate) - begins) / spacing - np.repeat(interval, counts)
    arrays, slopes = {"timestamps": tick_times(origin, ticks, rate), "filled": pieces.arrays["filled"]}, {}
    for name in {"x", "y", *_OF_MAPS} & set(pieces.arrays):
        _, slope, bend, jerk = terms = [np.repeat(term, counts) for term in cubic(pieces.arrays[name], first)]
        arrays[name] = value_of(terms, share)
        if name not in _OF_MAPS:
            slopes[name] = slope + share * (bend + share * (jerk / 2))
            arrays[f"v{name}"], arrays[f"a{name}"] = slopes[name] / spacing, (bend + share * jerk) / (spacing * spacing)
    if "headings" in pieces.arrays:
        held = np.repeat(pieces.arrays["headings"][first], counts)
        arrays["headings"] = np.where(np.isnan(held), np.degrees(np.arctan2(slopes["y"], slopes["x"])), held)
    table = pieces.table.with_columns(size="points", spacing=pl.lit(None, pl.Float64))
    return replace(pieces, table=table, arrays=arrays)


def to_points(parts: Sequence[Pieces], settings: Settings) -> pl.DataFrame:
    """A row per point, with the columns that these settings give."""
    preset = preset_of(settings)
    optional = ((_OF_BOXES, preset.boxes), (_OF_HEADINGS, preset.headings), (_OF_MAPS, settings.crs))
    kinds = _OF_EVERY_POINT | {name: kind for some, wanted in optional if wanted for name, kind in some.items()}
    frames = []
    for part in map(sampled, parts or [Pieces(PIECES.to_frame(), {"timestamps": np.zeros(0)}, np.zeros((0, 0)))]):
        owners = np.repeat(np.arange(part.table.height), part.column("points"))
        unknown = np.broadcast_to(np.nan, len(owners))
        columns = {name.removesuffix("s"): np.asarray(part.arrays.get(name, unknown), kinds[name]) for name in kinds}
        if settings.crs:
            columns["longitude"] = columns["longitude"] - 360 * np.rint(columns["longitude"] / 360)
        ids = part.table["trajectory_id"].gather(owners)
        frames.append(pl.DataFrame({"trajectory_id": ids, **columns}, nan_to_null=True))
    return pl.concat(frames)
