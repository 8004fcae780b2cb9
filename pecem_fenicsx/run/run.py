"""The loop: step, check, improve, repeat."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..control.check import Checker
from ..control.events import Events
from ..control.learning import learn
from ..control.learnt import Learnt
from ..control.march import march
from ..control.model import Model
from ..control.rehearsal import rehearse
from ..control.remedies import Outcome, Remedies
from ..control.responses import add_responses, has_responses
from ..control.settings import DEFAULT_TOL, Settings, Space
from ..control.stepping import ChosenSteps, GivenSteps
from ..control.timeline import SLACK
from ..control.verdict import Verdict
from ..control.window import Position, Window
from ..problem.clock import Clock, Outdated
from ..problem.problem import Problem
from ..schemes.base import Split, State
from ..support.errors import InputError
from ..support.linalg import count
from ..support.progress import Progress
from .observers import Observed, Observers
from .record import Entry, Record

# Functions that are said not to change are still looked at this often.
_STEPS_OF_TRUST = 100
# Without control, sampling may move the solution by this much.
_DRIFT = 8e-5
_SURVEY = 32

# Says, given the number of a step and its time, whether a window must end there.
type Due = Callable[[int, float], bool]


class Run:
    """A run in progress. `solve` and `Stepper` drive it.

    Attributes:
        position: The last accepted state.
        ended: The window whose failure ends the run, once its steps are accepted.
        rejected: Steps that were repeated.
    """

    position: Position

    def __init__(
        self,
        problem: Problem,
        space: Space,
        settings: Settings,
        observe: Observed | None = None,
        learnt: Learnt | None = None,
        progress: bool | None = False,
    ) -> None:
        self.watch = Progress(problem.comm, progress)
        with self.watch.stage("set-up"):
            self.settings, self.clock, self.pace = _pacing(problem, settings, learnt)
            self.observers = Observers(observe, self.clock, settings.every_step)
            self.model = Model(self.clock, space, self.settings, learnt)
        self.timeline, self.tol = self.settings.timeline, settings.tol or DEFAULT_TOL
        self.checker = Checker(self.model, knows_steps=learnt is not None)
        self.record = Record(self.timeline.saves)
        self.remedies = Remedies(self.model, self.pace, self.tol, self.watch)
        if learnt is not None and settings.tol is not None and settings.may_lag_less:
            self.remedies.implicit_until = learnt.implicit_until
        if learnt is not None:
            self.remedies.needed = learnt.needed
        self.ended: Window | None = None
        self.split: Split | None = None
        self.rejected, self.gamma, self.energy_error = 0, 0.0, 0.0
        self._is_new = learnt is None or self._lacks_rule()

    def next_window(self, until: float, is_due: Due = lambda *_: False) -> tuple[Window, Verdict]:
        """Some steps towards a time, within the tolerance if any remedy gets them there."""
        while True:
            try:
                window = self._step(until, is_due)
                verdict = self._check(window)
                if self.remedies.passes(verdict):
                    return window, verdict
                outcome = self._improve(window, verdict)
            except Outdated:
                self._catch_up(until)
                continue
            if outcome is Outcome.ACCEPT:
                return window, verdict
            self.rejected += len(window.states)
            if outcome is Outcome.RESTART:
                self._return_to_origin()

    def accept(self, window: Window, verdict: Verdict, steps: range) -> None:
        """Make some steps of a window part of the run."""
        system, errors, model = window.system, verdict.stated, self.model
        for step in steps:
            state, split = window.states[step], window.splits[step]
            entry = Entry(
                state.time,
                abs(state.motion) ** 0.5 / state.dt,
                window.potentials[step] if window.potentials else 0.0,
                0.0 if split is None else state.motion / (2 * state.dt),
                float(errors[step]),
                model.on_fine and model.multiscale is not None,
            )
            self.record.add(
                entry, self.observers(system, state), state, system.space.frame, SLACK * state.dt
            )
            if self.is_unchecked:
                self.record.mark(state)
            self.split = split or self.split
        if steps:
            last = steps[-1]
            error = partial(verdict.error_after, last)
            self.position = Position(
                window.states[last], system.space.frame, verdict.peaks[last], error
            )
            self.energy_error = verdict.energy_error(last)
            if self.record.steps % _STEPS_OF_TRUST < len(steps) or self.time == self.timeline.end:
                self.clock.check_promise(self.time)
        if steps.stop == len(window.states):
            self.remedies.accepted(window, verdict)
            if window.failure is not None and not self.remedies.cure(window.failure):
                self.ended = window

    @property
    def time(self) -> float:
        """That of the last accepted state."""
        return self.position.state.time

    @property
    def is_unchecked(self) -> bool:
        """Whether the run has an error that it does not estimate as it goes."""
        return self.settings.tol is None and self.model.multiscale is not None

    def begin(self) -> None:
        """Start from the problem's initial state."""
        model, start = self.model, self.timeline.start
        self.clock.set(start, later=True)
        values = model.initial_values()
        with self.watch.stage("projection"):
            self.position = model.adopt(Position(State.at_rest(values, start), model.fine_frame))
            system, state = model.system, self.position.state
            with np.errstate(all="ignore"):
                terms = system.force(state.x) + system.stored(state.x)
                potential = system.energy(state.x) if model.equations.has_energy else 0.0
        if count(system.comm, ~np.isfinite(terms)):
            raise InputError(
                "f, g or the storage is NaN or infinite at the initial state. Check their data, "
                "and guard any division, root or logarithm in them."
            )
        slack = SLACK * (self.timeline.dt or 1e-3 * self.settings.outlook)
        entry = Entry(start, potential=potential)
        self.record.add(entry, self.observers(system, state), state, self.position.frame, slack)
        if self.is_unchecked and not model.adds_functions:
            missed = values - self.position.frame.values(state.x)
            self.position = replace(self.position, error=lambda: missed)
        self.set_origin()

    def set_origin(self) -> None:
        """Let no restart go back beyond the present, whose past data may be gone."""
        self.origin = self.position, self.record.steps, len(self.record.saved)
        self.record.marks = {self.record.steps: self.position.state} if self.is_unchecked else {}
        self.ended = None

    def _return_to_origin(self) -> None:
        self.position, steps, saved = self.origin
        self.rejected += self.record.steps - steps
        self.record.rewind(steps, saved)

    def _lacks_rule(self) -> bool:
        if self.model.multiscale is None:
            return False
        sampler = self.model.sampler
        return sampler.is_on and bool(self.model.equations.nonlinear) and sampler.rule is None

    def _rehearse(self) -> None:
        # Large steps would see little of data that change their shape.
        is_futile = not self.model.equations.is_separable and self.settings.tol is not None
        if self.model.on_fine or (is_futile and not self._lacks_rule()):
            return
        self.position = self.model.adopt(self.position)
        if self.settings.tol is not None and has_responses(self.model):
            with self.watch.stage("corrections"):
                add_responses(self.model, self.position.state, self.tol)
            self.remedies.needed = self.model.projected.frame.added.count
        else:
            rehearse(self.model, self.position.state, self.tol, self.remedies.heed, self.watch)

    def _step(self, until: float, is_due: Due) -> Window:
        model, remedies, pace = self.model, self.remedies, self.pace
        if model.equations.is_outdated:
            raise Outdated
        if self._is_new and (self.settings.correct_source or self._lacks_rule()):
            self._rehearse()
        self._is_new = False
        remedies.prepare()
        self.position = model.adopt(self.position)
        if not model.on_fine and self._lacks_rule() and self.settings.tol is None:
            model.sampler.stop()
            model.use(model.projected)
        # On a small space the fine one is the better cure for a failure than a cut step.
        has_cure = (
            not model.on_fine and self.settings.tol is not None and self.settings.may_lag_less
        )
        model.context.patience = 10 if has_cure else None
        if isinstance(pace, ChosenSteps):
            pace.begin(model.measure, self.position.peaks)
        else:
            pace.cuts = not has_cure

        def close_if_full(window: Window) -> bool:
            if is_due(self.record.steps + len(window.states), window.end.time):
                return True
            full = remedies.is_full(window, self.checker.estimator.most_marks)
            if full and not (model.on_fine or self.settings.every_step):
                window.end_at_a_late_break(self.timeline.breaks)
            return full

        with self.watch.stage("steps"):
            start = self.position.state
            return march(model.integrators, pace, remedies.scheme_at, start, until, close_if_full)

    def _check(self, window: Window) -> Verdict:
        model, steps = self.model, len(window.states)
        if not steps or (model.multiscale is None and not self.settings.chooses_steps):
            return Verdict.clean(steps)
        with self.watch.stage("checks"), np.errstate(all="ignore"):
            if self.settings.tol is not None:
                return self.checker(
                    window,
                    self.position,
                    self._judged(window),
                    self.remedies.aim,
                    bool(self.observers.names),
                )
            verdict = Verdict.clean(steps)
            if model.sampler.rule is not None and model.equations.nonlinear:
                looked_at = (window.states[n] for n in {steps // 8, steps // 2, steps - 1})
                verdict.is_sure = all(
                    model.sampler.drift(window.system, s) <= _DRIFT for s in looked_at
                )
            return verdict

    def _improve(self, window: Window, verdict: Verdict) -> Outcome:
        if window.failure is not None and self.model.on_fine:
            return Outcome.ACCEPT
        if self.settings.tol is not None:
            return self.remedies.improve(window, verdict, self.record.steps > self.origin[1])
        # Without control, only the sampling rule is watched.
        if self.model.sampler.fittings > 3 + self.record.steps // 256 or window.failure:
            self.model.sampler.stop()
            self.model.use(self.model.projected)
        else:
            learn(self.model, window, verdict, self.tol, self.watch)
        return Outcome.REPEAT

    def _judged(self, window: Window) -> np.ndarray:
        """The steps at or around the times to save, and the last."""
        times = np.array([state.time for state in window.states])
        if self.settings.every_step:
            return np.arange(len(times))
        saves, slack = self.timeline.saves, SLACK * min(state.dt for state in window.states)
        saves = saves[(window.start.time + slack < saves) & (saves < times[-1])]
        around = [times.searchsorted(saves - slack), times.searchsorted(saves + slack) - 1]
        return np.union1d(np.concatenate(around).clip(min=0), [len(times) - 1])

    def _catch_up(self, until: float) -> None:
        """Make the system anew for what the data have turned out to do."""
        ahead = min(until, self.time + self.remedies.length * (self.timeline.dt or math.inf))
        with self.watch.stage("set-up"):
            self.model.renew(np.linspace(self.time, ahead, _SURVEY + 1)[1:].tolist())


def _pacing(
    problem: Problem, settings: Settings, learnt: Learnt | None
) -> tuple[Settings, Clock, GivenSteps | ChosenSteps]:
    """The settings with any breaks that the data turn out to have, the clock, and the steps."""
    timeline, events = settings.timeline, None
    clock = Clock(problem, timeline.start, timeline.breaks.tolist())
    clock.survey(timeline.start + share * settings.outlook for share in (0.013, 0.29, 0.61, 1.0))
    if (tol := settings.tol) is None or timeline.dt is not None:
        return settings, clock, GivenSteps(timeline)
    if problem.is_unsteady:
        events = Events(clock, timeline)
        settings = replace(settings, timeline=events.timeline)
        clock.breaks = events.timeline.breaks.tolist()
    pace = ChosenSteps(settings.timeline, events, tol, settings.scheme.order, settings.every_step)
    if learnt is not None and learnt.threshold is not None:
        pace.threshold = learnt.threshold * tol
    return settings, clock, pace
