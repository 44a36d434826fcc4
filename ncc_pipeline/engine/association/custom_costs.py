"""Link costs that users supply."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

import numpy as np
import polars as pl

from ncc_pipeline.engine.models.interface import HEAD, TAIL, Model, Summaries
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import Array

LinkCost = Callable[[pl.DataFrame], Any]

_GROUP = "ncc_pipeline.link_costs"
_LARGEST = 1e4


def installed_link_cost(name: str) -> LinkCost:
    """Settings name an entry point, not a module, so that writing to the database cannot run arbitrary code."""
    for entry in entry_points(group=_GROUP, name=name):
        function: LinkCost = entry.load()
        return function
    raise NccError(f"no installed package offers the link cost {name!r} in the entry-point group {_GROUP}")


def custom_costs(link_cost: LinkCost, links: Array, summaries: Summaries, ids: pl.Series, model: Model) -> Array:
    """One cost per link; infinite or NaN where the function forbids it."""
    outlines = summaries.outlines
    columns: dict[str, Any] = {}
    for side, end_index, time in (("earlier", TAIL, "last"), ("later", HEAD, "first")):
        rows = np.array(links[side])
        end, at = summaries.ends[rows, end_index], outlines[time][rows]
        columns |= {f"{side}_id": ids.gather(rows), f"{side}_timestamp": at}
        for axis in ("x", "y"):
            columns[f"{side}_{axis}"] = (end[axis] + end[f"v{axis}"] * (at - end["t"])) * model.unit
            columns[f"{side}_v{axis}"] = end[f"v{axis}"] * model.unit
        for size in ("length", "width"):
            columns[f"{side}_{size}"] = np.exp(outlines[f"log_{size}"][rows]) * model.unit
    pairs = pl.DataFrame({**columns, "cost": np.array(links["cost"])}, nan_to_null=True)
    answer = link_cost(pairs)
    costs = np.asarray(pairs.with_columns(cost=answer)["cost"] if isinstance(answer, pl.Expr) else answer, np.float64)
    if costs.shape != (len(links),):
        raise NccError(f"the link cost returned {costs.size} values for {len(links)} pairs")
    if (costs < -_LARGEST).any():
        raise NccError(f"the link cost returned {np.nanmin(costs)}; costs must be at least {-_LARGEST:g}")
    return costs
