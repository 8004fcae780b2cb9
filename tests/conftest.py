import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def mpi_command(ranks, *arguments):
    beside_python = Path(sys.executable).with_name("mpiexec")
    launcher = str(beside_python) if beside_python.exists() else "mpiexec"
    prefix = [launcher, "-n", str(ranks)] if ranks > 1 else []
    return [*prefix, sys.executable, *map(str, arguments)]


@pytest.fixture
def mpirun():
    """Run `python ARGUMENTS` on some ranks, under a time-out."""

    def run(ranks, *arguments, timeout=200, check=True, env=None, cwd=None):
        # Scripts in tests/ranks import the shared helpers.
        path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
        result = subprocess.run(
            mpi_command(ranks, *arguments),
            capture_output=True,
            text=True,
            timeout=timeout + 10,
            env={**os.environ, "MPIEXEC_TIMEOUT": str(timeout), "PYTHONPATH": path, **(env or {})},
            cwd=cwd,
        )
        assert not check or result.returncode == 0, result.stdout + result.stderr
        return result

    return run


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("PECEM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data is absent; set PECEM_DATA to its folder")
    return folder.resolve()
