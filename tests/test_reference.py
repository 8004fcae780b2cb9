"""The method as printed against an independent SciPy implementation's values."""

import json
from functools import cache
from importlib import resources

import pytest
from helpers import truncates

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.setups import PRINTED_SOLVE, PRINTED_SPACE, set_up
from pecem_fenicsx.reduction.norms import norms

# The paper's five layers are too few at a high contrast.
pytestmark = truncates
REFERENCE = json.loads((resources.files("pecem_fenicsx.cases") / "reference.json").read_text())


def quick_only(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def build(setup, **options):
    options = {"blocks": (10, 10)} | PRINTED_SPACE | options
    return pecem.build_space(setup.problem.V, setup.kappa, bcs=setup.problem.bcs, **options)


def errors(setup, space, scheme, fine):
    solution = pecem.solve(setup.problem, space, **setup.times, scheme=scheme, **PRINTED_SOLVE)
    return pecem.relative_errors(solution.u, fine, setup.kappa)


@pytest.mark.parametrize("name", quick_only(REFERENCE["stability"], "complex 1e+06"))
def test_stability_table(name):
    medium, contrast = name.split()
    setup = set_up("paper-1" if medium == "simple" else "paper-3", contrast=float(contrast))
    report = pecem.stability(setup.problem, build(setup))
    for figure, expected in REFERENCE["stability"][name].items():
        slack = {"abs": 2 * (float(contrast) == 1e6)} if "dim" in figure else {"rel": 0.005}
        assert getattr(report, figure) == pytest.approx(expected, **slack), figure


@cache
def solved(name):
    setup = set_up(name)
    return setup, pecem.solve(setup.problem, setup.problem.V, **setup.times).u


@pytest.mark.parametrize("method", quick_only(["split", "enriched", "cem"], "split"))
@pytest.mark.parametrize("name", quick_only(REFERENCE["examples"], "paper-1"))
def test_examples(name, method):
    (setup, fine), expected = solved(name), REFERENCE["examples"][name]
    figures = [expected["fine"][figure] for figure in ("l2_norm", "energy_norm", "max")]
    assert [*norms(fine, setup.kappa), fine.x.array.max()] == pytest.approx(figures, rel=1e-4)
    space = build(setup, extra_modes=0 if method == "cem" else 3)
    scheme = setup.scheme(promote=False) if method == "split" else pecem.BackwardEuler()
    figures = expected[method]["l2_error"], expected[method]["energy_error"]
    assert errors(setup, space, scheme, fine) == pytest.approx(figures, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "fine_norms", "limit", "expected"),
    [
        (36, (0.685792, 1.402629), 8.019e-4, (0.00681, 0.0682)),
        (85, (0.052134, 0.688562), 2.018e-6, (0.0780, 0.157)),
    ],
)
def test_spe10_layers(layer, fine_norms, limit, expected, public_data):
    setup = set_up("paper-2", field=pecem.read_field(public_data / "spe10" / f"layer-{layer}.txt"))
    space = build(setup, blocks=(6, 22), layers=None)
    fine = pecem.solve(setup.problem, setup.problem.V, **setup.times).u
    scheme = setup.scheme(promote=False) if layer == 36 else pecem.BackwardEuler()
    assert norms(fine, setup.kappa) == pytest.approx(fine_norms, rel=1e-4)
    assert pecem.stability(setup.problem, space).dt_limit == pytest.approx(limit, rel=0.005)
    assert errors(setup, space, scheme, fine) == pytest.approx(expected, rel=0.02)
