"""Checks that every rank makes, on files written to the folder given as the argument."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.grids import cell_field
from pecem_fenicsx.io.meshes import read_mesh, read_reservoir
from pecem_fenicsx.support.errors import InputError

comm = MPI.COMM_WORLD
ROCK = np.arange(12).reshape(3, 4) + 0.5
DECK = """DIMENS\n4 3 2 /\nEQUALS\nDX 1 /\nDY 1 /\nDZ 1 /\n/\nACTNUM\n0 23*1 /\nPERMX\n{} /
COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMY 2 /\nPERMZ 3 /\n/\n"""


def code(x):
    """Spell the unit cell that holds each point as the digits z, y, x."""
    return np.floor(x) @ [1, 10, 100]


def check_axis_order(folder):
    layers = read_field(folder / "codes.txt", shape=(2, 3, 4))
    square = mesh.create_rectangle(comm, [[-4, 1], [0, 4]], [8, 6])
    box = mesh.create_box(comm, [[-4, 1, 0], [0, 4, 2]], [4, 3, 2], mesh.CellType.hexahedron)
    for domain, array in ((square, layers[0]), (box, layers)):
        field = cell_field(domain, array)
        points = field.function_space.tabulate_dof_coordinates()
        assert np.array_equal(field.x.array, code(points - [-4, 1, 0]))


def check_ranks_without_cells(folder):
    if comm.rank == 0:
        one = mesh.create_unit_square(MPI.COMM_SELF, 1, 1, mesh.CellType.quadrilateral)
        with io.XDMFFile(one.comm, folder / "one.xdmf", "w") as file:
            file.write_mesh(one)
        (folder / "apart.data").write_text(DECK.format("1 0 1 0 0 1 0 1 " * 3))
    domain, cell_tags, _, _ = read_mesh(folder / "one.xdmf")
    assert comm.allreduce(cell_field(domain, [[7]]).x.array.sum()) == 7
    assert comm.allreduce(len(cell_tags.values)) == 1
    # No two of these cells share a face.
    assert read_reservoir(folder / "apart.data").mesh.geometry.index_map().size_global == 8 * 23


def check_tags(folder):
    domain = mesh.create_rectangle(comm, [[0, 0], [4, 3]], [4, 3])

    def codes(on, dimension):
        on.topology.create_connectivity(dimension, 2)
        index_map = on.topology.index_map(dimension)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        return entities, code(mesh.compute_midpoints(on, dimension, entities)).astype(np.int32)

    with io.XDMFFile(comm, folder / "tags.xdmf", "w") as file:
        file.write_mesh(domain)
        for dimension in (1, 2):
            tags = mesh.meshtags(domain, dimension, *codes(domain, dimension))
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, domain.geometry)
        file.write_function(cell_field(domain, ROCK))
    result = read_mesh(folder / "tags.xdmf")
    assert np.array_equal(result.fields["f"].x.array, cell_field(result.mesh, ROCK).x.array)
    for tags in (result.cell_tags, result.facet_tags):
        assert np.array_equal(tags.values, codes(result.mesh, tags.dim)[1])


def check_reservoir(folder):
    reservoir = read_reservoir(folder / "codes.data")
    assert reservoir.mesh.topology.index_map(3).size_global == 23
    space = fem.functionspace(reservoir.mesh, ("DG", 0, (3,)))
    flux = fem.Function(space)
    gradient = ufl.grad(sum(ufl.SpatialCoordinate(reservoir.mesh)))
    flux.interpolate(fem.Expression(reservoir.kappa * gradient, space.element.interpolation_points))
    expected = np.outer(code(space.tabulate_dof_coordinates()), [1, 2, 3])
    assert np.allclose(flux.x.array, expected.ravel())


def check_errors_reach_every_rank(folder):
    for reader in (read_mesh, read_reservoir):
        with pytest.raises(InputError, match="does not exist"):
            reader(folder / "absent.msh")
    domain = mesh.create_unit_square(comm, 2, 2)
    for array in ([[np.nan if comm.rank == 0 else 1]], np.ones((2, 2, 2)), [1, 2], "field.txt"):
        with pytest.raises(InputError):
            cell_field(domain, array)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if comm.rank == 0:
        values = [100 * z + 10 * y + x for z in range(2) for y in range(3) for x in range(4)]
        np.savetxt(folder / "codes.txt", values)
        (folder / "codes.data").write_text(DECK.format(" ".join(map(str, values))))
    comm.barrier()
    check_axis_order(folder)
    check_ranks_without_cells(folder)
    check_tags(folder)
    check_reservoir(folder)
    check_errors_reach_every_rank(folder)
    passed = comm.allreduce(1)
    if comm.rank == 0:
        print(f"passed on {passed}")
