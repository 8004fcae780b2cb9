"""`solve_steady`: f(u) + g(u) = 0, as a run of one step."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..problem.clock import Clock
from ..problem.fields import component_numbers
from ..problem.inputs import preserved
from ..problem.problem import Problem
from ..problem.storage import storage_forms
from ..problem.timeline import Timeline
from ..reduction.full import FullModel
from ..reduction.settings import DEFAULT_TOL, Settings, Space, chosen_tol
from ..run.arguments import check_pair, initial_time, learnt_from
from ..run.observers import Observed
from ..run.outcome import solution_of
from ..run.run import Learnt, Run
from ..run.solution import Errors, Solution
from ..run.solve import tidy
from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import Context
from ..support.components import cell_dofs, components
from ..support.errors import DivergenceError, InputError
from ..support.parallel import summed, warn
from ..support.solvers import Options
from .continuation import LONG, Continuation


def solve_steady(
    problem: Problem,
    space: Space,
    *,
    tol: float = DEFAULT_TOL,
    observe: Observed | None = None,
    reuse: Solution | None = None,
    iteration: Literal["newton", "picard"] = "newton",
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str | None = None,
) -> Solution:
    """Solve f(u) + g(u) = 0 with the data of the problem's initial time, leaving u as it was.

    Args:
        problem: The equation. Its storage plays no part, and its u is the first guess.
        space: From `build_space`; or the space of u, for the fine solver.
        tol: The relative error allowed, against the fine solution.
        observe: Points, forms and Dirichlet conditions by name, for `Solution.observed`.
        reuse: An earlier solution on this space, whose added functions and factors to start from.
        iteration: "newton", or "picard" to hold alpha(u) fixed in the Jacobian of f.
        petsc_options: As for `solve`.
        petsc_options_prefix: Likewise.

    Returns:
        A solution with one state.

    Raises:
        InputError: If nothing sets the level of u, so that there is no steady state or many.
        DivergenceError: If none is found from the guess.
    """
    check_pair(problem, space)
    settings = steady_settings(tol, iteration, Options.checked(petsc_options, petsc_options_prefix))
    with tidy(problem, settings.options), preserved(problem):
        run = steady_run(problem, space, settings, observe, learnt_from(reuse, space))
        return steady_solution(run, initial_time(problem))


def steady_settings(tol: object, iteration: str, options: Options) -> Settings:
    """Those of the long step."""
    if tol is None:
        raise InputError("A steady state is always checked. Pass a tol such as 1e-2.")
    timeline = Timeline(0.0, LONG, LONG)
    tol = chosen_tol(tol, True, timeline)
    return Settings(timeline, BackwardEuler(), tol, True, None, iteration, options)


def steady_run(
    problem: Problem,
    space: Space,
    settings: Settings,
    observe: Observed | None,
    learnt: Learnt | None,
) -> Run:
    """The finished run. It starts from a uniform level, so that no guess sets the error's scale."""
    full = FullModel(Clock(problem, initial_time(problem)), Context(), 0.0, None, None)
    dofs, products = full.dofs, full.norms.products
    rates = products.energy.diagonal() / products.mass.diagonal()
    relaxing, conducts = _relaxing(problem, rates), rates[: dofs.owned] > 0
    guess, numbers = full.start[: dofs.owned], component_numbers(problem.V)

    def ranges(values: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest of each component, among some owned dofs."""
        ends = np.full((len(components(problem.V)), 2), -np.inf)
        np.maximum.at(ends, numbers[: dofs.owned][at], np.column_stack([-values, values]))
        ends = summed(dofs.comm, ends, MPI.MAX)
        return -ends[:, 0], ends[:, 1]

    low, high = ranges(full.equations.boundary_data(), full.equations.boundary)
    low, high = np.where(low <= high, (low, high), ranges(guess, np.arange(dofs.owned)))
    del full, products
    for _ in range(2):
        level = (low + high) / 2
        with _starting_from(problem, level[numbers]):
            run = Run(relaxing, space, settings, observe, learnt)
            metric = [] if run.reductor is None else run.full.norms.metric()
            run.pace = Continuation(guess - run.full.offset, conducts, metric, run.tol)
            _finish(run)
        guess = run.position.frame.values(run.position.state.x) + run.full.offset
        low, high = ranges(guess, np.arange(dofs.owned))
        # Changes from a level far outside the solution's range would hide errors.
        if run.reductor is None or (abs(level - (low + high) / 2) <= high - low).all():
            break
        run.reductor.leave()
        learnt = run.learnt
    return run


def _relaxing(problem: Problem, rates: np.ndarray) -> Problem:
    """The problem with its data held, and with each cell's least rate as its capacity."""
    V, capacities = problem.V, []
    cellwise, of_cell = fem.functionspace(V.mesh, ("DG", 0)), cell_dofs(V)
    numbers = component_numbers(V)[of_cell]
    for number in range(len(components(V))):
        least = np.where(numbers == number, rates[of_cell], np.inf).min(axis=1)
        capacities.append(capacity := fem.Function(cellwise))
        capacity.x.array[cellwise.dofmap.list[: len(least), 0]] = least
    relaxing = copy.copy(problem)
    relaxing.time, relaxing.update, relaxing.lumped, relaxing.has_capacity = None, None, False, True
    relaxing.mass, relaxing.stored, relaxing.stores_every_field = storage_forms(
        problem.u, None, ufl.as_vector(capacities) if V.value_shape else capacities[0], None, False
    )
    return relaxing


@contextmanager
def _starting_from(problem: Problem, values: np.ndarray) -> Iterator[None]:
    kept = problem.u.x.array.copy()
    problem.u.x.array[:] = values
    try:
        yield
    finally:
        problem.u.x.array[:] = kept


def _finish(run: Run) -> None:
    run.begin()
    while run.time < LONG:
        checked = run.next_window(LONG)
        run.accept(checked, range(len(checked.window.states)))
        if run.ended is not None:
            raise DivergenceError(str(run.ended.failure))


def steady_solution(run: Run, time: float) -> Solution:
    """The end of the run alone, at the time of its data. It warns if the tolerance was missed."""
    whole, times = solution_of(run), np.array([time])
    errors = Errors(whole.errors[-1:], whole.estimate_error())
    if run.miss[0] > run.tol:
        warn(
            run.clock.problem.comm,
            f"tol = {run.tol:g} was not met: the error is about {run.miss[0]:.2g}. Ask for less, "
            "or solve on the fine space.",
        )
    return replace(
        whole,
        times=times,
        step_times=times,
        energy=None if whole.energy is None else whole.energy[-1:],
        speed=np.zeros(1),
        observed={name: values[-1:] for name, values in whole.observed.items()},
        options=whole.options | {"t_start": time, "t_end": time, "dt": None, "scheme": "steady"},
        _saved=[whole._saved[-1]._replace(time=time)],
        _errors=lambda: errors,
    )
