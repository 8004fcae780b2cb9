"""The measure of sampling errors."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack

from ...support.linalg import Matrix, combine, dot
from ...support.solvers import LinearSolver, is_positive_definite
from ...systems.projected import ProjectedSpace
from ...systems.system import System


class Yardstick:
    """Measures an error in the force by the error that it causes in the solution.

    That is its norm in K^-1, with K = f' + M / T, relative to the norm of the state.
    """

    def __init__(self, system: System, x: np.ndarray, start: np.ndarray, span: float) -> None:
        self._system, self._start, self._span, self._free = system, start, span, ~system.fixed
        self._stiffness = system.jacobian(x, "f").symmetric_part()
        self._mass = (
            system.capacity(x).symmetric_part()
            if not system.equations.stores_linearly
            else system.mass
        )
        self._metric = self._with_mass()
        if not is_positive_definite(self._metric):
            self._stiffness, self._mass = combine([(0.0, system.mass)]), system.mass
            self._metric = self._with_mass()
        self._solve = LinearSolver(self._metric)

    def _with_mass(self) -> Matrix:
        return combine([(1 / self._span, self._mass), (1, self._stiffness)]).on(self._free)

    def fits(self, system: System) -> bool:
        """Whether it is for the space of a system."""
        return system.space is self._system.space

    def size(self, x: np.ndarray) -> float:
        """The norm of a state: its energy, or how far it has moved, or a little of its level."""
        energy = abs(dot(self._system.comm, x, self._stiffness @ x))
        moved, level = (
            abs(dot(self._system.comm, y, self._mass @ y)) for y in (x - self._start, x)
        )
        return (energy + (min(moved, level) + 1e-8 * level) / self._span) ** 0.5

    def error(self, force: np.ndarray, x: np.ndarray, energy: Matrix | None) -> float:
        """What a force adds to the solution x, relatively; in a second norm too, if given."""
        comm, error = self._system.comm, np.zeros(len(x))
        error[self._free] = self._solve(force[self._free])
        relative = abs(dot(comm, force, error)) ** 0.5 / max(self.size(x), 1e-300)
        if energy is None or (whole := dot(comm, x, energy @ x)) <= 0:
            return relative
        return max(relative, (abs(dot(comm, error, energy @ error)) / whole) ** 0.5)

    def local_grams(self, space: ProjectedSpace) -> Iterator[np.ndarray]:
        """For each piece, the matrix that gives the K^-1 norm of a force from its local moments."""
        basis, free = space.basis, self._free
        if not space.layout.dense:
            # The diagonal of K stands in for it. Channels make that optimistic; the checks make up.
            inverse = np.zeros(len(free))
            inverse[free] = 1 / self._metric.diagonal()
            inverse = space.layout.gather(inverse)
            return (
                block_diag(
                    (local.coefficients * inverse[local.functions]) @ local.coefficients.T,
                    np.diag(inverse[basis.count :]),
                )
                for local in basis.pieces()
            )
        # K^-1 = L^T L. A triangular L halves the products with the basis.
        root = np.zeros((basis.size, basis.size), order="F")
        inverse, _ = lapack.dtrtri(cholesky(self._metric.array, lower=True), lower=True)
        root[np.ix_(free, free)] = inverse
        extra = root[:, basis.count :].T
        halves = (np.vstack([own, extra]) for own in basis.times_triangle(root))
        return (half @ half.T for half in halves)
