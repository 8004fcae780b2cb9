"""Values at points, point sources, and what `dP` refuses."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import diffusion, square
from judge import stock_states

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.points import point_source, point_weights


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_on_any_ranks(mpirun, ranks):
    mpirun(ranks, Path(__file__).parent / "ranks" / "point_terms.py")


@pytest.mark.parametrize("origin", [0.0, 5e6])
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_warped_cells_of_any_size_and_place(size, origin):
    V = square(5)
    x = V.mesh.geometry.x
    x[:, :2] = origin + size * (x[:, :2] + 0.3 * x[:, :1] * x[:, 1:2])
    nodes = V.tabulate_dof_coordinates()[:, :2]
    inside = origin + size * np.random.default_rng(0).uniform(0.31, 1, (10, 2))
    for point in [*inside, *nodes]:
        dofs, weights = point_weights(V, point)
        assert weights @ (nodes[dofs] - point) == pytest.approx(
            0, abs=1e-12 * size + 1e-14 * origin
        )
        assert weights.sum() == pytest.approx(1)
    # Within the bounding box, and within that of a cell.
    with pytest.raises(pecem.InputError, match="outside the mesh"):
        point_weights(V, origin + size * np.array([1.05, 0.05]))


def test_higher_degrees_take_a_source_at_a_vertex():
    V = square(4, "triangle", 3)
    u = fem.Function(V)
    u.interpolate(lambda x: x[0] ** 3 + x[1])
    value = fem.assemble_scalar(fem.form(point_source(V, (0.5, 0.25)) * u * ufl.dP))
    assert value == pytest.approx(0.375, 1e-12)


@pytest.mark.parametrize(
    "point", [(0.5,), (0.5, 0.5, 1), (np.nan, 0.5), "well", None, [(0.5, 0.5)]]
)
def test_what_is_no_point(point):
    with pytest.raises(pecem.InputError, match="2 finite numbers"):
        point_source(square(2), point)


def test_terms_with_no_value_at_a_vertex():
    V = square(2)
    u, d = fem.Function(V), point_source(V, (0.3, 0.3))
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    for factor in kappa, u.dx(0), ufl.CellDiameter(V.mesh):
        with pytest.raises(pecem.InputError, match="no single value at a vertex"):
            pecem.Problem(u, F=diffusion(1, u), G=factor * d * u * ufl.dP)
    with pytest.raises(pecem.InputError, match=r"Use ufl\.dP"):
        pecem.Problem(u, F=diffusion(1, u), G=d * u * ufl.dx)
    w = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2)))
    with pytest.raises(pecem.InputError, match="another space"):
        pecem.Problem(w, F=diffusion(1, w), G=d * w * ufl.dP)


def test_a_gauge_is_right_long_before_the_only_saved_time():
    V, times = square(80), np.append(0, np.geomspace(1e-6, 0.03, 24))
    u, kappa = fem.Function(V), pecem.cell_field(V.mesh, [[1]])
    terms = {"F": diffusion(kappa, u), "G": -pecem.point_source(V, (0.503, 0.496)) * u * ufl.dP}
    solution = pecem.solve(
        pecem.Problem(u, **terms), pecem.build_space(V, kappa, blocks=(4, 4)), t_end=times[-1],
        dt=np.diff(times), tol=1e-3, scheme=pecem.BackwardEuler(), observe={"head": (0.525, 0.525)},
    )  # fmt: skip
    at = np.linalg.norm(V.tabulate_dof_coordinates()[:, :2] - 0.525, axis=1).argmin()
    true = stock_states(u, times, **terms)[:, at]
    assert abs(solution.observed["head"] - true).max() < 1e-3 * true[-1]
