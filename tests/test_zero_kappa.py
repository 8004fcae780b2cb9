"""Media with impermeable cells, and the check of a coefficient."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from helpers import channels, columns, model, square
from judge import matrices

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.checks import as_coefficient, check_positive


def medium(kind):
    values = channels(1e4)
    if kind == "barrier":
        values[11:13, 3:20] = 0
    elif kind == "pocket":
        values[1:11, 1:11], values[3:9, 3:9] = 0, 5
    elif kind == "dead blocks":
        values[:12, 6:18] = 0
    elif kind == "one open cell":
        values[:], values[7, 7] = 0, 1
    else:
        values[np.random.default_rng(kind).random(values.shape) < 0.2 * kind] = 0
    return values


def assert_sound(space):
    """A well-conditioned mass, and functions that vanish on the Dirichlet dofs."""
    mass = space.mass_matrix()[:, :]
    scale = np.sqrt(mass.diagonal())
    assert scipy.linalg.eigvalsh(mass / scale / scale[:, None])[0] > 1e-10
    R = columns(space)
    assert not R[space.fixed].any()
    expected = R.T @ (matrices(space.V, space.kappa)[1] @ R)
    assert np.abs((mass - expected) / scale / scale[:, None]).max() < 1e-9


@pytest.mark.parametrize("walled", [True, False])
@pytest.mark.parametrize("kind", ["barrier", "pocket", "dead blocks", "one open cell", 1, 3])
def test_impermeable_cells(kind, walled, tmp_path):
    setting = model(values=medium(kind), bcs=None if walled else [])
    space = setting.space()
    assert_sound(space)
    # The stiffness is that of kappa as it was given.
    u, v = ufl.TrialFunction(setting.V), ufl.TestFunction(setting.V)
    stock = fem.assemble_matrix(
        fem.form(setting.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    )
    diagonal = space.products.energy.diagonal()
    assert diagonal == pytest.approx(stock.to_scipy().diagonal(), rel=1e-13, abs=0)
    space.save(tmp_path / "space")
    loaded = pecem.load_space(tmp_path / "space", setting.V, setting.kappa, bcs=setting.bcs)
    assert loaded.mass_matrix()[:, :] == pytest.approx(space.mass_matrix()[:, :])
    setting.kappa.x.array[np.flatnonzero(setting.kappa.x.array == 0)[:3]] = 0.5
    with pytest.raises(pecem.StorageError, match="another kappa"):
        pecem.load_space(tmp_path / "space", setting.V, setting.kappa, bcs=setting.bcs)


def test_a_sealed_pocket_can_keep_its_own_level():
    space = model(values=medium("pocket"), bcs=[]).space()
    x, y, _ = space.V.tabulate_dof_coordinates().T
    inside = (abs(x - 0.25) < 0.13) & (abs(y - 0.25) < 0.13)
    conducts = space.products.energy.diagonal() > 0
    rows, wanted = columns(space)[conducts], inside[conducts].astype(float)
    assert np.abs(rows @ np.linalg.lstsq(rows, wanted)[0] - wanted).max() < 1e-3


def test_no_flow_along_one_axis():
    setting = model()
    space = pecem.build_space(setting.V, ufl.as_vector([setting.kappa, 0]), blocks=(4, 4))
    assert_sound(space)
    y = space.V.tabulate_dof_coordinates()[:, 1]
    assert np.abs(space.products.energy @ y).max() < 1e-9


@pytest.mark.parametrize(
    ("value", "passes"),
    [
        ([[2, 1], [1, 2]], True),
        ([[0.1, 0.3], [0.3, 0.9]], True),
        ([[1, 0], [0, 0]], True),
        ([[1, 2], [2, 1]], False),
        ([[1, 0.5], [0, 1]], False),
        ([[0, 0], [0, -1]], False),
        ([[1, np.nan], [np.nan, 1]], False),
        ([[1, 0], [0, np.inf]], False),
        ([[0, 0], [0, 0]], False),
    ],
)
def test_the_check_of_a_tensor(value, passes):
    V = square(2)
    tensor = as_coefficient(V, "kappa", value)
    if passes:
        check_positive(V, "kappa", tensor)
    else:
        with pytest.raises(pecem.InputError, match="kappa must be symmetric positive"):
            check_positive(V, "kappa", tensor)


@pytest.mark.parametrize("zero", ["cells", "symbol"])
def test_zero_everywhere_is_refused(zero):
    setting = model(values=np.zeros((2, 2)))
    with pytest.raises(pecem.InputError, match="zero in every cell"):
        pecem.build_space(setting.V, setting.kappa * int(zero == "cells"), blocks=(2, 2))
