"""The error estimate: one fine linear solve with the last residual.

The error obeys c e_t + J e = -r. One backward Euler step over the whole run gives

    (M / T + J) e = M e^0 / T - r(T),

which is J e = -r once diffusion has had time to act, and stays right when it has not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..errors import PecemError
from ..inputs import Snapshot, preserved
from ..linalg import LinearSolver, combine
from ..norms import norms
from ..parallel import anywhere, one_thread
from ..schemes.base import State
from ..systems.fine import FineSpace
from ..systems.system import Equations

# Past these numbers of dofs, by dimension, the factors would be too large.
_LARGEST_DIRECT = {1: 10**8, 2: 5_000_000, 3: 500_000}


class Ending(NamedTuple):
    """What the estimate needs of a run."""

    equations: Equations
    space: Any
    data: Snapshot
    initial_field: fem.Function
    initial: np.ndarray
    state: State


def estimate_error(
    ending: Ending, field: Callable[[np.ndarray], fem.Function], dt: float, span: float
) -> float:
    """The relative error in the energy norm of the space's kappa."""
    problem = ending.equations.problem
    with one_thread(), preserved(problem):
        ending.data.restore()
        fine = FineSpace(ending.equations)
        system, free = fine.system(), ~fine.fixed
        u, increment, initial = (
            field(x).x.array[: len(free)]
            for x in (ending.state.x, ending.state.increment, ending.initial)
        )
        load = system.mass @ (free * (ending.initial_field.x.array[: len(free)] - initial) / span)
        load -= system.mass @ increment / dt + system.force(u)
        terms = [(1 / span, system.mass), (1.0, system.jacobian(u, "f"))]
        # A reaction that damps errors counts; one that feeds them could make the matrix singular.
        reaction = system.jacobian(u, "g")
        if not anywhere(problem.comm, (reaction.diagonal() < 0).any()):
            terms.append((1.0, reaction))
    matrix = combine(terms).symmetric_part().on(free)
    del system, terms, reaction
    options: dict[str, Any] = {"pc_type": "cholesky"}
    if matrix.mat.getSize()[0] > _LARGEST_DIRECT[problem.V.mesh.topology.dim]:
        options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4, "ksp_max_it": 2000}
    error = np.zeros(len(free))
    with one_thread():
        solver = LinearSolver(matrix, options)
        error[free] = solver(load[free])
    if solver.ksp.getConvergedReason() < 0 or anywhere(problem.comm, ~np.isfinite(error).all()):
        raise PecemError("The error estimate's fine solve failed. Compare with a fine run instead.")
    kappa = ending.space.kappa
    size = norms(fine.field(u + error), kappa)[1]
    return norms(fine.field(error), kappa)[1] / size if size > 0 else 0.0
