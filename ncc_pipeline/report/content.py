"""What a report shows, read from the database and thinned to what a screen can take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ncc_pipeline.fragments import Array, concatenated_ranges
from ncc_pipeline.settings import Settings, horizon
from ncc_pipeline.store import statistics, stored_fragments, stored_results, streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.stored_results import Period
from ncc_pipeline.store.streams import Cursor

KINDS = ("fragments", "trajectories")
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31")

_VERTICES = 200_000  # per kind of line, unless there are over half as many lines
_MOST_PER_LINE = 120
_DOUBTFUL = 25
_STANDING = 5.0  # noise can move a line back by this much


@dataclass(frozen=True)
class Content:
    """`fragments` and `trajectories` have `id, timestamp, x, direction, colour`, a line's vertices in order."""

    stream: str
    settings: Settings
    fragments: pl.DataFrame
    trajectories: pl.DataFrame
    fates: dict[str, int]
    doubtful: pl.DataFrame
    batches: list[dict[str, Any]]

    @property
    def directions(self) -> list[int]:
        return sorted(
            {*self.fragments["direction"].unique(), *self.trajectories["direction"].unique()}, reverse=True
        ) or [1]

    @property
    def start(self) -> float:
        first: float | None = self.fragments.select(pl.col("timestamp").min()).item()
        return first or 0.0

    def lines(self, kind: str, direction: int) -> pl.DataFrame:
        every: pl.DataFrame = getattr(self, kind)
        return every.filter(direction=direction)

    def title(self, kind: str, direction: int) -> str:
        way = {1: " towards greater x", -1: " towards lesser x", 0: ""}[direction]
        return f"{kind.capitalize()}{way}: {self.lines(kind, direction)['id'].n_unique():,}"


def gather(database: Database, name: str, period: Period) -> Content:
    with snapshot(database) as connection:
        stream = streams.get(connection, name)
        links = pl.concat(stored_results.links(connection, stream, period))
        count = links["trajectory_id"].n_unique()
        whole = pl.concat(
            _thinned(page.points.rename({"trajectory_id": "id"}), period, count)
            for page in stored_results.whole_trajectories(connection, stream, period)
        )
        after = max(stream.beginning, Cursor(period[0], ""))
        pieces = [
            _thinned(batch.to_points().rename({"fragment_id": "id"}), period, links.height)
            for batch in stored_fragments.read_all(connection, stream, after, period[1] + horizon(stream.settings))
        ]
        batches = statistics.batches(connection, stream, period[0])
    last = next((place for place, batch in enumerate(batches) if batch["cursor_timestamp"] >= period[1]), len(batches))
    parts = pl.concat(pieces) if pieces else whole.clear()
    # A vehicle that stands still shows no direction, but its trajectory does.
    ways = links.join(whole.unique("id"), left_on="trajectory_id", right_on="id").select(
        id="fragment_id", way="direction"
    )
    parts = (
        parts.join(ways, on="id", how="left", maintain_order="left")
        .with_columns(direction=pl.coalesce("way", "direction"))
        .drop("way")
    )
    if stream.settings.preset == "pixels":
        parts, whole = (lines.with_columns(direction=0) for lines in (parts, whole))
    fates = dict.fromkeys(statistics.FATES, 0) | dict(links["fate"].value_counts().rows())
    doubtful = links.drop_nulls("confidence").sort("confidence", "fragment_id").head(_DOUBTFUL)
    return Content(name, stream.settings, parts, whole, fates, doubtful, batches[: last + 1])


def _thinned(points: pl.DataFrame, period: Period, lines: int) -> pl.DataFrame:
    """Evenly spaced vertices of each line, both ends among them."""
    most = min(max(2, _VERTICES // max(lines, 1)), _MOST_PER_LINE)
    shown = points.filter(pl.col("timestamp").is_between(max(period[0], 0), period[1]), pl.col("x").is_finite())
    runs = shown["id"].rle().struct.field("len").to_numpy().astype(np.int64)
    kept = np.minimum(runs, most)
    line = np.repeat(np.arange(len(runs)), kept)
    step = concatenated_ranges(np.zeros_like(kept), kept)
    rows = (np.cumsum(runs) - runs)[line] + step * (runs[line] - 1) // np.maximum(kept[line] - 1, 1)
    moved = (pl.col("x").last() - pl.col("x").first()).over("id")
    return shown.select(pl.col("id", "timestamp", "x").gather(rows)).with_columns(
        direction=pl.when(moved < -_STANDING).then(-1).otherwise(1), colour=pl.Series(line % len(COLOURS))
    )


def polyline(lines: pl.DataFrame, start: float) -> tuple[Array, Array]:
    """Seconds since `start` and x, with a NaN after each line."""
    ends = lines["id"].rle().struct.field("len").cum_sum().to_numpy().astype(np.int64)
    seconds, x = lines["timestamp"].to_numpy() - start, lines["x"].to_numpy()
    return np.insert(seconds, ends, np.nan).astype(np.float32), np.insert(x, ends, np.nan).astype(np.float32)
