"""What integrals run over, and what is wrong with a measure."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import EntityMap, Mesh, MeshTags, exterior_facet_indices

from ...support.errors import InputError
from ...support.keys import owned_cells
from ...support.parallel import require, summed, warn
from .vertices import vertices_once

# The integrals that are supported, by UFL's names and by those of their measures.
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_OTHER_FACETS = {"ds": "inside the mesh. Use dS", "dS": "on the boundary. Use ds"}


def check_measures(name: str, form: ufl.Form, mesh: Mesh) -> None:
    """Refuse the integrals that cannot be assembled, and warn of those that do nothing."""
    if form.ufl_domains() != (mesh.ufl_domain(),):
        raise InputError(f"{name} is integrated over another mesh. Use the mesh of u.")
    tagged = {}
    for term in form.integrals():
        kind, ids, tags = term.integral_type(), term.subdomain_id(), term.subdomain_data()
        if kind not in _MEASURES:
            raise InputError(f"{name} has unsupported {kind} integrals. Use dx, ds, dS or dP.")
        if kind == "interior_facet":
            _interior_facets(mesh)
        if ids == "everywhere":
            continue
        if tags is None:
            raise InputError(
                f"{name} runs over subdomain {ids}, but its measure has no tags. Make the measure "
                "with ufl.Measure(..., subdomain_data=tags)."
            )
        for tag in ids if isinstance(ids, tuple) else (ids,):
            tagged[_MEASURES[kind], tag, id(tags)] = tags
    for (measure, tag, _), tags in tagged.items():
        if problem := _what_is_skipped(mesh, measure, tag, tags):
            warn(mesh.comm, f"The term over {measure}({tag}) in {name} {problem}.")


def _what_is_skipped(mesh: Mesh, measure: str, tag: int, tags: MeshTags | list) -> str | None:
    topology = mesh.topology
    dim = {"dx": topology.dim, "dP": 0}.get(measure, topology.dim - 1)
    if isinstance(tags, list):
        marked = taken = sum(len(entities) for number, entities in tags if number == tag)
    elif tags.dim != dim:
        raise InputError(
            f"The tags of {measure}({tag}) mark entities of dimension {tags.dim}, but {measure} "
            f"runs over those of dimension {dim}. Give the measure tags of that dimension."
        )
    else:
        entities = tags.find(tag)
        entities = entities[entities < topology.index_map(dim).size_local]
        marked = taken = len(entities)
        if measure in _OTHER_FACETS:
            topology.create_connectivity(dim, topology.dim)
            is_outer = np.isin(entities, exterior_facet_indices(topology))
            taken = int(np.count_nonzero(is_outer == (measure == "ds")))
    marked, taken = summed(mesh.comm, np.array([marked, taken]))
    if marked == 0:
        return f"does nothing, since nothing has the tag {tag}. Check the measure's tags"
    if taken < marked:
        effect = "does nothing, since its facets"
        if taken:
            effect = f"skips {marked - taken} of its facets, which"
        return f"{effect} lie {_OTHER_FACETS[measure]} for those"
    return None


def _interior_facets(mesh: Mesh) -> np.ndarray:
    """The local facets that lie between two cells."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    require(
        mesh.comm,
        (sides[topology.interprocess_facets()] > 1).all(),
        "A dS integral needs the cells on both sides of each facet, but this mesh has no ghost "
        "cells. Make or read it with ghost_mode=dolfinx.mesh.GhostMode.shared_facet.",
    )
    return np.flatnonzero(sides == 2).astype(np.int32)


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
    inner = _interior_facets(mesh) if kind.name == "interior_facet" else None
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
    elif inner is not None:
        entities = fem.compute_integration_domains(kind, topology, inner)
    else:
        entities = fem.compute_integration_domains(kind, topology, exterior_facet_indices(topology))
    width = {"cell": 1, "interior_facet": 4}.get(kind.name, 2)
    entities = np.asarray(entities, np.int32).reshape(-1, width)
    # An interior facet is listed by its owner, whichever of its cells is a ghost there.
    return kind, entities if width == 4 else entities.compress(entities[:, 0] < len(cells), axis=0)
