"""Projections on the local functions and Krylov steps among them, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from helpers import model

from pecem_fenicsx.problem.forms.matrices import FineMatrix, Multiple
from pecem_fenicsx.reduction.krylov import continued
from pecem_fenicsx.reduction.levels import LocalLevel
from pecem_fenicsx.reduction.pencils import Pencil
from pecem_fenicsx.space.basis.basis import Basis
from pecem_fenicsx.space.basis.directions import Directions


@pytest.fixture(scope="module")
def space():
    return model(bcs=[]).space()


def dense(basis):
    return basis.prolong(np.eye(basis.size))


def test_a_projection_never_takes_the_cuts_of_another_pattern(space):
    basis, random = space.basis.copy(), np.random.default_rng(0)
    Q = dense(basis)
    entries = scipy.sparse.random_array((len(Q), len(Q)), density=0.01, format="csr", rng=random)
    for _ in range(3):
        found = basis.projection(FineMatrix(basis.parts.dofs, entries)).sparse().toarray()
        assert found == pytest.approx(Q.T @ entries @ Q, abs=1e-10 * abs(found).max())
        entries.indices[:] = random.permutation(len(Q))[entries.indices]


def test_a_basis_takes_in_one_on_its_halved_parts(space):
    halved, basis = Basis(space.basis.parts.halved(), space.basis.weights), space.basis.copy()
    halved.absorb(np.random.default_rng(0).normal(size=(len(halved.weights), 2)))
    assert len(halved.parts.rank) == 4 * len(basis.parts.rank)
    coefficients = basis.take_in_basis(halved).toarray()
    assert basis.prolong(coefficients) == pytest.approx(dense(halved), abs=1e-9)
    assert basis.extends(space.basis) and not halved.extends(space.basis)


def test_krylov_steps_solve_for_the_time_scales_that_were_not_factored(space):
    basis, A, M = space.basis, space.products.energy, space.products.mass
    pencil = Pencil([Multiple(1.0, A)], [Multiple(1.0, M)])
    solvers = [s for _, s in LocalLevel(basis).solvers(pencil, np.array([1e-3, 1.0]), 1.0)]
    Q = dense(basis)
    first = Directions.of(basis, solvers[0].solve(load := Q[[100]].T))
    W = continued(first, 1, solvers, pencil.at(1.0), 1e4, 24).C
    assert W.shape[1] <= 24
    for tau in np.geomspace(1e-3, 1, 7):
        K = Q.T @ ((A.entries + M.entries / tau) @ Q)
        true = np.linalg.solve(K, load)
        error = W @ np.linalg.solve(W.T @ K @ W, W.T @ load) - true
        assert np.vdot(error, K @ error) < 1e-8 * np.vdot(true, K @ true)
