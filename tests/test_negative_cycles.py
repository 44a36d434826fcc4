import numpy as np
import pytest

from benchmarks.second_opinion import least_cost, optimal_solution
from ncc_pipeline.analysis.negative_cycles import least_cost_from
from tests.test_layers import imports


def random_graph(random, size, scale):
    later = np.repeat(np.arange(1, size), random.integers(0, 6, size - 1))
    earlier = np.maximum(later - random.integers(1, 15, len(later)), 0)
    inclusion, link_costs = (random.integers(-6 * scale, 5 * scale, count) for count in (size, len(later)))
    return inclusion, earlier, later, link_costs


@pytest.mark.parametrize("scale", [1, 10**7])  # the first is full of ties
@pytest.mark.parametrize("damaged_share", [0, 0.02, 0.5, 1])
def test_the_optimum_is_that_of_or_tools_from_any_start(scale, damaged_share):
    random = np.random.default_rng(0)
    for size in [*range(1, 60), 2000]:
        graph = random_graph(random, size, scale)
        included, linked = (marks ^ (random.random(len(marks)) < damaged_share) for marks in optimal_solution(*graph))
        assert least_cost_from(included, linked, *graph) == least_cost(*graph)


def test_an_empty_graph_costs_nothing():
    marks, numbers = np.zeros(0, bool), np.zeros(0, np.int64)
    assert least_cost_from(marks, marks, numbers, numbers, numbers, numbers) == 0


def test_a_gain_of_one_step_is_found_at_the_end_of_a_long_cycle():
    """Two rows of fragments are paired straight across. Pairing each with the next instead saves one step in all."""
    count, dear = 20_000, 10**12
    rows = np.arange(count)
    earlier, later = np.tile(rows, 2), count + np.concatenate([rows, (rows + 1) % count])
    link_costs = np.full(2 * count, -dear)
    link_costs[-1] -= 1
    everything, straight = np.ones(2 * count, bool), np.arange(2 * count) < count
    found = least_cost_from(everything, straight, np.zeros(2 * count, np.int64), earlier, later, link_costs)
    assert found == -dear * count - 1


def test_it_shares_no_code_with_the_solver():
    assert imports()["analysis.negative_cycles"] == {"engine.jit", "fragments"}
