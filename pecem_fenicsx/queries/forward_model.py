"""`ForwardModel`: from parameters to readings, with derivatives."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..problem.forms.rewriting import derivative
from ..problem.inputs import Snapshot, digest, preserved, values_of
from ..problem.problem import Problem
from ..problem.timeline import Timeline
from ..reduction.settings import DEFAULT_TOL, Settings, Space
from ..run.arguments import check_pair, initial_time, settings_for
from ..run.checkpoints import Checkpoints
from ..run.observers import Observed
from ..run.outcome import solution_of, warn_of_miss
from ..run.run import Learnt, Run
from ..run.solution import Solution
from ..run.solve import finish, tidy
from ..schemes.backward_euler import BackwardEuler
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.parallel import anywhere, require
from ..support.solvers import Options
from .derivatives import Derivatives
from .parameters import Parameters, finite_numbers, holds_any, inputs_of
from .sides import Sides, nearest
from .steady import steady_run, steady_settings, steady_solution

# The local functions that a model may have learnt, on average, for each part of its basis.
_MOST_LEARNT = 128


class ForwardModel:
    """A function from the values of some parameters to readings, which learns as it is called.

    `theta` is the parameters' values, flat and in order. All methods are collective, return the
    same on every rank, and leave the problem and its parameters as they were.

    Args:
        problem: The equation, with its initial state and time.
        space: From `build_space`; or the space of u, for the fine solver.
        parameters: Constants and zone fields in the problem or in `observe`.
        observe: Points, forms and Dirichlet conditions by name. A point gives each component of u.
        times: When to read them, ascending. Without times the model is steady, and its results
            have no axis for the time.
        tol: The relative error allowed in each call, as in `solve`.
        dt: The longest step of backward Euler, or a list of steps. By default they are chosen.
        breaks: Times at which the data jump.

    Attributes:
        solution: The latest run that has succeeded, or None.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        *,
        parameters: Sequence[fem.Constant | fem.Function],
        observe: Observed,
        times: Sequence[float] | None = None,
        tol: float = DEFAULT_TOL,
        dt: float | Sequence[float] | None = None,
        breaks: Sequence[float] = (),
    ) -> None:
        check_pair(problem, space)
        if not (isinstance(observe, Mapping) and observe):
            raise InputError('observe must name what to read, such as {"well": (0.5, 0.5)}.')
        if tol is None:
            raise InputError("A forward model is always checked. Pass a tol such as 1e-2.")
        self._problem, self._space, self._observe = problem, space, dict(observe)
        self._forms = [form for form in observe.values() if isinstance(form, ufl.Form)]
        self._parameters = Parameters(problem, parameters, self._forms)
        self._times = None if times is None else finite_numbers(problem, "times", times)
        matrices = [problem.mass, derivative(problem.force(), problem.u)]
        is_member = holds_any(matrices, self._parameters.items)
        self._settings = replace(self._checked_settings(tol, dt, breaks), is_member=is_member)
        self.solution: Solution | None = None
        self._learnt: Learnt | None = None
        self._latest: tuple[list[bytes], Run] | None = None

    def __call__(self, theta: ArrayLike) -> np.ndarray:
        """The readings [time, observation]."""
        with self._at(theta):
            return self._readings(self._run())

    def jacobian(self, theta: ArrayLike) -> np.ndarray:
        """Their derivatives [time, observation, parameter], by tangents or adjoints."""
        with self._at(theta):
            readings = self._readings(run := self._run())
            each = scipy.sparse.eye_array(readings.size, format="csr")
            return self._derivatives(run, each).reshape(*readings.shape, -1)

    def gradient(self, theta: ArrayLike, weights: ArrayLike) -> np.ndarray:
        """The gradient of the sum of `weights * model(theta)`, by one adjoint."""
        given = finite_numbers(self._problem, "weights", weights)
        with self._at(theta):
            shape = self._readings(run := self._run()).shape
            fits = given.ndim <= len(shape) and all(
                theirs in (1, ours)
                for theirs, ours in zip(given.shape[::-1], shape[::-1], strict=False)
            )
            require(
                self._problem.comm,
                fits,
                f"weights must have the shape of the readings, {shape}, not {given.shape}.",
            )
            column = np.broadcast_to(given, shape).reshape(-1, 1)
            return self._derivatives(run, scipy.sparse.csr_array(column))[0]

    def _checked_settings(self, tol: float, dt: object, breaks: Sequence[float]) -> Settings:
        times, start = self._times, initial_time(self._problem)
        if times is None:
            if dt is not None or np.size(() if breaks is None else breaks):
                raise InputError("A steady model takes no dt or breaks. Pass times too.")
            return steady_settings(tol, "newton", Options())
        if times.ndim != 1 or not times.size or (np.diff(times, prepend=start) <= 0).any():
            raise InputError(
                f"times must be a list that ascends from after the initial time {start:g}, with "
                "no time twice. Sort them, as numpy.unique does."
            )
        timeline = Timeline.checked(start, float(times[-1]), dt, times, breaks)
        if len(timeline.saves) < len(times):
            raise InputError("Some times differ only by rounding. List each once.")
        if dt is not None:
            timeline = replace(timeline, marks=np.union1d(timeline.marks, times[:-1]))
        settings = settings_for(
            self._problem, self._space, timeline, tol=float(tol) if tol is DEFAULT_TOL else tol,
            scheme=None if dt is None else BackwardEuler(), correct_source=True, sampling="auto",
            iteration="newton", options=Options(),
        )  # fmt: skip
        return replace(settings, is_query=True)

    @contextmanager
    def _at(self, theta: ArrayLike) -> Iterator[None]:
        problem, values = self._problem, self._parameters.checked(theta)
        check_pair(problem, self._space)
        with tidy(problem, self._settings.options), preserved(problem), self._parameters.at(values):
            yield

    def _run(self) -> Run:
        """That for the present data. An optimiser asks for derivatives where it has just been."""
        problem, settings = self._problem, self._settings
        inputs = [problem.u, *Snapshot(problem).inputs, *inputs_of(self._forms)]
        data = [digest(values_of(item)) for item in inputs] + [b"%a" % initial_time(problem)]
        # What an `update` reads cannot be seen from here.
        is_new = self._latest is None or self._latest[0] != data or problem.update is not None
        if not anywhere(problem.comm, is_new) and self._latest is not None:
            self._latest[1].clock.forget()
            return self._latest[1]
        self._latest = None
        self._forget_if_full()
        if self._times is None:
            self._parameters.check_update([initial_time(problem)])
            run = steady_run(problem, self._space, settings, self._observe, self._learnt)
            self.solution = steady_solution(run, initial_time(problem))
        else:
            self._parameters.check_update(np.linspace(settings.timeline.start, self._times[-1], 7))
            run = Run(problem, self._space, settings, self._observe, self._learnt)
            finish(run, Checkpoints(run))
            self.solution = solution_of(run)
            warn_of_miss(run)
        self._learnt, self._latest = run.learnt, (data, run)
        return run

    def _forget_if_full(self) -> None:
        """Past some size, the local functions cost more in every call than learning anew does."""
        learnt, space = self._learnt, self._space
        if learnt is None or learnt.knowledge is None or not isinstance(space, MultiscaleSpace):
            return
        basis = learnt.knowledge.directions.basis
        added = basis.size - space.basis.size * basis.extends(space.basis)
        if added > _MOST_LEARNT * np.count_nonzero(~basis.parts.is_fixed):
            self._learnt = replace(learnt, knowledge=None)

    def _readings(self, run: Run) -> np.ndarray:
        table = np.array(run.record.observed)
        if self._times is None:
            return table[-1]
        return table[nearest(run.record.column("time"), self._times)]

    @cached_property
    def _sides(self) -> Sides:
        return Sides(self._problem, self._parameters, self._observe, self._times)

    def _derivatives(self, run: Run, weights: scipy.sparse.csr_array) -> np.ndarray:
        assert self._learnt is not None
        derivatives = Derivatives(
            run, self._parameters, self._sides, weights, self._learnt.knowledge
        )
        found = derivatives()
        self._learnt = replace(self._learnt, knowledge=derivatives.known)
        return found
