"""Assembling forms on chosen cells, in a numbering of our own."""

from collections.abc import Callable, Hashable
from copy import copy
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import cpp, fem, la
from dolfinx.mesh import EntityMap, Mesh

from .measures import entities_of, on_submesh
from .quadrature import measure_of
from .rewriting import with_one_sided_conditionals

# Several runs may share a cold cache; the default gives up on the other one after ten seconds.
JIT_OPTIONS = {"timeout": 120}


class CompiledForm:
    """A form compiled once, to be assembled on any cells and in any numbering.

    Each distinct measure and rule gets a subdomain id of its own, whose entities are given later.
    So no kernel holds two rules: FFCx 0.11 gives wrong values if one of them has a single point.
    """

    def __init__(self, form: ufl.Form, mesh: Mesh) -> None:
        self._mesh, self.form = mesh, form
        numbers: dict[Hashable, int] = {}
        self._domains: list[tuple[fem.IntegralType, np.ndarray]] = []
        integrals = []
        for term in form.integrals():
            measure = measure_of(term)
            if measure not in numbers:
                numbers[measure] = len(numbers)
                self._domains.append(entities_of(term, mesh))
            parts = (term.integrand(), term.integral_type(), term.ufl_domain())
            integrals.append(ufl.Integral(*parts, numbers[measure], term.metadata(), None))
        self._form = ufl.Form(integrals)

    @cached_property
    def _compiled(self) -> Any:
        form = with_one_sided_conditionals(self._form)
        return fem.compile_form(self._mesh.comm, form, jit_options=JIT_OPTIONS)

    @cached_property
    def by_dimension(self) -> list["CompiledForm"]:
        """Forms that add up to this one: its cell integrals, and the others."""
        parts = (self._part(lambda kind: kind == "cell"), self._part(lambda kind: kind != "cell"))
        return [part for part in parts if part is not None] or [self]

    @cached_property
    def on_interior_facets(self) -> "CompiledForm | None":
        """Its dS integrals. They need ghost cells, so bind them on the space of u itself."""
        return self._part(lambda kind: kind == "interior_facet")

    @cached_property
    def within_cells(self) -> "CompiledForm | None":
        """Its other integrals, each of whose entities belongs to one owned cell."""
        return self._part(lambda kind: kind != "interior_facet")

    def _part(self, is_wanted: Callable[[str], bool]) -> "CompiledForm | None":
        terms = [term for term in self.form.integrals() if is_wanted(term.integral_type())]
        if not terms:
            return None
        is_all = len(terms) == len(self.form.integrals())
        return self if is_all else CompiledForm(ufl.Form(terms), self._mesh)

    def integrals(self) -> list[tuple[ufl.Integral, np.ndarray]]:
        """One integral for each measure and quadrature rule, with the entities of its measure."""
        merged: dict[int, ufl.Integral] = {}
        for term in self._form.integrals():
            number = term.subdomain_id()
            earlier = merged[number].integrand() if number in merged else 0
            merged[number] = term.reconstruct(earlier + term.integrand())
        return [(term, self._domains[number][1]) for number, term in merged.items()]

    def only(self, is_kept: Callable[[np.ndarray], np.ndarray]) -> "CompiledForm":
        """The same kernels on fewer entities, given a function from their rows to a mask."""
        fewer = copy(self)
        fewer._compiled = self._compiled
        fewer._domains = [(kind, entities[is_kept(entities)]) for kind, entities in self._domains]
        return fewer

    def bind(
        self,
        space: fem.FunctionSpace,
        substitutes: dict | None = None,
        chosen: np.ndarray | None = None,
        entity_map: EntityMap | None = None,
    ) -> fem.Form:
        """The form on a space, with some coefficients replaced, on the cells of a mask.

        The space may lie on a submesh with this entity map, and the mask is then the submesh's.
        An interior facet counts if both of its cells do.
        """
        domains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        for number, (kind, entities) in enumerate(self._domains):
            kept = entities if entity_map is None else on_submesh(entities, entity_map)
            kept = (
                kept if chosen is None else kept.compress(chosen[kept[:, ::2]].all(axis=1), axis=0)
            )
            domains.setdefault(kind, []).append((number, kept.ravel()))
        coefficients = {c: c for c in self._form.coefficients()} | (substitutes or {})
        constants = {c: c for c in self._form.constants()}
        spaces = [space] * len(self._form.arguments())
        mesh, maps = (self._mesh, None) if entity_map is None else (space.mesh, [entity_map])
        return fem.create_form(self._compiled, spaces, mesh, domains, coefficients, constants, maps)


def expression_at(mesh: Mesh, value: ufl.classes.Expr, points: np.ndarray) -> fem.Expression:
    """A value compiled for some points of the reference cell."""
    if not ufl.domain.extract_domains(value):
        # DOLFINx evaluates nothing that does not name its mesh.
        value = value * fem.Constant(mesh, 1.0)
    return fem.Expression(value, points, comm=mesh.comm, jit_options=JIT_OPTIONS)


def density_form(energy: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """A linear form whose entries sum to the energy, cell by cell, as the hats sum to one.

    Those are the hats of the first component.
    """
    hat = ufl.TestFunction(V)[0] if V.value_shape else ufl.TestFunction(V)
    return ufl.Form([
        term.reconstruct(
            term.integrand() * (hat("+") if term.integral_type() == "interior_facet" else hat)
        )
        for term in energy.integrals()
    ])  # fmt: skip


class LocalSpace:
    """The element of V on some of this rank's cells, with dofs that no other rank shares.

    Assembly in it needs no communication, and what it assembles falls apart wherever the
    numbering gives two cells different copies of one dof.

    Args:
        V: The space whose mesh and element are used.
        cells: Owned cells.
        cell_dofs: The new, unrolled dof numbers, one row for each of `cells`.
    """

    def __init__(self, V: fem.FunctionSpace, cells: np.ndarray, cell_dofs: np.ndarray) -> None:
        self.size = int(cell_dofs.max(initial=-1)) + 1
        table = np.zeros((len(V.dofmap.list), V.ufl_element().dim), np.int32)
        table[cells] = cell_dofs
        self._chosen = np.zeros(len(table), bool)
        self._chosen[cells] = True
        # DOLFINx has no Python constructor for a space with a given dofmap.
        index_map = cpp.common.IndexMap(MPI.COMM_SELF, max(self.size, 1))
        adjacency = cpp.graph.AdjacencyList_int32(table)
        dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, index_map, 1, adjacency, 1)
        core = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
        self._space = fem.FunctionSpace(V.mesh, V.ufl_element(), core)
        self._state = fem.Function(self._space)
        self.state: np.ndarray = self._state.x.array[: self.size]

    def bind(
        self, form: CompiledForm, u: fem.Function | None = None, entity_map: EntityMap | None = None
    ) -> fem.Form:
        """The form on these cells, with `self.state` in the place of u."""
        substitutes = None if u is None else {u: self._state}
        return form.bind(self._space, substitutes, self._chosen, entity_map)

    def vector(self, form: fem.Form) -> np.ndarray:
        """Assemble a bound linear form."""
        values = np.zeros(max(self.size, 1))
        fem.assemble_vector(values, form)
        return values[: self.size]

    def matrix(self, form: fem.Form) -> scipy.sparse.csr_array:
        """Assemble a bound bilinear form."""
        return leading_block(fem.assemble_matrix(form), self.size)


def leading_block(matrix: la.MatrixCSR, size: int) -> scipy.sparse.csr_array:
    """A copy of its first rows and columns. Its pattern also has room for other ranks' entries."""
    whole = matrix.to_scipy(ghosted=True)
    whole = (whole if whole.shape == (size, size) else whole.tocsr()[:size, :size]).tocsr()
    arrays = whole.data.copy(), whole.indices.astype(np.int32), whole.indptr.astype(np.int32)
    return scipy.sparse.csr_array(arrays, (size, size))
