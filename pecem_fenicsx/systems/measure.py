"""The error measure. At a time it is the largest, over the fields, of

    the error's energy norm and its L2 norm, each over its scale.

A scale is the largest such norm that u less its initial mean has had so far or, if that is smaller,
the largest that u less its initial state has had.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..problem.fields import component_numbers, field_numbers
from ..problem.forms.matrices import FineMatrix, Multiple
from ..space.products import Products
from ..support.components import components
from ..support.keys import bounding_box
from ..support.linalg import Matrix, row_dots
from ..support.parallel import anywhere, summed
from .terms import FineTerms

# A change below this share of the state counts as that much, so that rest asks for no endless work.
_LEAST_CHANGE = 1e-5
# Below this share of a level, or of the other fields, a size is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Norms:
    """The norms on the fine mesh, in the order of `Products.by_field`.

    Attributes:
        start: The initial state less the offset, at the local dofs.
    """

    products: Products
    start: np.ndarray
    offset: float

    @property
    def matrices(self) -> list[FineMatrix]:
        """One for each norm."""
        return self.products.by_field

    @cached_property
    def is_l2(self) -> np.ndarray:
        """Which norms are L2 norms."""
        return np.arange(len(self.matrices)) // len(self.products.slowest) == 1

    @property
    def whole_energy(self) -> int:
        """The place of the energy norm of all fields together."""
        return 0 if len(self.matrices) == 2 else len(self.matrices) - 1

    @cached_property
    def mean(self) -> np.ndarray:
        """The function that has each component's initial mean."""
        dofs, count = self.products.dofs, len(components(self.products.dofs.V))
        if not anywhere(dofs.comm, self.start.any()):
            return self.start
        numbers, volumes = component_numbers(dofs.V), self.products.mass @ np.ones(dofs.size)
        sums = np.array(
            [np.bincount(numbers, w, count) for w in (volumes * self.start, volumes)], float
        )
        return np.divide(*summed(dofs.comm, sums))[numbers]

    @cached_property
    def levels(self) -> np.ndarray:
        """The norms of that function, without and with the offset."""
        both = np.column_stack([self.mean, self.mean + self.offset])
        return (
            self.of(both)
            if anywhere(self.products.dofs.comm, both.any())
            else np.zeros((2, len(self.is_l2)))
        )

    def of(self, functions: np.ndarray) -> np.ndarray:
        """The norms [function, norm] of each column."""
        return np.sqrt(np.abs([matrix.squares(functions) for matrix in self.matrices])).T

    def metric(self, scales: np.ndarray | None = None) -> list[Multiple]:
        """The sum of the squared norms, each over a scale: by default, a smooth function's."""
        if scales is None:
            slowest = self.products.slowest
            scales = np.concatenate([0 * slowest + 1, (10 * slowest) ** -0.5, [1.0]])
        return [
            Multiple(float(scale) ** -2, m) for scale, m in zip(scales, self.matrices, strict=False)
        ]


class Measure:
    """The norms in the coefficients of one system.

    Args:
        norms: Those on the fine mesh.
        project: Gives a fine matrix in these coefficients.
        moments: Gives fine loads in them.
        start: The initial state in them.
    """

    def __init__(
        self,
        norms: Norms,
        project: Callable[[FineMatrix], Matrix],
        moments: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
    ) -> None:
        self._norms, self._matrices = norms, [project(matrix) for matrix in norms.matrices]
        self._comm, self._roots = self._matrices[0].comm, np.sqrt(norms.products.slowest)
        self._least_l2 = _ROUNDING / 100 * norms.levels[1, norms.is_l2] + 1e-100
        self._start = start if anywhere(self._comm, start.any()) else None
        diagonals = [matrix.only_diagonal for matrix in self._matrices]
        self._diagonals = None if any(d is None for d in diagonals) else np.array(diagonals).T
        self._means = None
        if norms.levels[0].any():
            loads = [
                (matrix @ norms.mean) * is_l2
                for matrix, is_l2 in zip(norms.matrices, norms.is_l2, strict=True)
            ]
            self._means = moments(np.transpose(loads))

    def _squares(self, vectors: np.ndarray) -> np.ndarray:
        if self._diagonals is not None:
            return (vectors * vectors).dot(self._diagonals)
        return np.array([row_dots(self._comm, vectors, m.rows(vectors)) for m in self._matrices]).T

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """Those [vector, norm] of each row."""
        return np.sqrt(np.abs(self._squares(vectors)))

    def sizes(self, states: np.ndarray) -> np.ndarray:
        """For each row, the norms of u less its initial mean, and of u less its initial state."""
        squares = self._squares(states)
        changes = squares if self._start is None else self._squares(states - self._start)
        if self._means is not None:
            level = self._norms.levels[0] * self._norms.is_l2
            squares = squares - 2 * summed(self._comm, states @ self._means) + level**2
        return np.sqrt(np.abs(np.array([squares, changes]).swapaxes(0, 1)))

    def scales(self, peaks: np.ndarray) -> np.ndarray:
        """The scales, from the largest sizes so far. None is so small that rounding would count."""
        sizes, changes = peaks[..., 0, :], peaks[..., 1, :]
        scales = np.minimum(np.maximum(changes, _LEAST_CHANGE * sizes), sizes)
        count, roots = len(self._roots), self._roots
        energy, l2, whole = (
            scales[..., :count],
            scales[..., count : 2 * count],
            scales[..., 2 * count :],
        )
        np.maximum(l2, self._least_l2, out=l2)
        if count > 1:
            np.maximum(l2, _ROUNDING * energy.max(axis=-1, keepdims=True) / roots, out=l2)
        # A state may have no gradient at all.
        np.maximum(energy, 1e-3 * roots * l2, out=energy)
        if whole.size:
            np.maximum(whole, 1e-3 * energy.max(axis=-1, keepdims=True), out=whole)
        return scales


def offset_of(values: np.ndarray, comm: MPI.Comm) -> float:
    """What systems subtract from a scalar u: its level, where that dwarfs what varies."""
    low, high = _range(values, comm)
    return (low + high) / 2 * (abs(low + high) > 20 * (high - low))


def _range(values: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    ends = summed(
        comm, np.array([(-values).max(initial=-np.inf), values.max(initial=-np.inf)]), MPI.MAX
    )
    return -float(ends[0]), float(ends[1])


def diffusion_of(terms: FineTerms) -> FineMatrix | None:
    """The diffusion in f, at a nearly uniform state with one slope: a multiple of its kappa."""
    equations, dofs, state = terms.equations, terms.dofs, terms.assembler.state.x.array
    total = scipy.sparse.csr_array((dofs.size, dofs.size))
    for operator, weight in zip(terms.operators, terms.operator_weights(), strict=True):
        total += (operator.part == "f") * weight * operator.factor * operator.matrix.whole()
    is_scalar = not equations.V.value_shape
    if (form := equations.rest("f", "newton")) is not None:
        state[:] = equations.u.x.array - equations.offset
        if is_scalar:
            low, high = _range(np.append(state, equations.boundary_data()), dofs.comm)
            lower, sides = bounding_box(equations.V.mesh)
            tilt = (equations.V.tabulate_dof_coordinates() - lower).sum(axis=1) / sides.sum()
            spread = (high - low) or 1.0
            state[:] = (low + high + spread * (high == low)) / 2 + 1e-3 * spread * tilt
        total += terms.assembler.matrix(form).entries
    total = scipy.sparse.csr_array(total + total.T) / 2
    if not is_scalar:
        # The coupling of Biot's equations, for one, is no energy.
        fields, entries = field_numbers(equations.V), total.tocoo()
        entries.data *= fields[entries.row] == fields[entries.col]
        total = entries.tocsr()
    # A reaction or a wall in f must not make the norm depend on the level of u.
    matrix = FineMatrix(
        dofs, total - is_scalar * scipy.sparse.diags_array(total.sum(axis=1), format="csr")
    )
    diagonal = matrix.diagonal()
    is_broken = anywhere(dofs.comm, not np.isfinite(total.data).all() or (diagonal < 0).any())
    return matrix if anywhere(dofs.comm, diagonal.any()) and not is_broken else None
