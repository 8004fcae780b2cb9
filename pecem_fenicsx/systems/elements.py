"""The rest of the forces on some cells, element by element."""

from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..problem.forms.assembly import CompiledForm, LocalSpace
from ..problem.forms.tabulated import Evaluator
from .equations import Equations


class Elements:
    """N_e(u) for some cells e, where u is given by its values at their dofs.

    Args:
        equations: The forms.
        cells: Owned cells.
        cell_dofs: Their places among the values.
        weights: The weight w_e of each cell in a sum; by default, one.
    """

    def __init__(
        self,
        equations: Equations,
        cells: np.ndarray,
        cell_dofs: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        self.equations, self._cells, self._weights = equations, cells, weights
        self._cell_dofs = cell_dofs
        self._evaluators: dict[CompiledForm, Evaluator | None] = {}
        self._bound: dict[CompiledForm, fem.Form] = {}

    @cached_property
    def _dofs(self) -> np.ndarray:
        return np.ascontiguousarray(self._cell_dofs.T, np.intp)

    @cached_property
    def _apart(self) -> LocalSpace:
        """Each cell has its own copy of its dofs here, so assembly adds nothing up."""
        own_dofs = np.arange(self._dofs.size, dtype=np.int32).reshape(self._dofs.shape)
        return LocalSpace(self.equations.V, self._cells, own_dofs.T)

    def _at(self, form: CompiledForm, values: np.ndarray) -> fem.Form:
        if form not in self._bound:
            self._bound[form] = self._apart.bind(form, self.equations.u)
        self._apart.state[:] = values[self._dofs.ravel()]
        return self._bound[form]

    def _form(self, parts: str, kind: str) -> CompiledForm | None:
        form = self.equations.rest(parts, kind)
        return None if form is None else form.within_cells

    def vectors(self, values: np.ndarray, parts: str, kind: str = "force") -> np.ndarray:
        """The unweighted element vectors [dof, cell] of the force or of the energy density."""
        if (form := self._form(parts, kind)) is None:
            return np.zeros(self._dofs.shape)
        # A well or a wall needs its kernel, but the cells can still be tabulated.
        first, *others = (self._vectors(piece, values) for piece in form.by_dimension)
        return sum(others, first)

    def _vectors(self, form: CompiledForm, values: np.ndarray) -> np.ndarray:
        if form not in self._evaluators:
            tabulated = self.equations.tabulated(form)
            self._evaluators[form] = tabulated.on(self._cells, self._dofs) if tabulated else None
        if evaluator := self._evaluators[form]:
            return evaluator(values)
        return self._apart.vector(self._at(form, values)).reshape(self._dofs.shape)

    def force(self, values: np.ndarray, parts: str) -> np.ndarray:
        """sum_e w_e N_e, on the dofs."""
        entries = self.vectors(values, parts)
        if self._weights is not None:
            entries *= self._weights
        return np.bincount(self._dofs.ravel(), entries.ravel(), len(values)).astype(
            float, copy=False
        )

    def energy(self, values: np.ndarray) -> float:
        """The energy of that force, on this rank."""
        density = self.vectors(values, "fg", "energy").sum(axis=0)
        return float(density.sum() if self._weights is None else density @ self._weights)

    def jacobian(self, values: np.ndarray, parts: str, kind: str) -> scipy.sparse.csr_array:
        """Its derivative."""
        if (form := self._form(parts, kind)) is None:
            return scipy.sparse.csr_array((len(values), len(values)))
        dofs, blocks = self._dofs.ravel(), self._apart.matrix(self._at(form, values)).tocoo()
        if self._weights is not None:
            blocks.data *= np.tile(self._weights, len(self._dofs))[blocks.row]
        entries = (blocks.data, (dofs[blocks.row], dofs[blocks.col]))
        return scipy.sparse.csr_array(entries, shape=(len(values), len(values)))
