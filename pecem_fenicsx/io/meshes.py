"""Reading meshes with their tags, and reservoirs with their rock properties."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, has_ptscotch
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh, meshtags
from numpy.typing import ArrayLike

from ..support.errors import InputError
from ..support.parallel import shared_errors, warn
from .grids import model_field, remember_layout
from .mesher.rock import Rock, mesh_model
from .readers.cells import DIMENSIONS, MeshArrays, MeshFile, mesh_arrays
from .readers.eclipse.rock import read_deck_model
from .readers.files import reading
from .readers.gmsh import read_gmsh
from .readers.modflow6 import read_model
from .readers.source import Source
from .readers.xdmf import is_xdmf, read_xdmf
from .seams import warn_of_seams


class _MeshAndGroups(NamedTuple):
    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags
    names: dict[str, int]


class TaggedMesh(_MeshAndGroups):
    """A mesh and its groups, which unpack as four values, and its fields.

    Attributes:
        mesh: The distributed mesh.
        cell_tags: A tag for every cell, ghosts included; 0 where the file gives none.
        facet_tags: The tags of the facets that the file lists; it may be empty.
        names: The tag of each named group of cells or facets.
        fields: A DG0 function for each attribute that an XDMF file gives on every cell.
    """

    fields: dict[str, fem.Function]


class Reservoir(NamedTuple):
    """The active cells of an Eclipse or MODFLOW 6 model, in the model's units.

    Attributes:
        mesh: Hexahedra, or tetrahedra if the grid has faults or wedges. z is depth.
        kappa: The UFL tensor diag(PERMX NTG, PERMY NTG, PERMZ).
        porosity: PORO NTG MULTPV as a DG0 function, or None if the deck has no PORO.
    """

    mesh: Mesh
    kappa: ufl.core.expr.Expr
    porosity: fem.Function | None

    def cell_field(self, array: ArrayLike) -> fem.Function:
        """Lay an array of the model on the mesh, cell for cell, as a DG0 function. Collective.

        Args:
            array: Values indexed `[z, y, x]`, as `read_field` returns them, or `[y, x]` for all
                layers. Those of cells that are not in the mesh may be NaN.

        Raises:
            InputError: The array has another shape than the model, or is not finite.
        """
        return model_field(self.mesh, array)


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
    arrays, names = _read_once(comm, _read_mesh_file, Source(Path(path), name=name))
    mesh = _distribute(comm, arrays.kind, arrays.degree, arrays.points, arrays.cells)
    origin = mesh.topology.original_cell_index
    cells = np.arange(len(origin), dtype=np.int32)
    cell_tags = meshtags(mesh, mesh.topology.dim, cells, arrays.cell_tags[origin].astype(np.int32))
    facet_tags = _facet_tags(mesh, arrays.facet_tags[origin])
    cell_tags.name, facet_tags.name = "cell_tags", "facet_tags"
    result = TaggedMesh(mesh, cell_tags, facet_tags, names)
    result.fields = _cell_functions(mesh, arrays.fields)
    warn_of_seams(Path(path), mesh)
    return result


def read_reservoir(
    path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, format: str | None = None
) -> Reservoir:
    """Read the grid, the permeability and the porosity of an Eclipse deck or a MODFLOW 6 model.

    As in Eclipse, cells with ACTNUM 0, with no pore volume or with less than MINPV are left out,
    and cells share nodes only where they touch and fluid can cross, at faults too.

    Args:
        path: The deck's main file, or MODFLOW's name file, `*.nam`.
        comm: The ranks that share the mesh. All of them must call this.
        format: "eclipse" or "opm", where the two would read a partly defaulted box differently.

    Raises:
        InputError: The deck is damaged or incomplete, or it has a keyword that may change the
            model and is not supported.
    """
    rock = _read_once(comm, _read_rock, Source(Path(path), format=format))
    mesh = _distribute(comm, rock.kind, 1, rock.points, rock.cells)
    origin = rock.origin[mesh.topology.original_cell_index]
    remember_layout(mesh, rock.properties["PERMX"].shape, origin, rock.reversed_axes)
    arrays = {name: array.ravel()[rock.origin] for name, array in rock.properties.items()}
    fields = _cell_functions(mesh, arrays)
    kappa = ufl.diag(ufl.as_vector([fields[f"PERM{axis}"] for axis in "XYZ"]))
    if rock.directions is not None:
        directions = fem.Function(fem.functionspace(mesh, ("DG", 0, (3, 3))))
        dofs = directions.function_space.dofmap.list.ravel()
        directions.x.array.reshape(-1, 3, 3)[dofs] = rock.directions.reshape(-1, 3, 3)[origin]
        kappa = directions * kappa * directions.T
    return Reservoir(mesh, kappa, fields.get("PORO"))


def _read_once[T](comm: MPI.Comm, read: Callable[[Source], T], source: Source) -> T:
    """Read on rank 0, and hand the content or the error to every rank."""
    with shared_errors(comm):
        content = read(source) if comm.rank == 0 else None
        for note in source.notes:
            warn(comm, f"{source.path}: {note}.")
    return comm.bcast(content)


def _read_mesh_file(source: Source) -> tuple[MeshArrays, dict[str, int]]:
    path, gmsh = source.path, b"$MeshFormat" in source.head.replace(b"\0", b"")
    read: Callable[[Source], MeshFile]
    if is_xdmf(source) or (source.suffix in (".xdmf", ".xmf") and not gmsh):
        kind, read = "an XDMF mesh", read_xdmf
    elif gmsh or source.suffix == ".msh":
        source.require_no_name("a Gmsh file")
        kind, read = "a Gmsh mesh", read_gmsh
    else:
        raise InputError(
            f"{path} is neither a .msh nor an .xdmf file. Convert it with meshio; for an Eclipse "
            "deck, use read_reservoir."
        )
    with reading(path, kind):
        content = read(source)
        arrays = mesh_arrays(path, content)
    if arrays.overlapping:
        source.notes.append("some groups overlap. Each cell and facet keeps its smallest group")
    lowest = DIMENSIONS[arrays.kind] - 1
    return arrays, {key: tag for key, (tag, dim) in content.names.items() if dim >= lowest}


def _read_rock(source: Source) -> Rock:
    if source.path.suffix.lower() == ".nam":
        if source.format is not None:
            raise InputError(f"{source.path}: a MODFLOW 6 model takes no `format`. Leave it out.")
        with reading(source.path, "a MODFLOW 6 model"):
            model = read_model(source.path)
    elif source.format in (None, "eclipse", "opm"):
        with reading(source.path, "an Eclipse deck"):
            model = read_deck_model(source)
    else:
        raise InputError(f"{source.path}: `format` must be 'eclipse' or 'opm'.")
    rock = mesh_model(model)
    source.notes += dict.fromkeys(model.notes)
    return rock


def _cell_functions(mesh: Mesh, arrays: dict[str, np.ndarray]) -> dict[str, fem.Function]:
    """Return DG0 functions from values in the order of the file's cells."""
    if not arrays:
        return {}
    space = fem.functionspace(mesh, ("DG", 0))
    fields = {name: fem.Function(space, name=name) for name in arrays}
    for name, field in fields.items():
        field.x.array[space.dofmap.list.ravel()] = arrays[name][mesh.topology.original_cell_index]
    return fields


def _distribute(
    comm: MPI.Comm, kind: str, degree: int, points: np.ndarray, cells: np.ndarray
) -> Mesh:
    """Build the mesh from a slice of the arrays on each rank, which keeps the cells' numbers."""
    element = basix.ufl.element("Lagrange", kind, degree, shape=(points.shape[1],))
    # ParMETIS fails if the cells of a rank have no neighbours, as happens to cut-off cells.
    split = graph.partitioner_scotch() if has_ptscotch else graph.partitioner()
    partitioner = (
        create_cell_partitioner(split, GhostMode.shared_facet, 2) if comm.size > 1 else None
    )
    cells, points = (np.array_split(rows, comm.size)[comm.rank] for rows in (cells, points))
    return create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def _facet_tags(mesh: Mesh, by_cell: np.ma.MaskedArray) -> MeshTags:
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension, dimension - 1)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = mesh.topology.connectivity(dimension, dimension - 1).array
    tagged, first = np.unique(facets[~np.ma.getmaskarray(by_cell).ravel()], return_index=True)
    return meshtags(mesh, dimension - 1, tagged, by_cell.compressed()[first])
