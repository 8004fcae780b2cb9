"""The offline stage against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from helpers import channels, columns, model, promotes, square, truncates
from judge import matrices

import pecem_fenicsx as pecem
from pecem_fenicsx.space.basis import direct
from pecem_fenicsx.space.blocks import medium
from pecem_fenicsx.space.blocks.banded import Band, BandedCholesky
from pecem_fenicsx.space.blocks.owned import OwnedBlocks
from pecem_fenicsx.space.modes.auxiliary import Request, find_modes


def blocks_of(space, weight="kappa"):
    pieces = space.pieces
    forms = medium.block_forms(pieces, medium.Medium.survey(space.V, space.kappa), weight)
    broken = medium.broken_matrices(space.V, forms, pieces)
    return OwnedBlocks(pieces, space.fixed[pieces.dofs], broken).blocks


def dense_problem(space):
    """A, B and R on the dofs of V, and the blocks that hold each dof."""
    pieces, size = space.pieces, len(space.pieces.copies)
    dof_of = dict(zip(pieces.keys.tolist(), pieces.dofs.tolist(), strict=True))
    rows, holders = [], np.zeros((len(space.modes), size), bool)
    for number, modes in enumerate(space.modes):
        dofs = [dof_of[key] for key in modes.keys.tolist()]
        rows.append(np.zeros((len(modes.constraints), size)))
        rows[-1][:, dofs], holders[number, dofs] = modes.constraints, True
    return matrices(space.V, space.kappa)[0].toarray(), np.vstack(rows), columns(space), holders


@pytest.mark.parametrize("layers", [None, 1, 2])
@truncates
def test_functions_solve_their_saddle_point_problems(layers):
    space = model(values=channels(1e2)).space(layers=layers, blocks=(4, 3))
    A, B, R, holders = dense_problem(space)
    first, free = space.numbering.in_first_space, ~space.fixed
    block_of = np.repeat(range(12), np.diff(space.numbering.starts))
    touching = holders.astype(int) @ holders.T > 0
    for function in range(0, space.dim, 5):
        patch = np.linalg.matrix_power(touching, layers or 9)[block_of[function]]
        dofs = free & ~holders[~patch].any(axis=0)
        active = patch[block_of] & (first | ~first[function])
        C = B[active][:, dofs]
        saddle = np.block([[A[dofs][:, dofs], C.T], [C, np.zeros((len(C), len(C)))]])
        load = np.append(np.zeros(dofs.sum()), np.flatnonzero(active) == function)
        error = R[:, function].copy()
        error[dofs] -= np.linalg.solve(saddle, load)[: dofs.sum()]
        assert error @ A @ error < 1e-9 * (R[:, function] @ A @ R[:, function])


@pytest.mark.parametrize("contrast", [1e2, 1e8])
def test_constraints_hold_to_rounding(contrast):
    space = model(values=channels(contrast)).space()
    first = space.numbering.in_first_space
    whole = columns(space)[space.pieces.dofs]
    functions = [whole[rows] for rows in space.pieces.rows]
    values = np.vstack([m.constraints @ f for m, f in zip(space.modes, functions, strict=True)])
    imposed = first[:, None] | ~first
    assert np.abs(values - np.eye(space.dim))[imposed].max() < 1e-10


@pytest.mark.parametrize("weight", ["kappa", "partition"])
@pytest.mark.parametrize("natural", [True, False])
@pytest.mark.parametrize("cells", [24, 48], ids=["dense", "krylov"])
def test_local_eigenvalues_match_lapack(cells, natural, weight):
    space = model(square(cells), channels(1e6)).space(blocks=(3, 3))
    for block in blocks_of(space, weight):
        modes = find_modes(block, Request(4, 4, 3, natural))
        A, S, M = (matrix.toarray() for matrix in (block.stiffness, *block.masses))
        dofs = np.flatnonzero(~block.fixed) if natural else block.interior
        lambdas = scipy.linalg.eigvalsh(A[dofs][:, dofs], S[dofs][:, dofs])
        assert modes.eigenvalues[: modes.first] == pytest.approx(lambdas[: modes.first], 1e-6, 1e-8)
        inner = np.ix_(block.interior, block.interior)
        constraints = modes.constraints[: modes.first, block.interior]
        kernel = scipy.linalg.null_space(constraints / np.abs(constraints).max(axis=1)[:, None])
        mus = scipy.linalg.eigvalsh(kernel.T @ A[inner] @ kernel, kernel.T @ M[inner] @ kernel)
        second = modes.eigenvalues[modes.first :]
        assert second == pytest.approx(mus[: len(second)], 1e-6)


@pytest.mark.parametrize("cells", [8, 30])
def test_a_repeated_eigenvalue_stays_whole(cells):
    (modes,) = pecem.build_space(square(cells), 1.0, blocks=(1, 1), modes=2, extra_modes=0).modes
    assert modes.eigenvalues == pytest.approx([0, np.pi**2, np.pi**2], rel=0.02, abs=1e-9)


def test_every_channel_gets_a_mode():
    values = np.ones((24, 24))
    values[2:22:3, 2:22] = 1e8
    (modes,) = model(values=values).space(blocks=(1, 1)).modes
    assert modes.first == 7


def test_partition_weight_is_the_sum_over_the_hats():
    space = pecem.build_space(square(), 1.0, blocks=(4, 2), weight="partition")
    weight = medium.spectral_weight(space.pieces, space.kappa, "partition")
    # Each of the four hats of an a x b box has energy (a / b + b / a) / 3.
    form = weight * ufl.TrialFunction(space.V) * ufl.TestFunction(space.V) * ufl.dx
    (matrix,) = medium.broken_matrices(space.V, [form], space.pieces)
    assert matrix.sum() == pytest.approx(8 * 4 * 2.5 / 3)


@pytest.mark.parametrize("width", [1, 5, 40])
def test_banded_solves(width):
    random = np.random.default_rng(width)
    band = np.triu(np.tril(random.random((170, 170)), width), -width)
    matrix = band + band.T + 4 * width * np.eye(170)
    loads = random.random((170, 30)) * (np.arange(170)[:, None] >= 6 * random.permutation(30))
    factor, expected = (
        BandedCholesky(Band.of(scipy.sparse.csr_array(matrix))),
        np.linalg.solve(matrix, loads),
    )
    products = factor.inverse_between(loads[:, :3], scipy.sparse.csr_array(loads[:, 3:]))
    assert factor.solve(loads) == pytest.approx(expected)
    assert products == pytest.approx(loads.T @ expected)


def test_petsc_matrices_are_the_projections():
    setting = model()
    space, u = setting.space(), fem.Function(setting.V)
    basis = space.basis_matrix()
    coefficients, back = basis.createVecRight(), basis.createVecRight()
    coefficients.array[:] = np.random.default_rng(0).random(space.dim)
    basis.mult(coefficients, u.x.petsc_vec)
    basis.multTranspose(u.x.petsc_vec, back)
    c = coefficients.array
    assert back.array @ c == pytest.approx(u.x.array @ u.x.array)
    forms = u * u * ufl.dx, medium.energy_product(setting.kappa, u, u)
    for matrix, form in zip((space.mass_matrix(), space.stiffness_matrix()), forms, strict=True):
        assert c @ matrix.getDenseArray() @ c == pytest.approx(fem.assemble_scalar(fem.form(form)))


@promotes
def test_automatic_patches_grow_until_truncation_is_harmless(monkeypatch):
    setting = model(square(72), channels(1e8))
    problem, options = setting.problem(), {"t_end": 0.02, "dt": 2e-3, "correct_source": False}
    whole = pecem.solve(problem, setting.space(blocks=(18, 4)), **options)
    monkeypatch.setattr(direct, "LARGEST_UNTRUNCATED", 0)
    space = setting.space(blocks=(18, 4))
    assert space.truncated
    assert setting.error(pecem.solve(problem, space, **options), whole) < 2e-3


def test_too_few_layers_get_a_warning_with_a_measure():
    setting = model(values=channels(1e6))
    with pytest.warns(pecem.PecemWarning, match=r"layers=1.*about \d+%"):
        space = setting.space(layers=1)
    solution, error = setting.compare(space=space, correct_source=False)
    assert 0.5 < space.truncation_error / error < 2
    assert 0.5 < solution.estimate_error() / error < 2


def test_ptap_takes_the_basis_matrix():
    setting = model()
    space, u, v = setting.space(), ufl.TrialFunction(setting.V), ufl.TestFunction(setting.V)
    forms = u * v * ufl.dx, medium.energy_product(setting.kappa, u, v)
    for ours, form in zip((space.mass_matrix(), space.stiffness_matrix()), forms, strict=True):
        (fine := assemble_matrix(fem.form(form))).assemble()
        expected = fine.ptap(space.basis_matrix())[:, :]
        assert ours[:, :] == pytest.approx(expected, abs=1e-10 * np.abs(expected).max())
