"""PETSc's options reach its solvers, for the whole run."""

import re
from pathlib import Path

import pytest
from helpers import model, promotes
from petsc4py import PETSc
from slepc4py import SLEPc

import pecem_fenicsx as pecem
from pecem_fenicsx.support import solvers

pytestmark = promotes
TIMES = {"t_end": 0.01, "dt": 2e-3}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


@pytest.fixture(scope="module", params=["fine", "multiscale"])
def case(request):
    setting = model()
    problem = setting.conductive(1 + setting.u**2)
    space = setting.V if request.param == "fine" else setting.space()
    return setting, problem, space, pecem.solve(problem, space, **TIMES)


@pytest.mark.parametrize(
    "options",
    [
        DIRECT | {"pc_factor_mat_solver_type": "mumps"},
        DIRECT | {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True},
        {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-10},
        {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_rtol": 1e-10},
    ],
)
def test_the_usual_solvers_are_the_ones_that_run(case, options, capfd):
    setting, problem, space, expected = case
    solution = pecem.solve(problem, space, **TIMES, petsc_options=options | {"snes_view": None})
    assert setting.error(solution, expected) < 1e-6
    report = capfd.readouterr().out
    for name in "ksp_type", "pc_type":
        assert report.count(f"type: {options[name]}") >= 5
    assert not any("snes_view" in name for name in PETSc.Options().getAll())


def test_a_prefix_takes_options_from_the_database(case, capfd):
    _, problem, space, _ = case
    database = PETSc.Options("flow_")
    database["snes_view"], database["pc_type"] = None, "asm"
    try:
        stepper = pecem.Stepper(problem, space, 2e-3, petsc_options_prefix="flow_")
        for _ in range(5):
            stepper.advance()
        assert capfd.readouterr().out.count("type: asm") >= 5
        assert database.getString("pc_type") == "asm"
    finally:
        del database["snes_view"], database["pc_type"]


def test_the_checks_have_a_solver_of_their_own(capfd):
    setting = model()
    options = {"global_ksp_type": "cg", "global_pc_type": "gamg", "global_ksp_view": None}
    pecem.solve(setting.problem(), setting.space(), **TIMES, petsc_options=options)
    assert "type: gamg" in capfd.readouterr().out


def test_nothing_needs_mumps(case, monkeypatch, capfd):
    setting, problem, space, expected = case
    monkeypatch.setattr(solvers, "has_package", lambda _: False)
    options = {"snes_view": None, "global_ksp_view": None}
    assert (
        setting.error(pecem.solve(problem, space, **TIMES, petsc_options=options), expected) < 1e-6
    )
    assert "mumps" not in capfd.readouterr().out.lower()


def test_every_constant_named_in_the_source_exists():
    roots = {"PETSc": PETSc, "SLEPc": SLEPc, "_REASONS": PETSc.SNES.ConvergedReason}
    roots["_SEARCH"] = PETSc.SNESLineSearch.Type
    source = "".join(path.read_text() for path in Path(pecem.__file__).parent.rglob("*.py"))
    names = set(re.findall(rf"\b(?:{'|'.join(roots)})(?:\.\w+)+", source))
    assert len(names) > 20
    for name in names:
        eval(name, dict(roots))
