"""Noticing that u has left the range in which its storage rises."""

from mpi4py import MPI

import numpy as np

from ..support.linalg import Matrix
from ..support.parallel import anywhere, warn
from ..systems.fine import FineSpace
from ..systems.system import System
from .base import Context

# A fall counts from this share of the steepest rise on.
_NOTICEABLE = 1e-6


def watch_storage(system: System, recent: Matrix, x: np.ndarray, context: Context) -> None:
    """Warn if ds/du < 0 at a fine state. It is assembled only if a `recent` one is suspect."""
    if system.equations.stores_linearly or not isinstance(system.space, FineSpace):
        return
    if "storage" in context.warned or not _falls(system, recent):
        return
    if _falls(system, system.capacity(x)):
        context.warned.add("storage")
        warn(
            system.comm,
            "u has reached values at which the storage falls as u rises, so the result may mean "
            "nothing. If a front has overshot, pass lumped=True or refine the mesh. Otherwise, "
            "extend the law so that it never falls.",
        )


def _falls(system: System, capacity: Matrix) -> bool:
    slopes = capacity.diagonal()[~system.fixed]
    steepest = system.comm.allreduce(slopes.max(initial=0.0), op=MPI.MAX)
    return anywhere(system.comm, (slopes < -_NOTICEABLE * steepest).any())
