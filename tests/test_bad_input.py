"""Bad input gets one clear error."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import channels, model, side, square

import pecem_fenicsx as pecem


@pytest.fixture(scope="module")
def setting():
    return model()


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_kappa_must_be_positive_and_finite(value):
    setting = model(values=channels())
    setting.kappa.x.array[17] = value
    with pytest.raises(pecem.InputError, match=r"kappa must be positive and finite.* 1 cells"):
        setting.space()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 40}, "interior dofs"),
        ({"blocks": (24, 24)}, "interior dofs"),
        ({"blocks": (4, 4, 4)}, "2 positive counts"),
        ({"blocks": (0, 4)}, "positive"),
        ({"blocks": 2.5}, "positive"),
        ({"blocks": [[1, 2], [3]]}, "positive"),
        ({"modes": 0}, "modes must be"),
        ({"extra_modes": -1}, "extra_modes must be"),
        ({"layers": "all"}, "layers must be"),
        ({"weight": "mass"}, "weight must be"),
        ({"bcs": [0.0]}, "DirichletBC"),
    ],
)
def test_space_options(setting, options, message):
    with pytest.raises(pecem.InputError, match=message):
        setting.space(**options)


@pytest.mark.parametrize(
    ("kappa", "message"),
    [("rock", "must be a number"), (np.ones((5, 5)), "cell_field"), ([[1, 2], [2, 1]], "definite")],
)
def test_kappa_of_the_wrong_kind(setting, kappa, message):
    with pytest.raises(pecem.InputError, match=message):
        pecem.build_space(setting.V, kappa, blocks=(2, 2))


def test_forms_of_the_wrong_kind(setting):
    u, v, w = setting.u, ufl.TestFunction(setting.V), ufl.TrialFunction(setting.V)
    for changes, message in [
        ({"F": u * v * ufl.dx}, "F must have rank 0"),
        ({"g": u * u * ufl.dx}, "g must have rank 1"),
        ({"f": w * v * ufl.dx}, "f must have rank 1"),
        ({"G": u * u * ufl.dx + u * v * ufl.dx}, "G must have rank 0"),
        ({"F": u * u}, "multiply the integrand by dx"),
        ({"F": None}, "stiff part"),
        ({"F": setting.kappa * ufl.dx}, "do not depend on u"),
        ({"G": u * ufl.Measure("dr")}, "unsupported ridge"),
        ({"G": u * ufl.ds(3)}, "no tags"),
        ({"time": 0.0}, "fem.Constant"),
        ({"capacity": -1.0}, "capacity must be positive"),
        ({"capacity": 1 + u}, "neither u nor time"),
    ]:
        with pytest.raises(pecem.InputError, match=message):
            setting.problem(**changes)


def test_unsupported_spaces_are_refused_by_name(setting):
    domain, element = setting.V.mesh, setting.V.ufl_element()
    for kind, message in [
        (("Lagrange", 1, (2, 2)), "Tensor"),
        (basix.ufl.mixed_element([element, basix.ufl.element("DG", "quadrilateral", 0)]), "contin"),
        (("DG", 1), "continuous Lagrange"),
    ]:
        with pytest.raises(pecem.InputError, match=message):
            pecem.build_space(fem.functionspace(domain, kind), 1.0, blocks=(2, 2))
    with pytest.raises(pecem.InputError, match="complex"):
        pecem.Problem(fem.Function(setting.V, dtype=np.complex128), F=setting.F)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt must be"),
        ({"dt": -1e-3}, "dt must be"),
        ({"dt": np.nan}, "dt must be"),
        ({"t_end": 0}, "t_end must be"),
        ({"save_at": [5]}, "save_at"),
        ({"scheme": pecem.BackwardEuler}, "scheme must be"),
        ({"scheme": pecem.PartiallyExplicit()}, "multiscale space"),
        ({"sampling": "often"}, "sampling must be"),
        ({"petsc_options": {"pc_type": "magic"}}, "petsc_options"),
    ],
)
def test_solve_options(setting, options, message):
    with pytest.raises(pecem.InputError, match=message):
        pecem.solve(setting.problem(), setting.V, **{"t_end": 0.01, "dt": 1e-3} | options)


def test_a_space_built_for_something_else(setting):
    for space, message in [
        (setting.space(bcs=[side(setting.V, 0, 0.0)]), "same bcs"),
        (square(), "another mesh"),
    ]:
        with pytest.raises(pecem.InputError, match=message):
            pecem.solve(setting.problem(), space, t_end=0.01, dt=1e-3)


@pytest.mark.parametrize("field", ["u", "source"])
def test_nan_in_the_data(field):
    setting = model()
    getattr(setting, field).x.array[100] = np.nan
    for space in (setting.V, setting.space()):
        with pytest.raises(pecem.InputError, match="NaN"):
            pecem.solve(setting.problem(), space, t_end=0.01, dt=1e-3)
