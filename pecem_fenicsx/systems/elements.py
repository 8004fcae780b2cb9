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
        cell_dofs: Their dofs, numbered from zero without gaps.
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
        self._dofs = np.ascontiguousarray(cell_dofs.T, np.intp)
        self._evaluators: dict[CompiledForm, Evaluator | None] = {}
        self._bound: dict[tuple[LocalSpace, CompiledForm], fem.Form] = {}

    @classmethod
    def among(
        cls,
        equations: Equations,
        cells: np.ndarray,
        all_dofs: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> tuple[np.ndarray, "Elements"]:
        """Given the dofs of all cells, those that some cells hold, and the elements on those."""
        held, places = np.unique(all_dofs[cells], return_inverse=True)
        return held, cls(equations, cells, places.reshape(-1, all_dofs.shape[1]), weights)

    @cached_property
    def _joined(self) -> LocalSpace:
        return LocalSpace(self.equations.V, self._cells, self._dofs.T)

    @cached_property
    def _apart(self) -> LocalSpace:
        """Each cell has its own copy of its dofs here, so assembly adds nothing up."""
        own_dofs = np.arange(self._dofs.size, dtype=np.int32).reshape(self._dofs.shape)
        return LocalSpace(self.equations.V, self._cells, own_dofs.T)

    def _at(self, local: LocalSpace, form: CompiledForm, values: np.ndarray) -> fem.Form:
        if (local, form) not in self._bound:
            self._bound[local, form] = local.bind(form, self.equations.u)
        local.state[:] = values
        return self._bound[local, form]

    def vectors(self, values: np.ndarray, parts: str, kind: str = "force") -> np.ndarray:
        """The unweighted element vectors [dof, cell] of the force or of the energy density."""
        if (form := self.equations.rest(parts, kind)) is None:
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
        bound = self._at(self._apart, form, values[self._dofs.ravel()])
        return self._apart.vector(bound).reshape(self._dofs.shape)

    def force(self, values: np.ndarray, parts: str) -> np.ndarray:
        """sum_e w_e N_e, on the dofs."""
        entries = self.vectors(values, parts)
        if self._weights is not None:
            entries *= self._weights
        return self.summed(entries, len(values))

    def summed(self, vectors: np.ndarray, size: int) -> np.ndarray:
        """Element vectors added up on the dofs."""
        return np.bincount(self._dofs.ravel(), vectors.ravel(), size).astype(float, copy=False)

    def energy(self, values: np.ndarray) -> float:
        """The energy of that force, on this rank."""
        density = self.vectors(values, "fg", "energy").sum(axis=0)
        return float(density.sum() if self._weights is None else density @ self._weights)

    def jacobian(self, values: np.ndarray, parts: str, kind: str) -> scipy.sparse.csr_array | None:
        """Its derivative, unless there is no such form."""
        if (form := self.equations.rest(parts, kind)) is None:
            return None
        if self._weights is None:
            return self._joined.matrix(self._at(self._joined, form, values))
        dofs = self._dofs.ravel()
        blocks = self._apart.matrix(self._at(self._apart, form, values[dofs])).tocoo()
        weights = np.tile(self._weights, len(self._dofs))[blocks.row]
        entries = (blocks.data * weights, (dofs[blocks.row], dofs[blocks.col]))
        return scipy.sparse.csr_array(entries, shape=(len(values), len(values)))
