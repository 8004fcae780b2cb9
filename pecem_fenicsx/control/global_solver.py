"""Solves with (J + M / tau) on the whole fine mesh, for the checks and the added functions."""

import numpy as np
from petsc4py import PETSc

from ..support.errors import PecemError
from ..support.linalg import Matrix
from ..support.parallel import anywhere, summed
from ..support.products import Terms
from ..support.solvers import LinearSolver, Options, fine_defaults
from ..systems.joiner import Joiner

# Up to this many unknowns, factors and fine Jacobians are cheap enough to make whenever they help.
_LARGEST_CHEAP = {1: 10**6, 2: 100_000, 3: 15_000}
_MOST_KEPT = 4
# The residual at which a Krylov method stops, where only a direction and a size are wanted.
ROUGH = 3e-2


class GlobalSolvers:
    """Makes solvers, and hands one out again for any matrix that is close to its own.

    They only suggest directions and sizes, so a near matrix serves as well as the exact one.

    Attributes:
        are_cheap: Whether the mesh is so small that each time scale gets its own.
    """

    def __init__(self, joiner: Joiner, dim: int, options: Options) -> None:
        self.joiner, self._dim, self.options = joiner, dim, options
        self.are_cheap = joiner.size <= _LARGEST_CHEAP[dim]
        self._kept: list[tuple[np.ndarray, float, LinearSolver]] = []

    def forget(self) -> None:
        """Drop the kept solvers."""
        self._kept.clear()

    def near(self, terms: Terms, moves: bool = False) -> LinearSolver:
        """A solver for about this matrix. One that `moves` with u may differ in a few channels."""
        (diagonal, level), slack = self._outline(terms), 3 if self.are_cheap else 20
        for place, (known, its_level) in enumerate([entry[:2] for entry in self._kept]):
            apart = (np.abs(diagonal) > 3 * np.abs(known)) | (np.abs(known) > 3 * np.abs(diagonal))
            count = self.joiner.comm.allreduce(int(apart.sum()))
            off = count > (0 if self.are_cheap else self.joiner.size / (100 if moves else 4))
            if not off and its_level / slack <= level <= its_level * slack:
                return self._kept[place][2]
        self.keep(terms)
        return self.last

    def _outline(self, terms: Terms) -> tuple[np.ndarray, float]:
        """The diagonal, and what acts on a constant, which diffusion hides there."""
        diagonal = self.joiner.summed(np.sum([w * m.diagonal() for w, m in terms], axis=0))
        sums = summed(self.joiner.comm, np.array([w * m.data.sum() for w, m in terms]))
        return diagonal, float(np.maximum(sums, 0).sum())

    def keep(self, terms: Terms) -> None:
        """Make a solver for this very matrix, in the place of the oldest."""
        del self._kept[: max(len(self._kept) + 1 - (_MOST_KEPT if self.are_cheap else 1), 0)]
        PETSc.garbage_cleanup(self.joiner.comm)
        self._kept.append((*self._outline(terms), self.exact(terms)))

    @property
    def last(self) -> LinearSolver:
        """The one that was kept last."""
        return self._kept[-1][2]

    def exact(self, terms: Terms) -> LinearSolver:
        """A solver for the symmetric part, without any reaction that feeds errors."""
        matrix = self._definite(terms)
        return LinearSolver(matrix, self.options, fine_defaults(matrix, self._dim, ROUGH))

    def _definite(self, terms: Terms) -> Matrix:
        (weight, first), *others = terms
        broken = sum((factor * matrix for factor, matrix in others), weight * first)
        ones = np.ones(broken.shape[0])
        sums = self.joiner.summed(broken @ ones + ones @ broken) / 2
        matrix = self.joiner.matrix(broken)
        del broken
        matrix = matrix if matrix.is_symmetric() else matrix.symmetric_part()
        diagonal = matrix.diagonal()
        matrix.add_to_diagonal(np.maximum(-sums, 0) + 1e-14 * np.abs(diagonal) + (diagonal == 0))
        return matrix

    def solve(self, solver: LinearSolver, loads: np.ndarray, rtol: float = ROUGH) -> np.ndarray:
        """The broken solutions for some broken loads, one a row."""
        joiner = self.joiner
        if self.options.get("ksp_rtol") is None:
            solver.ksp.setTolerances(rtol=rtol)
        found = solver.rows(joiner.summed(loads))
        if anywhere(joiner.comm, solver.failed or not np.isfinite(found).all()):
            raise GlobalSolveError(
                "A solve on the whole mesh failed. Choose another solver with the petsc_options "
                "global_ksp_type and global_pc_type."
            )
        return joiner.copied(found)


class GlobalSolveError(PecemError):
    """PETSc did not solve a global problem."""
