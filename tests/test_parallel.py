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
            assert values == pytest.approx(serial[name], rel=1e-6), name


def test_errors_reach_every_rank(mpirun):
    lines = mpirun(2, SCRIPTS / "errors.py", "caught").stdout.splitlines()
    causes = [
        "kappa must be",
        "initial state",
        "ZeroDivisionError",
        "interior dofs",
        "stability limit",
    ]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))


def test_one_ranks_own_error_ends_the_job(mpirun):
    result = mpirun(2, SCRIPTS / "errors.py", "uncaught", check=False, timeout=60)
    assert result.returncode == 1
    assert "the last rank's own fault" in result.stderr


@slow
@pytest.mark.timeout(900)
def test_nothing_leaks(mpirun):
    result = mpirun(2, SCRIPTS / "leaks.py", 200, timeout=800)
    megabytes, communicators = map(float, result.stdout.split())
    assert megabytes < 10
    assert communicators <= 0
    assert "petsc" not in result.stderr.lower()
