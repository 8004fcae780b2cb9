"""A run's statistics, and the options and versions needed to repeat it."""

from dataclasses import dataclass
from importlib import import_module, metadata
from typing import Any

from ..space.multiscale import MultiscaleSpace
from ..support.linalg import count

_LIBRARIES = ("dolfinx", "ufl", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy")


@dataclass(frozen=True)
class Stats:
    """What a run did. Read it as `stats.steps` or as `stats["steps"]`.

    Attributes:
        steps: Time steps.
        iterations: Nonlinear iterations, those of repeated steps included.
        jacobians: Jacobians factored.
        unknowns: Basis functions with the corrections, or free fine dofs.
        corrections: Functions added for this problem's sources and initial state.
        promoted: V_H2 functions stepped implicitly.
        sampled_cells: Cells in the last sampling rule; zero without sampling.
        retrainings: How often sampling drifted, and steps were repeated.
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
    seconds: dict[str, float]

    def __getitem__(self, name: str) -> Any:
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


def describe_run(run: Any) -> dict[str, Any]:
    """The `stats` and the `options` of a `Run`."""
    system, context, V, rule = run.model.system, run.context, run.problem.V, run.model.rule
    coarse = isinstance(run.space, MultiscaleSpace)
    unknowns = count(system.comm, ~system.fixed)
    stats = Stats(
        steps=run.state.step,
        iterations=context.iterations,
        jacobians=context.jacobians,
        unknowns=unknowns,
        corrections=unknowns - run.space.dim if coarse else 0,
        promoted=count(system.comm, context.promoted),
        sampled_cells=0 if rule is None else V.mesh.comm.allreduce(len(rule.cells)),
        retrainings=run.retrainings,
        seconds=dict(run.watch.seconds),
    )
    options = {
        "t_start": run.clock.start,
        "t_end": run.time,
        "dt": run.clock.dt,
        "scheme": repr(run.scheme),
        "iteration": context.iteration,
        "petsc_options": dict(context.petsc_options),
        **(run.options if coarse else {}),
        "space": run.space.options if coarse else "fine",
        "cell_type": V.mesh.topology.cell_name(),
        "cells": V.mesh.topology.index_map(V.mesh.topology.dim).size_global,
        "degree": V.ufl_element().degree,
        "ranks": V.mesh.comm.size,
    }
    return {"stats": stats, "options": options}
