"""What one run hands on to the next."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from ..space.multiscale import MultiscaleSpace
from ..systems.projected import ProjectedFrame
from ..systems.sampled import Rule
from .error_basis import ErrorBasis
from .global_solver import GlobalSolvers
from .linearisation import Node


@dataclass
class Workshop:
    """What checks need on the fine mesh. It is large, and all of it can be made again.

    Attributes:
        basis: W, while the space that it completes is unchanged.
        node: The last linearisation of the rest.
    """

    solvers: GlobalSolvers
    basis: ErrorBasis | None = None
    node: Node | None = None

    def forget_linearisation(self) -> None:
        """Drop all that was made at states which have proved far off."""
        self.basis = self.node = None
        self.solvers.forget()


# A sweep may keep all its solutions, so a space holds only the workshop of its latest run.
WORKSHOPS: WeakKeyDictionary[MultiscaleSpace, Workshop] = WeakKeyDictionary()


@dataclass(frozen=True)
class Learnt:
    """The outcome of a run's remedies.

    Attributes:
        threshold: The one that chose good steps, over the tolerance.
        implicit_until: The time up to which the split lagged too much.
        needed: How many added functions the problem is known to need.
    """

    frame: ProjectedFrame | None
    rule: Rule | None
    threshold: float | None
    implicit_until: float
    needed: int = 0
