"""The two spaces in which residuals are solved for: all the local functions, and the fine mesh.

A solve only suggests a direction and a size, so the factors of another matrix often serve.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..problem.forms.matrices import FineMatrix, Multiple, as_one
from ..space.basis.basis import Basis
from ..space.basis.directions import Directions, applied
from ..support.errors import PecemError
from ..support.linalg import Matrix, combine
from ..support.parallel import anywhere, summed
from ..support.solvers import (
    CHOLMOD,
    LinearSolver,
    Options,
    Settings,
    direct_defaults,
    fine_defaults,
    has_package,
)
from .pencils import (
    NEAR,
    Pencil,
    are_near,
    differ_in_diffusion,
    falls_along_a_line,
    growth,
    link_ratios,
)
from .stages import Loads
from .target import Target

# The residual at which a Krylov method stops, where only a direction and a size are wanted.
_ROUGH = 3e-2
# Fine factors are dear. With this reach, two sets serve the time scales of most runs.
_FINE_REACH = 20
# Past this softening, its weights would amplify the rounding of a probe's energy.
_SOFTEST = 1e4

# From loads to solutions, one a column.
type Solve = Callable[[np.ndarray], np.ndarray]


class GlobalSolveError(PecemError):
    """PETSc did not solve a problem on the whole mesh."""


class Solver(NamedTuple):
    """One for J + M / tau. With a `growth`, it serves for another diffusion than its own."""

    pencil: Pencil
    tau: float
    solve: Solve
    growth: np.ndarray | None = None


class Level:
    """Keeps the solvers of one space. One serves the time scales within `reach` of its own."""

    reach: float
    room: int

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.kept: list[Solver] = []
        self.solves = self.factorisations = 0

    def take_over(self, earlier: "Level") -> None:
        """Start with the solvers of another level on the same space."""
        self.kept = earlier.kept.copy()

    def solvers(
        self, pencil: Pencil, taus: np.ndarray, longest: float, may_soften: bool = False
    ) -> list[tuple[slice, Solver]]:
        """Solvers for about J + M / tau, each with the ascending taus that it serves."""
        found, left = list[Solver](), taus
        while left.size:
            found.append(self._solver(pencil, float(left[0]), longest, may_soften))
            left = left[left > 1.001 * self.reach * found[-1].tau]
        between = [math.sqrt(short.tau * long.tau) for short, long in pairwise(found)]
        ends = pairwise([0, *taus.searchsorted(between).tolist(), len(taus)])
        return [(slice(a, b), own) for (a, b), own in zip(ends, found, strict=True) if a < b]

    def _solver(self, pencil: Pencil, tau: float, longest: float, may_soften: bool) -> Solver:
        for place, kept in reversed(list(enumerate(self.kept))):
            is_in_reach = 1 / self.reach <= tau / kept.tau * 1.0001 <= self.reach
            if is_in_reach and (found := self._serving(kept, pencil, may_soften)):
                self.kept.append(self.kept.pop(place))
                return found
        del self.kept[: max(len(self.kept) + 1 - self.room, 0)]
        # The fewest solvers that reach the longest time scale share the way there evenly.
        ratio = max(longest / tau, 1)
        tau *= ratio ** (1 / 2 / max(math.ceil(math.log(ratio, self.reach**2)), 1))
        self.factorisations += 1
        self.kept.append(Solver(pencil, tau, self.factor(pencil.at(tau))))
        return self.kept[-1]

    def _serving(self, kept: Solver, pencil: Pencil, may_soften: bool) -> Solver | None:
        is_same = kept.pencil.linear == pencil.linear
        return kept if is_same and are_near(kept.pencil, pencil, kept.tau, self.basis) else None

    def factor(self, terms: list[Multiple]) -> Solve:
        """A solver for this very matrix."""
        raise NotImplementedError

    def residuals(
        self, pairs: list[tuple[FineMatrix, np.ndarray]], loads: Loads, mixed: np.ndarray
    ) -> np.ndarray:
        """The sum of A Q y over some pairs, and B w."""
        raise NotImplementedError

    def squares(
        self, matrix: FineMatrix, functions: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """v^T A v for each column. On the fine mesh, A's coefficient may have weights by dof."""
        raise NotImplementedError

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """That of each residual with its function."""
        raise NotImplementedError

    def readings(self, gauges: scipy.sparse.csr_array, functions: np.ndarray) -> np.ndarray:
        """The values [function, gauge] of some functionals."""
        raise NotImplementedError


class LocalLevel(Level):
    """The span of all the local functions, as they are now."""

    reach, room = 8, 12

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self.version = basis.version
        self._matrices = WeakKeyDictionary[FineMatrix, Matrix]()
        self._gauges: tuple[scipy.sparse.csr_array, scipy.sparse.sparray] | None = None
        self.riesz: Solve | None = None
        self.whole = Directions.of(
            basis, scipy.sparse.eye_array(basis.size, format="csr")[:, basis.is_free]
        )
        # Numbered by part, the rows of a strip stay together, and mostly on their own rank.
        by_part = basis.part_of.argsort(kind="stable")
        self._free = by_part[basis.is_free[by_part]]

    def take_over(self, earlier: Level) -> None:
        """Only those of the last matrix, or a sweep would keep the factors of many past runs."""
        self.kept = [solver for solver in earlier.kept if solver.pencil == earlier.kept[-1].pencil]

    def factor(self, terms: list[Multiple]) -> Solve:
        layout, free = self.whole.layout, self._free
        for fine in (fine for _, fine in terms if fine not in self._matrices):
            self._matrices[fine] = layout.matrix(self.basis.projection(fine).sparse(free))
        matrix = combine((factor, self._matrices[fine]) for factor, fine in terms)
        # Functions on dead cells make it singular. What the shift hides is left to the fine level.
        diagonal = np.abs(matrix.diagonal())
        matrix.add_to_diagonal(
            0 * diagonal + 1e-14 * matrix.comm.allreduce(diagonal.max(initial=0), op=max)
        )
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

    def squares(
        self, matrix: FineMatrix, functions: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        return self.products(applied(self.basis, [Multiple(1.0, matrix)], functions), functions)

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", loads, functions)

    def moments(self, gauges: scipy.sparse.csr_array) -> scipy.sparse.sparray:
        """Q^T times some functionals."""
        if self._gauges is None or self._gauges[0] is not gauges:
            self._gauges = gauges, self.basis.sparse_moments(gauges)
        return self._gauges[1]

    def readings(self, gauges: scipy.sparse.csr_array, functions: np.ndarray) -> np.ndarray:
        return (self.moments(gauges).T @ functions).T

    def values(self, target: Target, functions: np.ndarray) -> np.ndarray:
        """The norms and the readings [function, column of the target] of some functions."""
        norms = np.sqrt(np.abs([self.squares(m, functions) for m in target.norms.matrices]))
        return np.hstack([norms.T, np.abs(self.readings(target.gauges, functions))])


class FineLevel(Level):
    """The fine space."""

    reach, room = _FINE_REACH, 4

    def __init__(self, basis: Basis, options: Options) -> None:
        super().__init__(basis)
        self.options, self._dofs, self._softened = options, basis.parts.dofs, set[Solve]()
        self._ratios: tuple[object, np.ndarray] = None, np.zeros(0)

    def _serving(self, kept: Solver, pencil: Pencil, may_soften: bool) -> Solver | None:
        pair, comm = (kept.pencil.linear, pencil.linear), self._dofs.comm
        if falls_along_a_line(kept.pencil, pencil, kept.tau):
            return None
        if pair[0] == pair[1] or not all(pair):
            return super()._serving(kept, pencil, may_soften)
        softens = may_soften and differ_in_diffusion(kept.pencil, pencil, kept.tau)
        if not (softens or are_near(kept.pencil, pencil, kept.tau, self.basis)):
            return None
        if self._ratios[0] != pair:
            self._ratios = pair, link_ratios(*pair)
        ratios = self._ratios[1]
        if anywhere(comm, (ratios > (_SOFTEST if softens else NEAR)).any()):
            return None
        if not softens:
            return kept
        self._softened.add(kept.solve)
        old, new = kept.pencil.at(kept.tau), pencil.at(kept.tau)
        return kept._replace(growth=growth(old, new, ratios, self.basis))

    def drop_softened(self) -> bool:
        """Give up the factors that have stood in for another diffusion's; say if there were any."""
        had_any = bool(self._softened)
        self.kept = [solver for solver in self.kept if solver.solve not in self._softened]
        self._softened.clear()
        return had_any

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
        solver = self._set_up(matrix, defaults)
        rows = slice(dofs.owned) if free.all() else np.flatnonzero(free)

        def solve(loads: np.ndarray) -> np.ndarray:
            found = _solved(solver, dofs.summed(loads)[rows])
            solutions = np.zeros((dofs.size, loads.shape[1]))
            solutions[rows] = found
            return dofs.summed(solutions)

        return solve

    def _set_up(self, matrix: Matrix, defaults: Settings) -> LinearSolver:
        return LinearSolver(matrix, self.options, defaults)

    def residuals(
        self, pairs: list[tuple[FineMatrix, np.ndarray]], loads: Loads, mixed: np.ndarray
    ) -> np.ndarray:
        total = loads.fine @ mixed
        for matrix, y in pairs:
            total[matrix.rows] += matrix.entries @ self.basis.at(matrix.support).prolong(y)
        return total

    def squares(
        self, matrix: FineMatrix, functions: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        if weights is None:
            return matrix.squares(functions)
        # For a diffusion, the integral of w kappa |grad v|^2 is a(v, w v) - a(v^2, w) / 2.
        A, w, v = matrix.entries, weights[matrix.rows], functions[matrix.rows]
        images = A @ v
        spreads = A @ w - w * matrix.row_sums
        each = np.einsum("ij,ij,i->j", v, images, w) - np.einsum("ij,ij,i->j", v, v, spreads) / 2
        return summed(self._dofs.comm, each)

    def products(self, loads: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return summed(self._dofs.comm, np.einsum("ij,ij->j", loads, functions))

    def readings(self, gauges: scipy.sparse.csr_array, functions: np.ndarray) -> np.ndarray:
        return summed(self._dofs.comm, gauges.T @ functions).T


class NarrowFineLevel(FineLevel):
    """The same for a few probes at a time, each of which must be good by itself."""

    reach = LocalLevel.reach

    def _set_up(self, matrix: Matrix, defaults: Settings) -> LinearSolver:
        if (
            matrix.comm.size == 1
            and defaults["pc_type"] == "cholesky"
            and has_package("suitesparse")
        ):
            # Unlike MUMPS, it refuses a matrix that is singular to rounding.
            with suppress(PETSc.Error):
                return LinearSolver(matrix, self.options, CHOLMOD)
        return super()._set_up(matrix, defaults)


def _solved(solver: LinearSolver, loads: np.ndarray) -> np.ndarray:
    solutions = solver.rows(np.ascontiguousarray(loads.T)).T
    if anywhere(solver.comm, solver.failed or not np.isfinite(solutions).all()):
        raise GlobalSolveError(
            "A solve on the whole mesh failed. Check that the equation determines u, or choose "
            "another solver with the petsc_options global_ksp_type and global_pc_type."
        )
    return solutions
