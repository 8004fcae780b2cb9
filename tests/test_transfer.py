"""The transfer functions of a member and their probes, against stock DOLFINx's matrices."""

import numpy as np
import pytest
import scipy.sparse
import ufl
from judge import matrices
from realisations import Realisations
from scipy.sparse.linalg import spsolve

from pecem_fenicsx.reduction import transfer_probes
from pecem_fenicsx.reduction.history import History


@pytest.fixture(scope="module")
def member():
    """The third of a closed box, whose fine factors are those of the first."""
    model = (test := Realisations("closed")).model()
    for number in range(3):
        model(theta := test.member(number))
    test.set(theta)
    run = model._latest[1]
    return test, run.reductor.greedy, run.full.norms


def exact(test, transfer, s):
    stiffness, mass = matrices(test.V, ufl.exp(test.shift) * test.kappa)
    load = transfer.sources.loads.fine @ transfer.sources.mixed
    return -spsolve((stiffness + s * mass).tocsc(), load + 0j)


def in_fine(basis, x):
    return basis.prolong(x.real.copy()) + 1j * basis.prolong(x.imag.copy())


def size(matrix, x):
    return abs(np.vdot(x, matrix @ x)) ** 0.5


@pytest.mark.parametrize("s", [50.0, 250.0, 100j, -20 + 200j])
def test_a_transfer_function_is_near_the_fine_one(member, s):
    test, greedy, _ = member
    transfer = greedy._check.transfer
    found = in_fine(greedy.basis, transfer.at(s + 0j, np.eye(1))[:, 0])
    true = exact(test, transfer, s)
    for matrix in matrices(test.V, test.kappa):
        assert size(matrix, found - true) < 1e-2 * size(matrix, true)


def test_the_response_to_a_step_has_the_transfer_function_as_its_laplace_transform(member):
    transfer, s = member[1]._check.transfer, 120.0
    times = np.geomspace(1e-12, 0.5, 600)
    weighted = (s * times * np.exp(-s * times))[:, None, None] * transfer.after_step(times)
    transform = transfer.vectors @ np.trapezoid(weighted, np.log(times), axis=0)
    true = transfer.at(s + 0j, np.eye(1)).real
    assert np.linalg.norm(transform - true) < 1e-6 * np.linalg.norm(true)


def test_probes_have_the_size_of_the_true_errors(member):
    test, greedy, norms = member
    transfer, energy = greedy._check.transfer, matrices(test.V, test.kappa)[0]
    drawn = list(transfer_probes.probes(transfer, greedy.fine, norms, is_thorough=True))
    assert len(drawn) > 2
    for probe in drawn:
        found = in_fine(greedy.basis, probe.responses.view(complex)[:, 0])
        error = size(energy, found - exact(test, transfer, probe.s))
        assert 0.7 < probe.norms[0, ~np.array(norms.is_l2)].item() / error < 2


def test_probes_show_the_true_errors_of_all_the_local_functions_in_the_gauges(member):
    test, greedy, norms = member
    transfer, gauges = greedy._check.transfer, greedy._check.gauges
    drawn = list(transfer_probes.probes(transfer, greedy.fine, norms))
    found = transfer_probes.readings(drawn, transfer, greedy.fine, greedy.local, gauges)
    Q = greedy.basis.prolong(np.eye(greedy.basis.size))
    stiffness, mass = matrices(test.V, ufl.exp(test.shift) * test.kappa)
    for probe, own in zip(drawn, found, strict=True):
        true, K = exact(test, transfer, probe.s), stiffness + probe.s * mass
        error = true - Q @ np.linalg.solve(Q.T @ (K @ Q), Q.T @ (K @ true))
        assert 0.5 < own.max() / abs(gauges.T @ error).max() < 2


def test_data_of_any_size_are_reduced_to_their_independent_ones():
    random = np.random.default_rng(0)
    few, mixture = random.normal(size=(40, 3)), random.normal(size=(3, 7))
    mixture *= [1e-12, 1, 0, 1e9, 1, 1e-3, 1]
    history = History.of(data := few @ mixture)
    assert len(history.chosen) == 3
    assert np.allclose(data[:, history.chosen] @ history.shares, data, rtol=1e-8, atol=0)
    other = random.normal(size=(9, 3)) @ mixture
    assert history.covers(other)
    # A datum that was silent is a new one, however small.
    other[4, 2] = 1e-20
    assert not history.covers(other)


@pytest.mark.parametrize("density", [0, 1e-3, 0.05])
def test_the_moments_of_sparse_loads_are_those_of_dense_ones(member, density):
    basis, random = member[1].basis, np.random.default_rng(1)
    shape = len(basis.of_row), 9
    first, other = (
        scipy.sparse.random_array(shape, density=density, format="csr", rng=random) for _ in "ab"
    )
    loads = [first, first.power(2), other, first]
    for found, load in zip(basis.each_moments(loads), loads, strict=True):
        assert np.allclose(found.toarray(), basis.restrict(load.toarray()), rtol=1e-12, atol=1e-10)
