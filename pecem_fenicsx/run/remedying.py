"""The changes to a run after a window or a step has failed. The policy says which to try."""

from typing import TYPE_CHECKING

import numpy as np

from ..reduction.estimate import Estimate
from ..reduction.policy import Attempt, Remedy
from ..reduction.reductor import Reductor
from ..schemes.stepping import ChosenSteps
from ..schemes.window import Window
from ..support.errors import UnstableStepError

if TYPE_CHECKING:
    from .run import Run

SHORT_WINDOW, _MOST_RESTARTS = 32, 3
# After these, a window's next error says whether they have helped.
REPEATED = (Remedy.EXTEND, Remedy.EXTEND_AND_STOP_SPLITTING, Remedy.SHORTEN_STEPS)


def attempt_of(estimate: Estimate, tol: float) -> Attempt:
    """What the policy needs to know of a window that has failed."""
    errors = estimate.worst, np.max(estimate.in_time), estimate.inherited
    worst, in_time, inherited = (float(error / tol) for error in errors)
    return Attempt(worst, in_time, inherited, estimate.is_sure, estimate.is_hopeless)


def applied(run: "Run", remedy: Remedy, window: Window, estimate: Estimate, aim: float) -> bool:
    """Make a change, and say whether it could be made."""
    model, pace, order = run.model, run.pace, run.settings.scheme.order
    if remedy is Remedy.EXTEND_AND_STOP_SPLITTING:
        if window.split is None or not run.may_step_fine:
            return False
        run.splits, remedy = False, Remedy.EXTEND
    if remedy is Remedy.EXTEND and isinstance(model, Reductor):
        with run.watch.stage("corrections"), np.errstate(all="ignore"):
            run.position = model.extend(window, estimate, run.position, aim)
    elif remedy is Remedy.STOP_SAMPLING and isinstance(model, Reductor) and model.is_sampled:
        model.stop_sampling()
    elif remedy is Remedy.SHORTEN_STEPS and isinstance(pace, ChosenSteps):
        # The local error that chooses the steps is of second order, whatever the scheme's.
        wanted = run.tol / 3 / np.max(estimate.in_time)
        return pace.tighten(float(np.clip(wanted ** (2 / order), 1 / 30, 0.6)))
    elif remedy is Remedy.SHORTEN_WINDOW and len(window.states) > 4:
        run.length = max(len(window.states) // 4, 4)
    elif remedy is Remedy.STEP_FINE and run.may_step_fine:
        go_fine(run)
    elif remedy is Remedy.RESTART_FINE and run.may_step_fine:
        _return_to_origin(run)
        go_fine(run, for_good=True)
    elif remedy is Remedy.RESTART_WITH_SHORTER_STEPS and isinstance(pace, ChosenSteps):
        if run.record.steps == run.origin[1] or run.restarts == _MOST_RESTARTS:
            return False
        run.restarts += 1
        _return_to_origin(run)
        pace.tighten(1 / 8)
    else:
        return False
    return True


def go_fine(run: "Run", for_good: bool = False) -> None:
    """Take fine steps for a while, from the corrected state."""
    assert run.reductor is not None
    run.position = run.reductor.adopt(run.position, corrected=True)
    run.account.go_fine(for_good)
    run.length = SHORT_WINDOW


def cure(run: "Run", window: Window) -> bool:
    """Change what may have made a step fail. Returns whether there was anything to change."""
    if run.may_step_fine and not isinstance(window.failure, UnstableStepError):
        go_fine(run)
    elif isinstance(run.model, Reductor) and run.model.is_sampled:
        run.model.stop_sampling()
    else:
        return False
    return True


def _return_to_origin(run: "Run") -> None:
    run.position, steps, saved = run.origin
    run.rejected += run.record.steps - steps
    run.record.rewind(steps, saved)
