"""The loop: project, step, estimate, and either accept or extend."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..problem.clock import Outdated
from ..problem.problem import Problem
from ..reduction.estimate import PASS, Estimate, Position
from ..reduction.full import FullModel
from ..reduction.knowledge import Knowledge, take_leftovers
from ..reduction.policy import Attempt, aim_after, remedies
from ..reduction.reductor import Reductor
from ..reduction.settings import Settings, Space
from ..schemes.base import Context, Scheme, Split, State
from ..schemes.march import halved, march
from ..schemes.stepping import ChosenSteps
from ..schemes.window import Window
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.linalg import count
from ..support.progress import Progress
from ..systems.measure import offset_of
from .account import Account
from .judging import Checked, largest_miss, saved_steps, stated_errors, target_of
from .observers import Observed, Observers
from .pacing import add_time_error, pacing
from .record import Entry, Record
from .remedying import REPEATED, SHORT_WINDOW, applied, attempt_of, cure, go_fine

# The steps in a first window and in any, and the entries of all their states.
_FIRST_WINDOW, _LONGEST_WINDOW, _ENTRIES_HELD = 128, 4096, 1e7
# Past this many Jacobians in a window, keeping the split stable costs more than it saves.
_DEAR_SPLIT = 8
# Without control, sampling may move the solution by this much.
_DRIFT = 8e-5
# Functions that are said not to change are still looked at this often.
_STEPS_OF_TRUST = 100

# Says, given the number of a step and its time, whether a window must end there.
type Due = Callable[[int, float], bool]


@dataclass(frozen=True)
class Learnt:
    """What a run hands on to the next.

    Attributes:
        threshold: The one that chose good steps, over the tolerance.
        splits: Whether the split has served.
        length: That of the next window.
    """

    knowledge: Knowledge | None
    threshold: float | None
    splits: bool
    length: int


class Run:
    """A run in progress. `solve`, `Stepper` and `ForwardModel` drive it.

    Attributes:
        position: The last accepted state.
        length: The most steps in the next window.
        ended: The window whose failure ends the run, once its steps are accepted.
        rejected: Steps that were repeated.
        miss: The size and the time of the largest error so far.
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
        offset: float | None = None,
    ) -> None:
        self.watch = Progress(problem.comm, progress)
        self.space = space if isinstance(space, MultiscaleSpace) else None
        with self.watch.stage("set-up"):
            self.settings, self.clock, self.pace = pacing(
                problem, settings, learnt.threshold if learnt else None
            )
            settings, self.timeline = self.settings, self.settings.timeline
            if offset is None:
                has_offset = not problem.V.value_shape and (
                    settings.adds_functions or self.space is None
                )
                offset = offset_of(problem.u.x.array, problem.comm) * has_offset
            self.context = Context(settings.options, settings.iteration)
            leftovers = take_leftovers(self.space)
            products = self.space.products if self.space else None
            self.full = FullModel(
                self.clock,
                self.context,
                offset,
                products,
                leftovers.assembled if leftovers else None,
            )
            self.observers = Observers(observe, self.clock, self.full.dofs, settings.every_step)
            self.reductor: Reductor | None = None
            if self.space is not None:
                known, traces = learnt.knowledge if learnt else None, self.observers.traces
                self.reductor = Reductor(self.full, self.space, settings, known, leftovers, traces)
        self.tol = settings.tol or _DRIFT / PASS
        self.record = Record(self.timeline)
        self.account = Account(self.reductor, self.context, settings.outlook)
        equations = self.full.equations
        switches = not all(term.is_steady for term in equations.operators)
        # Where repeating a window is dear, the space learns most from a short one.
        is_dear = switches or not (equations.is_affine or self.reductor is None)
        self.length = (learnt.length if learnt else _FIRST_WINDOW) if is_dear else _LONGEST_WINDOW
        if settings.every_step or not equations.is_separable:
            self.length = SHORT_WINDOW
        # A budget must balance, and an operator that switches would make the split choose anew.
        self.splits = not (self.observers.traces or switches) and (learnt is None or learnt.splits)
        self.ended: Window | None = None
        self.split: Split | None = None
        self.rejected = 0
        self.restarts = 0
        self.gamma = 0.0
        self.energy_error = 0.0
        self.miss = (0.0, 0.0)

    def next_window(self, until: float, is_due: Due = lambda *_: False) -> Checked:
        """Some steps towards a time, within the tolerance if any remedy gets them there."""
        attempts: list[Attempt] = []
        # Between windows, a caller may have changed what `update` does.
        self.full.terms.forget()
        while True:
            try:
                window = self._step(until, is_due)
                aim = self.tol * aim_after(attempts)
                checked, estimate = self._estimate(window, aim)
                self.account.charge(window)
                if estimate is None or estimate.within(self.tol) or self.context.above_limit:
                    return checked
                # Shorter steps confirm a blow-up, but none are short enough for its last state.
                ends_run = attempts and window.failure is not None and self.model is self.full
                if ends_run and estimate.errors[:-1].max(initial=0) <= PASS * self.tol:
                    return checked
                attempts.append(attempt_of(estimate, self.tol))
                for remedy in remedies(attempts, self.account.is_too_dear):
                    if applied(self, remedy, window, estimate, aim):
                        attempts = attempts if remedy in REPEATED else []
                        break
                else:
                    return checked
                self.rejected += len(window.states)
            except Outdated:
                self._catch_up(until)

    def accept(self, checked: Checked, steps: range) -> None:
        """Make some steps of a window part of the run."""
        window, system = checked.window, checked.window.system
        on_fine = self.space is not None and self.model is self.full
        for step in steps:
            state, is_split = window.states[step], window.splits[step]
            potential = window.potentials[step] if window.potentials else 0.0
            speed = abs(state.motion) ** 0.5 / state.dt
            lag = is_split * state.motion / (2 * state.dt)
            error = math.hypot(checked.errors[step, 0], self.position.lasting)
            entry = Entry(state.time, speed, potential, lag, error, on_fine, is_split)
            self.record.add(entry, self.observers(system, state), state, system.space.frame)
            if self.is_unchecked:
                self.record.mark(state, system.space.frame)
        if steps:
            self.position = checked.position(steps[-1])
            self.energy_error = checked.errors[steps[-1], 1]
            self.split = window.split or self.split
            self.miss = max(self.miss, (math.hypot(checked.miss, self.position.lasting), self.time))
            if self.record.steps % _STEPS_OF_TRUST < len(steps) or self.time == self.timeline.end:
                self.clock.check_promise(self.time)
        if steps.stop == len(window.states):
            self.account.credit(window)
            if len(window.states) >= 0.75 * self.length:
                self.length = min(4 * self.length, _LONGEST_WINDOW)
            if window.failure is not None and not cure(self, window):
                self.ended = window
            elif self.may_step_fine and self.account.is_too_dear:
                go_fine(self)

    @property
    def model(self) -> Reductor | FullModel:
        """What is stepped now."""
        return self.full if self.reductor is None or self.account.steps_fine else self.reductor

    @property
    def time(self) -> float:
        """That of the last accepted state."""
        return self.position.state.time

    @property
    def is_unchecked(self) -> bool:
        """Whether the run has an error that it does not estimate as it goes."""
        return self.settings.tol is None and self.space is not None

    @property
    def learnt(self) -> Learnt:
        """What it has to hand on."""
        threshold = self.pace.threshold / self.tol if isinstance(self.pace, ChosenSteps) else None
        return Learnt(
            self.reductor.knowledge if self.reductor else None,
            threshold,
            self.splits,
            max(self.length, _FIRST_WINDOW),
        )

    def begin(self) -> None:
        """Start from the problem's initial state."""
        start, full = self.timeline.start, self.full
        with self.watch.stage("projection"):
            self.position = Position(
                State.at_rest(full.start[: full.dofs.owned], start), full.frame
            )
            if self.reductor is not None:
                self.position = self.reductor.first_position(start)
            system, state = self.model.project().system, self.position.state
            self.clock.set(start, later=True)
            with np.errstate(all="ignore"):
                terms = system.force(state.x) + system.stored(state.x)
                potential = system.energy(state.x) if full.equations.has_energy else 0.0
        if count(system.comm, ~np.isfinite(terms)):
            raise InputError(
                "f, g or the storage is NaN or infinite at the initial state. Check their data, "
                "and guard any division, root or logarithm in them."
            )
        self.record.add(
            Entry(start, potential=potential),
            self.observers(system, state),
            state,
            self.position.frame,
        )
        self.set_origin()

    def set_origin(self) -> None:
        """Let no restart go back beyond the present, whose past data may be gone."""
        self.origin, self.ended = (self.position, self.record.steps, len(self.record.saved)), None
        if self.is_unchecked:
            self.record.marks = {self.record.steps: (self.position.state, self.position.frame)}

    def _scheme(self) -> Scheme:
        """That of the next step. Under control, a split that may be promoted may be given up."""
        settings, model = self.settings, self.model
        if settings.tol is None or not settings.may_lag_less:
            return settings.scheme
        self.splits &= self.account.jacobians <= _DEAR_SPLIT
        splits = self.splits and isinstance(model, Reductor) and model.has_paper
        return settings.scheme if splits else settings.implicit_scheme

    @property
    def may_step_fine(self) -> bool:
        """Whether fine steps could take the place of the present ones."""
        return (
            self.model is not self.full
            and self.settings.tol is not None
            and self.settings.may_lag_less
        )

    def _step(self, until: float, is_due: Due) -> Window:
        if self.full.equations.is_outdated:
            raise Outdated
        if self.model is not self.full:
            self.full.release()
        model, pace = self.model, self.pace
        with self.watch.stage("projection"):
            self.position = before = model.adopt(self.position)
            steps = model.project()
        # On a small space the fine one is the better cure for a failure than a cut step.
        self.context.patience = 10 if self.may_step_fine else None
        if isinstance(pace, ChosenSteps):
            pace.begin(model.measure, before.peaks)
        else:
            pace.cuts = not self.may_step_fine
        most_stages = _ENTRIES_HELD * steps.system.comm.size / steps.system.mass.size
        if isinstance(model, Reductor) and not self.full.equations.is_separable:
            most_stages = min(most_stages, model.estimator.most_marks - 2)
        length = min(self.length, self.account.steps_fine or self.length)

        def is_full(window: Window) -> bool:
            taken = len(window.states)
            if is_due(self.record.steps + taken, window.end.time):
                return True
            if taken < length and taken * (1 + len(window.end.inner)) < max(most_stages, 2):
                return self.may_step_fine and self.account.is_running_up
            # The last state is judged, and the moments after a jump ask most of a space.
            breaks = np.flatnonzero(
                np.isin([state.time for state in window.states], self.timeline.breaks)
            )
            if len(breaks) and breaks[-1] + 1 >= 0.75 * taken and not self.settings.every_step:
                window.keep(breaks[-1] + 1)
            return True

        start = (
            before.state
            if before.lead is None
            else replace(before.state, x=before.state.x + before.lead)
        )
        self.account.open()
        with self.watch.stage("steps"):
            return march(steps, pace, self._scheme, start, until, is_full)

    def _estimate(self, window: Window, aim: float) -> tuple[Checked, Estimate | None]:
        """The states to keep, with their errors. Chosen steps are taken again, in halves."""
        model, before, settings = self.model, self.position, self.settings
        frame, taken = window.system.space.frame, len(window.states)
        is_sampled = isinstance(model, Reductor) and model.is_sampled
        if not taken or not (
            settings.chooses_steps or is_sampled or (settings.tol and model is not self.full)
        ):
            errors = np.full((taken, 2), before.doubt)
            return Checked(
                window, errors, lambda n: replace(before, state=window.states[n], frame=frame)
            ), None
        with self.watch.stage("checks"), np.errstate(all="ignore"):
            sizes = model.measure.sizes(
                np.array([state.x for state in (window.start, *window.states)])
            )
            peaks = np.maximum(np.maximum.accumulate(sizes), before.peaks)[1:]
            saved = np.arange(taken) if settings.every_step else saved_steps(window, self.timeline)
            scales = model.measure.scales(peaks)
            earlier = self.record.watched(settings.every_step)
            target = target_of(
                window, self.full.norms, scales, saved, self.observers, earlier, settings.is_query
            )
            estimate, kept = replace(Estimate.clean(target), is_sure=False), window
            if not (self.may_step_fine and self.account.cannot_pay):
                estimate = model.estimate(window, target, before, aim)
        if settings.chooses_steps and (estimate.within(4 * self.tol) or not settings.may_lag_less):
            with self.watch.stage("steps"):
                kept = halved(window, model.project(), settings.scheme, before.state)
            add_time_error(
                estimate, window, kept, model.measure, before.lead, settings.scheme.order
            )
            if np.max(estimate.in_time) < self.tol / 10 and isinstance(self.pace, ChosenSteps):
                self.pace.relax(self.tol)

        after, doubt = estimate.after, estimate.doubt

        def position(step: int) -> Position:
            lead = None if kept is window else window.states[step].x - kept.states[step].x
            error = before.error if self.is_unchecked else partial(after, step)
            state = kept.states[step]
            return Position(state, frame, peaks[step], error, lead, doubt, before.lasting)

        miss = largest_miss(estimate, saved) if settings.tol else 0.0
        return Checked(kept, stated_errors(estimate, scales, sizes[1:]), position, miss), estimate

    def _catch_up(self, until: float) -> None:
        """Make the system anew for what the data have turned out to do, now and a little ahead."""
        ahead = min(until, self.time + self.length * (self.timeline.dt or math.inf))
        with self.watch.stage("set-up"):
            data = [self.full.equations.boundary_data()]
            for time in np.linspace(self.time, ahead, SHORT_WINDOW + 1)[1:].tolist():
                self.clock.survey([time])
                self.clock.set(time)
                data += [self.full.equations.boundary_data()] * self.clock.moves_boundary
            self.full.renew()
            if self.reductor is not None:
                self.reductor.renew(data)
