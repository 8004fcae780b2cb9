"""Transfer functions among the local functions, for a constant and symmetric operator.

In the Laplace domain, the response to a source with the time function d(t) is x(s) d(s), where

    (J + s M) x(s) + b = 0.

A rational Krylov space holds x(s) for all s at once, and so the response to any d at any time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from ..space.basis.directions import Directions, applied
from .levels import LocalLevel
from .pencils import Pencil, ladder
from .stages import Loads

# Krylov steps converge fastest with factors for about this share of the time that is wanted.
_SHIFT = 1 / 4
# Below this share of a vector, what is new in it is rounding; and likewise of a block of them.
_DEPENDENT, _DEPENDENT_IN_BLOCK = 1e-10, 1e-5
# A projection ends once this share of its first residual is left.
_LEFT, _MOST_ITERATIONS = 0.05, 30


class Sources(NamedTuple):
    """Some loads b = B w + J Q start, each with its Dirichlet data. Each has a column.

    Attributes:
        loads: They hold B.
        mixed: The w.
        starts: Functions in Q.
        lifts: The coefficients of the lifts.
    """

    loads: Loads
    mixed: np.ndarray
    starts: np.ndarray
    lifts: np.ndarray

    @classmethod
    def of(cls, loads: scipy.sparse.csr_array, lifts: Directions) -> "Sources":
        """Those that are nothing but some fine loads."""
        count = loads.shape[1]
        nothing = (np.zeros((size, count)) for size in (lifts.basis.size, lifts.size))
        return cls(Loads.of(loads), np.eye(count), *nothing)


class Transfer:
    """Galerkin's x(s) in a Krylov space, which starts empty.

    Args:
        local: The level of all the local functions.
        pencil: J and M.
        lifts: Directions with nothing but the lifts.
        sources: What drives it.
        times: The shortest and the longest after which a response is wanted.

    Attributes:
        vectors: The lifts, and then the Krylov vectors, which are orthonormal with J + M / tau.
        solvers: Those that the steps take in turn.
        steps: How many it has taken.
    """

    def __init__(
        self, local: LocalLevel, pencil: Pencil, lifts: Directions, sources: Sources,
        times: tuple[float, float],
    ) -> None:  # fmt: skip
        self.pencil, self.sources, self.times, self.lifts = pencil, sources, times, lifts
        self._basis, self._tau, self.steps = local.basis, math.sqrt(math.prod(times)), 0
        shifts = _SHIFT * ladder(times, 4)
        self.solvers = [solver for _, solver in local.solvers(pencil, shifts, shifts[-1])]
        self._forces = sources.loads.moments(self._basis) @ sources.mixed
        if sources.starts.any():
            self._forces += self._images(self._basis.padded(sources.starts))[0]
        self.vectors = self._duals = np.zeros((self._basis.size, 0))
        self._reduced = np.zeros((2, 0, 0))
        images = self._images(block := self._basis.padded(lifts.C))
        self._append(block, images)
        of_lifts = images @ sources.lifts
        self._loads = np.hstack([self._forces + of_lifts[0], of_lifts[1]])

    @property
    def directions(self) -> Directions:
        """Those of its vectors."""
        return self.lifts.with_columns(self.vectors[:, self.lifts.size :])

    def advance(self, steps: int) -> "Transfer":
        """Take so many Krylov steps."""
        for self.steps in range(self.steps + 1, self.steps + steps + 1):  # noqa: B020
            if (loads := self._loads[:, self._loads.any(axis=0)]).size:
                solver = self.solvers[self.steps % len(self.solvers)]
                self._loads = self._extend(solver.solve(loads))
        return self

    def hold(self, functions: np.ndarray) -> None:
        """Take in some columns in Q, to rounding."""
        for column in self._basis.padded(functions).T:
            self._extend(column[:, None].copy())

    def at(self, s: complex, mixture: np.ndarray) -> np.ndarray:
        """x(s) in Q, for some mixtures [source, mixture]."""
        return by_parts(self.vectors.dot, self._coefficients(s) @ mixture)

    def sizes(self, tau: float) -> np.ndarray:
        """The norm of each x(1 / tau) with J + M / tau."""
        x = self._coefficients(1 / tau)
        return np.sqrt(np.abs(np.vecdot(x.T, x.T @ (self._reduced[0] + self._reduced[1] / tau))))

    def after_step(self, times: np.ndarray) -> np.ndarray:
        """The responses [time, vector, source] to a step in the sources."""
        lifts, (J, M) = self.sources.lifts, self._reduced
        free, held = slice(len(lifts), None), slice(len(lifts))
        # As the vectors are orthonormal, these are the modes of J too.
        masses, modes = np.linalg.eigh(M[free, free])
        masses = masses.clip(min=1e-15 * self._tau)[:, None]
        rates = np.vecdot(modes.T, modes.T @ J[free, free])[:, None] / masses
        jumps = -modes.T @ (M[free, held] @ lifts) / masses
        loads = modes.T @ (self.vectors[:, free].T @ self._forces + J[free, held] @ lifts) / masses
        lapses = (rates * times[:, None, None]).clip(min=-30)
        rises = times[:, None, None] * scipy.special.exprel(-lapses)
        xs = modes @ (jumps * np.exp(-lapses) - loads * rises)
        return np.concatenate([np.broadcast_to(lifts, (len(xs), *lifts.shape)), xs], axis=1)

    def projected(self, s: complex, stiff: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """The y with Q^T (J + s M)(e - Q y) = 0, from Q^T J e and Q^T M e for some complex e.

        The matrix is symmetric and not Hermitian, so the conjugate gradients take no conjugates.
        """
        solver = min(self.solvers, key=lambda own: abs(math.log(own.tau * abs(s))))

        def image(x: np.ndarray) -> np.ndarray:
            return np.tensordot([1, s], by_parts(self._images, x), 1)

        y = by_parts(solver.solve, stiff + stored / solver.tau)
        residual, search, last, sizes = stiff + s * stored - image(y), 0 * y, 1, []
        for _ in range(_MOST_ITERATIONS):
            solved = by_parts(solver.solve, residual)
            sizes.append(abs(np.vecdot(residual.T, solved.T)))
            if (sizes[-1] <= _LEFT**2 * sizes[0]).all():
                break
            square = (residual * solved).sum(axis=0)
            search, last = solved + square / last * search, square + 1e-300
            length = square / ((search * (force := image(search))).sum(axis=0) + 1e-300)
            y, residual = y + length * search, residual - length * force
        return y

    def _images(self, block: np.ndarray) -> np.ndarray:
        terms = self.pencil.stiffness, self.pencil.mass
        if not block.size:
            return np.array([block, block])
        return np.array([applied(self._basis, own, block) for own in terms])

    def _extend(self, block: np.ndarray) -> np.ndarray:
        """Take in what is new in some vectors. Returns M times that."""
        known, duals = (whole[:, self.lifts.size :] for whole in (self.vectors, self._duals))
        block /= np.linalg.norm(block, axis=0) + 1e-300
        for _ in range(2):
            block -= known @ (duals.T @ block)
        block = block[:, np.linalg.norm(block, axis=0) > _DEPENDENT]
        images = self._images(block)
        gram = block.T @ (images[0] + images[1] / self._tau)
        lengths = np.sqrt(np.abs(gram.diagonal())) + 1e-150
        squares, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = np.abs(squares) > _DEPENDENT_IN_BLOCK**2
        turn = axes[:, kept] / lengths[:, None] / np.sqrt(np.abs(squares[kept]))
        # Where a mode grows, a square may be negative.
        self._append(block @ turn, images := images @ turn, np.sign(squares[kept]))
        return images[1]

    def _append(self, block: np.ndarray, images: np.ndarray, signs: np.ndarray | int = 1) -> None:
        old, self.vectors = self.vectors.shape[1], np.hstack([self.vectors, block])
        self._duals = np.hstack([self._duals, signs * (images[0] + images[1] / self._tau)])
        reduced = np.empty((2, self.vectors.shape[1], self.vectors.shape[1]))
        reduced[:, :old, :old], reduced[:, :, old:] = self._reduced, self.vectors.T @ images
        reduced[:, old:, :old] = reduced[:, :old, old:].swapaxes(1, 2)
        self._reduced = reduced

    def _coefficients(self, s: complex) -> np.ndarray:
        lifts, K = self.sources.lifts, self._reduced[0] + s * self._reduced[1]
        free = slice(len(lifts), None)
        loads = self.vectors[:, free].T @ self._forces + K[free, : len(lifts)] @ lifts
        return np.vstack([lifts, -np.linalg.solve(K[free, free], loads)])


def by_parts(function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
    """A real linear function of some complex columns."""
    parts = np.ascontiguousarray(columns, complex).view(float)
    return np.ascontiguousarray(function(parts)).view(complex)
