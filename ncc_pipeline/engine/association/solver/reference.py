"""Algorithm 1 as printed: batch cycle canceling on the explicit residual graph. For reading and testing."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

Node = tuple[str, Hashable]
Residual = dict[tuple[Node, Node], int]  # every edge has capacity 1, so it is either here or reversed

DUMMY: Node = ("s", None)


class FragmentCosts(NamedTuple):
    """Integers, so that rounding cannot pass for a negative cycle."""

    enter: int
    inclusion: int
    exit: int
    links: Mapping[Hashable, int]  # from earlier fragments


def cancel_cycles(fragments: Mapping[Hashable, FragmentCosts]) -> tuple[int, list[list[Hashable]]]:
    """The least total cost, and trajectories that have it."""
    residual = construct_circulation_graph(fragments)
    total = 0
    while cycle := find_negative_cycle(residual):
        total += push_flow(residual, cycle)
    return total, flow_to_trajectories(residual)


def construct_circulation_graph(fragments: Mapping[Hashable, FragmentCosts]) -> Residual:
    graph: Residual = {}
    for fragment, costs in fragments.items():
        pre, post = ("u", fragment), ("v", fragment)
        graph[DUMMY, pre] = costs.enter
        graph[pre, post] = costs.inclusion
        graph[post, DUMMY] = costs.exit
        for earlier, cost in costs.links.items():
            graph[("v", earlier), pre] = cost
    return graph


def find_negative_cycle(residual: Residual) -> list[tuple[Node, Node]]:
    """Bellman-Ford: a distance that still falls after as many rounds as there are nodes lies behind a cycle."""
    distance = {node: 0 for edge in residual for node in edge}
    parent: dict[Node, Node] = {}
    improved = None
    for _ in distance:
        improved = None
        for (tail, head), cost in residual.items():
            if distance[tail] + cost < distance[head]:
                distance[head], parent[head], improved = distance[tail] + cost, tail, head
        if improved is None:
            break
    if improved is None:
        return []
    for _ in distance:
        improved = parent[improved]
    cycle = [(parent[improved], improved)]
    while (tail := cycle[-1][0]) != improved:
        cycle.append((parent[tail], tail))
    return cycle


def push_flow(residual: Residual, cycle: list[tuple[Node, Node]]) -> int:
    """Reverse the cycle's edges and negate their costs. Returns the cycle's cost."""
    cost = sum(residual[edge] for edge in cycle)
    for tail, head in cycle:
        residual[head, tail] = -residual.pop((tail, head))
    return cost


def flow_to_trajectories(residual: Residual) -> list[list[Hashable]]:
    """Flow shows as reversed edges: from u back to the dummy node, or to the predecessor's v."""
    back = [(tail[1], head) for tail, head in residual if tail[0] == "u" and head != ("v", tail[1])]
    successor = {head[1]: fragment for fragment, head in back if head != DUMMY}
    trajectories = [[fragment] for fragment, head in back if head == DUMMY]
    for trajectory in trajectories:
        while trajectory[-1] in successor:
            trajectory.append(successor[trajectory[-1]])
    return trajectories
