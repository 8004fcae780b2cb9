"""Problems with several fields, weak storage and dS terms are stated as stock DOLFINx has them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from several import BIOT, P1, PAIR, assembled, on_line, space_of
from ufl import avg, div, dx, grad, inner, jump, sym

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.fields import field_numbers
from pecem_fenicsx.problem.forms.assembly import CompiledForm
from pecem_fenicsx.problem.forms.rewriting import total

pytestmark = pytest.mark.filterwarnings("error::pecem_fenicsx.PecemWarning")


def unknown(element):
    u = fem.Function(space_of(element))
    u.x.array[:] = np.random.default_rng(0).uniform(0.5, 1.5, len(u.x.array))
    return u, ufl.TestFunction(u.function_space)


def dense(form, V):
    return fem.assemble_matrix(CompiledForm(form, V.mesh).bind(V)).to_dense()


def plain(u, **terms):
    return pecem.Problem(u, F=inner(grad(u), grad(u)) * dx, **terms)


def weight_of(term):
    return 1.0 if term.factor is None else term.weights()[0]


def assert_is_linear(problem, force, varying=()):
    """f is loads and operators alone, and they add up to the force as written."""
    V, split = problem.V, problem.split("f", varying)
    assert split.rest is None
    L = sum(weight_of(term) * dense(term.form, V) for term in split.operators)
    loads = (CompiledForm(term.form, V.mesh).bind(V) for term in split.loads)
    b = sum(weight_of(t) * assembled(form) for t, form in zip(split.loads, loads, strict=True))
    assert L @ problem.u.x.array + b == pytest.approx(assembled(fem.form(force)), abs=1e-11)


def test_biot_is_linear_and_stores_in_one_equation():
    u, v = unknown(BIOT)
    (d, p), (w, q), V = ufl.split(u), ufl.split(v), u.function_space
    F = (inner(sym(grad(d)), sym(grad(d))) + div(d) ** 2 + inner(grad(p), grad(p))) * dx
    F += pecem.point_source(V, (0.3, 0.4)) * p * ufl.dP
    coupling, stored = -p * div(w) * dx, (0.1 * p + div(d)) * q * dx
    problem = pecem.Problem(u, F=F, f=coupling, storage=stored)
    assert_is_linear(problem, ufl.derivative(F, u, v) + coupling)
    assert problem.stored is None and not problem.stores_every_field
    assert dense(problem.mass, V) @ u.x.array == pytest.approx(assembled(fem.form(stored)))
    lumped = dense(pecem.Problem(u, F=F, storage=stored, lumped=True).mass, V)
    pressures = field_numbers(V) == 1
    assert not lumped[~pressures].any()
    assert lumped[pressures][:, pressures] == pytest.approx(np.diag(lumped.diagonal()[pressures]))
    assert lumped.trace() == pytest.approx(0.1)


def test_terms_on_interior_facets_are_linear_where_they_can_be():
    u, v = unknown(P1)
    domain = u.function_space.mesh
    t, n, line = fem.Constant(domain, 0.3), ufl.FacetNormal(domain), on_line(domain, 0.5)(7)
    F = inner(grad(u)("+"), ufl.perp(n("+"))) ** 2 * line + jump(grad(u), n) ** 2 * ufl.dS
    f = avg(ufl.sin(t) * (u - 2 * t)) * avg(v) * line
    problem = pecem.Problem(u, F=F, f=f, G=u**2 * dx, time=t)
    assert_is_linear(problem, ufl.derivative(F, u, v) + f, [t])
    parts = CompiledForm(problem.force(), domain)
    assert parts.within_cells.on_interior_facets is None
    assert total(parts.on_interior_facets.form, parts.within_cells.form).equals(parts.form)
    with pytest.raises(pecem.InputError, match="one side"):
        plain(u, g=u * v * line)


def test_capacity_has_an_entry_for_each_component():
    u, _ = unknown(PAIR)
    V = u.function_space
    for capacity, totals in (
        (None, [1, 1]),
        (2.0, [2, 2]),
        ([0.1, 3], [0.1, 3]),
        ([0, 3], [0, 3]),
        (ufl.as_vector([0, 3]), [0, 3]),
    ):
        problem = plain(u, capacity=capacity)
        sums = np.bincount(field_numbers(V), dense(problem.mass, V).sum(axis=1))
        assert sums == pytest.approx(totals) and problem.stores_every_field == all(totals)
    for capacity, message in (([1, 2, 3], "each component"), ([1, -1], "must be positive")):
        with pytest.raises(pecem.InputError, match=message):
            plain(u, capacity=capacity)


def test_a_storage_that_is_not_linear_keeps_its_form():
    u, _ = unknown(PAIR)
    problem = plain(u, storage=ufl.as_vector([u[0] ** 2, u[1]]))
    assert problem.stores_every_field and u in problem.stored.coefficients()
    assert dense(problem.mass, u.function_space).sum() == pytest.approx(2)


def test_a_scalar_storage_may_hold_a_gradient():
    u, v = unknown(P1)
    problem = plain(u, storage=u + 0.01 * u.dx(0))
    expected = assembled(fem.form((u + 0.01 * u.dx(0)) * v * dx))
    assert dense(problem.mass, u.function_space) @ u.x.array == pytest.approx(expected)
    assert not problem.stores_every_field
    line = on_line(u.function_space.mesh, 0.5)(7)
    assert plain(u, storage=u * v * dx + u("-") * v("+") * line).stores_every_field


@pytest.mark.parametrize(
    ("kind", "x", "tag", "message"),
    [
        ("ds", 0.5, 7, r"ds\(7\) in G does nothing, since its facets lie inside"),
        ("dS", 0.0, 7, r"dS\(7\) in G does nothing, since its facets lie on the boundary"),
        ("ds", 0.0, (7, 8), r"ds\(8\) in G does nothing, since nothing has the tag"),
        ("dS", 0.5, 8, r"dS\(8\) in G does nothing"),
    ],
)
def test_a_term_that_does_nothing_is_named(kind, x, tag, message):
    u, _ = unknown(P1)
    with pytest.warns(pecem.PecemWarning, match=message):
        plain(u, G=u * on_line(u.function_space.mesh, x, kind)(tag))


def test_other_things_that_do_nothing_are_named():
    u, _ = unknown(P1)
    V, first = u.function_space, np.zeros(1, np.int32)
    for kind, dim in ("dx", 2), ("dP", 0):
        measure = ufl.Measure(kind, V.mesh, subdomain_data=mesh.meshtags(V.mesh, dim, first, 1))
        plain(u, G=u * measure(1))
        with pytest.warns(pecem.PecemWarning, match=rf"{kind}\(2\) in G does nothing"):
            plain(u, G=u * measure(2))
    with pytest.raises(pecem.InputError, match="dimension 1"):
        plain(u, G=u * on_line(V.mesh, 0.5, "dx")(7))
    with pytest.warns(pecem.PecemWarning, match=r"bcs\[0\] holds no dofs"):
        plain(u, bcs=[fem.dirichletbc(0.0, first[:0], V)])
