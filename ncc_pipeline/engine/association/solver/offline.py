"""The paper's circulation graph, solved by OR-Tools: a second opinion that shares no code with ours."""

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import Array


def least_cost(
    inclusion: Array, earlier: Array, later: Array, link_costs: Array, enter: Array | int = 0, leave: Array | int = 0
) -> int:
    """Costs are integers. Fragment k has the nodes 2k + 1 and 2k + 2; node 0 is the dummy."""
    pre = 2 * np.arange(len(inclusion)) + 1
    post, dummy = pre + 1, np.zeros_like(pre)
    tails = np.concatenate([dummy, pre, post, post[earlier]])
    heads = np.concatenate([pre, post, dummy, pre[later]])
    costs = np.concatenate([dummy + enter, inclusion, dummy + leave, link_costs])
    flow = SimpleMinCostFlow()
    flow.add_arcs_with_capacity_and_unit_cost(tails, heads, np.ones_like(tails), costs)
    if (status := flow.solve()) != flow.OPTIMAL:
        raise NccError(f"OR-Tools could not solve the graph: {status}")
    return int(flow.optimal_cost())
