"""Making some directions hold given functions."""

import numpy as np

from ..problem.forms.matrices import Multiple
from ..space.basis.directions import Directions, Metric, applied
from ..systems.projected import Traces

# A function is held if less than this share of it is left.
_HELD = 1e-9


def lifted(directions: Directions, boundary: np.ndarray, function: np.ndarray) -> np.ndarray:
    """The lifts' coefficients for a function in Q, and zero for the free directions."""
    values = directions.basis.at(boundary).prolong(directions.basis.padded(function))
    return Traces(directions, boundary).fit(values)[0]


def free_part(
    directions: Directions, boundary: np.ndarray, function: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those coefficients, and what is left of the function, as a column."""
    basis, x = directions.basis, lifted(directions, boundary, function)
    return x, ((basis.padded(function) - directions.expand(x)) * basis.is_free)[:, None]


def holding(
    directions: Directions, boundary: np.ndarray, functions: list[np.ndarray], metric: Metric
) -> Directions:
    """With what it takes to hold some functions in Q, whose boundary values the lifts make up."""
    for function in functions:
        whole = directions.basis.padded(function)[:, None]
        if whole.any():
            size = abs(np.vdot(whole, applied(directions.basis, metric, whole))) ** 0.5
            directions = directions.extended(
                free_part(directions, boundary, function)[1], metric, _HELD * size
            )
    return directions


def spanning(directions: Directions, functions: np.ndarray, metric: Metric) -> Directions:
    """With what spans some columns that vanish on the Dirichlet dofs, to a few digits."""
    functions = directions.basis.padded(functions)
    sizes = np.sqrt(np.abs(np.vecdot(functions.T, applied(directions.basis, metric, functions).T)))
    return (
        directions.extended(functions / sizes, metric, _HELD**0.5) if functions.size else directions
    )


def coefficients(
    directions: Directions, boundary: np.ndarray, function: np.ndarray, metric: list[Multiple]
) -> np.ndarray:
    """Those of the nearest function in a metric that has the same boundary values."""
    x, rest = free_part(directions, boundary, function)
    return x + directions.nearest(rest, metric, ~directions.fixed)[:, 0] if rest.any() else x
