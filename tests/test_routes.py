"""The default blocks, and the reduced and Krylov routes, against the skeleton and stock DOLFINx."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from helpers import channels, columns, model, side, square
from judge import matrices
from petsc4py import PETSc
from test_local_problems import count_of
from test_zero_kappa import assert_sound, medium

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.forms.matrices import FineMatrix
from pecem_fenicsx.space import costs, plan
from pecem_fenicsx.space.modes import edges
from pecem_fenicsx.support import solvers
from pecem_fenicsx.support.keys import in_unit_box

slow = pytest.mark.slow
DIRECT = {"pc_type": "cholesky"}


@pytest.fixture
def rough(monkeypatch):
    """Treat small meshes as the defaults treat large ones."""
    monkeypatch.setattr(plan, "LARGEST_EXACT", 0)
    monkeypatch.setitem(solvers._LARGEST_DIRECT, 3, 0)


def slab(counts=(20, 20, 12), spread=2.0):
    """Flat cells, with kz down to 1e-7 of a lognormal kx."""
    corners, random = [(0, 0, 0), (400, 200, 24)], np.random.default_rng(0)
    domain = mesh.create_box(MPI.COMM_WORLD, corners, counts, mesh.CellType.hexahedron)
    kx = np.exp(spread * random.normal(size=counts[::-1]))
    kx, kz = (pecem.cell_field(domain, k) for k in (kx, kx * 10 ** random.uniform(-7, 0, kx.shape)))
    return fem.functionspace(domain, ("Lagrange", 1)), ufl.as_vector([kx, kx, kz])


def galerkin_error(space, shift=1.0):
    """That of -div(kappa grad u) + shift u = f in its energy, against stock DOLFINx's matrices."""
    (A, M), R, free = matrices(space.V, space.kappa), columns(space), ~space.fixed
    x, y, _ = in_unit_box(space.V.mesh, space.V.tabulate_dof_coordinates()).T
    K, load = A + shift * M, M @ (np.sin(np.pi * x) * np.cos(2 * y))
    exact = np.zeros(len(load))
    exact[free] = scipy.sparse.linalg.spsolve(K[free][:, free].tocsc(), load[free])
    matrix = space.stiffness_matrix()[:, :] + shift * space.mass_matrix()[:, :]
    field = R @ np.linalg.solve(matrix, load @ R)
    assert not field[space.fixed].any()
    return np.sqrt((field - exact) @ K @ (field - exact) / (exact @ K @ exact))


def distance_to_one(space):
    R, mass = columns(space), matrices(space.V, space.kappa)[1]
    load = (mass @ np.ones(len(R))) @ R
    return np.abs(R @ np.linalg.solve(space.mass_matrix()[:, :], load) - 1).max()


def test_default_blocks_are_round_in_the_mediums_metric():
    V = square(48)
    sides = pecem.build_space(V, [[1.0, 0], [0, 1.0]]).pieces.partition.sides
    assert sides[:, :2] == pytest.approx(np.full((36, 2), 1 / 6))
    sides = pecem.build_space(V, [[16.0, 0], [0, 1.0]]).pieces.partition.sides
    assert sides[:, :2] == pytest.approx(np.tile([1 / 3, 1 / 12], (36, 1)))


def test_default_blocks_share_a_graded_mesh_evenly():
    V = square(48, "triangle")
    V.mesh.geometry.x[:, :2] **= 3
    cells = np.bincount(pecem.build_space(V, 1.0).pieces.partition.of_cell)
    assert len(cells) > 20 and cells.max() < 1.5 * cells.min()


@pytest.mark.parametrize("cells", [2, 5, 24])
def test_the_defaults_serve_small_meshes(cells):
    assert galerkin_error(model(square(cells), channels()[:1, :1]).space(blocks=None)) < 0.15


@pytest.mark.parametrize(
    "contrast", [pytest.param(1, marks=slow), 1e6, pytest.param(1e11, marks=slow)]
)
def test_a_reduced_space_is_nearly_as_good_as_the_exact_one(rough, contrast):
    setting = model(square(112), np.kron(channels(contrast), np.ones((7, 7)))[::3, ::3])
    space = setting.space(blocks=None, modes=3, extra_modes=1)
    exact = setting.space(blocks=(8, 8), modes=3, extra_modes=1)
    assert (space.options["route"], exact.options["route"]) == ("reduced", "skeleton")
    if contrast < 1e10:
        assert galerkin_error(space) < galerkin_error(exact) + 0.03
    assert_sound(space)
    # Ritz values lie above the true ones.
    for ours, true in zip(space.modes, exact.modes, strict=True):
        assert (ours.eigenvalues[:3] > true.eigenvalues[:3] - 1e-2).all()


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=slow) for n in range(1, 12))])
def test_reduced_spaces_on_drawn_meshes_and_media(rough, seed, monkeypatch):
    random = np.random.default_rng(seed)
    cell_type, degree = ("quadrilateral", "triangle")[seed % 2], 1 + (seed % 4 > 1)
    V = square(int(random.integers(60, 90)) // degree, cell_type, degree)
    values = np.exp(random.normal(size=(24, 24))) * channels(10 ** random.uniform(0, 8))
    setting = model(V, values, bcs=[side(V, 0, 0.0)] if seed % 3 else [])
    x, h = V.mesh.geometry.x, 1 / 90
    x[:, :2] += 0.2 * h * random.uniform(-1, 1, (len(x), 2))
    x[:, 0] += 0.3 * x[:, 1] ** 2
    space = setting.space(blocks=None)
    assert_sound(space)
    labels = space.pieces.partition.of_cell.astype(np.int32)
    tags = mesh.meshtags(V.mesh, 2, np.arange(len(labels), dtype=np.int32), labels)
    same_blocks = setting.space(blocks=tags, extra_modes=1)
    assert galerkin_error(space) < min(galerkin_error(same_blocks) + 0.05, 0.2)
    # Its edges are all that it lacks of the exact space on these blocks.
    monkeypatch.setattr(edges, "_SMOOTH_MODES", 40)
    assert galerkin_error(setting.space(blocks=None)) < galerkin_error(same_blocks) + 0.01
    assert seed % 3 or distance_to_one(space) < 1e-3


@pytest.mark.parametrize(
    "kind", [3, *(pytest.param(k, marks=slow) for k in ("dead blocks", "pocket"))]
)
def test_impermeable_cells_on_the_other_routes(rough, kind):
    setting = model(square(72), medium(kind))
    assert_sound(setting.space(blocks=None))
    assert_sound(model(values=medium(kind)).space(blocks=(2, 2), petsc_options=DIRECT))


@pytest.mark.parametrize("walled", [True, False])
def test_krylov_solves_give_the_skeletons_functions(walled):
    setting = model(values=channels(1e4), bcs=None if walled else [])
    ours, exact = setting.space(petsc_options=DIRECT), setting.space()
    assert (ours.options["route"], exact.options["route"]) == ("krylov", "skeleton")
    R, expected, A = columns(ours), columns(exact), matrices(setting.V, setting.kappa)[0]
    errors, energies = ((f * (A @ f)).sum(axis=0) for f in (R - expected, expected))
    assert (np.abs(errors) < 1e-8 * energies).all()
    assert ours.stiffness_matrix()[:, :] == pytest.approx(R.T @ (A @ R), abs=1e-6)


def test_a_loaded_krylov_space_acts_as_its_matrix(tmp_path):
    setting, random = model(), np.random.default_rng(0)
    (built := setting.space(blocks=(2, 2), petsc_options=DIRECT)).save(tmp_path / "space")
    space = pecem.load_space(tmp_path / "space", setting.V, setting.kappa, bcs=setting.bcs)
    R, functions = built.basis_matrix()[:, :], space.functions
    c, r = random.random(space.dim), random.random(len(R))
    assert functions.prolong(c) == pytest.approx(R @ c)
    assert functions.restrict(r) == pytest.approx(r @ R)
    skew = scipy.sparse.csr_array(scipy.sparse.triu(space.products.energy.whole()))
    projected = functions.matrix(FineMatrix(space.products.dofs, skew))
    assert projected.array == pytest.approx(R.T @ (skew @ R), abs=1e-6)


def test_global_options_reach_the_ksp_and_a_failure_is_an_error():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 3}
    before = PETSc.Options().getAll()
    with pytest.raises(pecem.PecemError, match="failed after 3 iterations"):
        model().space(petsc_options=options)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("walled", [True, False])
def test_a_rough_space_in_3d(rough, walled):
    V, kappa = slab()
    bcs = [side(V, 0, 0.0)] if walled else []
    solves, space = count_of("EPSSolve", lambda: pecem.build_space(V, kappa, bcs=bcs))
    assert space.options["route"] == "krylov" and solves == space.dim <= 24
    assert galerkin_error(space, 1e-4) < 0.2
    assert walled or distance_to_one(space) < 1e-10


@slow
@pytest.mark.parametrize("walled", [True, False])
@pytest.mark.parametrize("kind", ["channels", "dead", "no kz", "tetrahedra", "degree 2", "modes"])
def test_rough_spaces_on_hard_media(rough, kind, walled):
    random, cell = np.random.default_rng(0), "tetrahedron" if kind == "tetrahedra" else "hexahedron"
    counts, degree = ([12] * 3, 2) if kind == "degree 2" else ([24] * 3, 1)
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, *counts, mesh.CellType[cell])
    V, values = fem.functionspace(domain, ("Lagrange", degree)), np.ones((12, 12, 12))
    for axis in np.repeat(range(3), 5):
        np.moveaxis(values, axis, 0)[1:10, *random.integers(0, 12, 2)] = 1e8
    if kind == "dead":
        values[:7, :7], values[random.random(values.shape) < 0.3] = 0, 0
    k = pecem.cell_field(domain, values)
    kappa = ufl.as_vector([k, k, 0]) if kind == "no kz" else k
    options = {"modes": 2, "extra_modes": 1} if kind == "modes" else {}
    space = pecem.build_space(V, kappa, bcs=[side(V, 0, 0.0)] if walled else [], **options)
    assert space.options["route"] == "krylov"
    assert_sound(space)
    assert walled or distance_to_one(space) < 1e-6


@slow
def test_exact_modes_of_wide_3d_blocks():
    V, kappa = slab((24, 24, 24))
    space = pecem.build_space(V, kappa, blocks=(1, 1, 1), modes=3, extra_modes=1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A, S = (
        fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy().tocsc()
        for integrand in (
            ufl.inner(space.kappa * ufl.grad(u), ufl.grad(v)),
            ufl.tr(space.kappa) / 3 / 400**2 * u * v,
        )
    )
    expected = np.sort(scipy.sparse.linalg.eigsh(A, 3, S, sigma=-0.1)[0])
    assert space.modes[0].eigenvalues[:3] == pytest.approx(expected, 1e-6, 1e-8)


def test_a_build_that_cannot_fit_is_refused_at_once(monkeypatch):
    setting = model()
    monkeypatch.setattr(costs, "free_bytes", lambda _: 1e5)

    def build():
        with pytest.raises(pecem.InputError, match=r"needs at least .* GB.*defaults"):
            setting.space()

    assert count_of("EPSSolve", build)[0] == 0


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=slow)])
def test_routes_agree_across_ranks(mpirun, ranks, tmp_path):
    script = Path(__file__).parent / "ranks" / "routes.py"
    serial, shared = (json.loads(mpirun(n, script, tmp_path).stdout) for n in (1, ranks))
    for name, values in serial.items():
        assert shared[name] == pytest.approx(values, rel=1e-6), name
