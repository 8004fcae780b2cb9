"""The check, made on import, that a suitable FEniCSx is installed."""

from importlib import import_module

DOLFINX_SERIES = "0.11"

# mpi4py must load the MPI library before anything that links to it.
_MODULES = ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc")

_REMEDY = f"""\
It needs DOLFINx {DOLFINX_SERIES} with petsc4py and slepc4py, built for real double precision.
Get them in a new environment, from the pecem_fenicsx source folder (more in docs/installing.md):
  conda         conda env create -f environment.yml  (the official build)
  Linux x86_64  pip install ".[fenicsx]"  (a third party's wheel)
  Docker        the image dolfinx/dolfinx:v{DOLFINX_SERIES}.0"""


def check_stack() -> None:
    """Import MPI, DOLFINx, PETSc and SLEPc in the order they need, and check that they suit.

    Raises:
        ImportError: With the cause and the remedy. Its `name` is this package, by which the
            `pecem` command and `python -m` know to print it without a traceback.
    """
    defect = _find_defect()
    if defect is not None:
        raise ImportError(f"pecem_fenicsx cannot start: {defect}.\n{_REMEDY}", name=__package__)


def _find_defect() -> str | None:
    for name in _MODULES:
        try:
            import_module(name)
        # mpi4py raises RuntimeError when it finds no MPI library.
        except (ImportError, OSError, RuntimeError) as error:
            reason = str(error).partition("\n")[0]
            return f"importing {name} failed ({reason})"

    version = import_module("dolfinx").__version__
    if version.split(".")[:2] != DOLFINX_SERIES.split("."):
        return f"the installed DOLFINx is {version}"
    scalar = import_module("petsc4py.PETSc").ScalarType.__name__
    if scalar != "float64":
        return f"the installed PETSc has {scalar} scalars"
    return None
