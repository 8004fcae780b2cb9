"""Partially explicit multiscale time stepping for high-contrast media."""

# ruff: noqa: E402
from ._stack import check_stack

check_stack()

from .io.fields import read_field
from .io.grids import cell_field
from .io.meshes import read_mesh, read_reservoir
from .io.plots import plot_fields
from .io.zones import zone_field
from .problem.points import point_source
from .problem.problem import Problem
from .problem.wells import well_index
from .queries.forward_model import ForwardModel
from .queries.steady import solve_steady
from .reduction.norms import relative_errors
from .run.solution import Solution
from .run.solve import solve, stability
from .run.stepper import Stepper
from .run.summary import package_version
from .schemes.backward_euler import BackwardEuler
from .schemes.forward_euler import ForwardEuler
from .schemes.partially_explicit import PartiallyExplicit
from .schemes.sdirk2 import SDIRK2
from .space.build import build_space
from .space.loading import load_space
from .support.errors import (
    BlowUpError,
    DivergenceError,
    InputError,
    PecemError,
    PecemWarning,
    StorageError,
    UnstableStepError,
)
from .support.parallel import abort_on_uncaught_errors

abort_on_uncaught_errors()

__version__ = package_version()
__all__ = [
    "SDIRK2",
    "BackwardEuler",
    "BlowUpError",
    "DivergenceError",
    "ForwardEuler",
    "ForwardModel",
    "InputError",
    "PartiallyExplicit",
    "PecemError",
    "PecemWarning",
    "Problem",
    "Solution",
    "Stepper",
    "StorageError",
    "UnstableStepError",
    "build_space",
    "cell_field",
    "load_space",
    "plot_fields",
    "point_source",
    "read_field",
    "read_mesh",
    "read_reservoir",
    "relative_errors",
    "solve",
    "solve_steady",
    "stability",
    "well_index",
    "zone_field",
]
