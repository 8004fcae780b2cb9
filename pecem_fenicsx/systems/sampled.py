"""The rest of the forces, summed over all cells or over a weighted few."""

from dataclasses import dataclass

import numpy as np

from ..problem.forms.matrices import FineMatrix
from ..support.components import cell_dofs
from ..support.keys import owned_cells
from .elements import Elements
from .terms import FineTerms


@dataclass(frozen=True)
class Rule:
    """A quadrature rule of owned cells, with weights above zero."""

    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_weights(cls, weights: np.ndarray) -> "Rule":
        """From a weight for every owned cell, most of them zero."""
        cells = np.flatnonzero(weights).astype(np.int32)
        return cls(cells, weights[cells])


class CellSum:
    """This rank's share of sum_e w_e N_e(u), over the cells e of a rule, or over all with w = 1.

    Terms on interior facets belong to no one cell, and are always taken whole.

    Attributes:
        support: The local dofs that it reads and writes, or None for all.
    """

    def __init__(self, terms: FineTerms, rule: Rule | None = None) -> None:
        self._equations, self._assembler, self._dofs = terms.equations, terms.assembler, terms.dofs
        V, all_dofs = self._equations.V, cell_dofs(self._equations.V)
        self.support: np.ndarray | None = None
        if rule is None:
            cells = owned_cells(V.mesh)
            self.elements = Elements(self._equations, cells, all_dofs[: len(cells)])
            return
        force = self._equations.rest("fg", "force")
        facets = force.on_interior_facets.integrals() if force and force.on_interior_facets else []
        beside = np.concatenate([rule.cells, *(entities[:, ::2].ravel() for _, entities in facets)])
        self.support = np.unique(all_dofs[beside])
        places = self.support.searchsorted(all_dofs[rule.cells])
        self.elements = Elements(self._equations, rule.cells, places, rule.weights)

    @property
    def _rows(self) -> np.ndarray | slice:
        return slice(None) if self.support is None else self.support

    def _on_facets(self, values: np.ndarray, parts: str, kind: str) -> np.ndarray | float:
        form = self._equations.rest(parts, kind)
        if form is None or form.on_interior_facets is None:
            return 0.0
        self._assembler.state.x.array[self._rows] = values
        return self._assembler.vector(form.on_interior_facets)[self._rows]

    def force(self, values: np.ndarray, parts: str) -> np.ndarray:
        """The rest of the force, or the storage."""
        return self.elements.force(values, parts) + self._on_facets(values, parts, "force")

    def energy(self, values: np.ndarray) -> float:
        """Its energy."""
        return self.elements.energy(values) + np.sum(self._on_facets(values, "fg", "energy"))

    def jacobian(self, values: np.ndarray, parts: str, kind: str = "newton") -> FineMatrix | None:
        """Its derivative, unless there is no such form."""
        if (form := self._equations.rest(parts, kind)) is None:
            return None
        self._assembler.state.x.array[self._rows] = values
        if self.support is None:
            return self._assembler.matrix(form).compact()
        entries = self.elements.jacobian(values, parts, kind)
        if form.on_interior_facets is not None:
            entries += self._assembler.matrix(form.on_interior_facets).entries[self.support][
                :, self.support
            ]
        return FineMatrix(self._dofs, entries, self.support)
