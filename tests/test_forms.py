"""Splitting keeps a form's value, and Jacobians are derivatives."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ffcx.analysis import analyze_ufl_objects
from helpers import equations_of, fine_system, model, square
from ufl import dx, grad, inner

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.forms.matrices import as_multiple
from pecem_fenicsx.problem.timeline import Timeline
from pecem_fenicsx.reduction.settings import Settings
from pecem_fenicsx.run.run import Run
from pecem_fenicsx.space.products import Products


def test_split_forces_and_energies_equal_the_whole():
    V = square(4)
    u, t, x = fem.Function(V), fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    slope = ufl.as_vector([u.dx(0), 3 * u.dx(1)])
    F = (inner(slope, slope) * (1 + t) + ufl.sqrt(1 + inner(grad(u), grad(u))) ** 3) * dx
    G = ((u**2 - x[0]) ** 2 / (2 + t) + ufl.conditional(t > 0.5, x[1] * u, 0)) * dx
    G += ufl.sin(x[0] - t) * u * (1 + u) * dx + (u - ufl.cos(t)) ** 2 * ufl.ds
    problem = pecem.Problem(u, F=F, G=G, time=t)
    system = fine_system(equations_of(problem))
    force = fem.form(ufl.derivative(F + G, u))
    # An energy is integrated on the points of its force.
    (data,) = analyze_ufl_objects([ufl.derivative(F + G, u)], np.float64).form_data
    rules = {part.integral_type: part.integrals[0].metadata() for part in data.integral_data}
    terms = [term.reconstruct(metadata=rules[term.integral_type()]) for term in (F + G).integrals()]
    energy = fem.form(ufl.Form(terms))
    for time in (0.2, 0.9):
        system.clock.set(time)
        u.x.array[:] = state = np.random.default_rng(0).normal(size=len(u.x.array))
        assert system.energy(state) == pytest.approx(fem.assemble_scalar(energy), 1e-12)
        assert system.force(state) == pytest.approx(fem.assemble_vector(force).array, 1e-10)


def test_a_switched_source_is_assembled_only_once():
    setting = model()
    t = fem.Constant(setting.V.mesh, 0.0)
    G = -ufl.conditional(t > 1, setting.source, 0) * ufl.sin(t) * setting.u * dx
    split = setting.problem(G=G, time=t).split("g", [])
    assert split.rest is None
    assert all(term.factor is not None for term in split.loads)


def test_a_multiple_is_told_from_its_form_and_its_present_data():
    V = square(4)
    kappa, c = pecem.cell_field(V.mesh, [[1.0, 5.0]]), fem.Constant(V.mesh, 4.0)
    u, v, products = ufl.TrialFunction(V), ufl.TestFunction(V), Products.of(V, kappa)
    known, flux = [products.energy, products.mass], kappa * inner(grad(u), grad(v))
    assert as_multiple(2 * flux / c * dx, known) == (0.5, products.energy)
    assert as_multiple((c * u * v + v * u) * dx(degree=6), known) == (5, products.mass)
    uneven = kappa * (u.dx(0) * v.dx(0) + 2 * u.dx(1) * v.dx(1))
    for other in (flux + u * v, kappa * flux, flux / kappa, uneven, kappa * u * v):
        assert as_multiple(other * dx, known) is None
    for measure in (dx(degree=0), dx(scheme="vertex", degree=1), ufl.ds):
        assert as_multiple(u * v * measure, known) is None
    kappa.x.array[0] *= 2
    assert as_multiple(flux * dx, known) is None
    V.mesh.geometry.x[:] *= 2
    assert as_multiple(u * v * dx, known) is None


def test_small_powers_become_products():
    setting = model()
    F = setting.kappa * inner(grad(setting.u), grad(setting.u)) ** 1.5 * dx
    assert "Power" not in repr(setting.problem(F=F).force())


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("kind", ["conductivity", "p-laplacian"])
def test_jacobians_match_finite_differences(kind, projected):
    setting = model()
    slope = inner(grad(setting.u), grad(setting.u))
    problem = (
        setting.conductive(1 + setting.u**2)
        if kind == "conductivity"
        else setting.problem(F=setting.kappa * slope**1.5 / 3 * dx)
    )
    space = setting.space() if projected else setting.V
    settings = Settings(Timeline(0.0, 1.0, 1.0), pecem.BackwardEuler())
    system, step = Run(problem, space, settings).model.project().system, 1e-4
    x, direction = np.random.default_rng(1).normal(size=(2, len(system.fixed)))
    difference = (
        (system.force(x + step * direction) - system.force(x - step * direction)) / 2 / step
    )
    error = system.jacobian(x) @ direction - difference
    assert np.linalg.norm(error) < 1e-5 * np.linalg.norm(difference)
    assert system.jacobian(0 * x).is_finite()


def test_picard_freezes_alpha():
    setting = model()
    u = setting.u
    system = fine_system(equations_of(setting.conductive(1 + u**2, G=None)))
    x = np.random.default_rng(2).normal(size=len(u.x.array))
    # f(u) = A(u) u, so the frozen Jacobian gives the force itself.
    assert system.jacobian(x, kind="picard") @ x == pytest.approx(system.force(x))
