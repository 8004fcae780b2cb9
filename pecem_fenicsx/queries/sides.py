"""What the parameters and the readings contribute to the equations of a `Sweep`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ..problem.forms.assembly import density_form
from ..problem.forms.rewriting import is_linear_in, lowered
from ..problem.problem import Problem
from ..run.observers import Observed
from ..run.run import Run
from ..schemes.base import State
from ..schemes.window import Path
from ..support.linalg import Matrix
from ..support.parallel import summed
from ..support.sharing import Dofs
from ..systems.projected import ProjectedFrame
from ..systems.system import System
from .parameters import Parameters, holds_any
from .slopes import Slopes
from .sweep import Side, rates_of

# Below this share of some states, their Gram matrix is rounding.
_ROUNDING = 1e-7


class Sides:
    """The derivatives of a model's forms, which are compiled once.

    Args:
        problem: The problem.
        parameters: Its parameters.
        observe: What is read.
        times: When; None for a steady state.
    """

    def __init__(
        self, problem: Problem, parameters: Parameters, observe: Observed, times: np.ndarray | None
    ) -> None:
        self._problem, self._parameters, self._observe = problem, parameters, observe
        self._times, u = times, problem.u
        slopes = partial(Slopes, u=u, items=parameters.items, dofs=Dofs(problem.V))
        stored = problem.stored or ufl.replace(problem.mass, {problem.mass.arguments()[1]: u})
        self._force = slopes(problem.force())
        self._storage = slopes(ufl.Form([]) if times is None else stored)
        self._direct = {
            name: slopes(density_form(lowered(form), problem.V))
            for name, form in observe.items()
            if isinstance(form, ufl.Form)
        }

    @contextmanager
    def held(self, run: Run) -> Iterator[None]:
        """For a body that takes the derivatives of one run."""
        with ExitStack() as stack:
            if self._is_affine(run):
                stack.enter_context(self._force.held())
                stack.enter_context(self._storage.held())
            yield

    def of_parameters(
        self, run: Run, system: System, path: Path, metric: Matrix | None, cut: float
    ) -> Side:
        """B and D. With a metric, a B that is linear in u is assembled for a few POD modes only."""
        count, xs, times = len(path.times), path.xs, np.append(path.start, path.times)
        states, frame = scipy.sparse.eye_array(count + 1, format="csr"), system.space.frame
        used = [slopes for slopes in (self._force, self._storage) if slopes.forms]
        loads, moments = list[Callable[[], scipy.sparse.csr_array]](), None
        if metric is not None and self._is_affine(run):
            assert isinstance(frame, ProjectedFrame)
            xs, states = _compressed(xs, metric, max(cut, _ROUNDING))
            fields = run.full.dofs.with_ghosts(frame.values(xs.T)).T.copy() + frame.offset
            moments = frame.directions.basis.each_moments([s(u) for s in used for u in fields])
        else:
            loads = [
                partial(_at, s, system, *at) for s in used for at in zip(xs, times, strict=True)
            ]
        weights = [states[1:] if s is self._force else rates_of(path) @ states for s in used]
        shares = scipy.sparse.hstack([scipy.sparse.csr_array((count, 0)), *weights], "csr")
        boundary, size = self._parameters.boundary_slopes(system.equations), self._parameters.size
        amounts = 1.0 * (np.array(list(boundary))[:, None] == np.arange(size))
        return Side(size, loads, shares, list(boundary.values()), lambda _: amounts, moments)

    def _is_affine(self, run: Run) -> bool:
        """Whether B is linear in u, and depends on the time in no other way."""
        forms, problem = [*self._force.forms, *self._storage.forms], self._problem
        moves = holds_any(forms, [*run.clock.varying, run.clock.problem.time])
        return not moves and all(is_linear_in(form, problem.u) for form in forms)

    def of_readings(
        self, run: Run, system: System, path: Path, weights: scipy.sparse.csr_array
    ) -> Side:
        """G and L, for the sums of readings that the columns of some weights stand for."""
        stages, names = self._stages(path), self._names(run)
        is_flow = np.array([isinstance(self._observe[name], fem.DirichletBC) for name in names])
        own = [weights[len(names) * n : len(names) * (n + 1)] for n in range(len(stages))]

        def gradients(number: int) -> scipy.sparse.csr_array:
            state = State.at_rest(path.xs[stages[number] + 1], float(path.times[stages[number]]))
            system.clock.set(state.time)
            found = run.observers.gradients(system, state) * ~is_flow
            return scipy.sparse.csr_array(found @ own[number])

        places = stages, np.arange(len(stages))
        shape = len(path.times), len(stages)
        flows = {
            stage: rows[np.flatnonzero(is_flow)].toarray()
            for stage, rows in zip(stages.tolist(), own, strict=True)
        }
        nothing = np.zeros((is_flow.sum(), weights.shape[1]))
        return Side(
            weights.shape[1],
            [partial(gradients, number) for number in range(len(stages))],
            scipy.sparse.csr_array((np.ones(len(stages)), places), shape),
            run.observers.traces,
            lambda stage: flows.get(stage, nothing),
        )

    def direct(
        self, run: Run, system: System, path: Path, weights: scipy.sparse.csr_array
    ) -> np.ndarray:
        """The derivatives of those sums at a fixed u, where an observed form holds a parameter."""
        names = self._names(run)
        total = np.zeros((weights.shape[1], self._parameters.size))
        for name, slopes in self._direct.items():
            for number, stage in enumerate(self._stages(path)) if slopes.forms else ():
                row = number * len(names) + names.index(name)
                slope = _at(slopes, system, path.xs[stage + 1], path.times[stage]).sum(axis=0)
                total += np.outer(weights[[row]].toarray(), summed(run.full.dofs.comm, slope))
        return total

    def _names(self, run: Run) -> list[str]:
        """That of each number which is read at one time."""
        named = run.observers.by_name(run.record.observed[:1])
        return [name for name, values in named.items() for _ in range(values.size)]

    def _stages(self, path: Path) -> np.ndarray:
        """Those that are read."""
        times = path.times[path.ends]
        return path.ends[nearest(times, times[-1:] if self._times is None else self._times)]


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The places of some times among ascending ones, which hold them but for rounding."""
    return ((times[1:] + times[:-1]) / 2).searchsorted(wanted)


def _at(slopes: Slopes, system: System, x: np.ndarray, time: float) -> scipy.sparse.csr_array:
    system.clock.set(float(time))
    return slopes(system.space.frame.field(x).x.array)


def _compressed(
    xs: np.ndarray, metric: Matrix, cut: float
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """A few states, and the weights [state, few] that make up each row of xs and add up to one."""
    changes = xs - xs[0]
    sizes = np.sqrt(np.abs(summed(metric.comm, np.vecdot(changes, metric.rows(changes)))))
    units = changes / (sizes[:, None] + 1e-300)
    squares, axes = np.linalg.eigh(summed(metric.comm, units @ metric.rows(units).T))
    axes, scale = axes[:, squares > cut**2 * len(xs)], sizes.max() + 1e-300
    weights = axes * sizes[:, None] / scale
    few = np.vstack([xs[0], xs[0] + scale * axes.T @ units])
    return few, scipy.sparse.csr_array(np.column_stack([1 - weights.sum(axis=1), weights]))
