"""The nonlinear rest of the projected forces, summed over all cells or over a weighted few."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..forms.assembly import LocalSpace
from ..linalg import Matrix
from ..parallel import anywhere
from ..space.basis import Basis
from ..space.pieces import Pieces
from .projected import ProjectedSpace
from .recycling import TrajectoryBasis
from .system import Equations


@dataclass(frozen=True)
class Rule:
    """A quadrature rule of owned cells, in order of block, with weights above zero."""

    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_weights(cls, pieces: Pieces, weights: np.ndarray) -> "Rule":
        """From a weight for every owned cell, most of them zero."""
        cells = np.flatnonzero(weights).astype(np.int32)
        cells = cells[np.argsort(pieces.partition.of_cell[cells], kind="stable")]
        return cls(cells, weights[cells])


class CellSum:
    """The rest as sum_e w_e R_e^T N_e(R_e x), over the cells e of a rule, or over all with w = 1.

    With a rule, each cell gets its own copy of its dofs. What is assembled is then the list of the
    element vectors, which can be weighted afterwards: the kernels are the same as for all cells.
    """

    def __init__(self, equations: Equations, space: ProjectedSpace, rule: Rule | None) -> None:
        self._equations, self._space, self._layout = equations, space, space.layout
        self._local, self._rows, self._weights = space.pieces.local, None, None
        if rule is not None:
            rows = space.pieces.cell_dofs[rule.cells]
            own_dofs = np.arange(rows.size, dtype=np.int32).reshape(rows.shape)
            self._local = LocalSpace(space.pieces.V, rule.cells, own_dofs)
            self._rows, self._weights = rows.ravel(), np.repeat(rule.weights, rows.shape[1])
        self._bound: dict[tuple[str, str], fem.Form | None] = {}
        self._last: tuple[Any, Any] = (None, None)

    @cached_property
    def _basis(self) -> Basis:
        basis = self._space.basis
        return basis if self._rows is None else basis.restricted(self._rows)

    @cached_property
    def _products(self) -> TrajectoryBasis:
        return TrajectoryBasis(self._basis, self._space.multiscale.function_norms)

    def values(self, x: np.ndarray) -> np.ndarray:
        """R x on the cells."""
        if self._last[0] is not x:
            self._last = (x, self._products.prolong(self._layout.gather(x)))
        return self._last[1]

    def _form_at(self, values: np.ndarray, parts: str, kind: str) -> fem.Form | None:
        self._local.state[:] = values
        if (parts, kind) not in self._bound:
            form = self._equations.rest(parts, kind)
            self._bound[parts, kind] = form and self._local.bind(form, self._equations.problem.u)
        return self._bound[parts, kind]

    def assembled(self, values: np.ndarray, parts: str, kind: str = "force") -> np.ndarray:
        """The force or the energy density, before the weights and the projection."""
        form = self._form_at(values, parts, kind)
        return np.zeros(self._local.size) if form is None else self._local.vector(form)

    def force(self, x: np.ndarray, parts: str) -> np.ndarray:
        """The rest of the force."""
        fine = self.assembled(self.values(x), parts)
        if self._weights is not None:
            fine *= self._weights
        return self._layout.reduce(self._products.restrict(fine))

    def jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None:
        """Its derivative, or None where that is zero."""
        if (form := self._form_at(self.values(x), parts, kind)) is None:
            return None
        fine = self._local.matrix(form)
        if not anywhere(self._layout.world, fine.data.any()):
            return None
        if self._weights is not None:
            fine = scipy.sparse.diags_array(self._weights, format="csr") @ fine
        return self._layout.matrix(self._basis, fine)

    def energy(self, x: np.ndarray) -> float:
        """Its energy."""
        density = self.assembled(self.values(x), "fg", "energy")
        total = density.sum() if self._weights is None else density @ self._weights
        return self._layout.world.allreduce(float(total))
