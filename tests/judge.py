"""Stock DOLFINx as the judge of a run, in the measure that `tol` bounds."""

from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import pecem_fenicsx as pecem

OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
OPTIONS |= {
    "snes_rtol": 1e-11,
    "snes_stol": 1e-10,
    "snes_atol": 1e-11,
    "snes_error_if_not_converged": True,
}


def stock_states(u, times, *, F=None, G=None, f=None, bcs=(), storage=None, **data):
    """Backward Euler on these times: the start, then each state. u is left as it was."""
    v, old, start = ufl.TestFunction(u.function_space), u.copy(), u.x.array.copy()
    dt, time, update = (
        fem.Constant(u.function_space.mesh, 1.0),
        data.get("time"),
        data.get("update"),
    )
    stored = data.get("capacity", 1.0) * u if storage is None else storage
    residual = (stored - ufl.replace(stored, {u: old})) / dt * v * ufl.dx(degree=3)
    for term in f, *(ufl.derivative(energy, u, v) for energy in (F, G) if energy is not None):
        residual += 0 if term is None else term
    newton = NonlinearProblem(
        residual, u, bcs=list(bcs), petsc_options_prefix="judge_", petsc_options=OPTIONS
    )

    def set_time(moment):
        if time is not None:
            time.value = moment
        if update is not None:
            update(moment)

    set_time(times[0])
    states = [u.x.array.copy()]
    for before, after in pairwise(times):
        dt.value, old.x.array[:] = after - before, u.x.array
        set_time(after)
        newton.solve()
        states.append(u.x.array.copy())
    set_time(times[0])
    u.x.array[:] = start
    return np.array(states)


def matrices(V, kappa):
    trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.inner(kappa * ufl.grad(trial), ufl.grad(test)), trial * test
    return [fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy().copy() for form in forms]


def true_errors(solution, kappa, times, states):
    """At each saved time, given the reference at some times that include those."""
    energy, mass = matrices(solution.u.function_space, kappa)
    varying = states - (mass @ states[0]).sum() / mass.sum()

    def norms(rows):
        return np.sqrt(np.abs([((rows @ matrix) * rows).sum(axis=1) for matrix in (energy, mass)]))

    places = [np.abs(times - time).argmin() for time in solution.times]
    errors = np.array([solution.at(time).x.array for time in solution.times]) - states[places]
    size, change = (
        np.maximum.accumulate(norms(rows), axis=1)[:, places]
        for rows in (varying, states - states[0])
    )
    scales = np.clip(change, 1e-5 * size, size)
    return (norms(errors) / np.maximum(scales, 1e-300)).max(axis=0)


def assert_honest(solution, errors, tol, overstated=2):
    assert errors.max() <= tol, errors
    matters = errors > tol / 10
    ratios = solution.errors[matters] / errors[matters]
    assert (ratios >= 1 / 2).all(), ratios
    # The probes give one figure for a whole window, which is that of its worst step.
    assert (solution.errors[matters] <= overstated * errors.max()).all(), ratios
    assert solution.errors.max() <= tol


def judged(setting, terms, space=None, *, tol=1e-2, fine=False, overstated=2, **options):
    """A run with given steps, held to stock DOLFINx on those. Only `fine` allows fine steps."""
    problem = pecem.Problem(setting.u, **terms)
    solution = pecem.solve(problem, space or setting.space(), tol=tol, **options)
    assert fine or solution.stats.fine_steps == 0, solution.stats
    states = stock_states(setting.u, solution.step_times, **terms)
    errors = true_errors(solution, setting.kappa, solution.step_times, states)
    assert_honest(solution, errors, tol, overstated)
    return solution
