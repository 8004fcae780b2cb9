"""The nonlinear rest of the projected forces, summed over all cells or over a weighted few."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..space.basis.basis import Basis
from ..space.blocks.pieces import Pieces
from ..support.linalg import Matrix
from ..support.parallel import anywhere
from .elements import Elements
from .projected import ProjectedSpace
from .recycling import TrajectoryBasis

_RECYCLING_TOLERANCE, _RESPONSE_TOLERANCE = 1e-7, 3e-3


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

    The storage is always summed over all cells, or mass would not be conserved. `span` is the time
    that the sum is to serve for.
    """

    def __init__(self, space: ProjectedSpace, rule: Rule | None, span: float) -> None:
        equations = space.broken.equations
        self._recycles = equations.stores_linearly
        self._space, self._layout, self._span = space, space.layout, span
        self._rows: np.ndarray | None = None
        if rule is None:
            self._elements = space.broken.elements
        else:
            cell_dofs = space.pieces.cell_dofs
            self._rows, self._elements = Elements.among(
                equations, rule.cells, cell_dofs, rule.weights
            )
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._directions: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _basis(self) -> Basis:
        basis = self._space.basis
        return basis if self._rows is None else basis.restricted(self._rows)

    @cached_property
    def _products(self) -> TrajectoryBasis:
        space, basis = self._space, self._basis
        keys = space.pieces.keys if self._rows is None else space.pieces.keys[self._rows]
        mass = self._layout.gather(space.mass_diagonal)
        rates = mass[: basis.count] / self._span
        return TrajectoryBasis(space.multiscale, basis, keys, rates, _RECYCLING_TOLERANCE)

    def _values(self, x: np.ndarray) -> np.ndarray:
        """R x on the cells."""
        if self._last is None or self._last[0] is not x:
            exactly = not self._recycles
            self._last = x, (self._exact_values if exactly else self._products.prolong)(x)
        return self._last[1]

    def _exact_values(self, x: np.ndarray) -> np.ndarray:
        return self._basis.prolong(self._layout.gather(x))

    def force(self, x: np.ndarray, parts: str) -> np.ndarray:
        """The rest of the force, or the storage."""
        if parts == "s" and self._rows is not None:
            return self._everywhere.force(x, parts)
        fine = self._elements.force(self._values(x), parts)
        if self._recycles:
            return self._products.restrict(fine, parts)
        return self._layout.reduce(self._basis.restrict(fine))

    @cached_property
    def _everywhere(self) -> "CellSum":
        return CellSum(self._space, None, self._span)

    def response(self, x: np.ndarray, direction: np.ndarray, size: float, parts: str) -> np.ndarray:
        """Roughly force(x + size * direction) - force(x), for a direction that is used often."""
        if parts not in self._directions or self._directions[parts][0] is not direction:
            self._directions[parts] = direction, self._exact_values(direction)
        nudge = self._directions[parts][1]
        values, force = self._values(x), self._elements.force
        change = force(values + size * nudge, parts) - force(values, parts)
        return self._products.restrict(change, ("response", parts), _RESPONSE_TOLERANCE)

    def jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None:
        """Its derivative, or None where that is zero."""
        if parts == "s" and self._rows is not None:
            return self._everywhere.jacobian(x, parts, kind)
        fine = self._elements.jacobian(self._values(x), parts, kind)
        if fine is None or not anywhere(self._layout.world, fine.data.any()):
            return None
        return self._layout.matrix(self._basis, fine)

    def energy(self, x: np.ndarray) -> float:
        """Its energy."""
        return self._layout.world.allreduce(self._elements.energy(self._values(x)))
