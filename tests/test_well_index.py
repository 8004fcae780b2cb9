"""A well with its index draws the rate of radial flow, wherever it lies in its cell."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import diffusion, square
from several import BIOT, space_of

import pecem_fenicsx as pecem

RADIUS = 2e-4


def rate_over_true(V, point, skin=0.0, walls=()):
    """The far sides hold the field of the well and its images in the closed sides x_i = 0."""
    wells = [np.array(point)]
    for axis in walls:
        wells += [well * np.where(np.arange(2) == axis, -1, 1) for well in wells]
    distinct = np.unique(np.add(wells, 0.0), axis=0)

    def field(x):
        gaps = np.linalg.norm(x[:2].T - distinct[:, None], axis=2)
        return np.log(np.maximum(gaps, RADIUS)).sum(axis=0)

    def is_far(x):
        near = [np.isclose(x[axis], 0) for axis in (0, 1) if axis not in walls]
        return np.any([np.isclose(x[0], 1), np.isclose(x[1], 1), *near], axis=0)

    far, u = fem.Function(V), fem.Function(V)
    far.interpolate(field)
    bore = fem.Constant(V.mesh, field(np.array(point)[:, None])[0] - skin)
    index = fem.Constant(V.mesh, pecem.well_index(V, point, RADIUS, skin))
    inflow = index * pecem.point_source(V, point) * (u - bore)
    bcs = [fem.dirichletbc(far, fem.locate_dofs_geometrical(V, is_far))]
    f = inflow * ufl.TestFunction(V) * ufl.dP
    problem = pecem.Problem(u, F=diffusion(1, u), f=f, bcs=bcs)
    run = pecem.solve(problem, V, t_end=1e9, dt=1e9, observe={"rate": inflow * ufl.dP})
    return run.observed["rate"][-1] / (2 * np.pi * len(distinct) / len(wells))


@pytest.mark.parametrize(
    ("point", "skin", "walls"),
    [
        ((0.5, 0.5), 0, ()),
        ((0.5125, 0.5125), 0, ()),
        ((0.507, 0.481), 3, ()),
        ((0.507, 0.481), -1, ()),
        ((0.004, 0.51), 0, (0,)),
        ((0.0, 0.51), 2, (0,)),
        ((0.0125, 0.0125), 0, (0, 1)),
        ((0.0, 0.0), 2, (0, 1)),
    ],
)
def test_the_rate_is_that_of_radial_flow(point, skin, walls):
    assert rate_over_true(square(40), point, skin, walls) == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
def test_other_cells_and_elements():
    flat = mesh.create_unit_square(square().mesh.comm, 30, 150, mesh.CellType.quadrilateral)
    for V, point in (
        (square(40, "triangle"), (0.507, 0.481)),
        (square(20, degree=2), (0.5, 0.5)),
        (fem.functionspace(flat, ("Lagrange", 1)), (0.507, 0.481)),
    ):
        assert rate_over_true(V, point) == pytest.approx(1, abs=2e-3)


def test_a_mixed_space_gives_the_index_of_its_pressure():
    V = space_of(BIOT, 24)
    found = [pecem.well_index(W, (0.4, 0.3), RADIUS) for W in (V, V.sub(1), square(24))]
    assert found == pytest.approx([found[-1]] * 3)


def test_bad_wells_are_refused():
    V = square()
    cube = fem.functionspace(mesh.create_unit_cube(V.mesh.comm, 1, 1, 1), ("Lagrange", 1))
    for arguments, message in (
        ((V, (0.5, 0.5), 0.0), "radius"),
        ((V, (0.5, 0.5), 0.02), "too small"),
        ((V, (0.5, 0.5), 5.0), "too small"),
        ((V, (0.5, 0.5), RADIUS, -9), "too small"),
        ((V, (0.5, 0.5), RADIUS, np.nan), "skin"),
        ((V, (1.5, 0.5), RADIUS), "outside"),
        ((cube, (0.5, 0.5, 0.5), RADIUS), "two dimensions"),
    ):
        with pytest.raises(pecem.InputError, match=message):
            pecem.well_index(*arguments)
