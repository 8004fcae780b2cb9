"""Making some directions hold given functions and given Dirichlet data."""

from collections.abc import Callable

import numpy as np

from ..problem.forms.matrices import Multiple
from ..space.basis.directions import Directions, Metric, applied
from ..support.linalg import dot
from ..support.parallel import require
from ..systems.projected import Traces

# A function is held if less than this share of it is left.
_HELD = 1e-9

# Extends boundary values, given at the local dofs and zero elsewhere, with little energy.
type Extension = Callable[[np.ndarray], np.ndarray]


def with_lifts(
    directions: Directions,
    boundary: np.ndarray,
    data: list[np.ndarray],
    extension: Extension,
    metric: Metric,
) -> Directions:
    """With lifts that make up each of some values on the owned Dirichlet dofs."""
    basis = directions.basis
    dofs = directions.basis.parts.dofs
    traces = Traces(directions, boundary)
    for values in data:
        require(
            basis.comm,
            np.isfinite(values).all(),
            "The Dirichlet data are NaN or infinite. Check their values.",
        )
        if (missed := traces.fit(values)[1]) is not None:
            trace = np.zeros((dofs.owned, 1))
            trace[boundary, 0] = missed / dot(basis.comm, missed, missed) ** 0.5
            lift = basis.absorb(extension(dofs.with_ghosts(trace)))
            # The split lags least if a lift has no part in the free directions.
            directions = directions.with_columns(directions.remainders(lift, metric), fixed=True)
            traces = Traces(directions, boundary)
    return directions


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
