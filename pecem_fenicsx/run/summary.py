"""A run's statistics, and the versions needed to repeat it."""

from dataclasses import dataclass
from importlib import import_module, metadata

_LIBRARIES = ("dolfinx", "ufl", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy")


@dataclass(frozen=True)
class Stats:
    """What a run did. Read it as `stats.steps` or as `stats["steps"]`.

    Attributes:
        steps: Time steps.
        iterations: Nonlinear iterations, those of repeated steps included.
        jacobians: Jacobians factored.
        unknowns: The directions that were stepped last, or free fine dofs.
        corrections: Those of them that are not functions of the space.
        promoted: V_H2 functions stepped implicitly.
        sampled_cells: Cells in the last sampling rule; zero without sampling.
        retrainings: How often the sampling rule was fitted again.
        fine_steps: Steps of a multiscale run that were taken on the fine space.
        split_steps: Steps that took V_H2 explicitly.
        fine_solves: Right-hand sides that a multiscale run solved for on the fine mesh.
        rejected: Steps that were taken and then repeated.
        seconds: The time of each stage, on this rank.
    """

    steps: int
    iterations: int
    jacobians: int
    unknowns: int
    corrections: int
    promoted: int
    sampled_cells: int
    retrainings: int
    fine_steps: int
    rejected: int
    seconds: dict[str, float]
    split_steps: int = 0
    fine_solves: int = 0

    def __getitem__(self, name: str) -> object:
        return vars(self)[name]


def package_version() -> str:
    """The version of this package."""
    try:
        return metadata.version("pecem-fenicsx")
    except metadata.PackageNotFoundError:
        return "not installed"


def versions() -> dict[str, str]:
    """The versions of this package and of what it stands on."""
    libraries = {name: import_module(name).__version__ for name in _LIBRARIES}
    return {"pecem_fenicsx": package_version()} | libraries
