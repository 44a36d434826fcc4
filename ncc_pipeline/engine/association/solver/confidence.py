"""How sure a link is: its likelihood against the rearrangements of one or two rows that undo it."""

import math

from ncc_pipeline.engine.association.solver.graph import NONE, RESOLUTION, Graph
from ncc_pipeline.engine.jit import step

_NEGLIGIBLE = 12 / RESOLUTION


@step
def rate_link(graph: Graph, column: int) -> None:
    """Set the confidence of the row that holds this column."""
    nodes, edges = graph.nodes, graph.edges
    row, cost = nodes[column]["holder"], nodes[column]["held_cost"]
    if row < 0 or row == column:
        return
    odds_against = _odds(-cost)
    for edge in range(nodes[row]["first_edge"], nodes[row]["stop_edge"]):
        other = edges[edge]["column"]
        if other == column or other == row or nodes[other]["host"] != NONE:
            continue
        extra = edges[edge]["cost"] - cost
        if nodes[other]["holder"] != NONE:
            extra += _swap_cost(graph, nodes[other]["holder"], column) - nodes[other]["held_cost"]
        odds_against += _odds(extra)
    edge = graph.visits[column]["first_incoming"]
    while edge != NONE:
        rival = edges[edge]["row"]
        held = nodes[rival]["column"]
        if rival != row and held != NONE:
            odds_against += _odds(edges[edge]["cost"] - cost - (nodes[held]["held_cost"] if held >= 0 else 0))
        edge = graph.next_incoming[edge]
    nodes[row]["confidence"] = 1 / (1 + odds_against)


@step
def _swap_cost(graph: Graph, row: int, column: int) -> int:
    """What a displaced row pays for this column, or for START if it has no cheaper edge to it."""
    if row >= column:
        for edge in range(graph.nodes[row]["first_edge"], graph.nodes[row]["stop_edge"]):
            if graph.edges[edge]["column"] == column:
                return min(0, int(graph.edges[edge]["cost"]))
    return 0


@step
def _odds(extra_cost: int) -> float:
    return math.exp(-max(extra_cost, 0) * RESOLUTION) if extra_cost < _NEGLIGIBLE else 0.0
