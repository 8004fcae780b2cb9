"""The problem projected on a multiscale space and on the functions that a run has added."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..problem.clock import Outdated
from ..problem.forms.assembly import CompiledForm
from ..space.basis.basis import Basis
from ..space.basis.projections import Multiple, Projection
from ..space.multiscale import MultiscaleSpace
from ..support.linalg import Matrix, bordered, multiple
from ..support.parallel import summed
from ..support.products import times
from .broken import BrokenSystem
from .fine import as_function
from .rows import Rows

# The share of the Dirichlet data that the lifts may miss. The contrast amplifies it.
BOUNDARY_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class ProjectedFrame:
    """V_H and some added functions, which give u - offset.

    An added function is a *lift*, whose coefficient the Dirichlet data prescribe, or a
    *correction*, which is zero on the boundary and joins the implicit unknowns.

    Attributes:
        held: Owned dofs that keep their initial values, and those values.
        replaced: The function of V_H that has made way for the exact constant, if any.
        borders: For a matrix A, R^T A e and R^T A^T e for the first few added functions e.
    """

    space: MultiscaleSpace
    offset: float
    held: tuple[np.ndarray, np.ndarray]
    added: Rows
    is_lift: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    replaced: int | None = None
    borders: dict[Projection, np.ndarray] = field(default_factory=dict)

    @cached_property
    def basis(self) -> Basis:
        """R."""
        return replace(self.space.basis, extra=self.added.array.T)

    @property
    def is_correction(self) -> np.ndarray:
        """Which added functions are neither lifts nor the constant."""
        return ~self.is_lift & (np.arange(self.added.count) >= (self.replaced is not None))

    def extended(self, functions: np.ndarray, lifts: bool) -> "ProjectedFrame":
        """With more functions, one a row, whose coefficients come last."""
        is_lift = np.append(self.is_lift, np.full(len(functions), lifts))
        added = self.added.appended(functions)
        return replace(self, added=added, is_lift=is_lift, borders=dict(self.borders))

    def bare(self) -> "ProjectedFrame":
        """With the lifts alone, or the constant."""
        kept = ~self.is_correction
        added = Rows.none(self.space.pieces.size).appended(self.added.array[kept])
        return replace(self, added=added, is_lift=self.is_lift[kept], borders={})

    def grew_from(self, other: object) -> bool:
        """Whether the other's coefficients, with zeros added, mean the same here."""
        if not isinstance(other, ProjectedFrame) or other.offset != self.offset:
            return False
        return other.added.count == 0 or self.added.starts_with(other.added)

    def whole(self, x: np.ndarray) -> np.ndarray:
        """All coefficients of a vector of this frame, or of one that it grew from."""
        whole = self.space.layout.gather(x)
        return (
            whole
            if len(whole) == self.basis.size
            else np.pad(whole, (0, self.basis.size - len(whole)))
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        """R x at this rank's dofs of V."""
        joined = self.space.joined(self.basis.prolong(self.whole(x))).x.array
        values = joined[: self.space.V.dofmap.index_map.size_local].copy()
        values[self.held[0]] = 0
        return values

    def field(self, x: np.ndarray) -> fem.Function:
        """The solution u."""
        values = self.values(x)
        values[self.held[0]] = self.held[1]
        return as_function(self.space.V, values + self.offset)

    def moments(self, load: np.ndarray) -> np.ndarray:
        """The transpose of `values`."""
        space, load = self.space, load.copy()
        load[self.held[0]] = 0
        broken = as_function(space.V, load).x.array[space.pieces.dofs] * space.copy_weights
        return space.layout.reduce(self.basis.restrict(broken))

    def matrix(self, projection: Projection) -> Matrix:
        """R^T A R. Only the functions added since the last call cost fine work."""
        layout, size = self.space.layout, self.basis.size
        known = self.borders.get(projection, np.zeros((2, 0, self.basis.count)))
        first, old_size = known.shape[1:]
        if first < self.added.count:
            borders = np.zeros((2, self.added.count, size))
            borders[:, :first, :old_size] = known
            fine, new = projection.fine, self.added.array[first:]
            for side, matrix in enumerate([fine] if projection.symmetric else [fine, fine.T]):
                for start in range(0, len(new), 8):
                    moments = self.basis.restrict(times(matrix, new[start : start + 8]).T)
                    borders[side:, first + start :][:, :8] = summed(layout.world, moments).T
            corner = borders[::-1, first:, self.basis.count : old_size]
            borders[:, :first, old_size:] = corner.transpose(0, 2, 1)
            known = self.borders[projection] = borders
        return bordered(projection.rows, known[0].T, known[1], layout.own, layout.comm)


class ProjectedSpace:
    """A frame as a discretisation of some equations."""

    def __init__(self, broken: BrokenSystem, frame: ProjectedFrame) -> None:
        self.broken, self.frame, self.multiscale = broken, frame, frame.space
        self.pieces, self.layout, self.basis = frame.space.pieces, frame.space.layout, frame.basis
        self.comm, own, is_lift = self.layout.comm, self.layout.own, frame.is_lift
        self.fixed = np.append(np.arange(self.basis.count) == frame.replaced, is_lift)[own]
        self.slow = np.append(~frame.space.numbering.in_first_space, is_lift & False)[own]
        self._matrices: dict[Projection, Matrix] = {}
        self._boundary: np.ndarray | None = None

    def padded(self, x: np.ndarray) -> np.ndarray:
        """A vector from before the last extensions, in this space."""
        return x if len(x) == len(self.fixed) else np.pad(x, (0, len(self.fixed) - len(x)))

    def prolonged(self, vectors: np.ndarray) -> np.ndarray:
        """R x for each row."""
        return self.basis.prolong_rows([self.frame.whole(x) for x in vectors])

    def restricted(self, loads: np.ndarray) -> np.ndarray:
        """R^T r for each row."""
        return self.layout.reduce(self.basis.restrict(loads.T)).T

    def load(self, form: CompiledForm, steady: bool = False) -> np.ndarray:
        """R^T b."""
        if not steady:
            return self.layout.reduce(self.basis.restrict(self.broken.vector(form)))
        vector, own = self.broken.steady_vector(form)
        return self.layout.reduce(np.append(own, vector @ self.basis.extra))

    def _matrix(self, projection: Projection) -> Matrix:
        if projection not in self._matrices:
            self._matrices[projection] = self.frame.matrix(projection)
        return self._matrices[projection]

    def operator(self, form: CompiledForm) -> tuple[float, Matrix]:
        """R^T A R, as a factor and a matrix."""
        factor, projection = self.broken.matrices(form)
        return factor, self._matrix(projection)

    def matrix(self, known: Multiple) -> Matrix:
        """R^T A R, for a matrix that the multiscale space has projected."""
        return multiple(known.factor, self._matrix(known.of))

    @property
    def mass_diagonal(self) -> np.ndarray:
        """That of R^T M R."""
        return self.broken.mass.factor * self._matrix(self.broken.mass.of).diagonal()

    def integral(self, form: CompiledForm) -> float:
        """The energy behind a density form."""
        return self.pieces.comm.allreduce(self.broken.vector(form).sum())

    @cached_property
    def boundary_weights(self) -> np.ndarray:
        """Weights under which each Dirichlet dof counts once, however many copies it has."""
        return 1 / self.pieces.copies[self.pieces.dofs[self.multiscale.fixed]]

    @cached_property
    def lift_traces(self) -> np.ndarray:
        """The lifts on the Dirichlet dofs, one a row. They are orthonormal there."""
        return self.frame.added.array[:, self.multiscale.fixed][self.frame.is_lift]

    def lifted(self, data: np.ndarray) -> np.ndarray:
        """The coefficients of the lifts' sum that is nearest to some Dirichlet data."""
        whole = np.zeros(self.basis.size)
        values = summed(self.pieces.comm, self.lift_traces @ (self.boundary_weights * data))
        whole[self.basis.count :][self.frame.is_lift] = values
        return whole[self.layout.own]

    def boundary_values(self) -> np.ndarray:
        """The fixed coefficients for the present Dirichlet data.

        Raises:
            Outdated: If the lifts cannot make up those data.
        """
        clock = self.broken.equations.clock
        if self._boundary is not None and not clock.moves_boundary:
            return self._boundary
        data, comm, weights = self.broken.boundary_data(), self.pieces.comm, self.boundary_weights
        x = self.lifted(data)
        missed = (
            data - self.frame.whole(x)[self.basis.count :][self.frame.is_lift] @ self.lift_traces
        )
        left, whole = summed(comm, np.array([weights @ missed**2, weights @ data**2]))
        if not left <= (2 * BOUNDARY_TOLERANCE) ** 2 * whole:
            raise Outdated
        self._boundary = x[self.fixed]
        return self._boundary

    def rest_force(self, x: np.ndarray) -> np.ndarray:
        """The rest of the force, from all cells and with no short cut."""
        fine = self.broken.rest(self.prolonged(x[None])[0], self.broken.equations.nonlinear)
        return self.layout.reduce(self.basis.restrict(fine))
