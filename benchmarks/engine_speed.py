"""The engine in memory, on the usual workload."""

import math
import tempfile
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numba
import numpy as np
import polars as pl

from benchmarks.databases import NCC
from benchmarks.general_solver import BEND, clarabel_input, clarabel_step, objective, problem_of
from benchmarks.measuring import Row, median_seconds, require, seconds_of, usage_of
from benchmarks.second_opinion import least_cost
from benchmarks.workloads import FULL_SIZE, USUAL
from ncc_pipeline import Settings, calibrate
from ncc_pipeline.engine.association.batches import cost_alone, graph_arrays, in_steps, price
from ncc_pipeline.engine.association.in_memory import associate
from ncc_pipeline.engine.association.solver.graph import NONE, new_graph
from ncc_pipeline.engine.association.solver.search import add_nodes
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.interface import LINK
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.engine.reconstruction.banded import factor, solve
from ncc_pipeline.engine.reconstruction.limits import keep_within_limits
from ncc_pipeline.engine.reconstruction.trajectories import reconstruct
from ncc_pipeline.evaluation.roundabout_simulator import Roundabout, simulate_roundabout
from ncc_pipeline.fragments import Array, Fragments

_PAPERS_RATE = 100  # fragments a second
_SAMPLED_TRAJECTORIES = 500


@numba.njit  # type: ignore[untyped-decorator]
def _solve_program(bands: Array, right: Array, direction: float) -> Array:
    factors, spline = bands.copy(), right.copy()
    factor(factors)
    solve(factors, spline)
    keep_within_limits(bands, right, spline, direction, BEND)
    return spline


def engine(cache: Path) -> Iterator[Row]:
    fragments, _ = prepare(Fragments.from_points(pl.read_parquet(USUAL.files(cache))).in_order(), Settings())
    links = associate(fragments, Settings())
    yield _solver(fragments)
    yield _association("the usual jam", fragments)
    yield _association("the full-size hour", Fragments.from_points(pl.read_parquet(FULL_SIZE.files(cache))))
    members = fragments.table.join(links.select("fragment_id", "trajectory_id").drop_nulls(), on="fragment_id")
    yield from _reconstruction(fragments.with_table(members))


def junction(cache: Path) -> Iterator[Row]:
    """Four roundabouts side by side, each as full as it can be, repeated in time."""
    scene = simulate_roundabout(Roundabout(vehicles=300, seconds=600)).points
    settings, seconds = calibrate(scene, Settings(preset="plane")), []
    for repeats in (2, 20):
        copies = (
            scene.with_columns(
                pl.col("fragment_id") + f"-{turn}-{site}", pl.col("timestamp") + 650 * turn, pl.col("x") + 150 * site
            )
            for turn in range(repeats)
            for site in range(4)
        )
        fragments = Fragments.from_points(pl.concat(copies))
        seconds.append(median_seconds(partial(associate, fragments, settings), 3))
        ratio = f"{seconds[-1] / seconds[0]:.1f} × the time" * (len(seconds) > 1)
        yield Row(
            f"Association on the plane: {len(fragments):,} fragments",
            f"{len(fragments) / seconds[-1]:,.0f} fragments/s",
            "",
            ratio,
        )


def calibration(cache: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        pl.scan_parquet(FULL_SIZE.files(cache)).sink_parquet(f"{folder}/hour.parquet")
        usage = usage_of([NCC, "calibrate", f"{folder}/hour.parquet", "-o", f"{folder}/site.toml"])
        learned = Settings(**tomllib.loads(Path(folder, "site.toml").read_text()))
    yield Row("`ncc calibrate` on the full-size hour", f"{usage.seconds:.0f} s, {usage.megabytes:.0f} MB")
    fragments = Fragments.from_points(pl.read_parquet(FULL_SIZE.files(cache)))
    # In turns, so that a change in the machine's speed meets both.
    turns = [[seconds_of(partial(associate, fragments, each)) for each in (learned, Settings())] for _ in range(5)]
    calibrated, plain = len(fragments) / np.median(turns, axis=0)
    yield Row(
        "… association with its settings",
        f"{calibrated:,.0f} fragments/s",
        f"the defaults, {plain:,.0f}",
        f"{calibrated / plain:.2f} ×",
    )


def _association(name: str, fragments: Fragments) -> Row:
    rate = len(fragments) / median_seconds(lambda: associate(fragments, Settings()))
    baseline, ratio = f"the paper's {_PAPERS_RATE}/s", f"{rate / _PAPERS_RATE:,.0f} ×"
    return Row(f"Association in memory: {name}", f"{rate:,.0f} fragments/s", baseline, ratio)


def _solver(fragments: Fragments) -> Row:
    settings = Settings()
    summaries = model_of(settings).summarise(fragments)
    candidates = price(summaries, 0, fragments.table["fragment_id"], settings)
    links, alone = candidates[candidates["inner"] == LINK], cost_alone(summaries.outlines, settings)
    nodes, edges = graph_arrays(Window.empty(model_of(settings)), summaries.outlines, links, settings)
    earlier, later, costs = np.array(links["earlier"]), np.array(links["later"]), in_steps(links["cost"])

    def online() -> int:
        graph = new_graph(nodes.view(np.uint8).copy().view(nodes.dtype), edges)
        add_nodes(graph, 0, len(nodes))
        return int(alone.sum() + graph.nodes["held_cost"][graph.nodes["holder"] != NONE].sum())

    def offline() -> int:
        return least_cost(alone, earlier, later, costs)

    require(online() == offline(), "the solver's cost equals OR-Tools'")
    ours, theirs = median_seconds(online), median_seconds(offline)
    work = f"Solver: {len(nodes):,} fragments, {len(links):,} links"
    return Row(work, f"{ours * 1e3:.1f} ms", f"OR-Tools, {theirs * 1e3:.0f} ms", f"{theirs / ours:.0f} × faster")


def _reconstruction(members: Fragments) -> Iterator[Row]:
    """Clarabel gets the finished matrices, and only its own set-up and solve are timed."""
    tables = members.table.sort("trajectory_id").partition_by("trajectory_id")
    tables = tables[:: math.ceil(len(tables) / _SAMPLED_TRAJECTORIES)]
    problems = [
        (problem.bands[axis], problem.right[axis], problem.splines[axis], direction)
        for problem in (problem_of(members.with_table(table)) for table in tables)
        for axis, direction in enumerate((1.0, 0.0))
    ]
    inputs = [clarabel_input(bands, free, direction) for bands, _, free, direction in problems]

    def solve_all() -> list[Array]:
        return [_solve_program(bands, right, direction) for bands, right, _, direction in problems]

    for (bands, _, free, _), spline, arguments in zip(problems, solve_all(), inputs):
        found = objective(bands, free, spline), objective(bands, free, free + clarabel_step(arguments))
        require(math.isclose(*found, rel_tol=1e-4, abs_tol=1e-3), "the objective equals Clarabel's")
    sample = members.with_table(pl.concat(tables))
    points = reconstruct(sample, {}, Settings()).table["points"].sum()
    ours = median_seconds(lambda: reconstruct(sample, {}, Settings()))
    theirs = median_seconds(lambda: [clarabel_step(arguments) for arguments in inputs], 3)
    for work, seconds in (
        (f"Reconstruction's quadratic programs: {len(tables)} trajectories", median_seconds(solve_all)),
        (f"… with robust weights, offsets and {points:,} output points", ours),
    ):
        yield Row(work, f"{seconds:.3f} s", f"Clarabel, {theirs:.2f} s", f"{theirs / seconds:.0f} × faster")
