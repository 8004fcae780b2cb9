"""A run that the caller advances."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem

from ..problem.checks import positive_number
from ..problem.clock import Outdated
from ..problem.inputs import digest
from ..problem.problem import Problem
from ..problem.timeline import Timeline
from ..reduction.reductor import Reductor
from ..reduction.settings import DEFAULT_TOL, Sampling, Space
from ..schemes.base import Scheme, State
from ..schemes.stepping import GivenSteps
from ..support.errors import InputError, PecemError
from ..support.linalg import dot
from ..support.parallel import anywhere, one_thread, require
from ..support.solvers import Options
from .arguments import check_pair, initial_time, learnt_from, settings_for
from .judging import Checked
from .observers import Observed
from .outcome import explained, solution_of, warn_of_miss
from .run import Run
from .solution import Solution
from .solve import tidy, warmed_up


class _Ahead(NamedTuple):
    """A checked step that has not been handed out, and the signature of the data that it read."""

    checked: Checked
    step: int
    signature: int

    @property
    def state(self) -> State:
        return self.checked.window.states[self.step]


class Stepper:
    """A run for a loop of your own. Every step is within `tol`.

    Constants, functions and boundary values may be changed between steps. The stepper works ahead
    while they stay as they are, and starts afresh from the present as soon as they change. The
    arguments are those of `solve`; `t_end` is needed only if there is no `dt`.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        dt: float | Sequence[float] | None = None,
        *,
        t_end: float | None = None,
        tol: float | None = DEFAULT_TOL,
        scheme: Scheme | None = None,
        save_at: Sequence[float] | None = None,
        breaks: Sequence[float] | None = None,
        observe: Observed | None = None,
        reuse: Solution | None = None,
        correct_source: bool = True,
        sampling: Sampling = "auto",
        iteration: Literal["newton", "picard"] = "newton",
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        check_pair(problem, space)
        settings = settings_for(
            problem, space, Timeline.checked(initial_time(problem), t_end, dt, save_at, breaks),
            tol=tol, scheme=scheme, correct_source=correct_source, sampling=sampling,
            iteration=iteration, options=Options.checked(petsc_options, petsc_options_prefix),
            every_step=True,
        )  # fmt: skip
        self._ahead: deque[_Ahead] = deque()
        self._handed_out: list[tuple[fem.Function, bytes]] = []
        self._has_warned, self._calm_since = False, 0
        with tidy(problem, settings.options):
            learnt = learnt_from(reuse, space) or warmed_up(problem, space, settings)
            self._run = run = Run(problem, space, settings, observe, learnt)
            run.begin()
            if run.timeline.dt is not None and not run.settings.may_lag_less:
                # An unstable step is refused at once.
                run.model.project()(settings.scheme, self.dt, run.position.state)
            self._show()

    def advance(self, dt: float | None = None) -> float:
        """Take one step, of length `dt` if that is given.

        Returns:
            The new time, to which the problem's `time` is set too.
        """
        run, start = self._run, self.t
        self._refuse_writes()
        with one_thread(), run.settings.options.applied():
            try:
                if changed := run.clock.changes():
                    run.clock.admit(changed)
                    run.clock.note()
                    self._start_afresh()
                target = self._target(None if dt is None else positive_number("dt", dt))
                while run.time <= start or (
                    target is not None and run.time < target - run.timeline.rounding(target)
                ):
                    self._hand_out(target if dt is not None else None)
            except PecemError:
                self._show()
                raise
            self._show()
        self._has_warned = self._has_warned or warn_of_miss(run)
        return self.t

    def _target(self, dt: float | None) -> float | None:
        """Where the step has to end, unless that is the solver's choice."""
        pace, time = self._run.pace, self.t
        if not isinstance(pace, GivenSteps):
            target = None if dt is None else self._run.timeline.landing(time + dt)
            if target is not None and self._ahead and self._ahead[-1].state.time != target:
                self._ahead.clear()
            return target
        if dt is not None and abs(pace.following(time)[1] - dt) > 1e-9 * dt:
            pace.chosen = {time: dt}
            self._ahead.clear()
        return pace.following(time)[0]

    def _hand_out(self, limit: float | None) -> None:
        run = self._run
        if self._ahead and not self._still_holds(self._ahead[0]):
            self._start_afresh()
        if not self._ahead:
            if run.ended is not None:
                raise explained(run)
            self._look_ahead(limit)
        if self._ahead:
            checked, step, _ = self._ahead.popleft()
            run.accept(checked, range(step, step + 1))

    def _look_ahead(self, limit: float | None) -> None:
        run, end = self._run, self._run.timeline.end
        usual = limit is None or (
            isinstance(run.pace, GivenSteps) and run.time not in run.pace.chosen
        )
        model = run.model
        if not isinstance(model, Reductor) or (run.is_unchecked and not model.is_sampled):
            # Where a check costs nothing, working ahead gains nothing.
            run.length = 1
        until = (end if run.time < end else math.inf) if usual or limit is None else limit
        checked = run.next_window(until)
        for step, state in enumerate(checked.window.states):
            run.clock.set(state.time)
            self._ahead.append(_Ahead(checked, step, run.clock.signature()))
        if not checked.window.states:
            run.accept(checked, range(0))

    def _still_holds(self, ahead: _Ahead) -> bool:
        """Whether `update` still sets the same; it may read what the caller's loop changes."""
        clock = self._run.clock
        if clock.problem.update is None:
            return True
        try:
            clock.set(ahead.state.time)
        except Outdated:
            return False
        return not anywhere(clock.problem.comm, clock.signature() != ahead.signature)

    def _start_afresh(self) -> None:
        """Drop the steps ahead. The data will likely last about as long as they did before."""
        run = self._run
        self._ahead.clear()
        run.length, self._calm_since = max(self.steps - self._calm_since, 1), self.steps
        run.set_origin()

    def _show(self) -> None:
        self._run.clock.show(self.t)
        self._run.clock.note()

    def set_state(self, u: fem.Function) -> None:
        """Go on from the values of `u`."""
        run, V = self._run, self._run.full.equations.V
        same = isinstance(u, fem.Function) and u.function_space.mesh is V.mesh
        if not same or u.function_space.ufl_element() != V.ufl_element():
            raise InputError("set_state takes a Function in the space of u, such as stepper.u.")
        comm, before = V.mesh.comm, run.position
        require(comm, np.isfinite(u.x.array).all(), "The new state holds NaN or infinity.")
        with one_thread(), run.settings.options.applied():
            full = run.full
            values, old = u.x.array[: full.dofs.owned] - full.offset, full.adopt(before)
            # As far as the new state is made of the old one, it has the old one's error too.
            share = np.clip(
                dot(comm, values, old.state.x) / (dot(comm, old.state.x, old.state.x) + 1e-300),
                0,
                1,
            )
            error, lead = (None if x is None else share * x for x in (before.error(), old.lead))
            state = State(values, np.zeros(len(values)), self.t, before.state.dt)
            run.position = run.model.adopt(
                replace(old, state=state, error=lambda: error, lead=lead)
            )
        self._handed_out.clear()
        self._start_afresh()

    def _refuse_writes(self) -> None:
        functions, self._handed_out = self._handed_out, []
        require(
            self._run.clock.problem.comm,
            all(digest(function.x.array) == known for function, known in functions),
            "stepper.u was written to, but it is only a copy of the state. Pass it to "
            "stepper.set_state to go on from it, or write to stepper.u.copy() instead.",
        )

    @property
    def t(self) -> float:
        """The present time."""
        return self._run.time

    @property
    def dt(self) -> float:
        """The next step or, if the solver chooses, the last one."""
        pace, entries = self._run.pace, self._run.record.entries
        if isinstance(pace, GivenSteps):
            return pace.following(self.t)[1]
        return entries[-1].time - entries[-2].time if self.steps else 0.0

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._run.record.steps

    @property
    def u(self) -> fem.Function:
        """The present state as a new fine function; see `set_state` to change it. Collective."""
        function = self._run.position.frame.field(self._run.position.state.x)
        self._handed_out = [*self._handed_out[-3:], (function, digest(function.x.array))]
        return function

    def solution(self) -> Solution:
        """The run so far. Collective."""
        self._refuse_writes()
        with one_thread():
            return solution_of(self._run)
