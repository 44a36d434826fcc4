import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.second_opinion import least_cost
from ncc_pipeline import NccError, OnlineSolver
from ncc_pipeline.engine.association.solver.bounded import DUPLICATE, Retirement, extend
from ncc_pipeline.engine.association.solver.graph import EDGE, NONE, new_graph, new_nodes
from ncc_pipeline.engine.association.solver.reference import FragmentCosts, cancel_cycles

SMALL = st.integers(-4, 4)  # so that ties and zeros abound


@st.composite
def graphs(draw):
    return {
        later: FragmentCosts(
            draw(st.integers(0, 3)),
            draw(st.integers(-6, 3)),
            draw(st.integers(0, 3)),
            draw(st.dictionaries(st.integers(0, later - 1), SMALL)) if later else {},
        )
        for later in range(draw(st.integers(1, 12)))
    }


def random_graph(seed, size):
    random = np.random.default_rng(seed)
    graph = {}
    for later in range(size):
        earlier = random.integers(max(0, later - 15), later, 6) if later else []
        links = {int(each): int(random.integers(-20, 8)) for each in earlier}
        graph[later] = FragmentCosts(*random.integers((0, -12, 0), (5, 8, 5)).tolist(), links)
    return graph


def by_or_tools(graph):
    rows = {fragment: row for row, fragment in enumerate(graph)}
    links = [(rows[one], rows[other], cost) for other in graph for one, cost in graph[other].links.items()]
    enter, inclusion, leave = np.array([costs[:3] for costs in graph.values()]).T
    return least_cost(inclusion, *np.array(links, np.int64).reshape(-1, 3).T, enter, leave)


def cost_of(trajectories, graph):
    return sum(
        graph[chain[0]].enter
        + sum(graph[fragment].inclusion for fragment in chain)
        + sum(graph[later].links[earlier] for earlier, later in itertools.pairwise(chain))
        + graph[chain[-1]].exit
        for chain in trajectories
    )


def after_each_insertion(graph):
    solver, seen = OnlineSolver(resolution=1), {}
    for fragment, costs in graph.items():
        solver.add(fragment, costs.links, enter_cost=costs.enter, inclusion_cost=costs.inclusion, exit_cost=costs.exit)
        seen[fragment] = costs
        yield solver, seen


@settings(max_examples=200, deadline=None, derandomize=True)
@given(graphs())
def test_online_cost_equals_algorithm_1_and_or_tools_after_every_insertion(graph):
    for solver, seen in after_each_insertion(graph):
        batch_cost, batch_trajectories = cancel_cycles(seen)
        assert solver.cost == batch_cost == by_or_tools(seen)
        assert cost_of(solver.trajectories(), seen) == cost_of(batch_trajectories, seen) == batch_cost


@pytest.mark.parametrize("seed", range(5))
def test_larger_graphs_stay_optimal(seed):
    for solver, seen in after_each_insertion(random_graph(seed, 150)):
        assert solver.cost == by_or_tools(seen) == cost_of(solver.trajectories(), seen)


@pytest.mark.parametrize("seed", range(40))
def test_withdrawing_duplicates_leaves_the_optimum_of_the_rest(seed):
    graph, random = random_graph(seed, 60), np.random.default_rng(seed)
    graph = {row: costs._replace(enter=0, exit=0) for row, costs in graph.items()}
    edges = [
        [(-costs.inclusion, row, row), *((cost, row, earlier) for earlier, cost in costs.links.items())]
        for row, costs in graph.items()
    ]
    nodes = new_nodes(np.array([len(own) for own in edges]))
    nodes["time"] = 1 + np.arange(len(nodes))
    found_at = np.sort(random.integers(10, 60, 20))
    duplicates = np.array([(row, row - random.integers(1, 10), row) for row in found_at], DUPLICATE)

    extend(
        new_graph(nodes, np.array(list(itertools.chain(*edges)), EDGE)), 0, duplicates, Retirement(math.inf, math.inf)
    )

    gone = set(duplicates["inner"].tolist())
    rest = {
        row: costs._replace(links={earlier: cost for earlier, cost in costs.links.items() if earlier not in gone})
        for row, costs in graph.items()
        if row not in gone
    }
    held = nodes["held_cost"][nodes["holder"] != NONE].sum()
    assert sum(costs.inclusion for costs in rest.values()) + held == by_or_tools(rest)


class TestThePapersScenarios:
    @pytest.fixture
    def solver(self):
        solver = OnlineSolver()
        solver.add("a")
        solver.add("b", {"a": -2})
        return solver

    def test_a_new_fragment_starts_a_trajectory(self, solver):
        solver.add("c", {"b": 1})
        assert solver.trajectories() == [["a", "b"], ["c"]]

    def test_a_new_fragment_extends_a_trajectory(self, solver):
        solver.add("c", {"b": -1})
        assert solver.trajectories() == [["a", "b", "c"]]

    def test_a_new_fragment_breaks_up_a_trajectory(self, solver):
        solver.add("c", {"a": -5})
        assert solver.trajectories() == [["a", "c"], ["b"]]


def test_a_false_detection_is_excluded_until_a_link_outweighs_the_odds():
    solver = OnlineSolver()
    solver.add("faint", inclusion_cost=2)
    assert (solver.trajectories(), solver.cost) == ([], 0)
    solver.add("clear", {"faint": -3}, inclusion_cost=-1)
    assert (solver.trajectories(), solver.cost) == ([["faint", "clear"]], pytest.approx(-2))


def test_an_empty_solver_has_no_trajectories():
    assert (OnlineSolver().trajectories(), OnlineSolver().cost) == ([], 0)


@pytest.mark.parametrize(
    ("fragment", "links", "message"),
    [
        ("a", {}, "added before"),
        ("b", {"z": -1}, "'z', which has not been added"),
        ("b", {"a": math.nan}, "finite"),
        ("b", {"a": -math.inf}, "finite"),
    ],
)
def test_a_refused_fragment_leaves_the_solver_as_it_was(fragment, links, message):
    solver = OnlineSolver()
    solver.add("a")
    with pytest.raises(NccError, match=message):
        solver.add(fragment, links)
    solver.add("b", {"a": -1})
    assert solver.trajectories() == [["a", "b"]]
