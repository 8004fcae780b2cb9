"""Hold `space.block` to forms that stock DOLFINx assembles on the submesh, on any ranks."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import channels, model, square

from pecem_fenicsx.space.blocks.partition import cell_labels


def whole_matrix(form):
    """A bilinear form as a dense matrix, on every rank."""
    matrix, comm = fem.assemble_matrix(form), form.mesh.comm
    matrix.scatter_reverse()
    rows, columns = matrix.index_map(0), matrix.index_map(1)
    dense = np.zeros((rows.size_local, columns.size_global))
    places = columns.local_to_global(np.arange(columns.size_local + columns.num_ghosts, dtype="i"))
    for row in range(rows.size_local):
        entries = slice(*matrix.indptr[row : row + 2])
        dense[row, places[matrix.indices[entries]]] = matrix.data[entries]
    return np.vstack(comm.allgather(dense))


def check_block(space, index, side):
    """For square blocks of the unit square, with u = 0 on its boundary."""
    view = space.block(index)
    V, comm = view.modes[0].function_space, view.mesh.comm
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(view.mesh)
    kappa, owned = space.kappa, V.dofmap.index_map.size_local
    A, S, M = (
        whole_matrix(fem.form(integrand * dx, entity_maps=[view.entity_map]))
        for integrand in (kappa * ufl.inner(ufl.grad(u), ufl.grad(v)), kappa * u * v, u * v)
    )
    S /= side**2

    def whole(values):
        return np.concatenate(comm.allgather(values[:owned]))

    x = whole(V.tabulate_dof_coordinates()[:, :2])
    assert np.allclose(np.ptp(x, axis=0), side)
    free = ~(np.isclose(x, 0) | np.isclose(x, 1)).any(axis=1)
    inner = ~(np.isclose(x, x.min(axis=0)) | np.isclose(x, x.max(axis=0))).any(axis=1)
    psi, xi = (np.array([whole(f.x.array) for f in fs]).T for fs in (view.modes, view.extra_modes))
    kernel = np.eye(len(x))[:, inner] @ scipy.linalg.null_space((S @ psi)[inner].T)
    for among, mass, values, vectors in (
        (np.eye(len(x))[:, free], S, view.eigenvalues, psi),
        (kernel, M, view.extra_eigenvalues, xi),
    ):
        expected = scipy.linalg.eigvalsh(among.T @ A @ among, among.T @ mass @ among)
        assert np.allclose(values, expected[: len(values)], 1e-6, 1e-8)
        assert np.allclose(vectors.T @ mass @ vectors, np.eye(len(values)), atol=1e-6)
        assert np.allclose(vectors.T @ A @ vectors, np.diag(values), atol=1e-6 * values.max())
    return view


if __name__ == "__main__":
    space = model(square(24), channels(1e4)[::2, ::2]).space(blocks=(3, 3))
    for index in (0, 4):
        check_block(space, index, 1 / 3)
    for cells, parts in (((2, 1), 2), ((2, 2), 2), ((3, 1), 2), ((4, 4), 4)):
        kind = mesh.CellType.quadrilateral
        tiny = mesh.create_unit_square(MPI.COMM_WORLD, *cells, kind)
        labels = np.concatenate(tiny.comm.allgather(cell_labels(tiny, parts)))
        assert len(labels) == np.prod(cells) and len(set(labels)) <= parts
    assert np.bincount(labels).min() >= 3
    if MPI.COMM_WORLD.rank == 0:
        print("sound")
