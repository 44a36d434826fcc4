"""Why a fragment was linked as it was."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ncc_pipeline.analysis.verification import processed
from ncc_pipeline.engine.association.batches import cost_alone, price
from ncc_pipeline.engine.association.solver.graph import RESOLUTION
from ncc_pipeline.engine.models.interface import LINK, PARTS
from ncc_pipeline.errors import NccError
from ncc_pipeline.results import LINKS
from ncc_pipeline.settings import horizon
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.results import decisions, stored_results
from ncc_pipeline.store.streams import Cursor

_NEAR_MISS = 8.0
_MOST_SHOWN = 8


@dataclass(frozen=True)
class Explanation:
    decision: dict[str, Any]
    cost_alone: float | None
    candidates: dict[str, list[dict[str, Any]]]  # predecessors, successors and duplicates; cheapest first


def explain(database: Database, name: str, fragment_id: str) -> Explanation:
    """Costs depend only on the horizon before a fragment, so they can be computed again exactly."""
    with snapshot(database) as connection:
        stream = streams.get(connection, name)
        found = stored_results.fate_of(connection, stream, fragment_id)
        if found is None:
            raise NccError(f"stream {name!r} has no fragment {fragment_id!r}")
        if found.fate not in ("in_trajectory", "excluded"):
            return Explanation({"fragment_id": fragment_id, "fate": found.fate, "note": found.note}, None, {})
        reach = horizon(stream.settings)
        after = max(stream.beginning, Cursor(math.nextafter(found.last_timestamp - reach, -math.inf), ""))
        stored, summaries = processed(connection, stream, after, found.last_timestamp + reach)
        if fragment_id not in stored["fragment_id"]:
            [decision] = (
                decisions.read(connection, name, pl.Series([fragment_id])).select(LINKS.names()).rows(named=True)
            )
            return Explanation(decision | {"note": "its points were pruned"}, None, {})

    settings, rows = stream.settings, stored.select(LINKS.names()).rows(named=True)
    index = int((stored["fragment_id"] == fragment_id).arg_true()[0])
    successors = {row["predecessor_id"]: row for row in rows if row["predecessor_id"]}
    pairs = price(summaries, index, stored["fragment_id"], settings, margin=_NEAR_MISS)
    pairs = pairs[(pairs["later"] == index) | (pairs["earlier"] == index)]
    candidates: dict[str, list[dict[str, Any]]] = {"predecessors": [], "successors": [], "duplicates": []}
    for pair in pairs[np.argsort(pairs["cost"], kind="stable")]:
        earlier, later = rows[pair["earlier"]], rows[pair["later"]]
        other = earlier if pair["later"] == index else later
        if pair["inner"] == LINK:
            kind = "predecessors" if other is earlier else "successors"
            useful = pair["cost"] < settings.enter_cost + settings.exit_cost
            verdict = _verdict(earlier, later, successors.get(earlier["fragment_id"]), useful)
        else:
            kind, verdict = (
                "duplicates",
                "this fragment lies inside it" if pair["inner"] == index else "it lies inside this fragment",
            )
        if len(candidates[kind]) < _MOST_SHOWN or verdict == "chosen":
            costs = {part: round(float(pair[part]), 3) for part in ("cost", *PARTS)}
            candidates[kind].append({"fragment_id": other["fragment_id"], **costs, "verdict": verdict})
    alone = float(cost_alone(summaries.outlines[index : index + 1], settings)[0]) * RESOLUTION
    return Explanation(rows[index], alone, candidates)


def _verdict(earlier: dict[str, Any], later: dict[str, Any], successor: dict[str, Any] | None, useful: bool) -> str:
    if successor is later:
        return "chosen"
    for row in (earlier, later):
        if row["duplicate_of"]:
            return f"{row['fragment_id']} is a duplicate of {row['duplicate_of']}"
    if not useful:
        return "costs more than leaving the two apart"
    rivals = [row for row in (later, successor) if row and row["predecessor_id"]]
    if rivals:
        links = (f"{row['predecessor_id']} → {row['fragment_id']} ({row['link_cost']:.1f})" for row in rivals)
        return "the total is lower with " + " and ".join(links)
    if "excluded" in (earlier["fate"], later["fate"]):
        return "does not outweigh the odds of a false detection"
    return "one of the two had retired"
