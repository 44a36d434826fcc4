"""OR-Tools as a second opinion on the least cost of a graph, and the speed of `ncc verify`'s own check against it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from benchmarks.measuring import Row, median_seconds, require
from benchmarks.workloads import USUAL
from ncc_pipeline import Settings
from ncc_pipeline.analysis.negative_cycles import least_cost_from
from ncc_pipeline.engine.association.batches import cost_alone, in_steps, price
from ncc_pipeline.engine.models.interface import LINK
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Array, Fragments

_LOST_SHARE = 0.01  # of the links, in a solution that is not optimal


def least_cost(
    inclusion: Array, earlier: Array, later: Array, link_costs: Array, enter: Array | int = 0, leave: Array | int = 0
) -> int:
    return int(_solved(inclusion, earlier, later, link_costs, enter, leave).optimal_cost())


def optimal_solution(inclusion: Array, earlier: Array, later: Array, link_costs: Array) -> tuple[Array, Array]:
    """Which fragments it includes, and which links it takes."""
    flow, count = _solved(inclusion, earlier, later, link_costs, 0, 0), len(inclusion)
    carries = flow.flows(np.arange(flow.num_arcs())) > 0
    return carries[count : 2 * count], carries[3 * count :]


def _solved(
    inclusion: Array, earlier: Array, later: Array, link_costs: Array, enter: Array | int, leave: Array | int
) -> SimpleMinCostFlow:
    """The paper's circulation, with integer costs. Fragment k has the nodes 2k + 1 and 2k + 2; node 0 is the dummy."""
    pre = 2 * np.arange(len(inclusion)) + 1
    post, dummy = pre + 1, np.zeros_like(pre)
    tails = np.concatenate([dummy, pre, post, post[earlier]])
    heads = np.concatenate([pre, post, dummy, pre[later]])
    costs = np.concatenate([dummy + enter, inclusion, dummy + leave, link_costs])
    flow = SimpleMinCostFlow()
    flow.add_arcs_with_capacity_and_unit_cost(tails, heads, np.ones_like(tails), costs)
    require(flow.solve() == flow.OPTIMAL, "OR-Tools solves the graph")
    return flow


def verify(cache: Path) -> Iterator[Row]:
    """The solving alone: reading and pricing the fragments are the same for both."""
    graph = _usual_graph(cache)
    included, linked = optimal_solution(*graph)
    optimum, theirs = least_cost(*graph), median_seconds(partial(least_cost, *graph))
    kept = np.random.default_rng(0).random(len(linked)) >= _LOST_SHARE
    for work, links in (
        (f"`ncc verify`'s solving: {len(included):,} fragments, {len(linked):,} links", linked),
        (f"… when {_LOST_SHARE:.0%} of the stored links are lost", linked & kept),
        ("… when all are lost", np.zeros_like(linked)),
    ):
        check = partial(least_cost_from, included, links, *graph)
        require(check() == optimum, "the optimum that `ncc verify` finds equals OR-Tools'")
        ours = median_seconds(check)
        yield Row(work, f"{ours * 1e3:.0f} ms", f"OR-Tools, {theirs * 1e3:.0f} ms", f"{theirs / ours:.1f} × as fast")


def _usual_graph(cache: Path) -> tuple[Array, Array, Array, Array]:
    settings = Settings()
    fragments, _ = prepare(Fragments.from_points(pl.read_parquet(USUAL.files(cache))).in_order(), settings)
    summaries = model_of(settings).summarise(fragments)
    candidates = price(summaries, 0, fragments.table["fragment_id"], settings)
    links = candidates[candidates["inner"] == LINK]
    link_costs = in_steps(links["cost"] - settings.enter_cost - settings.exit_cost)
    return cost_alone(summaries.outlines, settings), np.array(links["earlier"]), np.array(links["later"]), link_costs
