"""The two spaces in which residuals are solved for: all the local functions, and the fine mesh.

A solve only suggests a direction and a size, so the factors of a near matrix serve. A matrix that
differs much anywhere, in however small a place, gets its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import FineMatrix, Multiple
from ..space.basis.basis import Basis
from ..space.basis.directions import Directions, applied
from ..support.errors import PecemError
from ..support.parallel import anywhere, summed
from ..support.solvers import LinearSolver, Options, direct_defaults, fine_defaults
from .stages import Loads

# Two matrices are near if nowhere one is more than this many times as stiff as the other.
NEAR = 4
# The residual at which a Krylov method stops, where only a direction and a size are wanted.
_ROUGH = 3e-2

# From loads to solutions, one a column.
type Solve = Callable[[np.ndarray], np.ndarray]

_outlines: WeakKeyDictionary[FineMatrix, np.ndarray] = WeakKeyDictionary()


class GlobalSolveError(PecemError):
    """PETSc did not solve a problem on the whole mesh."""


class Pencil(NamedTuple):
    """J and M, as sums. `moves` says whether they are derivatives at some state."""

    stiffness: list[Multiple]
    mass: list[Multiple]
    moves: bool = False

    def at(self, tau: float) -> list[Multiple]:
        """J + M / tau."""
        return [*self.stiffness, *(Multiple(factor / tau, matrix) for factor, matrix in self.mass)]

    @property
    def is_symmetric(self) -> bool:
        """Whether both are."""
        return all(matrix.is_symmetric for _, matrix in self.at(1))


def outline(terms: list[Multiple], basis: Basis) -> np.ndarray:
    """A matrix's stiffness at each owned dof, for the roughest and a block's smoothest function."""
    dofs = basis.parts.dofs
    total = np.zeros((dofs.owned, 2))
    for factor, matrix in terms:
        if matrix not in _outlines:
            both = np.zeros((dofs.size, 2))
            both[matrix.rows] = np.column_stack(
                [matrix.entries.diagonal(), matrix.entries.sum(axis=0)]
            )
            both = dofs.summed(both)[: dofs.owned]
            across = (dofs.total / (basis.parts.block.max() + 1)) ** (1 / dofs.V.mesh.topology.dim)
            # Diffusion hides a reaction on the diagonal, but not in the sum of a column.
            both[:, 1] += both[:, 0] / across**2
            _outlines[matrix] = scipy.sparse.csr_array(both) if matrix.support is not None else both
        total += factor * _outlines[matrix]
    return np.abs(total)


class _Kept(NamedTuple):
    tau: float
    outline: np.ndarray
    solve: Solve


class Level:
    """Keeps the solvers of one space. One serves the time scales within `reach` of its own."""

    reach: float
    room: int

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._kept: list[_Kept] = []
        self.solves = self.factorisations = 0

    def take_over(self, earlier: "Level") -> None:
        """Go on with the solvers of an earlier run."""
        self._kept = earlier._kept.copy()

    def solvers(
        self, pencil: Pencil, taus: np.ndarray, longest: float
    ) -> list[tuple[np.ndarray, Solve]]:
        """Solvers for about J + M / tau, each with the mask of the taus that it serves."""
        found, left = list[_Kept](), taus
        while left.size:
            found.append(self._near(pencil, float(left.min()), longest))
            left = left[left > 1.001 * self.reach * found[-1].tau]
        nearest = np.abs(np.log(taus / [[kept.tau] for kept in found])).argmin(axis=0)
        return [(nearest == number, found[number].solve) for number in np.unique(nearest)]

    def _near(self, pencil: Pencil, tau: float, longest: float) -> _Kept:
        dofs = self.basis.parts.dofs
        for place, kept in enumerate(self._kept):
            if not 1 / self.reach <= tau / kept.tau * 1.0001 <= self.reach:
                continue
            ours = outline(pencil.at(kept.tau), self.basis)
            apart = ((ours > NEAR * kept.outline) | (kept.outline > NEAR * ours)).any(axis=1)
            # A derivative differs from any other somewhere, such as where the flow stands still.
            if dofs.comm.allreduce(int(apart.sum())) <= pencil.moves * dofs.total / 100:
                self._kept.append(self._kept.pop(place))
                return kept
        del self._kept[: max(len(self._kept) + 1 - self.room, 0)]
        # The fewest solvers that reach the longest time scale share the way there evenly.
        ratio = max(longest / tau, 1)
        tau *= ratio ** (1 / 2 / max(math.ceil(math.log(ratio, self.reach**2)), 1))
        self.factorisations += 1
        self._kept.append(
            _Kept(tau, outline(pencil.at(tau), self.basis), self.factor(pencil.at(tau)))
        )
        return self._kept[-1]

    def factor(self, terms: list[Multiple]) -> Solve:
        """A solver for this very matrix."""
        raise NotImplementedError

    def residuals(
        self, pairs: list[tuple[FineMatrix, np.ndarray]], loads: Loads, mixed: np.ndarray
    ) -> np.ndarray:
        """The sum of A Q y over some pairs, and B w."""
        raise NotImplementedError

    def squares(self, matrix: FineMatrix, functions: np.ndarray) -> np.ndarray:
        """v^T A v for each column."""
        raise NotImplementedError

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """That of each residual with its function."""
        raise NotImplementedError

    def readings(self, gauges: scipy.sparse.csr_array, functions: np.ndarray) -> np.ndarray:
        """The values [function, gauge] of some functionals."""
        raise NotImplementedError


class LocalLevel(Level):
    """The span of all the local functions, as they are now."""

    reach, room = 5, 12

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self.version = basis.version
        self._matrices = WeakKeyDictionary[FineMatrix, scipy.sparse.csr_array]()
        self._gauges: tuple[scipy.sparse.csr_array, scipy.sparse.sparray] | None = None
        self.riesz: Solve | None = None
        self.whole = Directions.of(
            basis, scipy.sparse.eye_array(basis.size, format="csr")[:, basis.is_free]
        )

    def sparse(self, fine: FineMatrix) -> scipy.sparse.csr_array:
        """This rank's share of Q^T A Q."""
        if fine not in self._matrices:
            self._matrices[fine] = self.basis.projection(fine).sparse()
        return self._matrices[fine]

    def factor(self, terms: list[Multiple]) -> Solve:
        layout, free = self.whole.layout, np.flatnonzero(self.basis.is_free)
        sparse = (
            factor * self.sparse(fine)
            for factor, fine in sorted(terms, key=lambda t: t.of.entries.nnz)
        )
        share = sum(sparse, scipy.sparse.csr_array((self.basis.size, self.basis.size)))
        matrix = layout.matrix(share if len(free) == self.basis.size else share[free][:, free])
        is_symmetric = all(fine.is_symmetric for _, fine in terms)
        solver = LinearSolver(
            matrix, None, direct_defaults(matrix, "cholesky" if is_symmetric else "lu", 2)
        )

        def solve(loads: np.ndarray) -> np.ndarray:
            solutions = np.zeros(loads.shape)
            solutions[free] = layout.gather(_solved(solver, loads[free[layout.own]]))
            return solutions

        return solve

    def residuals(
        self, pairs: list[tuple[FineMatrix, np.ndarray]], loads: Loads, mixed: np.ndarray
    ) -> np.ndarray:
        images = sum(self.basis.projection(matrix) @ y for matrix, y in pairs)
        return summed(self.basis.comm, np.asarray(images)) + loads.moments(self.basis) @ mixed

    def squares(self, matrix: FineMatrix, functions: np.ndarray) -> np.ndarray:
        return self.products(applied(self.basis, [Multiple(1.0, matrix)], functions), functions)

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", loads, functions)

    def readings(self, gauges: scipy.sparse.csr_array, functions: np.ndarray) -> np.ndarray:
        if self._gauges is None or self._gauges[0] is not gauges:
            self._gauges = gauges, self.basis.sparse_moments(gauges).T
        return (self._gauges[1] @ functions).T


class FineLevel(Level):
    """The fine space."""

    reach, room = 20, 4

    def __init__(self, basis: Basis, options: Options) -> None:
        super().__init__(basis)
        self.options, self._dofs = options, basis.parts.dofs

    def factor(self, terms: list[Multiple], rtol: float = _ROUGH) -> Solve:
        dofs, dim = self._dofs, self._dofs.V.mesh.topology.dim
        free = ~self.basis.parts.is_fixed[self.basis.of_row[: dofs.owned]]
        matrix = dofs.matrix(as_one(terms))
        is_symmetric = all(fine.is_symmetric for _, fine in terms)
        if not dofs.V.value_shape:
            # For one field, a definite matrix that is no stiffer serves, with half the factors.
            matrix, is_symmetric = matrix if is_symmetric else matrix.symmetric_part(), True
            matrix.add_to_diagonal(np.maximum(-(matrix @ np.ones(dofs.owned)), 0))
        matrix = matrix.on(free)
        diagonal = matrix.diagonal()
        matrix.add_to_diagonal(1e-14 * np.abs(diagonal) + (diagonal == 0))
        defaults = (
            fine_defaults(matrix, dim, rtol)
            if is_symmetric
            else direct_defaults(matrix, "lu", dim, is_saddle=True)
        )
        solver = LinearSolver(matrix, self.options, defaults)

        def solve(loads: np.ndarray) -> np.ndarray:
            solutions = np.zeros((dofs.owned, loads.shape[1]))
            solutions[free] = _solved(solver, dofs.summed(loads)[: dofs.owned][free])
            return dofs.with_ghosts(solutions)

        return solve

    def residuals(
        self, pairs: list[tuple[FineMatrix, np.ndarray]], loads: Loads, mixed: np.ndarray
    ) -> np.ndarray:
        total = loads.fine @ mixed
        for matrix, y in pairs:
            total[matrix.rows] += matrix.entries @ self.basis.at(matrix.support).prolong(y)
        return total

    def squares(self, matrix: FineMatrix, functions: np.ndarray) -> np.ndarray:
        return matrix.squares(functions)

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return summed(self._dofs.comm, np.einsum("ij,ij->j", loads, functions))

    def readings(self, gauges: scipy.sparse.csr_array, functions: np.ndarray) -> np.ndarray:
        return summed(self._dofs.comm, gauges.T @ functions).T


def as_one(terms: list[Multiple]) -> scipy.sparse.csr_array:
    """This rank's share of a sum of matrices. The small ones are added up first."""
    first, *others = (
        f * matrix.whole() for f, matrix in sorted(terms, key=lambda t: t.of.entries.nnz)
    )
    return sum(others, first)


def _solved(solver: LinearSolver, loads: np.ndarray) -> np.ndarray:
    solutions = solver.rows(np.ascontiguousarray(loads.T)).T
    if anywhere(solver.comm, solver.failed or not np.isfinite(solutions).all()):
        raise GlobalSolveError(
            "A solve on the whole mesh failed. Check that the equation determines u, or choose "
            "another solver with the petsc_options global_ksp_type and global_pc_type."
        )
    return solutions
