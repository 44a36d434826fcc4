"""The residual graph, held as an assignment.

Each fragment is a *row* (the paper's node u) and a *column* (its node v). A row takes one of:

- an earlier fragment's column, which links the two, at `c_ij - c_exit_i - c_enter_j`;
- its own column, which excludes it, at `-(c_enter + c_k + c_exit)`;
- START, which begins a trajectory, at no cost.

Circulations and assignments match one to one, and their costs differ by a constant. Column prices
are the node potentials that let Dijkstra's algorithm run on the residual graph. Costs are integers,
so that ties and sums are exact.
"""

from typing import NamedTuple

import numpy as np

from ncc_pipeline.fragments import Array

RESOLUTION = 1e-6  # of a cost

NONE = -1  # a free column's holder, an original's host, the end of a list of edges
START = -2  # the column of a row that begins a trajectory
GONE = -3  # a fragment that is no longer in the arrays
UNREACHED = 2**62

NODE = np.dtype(
    [
        ("time", "f8"),  # last timestamp
        ("retired", "f8"),  # the clock at which it retired; zero while it is live
        ("price", "i8"),  # of the column: at most zero, and zero while it is free
        ("held_cost", "i8"),  # what the column's holder pays
        ("confidence", "f8"),  # in the row's link
        ("first_edge", "i4"),
        ("stop_edge", "i4"),
        ("column", "i4"),  # that the row holds
        ("holder", "i4"),  # the row that holds the column
        ("host", "i4"),  # the fragment that this one duplicates
        ("exceptions", "i4"),  # to the certificate, met when the fragment was added
    ]
)
EDGE = np.dtype([("cost", "i8"), ("row", "i4"), ("column", "i4")])
_VISIT = np.dtype([("distance", "i8"), ("edge", "i4"), ("first_incoming", "i4")])


class Graph(NamedTuple):
    """`nodes` and `edges` are the state. The rest is work space, which the state determines."""

    nodes: Array
    edges: Array  # grouped by row
    visits: Array  # per column
    reached: Array  # the columns that a search has seen, the settled ones first
    next_incoming: Array  # per edge: the next edge into the same column


def new_nodes(edge_counts: Array, first_edge: int = 0) -> Array:
    nodes = np.zeros(len(edge_counts), NODE)
    nodes["stop_edge"] = first_edge + np.cumsum(edge_counts)
    nodes["first_edge"] = nodes["stop_edge"] - edge_counts
    nodes["column"] = nodes["holder"] = nodes["host"] = NONE
    return nodes


def new_graph(nodes: Array, edges: Array) -> Graph:
    visits = np.empty(len(nodes), _VISIT)
    visits["distance"], visits["first_incoming"] = UNREACHED, NONE
    return Graph(nodes, edges, visits, np.empty(len(nodes), np.int32), np.empty(len(edges), np.int32))
