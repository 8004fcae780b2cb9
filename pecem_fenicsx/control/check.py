"""The check of a window: its error against the fine solution, step by step, and the causes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from ..support.parallel import summed
from ..systems.projected import ProjectedSpace
from .error_equation import ErrorEquation
from .global_solver import GlobalSolveError
from .growth import MOST_GROWTH, amplification
from .linearisation import Linearisation, Node
from .measure import Measure
from .model import Model
from .residuals import AffineResiduals, MarkedResiduals, Residuals, choose_marks
from .time_error import shadow_errors
from .window import Position, Window

# Shares of the tolerance. An estimate is good to a quarter, so a window passes below this.
PASS = 0.75
# The estimate may miss this much, or a third of itself if that is more.
_MISSED = 1 / 12
# The linearisation is good if a better one would change the estimate by less than this share.
_MISFIT = 0.3
# A state is held to its own size until it has fallen this many times below its peak.
_MOST_DECAY = 3
_ENERGY_SLACK = 30
_MOST_NODES, _MOST_ROUNDS, _ROUNDS_TO_REJECT = 7, 12, 5
# The fine residuals that are held at once have at most so many entries.
_ENTRIES_HELD = 4e7


@dataclass
class Verdict:
    """What the check found. Arrays have a row for each step, and errors are over `scales`.

    Attributes:
        judged: The steps that must be within the tolerance.
        sizes: The norms of the states.
        peaks: The largest of them so far.
        in_space: The two relative norms of the error that the residuals show.
        in_time: Those of the error that a second run shows.
        inherited: The size of the part that was there before the window.
        error_after: Gives the error after a step, at the fine dofs.
        measure: That of the window's system.
        equation: The error equation, if there was one.
        is_sure: Whether the check could follow the window at all.
        is_hopeless: Whether errors grow so much that no shorter window could be followed either.
        overshoot: With lumping, how far a state leaves the range of the fine one, over that range.
        cost: Its fine work, in fine steps.
    """

    judged: np.ndarray
    sizes: np.ndarray
    peaks: np.ndarray
    in_space: np.ndarray
    in_time: np.ndarray
    inherited: np.ndarray
    error_after: Callable[[int], np.ndarray | None] = lambda _: None
    measure: Measure | None = None
    equation: ErrorEquation | None = None
    marks: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    is_sure: bool = True
    is_hopeless: bool = False
    overshoot: float = 0.0
    cost: float = 0.0

    @classmethod
    def clean(cls, steps: int) -> "Verdict":
        """That of steps with no error."""
        ones, zeros = np.ones((steps, 2)), np.zeros((steps, 2))
        return cls(np.arange(steps)[-1:], ones, ones, zeros, zeros, np.zeros(steps))

    @property
    def norms(self) -> np.ndarray:
        """The two relative norms of the whole error."""
        return np.hypot(self.in_space, self.in_time)

    @cached_property
    def scales(self) -> np.ndarray:
        """The measure's or, for a state that is smaller than those before it, somewhat less."""
        return np.maximum(self.peaks / _MOST_DECAY, self.sizes)

    def judge_between(self) -> None:
        """Hold a spread of the other steps to the next judged one's scale, mainly in L2."""
        count = len(self.sizes)
        spread = np.append(np.geomspace(1, count, 12), np.linspace(1, count, 12)).round() - 1
        others = np.setdiff1d(spread.astype(int), self.judged)
        following = self.judged[self.judged.searchsorted(others)]
        self.scales[others] = self.scales[following] * [_ENERGY_SLACK, 1]
        self.judged = np.union1d(self.judged, others)

    @property
    def stated(self) -> np.ndarray:
        """The whole error, in the measure."""
        return (self.norms * self.scales / self.peaks).max(axis=1, initial=0.0)

    def energy_error(self, step: int) -> float:
        """The error's energy norm over that of the state."""
        return float(self.norms[step, 0] * self.scales[step, 0] / self.sizes[step, 0])

    @property
    def own(self) -> np.ndarray:
        """The size of the part that the window has added."""
        return self.norms.max(axis=1, initial=0.0) - self.inherited

    def worst(self, errors: np.ndarray | None = None) -> float:
        """The largest over the judged steps; by default, of the whole error."""
        return float((self.norms if errors is None else errors)[self.judged].max(initial=0.0))

    def within(self, tol: float) -> bool:
        """Whether the window passes."""
        return self.is_sure and self.worst() <= PASS * tol and self.overshoot <= tol / 2


class Checker:
    """Checks the windows of one run. If it `knows_steps` that serve, the space is judged first."""

    def __init__(self, model: Model, knows_steps: bool = False) -> None:
        self._model, settings = model, model.settings
        self._scheme, self._chooses_steps = settings.implicit_scheme, settings.chooses_steps
        self._end, self._knows_steps = settings.timeline.end, knows_steps

    @cached_property
    def most_marks(self) -> int:
        """How many fine residuals a check may hold."""
        V = self._model.equations.V
        return int(
            np.clip(_ENTRIES_HELD * V.mesh.comm.size / V.dofmap.index_map.size_global, 24, 256)
        )

    def __call__(
        self, window: Window, before: Position, judged: np.ndarray, tol: float, observed: bool
    ) -> Verdict:
        """Check a window from a position. If it is `observed`, other steps count too."""
        verdict, carried = self.blank(window, before.peaks, judged), before.error()
        if observed:
            verdict.judge_between()
        if not isinstance(window.system.space, ProjectedSpace):
            if self._chooses_steps or carried is not None:
                self._shadow(window, verdict, carried)
            return verdict
        if (growth := amplification(window, verdict.peaks, self._end)) > MOST_GROWTH:
            verdict.is_sure, verdict.is_hopeless = False, True
            return verdict
        self.estimate(window, verdict, carried, tol, _MISSED * tol / growth)
        if self._model.equations.is_lumped and verdict.within(tol):
            verdict.overshoot = self._overshoot(window, verdict)
        if (
            self._chooses_steps
            and verdict.is_sure
            and verdict.worst() < (PASS if self._knows_steps else 4) * tol
        ):
            self._shadow(window, verdict, None)
        return verdict

    def _overshoot(self, window: Window, verdict: Verdict) -> float:
        """Lumping is for bounds, and the norms hardly see a bound broken inside a barrier."""
        frame, comm, worst = window.system.space.frame, self._model.joiner.comm, 0.0
        order = np.argsort(verdict.in_space[verdict.judged, 1])[-_MOST_NODES:]
        for step in verdict.judged[order].tolist():
            ours, error = frame.values(window.states[step].x), verdict.error_after(step)
            both = np.array([ours, ours if error is None else ours + error])
            tops = np.array(
                [both.max(axis=1, initial=-np.inf), (-both).max(axis=1, initial=-np.inf)]
            )
            tops = summed(comm, tops, MPI.MAX)
            span = tops[:, 1].sum() + verdict.peaks[step, 1] / self._model.level.volume**0.5
            worst = max(worst, float((tops[:, 0] - tops[:, 1]).max() / span))
        return worst

    def blank(self, window: Window, earlier: np.ndarray, judged: np.ndarray) -> Verdict:
        """A verdict with no errors yet, and the peaks that follow some earlier ones."""
        sizes = self._model.measure.sizes(np.array([s.x for s in (window.start, *window.states)]))
        peaks = np.maximum(np.maximum.accumulate(sizes), earlier)[1:]
        zeros = np.zeros(sizes[1:].shape)
        return Verdict(
            judged, sizes[1:], peaks, zeros, zeros, zeros[:, 0], measure=self._model.measure
        )

    def _shadow(self, window: Window, verdict: Verdict, carried: np.ndarray | None) -> None:
        model, scheme = self._model, self._scheme
        errors = shadow_errors(window, model.integrators, scheme, self._chooses_steps, carried)
        verdict.in_time = model.measure.norms(errors) / verdict.scales
        if carried is not None:
            start = (model.measure.norms(carried[None]) / verdict.scales).max(axis=1)
            whole = verdict.in_time.max(axis=1)
            verdict.inherited = np.minimum(start, whole) if self._chooses_steps else whole
        frame, in_space = window.system.space.frame, verdict.error_after

        def error_after(step: int) -> np.ndarray:
            known = in_space(step)
            return frame.values(errors[step]) + (0 if known is None else known)

        verdict.error_after = error_after

    def estimate(
        self,
        window: Window,
        verdict: Verdict,
        carried: np.ndarray | None,
        tol: float,
        missed: float,
        residuals: Residuals | None = None,
        rounds: int | None = None,
    ) -> None:
        """Fill in the error that the fine residuals cause, to within `missed`.

        With `rounds`, stop after so many rounds of probes, and test no linearisation.
        """
        model, path, space = self._model, window.path, window.system.space
        assert isinstance(space, ProjectedSpace)
        judged = path.ends[verdict.judged]
        # A stage matters as much as the next judged one is small.
        scales = verdict.scales[verdict.judged][judged.searchsorted(np.arange(len(path.times)))]
        if residuals is None and model.equations.is_affine:
            residuals = AffineResiduals(space, model.joiner, path)
        elif residuals is None:
            lags = any(window.splits) or not model.settings.may_lag_less
            floor = tol / (20 if model.solvers.are_cheap else 3)
            chosen = choose_marks(space, model.measure, path, scales, floor, self.most_marks, lags)
            if chosen is None:
                verdict.is_sure = False
                return
            residuals = MarkedResiduals.of(space, model.joiner, path, *chosen)
            verdict.marks, verdict.cost = chosen[0], len(chosen[0])
        try:
            equation = verdict.equation = self._equation(window, residuals, judged, scales, carried)
            if rounds is None and "f" in model.equations.nonlinear:
                # Probes are worth little until the stiffness is about right.
                self._converge(equation, verdict, tol, missed, rounds=1)
                verdict.is_sure = True
                self._relinearise(equation, verdict, tol)
            left = self._converge(equation, verdict, tol, missed, rounds)
            while rounds is None and verdict.is_sure and self._is_in_doubt(equation, verdict, tol):
                left = self._converge(equation, verdict, tol, missed, rounds)
        except (np.linalg.LinAlgError, GlobalSolveError):
            # The linearisation at a poor state may be singular; that of a linear problem is not.
            if model.equations.is_affine:
                raise
            verdict.is_sure, verdict.equation = False, None
            return
        model.workshop.node = equation.linearisation.last_node()
        equation.basis.keep_only([part.matrix for part in equation.linearisation.linear])
        rescaled = scales[path.ends] / verdict.scales
        in_space = np.hypot(equation.measured(equation.errors)[path.ends], left / 2)
        verdict.in_space = np.nan_to_num(in_space * rescaled, nan=1e3).clip(max=1e3)
        verdict.inherited = (equation.measured(equation.inherited)[path.ends] * rescaled).max(
            axis=1
        )
        rows, errors = equation.basis.rows, equation.errors[path.ends]
        verdict.error_after = lambda step: space.broken.owned(
            errors[step] @ rows.array[: errors.shape[1]]
        )

    def _equation(
        self,
        window: Window,
        residuals: Residuals,
        judged: np.ndarray,
        scales: np.ndarray,
        carried: np.ndarray | None,
    ) -> ErrorEquation:
        model, path, equations = self._model, window.path, self._model.equations
        linearisation = Linearisation(model.projected, model.joiner, path)
        if equations.nonlinear or not equations.stores_linearly:
            # A mild reaction hardly bears on the error, and `_relinearise` notices one that does.
            mild = "f" not in equations.nonlinear and equations.stores_linearly
            if model.solvers.are_cheap or (model.workshop.node is None and not mild):
                linearisation.add_node(len(path.times) - 1)
            else:
                linearisation.nodes[-1] = model.workshop.node or Node()
        basis, initial = model.error_basis(), np.zeros(0)
        if carried is not None:
            broken = model.broken.copied(carried) * ~(model.broken.dead | model.broken.space.fixed)
            initial = basis.take_in(broken)
        return ErrorEquation(
            path, residuals, linearisation, basis, model.solvers,
            judged, scales, model.norms, model.time_scales, initial,
        )  # fmt: skip

    def _converge(
        self,
        equation: ErrorEquation,
        verdict: Verdict,
        tol: float,
        missed: float,
        rounds: int | None,
    ) -> float:
        """Grow W until the probes are small. Returns the size of the last ones."""
        for number in range(1, (rounds or _MOST_ROUNDS) + 1):
            probes, left = equation.probe()
            verdict.cost += len(probes.functions)
            errors = equation.measured(equation.errors)[equation.judged].max(axis=1)
            typical = float(np.sqrt(np.mean(errors**2)))
            fails = errors.max() > PASS * tol
            # W is the remedy of a window that fails, and should then leave the next check little.
            leeway = typical / (3 * _MISSED * tol) if equation.solvers.are_cheap else 2
            allowed = missed * (1 if fails and typical > tol / 2 else np.clip(leeway, 1, 3))
            # Where it is cheap, even a small error is stated to within a factor.
            exact = (
                left <= max(errors[-1] / 2, 1e-7) or number > 2 or not equation.solvers.are_cheap
            )
            if left <= allowed and exact and len(equation.basis) and rounds is None and not fails:
                return left
            equation.basis.extend(probes)
            equation.solve()
            if left <= allowed and exact:
                return left
            if number >= _ROUNDS_TO_REJECT and fails:
                return left
        verdict.is_sure = False
        return left

    def _is_in_doubt(self, equation: ErrorEquation, verdict: Verdict, tol: float) -> bool:
        """Whether a better linearisation has been found. A clear failure needs none."""
        worst = equation.measured(equation.errors)[equation.judged].max()
        is_clear = worst > 2 * tol and len(equation.linearisation.nodes) > 1
        return not is_clear and self._relinearise(equation, verdict, tol)

    def _relinearise(self, equation: ErrorEquation, verdict: Verdict, tol: float) -> bool:
        """Add nodes where the linearisation is off. Returns whether there were any."""
        linearisation, last = equation.linearisation, len(equation.path.times) - 1
        if not linearisation.nodes:
            return False
        ends = sorted({0, last, *(stage for stage in linearisation.nodes if stage >= 0)})
        middles = [(first + second) // 2 for first, second in pairwise(ends)]
        stages = sorted({*ends, *middles, equation.worst_stage} - set(linearisation.nodes))
        if not equation.solvers.are_cheap:
            stages = sorted({*middles, equation.worst_stage} - set(linearisation.nodes))
        errors = equation.measured(equation.errors).max(axis=1)
        # Nothing is lost where the error is small even if the linearisation is all wrong.
        stages = [stage for stage in stages if errors[stage] > tol / 30]
        misfits = np.array([equation.misfit(stage) for stage in stages])
        off = ~(misfits <= np.maximum(_MISFIT, tol / 30 / errors[stages]))
        verdict.cost += 2 * len(stages) + 8 * off.sum()
        if len(linearisation.nodes) + off.sum() > _MOST_NODES:
            verdict.is_sure = False
            return False
        for stage in np.array(stages)[off].tolist():
            linearisation.nodes.pop(-1, None)
            linearisation.add_node(stage)
        equation.solve()
        return bool(off.any())
