"""Solving a window's error equation as far as the tolerance needs."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from ..systems.projected import ProjectedSpace
from .error_equation import ErrorEquation
from .global_solver import GlobalSolveError
from .linearisation import Linearisation, Node
from .model import Model
from .residuals import AffineResiduals, MarkedResiduals, Residuals, choose_marks
from .verdict import PASS, Verdict
from .window import Window

# The estimate may miss this share of the tolerance, or a third of itself if that is more.
MISSED = 1 / 12
# The linearisation is good if a better one would change the estimate by less than this share.
_MISFIT = 0.3
_MOST_NODES, _MOST_ROUNDS, _ROUNDS_TO_REJECT = 7, 12, 5
# The fine residuals that are held at once have at most so many entries.
_ENTRIES_HELD = 4e7


class Estimator:
    """Finds the part of the error that the fine residuals show."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def most_marks(self) -> int:
        """How many fine residuals a check may hold."""
        V = self._model.equations.V
        return int(
            np.clip(_ENTRIES_HELD * V.mesh.comm.size / V.dofmap.index_map.size_global, 24, 256)
        )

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
            if rounds is None:
                left = self._settle(equation, verdict, tol, missed)
            else:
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

    def _settle(
        self, equation: ErrorEquation, verdict: Verdict, tol: float, missed: float
    ) -> float:
        """Improve W and the linearisation in turns. Returns the size of the last probes."""
        before = np.inf
        if "f" in self._model.equations.nonlinear:
            # Probes are worth little until the stiffness is about right.
            left = self._converge(equation, verdict, tol, missed, rounds=1)
            sufficed, verdict.is_sure, before = verdict.is_sure, True, equation.worst
            if not self._relinearise(equation, verdict, tol) and sufficed:
                return left
        while True:
            left = self._converge(equation, verdict, tol, missed, None)
            if not verdict.is_sure or _clearly_fails(equation, before, tol):
                return left
            before = equation.worst
            if not self._relinearise(equation, verdict, tol):
                return left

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
            leeway = typical / (3 * MISSED * tol) if equation.solvers.are_cheap else 2
            allowed = missed * (1 if fails and typical > tol / 2 else np.clip(leeway, 1, 3))
            exact = left <= self._resolution(equation, errors, tol) or number > 2
            if left <= allowed and exact and len(equation.basis) and rounds is None and not fails:
                return left
            left = equation.grow(probes, left)
            del probes
            if left <= allowed and exact:
                return left
            if number >= _ROUNDS_TO_REJECT and fails:
                return left
        verdict.is_sure = False
        return left

    def _resolution(self, equation: ErrorEquation, errors: np.ndarray, tol: float) -> float:
        """The size of probes at which errors are stated to within a factor of two."""
        if equation.solvers.are_cheap:
            return max(errors[-1] / 2, 1e-7)
        # The probes of a linear problem are as large as the error that they leave at its worst.
        return max((errors.max() if self._model.equations.is_affine else errors[-1]) / 2, tol / 20)

    def _relinearise(self, equation: ErrorEquation, verdict: Verdict, tol: float) -> bool:
        """Add nodes where the linearisation is off. Returns whether there were any."""
        linearisation, last = equation.linearisation, len(equation.path.times) - 1
        if not linearisation.nodes:
            return False
        ends = sorted({0, last, *(stage for stage in linearisation.nodes if stage >= 0)})
        middles = [(first + second) // 2 for first, second in pairwise(ends)]
        # A stiffness changes most at first, and one taken from later on can hide an early error.
        tested = {*ends, *middles, equation.worst_stage, int(equation.judged[0])}
        stages = sorted(tested - set(linearisation.nodes))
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


def _clearly_fails(equation: ErrorEquation, before: float, tol: float) -> bool:
    """Whether more nodes would hardly save a window, whose error was `before` without the last."""
    hope = min(2 * tol, max(before, PASS * tol))
    return equation.worst > hope and len(equation.linearisation.nodes) > 1
