"""Labels for cells and dofs that depend on the geometry alone, not on numbering or ranks.

Stored spaces and checkpoints hold these keys, so the hash must never change.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from .components import cell_dofs, components
from .parallel import summed

# No two dofs of a cell lie at the same distance along this direction.
_GENERIC_DIRECTION = np.array([1.0, 0.6180339887, 0.4142135624])


def scramble(values: np.ndarray) -> np.ndarray:
    """Hash 64-bit integers (the SplitMix64 finaliser)."""
    mixed = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def uniform(keys: np.ndarray) -> np.ndarray:
    """A number in (0, 1) for each key, as good as random."""
    return ((scramble(keys) >> np.uint64(12)) + 0.5) / 2.0**52


def owned_cells(mesh: Mesh) -> np.ndarray:
    """The indices of this rank's cells, without ghosts."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each owned cell."""
    return mesh.geometry.dofmaps[0][: len(owned_cells(mesh))]


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower corner and the side lengths of the whole mesh, with three entries each."""
    axes = mesh.geometry.x.T
    lower = summed(mesh.comm, np.array([x.min(initial=np.inf) for x in axes]), MPI.MIN)
    upper = summed(mesh.comm, np.array([x.max(initial=-np.inf) for x in axes]), MPI.MAX)
    return lower, upper - lower


def in_unit_box(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The points in coordinates that run from 0 to 1 over the mesh."""
    lower, sides = bounding_box(mesh)
    return (points - lower) / np.where(sides > 1e-12 * sides.max(), sides, sides.max())


def on_lattice(unit_points: np.ndarray, bits: int = 30) -> np.ndarray:
    """Round to integers. The odd offset keeps round coordinates away from the cuts."""
    return np.floor(unit_points * 2.0**bits + 0.3819660113).astype(np.int64)


def cell_keys(mesh: Mesh) -> np.ndarray:
    """A key for each owned cell."""
    x, y, z = on_lattice(in_unit_box(mesh, mesh.geometry.x)).astype(np.uint64).T
    nodes = scramble(scramble(scramble(x) + y) + z)
    return scramble(nodes[cell_nodes(mesh)].sum(axis=1))


def dof_keys(V: fem.FunctionSpace, cells: np.ndarray, unit_points: np.ndarray) -> np.ndarray:
    """A key for each unrolled local dof, from the keys of its cells and its place in each.

    Two dofs on either side of a slit share their position but not their key.
    """
    table, along = cell_dofs(V)[: len(cells)], unit_points @ _GENERIC_DIRECTION
    total = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.int64)
    total.array[:] = 0
    for component in components(V):
        dofs = table.take(component.places, axis=1)
        dofs = np.take_along_axis(dofs, np.argsort(along[dofs], axis=1), axis=1)
        shares = scramble(cells[:, None] + component.places.astype(np.uint64))
        # Fifty-two bits a share leave room to add them without overflow.
        np.add.at(total.array, dofs.ravel(), (shares >> np.uint64(12)).astype(np.int64).ravel())
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return scramble(total.array)


def checksum(comm: MPI.Comm, keys: np.ndarray) -> int:
    """One number for a set of keys, however they are ordered and spread over the ranks."""
    return comm.allreduce(int(keys.sum(dtype=np.uint64))) % 2**64
