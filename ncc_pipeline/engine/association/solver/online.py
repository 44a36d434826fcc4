"""The solver alone, for callers who bring their own costs."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ncc_pipeline.engine.association.solver.bounded import flow_to_trajectories
from ncc_pipeline.engine.association.solver.graph import EDGE, NODE, NONE, new_graph
from ncc_pipeline.engine.association.solver.search import add_nodes
from ncc_pipeline.errors import NccError

_LARGEST_COST = 2**50  # in steps of the resolution; leaves room to add costs along a path


class OnlineSolver:
    """Algorithm 2: after every `add`, the trajectories are a minimum-cost circulation.

    Costs are rounded to multiples of `resolution`. Every fragment stays in memory.
    """

    def __init__(self, *, resolution: float = 1e-9) -> None:
        if not resolution > 0:
            raise NccError(f"the resolution must be positive, not {resolution}")
        self._resolution = resolution
        self._rows: dict[Hashable, int] = {}
        self._exit_costs: list[int] = []
        self._cost_unlinked = 0
        self._edge_count = 0
        self._graph = new_graph(np.zeros(0, NODE), np.zeros(0, EDGE))

    def add(
        self,
        fragment: Hashable,
        links: Mapping[Any, float] | None = None,
        *,
        enter_cost: float = 0.0,
        inclusion_cost: float = -1e-6,
        exit_cost: float = 0.0,
    ) -> None:
        """Add a fragment. `links` maps earlier fragments to the cost of preceding this one."""
        if fragment in self._rows:
            raise NccError(f"fragment {fragment!r} was added before")
        row, enter, leave = len(self._rows), self._rounded(enter_cost), self._rounded(exit_cost)
        alone = enter + self._rounded(inclusion_cost) + leave
        edges = [(-alone, row, row)]
        for earlier, cost in (links or {}).items():
            if earlier not in self._rows:
                raise NccError(f"fragment {fragment!r} links to {earlier!r}, which has not been added")
            column = self._rows[earlier]
            edges.append((self._rounded(cost) - self._exit_costs[column] - enter, row, column))

        start, stop = self._edge_count, self._edge_count + len(edges)
        self._reserve(row + 1, stop)
        self._graph.edges[start:stop] = edges
        node = self._graph.nodes[row]
        node["first_edge"], node["stop_edge"] = start, stop
        node["column"] = node["holder"] = node["host"] = NONE
        add_nodes(self._graph, row, row + 1)
        self._rows[fragment], self._edge_count = row, stop
        self._exit_costs.append(leave)
        self._cost_unlinked += alone

    @property
    def cost(self) -> float:
        """The total cost of the circulation."""
        nodes = self._graph.nodes[: len(self._rows)]
        held: list[int] = nodes["held_cost"][nodes["holder"] != NONE].tolist()
        return (self._cost_unlinked + sum(held)) * self._resolution

    def trajectories(self) -> list[list[Hashable]]:
        """Each trajectory's fragments in order. An excluded fragment is in none."""
        nodes = self._graph.nodes[: len(self._rows)]
        _, heads, _ = flow_to_trajectories(nodes)
        chains: dict[int, list[Hashable]] = {}
        for (fragment, row), head, column in zip(self._rows.items(), heads.tolist(), nodes["column"].tolist()):
            if column != row:
                chains.setdefault(head, []).append(fragment)
        return list(chains.values())

    def _rounded(self, cost: float) -> int:
        steps = cost / self._resolution
        if not abs(steps) <= _LARGEST_COST:
            raise NccError(f"a cost must be finite and within ±{_LARGEST_COST * self._resolution:.3g}, not {cost}")
        return round(steps)

    def _reserve(self, node_count: int, edge_count: int) -> None:
        nodes, edges = self._graph.nodes, self._graph.edges
        if node_count > len(nodes) or edge_count > len(edges):
            nodes = np.concatenate([nodes[: len(self._rows)], np.zeros(node_count, NODE)])
            edges = np.concatenate([edges[: self._edge_count], np.zeros(edge_count, EDGE)])
            self._graph = new_graph(nodes, edges)
