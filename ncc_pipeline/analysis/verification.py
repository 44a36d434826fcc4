"""Check a stream against the optimum of its whole graph, and account for every fragment."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.analysis.negative_cycles import least_cost_from
from ncc_pipeline.engine.association.batches import cost_alone, in_steps, price, sparing_settled
from ncc_pipeline.engine.association.solver.graph import NONE, RESOLUTION
from ncc_pipeline.engine.models.interface import LINK, Summaries, concatenated
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.errors import NccError
from ncc_pipeline.pipeline.history import window_from_decisions
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.results import DECISIONS
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.input import stored_fragments
from ncc_pipeline.store.progress import checkpoints
from ncc_pipeline.store.results import decisions
from ncc_pipeline.store.streams import Cursor, Stream
from ncc_pipeline.store.upkeep import statistics


@dataclass(frozen=True)
class Verification:
    fates: dict[str, int]
    links: int  # in the graph
    stored_cost: float
    optimal_cost: float
    exceptions: int
    problems: list[str]
    settled_before: float  # what ends before this was taken as it is


def processed(
    connection: sa.Connection, stream: Stream, after: Cursor, until: float, progress: Progress = silent
) -> tuple[pl.DataFrame, Summaries]:
    """The decisions and summaries of the fragments that association took in, in stream order."""
    model = model_of(stream.settings)
    decided, summaries = [DECISIONS.to_frame()], [model.no_summaries()]
    for batch in stored_fragments.read_all(connection, stream, after, min(until, stream.cursor.timestamp)):
        usable, _ = prepare(batch, stream.settings)
        stored = decisions.read(connection, stream.name, usable.table["fragment_id"]).drop("ends")
        table = usable.table.join(stored, on="fragment_id", how="semi", maintain_order="left")
        decided.append(table.select("fragment_id").join(stored, on="fragment_id", maintain_order="left"))
        summaries.append(model.summarise(usable.with_table(table)))
        progress("reading", len(batch), None)
    return pl.concat(decided), concatenated(summaries)


def verify(database: Database, name: str, progress: Progress = silent) -> Verification:
    with snapshot(database) as connection:
        stream = streams.get(connection, name)
        if edits := statistics.unrepaired_edits(connection, stream):
            raise NccError(f"{edits:,} processed fragments have been edited or deleted since; see `ncc status`")
        problems = statistics.inconsistencies(connection, stream)
        for cursor in checkpoints.digests(connection, name):
            if checkpoints.read(connection, name, cursor) is None:
                problems.append(f"the checkpoint at {cursor.timestamp} is corrupt; `ncc backfill` rewrites it")
        fates, exceptions = statistics.fates(connection, stream)[0], statistics.counts(connection, stream)["exceptions"]
        start = stream.start_at(stream.settled_before)
        window = window_from_decisions(connection, stream, start)
        stored, summaries = processed(connection, stream, start, math.inf, progress)

    # Settled fragments cost nothing, and only those that end a trajectory can take a link.
    stored, summaries = pl.concat([window.decisions, stored]), concatenated([window.summaries, summaries])
    settings, ids, first = stream.settings, stored["fragment_id"], len(window.nodes)
    candidates = sparing_settled(
        price(summaries, first, ids, settings.model_copy(update={"horizon": math.inf})), window
    )
    original, unsettled = np.ones(len(ids), bool), np.arange(len(ids)) >= first
    original[:first] = window.nodes["host"] == NONE
    original[candidates["inner"][candidates["inner"] != LINK]] = False
    links = candidates[(candidates["inner"] == LINK) & original[candidates["earlier"]] & original[candidates["later"]]]
    # Entering and leaving are part of the cost of a fragment alone, and a link saves one of each.
    alone, link_costs = (
        cost_alone(summaries.outlines, settings),
        in_steps(links["cost"] - settings.enter_cost - settings.exit_cost),
    )

    pairs = {
        "predecessor_id": ids.gather(np.array(links["earlier"])),
        "fragment_id": ids.gather(np.array(links["later"])),
    }
    chosen = (
        stored[first:]
        .drop_nulls("predecessor_id")
        .join(pl.DataFrame({**pairs, "cost": link_costs}).with_row_index("link"), on=list(pairs), how="left")
    )
    included = (stored["trajectory_id"].is_not_null() & stored["duplicate_of"].is_null()).to_numpy()
    cost = int(alone[included & unsettled].sum()) + int(chosen["cost"].sum())
    linked = np.zeros(len(links), bool)
    linked[chosen["link"].drop_nulls().to_numpy()] = True
    inclusion = np.where(original & unsettled, alone, 0)
    optimum = least_cost_from(included, linked, inclusion, links["earlier"], links["later"], link_costs)
    if unknown := chosen["cost"].null_count():
        problems.append(f"{unknown:,} stored links are not in the graph")
    if unequal := int((stored["duplicate_of"].is_null().to_numpy() != original)[first:].sum()):
        problems.append(f"{unequal:,} fragments are duplicates in only one of the two solutions")
    if cost != optimum:
        cause = f", as the certificate's {exceptions:,} exceptions allow; lengthen the horizon" if exceptions else ""
        problems.append(f"the stored cost differs from the optimum by {(cost - optimum) * RESOLUTION:.6f}{cause}")
    return Verification(
        fates, len(links), cost * RESOLUTION, optimum * RESOLUTION, exceptions, problems, stream.settled_before
    )
