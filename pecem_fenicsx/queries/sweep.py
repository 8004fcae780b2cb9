"""Tangents and adjoints of the discrete steps.

The stages solve R_i = sum_j rates_ij s(X_j) + f(X_i) + g(X_i) = 0. Let A be the derivative of all
the R_i in all the X_j, B that in the parameters, and D that of the Dirichlet data. Let G be the
gradients of the readings, and let L pick out the R_i of Dirichlet dofs that are read as flows. Then

    tangents:  A y + B = 0 on the free dofs,    y = D on the others,  J   = G^T y + L^T (A y + B)
    adjoints:  A^T z + G = 0 on the free dofs,  z = L on the others,  J^T = B^T z + D^T (A^T z + G)

So one routine serves for both, with the two sides exchanged.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..schemes.window import Path
from ..support.errors import PecemError
from ..support.linalg import Matrix, combine
from ..support.parallel import anywhere, summed
from ..support.solvers import LinearSolver, direct_defaults
from ..systems.projected import ProjectedFrame
from ..systems.system import System

# Factors are kept for up to this many stage lengths, and for about this many entries.
_MOST_KEPT, _ENTRIES_KEPT = 16, 2e7


@dataclass(frozen=True)
class Side:
    """B and D, or G and L. Each has `width` columns at every stage.

    Attributes:
        loads: Each gives this rank's share of a fine matrix [dof, column].
        shares: How much of each load [stage, load] there is at a stage.
        traces: Values on the owned Dirichlet dofs.
        amounts: Gives how much of each trace [trace, column] there is at a stage.
        moments: Q^T times each load, if that is known.
    """

    width: int
    loads: list[Callable[[], scipy.sparse.csr_array]]
    shares: scipy.sparse.csr_array
    traces: list[np.ndarray]
    amounts: Callable[[int], np.ndarray]
    moments: list[scipy.sparse.sparray] | None = None


def rates_of(path: Path) -> scipy.sparse.csr_array:
    """`Path.rates` as a matrix [stage, state]. The start is state 0."""
    count, reaches = len(path.times), path.reaches
    bands = [(reaches - 1)[1:], -reaches, np.ones(count)]
    weights = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(count, count + 1))
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / path.lengths) @ weights)


class _Operator(NamedTuple):
    """M and M / length + J at a stage, or their transposes."""

    mass: Matrix
    whole: Matrix
    solver: LinearSolver | None


class Sweep:
    """Solves for the tangents or, if `is_backward`, the adjoints along a path of a system."""

    def __init__(self, system: System, path: Path, is_backward: bool) -> None:
        self.system, self.path, self.is_backward = system, path, is_backward
        self.rates, self._dofs = rates_of(path), system.terms.dofs
        self._kept: dict[object, _Operator] = {}
        frame = system.space.frame
        self._directions = frame.directions if isinstance(frame, ProjectedFrame) else None

    def __call__(self, driving: Side, read: Side) -> np.ndarray:
        """The derivatives [column that is read, column that drives]."""
        result, sums = np.zeros((read.width, driving.width)), dict[int, np.ndarray]()
        lifts, last = self._lifts(read), self._last_stages(read)
        for stage, ys, residuals in self._stages(driving):
            for load, share in _row(read.shares, stage):
                sums[load] = sums.get(load, 0) + share * ys
                if last[load] == stage:
                    result += self._products(self._moments(read, load), sums.pop(load))
            if residuals is not None and read.traces:
                result += read.amounts(stage).T @ summed(self.system.comm, lifts @ residuals.T)
        return result

    def _stages(self, side: Side) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
        """Each stage in turn with its solutions and their residuals, a row for each column."""
        system, count, free = self.system, len(self.path.times), ~self.system.fixed
        couplings = self.rates[:, 1:].T.tocsr() if self.is_backward else self.rates[:, 1:]
        lifts, last = self._lifts(side), self._last_stages(side)
        loads, past = dict[int, np.ndarray](), dict[int, np.ndarray]()
        is_held, is_awake = anywhere(system.comm, not free.all()), np.zeros(side.width, bool)
        for stage in range(count)[:: -1 if self.is_backward else 1]:
            known = np.zeros((side.width, len(free)))
            for load, share in _row(side.shares, stage):
                if load not in loads:
                    loads[load] = self._rows(self._moments(side, load))
                known += share * (loads.pop(load) if last[load] == stage else loads[load])
            ys = side.amounts(stage).T @ lifts if side.traces else np.zeros(known.shape)
            # An adjoint is zero after its reading.
            is_awake |= summed(system.comm, 1 * (known.any(axis=1) | ys.any(axis=1))) > 0
            mass, whole, solver = self._operator(stage)
            if earlier := [w * past[j][is_awake] for j, w in _row(couplings, stage) if j in past]:
                total = sum(earlier[1:], earlier[0])
                known[is_awake] += mass.rows(total) if self.is_backward else total
            if solver is not None and is_awake.any():
                right = (known + whole.rows(ys) if side.traces else known)[np.ix_(is_awake, free)]
                ys[np.ix_(is_awake, free)] -= solver.rows(np.ascontiguousarray(right))
            past = {j: rows for j, rows in past.items() if abs(j - stage) < 2}
            past[stage] = ys if self.is_backward else mass.rows(ys)
            yield stage, ys, known + whole.rows(ys) if is_held else None

    def _operator(self, stage: int) -> _Operator:
        system, length = self.system, self.path.lengths[stage]
        equations, world = system.equations, self._dofs.comm
        system.clock.set(float(self.path.times[stage]))
        recurs = equations.stores_linearly and equations.is_linear()
        key = repr((f"{length:.9e}", system.operator_data()))
        if not anywhere(world, key not in self._kept) and recurs:
            return self._kept[key]
        room = min(_MOST_KEPT, int(_ENTRIES_KEPT / system.mass.entries)) * recurs
        self._kept = dict(list(self._kept.items())[-room:] if room else [])
        x = self.path.xs[stage + 1]
        mass, free = system.capacity(x), ~system.fixed
        whole = combine([(1 / length, mass), (1.0, system.jacobian(x))])
        is_symmetric = self._directions is not None and whole.is_symmetric()
        if self.is_backward and not (is_symmetric and mass.is_symmetric()):
            mass, whole = (Matrix(m.mat.transpose(PETSc.Mat()), m.comm) for m in (mass, whole))
        solver = None
        if (matrix := whole.on(free)).size:
            # An unknown that neither conducts nor stores is left where it is.
            matrix.add_to_diagonal(1.0 * (matrix.diagonal() == 0))
            kind = "cholesky" if is_symmetric and not matrix.is_dense else "lu"
            defaults = direct_defaults(matrix, kind, equations.V.mesh.topology.dim)
            if (solver := LinearSolver(matrix, None, defaults)).failed:
                raise PecemError(
                    "The equation's Jacobian is singular or not finite at t = "
                    f"{self.path.times[stage]:.6g}, so the readings have no derivatives here."
                )
        self._kept[key] = _Operator(mass, whole, solver)
        return self._kept[key]

    def _lifts(self, side: Side) -> np.ndarray:
        return np.array([self.system.space.lifted(trace) for trace in side.traces])

    def _last_stages(self, side: Side) -> dict[int, int]:
        """For each load, the last stage of the sweep that has a share of it."""
        entries, order = side.shares.tocoo(), slice(None, None, -1 if self.is_backward else 1)
        return dict(zip(entries.col[order].tolist(), entries.row[order].tolist(), strict=True))

    def _moments(self, side: Side, load: int) -> scipy.sparse.sparray:
        """Q^T times a load on a small space, and the load itself on the fine one."""
        if side.moments is not None:
            return side.moments[load]
        fine = side.loads[load]()
        return fine if self._directions is None else self._directions.basis.sparse_moments(fine)

    def _rows(self, moments: scipy.sparse.sparray) -> np.ndarray:
        """Those in the system's coefficients."""
        if self._directions is None:
            return self.system.space.frame.moments(moments.toarray()).T
        return self._directions.contract(moments.toarray()).T

    def _products(self, moments: scipy.sparse.sparray, ys: np.ndarray) -> np.ndarray:
        """Their products [column, row of ys]."""
        if self._directions is None:
            return summed(self._dofs.comm, moments.T @ self._dofs.with_ghosts(ys.T))
        return moments.T @ self._directions.expand(ys.T)


def _row(matrix: scipy.sparse.csr_array, row: int) -> Iterator[tuple[int, float]]:
    own = slice(*matrix.indptr[row : row + 2])
    return zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True)
