"""The work that a multiscale run has spent, against what fine steps would have cost.

Work is counted in passes over the fine mesh, such as an assembly of the force or a solve, and not
in seconds. So a run decides alike on every machine.
"""

import math

import numpy as np

from ..reduction.reductor import Reductor
from ..schemes.base import Context
from ..schemes.window import Window

# The passes that it takes to assemble a Jacobian, and to factor a fine one.
_JACOBIAN, _FACTORS = 5, 15
# For each dof, a pass lasts as long as so many dense operations; reading an entry takes sixteen.
_OPERATIONS = 8000
# Even a short run may waste this much on learning.
_ALLOWANCE = 1000


class Account:
    """That of one run. An affine problem's functions last, and are always worth their cost.

    Attributes:
        steps_fine: The fine steps to take before the small space is tried again.
    """

    def __init__(self, reductor: Reductor | None, context: Context, outlook: float) -> None:
        self._reductor, self._context, self._outlook = reductor, context, outlook
        self.steps_fine = self._waste = self._saving = self._whole_run = self._stretch = 0.0
        self._opened, self._checks = np.zeros(2), 0.0

    def open(self) -> None:
        """Start a window."""
        self._opened = self._counts()
        if (reductor := self._reductor) is not None:
            self._checks = self._spent_on_checks(reductor)

    def _counts(self) -> np.ndarray:
        return np.array([self._context.iterations, self._context.linearisations])

    @property
    def jacobians(self) -> int:
        """Those that the window has taken so far."""
        return self._context.linearisations - self._opened[1]

    def _spent_on_checks(self, reductor: Reductor) -> float:
        fine, assembled = reductor.greedy.fine, reductor.estimator.assembled
        # The local functions are learnt, projected and factored about once a round of solves.
        local = 20 * reductor.basis.size**2 / (_OPERATIONS * reductor.full.dofs.total)
        return (
            fine.solves * (2 + local) + _FACTORS * fine.factorisations + assembled @ [1, _JACOBIAN]
        )

    def _steps(self) -> tuple[float, float]:
        """What the window's steps have cost, and what they would have on the fine space."""
        if (
            (reductor := self._reductor) is None
            or self.steps_fine
            or reductor.full.equations.is_affine
        ):
            return 0.0, 0.0
        C, (iterations, jacobians) = reductor.directions.C, self._counts() - self._opened
        entries = C.size if reductor.directions.are_few else C.shape[0] ** 1.5
        dense = entries * (32 * iterations + 4 * min(C.shape[1], 1000) * jacobians)
        assembly = (iterations + _JACOBIAN * jacobians) / (10 if reductor.is_sampled else 1)
        # What made these steps dear would make fine ones dear too.
        fine = 2 * iterations + (_JACOBIAN + _FACTORS) * jacobians
        return assembly + dense / (_OPERATIONS * reductor.full.dofs.total), fine

    @property
    def is_running_up(self) -> bool:
        """Whether the window has cost so much that it should be looked at now."""
        own, fine = self._steps()
        return bool(own - fine > _ALLOWANCE / (4 if self._is_separable else 10))

    @property
    def _is_separable(self) -> bool:
        return self._reductor is None or self._reductor.full.equations.is_separable

    @property
    def cannot_pay(self) -> bool:
        """Whether it runs up before its check, which would assemble every stage."""
        return not self._is_separable and self.is_running_up

    def charge(self, window: Window) -> None:
        """Count an attempt at a window, with its check."""
        own, self._saving = self._steps()
        if self._reductor is not None and own:
            self._waste += own + self._spent_on_checks(self._reductor) - self._checks
            self._whole_run = (
                self._saving * self._outlook / max(window.end.time - window.start.time, 1e-300)
            )

    def credit(self, window: Window) -> None:
        """Count the fine steps that an accepted window has saved, or has taken."""
        self._waste = max(self._waste - self._saving, 0)
        self.steps_fine = max(self.steps_fine - len(window.states), 0)

    @property
    def is_too_dear(self) -> bool:
        """Whether it has wasted half of what the whole run would cost on the fine space."""
        return self.cannot_pay or bool(
            self._waste > max(_ALLOWANCE, min(self._whole_run / 2, 4 * _ALLOWANCE))
        )

    def go_fine(self, for_good: bool) -> None:
        """Start a stretch that is long enough to make up for the waste, and ever longer."""
        self._stretch = max(2 * self._stretch, self._waste, _ALLOWANCE)
        self.steps_fine, self._waste = math.inf if for_good else self._stretch / 2, 0.0
