"""How a run takes its steps, and the error in time of those that it chooses."""

from dataclasses import replace

import numpy as np

from ..problem.clock import Clock
from ..problem.events import Events
from ..problem.problem import Problem
from ..reduction.estimate import Estimate
from ..reduction.settings import Settings
from ..schemes.stepping import ChosenSteps, GivenSteps
from ..schemes.window import Window
from ..support.parallel import summed
from ..systems.measure import Measure


def pacing(
    problem: Problem, settings: Settings, threshold: float | None
) -> tuple[Settings, Clock, GivenSteps | ChosenSteps]:
    """The settings with any breaks that the data turn out to have, the clock, and the steps.

    Chosen steps start from `threshold`, over the tolerance, if there is one.
    """
    timeline, events = settings.timeline, None
    clock = Clock(problem, timeline.start, timeline.breaks.tolist())
    clock.survey(timeline.start + share * settings.outlook for share in (0.013, 0.29, 0.61, 1.0))
    pace: GivenSteps | ChosenSteps = GivenSteps(timeline)
    if (tol := settings.tol) is not None and timeline.dt is None:
        if problem.is_unsteady:
            events = Events(clock, timeline)
            settings = replace(settings, timeline=events.timeline)
            clock.breaks = events.timeline.breaks.tolist()
        pace = ChosenSteps(
            settings.timeline, events, tol, settings.scheme.order, settings.every_step
        )
        if threshold is not None:
            pace.threshold = threshold * tol
    clock.set(timeline.start, later=True)
    return settings, clock, pace


def add_time_error(
    estimate: Estimate,
    window: Window,
    halved: Window,
    measure: Measure,
    first_lead: np.ndarray | None,
    order: int,
) -> None:
    """Richardson's estimate: with halved steps, a scheme of order p has 2^-p of the error.

    A *lead* is the window's state less the halved one's. `first_lead` is that at their start.
    """
    target, system = estimate.target, window.system
    if halved.failure is not None:
        # From there on, nothing is known of the solution.
        estimate.in_time = np.ones(target.scales.shape)
        return
    halved.failure = window.failure
    # A stiff problem's order can be somewhat lower.
    scales = target.scales * (2**order - 1) / 1.2
    leads = np.array([window.states[step].x - halved.states[step].x for step in target.steps])
    readings = summed(system.comm, (system.space.frame.readings(target.gauges) @ leads.T).T)
    estimate.in_time = np.hstack([measure.norms(leads), np.abs(readings)]) / scales
    if first_lead is not None:
        inherited = measure.norms(first_lead[None]) / scales[0, : len(target.top)]
        estimate.inherited = float(inherited.max())
