"""A batch of fragments in columns: what the readers, the store and the engine hand each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ncc_pipeline.errors import NccError

Array = NDArray[Any]

ATTRIBUTES = pl.Schema(
    {
        "length": pl.Float64,
        "width": pl.Float64,
        "direction": pl.Int16,
        "confidence": pl.Float64,
        "object_class": pl.String,
        "sensor": pl.String,
    }
)
TEXTS = ("object_class", "sensor")
T, X, Y, LENGTH, WIDTH, SCORE = range(6)
# The ids of detections that belong to no track. The long ones are -1 without its sign, in 32 and in 64 bits.
UNTRACKED = r"^(?i)(-1(\.0+)?|none|nan|null|<na>|4294967295|18446744073709551615|1\.84467440737\d*e\+?19)$"
LONGEST_ID = 500  # characters
MOST_POINTS = 1_000_000  # in one fragment


@dataclass(frozen=True)
class Fragments:
    """`table` has `fragment_id`, `last_timestamp`, the ATTRIBUTES, and the `start` and `stop` of its points.

    `points` has the rows T, X and Y and, for boxes, LENGTH, WIDTH and SCORE. Where the table says
    `degrees`, X and Y are longitude and latitude. Filtering or sorting the table moves no points.
    """

    table: pl.DataFrame
    points: Array

    def __len__(self) -> int:
        return self.table.height

    @property
    def spans(self) -> Array:
        return np.array(self.table.select("start", "stop").to_numpy(), dtype=np.int64, order="C")

    def with_first_timestamps(self) -> Self:
        """For fragments whose points are in order."""
        return self.with_table(self.table.with_columns(first_timestamp=self.points[T, self.spans[:, 0]]))

    def numbers(self, column: str) -> Array:
        """A column as floats, NaN where it is missing."""
        return np.array(self.table[column].cast(pl.Float64).to_numpy())

    def with_table(self, table: pl.DataFrame) -> Self:
        return replace(self, table=table)

    def in_order(self) -> Self:
        return self.with_table(self.table.sort("last_timestamp", "fragment_id"))

    def copied(self, into: Array | None = None) -> Self:
        """With points of its own, end to end in the order of the table; at the start of a flat buffer, if given."""
        starts, stops = self.spans.T
        table = with_spans(self.table.with_columns(count=stops - starts))
        parts = [self.points[:, start:stop] for start, stop in zip(starts.tolist(), stops.tolist())]
        rows = len(self.points)
        room = None if into is None else into[: rows * (stops - starts).sum()].reshape(rows, -1)
        return type(self)(table, np.concatenate([self.points[:, :0], *parts], axis=1, out=room))

    def to_points(self) -> pl.DataFrame:
        """One row per point."""
        starts, stops = self.spans.T
        rows = concatenated_ranges(starts, stops)
        ids = self.table["fragment_id"].gather(np.repeat(np.arange(len(self)), stops - starts))
        return pl.DataFrame({"fragment_id": ids, **dict(zip(("timestamp", "x", "y"), self.points[:3, rows]))})

    @classmethod
    def concatenated(cls, parts: Sequence[Self]) -> Self:
        before = np.cumsum([0] + [part.points.shape[1] for part in parts]).tolist()
        tables = [part.table.with_columns(pl.col("start", "stop") + shift) for part, shift in zip(parts, before)]
        return cls(pl.concat(tables), np.concatenate([part.points for part in parts], axis=1))

    @classmethod
    def from_points(cls, frame: pl.DataFrame, *, boxes: bool = False) -> Self:
        """Group rows of `fragment_id, timestamp, x, y` and any ATTRIBUTES. `boxes` keeps a size per point."""
        degrees = "x" not in frame.columns and {"longitude", "latitude"} <= set(frame.columns)
        frame = _checked(frame.with_columns(x="longitude", y="latitude") if degrees else frame)
        if boxes and "height" in frame.columns and "length" not in frame.columns:
            frame = frame.rename({"width": "length", "height": "width"}, strict=False).cast({"width": pl.Float64})
        frame, starts = _grouped(frame)
        times, stops = frame["timestamp"].to_numpy(), np.append(starts[1:], frame.height)[: len(starts)]
        lasts = np.maximum.reduceat(np.where(np.isfinite(times), times, 0.0), starts) if len(starts) else times
        table = pl.DataFrame({"fragment_id": frame["fragment_id"].gather(starts), "last_timestamp": lasts.clip(0)})
        table = table.with_columns(
            *(_typical(frame, name, starts) for name in ATTRIBUTES), degrees=degrees, start=starts, stop=stops
        )
        channels = ("timestamp", "x", "y", *(("length", "width", "confidence") if boxes else ()))
        unknown = np.broadcast_to(np.nan, frame.height)
        return cls(table, np.stack([frame[name].to_numpy() if name in frame else unknown for name in channels]))


def _starts(column: pl.Series) -> Array:
    """Of its runs of equal values."""
    lengths = column.rle().struct.field("len").to_numpy().astype(np.int64)
    return np.asarray(np.cumsum(lengths) - lengths)


def _grouped(frame: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """The rows by id and time, and where each id starts. Only the tracks that are out of order are sorted."""
    if not frame["fragment_id"].is_sorted():
        rows = frame.select("fragment_id").with_row_index().group_by("fragment_id").agg("index").sort("fragment_id")
        frame = frame[rows["index"].explode()]
    starts = _starts(frame["fragment_id"])
    times = frame["timestamp"].to_numpy()
    rises = np.append(True, times[1:] > times[:-1])[: len(times)]
    rises[starts] = True
    if rises.all():
        return frame, starts
    stops = np.append(starts[1:], frame.height)
    unsorted = np.unique(np.searchsorted(starts, np.flatnonzero(~rises), side="right") - 1)
    places, order = concatenated_ranges(starts[unsorted], stops[unsorted]), np.arange(frame.height)
    keys = frame.select("timestamp", "x", "y")[places].with_columns(
        owner=np.repeat(unsorted, (stops - starts)[unsorted])
    )
    order[places] = places[keys.select(pl.arg_sort_by("owner", "timestamp", "x", "y")).to_series().to_numpy()]
    return frame[order], starts


def _typical(frame: pl.DataFrame, name: str, starts: Array) -> pl.Series:
    """Per fragment: the median of a size, the commonest text, or the prevailing direction."""
    if name not in frame.columns:
        return pl.repeat(None, len(starts), dtype=ATTRIBUTES[name], eager=True).alias(name)
    column, value = frame[name].cast(pl.String) if name in TEXTS else frame[name].fill_nan(None), pl.col(name)
    if np.isin(_starts(column), starts).all():  # it never changes within a fragment
        column = column.gather(starts)
    else:
        typical = (
            value.drop_nulls().mode().min()
            if name in TEXTS
            else value.mean()
            if name == "direction"
            else value.median()
        )
        owners = np.repeat(np.arange(len(starts)), np.diff(starts, append=frame.height))
        column = (
            column.to_frame().group_by(pl.Series("owner", owners).set_sorted(), maintain_order=True).agg(typical)[name]
        )
    return column.sign().cast(pl.Int16) if name == "direction" else column


def _checked(frame: pl.DataFrame) -> pl.DataFrame:
    if absent := [name for name in ("fragment_id", "timestamp", "x", "y") if name not in frame.columns]:
        raise NccError(f"the frame has no column {', '.join(absent)}; it has {', '.join(frame.columns)}")
    if unnamed := frame["fragment_id"].null_count():
        raise NccError(f"{unnamed} rows have no fragment_id")
    if frame.schema["timestamp"] == pl.Datetime:
        frame = frame.with_columns(ids_and_times(frame))
    numbers = [name for name in ("timestamp", "x", "y", *ATTRIBUTES) if name in frame.columns and name not in TEXTS]
    for name in numbers:
        if not (frame.schema[name].is_numeric() or frame.schema[name] == pl.Null):
            raise NccError(f"the column {name} holds {frame.schema[name]}, not numbers")
    return frame.with_columns(pl.col("fragment_id").cast(pl.String), pl.col(numbers).cast(pl.Float64))


def ids_and_times(frame: pl.DataFrame) -> pl.DataFrame:
    """Of each row, as `from_points` takes them."""
    seconds = (
        pl.col("timestamp").dt.epoch("us") / 1e6 if frame.schema["timestamp"] == pl.Datetime else pl.col("timestamp")
    )
    return frame.select(pl.col("fragment_id").cast(pl.String), seconds.cast(pl.Float64))


def looks_like_degrees(rows: pl.DataFrame) -> bool:
    """Whether x and y are within the range of degrees, and objects creep by a tiny fraction of a unit."""
    x, y, time = pl.col("x"), pl.col("y"), pl.col("timestamp")
    reach, extent = rows.select(
        pl.max_horizontal(x.abs().max(), y.abs().max()), extent=(x.max() - x.min()) + (y.max() - y.min())
    ).row(0)
    if not (rows.height and 0 < extent < 2 and reach <= 360):
        return False
    tracks = rows.group_by("fragment_id").agg(speed=(x.max() - x.min() + y.max() - y.min()) / (time.max() - time.min()))
    return bool(tracks.select(pl.col("speed").filter(pl.col("speed").is_between(1e-9, 1e9)).median() < 1e-3).item())


def with_spans(table: pl.DataFrame) -> pl.DataFrame:
    """Turn a `count` of points per fragment into `start` and `stop`."""
    stop = pl.col("count").cast(pl.Int64).cum_sum()
    return table.with_columns(start=stop - pl.col("count"), stop=stop).drop("count")


def joined(records: Sequence[Array]) -> Array:
    """NumPy joins records field by field; as bytes it is many times faster."""
    return np.concatenate([part.view(np.uint8) for part in records]).view(records[0].dtype)


def concatenated_ranges(starts: Array, stops: Array) -> Array:
    counts = stops - starts
    indices: Array = np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
    return indices


def in_blocks(rows: Array, sizes: Array, size: int) -> list[Array]:
    """Consecutive rows whose sizes add up to about `size`."""
    return np.split(rows, np.flatnonzero(np.diff(np.cumsum(sizes) // size)) + 1)


def first_at_least(values: Array, starts: Array, stops: Array, bounds: Array) -> Array:
    """A binary search in each of many sorted stretches of `values`."""
    low, high = np.array(starts, np.int64), np.array(stops, np.int64)
    while (searching := low < high).any():
        middle = (low + high) // 2
        below = values[np.minimum(middle, len(values) - 1)] < bounds
        low, high = np.where(searching & below, middle + 1, low), np.where(searching & ~below, middle, high)
    return low
