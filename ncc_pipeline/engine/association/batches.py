"""Advance a window by a batch of fragments, and say what changed."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.custom_costs import LinkCost, custom_costs, installed_link_cost
from ncc_pipeline.engine.association.solver.bounded import DUPLICATE, Retirement, extend, flow_to_trajectories
from ncc_pipeline.engine.association.solver.graph import EDGE, GONE, NONE, RESOLUTION, new_graph, new_nodes
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.jit import working_time
from ncc_pipeline.engine.models.interface import LINK, Limits, Summaries, concatenated
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import Array, Fragments, joined
from ncc_pipeline.results import DECISIONS
from ncc_pipeline.settings import Settings, horizon

MOST_LINKS = 12  # per fragment; those after the twelfth cheapest are all but never chosen
_SIZE_SAMPLES = 50


@dataclass(frozen=True)
class Advance:
    window: Window
    usable: Fragments  # the batch, cleaned
    decisions: pl.DataFrame  # on the batch's fragments
    revisions: pl.DataFrame  # of decisions made in earlier batches
    seconds: dict[str, float]  # per step
    graph_sizes: tuple[Array, Array]  # nodes and edges, at even intervals through the batch
    outcomes: dict[str, int]  # the change in the number of links, duplicates, exclusions and rejections


def advance(window: Window, batch: Fragments, settings: Settings, link_cost: LinkCost | None = None) -> Advance:
    """The batch must be in stream order, and come after everything that the window has seen."""
    started = working_time()
    model, first_new = model_of(settings), len(window.nodes)
    usable, rejected = prepare(batch, settings)
    summaries = concatenated([window.summaries, model.summarise(usable)])
    _check_crowding(summaries.outlines["time"], first_new, horizon(settings), settings.max_live_fragments)
    arrivals = _undecided(usable.table).with_columns(first_timestamp=np.array(summaries.outlines["first"][first_new:]))
    before = pl.concat([window.decisions, arrivals], rechunk=True)
    candidates = price(summaries, first_new, before["fragment_id"], settings, link_cost)
    candidates = sparing_settled(candidates, window)
    nodes, edges = graph_arrays(window, summaries.outlines, candidates, settings)
    nodes["exceptions"][first_new:] = _reach_past_horizon(summaries.outlines, first_new, window.last_retired, settings)
    priced = working_time()

    rule = Retirement(horizon(settings), settings.timeout or np.inf)
    extend(new_graph(nodes, edges), first_new, _duplicates(candidates), rule)
    solved = working_time()

    after = _decide(before, nodes, settings)
    revised = pl.any_horizontal(after[name][:first_new].ne_missing(before[name][:first_new]) for name in DECISIONS)
    window = replace(window, decisions=after, nodes=nodes, edges=edges, summaries=summaries)
    samples = np.unique(np.linspace(first_new, len(nodes), _SIZE_SAMPLES + 1).astype(np.int64))[1:] - 1
    graph_sizes = window.graph_sizes(samples)
    return Advance(
        window.without_retired(horizon(settings)),
        usable,
        pl.concat([after[first_new:], _undecided(rejected).with_columns(fate=pl.lit("rejected"))]),
        after[:first_new].filter(revised),
        {"add_node": priced - started, "find_min_cycle": solved - priced, "clean_graph": working_time() - solved},
        graph_sizes,
        {name: count - outcomes(before)[name] for name, count in outcomes(after).items()}
        | {"rejected": rejected.height},
    )


def outcomes(decisions: pl.DataFrame) -> dict[str, int]:
    return {
        "links": decisions["predecessor_id"].count(),
        "duplicates": decisions["duplicate_of"].count(),
        **{fate: int((decisions["fate"] == fate).sum()) for fate in ("excluded", "rejected")},
    }


def sparing_settled(candidates: Array, window: Window) -> Array:
    """A settled fragment, which is a row without edges, cannot become a duplicate."""
    settled = np.flatnonzero(window.nodes["first_edge"] == window.nodes["stop_edge"])
    spared = np.isin(candidates["inner"], settled, kind="table")
    return np.compress(~spared, candidates) if spared.any() else candidates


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
    model, ceiling = model_of(settings), settings.enter_cost + settings.exit_cost + margin
    if link_cost is None and settings.link_cost:
        link_cost = installed_link_cost(settings.link_cost)
    limits = Limits(np.inf, len(ids)) if link_cost else Limits(ceiling + settings.link_bonus, MOST_LINKS)
    candidates = model.candidates(summaries, first_new, limits)
    links = candidates["inner"] == LINK
    if link_cost and links.any():
        candidates["cost"][links] = custom_costs(link_cost, candidates[links], summaries, ids, model)
    if settings.link_bonus:
        candidates["cost"][links] -= settings.link_bonus
    return np.compress(~links | (candidates["cost"] < ceiling), candidates) if link_cost else candidates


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


def _reach_past_horizon(outlines: Array, first_new: int, last_retired: float, settings: Settings) -> Array:
    """Whether a fragment that had already retired could have preceded each new one."""
    times = outlines["time"]
    retired = np.searchsorted(times, times[first_new:] - horizon(settings))
    newest_retired = np.maximum(np.where(retired > 0, times[retired - 1], -np.inf), last_retired)
    reaches: Array = newest_retired >= outlines["first"][first_new:] - settings.max_gap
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
