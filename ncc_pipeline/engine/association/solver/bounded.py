"""Algorithm 3: online NCC in bounded memory."""

from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.association.solver.confidence import rate_link
from ncc_pipeline.engine.association.solver.graph import NONE, START, Graph
from ncc_pipeline.engine.association.solver.search import add_node, assign, withdraw
from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.fragments import Array

DUPLICATE = np.dtype([("found_at", "i4"), ("inner", "i4"), ("outer", "i4")])


class Retirement(NamedTuple):
    horizon: float
    timeout: float  # infinite unless the paper's rule is on


@kernel
def extend(graph: Graph, first_new: int, duplicates: Array, rule: Retirement) -> None:
    """Add the rows from `first_new` on. `duplicates` is ordered by the row that revealed each."""
    nodes = graph.nodes
    for row in range(first_new):
        add_node(graph, row)
    retired = idle = pair = 0
    while first_new and nodes[idle]["time"] < nodes[first_new - 1]["time"] - rule.timeout:
        idle += 1
    for row in range(first_new, len(nodes)):
        retired, idle = clean_graph(graph, nodes[row]["time"], retired, idle, rule)
        exception = False
        while pair < len(duplicates) and duplicates[pair]["found_at"] == row:
            inner, outer = duplicates[pair]["inner"], duplicates[pair]["outer"]
            if nodes[inner]["host"] == NONE:
                exception |= withdraw(graph, inner, outer)
            pair += 1
        add_node(graph, row)
        if nodes[row]["host"] == NONE:
            exception |= assign(graph, row)
        nodes[row]["exceptions"] += exception
    for column in range(retired, len(nodes)):
        if not nodes[column]["retired"]:
            rate_link(graph, column)
    for row in range(len(nodes)):
        column = nodes[row]["column"]
        if column == NONE or column == START or column == row:  # an undone link must leave no trace in the state
            nodes[row]["confidence"] = 0.0


@step
def clean_graph(graph: Graph, clock: float, retired: int, idle: int, rule: Retirement) -> tuple[int, int]:
    """Retire what is too old at `clock`. The two counts say how far each rule has come."""
    nodes = graph.nodes
    while nodes[retired]["time"] < clock - rule.horizon:
        _retire(graph, retired, clock)
        retired += 1
    while nodes[idle]["time"] < clock - rule.timeout:
        member = idle if nodes[idle]["holder"] <= idle else NONE  # a tail has no later holder
        while member >= 0 and not nodes[member]["retired"]:
            _retire(graph, member, clock)
            member = nodes[member]["column"]
        idle += 1
    return retired, idle


@step
def _retire(graph: Graph, column: int, clock: float) -> None:
    if not graph.nodes[column]["retired"]:
        rate_link(graph, column)
        graph.nodes[column]["retired"] = clock


@kernel
def flow_to_trajectories(nodes: Array) -> tuple[Array, Array, Array]:
    """Per fragment: its original (itself, unless it is a duplicate), that one's earliest
    predecessor in the arrays, and the number of links between those two."""
    original, earliest = np.empty(len(nodes), np.int64), np.empty(len(nodes), np.int64)
    depth = np.zeros(len(nodes), np.int64)
    for row in range(len(nodes)):
        column = nodes[row]["column"]
        if not 0 <= column < row:
            earliest[row] = row
        else:
            earliest[row], depth[row] = earliest[column], depth[column] + 1
    for row in range(len(nodes)):
        host = row
        while nodes[host]["host"] >= 0:
            host = nodes[host]["host"]
        original[row], earliest[row], depth[row] = host, earliest[host], depth[host]
    return original, earliest, depth
