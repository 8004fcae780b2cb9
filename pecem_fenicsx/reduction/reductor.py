"""The Reductor: it projects a problem, estimates the error of its steps, and extends the space."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..problem.forms.matrices import Multiple
from ..schemes.base import State
from ..schemes.stepping import Integrators
from ..schemes.window import Window
from ..space.basis.directions import Directions
from ..space.multiscale import MultiscaleSpace
from ..support.parallel import anywhere, require
from ..systems.measure import Measure
from ..systems.projected import ProjectedFrame, ProjectedSpace
from ..systems.sampled import CellSum
from ..systems.system import System
from . import spans
from .estimate import Estimate, Position
from .estimator import Estimator
from .full import FullModel
from .greedy import Greedy
from .knowledge import Knowledge, Leftovers, leave
from .lifts import extension_by, with_lifts
from .members import MemberGreedy, constants
from .quadrature.sampler import Sampler
from .settings import Settings
from .target import Target

# Past so many directions beside the paper's, all the local functions are quicker to step.
_FEW = 300
# Shares of the tolerance: the error worth a direction, and what a rule aims at and may miss.
_WORTH_A_DIRECTION, _RULE_AIM, _RULE_LIMIT = 1 / 40, 1 / 300, 1 / 10
_SAMPLES = 8


class Reductor:
    """The problem on a multiscale space that grows as it needs to.

    Args:
        full: The problem on the fine space.
        space: The space to start from.
        settings: Those of the run.
        known: What an earlier run on this space has learnt.
        leftovers: The solvers of that run.
        traces: Values on the owned Dirichlet dofs whose flows are to balance the storage.

    Attributes:
        directions: Those that are stepped now.
        has_paper: Whether they start with the functions of the space.
        keeps_paper: Whether they must, however many they become.
        invariants: What they must hold, in Q: the initial state, and any conserved constants.
    """

    has_paper: bool
    greedy: Greedy
    estimator: Estimator
    _checked: Directions | None

    def __init__(
        self,
        full: FullModel,
        space: MultiscaleSpace,
        settings: Settings,
        known: Knowledge | None,
        leftovers: Leftovers | None,
        traces: list[np.ndarray],
    ) -> None:
        require(
            full.dofs.comm,
            np.array_equal(full.equations.fixed, space.fixed),
            "The problem's boundary conditions fix other dofs than those that the space was built "
            "for. Pass the same bcs to Problem and to build_space.",
        )
        self.full, self.space, self._settings, self._traces = full, space, settings, traces
        self.keeps_paper = not settings.may_lag_less
        self._metric, self._boundary = full.norms.metric(), full.equations.boundary
        # Data that change their shape have each step's force assembled on all cells for its check.
        is_futile = settings.tol is not None and not full.equations.is_separable
        # What a rule misses would be missing from a budget.
        declines = settings.sampling == "auto" and (is_futile or bool(traces))
        self.sampler = Sampler(
            space.pieces, None if declines else settings.sampling, settings.memory
        )
        self._begin(
            known if settings.adds_functions and known and not self._is_cluttered(known) else None
        )
        if known is not None and leftovers is not None:
            self.greedy.take_over(leftovers.greedy)
            self.estimator.node = leftovers.node

    def project(self) -> Integrators:
        """The system to step, with its integrators."""
        return self._integrators

    def estimate(self, window: Window, target: Target, before: Position, aim: float) -> Estimate:
        """The error in space of a window from a position; without control, the rule's alone."""
        if self._settings.tol is not None:
            return self._controlled(window, target, before, aim)
        estimate, states = Estimate.clean(target), window.states
        if self._sampled is not None:
            looked_at = {len(states) // 8, len(states) // 2, len(states) - 1}
            estimate.in_space[:] = max(
                self.sampler.drift(window.system, states[n], target.metric) for n in looked_at
            )
        return estimate

    def _controlled(self, window: Window, target: Target, before: Position, aim: float) -> Estimate:
        known = self._checked if self.has_paper or not self.directions.are_few else self.directions
        estimate = self.estimator(window, self.directions, known, target, before.error(), aim)
        if estimate.correction is not None and self.full.equations.is_affine:
            self._checked = estimate.correction.directions
            self._is_overtaken = not self.has_paper and self._checked is not self.directions
        return estimate

    def extend(self, window: Window, estimate: Estimate, before: Position, aim: float) -> Position:
        """Step what the estimate has found from now on. Returns the window's start, put right."""
        old, found, target = self.directions, estimate.correction, estimate.target
        steps = np.unique(np.linspace(len(window.states) - 1, 0, 6 * _SAMPLES).round()).astype(int)
        steps = np.union1d(steps, target.steps[:: len(target.steps) // (6 * _SAMPLES) + 1])
        weights = target.emphasis.max(axis=1)[target.steps.searchsorted(steps)].clip(max=1e6)
        errors = None if found is None else np.array([estimate.after(step) for step in steps]).T
        if found is not None and self.full.equations.is_affine:
            self._step_instead(found.directions, target)
        elif found is not None and errors is not None:
            self.use(
                old.extended(errors * weights, target.metric, _WORTH_A_DIRECTION * aim)
                if old.are_few
                else old
            )
            if not self.keeps_paper and not (
                old.are_few and self.directions.size <= self.space.dim + _FEW
            ):
                self.use(self.greedy.all_of(old), has_paper=False)
        before = self.adopt(before, corrected=found is not None)
        if self._may_sample:
            places = np.unique(np.linspace(len(steps) - 1, 0, _SAMPLES + 1)[:-1].round()).astype(
                int
            )
            states = [window.states[step] for step in steps[places]]
            vectors = old.expand(np.column_stack([state.x for state in states]))
            vectors += 0 if errors is None else self.basis.padded(errors[:, places])
            states = [
                replace(state, x=self._coefficients(q))
                for state, q in zip(states, vectors.T, strict=True)
            ]
            self._fit_rule(
                list(zip(states, weights[places].clip(max=50), strict=True)), target, aim
            )
        return before

    def _step_instead(self, checked: Directions, target: Target) -> None:
        """The directions that solved an affine problem, behind the paper's if those are split."""
        is_few = checked.are_few and (checked.size <= _FEW or self.keeps_paper)
        if (
            self.has_paper
            and is_few
            and (self.keeps_paper or not self._settings.scheme.is_implicit)
        ):
            free = checked.C[:, ~checked.fixed]
            paper = self._paper.with_columns(checked.lifts(), fixed=True)
            self.use(spans.spanning(paper, free, target.metric))
        elif not (self.keeps_paper or checked.fixed.all()):
            self.use(checked, has_paper=False)

    def _fit_rule(self, states: list[tuple[State, float]], target: Target, aim: float) -> None:
        # The measure of a rule's errors must not rest on that rule.
        self.sampler.rule = None
        self.use(self.directions)
        if self._settings.tol is None:
            aim, limit = aim / 4, aim / 2
        else:
            aim, limit = _RULE_AIM * aim, _RULE_LIMIT * aim
        system = self.project().system
        self.sampler.fit(
            system, self.full.everywhere.elements, states, self._anchor, target.metric, aim, limit
        )
        self.use(self.directions)

    def adopt(self, position: Position, corrected: bool = False) -> Position:
        """The same position in the directions to step, which grow to hold it; or less its error."""
        if self._is_overtaken and self._checked is not None:
            # What a check has learnt is stepped from then on, even if the window passed.
            self.use(self._checked)
            corrected = True
        if position.frame is vars(self).get("frame") and not corrected:
            return position
        old, state, error = position.frame, position.state, position.error()
        lead = 0 * state.x if position.lead is None else position.lead
        vectors = np.column_stack([state.x + lead, state.increment, lead])
        if isinstance(old, ProjectedFrame) and old.directions.basis is self.basis:
            vectors = old.directions.expand(vectors)
        else:
            values = self.full.dofs.with_ghosts(np.column_stack([old.values(x) for x in vectors.T]))
            if self._is_cluttered(self.knowledge):
                values[:, 0] += 0 if error is None else self.basis.prolong(self.basis.padded(error))
                self._begin(None)
                error = None
            self._absorb(values[:, 0])
            vectors = self.basis.coefficients(values)
        if corrected and error is not None:
            vectors[:, 0], error = vectors[:, 0] + self.basis.padded(error), None
        self.hold([vectors[:, 0]])
        ahead, increment, lead = (self._coefficients(vector) for vector in vectors.T)
        state = replace(state, x=ahead - lead, increment=increment, bend=None, inner=())
        lead = None if position.lead is None else lead
        return replace(position, state=state, frame=self.frame, error=lambda: error, lead=lead)

    def first_position(self, time: float) -> Position:
        """The initial state: exact or, as printed, its L2 projection, whose error is the rest."""
        start, terms = self.invariants[0], self.full.terms
        if self._settings.adds_functions:
            return Position(State.at_rest(self._coefficients(start), time), self.frame)
        mass = (
            terms.mass
            if terms.equations.has_definite_mass
            else Multiple(1.0, self.space.products.mass)
        )
        x = spans.coefficients(self.directions, self._boundary, start, [mass])
        error = self.basis.padded(start) - self.directions.expand(x)
        return Position(State.at_rest(x, time), self.frame, error=lambda: error)

    def stop_sampling(self) -> None:
        """Take the rest on all cells from now on."""
        self.sampler.stop()
        self.use(self.directions)

    def renew(self, data: list[np.ndarray]) -> None:
        """Catch up with the fine terms, and with some values on the owned Dirichlet dofs."""
        self.use(self._with_lifts(data))

    def hold(self, functions: list[np.ndarray]) -> None:
        """Make the directions hold some functions in Q; as printed, only their boundary values."""
        data = [self.basis.at(self._boundary).prolong(self.basis.padded(q)) for q in functions]
        directions = self._with_lifts(data)
        if self._settings.adds_functions:
            directions = spans.holding(directions, self._boundary, functions, self._metric)
        if directions is not self.directions:
            self.use(directions if self.has_paper else self.estimator.as_modes(directions))

    def use(self, directions: Directions, has_paper: bool | None = None) -> None:
        """Step these directions from now on, with the sampler's present rule."""
        if directions is not getattr(self, "directions", None):
            vars(self).pop("frame", None)
            vars(self).pop("measure", None)
        self.directions, self.full.context.latest, self._is_overtaken = directions, None, False
        self.has_paper = self.has_paper if has_paper is None else has_paper
        for name in ("_integrators", "_sampled"):
            vars(self).pop(name, None)

    def restore(self, lifts: np.ndarray, learnt: np.ndarray, has_paper: bool) -> None:
        """Go on with the directions of a checkpoint, given in Q."""
        has_paper |= not learnt.size
        paper = self._paper if has_paper else Directions.none(self.basis)
        directions = spans.spanning(paper.with_columns(lifts, fixed=True), learnt, self._metric)
        self.use(directions if has_paper else self.estimator.as_modes(directions), has_paper)
        self.renew(self._traces)
        self.hold(self.invariants)

    @property
    def knowledge(self) -> Knowledge:
        """What it has learnt so far."""
        return Knowledge(
            self.directions,
            self.has_paper,
            self._checked,
            self.sampler.rule,
            self.greedy.gain,
            self._absorbed,
        )

    def leave(self) -> None:
        """Leave its fine matrices and solvers to the next run."""
        leave(self.space, Leftovers(self.full.assembled, self.greedy, self.estimator.node))

    @cached_property
    def frame(self) -> ProjectedFrame:
        """What the coefficients of the system mean."""
        return ProjectedFrame(self.directions, self.full.offset, self._held)

    @cached_property
    def measure(self) -> Measure:
        """The measure for them."""
        start = self._coefficients(self.invariants[0])
        return Measure(self.full.norms, self.directions.matrix, self.directions.restrict, start)

    @property
    def _may_sample(self) -> bool:
        return (
            self.sampler.is_on and bool(self.full.equations.nonlinear) and self.directions.are_few
        )

    @cached_property
    def _sampled(self) -> CellSum | None:
        rule = self.sampler.best_rule() if self._may_sample else None
        return None if rule is None else CellSum(self.full.terms, rule)

    @property
    def is_sampled(self) -> bool:
        """Whether the system takes the rest on a few cells."""
        return self._sampled is not None

    @property
    def _anchor(self) -> State | None:
        """The initial state, if a rule's error there could hide a small change of it."""
        if not (self._settings.adds_functions and self.invariants[0].any()):
            return None
        return State.at_rest(self._coefficients(self.invariants[0]), self._settings.timeline.start)

    @cached_property
    def _integrators(self) -> Integrators:
        space = ProjectedSpace(self.full.terms, self.frame, self.full.everywhere, self._sampled)
        if self._sampled is not None and (anchor := self._anchor) is not None:
            self.full.clock.set(anchor.time, later=True)
            space.anchor(anchor.x)
        return Integrators(System(self.full.terms, space), self.full.context)

    def _begin(self, known: Knowledge | None) -> None:
        """Start from the space, or from what is known, and take in the initial state."""
        settings, full, space = self._settings, self.full, self.space
        is_member = settings.is_member and full.has_plain_pencil
        # A steady run needs the space's functions, which show any part that is sealed off.
        if known is None and is_member and settings.is_query:
            known = Knowledge(constants(space.basis), has_paper=False)
        known = known or Knowledge(space.functions)
        self.basis = known.directions.basis.copy()
        self._absorbed = known.absorbed
        self.has_paper = True
        kind = MemberGreedy if is_member else Greedy
        self.greedy = kind(self.basis, settings.options.under("global_"), known.gain)
        self._paper = replace(space.functions, basis=self.basis)
        self.sampler.rule = known.rule if self.sampler.is_on else None
        directions, has_paper = replace(known.directions, basis=self.basis), known.has_paper
        self._checked = known.checked and replace(known.checked, basis=self.basis)
        if not has_paper and not (settings.tol is not None and settings.may_lag_less):
            directions, has_paper = self._paper, True
        elif (
            not directions.are_few
            and has_paper
            and settings.tol is not None
            and settings.may_lag_less
        ):
            directions, has_paper = self.greedy.all_of(directions), False
        elif not has_paper:
            directions = self._checked or directions
        self.use(directions, has_paper)

        start = full.start
        if not settings.adds_functions:
            # The split would lag behind a jump to the Dirichlet data, and nothing makes up for it.
            start = start[: full.dofs.owned].copy()
            start[self._boundary] = full.equations.boundary_data()
            start = full.dofs.with_ghosts(start)
        # With the constants as test functions, what is stored changes by exactly what flows in.
        fields = space.products.fields
        conserved = [
            1.0 * (fields == number)
            for number in range(len(space.products.slowest) * settings.adds_functions)
            if self._traces or not anywhere(self.basis.comm, space.fixed[fields == number].any())
        ]
        self.invariants = [self._absorb(function) for function in (start, *conserved)]
        self.estimator = Estimator(self.full, self.greedy, settings, self.invariants)
        self.use(self._with_lifts([*self._traces, full.equations.boundary_data()]))
        self.hold(self.invariants)

    def _is_cluttered(self, known: Knowledge) -> bool:
        """Whether most local functions only hold states of the past. They are then all dropped."""
        return (
            2 * known.absorbed > known.directions.basis.size + len(self.space.basis.parts.rank) * 16
        )

    def _absorb(self, function: np.ndarray) -> np.ndarray:
        before = self.basis.size
        if not anywhere(self.basis.comm, function.any()):
            return np.zeros(before)
        coefficients = self.basis.absorb(function[:, None])[:, 0]
        self._absorbed += self.basis.size - before
        return coefficients

    def _coefficients(self, function: np.ndarray) -> np.ndarray:
        return spans.coefficients(self.directions, self._boundary, function, self._metric)

    def _with_lifts(self, data: list[np.ndarray]) -> Directions:
        extension = extension_by(self.greedy.fine, self.full, self._settings)
        return with_lifts(self.directions, self._boundary, data, extension, self._metric)

    @cached_property
    def _held(self) -> tuple[np.ndarray, np.ndarray]:
        dead = self.space.products.dead_dofs(self.full.terms.mass.of, self.space.fixed)
        return dead, self.full.start[dead]
