"""The same answers and the same errors on any number of ranks."""

import json
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parent / "ranks"
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("suite", "counts"),
    [
        ("quick", [2]),
        pytest.param("quick", [3], marks=slow),
        pytest.param("many", [2, 3], marks=[slow, pytest.mark.timeout(900)]),
        pytest.param("cold", [2, 3], marks=slow),
    ],
)
def test_ranks_agree(suite, counts, mpirun, tmp_path):
    def results(ranks):
        cache = {"XDG_CACHE_HOME": str(tmp_path / str(ranks))} if suite == "cold" else {}
        return json.loads(mpirun(ranks, SCRIPTS / "agree.py", suite, env=cache).stdout)

    serial = results(1)
    for ranks in counts:
        for name, values in results(ranks).items():
            # Each rank fits its own cells of a rule, to within the drift that sampling may cause.
            slack = 8e-5 if name == "sampled" else 1e-6
            assert values == pytest.approx(serial[name], rel=slack), name


def test_errors_reach_every_rank(mpirun):
    lines = mpirun(2, SCRIPTS / "errors.py", "caught").stdout.splitlines()
    causes = ["kappa must be", "initial state", "interior dofs", "stability limit"]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))


@pytest.mark.parametrize("ranks", [1, 2, pytest.param(3, marks=slow)])
def test_what_update_raises_keeps_its_type_message_and_traceback(mpirun, ranks):
    assert mpirun(ranks, SCRIPTS / "errors.py", "kept", timeout=120).stdout == "kept\n"


@pytest.mark.parametrize(
    ("where", "statement", "status", "message"),
    [
        ("script", "raise RuntimeError('its own fault')", 1, "its own fault"),
        ("script", "raise SystemExit(3)", 3, "Rank 1 exited with status 3"),
        ("update", "sys.exit(3)", 3, ""),
        pytest.param("script", "sys.exit('no more data')", 1, "no more data", marks=slow),
        pytest.param("script", "exit(4)", 4, "", marks=slow),
        pytest.param("script", "interrupt()", 130, "KeyboardInterrupt", marks=slow),
        pytest.param("update", "interrupt()", 130, "KeyboardInterrupt", marks=slow),
        pytest.param("update", "sys.exit('no more data')", 1, "no more data", marks=slow),
        pytest.param("update", "sys.exit()", 0, "", marks=slow),
        pytest.param("update", "{}['rate']", 1, "KeyError: 'rate'", marks=slow),
    ],
)
def test_one_rank_ends_the_job(mpirun, where, statement, status, message):
    result = mpirun(2, SCRIPTS / "errors.py", where, statement, check=False, timeout=90)
    assert result.returncode == status, result.stderr
    assert message in result.stderr
    assert "went on" not in result.stdout


def test_an_exit_of_all_ranks_is_no_abort(mpirun):
    result = mpirun(3, "-c", "import pecem_fenicsx; raise SystemExit(3)", check=False, timeout=60)
    assert (result.returncode, result.stderr) == (3, "")


@slow
@pytest.mark.parametrize("ending", ["sys.exit(0)", "with suppress(SystemExit): sys.exit(1)"])
def test_a_rank_may_work_on_after_the_others_have_ended_well(mpirun, ending):
    script = f"""
import sys, time, pecem_fenicsx
from contextlib import suppress
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    time.sleep(7)
    print("finished")
{ending}
"""
    assert mpirun(2, "-c", script, timeout=60).stdout == "finished\n"


def test_kept_solutions_hold_no_communicators(mpirun):
    assert int(mpirun(2, SCRIPTS / "kept.py", timeout=120).stdout) <= 0


@slow
@pytest.mark.timeout(900)
def test_nothing_leaks(mpirun):
    result = mpirun(2, SCRIPTS / "leaks.py", 200, timeout=800)
    megabytes, communicators = map(float, result.stdout.split())
    assert megabytes < 10
    assert communicators <= 0
    assert "petsc" not in result.stderr.lower()
