"""The derivative of a weak form in the parameters, by UFL."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from ..problem.forms.assembly import CompiledForm, LocalSpace
from ..problem.forms.matrices import Assembler
from ..problem.forms.rewriting import derivative
from ..problem.inputs import Input, values_of
from ..problem.zones import ZoneField
from ..support.components import cell_dofs
from ..support.keys import owned_cells
from ..support.sharing import Dofs
from .parameters import holds_any


class Slopes:
    """Gives this rank's share of d form / d theta [dof, parameter], for u at the local dofs.

    Attributes:
        forms: The derivatives that are not zero.
    """

    def __init__(self, form: ufl.Form, u: fem.Function, items: list[Input], dofs: Dofs) -> None:
        self._assembler = assembler = Assembler(dofs, u)
        self._each = [
            (_ByZone if isinstance(item, ZoneField) else _ByEntry)(form, u, item, assembler)
            for item in items
        ]
        self.forms = [each.form.form for each in self._each if each.form is not None]

    @contextmanager
    def held(self) -> Iterator[None]:
        """For a body in which nothing but u changes, if the slopes are affine in that."""
        by_zone = [each for each in self._each if isinstance(each, _ByZone)]
        try:
            for each in by_zone:
                each.hold()
            yield
        finally:
            for each in by_zone:
                each.release()

    def __call__(self, u: np.ndarray) -> scipy.sparse.csr_array:
        self._assembler.state.x.array[:] = u
        blocks = [
            scipy.sparse.csr_array((len(u), each.width)) if each.form is None else each(u)
            for each in self._each
        ]
        return scipy.sparse.hstack(blocks, "csr") if blocks[1:] else blocks[0]


def _compiled(slope: ufl.Form, u: fem.Function) -> CompiledForm | None:
    slope = expand_derivatives(slope)
    return None if slope.empty() else CompiledForm(slope, u.function_space.mesh)


class _ByEntry:
    """For a Constant c, d/de form(c + e direction), with each unit direction in turn."""

    def __init__(self, form: ufl.Form, u: fem.Function, item: Input, assembler: Assembler) -> None:
        mesh, self._assembler = u.function_space.mesh, assembler
        self._direction = fem.Constant(mesh, np.zeros(item.ufl_shape))
        self.width, self.form = values_of(item).size, None
        if holds_any([form], [item]):
            step = ufl.variable(fem.Constant(mesh, 0.0))
            moved = ufl.replace(form, {item: item + step * self._direction})
            self.form = _compiled(ufl.diff(moved, step), u)

    def __call__(self, u: np.ndarray) -> scipy.sparse.csr_array:
        assert self.form is not None
        columns = []
        for unit in np.eye(self.width):
            self._direction.value = unit.reshape(self._direction.ufl_shape)
            columns.append(scipy.sparse.csc_array(self._assembler.vector(self.form)[:, None]))
        return scipy.sparse.hstack(columns, "csc").tocsr()


class _ByZone:
    """For a zone field. One assembly serves all zones, since each has dofs of its own."""

    def __init__(self, form: ufl.Form, u: fem.Function, item: Input, assembler: Assembler) -> None:
        self._direction, self._assembler = fem.Function(item.function_space), assembler
        self._held: tuple[scipy.sparse.csr_matrix, np.ndarray] | None = None
        self._labels, self.width, self.form = item.labels, len(item.numbers), None
        if holds_any([form], [item]):
            self.form = _compiled(ufl.derivative(form, item, self._direction), u)
        if self.form is None:
            return
        V, labels = u.function_space, item.labels[owned_cells(u.function_space.mesh)]
        dofs = cell_dofs(V)[cells := np.flatnonzero(labels >= 0)]
        pairs = np.int64(self.width) * dofs + labels[cells, None]
        pairs, places = np.unique(pairs.ravel(), return_inverse=True)
        self._rows, zones = np.divmod(pairs, self.width)
        starts = self._rows.searchsorted(np.arange(assembler.dofs.size + 1))
        self._pattern = zones.astype(np.int32), starts.astype(np.int32)
        self._apart = LocalSpace(V, cells, places.reshape(dofs.shape))
        within = self.form.within_cells
        self._u = u if within and holds_any([within.form], [u]) else None
        self._bound = within and self._apart.bind(within, self._u)

    def hold(self) -> None:
        """Assemble the map from u to the entries, which is affine and does not change for now."""
        if self.form is not None and self._bound is not None and self._linear is not None:
            form, matrix = self._linear
            constant, matrix.data[:] = self._entries(np.zeros(len(self._rows))), 0
            self._held = fem.assemble_matrix(matrix, form).to_scipy(), constant

    def release(self) -> None:
        """Assemble for each u again."""
        self._held = None

    @cached_property
    def _linear(self) -> tuple[fem.Form, la.MatrixCSR] | None:
        assert self.form is not None and self.form.within_cells is not None
        if self._u is None:
            return None
        slope = derivative(self.form.within_cells.form, self._u)
        form = self._apart.bind(CompiledForm(slope, self._u.function_space.mesh))
        return form, fem.create_matrix(form)

    def _entries(self, values: np.ndarray) -> np.ndarray:
        if self._held is not None:
            return self._held[0] @ values + self._held[1] if len(values) else values
        self._direction.x.array[:], self._apart.state[:] = 1.0, values
        return self._apart.vector(self._bound)

    def __call__(self, u: np.ndarray) -> scipy.sparse.csr_array:
        assert self.form is not None
        slopes = scipy.sparse.csr_array((len(u), self.width))
        if self._bound is not None:
            entries = self._entries(u[self._rows])
            slopes = scipy.sparse.csr_array((entries, *self._pattern), slopes.shape)
        facets = self.form.on_interior_facets
        return slopes if facets is None else slopes + self._across(facets, len(u))

    def _across(self, facets: CompiledForm, size: int) -> scipy.sparse.csc_array:
        """A facet belongs to two cells, so each zone beside one takes an assembly of its own."""
        cells = np.concatenate([entities[:, ::2].ravel() for _, entities in facets.integrals()])
        beside = np.concatenate(self._assembler.dofs.comm.allgather(np.unique(self._labels[cells])))
        columns = [scipy.sparse.csc_array((size, 1))] * self.width
        places = self._direction.function_space.dofmap.list[:, 0]
        for zone in np.unique(beside[beside >= 0]).tolist():
            self._direction.x.array[places] = self._labels == zone
            columns[zone] = scipy.sparse.csc_array(self._assembler.vector(facets)[:, None])
        return scipy.sparse.hstack(columns, "csc")
