"""Solves with (J + M / tau) on the whole fine mesh, for the checks and the added functions."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..support.errors import PecemError
from ..support.linalg import Matrix
from ..support.parallel import anywhere, summed
from ..support.solvers import LinearSolver, Options, fine_defaults
from ..systems.joiner import Joiner

# A broken matrix, as a weighted sum.
type Terms = Sequence[tuple[float, scipy.sparse.csr_array]]

# Up to this many unknowns, factors and fine Jacobians are cheap enough to make whenever they help.
_LARGEST_CHEAP = {1: 10**6, 2: 100_000, 3: 15_000}
_MOST_KEPT = 4


def product(terms: Terms, vectors: np.ndarray) -> np.ndarray:
    """The matrix times each row."""
    images, ((weight, first), *others) = np.empty(vectors.shape), terms
    for image, vector in zip(images, vectors, strict=True):
        np.multiply(first @ vector, weight, out=image)
        for factor, matrix in others:
            image += factor * (matrix @ vector)
    return images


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

    def near(self, terms: Terms) -> LinearSolver:
        """A solver for about this matrix."""
        comm, ones = self.joiner.comm, np.ones(terms[0][1].shape[0])
        diagonal = self.joiner.summed(np.sum([w * m.diagonal() for w, m in terms], axis=0))
        # Diffusion fills the diagonal, and hides there what acts on a constant.
        sums = [weight * float((m @ ones).sum()) for weight, m in terms]
        level = float(np.maximum(summed(comm, np.array(sums)), 0).sum())
        slack = 3 if self.are_cheap else 20
        for known, its_level, solver in self._kept:
            apart = (np.abs(diagonal) > 3 * np.abs(known)) | (np.abs(known) > 3 * np.abs(diagonal))
            off = comm.allreduce(int(apart.sum())) > (0 if self.are_cheap else self.joiner.size / 4)
            if not off and its_level / slack <= level <= its_level * slack:
                return solver
        del self._kept[: max(len(self._kept) + 1 - (_MOST_KEPT if self.are_cheap else 1), 0)]
        self._kept.append((diagonal, level, self.exact(terms, 3e-2)))
        return self._kept[-1][2]

    def exact(self, terms: Terms, rtol: float) -> LinearSolver:
        """A solver for the symmetric part, without any reaction that feeds errors."""
        matrix = self._definite(terms)
        return LinearSolver(matrix, self.options, fine_defaults(matrix, self._dim, rtol))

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

    def solve(self, solver: LinearSolver, loads: np.ndarray) -> np.ndarray:
        """The broken solutions for some broken loads, one a row."""
        joiner = self.joiner
        found = solver.rows(np.array([joiner.summed(load) for load in loads]))
        if anywhere(joiner.comm, solver.failed or not np.isfinite(found).all()):
            raise GlobalSolveError(
                "A solve on the whole mesh failed. Choose another solver with the petsc_options "
                "global_ksp_type and global_pc_type."
            )
        return np.array([joiner.copied(values) for values in found])


class GlobalSolveError(PecemError):
    """PETSc did not solve a global problem."""
