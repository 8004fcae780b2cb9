"""Finding the parts of a mesh that touch or overlap without sharing nodes."""

from pathlib import Path

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import CellType, Mesh, compute_midpoints, exterior_facet_indices

from ..support.parallel import warn

# A point touches a cell if it is within this share of the size of its own facet.
_NEAR = 1e-7


def warn_of_seams(path: Path, mesh: Mesh) -> None:
    """Warn of boundary facets whose midpoints lie in a second cell: walls that nobody meant."""
    comm, dimension = mesh.comm, mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = exterior_facet_indices(mesh.topology)
    points = np.concatenate(comm.allgather(compute_midpoints(mesh, dimension - 1, facets)))
    reach = _NEAR * np.concatenate(comm.allgather(mesh.h(dimension - 1, facets)))
    if not len(points):
        return
    owned = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    tree = geometry.bb_tree(mesh, dimension, entities=owned, padding=reach.max())
    candidates = geometry.compute_collisions_points(tree, points)
    cells, probes = candidates.array, np.arange(len(points)).repeat(np.diff(candidates.offsets))
    near = geometry.squared_distance(mesh, dimension, cells, points[probes]) <= reach[probes] ** 2
    cells, probes = cells[near], probes[near]
    counts = comm.allreduce(np.bincount(probes, minlength=len(points)))
    if mesh.topology.cell_type == CellType.hexahedron:
        # The distance is to a cell's convex hull, which a warped hexahedron does not fill.
        inside = [
            probe
            for cell, probe in zip(cells, probes, strict=True)
            if counts[probe] > 1 and _holds(mesh, cell, points[probe])
        ]
        counts = comm.allreduce(np.bincount(np.array(inside, int), minlength=len(points)))
    if len(seams := points[counts > 1, : mesh.geometry.dim]):
        warn(
            comm,
            f"{path}: parts of the mesh touch or overlap without sharing nodes, so no fluid passes "
            f"between them ({len(seams):,} facets, one at {min(seams.tolist())}). Unless that wall "
            "is meant, fuse them (BooleanFragments or Coherence in Gmsh), and mesh again.",
        )


def _holds(mesh: Mesh, cell: int, point: np.ndarray) -> bool:
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cell]]
    try:
        local = mesh.geometry.cmaps[0].pull_back(point[None] - nodes[0], nodes - nodes[0])
    except RuntimeError:
        return False
    return bool(np.abs(local - 0.5).max() <= 0.5 + 1e-4)
