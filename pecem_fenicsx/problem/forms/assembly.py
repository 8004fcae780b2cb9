"""Assembling forms on chosen cells, in a numbering of our own."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import EntityMap, Mesh, exterior_facet_indices

from ...support.keys import owned_cells
from ...support.parallel import require
from .quadrature import measure_of
from .rewriting import with_one_sided_conditionals
from .vertices import vertices_once

# Several runs may share a cold cache; the default gives up on the other one after ten seconds.
JIT_OPTIONS = {"timeout": 120}
# The integrals that are supported, by UFL's names and by those of their measures.
MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}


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
            kept = kept if chosen is None else kept[chosen[kept[:, ::2]].all(axis=1)]
            domains.setdefault(kind, []).append((number, kept.ravel()))
        coefficients = {c: c for c in self._form.coefficients()} | (substitutes or {})
        constants = {c: c for c in self._form.constants()}
        spaces = [space] * len(self._form.arguments())
        mesh, maps = (self._mesh, None) if entity_map is None else (space.mesh, [entity_map])
        return fem.create_form(self._compiled, spaces, mesh, domains, coefficients, constants, maps)


def on_submesh(entities: np.ndarray, entity_map: EntityMap) -> np.ndarray:
    """Those rows of `entities_of` whose cells are in a submesh, in its numbering."""
    moved, cells = entities.copy(), entities[:, ::2]
    found = entity_map.sub_topology_to_topology(cells.flatten(), inverse=True)
    moved[:, ::2] = np.reshape(found, cells.shape)
    return moved[(moved >= 0).all(axis=1)]


def entities_of(term: ufl.Integral, mesh: Mesh) -> tuple[fem.IntegralType, np.ndarray]:
    """What an integral runs over on this rank, one entity a row.

    A row is a cell; or a cell and its facet or corner; or two such pairs, for an interior facet.
    """
    kind, ids = fem.IntegralType[term.integral_type()], term.subdomain_id()
    topology, cells = mesh.topology, owned_cells(mesh)
    if kind.name.endswith("facet"):
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
    if kind.name == "interior_facet":
        sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        require(
            mesh.comm,
            (sides[topology.interprocess_facets()] > 1).all(),
            "A dS integral needs the cells on both sides of each facet, but this mesh has no ghost "
            "cells. Make or read it with ghost_mode=dolfinx.mesh.GhostMode.shared_facet.",
        )
    if ids not in ("everywhere", "otherwise"):
        ids = ids if isinstance(ids, tuple) else (ids,)
        found = get_integration_domains(kind, term.subdomain_data(), list(ids))
        entities = np.concatenate([cells[:0], *(part for tag, part in found if tag in ids)])
        if kind.name == "vertex":
            entities = vertices_once(mesh, entities.reshape(-1, 2))
    elif kind.name == "vertex":
        entities = vertices_once(mesh)
    elif kind.name == "cell":
        entities = cells
    elif kind.name == "interior_facet":
        inner = np.flatnonzero(sides == 2).astype(np.int32)
        entities = fem.compute_integration_domains(kind, topology, inner)
    else:
        entities = fem.compute_integration_domains(kind, topology, exterior_facet_indices(topology))
    width = {"cell": 1, "interior_facet": 4}.get(kind.name, 2)
    entities = np.asarray(entities, np.int32).reshape(-1, width)
    # An interior facet is listed by its owner, whichever of its cells is a ghost there.
    return kind, entities if width == 4 else entities[entities[:, 0] < len(cells)]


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
        assembled = fem.assemble_matrix(form)
        rows = assembled.indptr[: self.size + 1].astype(np.int32)
        entries = (assembled.data.copy(), assembled.indices.copy(), rows)
        return scipy.sparse.csr_array(entries, shape=(self.size, self.size))
