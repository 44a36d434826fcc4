"""Algorithm 2: AddNode, FindMinCycle and PushFlow, and the reverse search that takes a node out.

A search never settles a retired column. When it would have, it reports an exception: without
exceptions the prices prove the result optimal for the whole graph, retired fragments included.
"""

from ncc_pipeline.engine.association.solver.graph import NONE, START, UNREACHED, Graph
from ncc_pipeline.engine.jit import kernel, step


@kernel
def add_nodes(graph: Graph, start: int, stop: int) -> None:
    """Algorithm 2, for a graph in which nothing retires or is withdrawn."""
    for row in range(start, stop):
        assign(graph, row)


@step
def add_node(graph: Graph, row: int) -> None:
    """Make a row's edges known to their columns."""
    node = graph.nodes[row]
    for edge in range(node["first_edge"], node["stop_edge"]):
        visit = graph.visits[graph.edges[edge]["column"]]
        graph.next_incoming[edge] = visit["first_incoming"]
        visit["first_incoming"] = edge


@step
def assign(graph: Graph, row: int) -> bool:
    """Give a column to a row that has none, at the least total cost. Returns whether it met an exception."""
    last_row, last_edge, exception = find_min_cycle(graph, row)
    push_flow(graph, last_row, last_edge)
    return exception


@step
def find_min_cycle(graph: Graph, row: int) -> tuple[int, int, bool]:
    """Search from the row to the nearest free column or START; the dummy node closes that path to a cycle.

    Returns the path's last row, the edge that it takes (or START), and the exception flag.
    """
    nodes, edges = graph.nodes, graph.edges
    best, last_row, last_edge, nearest_retired = 0, row, START, UNREACHED
    settled = seen = offset = 0
    while True:
        if offset < best:
            best, last_row, last_edge = offset, row, START
        for edge in range(nodes[row]["first_edge"], nodes[row]["stop_edge"]):
            target = nodes[edges[edge]["column"]]
            distance = offset + edges[edge]["cost"] - target["price"]
            if distance >= best or target["host"] != NONE:
                continue
            if target["retired"]:
                nearest_retired = min(nearest_retired, distance)
            elif target["holder"] == NONE:
                best, last_row, last_edge = distance, row, edge
            else:
                seen = _relax(graph, edges[edge]["column"], distance, edge, seen)
        column = _settle_nearest(graph, settled, seen, best)
        if column == NONE:
            break
        settled += 1
        row = int(nodes[column]["holder"])
        offset = graph.visits[column]["distance"] - nodes[column]["held_cost"] + nodes[column]["price"]
    _reprice(graph, settled, seen, best, -1)
    return last_row, last_edge, nearest_retired < best


@step
def push_flow(graph: Graph, row: int, edge: int) -> None:
    """Walk the path backwards: each row takes its new column and leaves the old one to the row before."""
    while True:
        left = graph.nodes[row]["column"]
        if edge == START:
            graph.nodes[row]["column"] = START
        else:
            _take(graph, edge)
        if left == NONE:
            return
        edge = graph.visits[left]["edge"]
        row = graph.edges[edge]["row"]


@step
def withdraw(graph: Graph, row: int, host: int) -> bool:
    """Take out a fragment that turned out to duplicate `host`. Returns whether it met an exception."""
    node = graph.nodes[row]
    if node["retired"]:
        return True
    column, exception = node["column"], False
    node["column"] = NONE
    if column >= 0:
        graph.nodes[column]["holder"] = NONE
        exception = graph.nodes[column]["retired"] != 0 or _offer(graph, column)
    successor = node["holder"]
    node["host"], node["holder"] = host, NONE
    if successor != NONE:
        graph.nodes[successor]["column"] = NONE
        exception |= assign(graph, successor)
    return exception


@step
def _offer(graph: Graph, freed: int) -> bool:
    """FindMinCycle in reverse: raise a freed column's price until it is zero or some row moves in."""
    nodes, edges = graph.nodes, graph.edges
    best, last_column, last_edge, nearest_retired = UNREACHED, NONE, NONE, UNREACHED
    settled, seen = 0, _relax(graph, freed, 0, NONE, 0)
    while True:
        column = _settle_nearest(graph, settled, seen, best)
        if column == NONE:
            break
        settled += 1
        offset = graph.visits[column]["distance"] - nodes[column]["price"]
        if offset < best:
            best, last_column, last_edge = offset, column, graph.visits[column]["edge"]
        edge = graph.visits[column]["first_incoming"]
        while edge != NONE:
            held = nodes[edges[edge]["row"]]["column"]
            distance = offset + edges[edge]["cost"]
            if held == START and distance < best:
                best, last_column, last_edge = distance, NONE, edge
            elif held >= 0:
                distance -= nodes[held]["held_cost"] - nodes[held]["price"]
                if nodes[held]["retired"]:
                    nearest_retired = min(nearest_retired, distance)
                elif distance < best:
                    seen = _relax(graph, held, distance, edge, seen)
            edge = graph.next_incoming[edge]
    _reprice(graph, settled, seen, best, +1)
    if last_column != NONE:
        nodes[last_column]["holder"] = NONE
    while last_edge != NONE:
        _take(graph, last_edge)
        last_edge = graph.visits[edges[last_edge]["column"]]["edge"]
    return nearest_retired < best


@step
def _take(graph: Graph, edge: int) -> None:
    taken = graph.edges[edge]
    graph.nodes[taken["row"]]["column"] = taken["column"]
    graph.nodes[taken["column"]]["holder"] = taken["row"]
    graph.nodes[taken["column"]]["held_cost"] = taken["cost"]


@step
def _relax(graph: Graph, column: int, distance: int, edge: int, seen: int) -> int:
    visit = graph.visits[column]
    if visit["distance"] == UNREACHED:
        graph.reached[seen] = column
        seen += 1
    if distance < visit["distance"]:
        visit["distance"], visit["edge"] = distance, edge
    return seen


@step
def _settle_nearest(graph: Graph, settled: int, seen: int, bound: int) -> int:
    """The nearest unsettled column below the bound, or NONE. Searches are too short to repay a heap."""
    reached, nearest = graph.reached, NONE
    for place in range(settled, seen):
        if graph.visits[reached[place]]["distance"] < bound:
            nearest, bound = place, graph.visits[reached[place]]["distance"]
    if nearest == NONE:
        return NONE
    reached[settled], reached[nearest] = reached[nearest], reached[settled]
    return int(reached[settled])


@step
def _reprice(graph: Graph, settled: int, seen: int, best: int, sign: int) -> None:
    for place in range(seen):
        column = graph.reached[place]
        if place < settled:
            graph.nodes[column]["price"] += sign * (best - graph.visits[column]["distance"])
        graph.visits[column]["distance"] = UNREACHED
