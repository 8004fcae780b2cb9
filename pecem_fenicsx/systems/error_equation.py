"""The linearised error equation, taken in one backward Euler step: (M / T + J) e = load."""

from typing import Any

import numpy as np

from ..support.errors import PecemError
from ..support.linalg import LinearSolver, combine
from ..support.parallel import anywhere
from .system import System

# Past these numbers of dofs, by dimension, the factors would be too large.
_LARGEST_DIRECT = {1: 10**8, 2: 5_000_000, 3: 500_000}


class ErrorEquation:
    """Solves it on the free unknowns of a system, linearised at x, over a span of time."""

    def __init__(self, system: System, x: np.ndarray, span: float) -> None:
        self._comm, self._free = system.comm, ~system.fixed
        terms = [(1 / span, system.mass), (1.0, system.jacobian(x, "f"))]
        # A reaction that damps errors counts; one that feeds them could make the matrix singular.
        reaction = system.jacobian(x, "g")
        if not anywhere(system.comm, (reaction.diagonal() < 0).any()):
            terms.append((1.0, reaction))
        matrix = combine(terms).symmetric_part().on(self._free)
        del terms, reaction
        options: dict[str, Any] = {} if matrix.is_dense else {"pc_type": "cholesky"}
        if matrix.mat.getSize()[0] > _LARGEST_DIRECT[system.equations.problem.V.mesh.topology.dim]:
            options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4, "ksp_max_it": 2000}
        self._solver = LinearSolver(matrix, options)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        error = np.zeros(len(load))
        error[self._free] = self._solver(load[self._free])
        failed = self._solver.ksp.getConvergedReason() < 0
        if anywhere(self._comm, failed or not np.isfinite(error).all()):
            raise PecemError("The error equation has no solution here. Compare with a fine run.")
        return error
