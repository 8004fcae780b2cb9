"""What to change when a window fails: the remedy follows the cause of the error."""

import math
from enum import Enum, auto

import numpy as np

from ..schemes.base import Context, Scheme
from ..support.errors import PecemError, UnstableStepError
from ..support.progress import Progress
from .fallback import Fallback, Prices
from .growth import MOST_GROWTH, amplification
from .learning import learn
from .model import Model
from .stepping import ChosenSteps, Pace
from .verdict import PASS, Verdict
from .window import Window

_LONGEST_WINDOW, _SHORT_WINDOW, _SHORTEST_WINDOW = 4096, 32, 4
# The states of a window have at most so many entries.
_ENTRIES_HELD = 8e6
_MOST_RESTARTS, _MOST_STALLS = 3, 2
# Past this many added functions, and twice those that are needed, those out of use are dropped.
_MANY_FUNCTIONS = 160
# A linear problem that needs more has no small space.
_MOST_FUNCTIONS = 640
# Past this many Jacobians in a window, keeping the split stable costs more than it saves.
_DEAR_SPLIT = 8
# One repetition usually mends an error below this.
_NEAR = 0.1
# The share of the tolerance that unfinished Newton iterations may add up to.
_UNFINISHED = 1 / 50


class Outcome(Enum):
    """What the run is to do next."""

    REPEAT = auto()
    RESTART = auto()
    ACCEPT = auto()


class Remedies:
    """Changes the model, the scheme, the steps and the length of the windows of one run.

    Attributes:
        aim: The tolerance for the error that a window adds. A restart tightens it.
        implicit_until: The time up to which steps lag nothing.
        length: The most steps in a window.
        needed: How many added functions the problem is known to need. One window uses only some
            of a problem's responses.
    """

    def __init__(self, model: Model, pace: Pace, tol: float, watch: Progress) -> None:
        self._model, self._pace, self._settings, self._watch = model, pace, model.settings, watch
        self._tol, self.aim, self._restarts = tol, tol, 0
        settings = model.settings
        patient = settings.every_step or not model.equations.is_separable
        self.length = _SHORT_WINDOW if patient else _LONGEST_WINDOW
        self.implicit_until, self.needed = -math.inf, 0
        self._dofs = model.equations.V.dofmap.index_map.size_global
        self.fallback = Fallback(settings.outlook / (settings.timeline.dt or math.inf), self._dofs)
        self._may_change_scheme = settings.tol is not None and settings.may_lag_less
        self._errors: list[float] = []
        self._linearisations = self._iterations = 0
        self._fittings = 1

    def scheme_at(self, time: float) -> Scheme:
        """The scheme for a step from this time."""
        elsewhere = self._model.on_fine and self._model.multiscale is not None
        if self._may_change_scheme and self._jacobians > _DEAR_SPLIT:
            self.implicit_until = math.inf
        implicit = elsewhere or time < self.implicit_until
        return self._settings.implicit_scheme if implicit else self._settings.scheme

    def prepare(self) -> None:
        """Choose the space for the next window."""
        model = self._model
        model.on_fine = model.multiscale is None or self.fallback.left > 0
        model.context.tolerance = self._newton_tolerance()
        self._linearisations, self._iterations = (
            model.context.linearisations,
            model.context.iterations,
        )

    def _newton_tolerance(self) -> float:
        """Fine steps that stand in for the small space need only the digits that tol asks for.

        A reaction may amplify what they leave, and a closed domain must keep its mass.
        """
        model, settings = self._model, self._settings
        stands_in = model.on_fine and model.multiscale is not None
        if not stands_in or settings.chooses_steps or model.is_closed:
            return Context.tolerance
        share = _UNFINISHED * (settings.timeline.dt or 0) / settings.outlook
        return max(Context.tolerance, share * self.aim * ("g" not in model.equations.nonlinear))

    def is_full(self, window: Window, most_marks: int) -> bool:
        """Whether a window has as many steps as should be checked at once."""
        model, steps = self._model, len(window.states)
        stages = steps * (1 + len(window.end.inner))
        if (
            steps >= 2
            and stages * window.system.mass.size > _ENTRIES_HELD * window.system.comm.size
        ):
            return True
        if model.on_fine:
            return steps >= (self.fallback.left or self.length) or (
                self._settings.every_step and steps >= self.length
            )
        if not model.equations.is_separable and stages + 2 > most_marks:
            return True
        is_dear = self._jacobians * self._prices.jacobian > self.fallback.credit
        return steps >= self.length or (self._may_change_scheme and self._jacobians > 4 and is_dear)

    @property
    def _jacobians(self) -> int:
        return self._model.context.linearisations - self._linearisations

    @property
    def _prices(self) -> Prices:
        model = self._model
        return Prices.of(model.projected.basis.size, self._dofs, model.sampler.rule is None)

    def heed(self, rehearsal: Window) -> bool:
        """Take warning from a rehearsal. Returns whether there is something to learn from it."""
        model, end = self._model, self._settings.timeline.end
        if not self._may_change_scheme:
            return bool(rehearsal.states)
        if "f" in model.equations.nonlinear and not model.solvers.are_cheap:
            # The lag of such a flux often fails a window, which costs more than a split can save.
            self.implicit_until = math.inf
        if rehearsal.end.time < min(end, rehearsal.start.time + self._settings.outlook):
            self.length = _SHORT_WINDOW
        cost = (
            rehearsal.jacobians * self._prices.jacobian + model.sampler.is_on * self._prices.fitting
        )
        # Fine steps of such a problem take a few iterations each.
        is_hard = rehearsal.failure is not None or rehearsal.jacobians > len(rehearsal.states)
        # A first step that fails here would fail again.
        is_stuck = not rehearsal.states and self._settings.timeline.dt is not None
        if is_hard and (self.fallback.settle(cost / 4, 0) or is_stuck):
            self._go_fine()
            return False
        if rehearsal.states and not model.equations.is_affine:
            sizes = model.measure.sizes(np.array([state.x for state in rehearsal.states]))
            if amplification(rehearsal, np.maximum.accumulate(sizes), end) > MOST_GROWTH**2:
                self._go_fine()
                return False
        return bool(rehearsal.states)

    def passes(self, verdict: Verdict) -> bool:
        """Whether a window is within the tolerance, and has added little enough."""
        return verdict.within(self._tol) and verdict.worst(verdict.own) <= PASS * self.aim

    def improve(self, window: Window, verdict: Verdict, can_restart: bool) -> Outcome:
        """Apply the remedies for a window that has failed."""
        if self._model.context.above_limit:
            return Outcome.ACCEPT
        if not verdict.is_sure:
            return self._shorten(window, verdict)
        if verdict.overshoot > self._tol / 2 and self.aim > self._tol / 100:
            self.aim = min(self.aim, verdict.worst() * self._tol / 2 / verdict.overshoot)
        blameless = verdict.worst(verdict.own) <= PASS * self.aim / 2
        hopeless = verdict.worst(verdict.inherited) > 0.9 * PASS * self._tol
        if (blameless or hopeless) and can_restart and self._restarts < _MOST_RESTARTS:
            return self._restart(verdict)
        if blameless:
            return Outcome.ACCEPT
        self._errors.append(verdict.worst())
        stalls = sum(
            new > 0.8 * old for old, new in zip(self._errors, self._errors[1:], strict=False)
        )
        if verdict.worst(verdict.in_time) > verdict.worst(verdict.in_space) / 2:
            if stalls > 2 * _MOST_STALLS or not self._shorten_steps(verdict):
                return Outcome.ACCEPT
            if verdict.worst(verdict.in_space) < self.aim / 2:
                return Outcome.REPEAT
        return self._mend_space(window, verdict, stalls >= _MOST_STALLS)

    def _shorten_steps(self, verdict: Verdict) -> bool:
        pace, order = self._pace, self._settings.scheme.order
        if not isinstance(pace, ChosenSteps):
            return False
        # The local error that chooses the steps is of second order, whatever the scheme's.
        wanted = 0.35 * self.aim / max(verdict.worst(verdict.in_time), 1e-300)
        return pace.tighten(float(np.clip(wanted ** (2 / order), 1 / 30, 0.6)))

    def _mend_space(self, window: Window, verdict: Verdict, stalled: bool) -> Outcome:
        model, forced = self._model, not self._settings.may_lag_less
        if model.on_fine or (forced and stalled):
            return Outcome.ACCEPT
        if stalled and model.sampler.rule is not None:
            model.sampler.stop()
            self._errors.clear()
        elif stalled or (not forced and self._is_too_dear(window, verdict) and not self._is_near):
            return self._go_fine()
        before = model.projected
        errors = learn(model, window, verdict, self.aim, self._watch)[window.path.ends]
        # The part of the error that the old space could have held is not that space's fault.
        inside = errors[verdict.judged, : len(before.fixed)]
        assert verdict.measure is not None
        lags = (verdict.measure.norms(inside) / verdict.scales[verdict.judged]).max(axis=1)
        if any(window.splits) and not forced and (lags > self.aim / 4).any():
            last = window.states[verdict.judged[lags > self.aim / 4][-1]].time
            self.implicit_until = last if self.implicit_until == -math.inf else math.inf
        elif forced and model.projected.frame is before.frame:
            return Outcome.ACCEPT
        return Outcome.REPEAT

    @property
    def _is_near(self) -> bool:
        """Whether one more repetition should pass, by how much the last one gained."""
        *earlier, last = self._errors
        return last**2 < PASS * self.aim * earlier[-1] if earlier else last < _NEAR

    def _is_too_dear(self, window: Window, verdict: Verdict, gained: int = 0) -> bool:
        """Charge a window's work. A linear problem's functions last, and so are always worth it."""
        model, steps, prices = self._model, len(window.states), self._prices
        if model.equations.is_affine:
            return model.projected.frame.added.count > _MOST_FUNCTIONS
        iterations = max(model.context.iterations - self._iterations, steps)
        fittings, self._fittings = (
            max(model.sampler.fittings - self._fittings, 0),
            model.sampler.fittings,
        )
        cost = iterations * prices.iteration + self._jacobians * prices.jacobian + verdict.cost
        cost += fittings * prices.fitting + steps * (not model.equations.is_separable)
        # What made these steps dear would make fine ones dear too.
        cost /= (iterations + 4 * self._jacobians) / steps
        # Each digit asked for makes a repetition more likely, and no less worth while.
        return self.fallback.settle(cost / max(-math.log10(self._tol) - 1, 1), gained)

    def _shorten(self, window: Window, verdict: Verdict) -> Outcome:
        if (
            len(window.states) <= _SHORTEST_WINDOW
            or verdict.is_hopeless
            or self._is_too_dear(window, verdict)
        ):
            return self._go_fine()
        self.length = max(len(window.states) // 4, _SHORTEST_WINDOW)
        if verdict.equation is not None:
            learn(self._model, window, verdict, self.aim, self._watch)
        return Outcome.REPEAT

    def _go_fine(self) -> Outcome:
        self.fallback.begin()
        self.length = _SHORT_WINDOW
        self._errors.clear()
        return Outcome.REPEAT

    def _restart(self, verdict: Verdict) -> Outcome:
        """Earlier errors have grown or added up, so the run begins again and allows itself less."""
        self._restarts += 1
        shrink = float(
            np.clip(self._tol / 4 / max(verdict.worst(verdict.inherited), 1e-300), 1 / 30, 1 / 4)
        )
        self.aim *= shrink
        self._errors.clear()
        if isinstance(self._pace, ChosenSteps):
            self._pace.tighten(shrink)
        if self._model.multiscale is not None and self._settings.may_lag_less:
            self.implicit_until = math.inf
            if self._model.on_fine or self._restarts > 1:
                self.fallback.begin(for_good=True)
        return Outcome.RESTART

    def cure(self, failure: PecemError) -> bool:
        """Change what may have made a step fail. Returns whether there was anything to change."""
        model = self._model
        if model.on_fine:
            return False
        if self._may_change_scheme and not isinstance(failure, UnstableStepError):
            self._go_fine()
        elif model.sampler.is_on and model.equations.nonlinear:
            model.sampler.stop()
            model.use(model.projected)
        else:
            return False
        return True

    def accepted(self, window: Window, verdict: Verdict) -> None:
        """Relax after a window that has passed."""
        model, steps = self._model, len(window.states)
        self._errors.clear()
        timeline = self._settings.timeline
        if self.fallback.left > 0:
            self.fallback.count_fine(
                steps, (timeline.end - window.end.time) / (timeline.dt or 1e-300)
            )
        elif (
            self._may_change_scheme
            and not model.on_fine
            and steps >= _SHORTEST_WINDOW
            and self._is_too_dear(window, verdict, steps)
        ):
            self._go_fine()
        if steps >= self.length:
            self.length = min(2 * self.length, _LONGEST_WINDOW)
        if isinstance(self._pace, ChosenSteps) and verdict.worst(verdict.in_time) < self.aim / 10:
            self._pace.relax(self.aim)
        if model.on_fine or not model.adds_functions or not steps:
            return
        if (
            model.projected.frame.is_correction.sum() > max(_MANY_FUNCTIONS, 2 * self.needed)
            and window.end.time < self._settings.timeline.end
        ):
            enrichment = model.enrichment()
            enrichment.drop_unused(window.path.xs, self.aim / 100 * verdict.scales[-1, 0])
            model.use(enrichment.space)
            self.needed = enrichment.space.frame.added.count
