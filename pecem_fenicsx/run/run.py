"""One step after another, with the checks that keep a run honest."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..control.sampling.pilot import Sample
from ..problem.inputs import Snapshot, preserved
from ..problem.problem import Problem
from ..schemes.base import Context, Integrator, Scheme, State
from ..schemes.diagnosis import blows_up
from ..space.multiscale import MultiscaleSpace
from ..support.errors import (
    BlowUpError,
    DivergenceError,
    InputError,
    SteppingError,
    UnstableStepError,
)
from ..support.linalg import count
from ..support.progress import Progress
from .estimate import Ending
from .models import DRIFT_TOLERANCE, make_model
from .record import Record
from .settings import Clock, check_choices, chosen_scheme
from .solution import Solution
from .summary import describe_run

# With steady data the model looks this many steps ahead, then eight times as far, and so on.
# That does not depend on t_end, so a longer run repeats a shorter one.
_FIRST_OUTLOOK = 512
_MOST_RETRAININGS = 3
# Functions that are said not to change are still looked at this often.
_STEPS_OF_TRUST = 100


class Run:
    """A run in progress. `Stepper` is its public face; `solve` and checkpoints drive it directly.

    Attributes:
        state: The present state.
        trusted: The last state at which the sampling rule was found good.
        outlook: The steps from which, and up to which, the model has looked ahead.
        failures: How often the rule has failed since `trusted`.
    """

    state: State
    trusted: State

    def __init__(
        self,
        problem: Problem,
        space: MultiscaleSpace | fem.FunctionSpace,
        clock: Clock,
        scheme: Scheme | None,
        save_at: Sequence[float] | None,
        correct_source: bool,
        sampling: Any,
        iteration: str,
        petsc_options: Mapping[str, Any] | None,
        progress: bool | None,
    ) -> None:
        check_choices(sampling, iteration, petsc_options)
        self.problem, self.space, self.clock = problem, space, clock
        self.scheme, self.record = chosen_scheme(scheme, space), Record(clock.save_times(save_at))
        self.options = {"correct_source": bool(correct_source), "sampling": sampling or None}
        self.context = Context(dict(petsc_options or {}), iteration)
        self.watch = Progress(problem.comm, progress)
        self.outlook, self.failures, self.retrainings = (0, 0), 0, 0
        self._integrator: tuple[Any, Integrator] | None = None
        self._surges, self._by_hand = 0, False
        self._calm: State | None = None
        problem.set_time(clock.start)
        self.initial_field = problem.u.copy()
        self.model = make_model(problem, space, correct_source, sampling, self.watch)
        self._data, self._changing = Snapshot(problem), list[Any]()
        self._promised = [] if problem.changing is None else self._data.functions(problem.changing)

    @property
    def time(self) -> float:
        """The time of the present state."""
        return self.clock.time(self.state.step)

    def begin(self) -> None:
        """Start from the problem's initial state."""
        x = self.model.initial_state(self._steps_ahead(0) * self.clock.dt)
        self.state = self.trusted = State.at_rest(x)
        if count(self.model.system.comm, ~np.isfinite(self.model.system.force(x))):
            raise InputError(
                "f or g is NaN or infinite at the initial state. Check their data, and guard any "
                "division, root or logarithm in them."
            )
        self._calm = self.state
        self._note(self.state)
        self._look_ahead()
        self.integrator()

    def _steps_ahead(self, step: int) -> int:
        if self.problem.is_unsteady and (self.clock.steps or 0) > step:
            return (self.clock.steps or 0) - step
        return max(_FIRST_OUTLOOK, 7 * step)

    def _look_ahead(self) -> None:
        step = self.state.step
        ahead, left = self._steps_ahead(step), (self.clock.steps or 0) - step
        due = min(ahead, left) if left > 0 else ahead
        self.model.look_ahead(self.state.x, self.time, ahead * self.clock.dt, due)
        self.outlook = (step, step + ahead)

    def integrator(self) -> Integrator:
        """The scheme, set up for the model's present system."""
        system = self.model.system
        if self._integrator is None or self._integrator[0] is not system:
            self.state = self.state.mapped(self.model.padded)
            if self._integrator is not None:
                self.context.watch = None
            with self.watch.stage("stability"):
                started = self.scheme.start(system, self.clock.dt, self.state, self.context)
            self._integrator = (system, started)
        return self._integrator[1]

    def advance(self, by_caller: bool = False) -> None:
        """Take a step, repeating earlier ones if sampling has drifted."""
        target = self.state.step + 1
        while self.state.step < target:
            if self.state.step >= self.outlook[1]:
                self._look_ahead()
            try:
                with self.watch.stage("steps"), np.errstate(all="ignore"):
                    self._step(by_caller)
            except (SteppingError, UnstableStepError) as error:
                if self.model.rule is None:
                    raise self._explained(error) from None
                self.model.stop_sampling()
                self._rewind()
            else:
                if self.model.rule is None:
                    self.trusted = self.state
                elif self._check_is_due():
                    self._check_rule()

    def _step(self, by_caller: bool) -> None:
        time = self.clock.time(self.state.step + 1)
        if by_caller or self.problem.is_unsteady:
            if by_caller:
                self._notice_changes(by_caller=True)
            self.problem.set_time(time)
            if self.problem.update is not None:
                self._notice_changes(by_caller=False)
            self.model.follow_data()
            self.model.system.refresh()
        integrator = self.integrator()
        state = integrator.step(self.state, time)
        if not math.isfinite(state.motion) or state.motion > 1e200:
            raise DivergenceError("The solution overflowed or became NaN")
        # Explicit reactions step over a blow-up, with increments that grow ever faster.
        self._surges = self._surges + 1 if state.motion > 4 * self.state.motion > 0 else 0
        if state.motion < 1.5 * self.state.motion:
            self._calm = self.state
        if self._surges >= 2 and self._blows_up():
            raise BlowUpError("The solution grew without bound")
        self._note(state)
        self.state = state

    def _notice_changes(self, by_caller: bool) -> None:
        """Stop relying on what has turned out to change."""
        trusting = self.state.step % _STEPS_OF_TRUST > 0 and self.state.step + 1 != self.clock.steps
        if not (changed := self._data.changed(self._changing + self._promised * trusting)):
            return
        if {*map(id, changed)} & {*map(id, self._promised)}:
            raise InputError(
                f"By t = {self.time:.6g} a function has changed that the problem's `changing` does "
                "not list, and the last steps have ignored that. Add it to the list, and run again."
            )
        self._changing += changed
        names, mass = {*map(id, changed)}, self.problem.mass
        if names & {*map(id, (*mass.constants(), *mass.coefficients()))}:
            raise InputError("The capacity changed during the run. Start a new run for it.")
        known = {*map(id, varying := self.model.equations.varying)}
        if inputs := [item for item in self.problem.inputs() if id(item) in names - known]:
            self.model.vary([*varying, *inputs])
        if by_caller:
            # Steps cannot be repeated with data that only the caller knew, nor were those foreseen.
            self._by_hand = True
            self.model.stop_sampling()
            self.model.follow_data()
            self._look_ahead()

    def _note(self, state: State) -> None:
        potential = self.model.system.energy(state.x) if self.problem.has_energy else None
        if potential is not None and not math.isfinite(potential) and state.step > 0:
            raise DivergenceError("The energy overflowed or became NaN")
        self.record.add(state, self.clock.time(state.step), self.clock.dt, potential)
        if isinstance(self.space, MultiscaleSpace):
            self.record.mark(state)

    def _check_is_due(self) -> bool:
        """One check comes early, where a failure is cheap; then 4 an outlook, or 16 if unsteady."""
        (first, last), step = self.outlook, self.state.step
        length = last - first
        interval = max(length // (16 if self.problem.is_unsteady else 4), 1)
        early = step - first == max(length // 32, 1)
        return early or (step - first) % interval == 0 or step in (last, self.clock.steps)

    def _check_rule(self) -> None:
        state = self.state
        if self.model.drift(state.x) <= DRIFT_TOLERANCE:
            self.trusted, self.failures = state, 0
            return
        self.failures, self.retrainings = self.failures + 1, self.retrainings + 1
        if self.failures > _MOST_RETRAININGS:
            self.model.stop_sampling()
        else:
            # The state itself, and the middle of the steps in doubt.
            trusted, dt = self.model.padded(self.trusted.x), self.clock.dt
            middle = (self.time + self.clock.time(self.trusted.step)) / 2
            rate = state.increment / dt
            seen = [Sample(middle, (trusted + state.x) / 2, rate), Sample(self.time, state.x, rate)]
            self.model.retrain(seen)
        self._rewind()

    def _rewind(self) -> None:
        self.state, self._surges, self._calm = self.trusted, 0, None
        self.record.rewind(self.state, self.time, self.clock.dt)

    def _blows_up(self) -> bool:
        if self.context.above_limit:
            return False
        system, dt, calm = self.model.system, self.clock.dt, self._calm or self.state
        if self.state.step - calm.step > 30:
            calm = self.state
        x, start = self.model.padded(calm.x), self.clock.time(calm.step)
        with preserved(self.problem), np.errstate(all="ignore"):
            verdict = blows_up(system, x, start, self.time + 3 * dt, dt)
        system.refresh()
        return verdict

    def _explained(self, cause: Exception) -> SteppingError:
        """The error for the user, with the time reached and the solution so far."""
        error: SteppingError
        if isinstance(cause, UnstableStepError):
            error = DivergenceError(f"At t = {self.time:.6g} the problem has stiffened: {cause}")
        elif isinstance(cause, BlowUpError) or self._blows_up():
            error = BlowUpError(
                f"The solution blows up soon after t = {self.time:.6g}: it does so with smaller "
                "steps too, so the cause is the equation, not the solver. End the run earlier, or "
                "weaken the source or the reaction."
            )
        else:
            remedy = (
                "The step is above the stability limit: take a smaller one."
                if self.context.above_limit
                else "Take a smaller step, check that f and g are defined for these values of u, "
                "or adjust petsc_options."
            )
            error = DivergenceError(f"{cause} in the step from t = {self.time:.6g}. {remedy}")
        error.time, error.solution = self.time, self.solution()
        return error

    def solution(self) -> Solution:
        """The run so far."""
        record, clock, state = self.record, self.clock, self.state
        times, saved = record.wanted[: len(record.saved)].tolist(), list(record.saved)
        if not times or self.time - times[-1] > 1e-6 * clock.dt:
            times, saved = [*times, self.time], [*saved, state.x]
        energy = None
        if self.problem.has_energy:
            with self.watch.stage("stability"):
                gamma = self._integrator[1].gamma() if self._integrator else 0.0
            energy = np.array(record.potential) + gamma / (2 * clock.dt) * np.array(record.motion)
        return Solution(
            times=np.array(times),
            step_times=np.array([clock.time(step) for step in range(state.step + 1)]),
            energy=energy,
            speed=np.sqrt(np.abs(record.motion)) / clock.dt,
            **describe_run(self),
            _saved=saved,
            _field=self.model.reconstruction(),
            _V=self.problem.V,
            _space=self.space if isinstance(self.space, MultiscaleSpace) else None,
            _ending=self._ending(),
        )

    def _ending(self) -> Ending | None:
        if not isinstance(self.space, MultiscaleSpace) or self.state.step == 0:
            return None
        with preserved(self.problem):
            self.problem.set_time(self.time)
            data = Snapshot(self.problem)
            integrator = self.integrator()
        marks = [mark for mark in self.record.marks if mark.step < self.state.step] + [self.state]
        marks = [mark.mapped(self.model.padded) for mark in marks]
        start = (self.initial_field, marks, self.clock, self._by_hand)
        return Ending(self.model.system, integrator, self.space.kappa, data, *start)
