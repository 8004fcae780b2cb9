"""The problem projected on some directions among the local functions (Galerkin's method)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..problem.clock import Outdated
from ..problem.forms.matrices import FineMatrix
from ..space.basis.directions import Directions
from ..support.linalg import Matrix, dot
from ..support.parallel import summed
from .sampled import CellSum
from .terms import FineTerms

# The share of the Dirichlet data that the lifts may miss. The contrast amplifies it.
BOUNDARY_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class ProjectedFrame:
    """Directions whose sum is u - offset.

    Attributes:
        held: Owned dofs that neither conduct nor store, and the values that they keep.
    """

    directions: Directions
    offset: float
    held: tuple[np.ndarray, np.ndarray]

    @property
    def origin(self) -> fem.Function:
        """The offset, and the held values."""
        dofs = self.directions.basis.parts.dofs
        values = np.zeros(dofs.owned)
        values[self.held[0]] = self.held[1]
        return dofs.function(values + self.offset)

    def values(self, x: np.ndarray) -> np.ndarray:
        """R x at this rank's owned dofs, for a vector or for each column."""
        values = self.directions.prolong(x)[: self.directions.basis.parts.dofs.owned]
        values.T[..., self.held[0]] = self.held[1]
        return values

    def field(self, x: np.ndarray) -> fem.Function:
        """The solution u."""
        return self.directions.basis.parts.dofs.function(self.values(x) + self.offset)

    def moments(self, loads: np.ndarray) -> np.ndarray:
        """R^T r."""
        return self.directions.restrict(loads)

    def readings(self, gauges: scipy.sparse.csr_array) -> np.ndarray:
        """The matrix that gives some functionals of `values`, less those of the held dofs."""
        is_live = np.ones(gauges.shape[0])
        is_live[self.held[0]] = 0
        moments = self.directions.basis.sparse_moments(
            scipy.sparse.csr_array(gauges * is_live[:, None])
        )
        return self.directions.contract(moments.toarray()).T


class Traces:
    """The values of some directions' lifts on the owned Dirichlet dofs."""

    def __init__(self, directions: Directions, boundary: np.ndarray) -> None:
        self._directions, self._comm = directions, directions.basis.comm
        self._values = directions.basis.at(boundary).prolong(
            directions.basis.padded(directions.lifts())
        )
        self._inverse = np.linalg.inv(summed(self._comm, self._values.T @ self._values))

    def fit(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The coefficients that come nearest to some data, and what they miss, if that matters."""
        whole, comm = np.zeros(self._directions.size), self._comm
        whole[self._directions.fixed] = amounts = self._inverse @ summed(comm, data @ self._values)
        missed = data - self._values @ amounts
        fits = dot(comm, missed, missed) <= BOUNDARY_TOLERANCE**2 * dot(comm, data, data)
        return whole[self._directions.layout.own], None if fits else missed


class ProjectedSpace:
    """A frame as a `Discretisation`.

    Args:
        terms: The fine terms.
        frame: The frame.
        everywhere: The rest on all cells. The storage is always taken so, to conserve mass.
        sampled: The rest of the forces on the cells of a rule, if there is one.
    """

    def __init__(
        self,
        terms: FineTerms,
        frame: ProjectedFrame,
        everywhere: CellSum,
        sampled: CellSum | None = None,
    ) -> None:
        self.frame, self.directions, self._terms = frame, frame.directions, terms
        self._everywhere, self._sampled = everywhere, sampled
        self._basis, self._layout = self.directions.basis, self.directions.layout
        self.comm, own = self._layout.comm, self._layout.own
        self.fixed, self.slow = self.directions.fixed[own], self.directions.slow[own]
        self._on_rule = None if sampled is None else self.directions.at(sampled.support)
        self._last: tuple[np.ndarray, bool, np.ndarray] | None = None
        self._corrections: dict[str, np.ndarray] = {}

    def matrix(self, fine: FineMatrix) -> Matrix:
        return self.directions.matrix(fine)

    def loads(self, fine: scipy.sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        moments, contract = self._basis.sparse_moments(fine), self.directions.contract
        if self.directions.are_few and moments.shape[1] <= moments.shape[0]:
            return (moments[: len(self.directions.C)].T @ self.directions.C).T.dot
        return lambda weights: contract(moments @ weights)

    @cached_property
    def _traces(self) -> Traces:
        return Traces(self.directions, self._terms.equations.boundary)

    def lifted(self, data: np.ndarray) -> np.ndarray:
        """Raises `Outdated` if the lifts cannot make up the data."""
        x, missed = self._traces.fit(data)
        if missed is not None:
            raise Outdated
        return x

    def anchor(self, x: np.ndarray) -> None:
        """Take the rule's error at a state off all its forces, so that a steady state stays so."""
        for part in self._terms.equations.nonlinear:
            self._corrections[part] = self.whole_force(x, part) - self.rest_force(x, part)

    def _at(self, x: np.ndarray, is_whole: bool) -> tuple[CellSum, np.ndarray]:
        """The sum to take, and R x on its dofs."""
        cells = self._everywhere if is_whole or self._sampled is None else self._sampled
        if self._last is None or self._last[0] is not x or self._last[1] != is_whole:
            rows = self.directions if is_whole or self._on_rule is None else self._on_rule
            self._last = x, is_whole, rows.prolong(x)
        return cells, self._last[2]

    def whole_force(self, x: np.ndarray, parts: str) -> np.ndarray:
        """The rest of the force from all cells."""
        cells, values = self._at(x, True)
        return self.directions.restrict(cells.force(values, parts))

    def rest_force(self, x: np.ndarray, parts: str) -> np.ndarray:
        if parts == "s" or self._on_rule is None:
            return self.whole_force(x, parts)
        cells, values = self._at(x, False)
        moments = self._on_rule.restrict(cells.force(values, parts))
        return sum((self._corrections[p] for p in parts if p in self._corrections), moments)

    def rest_jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None:
        cells, values = self._at(x, parts == "s" or self._sampled is None)
        fine = cells.jacobian(values, parts, kind)
        return None if fine is None else self.matrix(fine)

    def rest_energy(self, x: np.ndarray) -> float:
        cells, values = self._at(x, self._sampled is None)
        corrected = sum(dot(self.comm, force, x) for force in self._corrections.values())
        return self._basis.comm.allreduce(cells.energy(values)) + corrected
