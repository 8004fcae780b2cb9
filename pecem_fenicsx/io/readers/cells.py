"""From the cell blocks of a mesh file to checked arrays that DOLFINx can take."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from ...support.errors import InputError

DIMENSIONS = {
    **{"vertex": 0, "line": 1, "triangle": 2, "quadrilateral": 2},
    **{"tetrahedron": 3, "hexahedron": 3, "wedge": 3, "pyramid": 3},
}
_DEGREES = {
    **{("triangle", 3): 1, ("quadrilateral", 4): 1, ("tetrahedron", 4): 1, ("hexahedron", 8): 1},
    **{("triangle", 6): 2, ("quadrilateral", 9): 2, ("tetrahedron", 10): 2, ("hexahedron", 27): 2},
}
_VERTEX_COUNTS = {"line": 2, "triangle": 3, "quadrilateral": 4}
_FLATNESS = 1e-12


class CellBlock(NamedTuple):
    """Cells of one kind (a key of `DIMENSIONS`), with their nodes in VTK order and their tags."""

    kind: str
    nodes: np.ndarray
    tags: np.ndarray


class MeshFile(NamedTuple):
    """What a mesh file holds.

    Attributes:
        names: The tag and the dimension of each named group.
        fields: For each field, cells with its values in place of their tags.
    """

    points: np.ndarray
    blocks: list[CellBlock]
    names: dict[str, tuple[int, int]]
    fields: Mapping[str, list[CellBlock]] = MappingProxyType({})


@dataclass(frozen=True)
class MeshArrays:
    """A whole mesh of one kind of cell.

    Attributes:
        kind: The cell's name in Basix.
        degree: The degree of the geometry.
        points: The nodes; those of a flat mesh have two coordinates.
        cells: The nodes of each cell, in DOLFINx's order.
        cell_tags: A tag for each cell.
        facet_tags: A tag for each facet of each cell, masked where there is none.
        overlapping: Whether a cell or a facet was in several groups.
        fields: A value for each cell, by the field's name.
    """

    kind: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray
    facet_tags: np.ma.MaskedArray
    overlapping: bool
    fields: dict[str, np.ndarray]


def kind_of(meshio_name: str) -> str:
    """Return the key of `DIMENSIONS` for one of meshio's cell types."""
    kind = meshio_name.rstrip("0123456789")
    return {"quad": "quadrilateral", "tetra": "tetrahedron"}.get(kind, kind)


def mesh_arrays(path: Path, content: MeshFile) -> MeshArrays:
    """Check a file's cells, so that no rank fails alone while the mesh is distributed."""
    blocks = [block for block in content.blocks if len(block.nodes)]
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(content.points):
            raise InputError(f"{path}: a {block.kind} uses a missing node. Export the mesh again.")
    dimension = max((DIMENSIONS[block.kind] for block in blocks), default=0)
    top = [block for block in blocks if DIMENSIONS[block.kind] == dimension]
    kind, degree = _cell_type(path, top, dimension)
    nodes = np.concatenate([block.nodes for block in top])
    tags = np.concatenate([block.tags for block in top])
    kept, overlapping = _without_repeats(nodes, tags)
    cells = nodes[kept][:, cell_perm_vtk(to_type(kind), nodes.shape[1])]

    used, renumbered = np.unique(cells, return_inverse=True)
    points = _checked_points(path, content.points[used], dimension)
    renumbered = renumbered.reshape(cells.shape)
    if (collapsed := collapsed_cells(kind, points, renumbered)).any():
        place = points[renumbered[collapsed.argmax()]].mean(axis=0).tolist()
        raise InputError(f"{path}: the {kind} at {place} is collapsed. Remove it or mesh again.")
    facets = [block for block in blocks if DIMENSIONS[block.kind] == dimension - 1]
    facet_tags, facets_overlap = _facet_tags(path, kind, cells, facets)
    overlapping = overlapping or facets_overlap
    fields = {name: _on_cells(nodes[kept], parts) for name, parts in content.fields.items()}
    complete = {name: values for name, values in fields.items() if values is not None}
    return MeshArrays(
        kind, degree, points, renumbered, tags[kept], facet_tags, overlapping, complete
    )


def collapsed_cells(kind: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Tell which cells have a node twice, or a Jacobian that vanishes at their midpoint."""
    cell = basix.CellType[kind]
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    gradients = element.tabulate(1, basix.geometry(cell).mean(axis=0, keepdims=True))[1:, 0, :, 0]
    vertices = points[cells[:, : element.dim]]
    tangents = gradients @ (vertices - vertices[:, :1])
    if points.shape[1] > len(gradients):
        volumes = np.linalg.norm(np.cross(tangents[:, 0], tangents[:, 1]), axis=1)
    else:
        volumes = np.abs(np.linalg.det(tangents))
    collapsed = volumes <= _FLATNESS * np.linalg.norm(tangents, axis=2).prod(axis=1)
    return collapsed | (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)


def _cell_type(path: Path, blocks: list[CellBlock], dimension: int) -> tuple[str, int]:
    if dimension < 2:
        raise InputError(
            f"{path} has no 2D or 3D cells. In Gmsh, put the surfaces or volumes in a physical "
            "group, and mesh them before saving."
        )
    types = sorted({(block.kind, block.nodes.shape[1]) for block in blocks})
    if len(types) > 1 or types[0] not in _DEGREES:
        found = " and ".join(f"{kind} ({nodes} nodes)" for kind, nodes in types)
        raise InputError(
            f"{path} has cells of type {found}. Mesh it with only triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of order 1 or complete order 2."
        )
    return types[0][0], _DEGREES[types[0]]


def _checked_points(path: Path, points: np.ndarray, dimension: int) -> np.ndarray:
    if not np.isfinite(points).all():
        place = points[np.isfinite(points).all(axis=1).argmin()].tolist()
        raise InputError(f"{path}: the node at {place} is not finite. Export the mesh again.")
    extent = np.ptp(points, axis=0)
    flat = dimension == 2 and (extent[2:] <= _FLATNESS * extent.max()).all()
    return np.array(points[:, :2] if flat else points, dtype=float)


def _identities(nodes: np.ndarray) -> np.ndarray:
    """Number the rows, so that those with the same nodes in any order are equal."""
    rows = np.sort(nodes, axis=1)
    order = np.lexsort(rows.T)
    identities = np.zeros(len(rows), dtype=int)
    identities[order[1:]] = np.diff(rows[order], axis=0).any(axis=1).cumsum()
    return identities


def _on_cells(cells: np.ndarray, parts: list[CellBlock]) -> np.ndarray | None:
    """Return a field in the order of the cells, unless it leaves some out."""
    listed = np.concatenate([part.nodes for part in parts])
    values = np.concatenate([part.tags for part in parts]).astype(float)
    if np.array_equal(listed, cells):
        return values
    own, given = np.split(_identities(np.concatenate([cells, listed])), [len(cells)])
    row = np.full(len(cells) + len(listed), -1)
    row[given] = np.arange(len(given))
    return values[row[own]] if row[own].min() >= 0 else None


def _without_repeats(nodes: np.ndarray, tags: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the rows to keep, and whether a tag is lost; the smallest group keeps an entity."""
    identities = _identities(nodes)
    _, groups, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[groups], tags == 0))
    winners = order[np.unique(identities[order], return_index=True)[1]]
    return np.sort(winners), bool(((tags[winners][identities] != tags) & (tags != 0)).any())


def _facet_tags(
    path: Path, kind: str, cells: np.ndarray, blocks: list[CellBlock]
) -> tuple[np.ma.MaskedArray, bool]:
    local = np.array(basix.topology(basix.CellType[kind])[-2])
    corners = local.shape[1]
    # SaveAll adds every curve and surface of the geometry; those in no group need not fit.
    blocks = [
        block for block in blocks if _VERTEX_COUNTS[block.kind] == corners or block.tags.any()
    ]
    if any(_VERTEX_COUNTS[block.kind] != corners for block in blocks):
        raise InputError(f"{path}: some facets do not fit a {kind}. Export the mesh again.")
    of_cells = cells[:, local].reshape(-1, corners)
    listed = np.concatenate([of_cells[:0], *(block.nodes[:, :corners] for block in blocks)])
    tags = np.concatenate([np.empty(0, np.int32), *(block.tags for block in blocks)])
    kept, overlapping = _without_repeats(listed, tags)
    identities = _identities(np.concatenate([of_cells, listed[kept]]))
    of_cells, listed, tags = identities[: len(of_cells)], identities[len(of_cells) :], tags[kept]

    neighbours = np.bincount(of_cells, minlength=identities.max() + 1)
    if neighbours.max() > 2:
        cell = (neighbours[of_cells] > 2).argmax() // len(local) + 1
        raise InputError(
            f"{path}: a facet of {kind} {cell} belongs to more than two cells. Remove the "
            "overlapping or branching parts, and mesh again."
        )
    stray = (neighbours[listed] == 0) & (tags != 0)
    if stray.any():
        raise InputError(
            f"{path}: facets with tag {tags[stray][0]} are no facets of any cell. Embed that "
            "curve or surface in the domain, or drop its group."
        )
    by_identity = np.ma.masked_all(len(neighbours), dtype=np.int32)
    by_identity[listed] = tags
    return by_identity[of_cells].reshape(len(cells), -1), overlapping
