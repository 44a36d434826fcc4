"""The least cost of a graph, by the paper's Theorem 1: a circulation is optimal if and only if its residual graph has
no negative cycle. This checks the engine's solver, so it shares no code with it.

Bellman-Ford looks for such cycles, starting from a given solution. An optimal one takes a single search. From any
other, flow is pushed round the cycles until a search finds none. All sums are of integers, and so exact.

SciPy is too slow here: its Bellman-Ford passes over all arcs once for each node, and its sparse matching takes
seconds on 50,000 fragments.
"""

from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.jit import kernel, step
from ncc_pipeline.fragments import Array

_DUMMY = 0  # the node at which every trajectory starts and ends
_UNREACHED = np.iinfo(np.int64).max
_CUT_OFF = -1  # the depth of a node that is not in the tree


class _Circulation(NamedTuple):
    """An arc carries one unit or none. In the residual graph, one that does points backwards, at the opposite cost."""

    tails: Array
    heads: Array
    costs: Array
    carries: Array


class _Tree(NamedTuple):
    """The cheapest paths from the dummy so far, as a ring in which each node is directly followed by all below it."""

    arc_into: Array
    depth: Array
    following: Array
    preceding: Array


def least_cost_from(
    included: Array, linked: Array, inclusion: Array, earlier: Array, later: Array, link_costs: Array
) -> int:
    """Costs are integers, and entering and leaving are free.

    `included` marks the fragments of the solution to start from, and `linked` its links. They decide only how long this
    takes, and need not form trajectories.
    """
    pre = 2 * np.arange(len(inclusion)) + 1
    post, dummy = pre + 1, np.full_like(pre, _DUMMY)
    linked = _forming_chains(included, linked, earlier, later)
    starts, ends = included.copy(), included.copy()
    starts[later[linked]] = ends[earlier[linked]] = False
    free = np.zeros(len(inclusion), np.int64)
    graph = _Circulation(
        tails=np.concatenate([dummy, pre, post, post[earlier]]),
        heads=np.concatenate([pre, post, dummy, pre[later]]),
        costs=np.concatenate([free, inclusion, free, link_costs], dtype=np.int64),
        carries=np.concatenate([starts, included, ends, linked]),
    )
    first_arc, arcs = _arcs_by_node(graph, 2 * len(inclusion) + 1)
    while _cancel_negative_cycles(graph, first_arc, arcs):
        pass
    return int(graph.costs[graph.carries].sum())


def _forming_chains(included: Array, linked: Array, earlier: Array, later: Array) -> Array:
    """Without the links of excluded fragments, and those that share an end: damaged results may hold either."""
    linked = linked & included[earlier] & included[later]
    for side in (earlier, later):
        linked &= np.bincount(side[linked], minlength=len(included))[side] == 1
    return linked


@kernel
def _arcs_by_node(graph: _Circulation, nodes: int) -> tuple[Array, Array]:
    """The arcs that touch node k are `arcs[first_arc[k] : first_arc[k + 1]]`."""
    first_arc, arcs = np.zeros(nodes + 1, np.int64), np.zeros(2 * len(graph.costs), np.int64)
    for arc in range(len(graph.costs)):
        first_arc[graph.tails[arc]] += 1
        first_arc[graph.heads[arc]] += 1
    for node in range(nodes):
        first_arc[node + 1] += first_arc[node]
    for arc in range(len(graph.costs)):
        for node in (graph.tails[arc], graph.heads[arc]):
            first_arc[node] -= 1
            arcs[first_arc[node]] = arc
    return first_arc, arcs


@kernel
def _cancel_negative_cycles(graph: _Circulation, first_arc: Array, arcs: Array) -> int:
    """One search from the dummy, which reaches every node. Returns how many cycles it cancelled: 0 if there is none.

    When a node's distance falls, those below it leave the tree until the gain reaches them (Tarjan's subtree
    disassembly). That spares passing on stale distances along a chain, and shows a cycle as soon as it closes.
    """
    nodes = len(first_arc) - 1
    distance = np.full(nodes, _UNREACHED)
    tree = _Tree(np.full(nodes, 0), np.full(nodes, _CUT_OFF), np.full(nodes, _DUMMY), np.full(nodes, _DUMMY))
    queue, queued = np.full(nodes, _DUMMY), np.zeros(nodes, np.bool_)
    distance[_DUMMY] = tree.depth[_DUMMY] = 0
    taken, added, cancelled = 0, 1, 0
    while taken < added:
        node = queue[taken % nodes]
        taken, queued[node] = taken + 1, False
        for place in range(first_arc[node], first_arc[node + 1]):
            if tree.depth[node] == _CUT_OFF:
                break
            arc = arcs[place]
            if node != (graph.heads[arc] if graph.carries[arc] else graph.tails[arc]):
                continue
            target = _other_end(graph, arc, node)
            offer = distance[node] + (-graph.costs[arc] if graph.carries[arc] else graph.costs[arc])
            if offer >= distance[target]:
                continue
            if target != _DUMMY:
                _cut_off(tree, target)
            if target == _DUMMY or tree.depth[node] == _CUT_OFF:  # the path to `node` leads through `target`
                _push_flow(graph, tree, arc, node, target)
                cancelled += 1
            else:
                distance[target] = offer
                _attach(tree, target, node, arc)
                if not queued[target]:
                    queue[added % nodes] = target
                    added, queued[target] = added + 1, True
    return cancelled


@step
def _push_flow(graph: _Circulation, tree: _Tree, closing_arc: int, node: int, top: int) -> None:
    """Round the cycle that leads down the tree from `top` to `node`, and back by `closing_arc`."""
    graph.carries[closing_arc] = not graph.carries[closing_arc]
    while node != top:
        arc = tree.arc_into[node]
        graph.carries[arc] = not graph.carries[arc]
        _cut_off(tree, node)  # its arc now points the other way
        node = _other_end(graph, arc, node)


@step
def _cut_off(tree: _Tree, top: int) -> None:
    """Take a node out of the tree, with all below it."""
    depth, node = tree.depth[top], tree.following[top]
    if depth == _CUT_OFF:
        return
    tree.depth[top] = _CUT_OFF
    while tree.depth[node] > depth:
        tree.depth[node] = _CUT_OFF
        node = tree.following[node]
    before = tree.preceding[top]
    tree.following[before], tree.preceding[node] = node, before


@step
def _attach(tree: _Tree, node: int, parent: int, arc: int) -> None:
    after = tree.following[parent]
    tree.arc_into[node], tree.depth[node] = arc, tree.depth[parent] + 1
    tree.following[parent], tree.preceding[node] = node, parent
    tree.following[node], tree.preceding[after] = after, node


@step
def _other_end(graph: _Circulation, arc: int, node: int) -> int:
    other: int = graph.tails[arc] + graph.heads[arc] - node
    return other
