"""Flow from left to right (u = 1 and u = 0, no flux elsewhere) in media of real size."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import DATA, clocked, measure, peak_gigabytes, show

import pecem_fenicsx as pecem

STEPS = 100


def box(sides, counts):
    make = mesh.create_box if len(sides) == 3 else mesh.create_rectangle
    cell = mesh.CellType.hexahedron if len(sides) == 3 else mesh.CellType.quadrilateral
    return make(MPI.COMM_WORLD, [np.zeros(len(sides)), np.array(sides, float)], counts, cell)


def layer_85():
    domain = box((1200, 2200), (60, 220))
    kappa = pecem.cell_field(domain, pecem.read_field(DATA / "spe10" / "layer-85.txt"))
    return domain, kappa, (6, 22), 1200, 2000


def fractures():
    read = pecem.read_mesh(DATA / "meshes" / "complex_equi_coarse_tri.msh", MPI.COMM_WORLD)
    kappa = fem.Function(fem.functionspace(read.mesh, ("DG", 0)))
    kappa.x.array[read.cell_tags.indices] = np.where(read.cell_tags.values > 0, 1e4, 1.0)
    return read.mesh, kappa, (8, 8), 1, 0.05


def channels():
    """Twelve straight channels along each axis, two cells thick, at contrast 1e6."""
    values, random = np.ones((48, 48, 48)), np.random.default_rng(0)
    for axis in np.repeat(range(3), 12):
        (i, j), start = random.integers(1, 45, 2), random.integers(2, 12)
        np.moveaxis(values, axis, 0)[start : start + 32, i : i + 2, j : j + 2] = 1e6
    domain = box((1, 1, 1), (48, 48, 48))
    return domain, pecem.cell_field(domain, values), (6, 6, 6), 1, 0.05


def layers_66_85():
    domain, path = box((1200, 2200, 40), (60, 220, 20)), DATA / "spe10" / "layers-66-85.dat.gz"
    fields = [pecem.read_field(path, shape=(20, 220, 60), name=k) for k in ("kx", "ky", "kz")]
    kappa = ufl.diag(ufl.as_vector([pecem.cell_field(domain, field) for field in fields]))
    return domain, kappa, (6, 22, 2), 1200, 2000


def flow(medium):
    domain, kappa, blocks, width, t_end = globals()[medium]()
    V = fem.functionspace(domain, ("Lagrange", 1))
    bcs = [
        fem.dirichletbc(
            value, fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)), V
        )
        for a, value in ((0, 1.0), (width, 0.0))
    ]
    u = fem.Function(V)
    problem = pecem.Problem(u, F=ufl.inner(kappa * ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx, bcs=bcs)
    times = {"t_end": t_end, "dt": t_end / STEPS}
    space, built = clocked(pecem.build_space, V, kappa, blocks=blocks, bcs=bcs)
    solution, solved = clocked(pecem.solve, problem, space, **times)
    memory = sum(peak_gigabytes())
    estimate, estimated = clocked(solution.estimate_error)
    options = {"pc_type": "cholesky"}
    fine, fine_seconds = clocked(pecem.solve, problem, V, petsc_options=options, **times)
    error = pecem.relative_errors(solution.u, fine.u, kappa)[1]
    figures = 100 * error, 100 * estimate, built, solved, estimated, fine_seconds, memory
    return {
        "row": [solution.stats.unknowns, *figures],
        "stages": [space.seconds, solution.stats.seconds],
    }


def reservoirs():
    """Two ranks, 100 steps."""
    header = ["medium", "functions", "error %", "estimate %", "build s", "solve s", "estimate s"]
    media = ("layer_85", "fractures", "channels", "layers_66_85")
    rows = ([medium, *measure(flow, ranks=2, medium=medium)["row"]] for medium in media)
    show("Flow from left to right, two ranks", [*header, "fine s", "GB, both ranks"], rows)
