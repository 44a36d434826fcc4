"""Advance a window by a batch of fragments, and say what changed."""

import time
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ncc_pipeline.engine.cleaning import clean
from ncc_pipeline.engine.costs.candidates import LINK, Limits, find_candidates
from ncc_pipeline.engine.costs.custom import LinkCost, custom_costs, installed_link_cost
from ncc_pipeline.engine.costs.model import Model, Summaries, concatenated
from ncc_pipeline.engine.costs.summary import summarise
from ncc_pipeline.engine.solver.bounded import DUPLICATE, Retirement, extend, flow_to_trajectories
from ncc_pipeline.engine.solver.graph import EDGE, GONE, NONE, RESOLUTION, new_graph, new_nodes
from ncc_pipeline.engine.window import DECISIONS, Window
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import Array, Fragments, joined
from ncc_pipeline.settings import Settings

MOST_LINKS = 12  # per fragment; those after the twelfth cheapest are all but never chosen
_SIZE_SAMPLES = 50


@dataclass(frozen=True)
class Advance:
    window: Window
    decisions: pl.DataFrame  # on the batch's fragments
    revisions: pl.DataFrame  # of decisions made in earlier batches
    seconds: dict[str, float]  # per step
    graph_sizes: tuple[Array, Array]  # nodes and edges, at even intervals through the batch


def advance(window: Window, batch: Fragments, settings: Settings, link_cost: LinkCost | None = None) -> Advance:
    """The batch must be in stream order, and come after everything that the window has seen."""
    started = time.perf_counter()
    model, first_new = Model.of(settings), len(window.nodes)
    usable, rejected = clean(batch, settings)
    summaries = concatenated([window.summaries, summarise(usable, model)])
    _check_crowding(summaries.outlines["time"], first_new, model.horizon, settings.max_live_fragments)
    arrivals = _undecided(usable.table).with_columns(first_timestamp=np.array(summaries.outlines["first"][first_new:]))
    before = pl.concat([window.decisions, arrivals], rechunk=True)
    candidates = price(summaries, first_new, before["fragment_id"], settings, link_cost)
    nodes, edges = graph_arrays(window, summaries.outlines, candidates, settings)
    nodes["exceptions"][first_new:] = _reach_past_horizon(summaries.outlines, first_new, window.last_retired, model)
    priced = time.perf_counter()

    rule = Retirement(model.horizon, settings.timeout or np.inf)
    extend(new_graph(nodes, edges), first_new, _duplicates(candidates), rule)
    solved = time.perf_counter()

    after = _decide(before, nodes, settings)
    revised = pl.any_horizontal(after[name][:first_new].ne_missing(before[name][:first_new]) for name in DECISIONS)
    window = replace(window, decisions=after, nodes=nodes, edges=edges, summaries=summaries)
    samples = np.unique(np.linspace(first_new, len(nodes), _SIZE_SAMPLES + 1).astype(np.int64))[1:] - 1
    graph_sizes = window.graph_sizes(samples)
    return Advance(
        window.without_retired(model.horizon),
        pl.concat([after[first_new:], _undecided(rejected).with_columns(fate=pl.lit("rejected"))]),
        after[:first_new].filter(revised),
        {"add_node": priced - started, "find_min_cycle": solved - priced, "clean_graph": time.perf_counter() - solved},
        graph_sizes,
    )


def price(
    summaries: Summaries,
    first_new: int,
    ids: pl.Series,
    settings: Settings,
    link_cost: LinkCost | None = None,
    margin: float = 0.0,
) -> Array:
    """The duplicates, and the links that are cheaper than ending one trajectory and starting another.

    A `margin` adds the links that miss by no more than that.
    """
    model, ceiling = Model.of(settings), settings.enter_cost + settings.exit_cost + margin
    if link_cost is None and settings.link_cost:
        link_cost = installed_link_cost(settings.link_cost)
    if link_cost is None:
        return find_candidates(summaries, first_new, model, Limits(ceiling, MOST_LINKS))
    candidates = find_candidates(summaries, first_new, model, Limits(np.inf, len(ids)))
    links = candidates["inner"] == LINK
    if links.any():
        candidates["cost"][links] = custom_costs(link_cost, candidates[links], summaries, ids, model)
    return np.compress(~links | (candidates["cost"] < ceiling), candidates)


def cost_alone(outlines: Array, settings: Settings) -> Array:
    """Of each fragment as a trajectory by itself, in steps of RESOLUTION."""
    return in_steps(outlines["false_odds"] + settings.inclusion_cost + settings.enter_cost + settings.exit_cost)


def in_steps(costs: Array) -> Array:
    steps: Array = np.rint(costs / RESOLUTION).astype(np.int64)
    return steps


def _check_crowding(times: Array, first_new: int, horizon: float, limit: int) -> None:
    live = np.arange(first_new, len(times)) + 1 - np.searchsorted(times, times[first_new:] - horizon)
    if live.max(initial=0) > limit:
        raise NccError(
            f"more than max_live_fragments ({limit:,}) end within the {horizon:g} s before"
            f" {times[first_new + np.argmax(live > limit)]}; check the unit of time, or raise the setting"
        )


def _undecided(table: pl.DataFrame) -> pl.DataFrame:
    given = ("fragment_id", "last_timestamp", "note")
    return (
        table.select(given)
        .with_columns(pl.lit(None, kind).alias(name) for name, kind in DECISIONS.items() if name not in given)
        .with_columns(pl.col("exceptions").fill_null(0))
        .select(DECISIONS.names())
    )


def graph_arrays(window: Window, outlines: Array, candidates: Array, settings: Settings) -> tuple[Array, Array]:
    """The window's nodes and edges, followed by the new ones: per row its exclusion, then its links."""
    first_new, links = len(window.nodes), candidates["inner"] == LINK
    later = candidates["later"][links] - first_new
    nodes = new_nodes(1 + np.bincount(later, minlength=len(outlines) - first_new), len(window.edges))
    nodes["time"] = outlines["time"][first_new:]
    edges = np.empty(len(nodes) + len(later), EDGE)
    own, linking = nodes["first_edge"] - len(window.edges), np.arange(len(later)) + later + 1
    edges["row"][own] = edges["column"][own] = np.arange(first_new, len(outlines))
    edges["cost"][own] = -cost_alone(outlines[first_new:], settings)
    edges["row"][linking], edges["column"][linking] = later + first_new, candidates["earlier"][links]
    edges["cost"][linking] = in_steps(candidates["cost"][links] - settings.enter_cost - settings.exit_cost)
    return joined([window.nodes, nodes]), joined([window.edges, edges])


def _reach_past_horizon(outlines: Array, first_new: int, last_retired: float, model: Model) -> Array:
    """Whether a fragment that had already retired could have preceded each new one."""
    times = outlines["time"]
    retired = np.searchsorted(times, times[first_new:] - model.horizon)
    newest_retired = np.maximum(np.where(retired > 0, times[retired - 1], -np.inf), last_retired)
    reaches: Array = newest_retired >= outlines["first"][first_new:] - model.max_gap
    return reaches


def _duplicates(candidates: Array) -> Array:
    pairs = candidates[np.flatnonzero(candidates["inner"] != LINK)]
    duplicates = np.empty(len(pairs), DUPLICATE)
    duplicates["found_at"], duplicates["inner"] = pairs["later"], pairs["inner"]
    duplicates["outer"] = pairs["later"] + pairs["earlier"] - pairs["inner"]
    return duplicates


def _decide(before: pl.DataFrame, nodes: Array, settings: Settings) -> pl.DataFrame:
    """Read the decisions off the graph. Where it refers to a fragment that is gone, the old one stands."""
    original, earliest, depth = flow_to_trajectories(nodes)
    column, host, rows = nodes["column"], nodes["host"], np.arange(len(nodes))
    settled = (column == GONE) | (host == GONE)
    ids = pl.col("fragment_id")

    def kept_or(name: str, gone: Array, present: Array, value: pl.Expr | pl.Series) -> pl.Expr:
        return pl.when(pl.Series(gone)).then(pl.col(name)).when(pl.Series(present)).then(value).alias(name)

    head_id = pl.when(pl.Series(settled)).then(pl.col("trajectory_id")).otherwise(ids)
    head_position = pl.when(pl.Series(settled)).then(pl.col("position")).otherwise(0)
    included = pl.Series(column[original] != original)
    linked, predecessor = (column >= 0) & (column != rows), np.maximum(column, 0)
    link_cost = nodes["held_cost"][predecessor] * RESOLUTION + settings.enter_cost + settings.exit_cost
    return before.with_columns(
        kept_or("predecessor_id", column == GONE, linked, ids.gather(predecessor)),
        kept_or("link_cost", column == GONE, linked, pl.Series(link_cost.round(6))),
        kept_or("confidence", column == GONE, linked, pl.Series(nodes["confidence"].round(3))),
        kept_or("duplicate_of", host == GONE, host != NONE, ids.gather(np.maximum(host, 0))),
        trajectory_id=pl.when(included).then(head_id.gather(earliest)),
        position=pl.when(included).then(head_position.gather(earliest) + pl.Series(depth)).cast(pl.Int32),
        exceptions=pl.Series(nodes["exceptions"] > 0).cast(pl.Int16),
    ).with_columns(
        fate=pl.when(pl.col("trajectory_id").is_null()).then(pl.lit("excluded")).otherwise(pl.lit("in_trajectory"))
    )
