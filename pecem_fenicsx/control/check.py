"""The check of a window: its error against the fine solution, step by step, and the causes."""

from mpi4py import MPI

import numpy as np

from ..support.parallel import summed
from ..systems.projected import ProjectedSpace
from .estimate import MISSED, Estimator
from .growth import MOST_GROWTH, amplification
from .model import Model
from .time_error import shadow_errors
from .verdict import PASS, Verdict
from .window import Position, Window

# Bounds take fine work, so they are checked at only so many steps of a window.
_BOUNDS_CHECKED = 7


class Checker:
    """Checks the windows of one run. If it `knows_steps` that serve, the space is judged first."""

    def __init__(self, model: Model, knows_steps: bool = False) -> None:
        self._model, settings = model, model.settings
        self._scheme, self._chooses_steps = settings.implicit_scheme, settings.chooses_steps
        self._end, self._knows_steps = settings.timeline.end, knows_steps
        self.estimator = Estimator(model)

    def __call__(
        self, window: Window, before: Position, judged: np.ndarray, tol: float, observed: bool
    ) -> Verdict:
        """Check a window from a position. If it is `observed`, other steps count too."""
        verdict, carried = self.blank(window, before.peaks, judged), before.error()
        if observed:
            verdict.judge_between()
        if not isinstance(window.system.space, ProjectedSpace):
            if self._chooses_steps or carried is not None:
                self._shadow(window, verdict, carried)
            return verdict
        if (growth := amplification(window, verdict.peaks, self._end)) > MOST_GROWTH:
            verdict.is_sure, verdict.is_hopeless = False, True
            return verdict
        self.estimator.estimate(window, verdict, carried, tol, MISSED * tol / growth)
        if self._model.equations.is_lumped and verdict.within(tol):
            verdict.overshoot = self._overshoot(window, verdict)
        if (
            self._chooses_steps
            and verdict.is_sure
            and verdict.worst() < (PASS if self._knows_steps else 4) * tol
        ):
            self._shadow(window, verdict, None)
        return verdict

    def _overshoot(self, window: Window, verdict: Verdict) -> float:
        """Lumping is for bounds, and the norms hardly see a bound broken inside a barrier."""
        frame, comm, worst = window.system.space.frame, self._model.joiner.comm, 0.0
        order = np.argsort(verdict.in_space[verdict.judged, 1])[-_BOUNDS_CHECKED:]
        for step in verdict.judged[order].tolist():
            ours, error = frame.values(window.states[step].x), verdict.error_after(step)
            both = np.array([ours, ours if error is None else ours + error])
            tops = np.array(
                [both.max(axis=1, initial=-np.inf), (-both).max(axis=1, initial=-np.inf)]
            )
            tops = summed(comm, tops, MPI.MAX)
            span = tops[:, 1].sum() + verdict.peaks[step, 1] / self._model.level.volume**0.5
            worst = max(worst, float((tops[:, 0] - tops[:, 1]).max() / span))
        return worst

    def blank(self, window: Window, earlier: np.ndarray, judged: np.ndarray) -> Verdict:
        """A verdict with no errors yet, and the peaks that follow some earlier ones."""
        sizes = self._model.measure.sizes(np.array([s.x for s in (window.start, *window.states)]))
        peaks = np.maximum(np.maximum.accumulate(sizes), earlier)[1:]
        zeros = np.zeros(sizes[1:].shape)
        return Verdict(
            judged, sizes[1:], peaks, zeros, zeros, zeros[:, 0], measure=self._model.measure
        )

    def _shadow(self, window: Window, verdict: Verdict, carried: np.ndarray | None) -> None:
        model, scheme = self._model, self._scheme
        errors = shadow_errors(window, model.integrators, scheme, self._chooses_steps, carried)
        verdict.in_time = model.measure.norms(errors) / verdict.scales
        if carried is not None:
            start = (model.measure.norms(carried[None]) / verdict.scales).max(axis=1)
            whole = verdict.in_time.max(axis=1)
            verdict.inherited = np.minimum(start, whole) if self._chooses_steps else whole
        frame, in_space = window.system.space.frame, verdict.error_after

        def error_after(step: int) -> np.ndarray:
            known = in_space(step)
            return frame.values(errors[step]) + (0 if known is None else known)

        verdict.error_after = error_after
