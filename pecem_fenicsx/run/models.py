"""Keeping a system fit for a run while the time, the state and the data move on."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from ..control.sampling.enrichment import Enrichment
from ..control.sampling.pilot import Sample, pilot_run, thinned
from ..control.sampling.refinement import correct_residuals
from ..control.sampling.rules import random_rule, train_rule
from ..control.sampling.yardstick import Yardstick
from ..problem.inputs import Snapshot, preserved
from ..problem.problem import Problem
from ..space.multiscale import MultiscaleSpace
from ..support.parallel import anywhere
from ..support.progress import Progress
from ..systems.fine import FineSpace
from ..systems.projected import BrokenForms, ProjectedSpace
from ..systems.sampled import CellSum, Rule
from ..systems.system import Equations, System

# The relative error that sampling may cause, and the tighter one that it is trained for.
DRIFT_TOLERANCE, _TRAINING_TOLERANCE = 8e-5, 3e-5
_PILOT_CELLS = 100
_SURVEY_TIMES = 100


class FineModel:
    """The fine system, which needs no training. `ProjectedModel` documents the methods."""

    rule = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.vary([])

    def vary(self, inputs: list[Any]) -> None:
        self.equations = Equations(self.problem, inputs)
        self.space = FineSpace(self.equations)
        self.system = self.space.system()

    def initial_state(self, span: float) -> np.ndarray:
        return self.space.initial_state()

    def look_ahead(self, x: np.ndarray, time: float, span: float, steps: int) -> None:
        if changed := _changed_by_update(self.equations, time, span):
            self.vary([*self.equations.varying, *changed])

    def follow_data(self) -> None:
        pass

    def stop_sampling(self) -> None:
        pass

    def padded(self, x: np.ndarray) -> np.ndarray:
        return x

    def reconstruction(self) -> Callable[[np.ndarray], fem.Function]:
        return self.space.field


def _changed_by_update(equations: Equations, time: float, span: float) -> list[Any]:
    """The inputs that `update` turns out to change, beyond those known to vary."""
    problem, found = equations.problem, list(equations.varying)
    if problem.update is not None:
        before = Snapshot(problem)
        for share in (0.013, 0.29, 0.61, 1.0):
            problem.set_time(time + share * span)
            found += before.changed(found)
        before.restore()
    inputs = {id(item) for item in problem.inputs()}
    return [item for item in found[len(equations.varying) :] if id(item) in inputs]


class ProjectedModel:
    """The projected system, with the extra functions and the sampling rule that it needs.

    Attributes:
        system: The system to step. Most methods may replace it.
        rule: The sampling rule in use, if any.
        samples: The states that the rule was trained on.
        start: The state from which the model last looked ahead.
    """

    system: System
    enrichment: Enrichment
    start: np.ndarray

    def __init__(
        self,
        problem: Problem,
        space: MultiscaleSpace,
        correct_source: bool,
        sampling: Literal["auto", True] | None,
        watch: Progress,
    ) -> None:
        self.problem, self._watch, self._correct = problem, watch, correct_source
        self.equations, self._forms = Equations(problem), BrokenForms(problem, space)
        cells = problem.comm.allreduce(len(space.pieces.cell_keys))
        pays = cells >= 5000 and cells >= 64 * space.pieces.partition.count and space.layout.dense
        self.sampling = pays if sampling == "auto" else bool(sampling)
        self.rule: Rule | None = None
        self.samples: list[Sample] = []
        self._yardstick: tuple[ProjectedSpace, Yardstick] | None = None

    @property
    def space(self) -> ProjectedSpace:
        """The space with its extra functions."""
        return self.enrichment.space

    def padded(self, x: np.ndarray) -> np.ndarray:
        """An older vector in the present space."""
        return self.space.padded(x)

    def reconstruction(self) -> Callable[[np.ndarray], fem.Function]:
        """From coefficients to a fine function, without holding on to any solver."""
        return self.space.reconstruction()

    def begin(self, span: float, extra: np.ndarray | None = None, is_lift: Any = ()) -> None:
        """Start with these extra functions."""
        space = ProjectedSpace(self._forms, extra, is_lift)
        self.enrichment = Enrichment(self.equations, space, span)

    def initial_state(self, span: float) -> np.ndarray:
        """The coefficients of u, after adding the lifts and the correction that it needs."""
        with self._watch.stage("corrections"):
            self.begin(span)
            self.enrichment.lift(self._forms.boundary_data()[:, None])
            if self._correct:
                self.enrichment.correct(self.enrichment.initial_load())
        with self._watch.stage("projection"):
            x = self.space.initial_state(self.equations)
            self.assemble()
        return x

    def assemble(self) -> None:
        """Make the system for the present space and rule."""
        self.system = self._system_with(self.rule)

    def _system_with(self, rule: Rule | None) -> System:
        rest = CellSum(self.equations, self.space, rule, self.enrichment.span)
        return System(self.equations, self.space, rest)

    def vary(self, inputs: list[Any]) -> None:
        """Treat these inputs as changing from now on."""
        self.equations = self.enrichment.equations = Equations(self.problem, inputs)
        self._yardstick = None
        with self._watch.stage("corrections"):
            if self._correct:
                self.enrichment.correct(self.enrichment.new_sources(moving_only=False))
        self.assemble()

    def follow_data(self) -> None:
        """Add the functions that the present boundary data and sources turn out to need."""
        before = self.space
        self.enrichment.lift(self._forms.boundary_data()[:, None])
        if self._correct:
            self.enrichment.correct(self.enrichment.new_sources(moving_only=True))
        if self.space is not before:
            self.assemble()

    def look_ahead(self, x: np.ndarray, time: float, span: float, steps: int) -> None:
        """Prepare for a span of time from this state on, in which so many steps are due."""
        if changed := _changed_by_update(self.equations, time, span):
            self.vary([*self.equations.varying, *changed])
        self.start, self.enrichment.span = x, span
        self.rule, self.samples = None, []
        sampled = self.sampling and bool(self.equations.nonlinear) and steps >= 20
        pilot, run_pilot = None, partial(self._pilot, time, span)
        with preserved(self.problem):
            with self._watch.stage("corrections"):
                if self.problem.is_unsteady:
                    self._survey(np.linspace(time, time + span, min(steps, _SURVEY_TIMES) + 1))
                if self._correct:
                    first_samples = self._most_samples * 2 // 3
                    pilot = correct_residuals(self.enrichment, run_pilot, time, first_samples)
                self.enrichment.fine_solver = None
            if sampled:
                with self._watch.stage("training"):
                    self.samples = thinned(pilot or run_pilot(), self._most_samples)
        self.retrain([])

    @property
    def _most_samples(self) -> int:
        return 16 if self.problem.is_unsteady else 6

    def _survey(self, times: np.ndarray) -> None:
        """Lift the boundary data, and correct for the sources, that occur at these times."""
        data, loads = [], []
        for number, time in enumerate(times[::-1]):
            self.problem.set_time(time)
            data.append(self._forms.boundary_data())
            if self._correct:
                loads.append(self.enrichment.new_sources(moving_only=number > 0))
        self.enrichment.lift(np.column_stack(data))
        if loads:
            self.enrichment.correct(np.hstack(loads))

    @cached_property
    def _rough_rule(self) -> Rule | None:
        """A random rule, unless blocks are so small that it would save little."""
        rule = random_rule(self.space.pieces, _PILOT_CELLS)
        return rule if anywhere(self.problem.comm, (rule.weights > 2).any()) else None

    def _pilot(self, time: float, span: float) -> list[Sample]:
        rule = self._rough_rule if self.equations.nonlinear else None
        return pilot_run(self.equations, self.space, rule, self.padded(self.start), time, span)

    @property
    def yardstick(self) -> Yardstick:
        """The measure of sampling errors. It does not rest on the rule that it is to judge."""
        if self._yardstick is None or self._yardstick[0] is not self.space:
            last, span = self.samples[-1], self.enrichment.span
            system = self._system_with(self._rough_rule)
            with preserved(self.problem):
                system.set_time(last.time)
                states = self.padded(last.x), self.padded(self.start)
                self._yardstick = self.space, Yardstick(system, *states, span)
        return self._yardstick[1]

    def retrain(self, more: list[Sample]) -> None:
        """Fit the rule to its samples and some more, and make the system anew."""
        self.samples = sorted([*self.samples, *more], key=lambda sample: sample.time)
        self._yardstick = None
        with self._watch.stage("training"):
            if self.samples:
                samples = [sample._replace(x=self.padded(sample.x)) for sample in self.samples]
                with preserved(self.problem):
                    arguments = (samples, self.yardstick, _TRAINING_TOLERANCE)
                    self.rule = train_rule(self.equations, self.space, *arguments)
            self.assemble()

    def stop_sampling(self) -> None:
        """Assemble on all cells from now on."""
        self.sampling, self.rule, self.samples = False, None, []
        self.assemble()

    def drift(self, x: np.ndarray) -> float:
        """The relative error that the rule causes at this state, from the full residual."""
        with self._watch.stage("checks"):
            parts = self.equations.nonlinear
            exact = self.space.rest_force(self.equations, x)
            # A nonlinear f may weigh the channels quite otherwise than kappa does.
            energy = self.space.stiffness if "f" in parts else None
            return self.yardstick.error(exact - self.system.rest.force(x, parts), x, energy)


def make_model(
    problem: Problem, space: Any, correct_source: bool, sampling: Any, watch: Progress
) -> Any:
    """The model for a multiscale space, or for the fine one."""
    if isinstance(space, MultiscaleSpace):
        return ProjectedModel(problem, space, correct_source, sampling, watch)
    return FineModel(problem)
