"""Reading meshes with their tags, and reservoirs with their rock properties."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh, meshtags

from ..support.errors import InputError
from ..support.parallel import shared_errors, warn
from .readers.cells import DIMENSIONS, MeshArrays, mesh_arrays, require_volumes
from .readers.eclipse import Deck
from .readers.eclipse_geometry import hexahedra
from .readers.files import read_text, require_file
from .readers.gmsh import read_gmsh
from .readers.xdmf import read_xdmf


class TaggedMesh(NamedTuple):
    """A mesh and its groups.

    Attributes:
        mesh: The distributed mesh.
        cell_tags: A tag for every cell, ghosts included; 0 where the file gives none.
        facet_tags: The tags of the facets that the file lists; it may be empty.
        names: The tag of each named group of cells or facets.
    """

    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags
    names: dict[str, int]


class Reservoir(NamedTuple):
    """The active cells of an Eclipse model, in the deck's units.

    Attributes:
        mesh: Hexahedra; z is depth, so it grows downwards.
        kappa: The UFL tensor diag(PERMX, PERMY, PERMZ).
        porosity: PORO as a DG0 function, or None if the deck has none.
    """

    mesh: Mesh
    kappa: ufl.core.expr.Expr
    porosity: fem.Function | None


def read_mesh(
    path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, name: str | None = None
) -> TaggedMesh:
    """Read a Gmsh (2.2 or 4.1) or XDMF mesh on rank 0, and distribute it.

    A mesh of triangles or quadrilaterals at constant z gets geometric dimension 2.

    Args:
        path: A `.msh` or `.xdmf` file.
        comm: The ranks that share the mesh. All of them must call this.
        name: The attribute that holds the tags, where an XDMF file has several.

    Raises:
        InputError: The file is missing or damaged, or its cells are not supported.
    """
    path = Path(path)
    with shared_errors(comm):
        content = _read_mesh_file(path, name) if comm.rank == 0 else None
    arrays, names = comm.bcast(content)
    if arrays.overlapping:
        warn(comm, f"{path}: some groups overlap. Each cell and facet keeps its smallest group.")
    mesh = _distribute(comm, arrays.kind, arrays.degree, arrays.points, arrays.cells)
    origin = mesh.topology.original_cell_index
    cells = np.arange(len(origin), dtype=np.int32)
    cell_tags = meshtags(mesh, mesh.topology.dim, cells, arrays.cell_tags[origin].astype(np.int32))
    facet_tags = _facet_tags(mesh, arrays.facet_tags[origin])
    cell_tags.name, facet_tags.name = "cell_tags", "facet_tags"
    return TaggedMesh(mesh, cell_tags, facet_tags, names)


def read_reservoir(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Reservoir:
    """Read the grid, the permeability and the porosity of an Eclipse deck.

    Cells with ACTNUM 0 or PORO 0 are left out, as in Eclipse.

    Args:
        path: The deck's main file.
        comm: The ranks that share the mesh. All of them must call this.

    Raises:
        InputError: The deck is damaged or incomplete, its cells do not meet face to face, or it
            has a keyword that may change the model and is not supported.
    """
    with shared_errors(comm):
        content = _read_deck(Path(path)) if comm.rank == 0 else None
    points, cells, properties = comm.bcast(content)
    mesh = _distribute(comm, "hexahedron", 1, points, cells)
    space = fem.functionspace(mesh, ("DG", 0))
    fields = {keyword: fem.Function(space, name=keyword) for keyword in properties}
    for keyword, field in fields.items():
        values = properties[keyword][mesh.topology.original_cell_index]
        field.x.array[space.dofmap.list.ravel()] = values
    kappa = ufl.diag(ufl.as_vector([fields[f"PERM{axis}"] for axis in "XYZ"]))
    return Reservoir(mesh, kappa, fields.get("PORO"))


def _read_mesh_file(path: Path, name: str | None) -> tuple[MeshArrays, dict[str, int]]:
    require_file(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".xdmf", ".xmf"):
        content = read_xdmf(path, name)
    elif suffix != ".msh":
        raise InputError(
            f"{path} is neither a .msh nor an .xdmf file. Convert it with meshio; for an Eclipse "
            "deck, use read_reservoir."
        )
    elif name is not None:
        raise InputError(f"{path}: a Gmsh file has one set of tags. Leave `name` out.")
    else:
        content = read_gmsh(path)
    arrays = mesh_arrays(path, content)
    lowest = DIMENSIONS[arrays.kind] - 1
    return arrays, {key: tag for key, (tag, dim) in content.names.items() if dim >= lowest}


def _read_deck(path: Path) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    deck = Deck(path, read_text(path))
    if not deck.shape:
        raise InputError(f"{path} has no DIMENS or SPECGRID. Pass the deck's main file.")
    active = deck.active()
    properties = {}
    if "PORO" in deck.arrays:
        properties["PORO"] = deck.cell_values("PORO", active)
        fraction = (properties["PORO"] <= 1) | ~active
        deck.require("PORO", fraction, "is above 1", "Give a fraction, not a percentage.")
        active &= properties["PORO"] > 0
    if not active.any():
        raise InputError(f"{path} has no active cell. Check ACTNUM and PORO.")
    for keyword in ("PERMX", "PERMY", "PERMZ"):
        properties[keyword] = deck.cell_values(keyword, active)
    points, cells = hexahedra(deck, active)
    require_volumes(path, "hexahedron", points, cells)
    return points, cells, {keyword: values[active] for keyword, values in properties.items()}


def _distribute(
    comm: MPI.Comm, kind: str, degree: int, points: np.ndarray, cells: np.ndarray
) -> Mesh:
    """Build the mesh from a slice of the arrays on each rank, which keeps the cells' numbers."""
    element = basix.ufl.element("Lagrange", kind, degree, shape=(points.shape[1],))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if comm.size > 1 else None
    cells, points = (np.array_split(rows, comm.size)[comm.rank] for rows in (cells, points))
    return create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def _facet_tags(mesh: Mesh, by_cell: np.ma.MaskedArray) -> MeshTags:
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension, dimension - 1)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = mesh.topology.connectivity(dimension, dimension - 1).array
    tagged, first = np.unique(facets[~np.ma.getmaskarray(by_cell).ravel()], return_index=True)
    return meshtags(mesh, dimension - 1, tagged, by_cell.compressed()[first])
