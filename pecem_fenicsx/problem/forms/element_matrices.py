"""A bilinear form as small dense matrices: one for each cell, and one for each interior facet."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...support.components import cell_dofs, components
from ...support.keys import owned_cells, scramble
from ...support.parallel import anywhere, exchange
from .assembly import CompiledForm, LocalSpace

_ENTRIES_A_BATCH = 2_000_000
# What rounding may do to a matrix whose diagonal is at most one.
_ROUNDING = 1e-10


class ElementMatrices(NamedTuple):
    """Some cells, and a matrix for each. Its first rows are those of the cell's `cell_dofs`."""

    cells: np.ndarray
    matrices: np.ndarray


def cell_matrices(V: fem.FunctionSpace, form: CompiledForm | None) -> Iterator[ElementMatrices]:
    """Those of a form with no dS terms, a batch of owned cells at a time. Collective."""
    if form is None:
        return
    cells, width = owned_cells(V.mesh), V.ufl_element().dim
    batches = V.mesh.comm.allreduce(len(cells) * width**2 // _ENTRIES_A_BATCH + 1, MPI.MAX)
    for batch in np.array_split(cells, batches):
        yield ElementMatrices(batch, _apart(V, form, batch[:, None]))


def facet_matrices(V: fem.FunctionSpace, form: CompiledForm | None) -> Iterator[ElementMatrices]:
    """Those of a dS form, each once from either side. Some cells are ghosts. Collective.

    The last rows belong to the cell on the other side, and are zero for the dofs that both hold.
    """
    if form is None:
        return
    V.mesh.topology.create_entity_permutations()
    rows = np.concatenate([entities for _, entities in form.integrals()])
    facets, first = np.unique(_facet_numbers(rows), return_index=True)
    pairs, dofs, width = rows[first, ::2], cell_dofs(V), V.ufl_element().dim
    while anywhere(V.mesh.comm, len(facets)):
        now = _sharing_no_cell(pairs, scramble(facets))
        now[np.flatnonzero(now)[_ENTRIES_A_BATCH // (2 * width) ** 2 + 1 :]] = False
        matrices = _apart(V, _on_facets(form, facets[now]), pairs[now])
        for sides in pairs[now], pairs[now, ::-1]:
            both = dofs[sides].reshape(len(sides), 2 * width)
            merge = np.eye(2 * width)[(both[:, :, None] == both[:, None]).argmax(axis=2)]
            yield ElementMatrices(sides[:, 0], merge.mT @ matrices @ merge)
            matrices = np.roll(matrices, (width, width), axis=(1, 2))
        facets, pairs = facets[~now], pairs[~now]


def _facet_numbers(rows: np.ndarray) -> np.ndarray:
    """A number for each row of entities: no cell has more than eight facets."""
    return 8 * rows[:, 0].astype(np.int64) + rows[:, 1]


def _on_facets(form: CompiledForm, facets: np.ndarray) -> CompiledForm:
    return form.only(lambda rows: np.isin(_facet_numbers(rows), facets))


def _sharing_no_cell(pairs: np.ndarray, priorities: np.ndarray) -> np.ndarray:
    """A mask of the pairs that come first at both of their cells."""
    highest = np.zeros(pairs.max(initial=0) + 1, np.uint64)
    np.maximum.at(highest, pairs.ravel(), priorities.repeat(2))
    return (highest[pairs] == priorities[:, None]).all(axis=1)


def _apart(V: fem.FunctionSpace, form: CompiledForm, groups: np.ndarray) -> np.ndarray:
    """The matrix of each row of cells, which gets dofs of its own."""
    width = V.ufl_element().dim
    local = LocalSpace(V, groups.ravel(), np.arange(groups.size * width).reshape(-1, width))
    sparse, size = local.matrix(local.bind(form)), width * groups.shape[1]
    rows = np.zeros((local.size, size))
    rows[np.diff(sparse.indptr) > 0] = sparse.data.reshape(-1, size)
    return rows.reshape(-1, size, size)


def facet_shares(V: fem.FunctionSpace, form: CompiledForm) -> ElementMatrices:
    """A semidefinite dS form as matrices on owned cells, which may recur. Collective.

    Each side of a facet gets half of the least energy that its own dofs allow, the Schur
    complement. That is the whole form if it reads only values and slopes along the facet, and
    otherwise less.
    """
    width, index_map = V.ufl_element().dim, V.mesh.topology.index_map(V.mesh.topology.dim)
    found = [ElementMatrices(np.zeros(0, np.int32), np.zeros((0, width, width)))]
    for cells, whole in facet_matrices(V, form):
        own, across = whole[:, :width, :width], whole[:, width:, :width]
        guard = 1e-12 * whole.max(axis=(1, 2), keepdims=True) + 1e-300
        others = whole[:, width:, width:] + guard * np.eye(width)
        found.append(ElementMatrices(cells, own - across.mT @ np.linalg.solve(others, across)))
    cells, matrices = map(np.concatenate, zip(*found, strict=True))
    homes = np.append(np.full(index_map.size_local, V.mesh.comm.rank), index_map.owners)[cells]
    numbers = index_map.local_to_global(cells)
    parcels = ((rank, (numbers[homes == rank], matrices[homes == rank])) for rank in set(homes))
    arrived = [(numbers[:0], matrices[:0]), *(part for _, part in exchange(V.mesh.comm, parcels))]
    numbers, matrices = map(np.concatenate, zip(*arrived, strict=True))
    return ElementMatrices((numbers - index_map.local_range[0]).astype(np.int32), matrices / 2)


def unsound_cells(V: fem.FunctionSpace, batch: ElementMatrices, definite: bool) -> np.ndarray:
    """The cells whose matrices are not symmetric and positive definite, or semidefinite."""
    cells, matrices = batch
    diagonal, width = np.abs(matrices.diagonal(0, 1, 2)), matrices.shape[1]
    # In a cell each component has its own units. Across a facet, some may hold only rounding.
    is_cell = width == V.ufl_element().dim
    for places in [part.places for part in components(V)] if is_cell else [np.arange(width)]:
        diagonal[:, places] = diagonal[:, places].max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        scale = np.sqrt(diagonal + 1e-300)
        scaled = matrices / scale[:, None] / scale[:, :, None]
        is_sound = (np.abs(scaled - scaled.mT) <= _ROUNDING).all(axis=(1, 2))
    shifted = scaled[is_sound] + (-_ROUNDING if definite else _ROUNDING) * np.eye(width)
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        is_sound[is_sound] = np.linalg.eigvalsh(shifted)[:, 0] > 0
    return cells[~is_sound]


def is_definite(V: fem.FunctionSpace, form: CompiledForm) -> bool:
    """Whether a form is symmetric positive definite on each cell, and no facet takes from that."""
    counts = [len(unsound_cells(V, batch, True)) for batch in cell_matrices(V, form.within_cells)]
    counts += [len(unsound_cells(V, b, False)) for b in facet_matrices(V, form.on_interior_facets)]
    return form.within_cells is not None and not anywhere(V.mesh.comm, any(counts))
