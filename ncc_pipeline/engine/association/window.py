"""The whole state of association: the fragments that can still matter, and the graph over them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.solver.bounded import flow_to_trajectories
from ncc_pipeline.engine.association.solver.graph import EDGE, GONE, NODE
from ncc_pipeline.engine.models.interface import Model, Summaries
from ncc_pipeline.fragments import Array
from ncc_pipeline.results import DECISIONS


@dataclass(frozen=True)
class Window:
    """Row i of `decisions`, `nodes` and `summaries` is the same fragment, in stream order."""

    decisions: pl.DataFrame
    nodes: Array
    edges: Array
    summaries: Summaries
    last_retired: float  # the newest last timestamp that has passed the horizon

    @classmethod
    def empty(cls, model: Model) -> Self:
        return cls(DECISIONS.to_frame(), np.zeros(0, NODE), np.zeros(0, EDGE), model.no_summaries(), -np.inf)

    def graph_sizes(self, rows: Array) -> tuple[Array, Array]:
        """The nodes and edges of the paper's graph that were live just after each of these rows was added."""
        times, retired = self.nodes["time"], self.nodes["retired"]
        added = np.searchsorted(rows, np.arange(len(times)))
        removed = np.where(retired > 0, np.searchsorted(times[rows], retired), len(rows))

        def live(begins: Array, ends: Array) -> Array:
            changes = np.bincount(begins, minlength=len(rows) + 1) - np.bincount(ends, minlength=len(rows) + 1)
            return np.cumsum(changes)[:-1]

        fragments = live(added, np.maximum(added, removed))
        linked = added[self.edges["row"]]
        edges = live(linked, np.maximum(linked, removed[self.edges["column"]]))
        return 2 * fragments + 1, 2 * fragments + edges

    def without_retired(self, horizon: float) -> "Window":
        """Drop what is past the horizon, but for what live fragments still refer to."""
        if not len(self.nodes):
            return self
        times = self.nodes["time"]
        first_live = int(np.searchsorted(times, times[-1] - horizon))
        live = np.arange(len(times)) >= first_live
        edges = self.edges[self.nodes["first_edge"][first_live] :].copy()
        keep = live | live[flow_to_trajectories(self.nodes)[0]]  # a duplicate follows its original's fate
        keep[edges["column"]] = True
        rows = np.flatnonzero(keep)
        renumbered = np.where(keep, np.cumsum(keep) - 1, GONE)

        nodes, outlines, ends = (np.take(array, rows, axis=0) for array in (self.nodes, *self.summaries[:2]))
        for field in ("column", "holder", "host"):
            nodes[field] = np.where(nodes[field] >= 0, renumbered[np.maximum(nodes[field], 0)], nodes[field])
        for field in ("row", "column"):
            edges[field] = renumbered[edges[field]]
        first_knot = self.summaries.outlines["first_knot"][first_live]
        for array, fields, dropped in (
            (nodes, ("first_edge", "stop_edge"), len(self.edges) - len(edges)),
            (outlines, ("first_knot", "stop_knot"), first_knot),
        ):
            for field in fields:
                array[field] = np.maximum(array[field] - dropped, 0)
        summaries = Summaries(outlines, ends, self.summaries.knots[first_knot:].copy())
        last_retired = max(self.last_retired, times[first_live - 1]) if first_live else self.last_retired
        return Window(self.decisions[rows], nodes, edges, summaries, float(last_retired))
