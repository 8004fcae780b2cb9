"""What a user sees when FEniCSx is missing or is the wrong one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
IMPORT = ("-c", "import pecem_fenicsx")
COMMAND = ("-c", "import sys, _pecem_launcher; sys.exit(_pecem_launcher.main())")
MODULE = ("-m", "pecem_fenicsx")

SUITABLE = {
    "mpi4py/MPI.py": "",
    "dolfinx.py": "import sys; sys.modules['mpi4py.MPI']; __version__ = '0.11.0.post0'",
    "petsc4py/PETSc.py": "class float64: ...\nScalarType = float64",
    "slepc4py/SLEPc.py": "",
}


def run_with(stack, folder, arguments):
    """Run Python with nothing installed but the checkout and the given fake modules."""
    for name, text in stack.items():
        if text is not None:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
    return subprocess.run(
        [sys.executable, "-S", *arguments],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=60,
    )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("mpi4py/MPI.py", None, "No module named 'mpi4py'"),
        ("mpi4py/MPI.py", "raise RuntimeError('cannot load MPI')", "cannot load MPI"),
        ("dolfinx.py", None, "No module named 'dolfinx'"),
        ("dolfinx.py", "__version__ = '0.10.0'", "DOLFINx is 0.10.0"),
        ("dolfinx.py", "__version__ = '0.110.0'", "DOLFINx is 0.110.0"),
        ("petsc4py/PETSc.py", None, "No module named 'petsc4py'"),
        ("petsc4py/PETSc.py", "class complex128: ...\nScalarType = complex128", "complex128"),
        ("petsc4py/PETSc.py", "class float32: ...\nScalarType = float32", "float32"),
        ("slepc4py/SLEPc.py", None, "No module named 'slepc4py'"),
    ],
)
def test_import_names_the_cause_and_the_remedy(tmp_path, name, text, cause):
    result = run_with({**SUITABLE, name: text}, tmp_path, IMPORT)
    message = result.stderr.partition("ImportError: pecem_fenicsx cannot start")[2]
    assert result.returncode == 1
    assert cause in message, result.stderr
    assert "[fenicsx]" in message


@pytest.mark.parametrize("arguments", [COMMAND, MODULE], ids=["pecem", "python -m"])
def test_command_gives_the_remedy_without_a_traceback(tmp_path, arguments):
    result = run_with({}, tmp_path, arguments)
    assert result.returncode == 1
    assert "[fenicsx]" in result.stderr
    assert "Traceback" not in result.stderr
    assert len(result.stderr.splitlines()) <= 8


def test_the_real_stack_passes_when_nothing_was_imported_before(mpirun):
    script = "import pecem_fenicsx, dolfinx; print(dolfinx.default_scalar_type.__name__)"
    assert mpirun(1, "-c", script, cwd=ROOT).stdout.split() == ["float64"]
