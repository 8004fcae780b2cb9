"""SLEPc's part in a build: its solves, its options, and `space.block`."""

from pathlib import Path

import numpy as np
import pytest
from helpers import channels, model, square
from petsc4py import PETSc
from ranks.blocks import check_block

import pecem_fenicsx as pecem

RANKS = Path(__file__).parent / "ranks"


def count_of(event, action):
    PETSc.Log.begin()
    before = PETSc.Log.Event(event).getPerfInfo()["count"]
    result = action()
    return PETSc.Log.Event(event).getPerfInfo()["count"] - before, result


@pytest.fixture(scope="module")
def setting():
    """Its 3 x 3 blocks are too large for LAPACK. The first build registers SLEPc's events."""
    setting = model(square(48), channels(1e6))
    setting.space(blocks=(1, 1))
    return setting


def eigenvalues(space):
    return np.concatenate([modes.eigenvalues for modes in space.modes])


def test_slepc_solves_every_local_problem(setting):
    assert count_of("EPSSolve", lambda: setting.space(blocks=(6, 6)))[0] == 2 * 36
    assert count_of("EPSSolve", lambda: setting.space(blocks=(3, 3)))[0] >= 2 * 9


@pytest.mark.parametrize(
    ("options", "event", "expected"),
    [
        ({"eps_type": "lapack"}, "EPSSolve", 18),
        ({"block_pc_type": "lu"}, "MatLUFactorNum", 9),
        ({"eps_type": "arnoldi", "eps_nev": 1, "st_shift": 5, "eps_largest_real": None}, "", 0),
    ],
)
def test_options_change_the_solver_and_not_the_problem(setting, options, event, expected):
    count, space = count_of(
        event or "MatLUFactorNum", lambda: setting.space(blocks=(3, 3), petsc_options=options)
    )
    assert count == expected
    assert eigenvalues(space) == pytest.approx(
        eigenvalues(setting.space(blocks=(3, 3))), 1e-6, 1e-8
    )


def test_an_eigensolve_that_converges_in_part_is_refused(setting):
    with pytest.raises(pecem.PecemError, match=r"converged for only [12] of 3 modes.*eps_max_it"):
        setting.space(blocks=(3, 3), petsc_options={"eps_max_it": 1, "eps_ncv": 10})


def test_options_come_from_the_database_under_the_prefix(setting):
    database = PETSc.Options("rock_")
    database["eps_max_it"], database["eps_ncv"] = 1, 4
    try:
        with pytest.raises(pecem.PecemError, match="converged for only"):
            setting.space(blocks=(3, 3), petsc_options_prefix="rock_")
        assert database.getAll() == {"eps_max_it": "1", "eps_ncv": "4"}
    finally:
        del database["eps_max_it"], database["eps_ncv"]


def test_a_wrong_option_is_named(setting):
    with pytest.raises(pecem.InputError, match="no_such_type"):
        setting.space(petsc_options={"eps_type": "no_such_type"})


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [("quadrilateral", 1), pytest.param("triangle", 3, marks=pytest.mark.slow)],
)
def test_forms_on_a_blocks_submesh_give_its_eigenpairs(cell_type, degree, tmp_path):
    setting = model(square(24 if degree == 1 else 12, cell_type, degree), channels(1e4)[::2, ::2])
    space = setting.space(blocks=(3, 3))
    space.save(tmp_path / "space")
    loaded = pecem.load_space(tmp_path / "space", setting.V, setting.kappa, bcs=setting.bcs)
    for index in (0, 4, 7):
        view = check_block(loaded, index, 1 / 3)
        used = np.append(view.eigenvalues, view.extra_eigenvalues)
        assert used == pytest.approx(space.modes[index].eigenvalues, 1e-7, 1e-8)


@pytest.mark.parametrize("index", [-1, 16, 1.0, True])
def test_a_block_that_is_not_there(index):
    with pytest.raises(pecem.InputError, match="from 0 to 15"):
        model().space().block(index)


def test_blocks_and_tiny_graphs_on_three_ranks(mpirun):
    assert mpirun(3, RANKS / "blocks.py").stdout.strip() == "sound"


def test_the_demo_shows_a_mode_for_each_channel(mpirun, tmp_path):
    output = mpirun(1, RANKS.parents[1] / "demos" / "block_modes.py", cwd=tmp_path).stdout
    second, third, energy = (float(line.split(": ")[1]) for line in output.splitlines())
    assert second < 1e-3 and 5 < third < 15
    assert energy == pytest.approx(third)
    assert (tmp_path / "results" / "block_modes.png").read_bytes().startswith(b"\x89PNG")
