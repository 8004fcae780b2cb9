"""The errors and the warning that the package raises on purpose."""

from typing import Any


class PecemError(Exception):
    """Base of every error raised on purpose. It is raised on all ranks."""


class InputError(PecemError, ValueError):
    """An argument or an input file is wrong, or asks for what is not supported."""


class StorageError(PecemError):
    """A file cannot be written, or a stored one is damaged or belongs to something else."""


class UnstableStepError(InputError):
    """The time step is above the scheme's stability limit."""


class SteppingError(PecemError):
    """A run stopped before its end.

    Attributes:
        time: The last time reached.
        solution: The `Solution` up to that time, when the error comes from `solve`.
    """

    time: float = 0.0
    solution: Any = None


class DivergenceError(SteppingError):
    """The scheme or its nonlinear solver failed, though the equation may have a solution."""


class BlowUpError(SteppingError):
    """The solution of the equation itself grows without bound."""


class PecemWarning(UserWarning):
    """The run goes on, but its accuracy or speed is likely worse than intended."""
