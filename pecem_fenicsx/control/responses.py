"""The functions that a linear problem needs, whatever its data do in time.

With M u_t + A u = sum_k s_k(t) b_k, every solution lies near the rational Krylov space

    Q_1 = (A + M / tau_1)^-1 [b_k],    Q_(j+1) = (A + M / tau_(j+1))^-1 M Q_j,

if the tau_j cover the run's time scales. A dozen blocks Q_j do what hundreds of probes would, and
they serve later runs with other s_k as well. The checks add anything that they still lack.

In the place of M Q_j stands the residual of (A + M / tau) x = b_k in the blocks so far, for some
other tau. That spans the same space, and mends what an inexact solver has left in them.
"""

import numpy as np

from ..schemes.base import State
from ..support.linalg import Matrix, combine
from ..support.parallel import anywhere, summed
from ..support.products import Terms, product, times
from ..support.solvers import LinearSolver
from .enrichment import Enrichment
from .global_solver import ROUGH
from .model import Model
from .spans import principal_axes

# One tau serves time scales that are up to this factor apart.
_REACH, _MOST_SHIFTS = 20, 4
_MOST_INPUTS, _MOST_BLOCKS = 24, 12
# Shares of the tolerance: the change that a last block may make, the error that is worth a
# function, and the residual of an iterative solve.
_SETTLED, _WORTH_A_FUNCTION, _RESIDUAL = 1.5, 1 / 400, 1 / 20


def has_responses(model: Model) -> bool:
    """Whether the problem is of that form, with a symmetric A and a few s_k, and gains by it."""
    equations = model.equations
    if not equations.is_affine or len(equations.loads) > _MOST_INPUTS:
        return False
    steady = all(term.is_steady for term in equations.operators)
    symmetric = all(matrix.of.symmetric for matrix in model.broken.operators)
    # With steady data on a small mesh, a rehearsal finds fewer functions, and as quickly.
    return steady and symmetric and (equations.is_unsteady or not model.solvers.are_cheap)


def add_responses(model: Model, start: State, tol: float) -> None:
    """Add that space to the model's."""
    inputs = _inputs(model, start)
    if not len(inputs):
        return
    krylov, (short, long) = _Krylov(model, inputs), np.log(model.time_scales)
    count = int(np.clip(round((long - short) / np.log(_REACH)), 1, _MOST_SHIFTS))
    edges = np.linspace(short, long, count + 1)
    # Only one factor fits in memory, and the checks go on with the last: the middle one. The
    # shortest goes first, as what a solve leaves of it is small at the others too.
    for band in sorted(range(count), key=lambda n: -abs(2 * n + 1 - count)):
        taus = np.exp(np.linspace(edges[band], edges[band + 1], 5))
        krylov.shift_to(float(taus[2]))
        change = 1.0
        for _ in range(_MOST_BLOCKS):
            if not (change > _SETTLED * tol and krylov.grow(float(taus[3]), tol / change)):
                break
            change = krylov.last_change(taus)
    model.use(krylov.enrichment.space)


def _inputs(model: Model, start: State) -> np.ndarray:
    """The b_k that vary, and one for all that is steady: other loads, the start, the boundary."""
    broken, system, space = model.broken, model.system, model.projected
    model.clock.set(start.time, later=True)
    jump = system.boundary_step(start.x)
    state, jump = map(model.joiner.conforming, space.prolonged(np.array([start.x + jump, jump])))
    steady, loads = np.zeros(len(state)), [broken.mass @ jump]
    for term, matrix in zip(model.equations.operators, broken.operators, strict=True):
        steady += term.weight() * (matrix @ state)
    for term in model.equations.loads:
        if term.is_steady:
            steady += broken.load(term)
        else:
            loads.append(broken.load(term))
    kept = [b for b in (steady, *loads) if anywhere(broken.comm, model.joiner.summed(b).any())]
    return np.reshape(kept, (len(kept), len(state)))


class _Krylov:
    """The blocks Q_j, held as coefficients in a space that grows to take them in."""

    def __init__(self, model: Model, inputs: np.ndarray) -> None:
        self._model, self._inputs, self._broken = model, inputs, model.broken
        self.enrichment, self._comm = model.enrichment(), model.projected.comm
        self._vectors = np.zeros((0, len(model.projected.fixed)))
        self._moments, self._newest = np.zeros((0, len(inputs))), 0

    def shift_to(self, tau: float) -> None:
        """Make the next blocks with this time scale."""
        mass, self._tau = self._broken.mass, tau
        self._stiffness: Terms = [(factor, of.fine) for factor, of in self._broken.operators]
        self.enrichment = Enrichment(self.enrichment.space, self._model.joiner, 1 / tau)
        self._model.solvers.keep([*self._stiffness, (mass.factor / tau, mass.of.fine)])

    def _matrices(self) -> tuple[Matrix, Matrix]:
        """A and M in the present space."""
        space = self.enrichment.space
        mass = space.matrix(self._broken.mass)
        return combine(
            [(0.0, mass), *((1.0, space.matrix(a)) for a in self._broken.operators)]
        ), mass

    def _gram(self, matrix: Matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return summed(self._comm, matrix.rows(left) @ right.T)

    def grow(self, tau: float, accuracy: float) -> bool:
        """Make a block, to about a relative accuracy. Returns whether anything in it was new."""
        space, solvers = self.enrichment.space, self._model.solvers
        (stiffness, mass), free = self._matrices(), ~space.fixed
        other, shifted = (combine([(1.0, stiffness), (1 / t, mass)]) for t in (tau, self._tau))
        known = np.linalg.solve(self._gram(other, self._vectors, self._vectors), self._moments)
        known = known.T @ self._vectors
        loads = space.restricted(self._inputs) - other.rows(known)
        block = np.zeros(loads.shape)
        block[:, free] = LinearSolver(shifted.on(free)).rows(loads[:, free])
        # The fine solve is only for what the space lacks of the block.
        residuals = self._inputs - self._forces(known + block, known / tau + block / self._tau)
        found = solvers.solve(solvers.last, residuals, min(_RESIDUAL * accuracy, ROUGH))
        squares = np.vecdot(found, product(self.enrichment.metric, found))
        squares = summed(space.pieces.comm, squares) + self._gram(shifted, block, block).diagonal()
        scales = 1 / np.sqrt(np.abs(squares) + 1e-300)[:, None]
        found *= scales
        lacking = self.enrichment.add(found, _WORTH_A_FUNCTION * min(accuracy, 1))
        self._append(lacking + [self.enrichment.space.padded(x) for x in scales * block])
        return self._newest > 0

    def _forces(self, diffused: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """A x + M y on the fine mesh."""
        mass, count = self._broken.mass, len(stored)
        fine = self.enrichment.space.prolonged(np.vstack([diffused, mass.factor * stored]))
        for function in fine:
            self._model.joiner.conforming(function)
        loads = times(mass.of.fine, fine[count:])
        if self._stiffness:
            loads += product(self._stiffness, fine[:count])
        return loads

    def _append(self, block: np.ndarray) -> None:
        """Keep its new directions, orthonormal in M."""
        space, mass = self.enrichment.space, self._matrices()[1]
        known = np.pad(self._vectors, ((0, 0), (0, block.shape[1] - self._vectors.shape[1])))
        block = block / np.sqrt(self._gram(mass, block, block).diagonal() + 1e-300)[:, None]
        for _ in range(2):
            block -= self._gram(mass, block, known) @ known
        mixes, sizes = principal_axes(self._gram(mass, block, block), 1e-7)
        self._vectors, self._newest = np.vstack([known, mixes / sizes[:, None] @ block]), len(sizes)
        self._moments = summed(self._comm, self._vectors @ space.restricted(self._inputs).T)

    def last_change(self, taus: np.ndarray) -> float:
        """What the last block has changed in the energy of (A + i M / tau)^-1 b_k, relatively."""
        old, worst = len(self._vectors) - self._newest, 0.0
        stiffness, mass = (self._gram(m, self._vectors, self._vectors) for m in self._matrices())
        energy = self._gram(
            self.enrichment.space.matrix(self._broken.space.projected_stiffness),
            self._vectors,
            self._vectors,
        )
        for tau in taus.tolist():
            matrix = stiffness + 1j / tau * mass
            response = np.linalg.solve(matrix, self._moments)
            change = response.copy()
            change[:old] -= np.linalg.solve(matrix[:old, :old], self._moments[:old])
            squares = [np.abs(np.vecdot(x.T, (energy @ x).T)) for x in (change, response)]
            worst = max(worst, float(np.sqrt(squares[0] / (squares[1] + 1e-300)).max()))
        return min(worst, 1.0)
