"""What a report shows, thinned to what a screen can take."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.batches import price
from ncc_pipeline.engine.calibration.checks import SAMPLE, misfits
from ncc_pipeline.engine.models.interface import LINK, Summaries, concatenated
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Array, Fragments, concatenated_ranges
from ncc_pipeline.operations.files import StitchedFile
from ncc_pipeline.parameters.plane import Gate
from ncc_pipeline.pipeline import notices
from ncc_pipeline.settings import Settings, horizon, preset_of
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.input import stored_fragments
from ncc_pipeline.store.results import stored_results
from ncc_pipeline.store.results.stored_results import ALWAYS, Period
from ncc_pipeline.store.streams import Cursor
from ncc_pipeline.store.upkeep import statistics

KINDS = ("fragments", "trajectories")
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31")

_VERTICES = 200_000  # per kind of line, unless there are over half as many lines
_MOST_PER_LINE = 120
_DOUBTFUL, _RIVALS, _NEAR_MISS = 25, 4, 4.0
_SELDOM = 0.25
_STANDING = 5.0  # noise can move a line back by this much


@dataclass(frozen=True)
class Content:
    """`fragments` and `trajectories` have a row per vertex of a line, in order.

    Their columns are `id, timestamp, x, y, filled, speed, direction, colour`.
    """

    title: str
    settings: Settings
    fragments: pl.DataFrame
    trajectories: pl.DataFrame
    fates: dict[str, int]
    doubtful: list[dict[str, Any]]  # links, each with the ids of its `rivals`
    warnings: tuple[str, ...] = ()
    batches: tuple[dict[str, Any], ...] = ()

    @property
    def plan_view(self) -> bool:
        return preset_of(self.settings).plan_view

    @property
    def directions(self) -> list[int]:
        return sorted(
            {*self.fragments["direction"].unique(), *self.trajectories["direction"].unique()}, reverse=True
        ) or [1]

    @property
    def start(self) -> float:
        firsts = (lines.select(pl.col("timestamp").min()).item() for lines in (self.fragments, self.trajectories))
        return min((first for first in firsts if first is not None), default=0.0)

    @property
    def gates(self) -> dict[str, list[Gate]]:
        """The entries and exits that were learned, but for those that few objects use."""
        entries, exits = self.settings.entries, self.settings.exits
        busiest = max((gate.weight for gate in entries), default=0.0)
        return {
            "entries": [gate for gate in entries if gate.weight > _SELDOM * busiest / 2],
            "exits": [gate for gate in exits if gate.weight > _SELDOM],
        }

    def lines(self, kind: str, direction: int) -> pl.DataFrame:
        every: pl.DataFrame = getattr(self, kind)
        return every.filter(direction=direction)

    def heading(self, kind: str, direction: int) -> str:
        way = {1: " towards greater x", -1: " towards lesser x", 0: ""}[direction]
        return f"{kind.capitalize()}{way}: {self.lines(kind, direction)['id'].n_unique():,}"


def of_stream(database: Database, name: str, period: Period) -> Content:
    with snapshot(database) as connection:
        stream = streams.get(connection, name)
        links = pl.concat(stored_results.links(connection, stream, period))
        pages = (page.points for page in stored_results.whole_trajectories(connection, stream, period))
        after, until = max(stream.beginning, Cursor(period[0], "")), period[1] + horizon(stream.settings)
        batches = stored_fragments.read_all(connection, stream, after, until)
        content = _content(f"Stream {name}", stream.settings, links, pages, batches, period)
        warnings = (*notices.faults(connection, stream), *notices.cautions(connection, stream))
        log = statistics.batches(connection, stream, period[0])
    last = next((place for place, batch in enumerate(log) if batch["cursor_timestamp"] >= period[1]), len(log))
    return replace(content, warnings=warnings, batches=tuple(log[: last + 1]))


def of_file(done: StitchedFile) -> Content:
    links, fragments = done.result.links, done.inputs.fragments.in_order()
    content = _content(done.inputs.name, done.settings, links, [done.result.points], [fragments.copied()], ALWAYS)
    newest = fragments.with_table(fragments.table.tail(SAMPLE))
    return replace(content, warnings=tuple(misfits(newest, links, done.settings, calibrated=bool(done.calibration))))


def _content(
    title: str,
    settings: Settings,
    links: pl.DataFrame,
    pages: Iterable[pl.DataFrame],
    batches: Iterable[Fragments],
    period: Period,
) -> Content:
    model, count = model_of(settings), links["trajectory_id"].n_unique()
    whole = pl.concat(_thinned(points.rename({"trajectory_id": "id"}), period, count) for points in pages)
    doubtful = links.drop_nulls("confidence").sort("confidence", "fragment_id").head(_DOUBTFUL)
    lines, ids, summaries = [whole.clear()], [pl.Series(dtype=pl.String)], [model.no_summaries()]
    for usable, _ in (prepare(batch, settings) for batch in batches):
        lines.append(
            _thinned(usable.to_points().rename({"fragment_id": "id"}).with_columns(filled=False), period, links.height)
        )
        if doubtful.height:
            ids.append(usable.table["fragment_id"])
            summaries.append(model.summarise(usable))
    # A vehicle that stands still shows no direction, but its trajectory does.
    ways = links.join(whole.unique("id"), left_on="trajectory_id", right_on="id").select(
        id="fragment_id", way="direction"
    )
    parts = pl.concat(lines).join(ways, on="id", how="left", maintain_order="left")
    parts = parts.with_columns(direction=pl.coalesce("way", "direction")).drop("way")
    if preset_of(settings).plan_view:
        parts, whole = (each.with_columns(direction=0) for each in (parts, whole))
    fates = dict.fromkeys(statistics.FATES, 0) | dict(links["fate"].value_counts().rows())
    return Content(
        title, settings, parts, whole, fates, _with_rivals(doubtful, pl.concat(ids), concatenated(summaries), settings)
    )


def _with_rivals(links: pl.DataFrame, ids: pl.Series, summaries: Summaries, settings: Settings) -> list[dict[str, Any]]:
    """The rivals are the other fragments that either end might have joined, cheapest first."""
    if links.is_empty():
        return []
    # Showing a report must not need the package of a custom cost.
    found = price(summaries, 0, ids, settings.model_copy(update={"link_cost": None}), margin=_NEAR_MISS)
    found = found[found["inner"] == LINK]
    pairs = pl.DataFrame({side: ids.gather(np.array(found[side])) for side in ("earlier", "later")}).with_columns(
        cost=np.array(found["cost"])
    )
    rows = links.rows(named=True)
    for link in rows:
        same_earlier, same_later = pl.col("earlier") == link["predecessor_id"], pl.col("later") == link["fragment_id"]
        rivals = pairs.filter(same_earlier ^ same_later).sort("cost").head(_RIVALS)
        link["rivals"] = rivals.select(pl.when(same_earlier).then("later").otherwise("earlier")).to_series().to_list()
    return rows


def _thinned(points: pl.DataFrame, period: Period, lines: int) -> pl.DataFrame:
    """Evenly spaced vertices of each line, both ends among them."""
    most = min(max(2, _VERTICES // max(lines, 1)), _MOST_PER_LINE)
    shown = points.filter(pl.col("timestamp").is_between(max(period[0], 0), period[1]))
    runs = shown["id"].rle().struct.field("len").to_numpy().astype(np.int64)
    kept = np.minimum(runs, most)
    line = np.repeat(np.arange(len(runs)), kept)
    step = concatenated_ranges(np.zeros_like(kept), kept)
    rows = (np.cumsum(runs) - runs)[line] + step * (runs[line] - 1) // np.maximum(kept[line] - 1, 1)
    moved = (pl.col("x").last() - pl.col("x").first()).over("id")
    x, time = (
        pl.col(name).shift(-3).fill_null(pl.col(name).last()) - pl.col(name).shift(3).fill_null(pl.col(name).first())
        for name in ("x", "timestamp")
    )
    return shown.select(pl.col("id", "timestamp", "x", "y", "filled").gather(rows)).with_columns(
        speed=(x / time).abs().fill_nan(0.0).over("id"),
        direction=pl.when(moved < -_STANDING).then(-1).otherwise(1),
        colour=pl.Series(line % len(COLOURS)),
    )


def polyline(lines: pl.DataFrame, values: pl.Expr) -> Array:
    """A value for each vertex, with a NaN after each line."""
    ends = lines["id"].rle().struct.field("len").cum_sum().to_numpy().astype(np.int64)
    return np.insert(lines.select(values.cast(pl.Float64)).to_series().to_numpy(), ends, np.nan)
