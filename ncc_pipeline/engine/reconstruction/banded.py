"""Symmetric positive definite systems with three bands beside the diagonal, in linear time.

`bands[i, k]` is the entry at row i and column i - k.
"""

from ncc_pipeline.engine.jit import step
from ncc_pipeline.fragments import Array

BANDS = 4


@step
def factor(bands: Array) -> None:
    """LDL' in place. The diagonal is left inverted."""
    inverse_1 = inverse_2 = inverse_3 = 0.0  # of the three rows above
    above_1 = above_2 = twice_above_1 = 0.0  # their entries of L
    for row in range(len(bands)):
        third = bands[row, 3]
        second = bands[row, 2] - third * twice_above_1
        first = bands[row, 1] - third * above_2 - second * above_1
        lower_1, lower_2, lower_3 = first * inverse_1, second * inverse_2, third * inverse_3
        inverse = 1 / (bands[row, 0] - third * lower_3 - second * lower_2 - first * lower_1)
        bands[row, 0], bands[row, 1], bands[row, 2], bands[row, 3] = inverse, lower_1, lower_2, lower_3
        inverse_1, inverse_2, inverse_3 = inverse, inverse_1, inverse_2
        above_1, above_2, twice_above_1 = lower_1, lower_2, above_1


@step
def solve(factors: Array, values: Array) -> None:
    """Replace a right-hand side by the solution."""
    one = two = three = 0.0
    for row in range(len(values)):
        value = values[row] - factors[row, 3] * three - factors[row, 2] * two - factors[row, 1] * one
        values[row], one, two, three = value, value, one, two
    one = two = three = 0.0  # now what the rows below take from the next three
    for row in range(len(values) - 1, -1, -1):
        value = values[row] * factors[row, 0] - one
        values[row] = value
        one, two, three = two + factors[row, 1] * value, three + factors[row, 2] * value, factors[row, 3] * value


@step
def solve_columns(factors: Array, values: Array) -> None:
    """`solve` for many right-hand sides, side by side so that none waits for its previous row.

    `values` has three rows of zeros before and after those of the system.
    """
    size = len(factors)
    for row in range(size):
        three, two, one, own = values[row], values[row + 1], values[row + 2], values[row + 3]
        first, second, third = factors[row, 1], factors[row, 2], factors[row, 3]
        for column in range(len(own)):
            own[column] -= first * one[column] + second * two[column] + third * three[column]
    for row in range(size - 1, -1, -1):
        own, one, two, three = values[row + 3], values[row + 4], values[row + 5], values[row + 6]
        inverse, first = factors[row, 0], factors[min(row + 1, size - 1), 1]
        second, third = factors[min(row + 2, size - 1), 2], factors[min(row + 3, size - 1), 3]
        for column in range(len(own)):
            own[column] = own[column] * inverse - (first * one[column] + second * two[column] + third * three[column])


@step
def add_square(bands: Array, first: int, stencil: tuple[float, ...], weight: float) -> None:
    """Add the matrix of `weight * (stencil . unknowns[first:])²`."""
    for row in range(len(stencil)):
        for column in range(row + 1):
            bands[first + row, row - column] += weight * stencil[row] * stencil[column]
