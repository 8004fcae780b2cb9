"""What is assembled once stays so, and what is delicate stays whole."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import square
from ufl import conditional, dx, exp, grad, inner, sin, sqrt

from pecem_fenicsx.problem.forms.assembly import CompiledForm
from pecem_fenicsx.problem.forms.rewriting import (
    derivative,
    for_fingerprint,
    shifted,
    simplified,
    simplified_together,
)
from pecem_fenicsx.problem.forms.splitting import split_force

V = square(2)
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
t, period, c = (fem.Constant(V.mesh, value) for value in (0.0, 2.0, 1e6))
rates = fem.Constant(V.mesh, (1.0, 2.0))
spot = exp(-inner(x, x) / 0.01)


def split(energy=None, weak=None, shift=False):
    forms = simplified_together([energy, weak], u)
    forms = [shifted(form, u, c) if form and shift else form for form in forms]
    return split_force(*forms, u, [t, rates])


@pytest.fixture(autouse=True)
def _at_rest():
    t.value, u.x.array[:] = 0.0, 0.0


SOURCES = {
    "product": spot * sin(t) / (1 + t),
    "quotient": 1 / (spot * (1 + t)),
    "two wells": spot * rates[0] + x[0] * rates[1] ** 2,
    "inner product": inner(rates, ufl.as_vector([spot, x[0]])),
    "guarded": conditional(t > 1, spot / sqrt(t - 1), 0),
    "region": conditional(x[0] < 0.5, sin(t / period), 0),
    "region and time": conditional(ufl.And(x[0] < 0.5, t < 1), spot, 0),
    "ramp": spot * ufl.min_value(t, 1) + x[0],
}


@pytest.mark.parametrize("shift", [False, True])
@pytest.mark.parametrize("name", SOURCES)
def test_separable_sources_are_assembled_once(name, shift):
    for force in split(SOURCES[name] * u * dx, shift=shift), split(weak=SOURCES[name] * v * dx):
        assert force.rest is None
        assert not force.operators
        assert force.loads
        assert all(term.factor is not None for term in force.loads)


@pytest.mark.parametrize("shift", [False, True])
def test_a_moving_source_is_a_load(shift):
    force = split(exp(-((x[0] - t) ** 2)) * u * dx, shift=shift)
    assert force.rest is None
    assert [term.factor for term in force.loads] == [None]


@pytest.mark.parametrize("shift", [False, True])
def test_quadratic_energies_are_operators(shift):
    force = split(
        spot * (u - 1e6 - sin(t)) ** 2 * dx + (1 + t) * (u - x[0]) ** 2 * ufl.ds, None, shift
    )
    assert force.rest is None
    assert len(force.operators) == 2
    assert all(term.factor is not None for term in force.loads)


def test_an_offset_leaves_diffusion_alone():
    force = split(spot * inner(grad(u), grad(u)) / 2 * dx, shift=True)
    assert (force.rest, force.loads, force.offsets) == (None, [], [])
    assert [(term.is_steady, term.form.constants()) for term in force.operators] == [(True, [])]


def test_a_nonlinear_energy_gives_up_its_load_and_its_linear_part():
    force = split((5 * u**2 - 2.5 * u**4 - spot * u) * dx)
    assert (len(force.loads), len(force.operators)) == (1, 1)
    # The spot needs more points, but the quartic is exact on its own.
    assert [term.metadata() for term in force.rest.integrals()] == [{"quadrature_degree": 4}]


@pytest.mark.parametrize("shift", [False, True])
def test_a_power_of_a_small_difference_stays_whole(shift):
    force = split((u - 1e6) ** 4 * dx, shift=shift)
    assert (force.offsets, force.loads, force.operators) == ([], [], [])
    u.x.array[:] = 0.5 if shift else 1e6 + 0.5
    assert assembled(force.rest).sum() == pytest.approx(4 * 0.5**3, 1e-8)


@pytest.mark.parametrize(
    ("conductivity", "operators"),
    [(1 + u**2, 1), (2 + ufl.cos(u), 1), (u - 1e6, 0), (u / 1e6 - 1, 0), (u**2 - c**2, 0)],
    ids=range(5),
)
def test_a_flux_gives_up_its_linear_part_only_if_that_cannot_cancel(conductivity, operators):
    force = split(weak=spot * conductivity * inner(grad(u), grad(v)) * dx)
    assert len(force.operators) == operators


def test_weights_follow_their_constants_and_keep_their_guards():
    factor = conditional(t > 1, rates[1] / sqrt(t - 1), ufl.bessel_J(0, t))
    (term,) = split(weak=factor * spot * v * dx).loads
    assert term.weights() == [1]
    t.value = 5.0
    assert term.weights() == [1 / 2 * rates.value[1]]
    (unguarded,) = split(weak=ufl.ln(t - 9) * v * dx).loads
    assert np.isnan(unguarded.weights()).all()


def assembled(form):
    bound = CompiledForm(form, V.mesh).bind(V)
    return fem.assemble_vector(bound).array if bound.rank == 1 else fem.assemble_matrix(bound).data


def test_roots_of_zero_are_zero_and_their_slopes_finite():
    small = fem.Constant(V.mesh, 0.02)
    roots = u**0.01 + u**small + (2 * sqrt(u)) ** 0.1 + conditional(sqrt(u) > 0, 1, 0)
    slope = sqrt(inner(grad(u), grad(u)))
    form = simplified((roots + slope**1.5 + slope**0.1) * v * dx(degree=1), u)
    assert np.abs(assembled(form)).max() < 1e-40
    assert np.isfinite(assembled(derivative(form, u))).all()


def test_fingerprints_keep_the_points_of_stored_checkpoints():
    """The degrees are those that UFL estimates for powers written as the first release did."""
    slope = inner(grad(u), grad(u))
    for energy, released in [
        (slope**1.5, sqrt(slope + 1e-100) * slope),
        (sqrt(slope) ** period, (sqrt(slope + 1e-100) + 1e-100) ** period),
    ]:
        forces = derivative(for_fingerprint(energy * dx, u), u), derivative(released * dx, u)
        assert [term.metadata() for term in forces[0].integrals()] == [{}]
        assert len({ufl.algorithms.estimate_total_polynomial_degree(f) for f in forces}) == 1


def test_a_variable_exponent_keeps_its_slope_at_zero():
    p = fem.Constant(V.mesh, 1.0)
    force = derivative(simplified(u**p * dx(degree=1), u), u)
    for p.value, slope in (1.0, 1), (1.01, 0), (2.0, 0):
        assert assembled(force).sum() == pytest.approx(slope, abs=1e-14)
