"""`build_space` for bilinear forms, on scalar, vector and mixed spaces."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from helpers import channels, columns
from several import BIOT, P1, PAIR, assembled, dual_porosity, left, on_line, space_of, zero_on
from ufl import div, dx, grad, inner, sym

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.fields import field_numbers
from pecem_fenicsx.space import plan
from pecem_fenicsx.space.blocks.medium import broken_matrices, energy_form
from pecem_fenicsx.space.blocks.partition import cell_labels
from pecem_fenicsx.space.costs import cgroup_limit


def stock_matrix(a, bcs=()):
    return fem.assemble_matrix(fem.form(a), bcs=list(bcs)).to_scipy().tocsc().copy()


def galerkin_errors(space, a, bcs):
    """Each field's relative energy error, for a load of one on every component."""
    A, R, v = stock_matrix(a, bcs), columns(space), ufl.TestFunction(space.V)
    load = assembled(fem.form((sum(v) if v.ufl_shape else v) * dx)).copy()
    for bc in bcs:
        bc.set(load)
    exact = scipy.sparse.linalg.spsolve(A, load)
    error = R @ np.linalg.solve(R.T @ A @ R, R.T @ load) - exact
    masks = field_numbers(space.V) == np.unique(field_numbers(space.V))[:, None]
    return [np.sqrt((error * m) @ A @ (error * m) / ((exact * m) @ A @ (exact * m))) for m in masks]


def poroelasticity(V, stiffness):
    (d, p), (w, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    elastic = pecem.cell_field(V.mesh, stiffness) * (
        2 * inner(sym(grad(d)), sym(grad(w))) + div(d) * div(w)
    )
    return (elastic + inner(grad(p), grad(q))) * dx


def test_the_stable_step_of_dual_porosity_does_not_depend_on_the_contrast():
    V, steps = space_of(PAIR, 24), []
    for contrast in 1e2, 1e6:
        a, bcs = dual_porosity(V, contrast), [zero_on(V.sub(0), left)]
        space = pecem.build_space(V, a, bcs=bcs, blocks=(3, 3))
        assert space.kappa is a and max(galerkin_errors(space, a, bcs)) < 0.15
        zeta = columns(space)[:, ~space.numbering.in_first_space]
        mass = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
        A, M = (zeta.T @ stock_matrix(form) @ zeta for form in (a, mass))
        steps.append(2 / scipy.linalg.eigvalsh(A, M).max())
    assert 0.5 < steps[0] / steps[1] < 2


def test_a_stiff_inclusion_gets_its_rigid_motions():
    V, stiffness = space_of(BIOT, 12), np.ones((12, 12))
    stiffness[1:3, 1:4] = stiffness[7:10, 8:11] = 1e6
    space = pecem.build_space(V, poroelasticity(V, stiffness), blocks=(1, 1))
    eigenvalues = space.modes[0].eigenvalues
    # Three for each inclusion, and the constant pressure.
    assert eigenvalues[6] < 1e-2 and eigenvalues[7] > 1
    view = space.block(0)
    found = np.append(view.eigenvalues, view.extra_eigenvalues)
    assert found == pytest.approx(eigenvalues, 1e-6, 1e-8)


@pytest.mark.parametrize("route", ["skeleton", "reduced", "krylov"])
def test_every_route_serves_a_mixed_space(route, monkeypatch):
    V = space_of(BIOT, 24)
    a, bcs = poroelasticity(V, np.ones((2, 2))), [zero_on(V.sub(n), left) for n in (0, 1)]
    options = {"blocks": (3, 3), "petsc_options": {"pc_type": "gamg"} if route == "krylov" else {}}
    if route == "reduced":
        monkeypatch.setattr(plan, "LARGEST_EXACT", 0)
        options = {}
    space = pecem.build_space(V, a, bcs=bcs, **options)
    assert space.options["route"] == route and max(galerkin_errors(space, a, bcs)) < 0.1


def test_kappa_acts_on_each_field():
    V = space_of(PAIR, 24)
    kappa = pecem.cell_field(V.mesh, channels())
    scalar = pecem.build_space(fem.functionspace(V.mesh, P1), kappa, blocks=(3, 3))
    for one, two in zip(
        scalar.modes, pecem.build_space(V, kappa, blocks=(3, 3)).modes, strict=True
    ):
        expected = one.eigenvalues[: one.first].repeat(2)
        assert two.eigenvalues[: two.first] == pytest.approx(expected, 1e-6, 1e-8)


def test_a_fracture_between_two_blocks_is_shared_by_them():
    V = space_of(P1, 24)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = energy_form(V, 1.0) + 1e4 * u.dx(1)("+") * v.dx(1)("+") * on_line(V.mesh, 0.5)(7)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, left), V)]
    for blocks in (4, 4), (3, 3):
        space = pecem.build_space(V, a, bcs=bcs, blocks=blocks)
        assert space.numbering.first.max() <= 4 and galerkin_errors(space, a, bcs)[0] < 0.05
        join = np.eye(25**2)[space.pieces.dofs]
        (broken,) = broken_matrices(V, [a], space.pieces)
        whole = join.T @ broken @ join
        assert np.abs(whole - stock_matrix(a)).max() < 1e-8


def test_forms_that_are_no_energy_product_are_refused():
    V = space_of(P1)
    u, v, a = ufl.TrialFunction(V), ufl.TestFunction(V), energy_form(V, 1.0)
    c = fem.Constant(V.mesh, 0.0)
    for form, value, message in [
        (a + c * u.dx(0) * v * dx, 1.0, "symmetric"),
        (a + c * u * v * dx, -1.0, "semidefinite"),
        (a + c * u * v * dx, np.nan, "finite"),
        (a + c * u("+") * v("+") * ufl.dS, -1.0, "semidefinite"),
        (c * u * v * dx, 0.0, "zero in every cell"),
        (v * dx, 0.0, "bilinear"),
    ]:
        c.value = value
        with pytest.raises(pecem.InputError, match=message):
            pecem.build_space(V, form, blocks=(2, 2))


def test_blocks_of_cells_that_share_no_facet():
    corners = np.vstack([np.add([[0, 0], [1, 0], [0, 1], [1, 1]], 2.0 * n) for n in range(6)])
    domain = ufl.Mesh(PAIR)
    apart = mesh.create_mesh(MPI.COMM_SELF, np.arange(24).reshape(6, 4), domain, corners)
    assert np.bincount(cell_labels(apart, 3)).tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("7:memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_that_of_the_job(tmp_path, line, folder, name):
    (tmp_path / "membership").write_text(f"3:cpu,cpuacct:/other\n{line}\n")
    (tmp_path / folder / "slurm/job/step").mkdir(parents=True)
    for group, limit in ("", "9000"), ("slurm/job", "4000"), ("slurm/job/step", "max"):
        (tmp_path / folder / group / name).write_text(limit)
    assert cgroup_limit(tmp_path / "membership", tmp_path) == 4000
    assert cgroup_limit(tmp_path / "absent", tmp_path) == np.inf


def test_facet_terms_on_three_ranks(mpirun):
    assert (
        mpirun(3, Path(__file__).parent / "ranks" / "several_fields.py").stdout.strip() == "sound"
    )
