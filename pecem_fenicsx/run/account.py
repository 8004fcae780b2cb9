"""The work that a multiscale run has spent, against what fine steps would have cost.

Work is counted in passes over the fine mesh, such as an assembly of the force or a solve, and not
in seconds. So a run decides alike on every machine.
"""

import math

import numpy as np

from ..reduction.reductor import Reductor
from ..reduction.settings import Settings
from ..schemes.base import Context
from ..schemes.window import Window

# What a Jacobian costs to assemble and project, what a fine one costs to factor, and what a step on
# the cells of a rule costs beside one on all.
_JACOBIAN, _FACTORS, _SAMPLED = 6, 15, 0.1
# Even a short run may waste this much on learning.
_ALLOWANCE = 1000


class Account:
    """That of one run. An affine problem's functions last, and are always worth their cost.

    Attributes:
        steps_fine: The fine steps to take before the small space is tried again.
    """

    def __init__(self, reductor: Reductor | None, context: Context, settings: Settings) -> None:
        self._reductor, self._context = reductor, context
        self._outlook, self.steps_fine = settings.outlook, 0.0
        self._waste = self._fine_cost = self._whole_run = self._stretch = 0.0
        self._opened, self._checks = np.zeros(2), self._spent_on_checks()

    def _counts(self) -> np.ndarray:
        return np.array([self._context.iterations, self._context.linearisations])

    def _spent_on_checks(self) -> float:
        if (reductor := self._reductor) is None:
            return 0.0
        fine, assembled = reductor.greedy.fine, reductor.estimator.assembled
        return fine.solves + _FACTORS * fine.factorisations + assembled @ [1, _JACOBIAN]

    def open(self) -> None:
        """Start a window."""
        self._opened = self._counts()

    @property
    def jacobians(self) -> int:
        """Those that it has taken so far."""
        return self._context.linearisations - self._opened[1]

    def charge(self, window: Window) -> None:
        """Count an attempt at a window, with its check."""
        if (
            (reductor := self._reductor) is None
            or self.steps_fine
            or reductor.full.equations.is_affine
        ):
            return
        (iterations, jacobians), before, self._checks = (
            self._counts() - self._opened,
            self._checks,
            self._spent_on_checks(),
        )
        own = (iterations + _JACOBIAN * jacobians) * (_SAMPLED if reductor.is_sampled else 1)
        self._waste += own + max(self._checks - before, 0)
        # What made these steps dear would make fine ones dear too.
        self._fine_cost = 2 * iterations + _FACTORS * jacobians
        self._whole_run = (
            self._fine_cost * self._outlook / max(window.end.time - window.start.time, 1e-300)
        )

    def credit(self, window: Window) -> None:
        """Count the fine steps that an accepted window has saved, or has taken."""
        if self.steps_fine:
            self.steps_fine = max(self.steps_fine - len(window.states), 0)
        else:
            self._waste = max(self._waste - self._fine_cost, 0)

    @property
    def is_too_dear(self) -> bool:
        """Whether it has wasted as much as the whole run would cost on the fine space."""
        return bool(self._waste > max(_ALLOWANCE, self._whole_run))

    def go_fine(self, for_good: bool) -> None:
        """Start a stretch that is long enough to make up for the waste, and ever longer."""
        self._stretch = max(2 * self._stretch, self._waste, _ALLOWANCE)
        self.steps_fine, self._waste = math.inf if for_good else self._stretch / 4, 0.0
