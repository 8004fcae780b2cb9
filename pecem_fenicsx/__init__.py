"""Partially explicit multiscale time stepping for high-contrast media."""

# ruff: noqa: E402
from ._stack import check_stack

check_stack()

from .errors import (
    BlowUpError,
    DivergenceError,
    InputError,
    PecemError,
    PecemWarning,
    StorageError,
    UnstableStepError,
)
from .io.fields import read_field
from .io.grids import cell_field
from .io.meshes import read_mesh, read_reservoir
from .norms import relative_errors
from .parallel import abort_on_uncaught_errors
from .plots import plot_fields
from .problem import Problem
from .schemes.backward_euler import BackwardEuler
from .schemes.forward_euler import ForwardEuler
from .schemes.partially_explicit import PartiallyExplicit
from .solve import Stepper, solve, stability
from .space.build import build_space
from .space.loading import load_space
from .stepping.solution import Solution
from .stepping.summary import package_version

abort_on_uncaught_errors()

__version__ = package_version()
__all__ = [
    "BackwardEuler",
    "BlowUpError",
    "DivergenceError",
    "ForwardEuler",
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
    "read_field",
    "read_mesh",
    "read_reservoir",
    "relative_errors",
    "solve",
    "stability",
]
