"""Dofs, keys, conditions and points of vector and mixed spaces."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from several import BIOT, P1, PAIR, assembled, left, planes, space_of, zero_on

import pecem_fenicsx as pecem
from pecem_fenicsx.problem import fields
from pecem_fenicsx.problem.checks import as_conditions, dirichlet_mask
from pecem_fenicsx.problem.forms.assembly import CompiledForm, LocalSpace, density_form
from pecem_fenicsx.problem.points import point_functionals, point_weights
from pecem_fenicsx.support.keys import cell_keys, dof_keys

both = pytest.mark.parametrize("unknown", [PAIR, BIOT], ids=["vector", "mixed"])


@both
def test_fields_are_the_subspaces(unknown):
    V = space_of(unknown)
    assert fields.field_names(V) == ["u_0", "u_1"]
    assert fields.owned_size(V) == len(fem.Function(V).x.array)
    for number in 0, 1:
        part, dofs = V.sub(number).collapse()
        assert set(np.flatnonzero(fields.field_numbers(V) == number)) == set(np.ravel(dofs))
        points = np.repeat(part.tabulate_dof_coordinates(), part.dofmap.bs, axis=0)
        assert np.allclose(fields.dof_coordinates(V)[np.ravel(dofs)], points)


@both
def test_keys_do_not_depend_on_the_numbering(unknown):
    V, random = space_of(unknown), np.random.default_rng(0)
    cells = random.permutation(V.mesh.geometry.dofmaps[0])[:, [1, 3, 0, 2]].astype(np.int64)
    domain = ufl.Mesh(V.mesh.ufl_domain().ufl_coordinate_element())
    other = mesh.create_mesh(V.mesh.comm, cells, domain, V.mesh.geometry.x[:, :2])
    found = []
    for W in V, fem.functionspace(other, unknown):
        keys = dof_keys(W, cell_keys(W.mesh), fields.dof_coordinates(W))
        assert len(set(keys)) == len(keys)
        found.append((np.sort(keys), planes(W).x.array[np.argsort(keys)]))
    assert np.array_equal(found[0][0], found[1][0]) and np.allclose(found[0][1], found[1][1])


@both
def test_a_point_gives_every_component(unknown):
    u = planes(V := space_of(unknown))
    expected = np.arange(len(u)) + 0.31 + 2 * 0.72
    dofs, weights = point_weights(V, (0.31, 0.72))
    assert weights @ u.x.array[dofs] == pytest.approx(expected)
    apart = [row @ u.x.array[own] for own, row in point_functionals(V, (0.31, 0.72))]
    assert apart == pytest.approx(expected)
    for space in V, V.sub(1), V.sub(1).collapse()[0]:
        well = pecem.point_source(space, (0.31, 0.72)) * u[len(u) - 1] * ufl.dP
        assert fem.assemble_scalar(CompiledForm(well, V.mesh).bind(V)) == pytest.approx(
            expected[-1]
        )


def test_conditions_on_subspaces_and_components():
    V = space_of(BIOT)
    bcs = as_conditions(V, [zero_on(V.sub(0).sub(1), left), zero_on(V.sub(1), left)])
    expected = left(fields.dof_coordinates(V).T) & (fields.component_numbers(V) > 0)
    assert np.array_equal(dirichlet_mask(V, bcs), expected)
    scalar, pair = (fem.functionspace(V.mesh, kind) for kind in (P1, PAIR))
    on_scalar = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(scalar, left), scalar)
    for W, bc in (V, on_scalar), (pair, on_scalar), (scalar, bcs[1]), (pair, bcs[0]):
        with pytest.raises(pecem.InputError, match="another mesh or element"):
            as_conditions(W, [bc])


@both
def test_a_local_space_takes_unrolled_dofs(unknown):
    u = planes(V := space_of(unknown))
    energy = u[0] ** 2 * u[1] * ufl.dx
    force, dofs = ufl.derivative(energy, u), fields.cell_dofs(V)
    local = LocalSpace(V, np.arange(len(dofs)), np.arange(dofs.size).reshape(dofs.shape))
    local.state[:] = u.x.array[dofs].ravel()
    by_cell = local.vector(local.bind(CompiledForm(force, V.mesh), u))
    assert np.bincount(dofs.ravel(), by_cell) == pytest.approx(assembled(fem.form(force)))
    density = local.vector(local.bind(CompiledForm(density_form(energy, V), V.mesh), u))
    assert density.sum() == pytest.approx(fem.assemble_scalar(fem.form(energy)))
