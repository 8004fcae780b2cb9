"""The two sides of a race, and their judge. `harness.measure` gives each a process of its own.

A `course` holds a workload's name and its arguments, such as {"name": "smooth", "cells": 1000}.
"""

from itertools import count

from mpi4py import MPI

import modal
import numpy as np
from cache import cached, is_kept, key
from harness import clocked, peak_gigabytes
from norms import Measure, places
from rival import Rival
from workloads import WORKLOADS, smooth, with_wells

SIZES = {"smooth": "cells", "nonlinear": "cells", "schedule": "refine", "reservoir": "layers"}
WARM_UP = {"cells": 100, "refine": 1, "layers": 2}
# The time error hardly depends on the mesh, so a sweep's steps are searched for on this one.
SEARCH_CELLS = 200
# The modes of more layers than this take a quarter of an hour. Unless they are kept, only the
# first few periods are judged, against the rival with four times its steps.
MOST_LAYERS, SEARCH_LAYERS, EARLY_PERIODS = 20, 5, 4


def make(course, comm=MPI.COMM_WORLD):
    arguments = dict(course)
    return WORKLOADS[arguments.pop("name")](comm, **arguments)


def has_wells(course):
    return SIZES[course["name"]] != "cells"


def label(course, *more):
    shared = with_wells if has_wells(course) else smooth
    digest = key(WORKLOADS[course["name"]], shared, sorted(course.items()))
    return "-".join(map(str, [course["name"], course[SIZES[course["name"]]], *more, digest]))


def small(course):
    """The same forms on a small mesh, so that no time is the compiler's."""
    size = SIZES[course["name"]]
    return course | {size: min(WARM_UP[size], course[size]), "periods": 3}


def in_place_order(race, rows):
    return np.asarray(rows)[:, np.argsort(places(race.posed.sample.V))]


def settling(course, tol):
    """How little the modes' response must still change. Solves are dear in 3D."""
    return tol / 10 if "layers" in course else 1e-4 if tol >= 1e-2 else min(3e-6, tol / 30)


def modes_label(course, tol):
    """One set of modes serves every schedule of rates."""
    return label(course | {"periods": 1000}, "modes", f"{settling(course, tol):.0e}")


def by_modes(course, tol):
    cheap = course.get("layers", 0) <= MOST_LAYERS
    return has_wells(course) and (cheap or is_kept(modes_label(course, tol)))


def kept_modes(course, tol):
    def compute():
        race = make(course | {"periods": 1000}, MPI.COMM_SELF)
        modes = modal.converged_modes(race, settling(course, tol))
        return modes | {"vectors": in_place_order(race, modes["vectors"])}

    return cached(modes_label(course, tol), compute)


def kept_states(course, tol, run):
    """The rival with four times its steps."""
    found = plan(course, tol)
    steps, sweeps = 4 * found["steps"], found["sweeps"]
    if has_wells(course):
        course = course | {"periods": EARLY_PERIODS}

    def compute():
        race = make(course, MPI.COMM_SELF)
        race.choose(run)
        return {"states": in_place_order(race, list(Rival(race, steps, sweeps).states()))}

    return cached(label(course, f"run{run}", f"{steps}x{sweeps}"), compute)["states"]


def plan(course, tol):
    """The rival's cheapest steps a period and sweeps a stage that meet the tolerance."""
    if not has_wells(course):
        course = course | {"cells": min(course["cells"], SEARCH_CELLS), "periods": 10}
    elif not by_modes(course, tol):
        course = course | {"layers": SEARCH_LAYERS}

    def for_wells():
        modes = kept_modes(course, tol)
        race = make(small(course) | {"periods": course["periods"]}, MPI.COMM_SELF)
        arguments = modes, race.rates, race.posed.times[0]
        exact = modal.response(*arguments)
        for steps in count(1):
            errors = modal.errors(modes, modal.response(*arguments, steps), exact)
            # The first period alone often needs more steps. The rival is not charged for them.
            if errors[min(1, len(errors) - 1) :].max() <= tol:
                return {"steps": steps, "sweeps": 1, "error": errors.max()}

    def for_sweep():
        race = make(course, MPI.COMM_SELF)
        measure = Measure(race.posed.sample.u, race.posed.sample.kappa)
        options = (1,) if race.diffusion is None else (1, 2, 3)
        for solves in count(1):
            for steps, sweeps in [(solves // n, n) for n in options if solves % n == 0]:
                states, finer = (list(Rival(race, n * steps, sweeps).states()) for n in (1, 4))
                error = measure.errors(states, finer, measure.saved_scales(finer)).max()
                if error <= tol:
                    return {"steps": steps, "sweeps": sweeps, "error": error}

    compute = for_wells if has_wells(course) else for_sweep
    found = cached(label(course, "plan", f"{tol:.0e}"), compute)
    return {name: value.item() for name, value in found.items()}


def judged_saves(course, tol, race):
    """Which saved times to judge: of a large schedule, the first eight and sixteen spread out."""
    total = len(race.posed.times)
    if has_wells(course) and not by_modes(course, tol):
        return np.arange(min(total, EARLY_PERIODS))
    if not has_wells(course) or total * race.posed.sample.V.dofmap.index_map.size_global <= 2e7:
        return np.arange(total)
    return np.union1d(np.arange(min(8, total)), np.linspace(0, total - 1, 17).astype(int))


def true_errors(course, tol, race, run, saves, state_at):
    """The errors of a run's states, by the number of the saved time. `tol` picks the reference."""
    sample = race.posed.sample
    measure, here = Measure(sample.u, sample.kappa), places(sample.V)
    race.choose(run)
    if by_modes(course, tol):
        modes = kept_modes(course, tol)
        exact = modal.response(modes, race.rates, race.posed.times[0])
        scales = modal.scales(modes, exact)
        references = ((exact[save] @ modes["vectors"])[here] for save in saves)
    else:
        states = kept_states(course, tol, run)[:, here]
        scales, references = measure.saved_scales(states), states[saves]
    return measure.errors(map(state_at, saves), references, scales[saves])


def prepare(course, tol, whole=False):
    """Compute and keep all that judging needs. `whole` asks for the modes, whatever they cost."""
    if whole and has_wells(course):
        kept_modes(course, tol)
    found = plan(course, tol)
    if by_modes(course, tol):
        modes = kept_modes(course, tol)
        return found | {"doubt": float(modes["doubt"]), "modes": len(modes["eigenvalues"])}
    for run in 0, make(small(course)).runs - 1:
        kept_states(course, tol, run)
    return found


def rival(course, tol, steps, sweeps):
    """Its seconds. A long schedule is timed over 20 periods, or 3 in 3D, and scaled up."""
    Rival(make(small(course)), 1)
    race = make(course)
    timed = min(course["periods"], 3 if course["name"] == "reservoir" else 20)
    solver, set_up = clocked(Rival, race, steps, sweeps)
    states, seconds = clocked(list, solver.states(timed))
    result = {"set-up": set_up, "steps": seconds * course["periods"] / timed, "timed": timed}
    result |= {"solver": solver.name, "gigabytes": peak_gigabytes()}
    del solver
    errors = true_errors(course, tol, race, 0, np.arange(timed), states.__getitem__)
    return result | {"error": errors.max()}


def ours(course, tol, judge_tol=None, blocks=None, first_only=False):
    """The first run and the last of a race. They are judged last, to leave the peak memory ours."""

    def run_all(race, blocks):
        space, built = clocked(race.posed.build, blocks)
        build = {"build": built, "build stages": space.seconds, "build GB": peak_gigabytes()}
        runs, solution = {}, None
        for run in range(1 if first_only else race.runs):
            race.choose(run)
            solution, seconds = clocked(race.posed.solve, space, tol=tol, reuse=solution)
            if run in (0, race.runs - 1):
                runs[run] = solution, seconds
        return build, runs

    run_all(make(small(course)), None)
    race = make(course)
    result, runs = run_all(race, blocks)
    result |= {"gigabytes": peak_gigabytes(), "runs": []}
    result["unknowns"] = race.posed.sample.V.dofmap.index_map.size_global
    for run, (solution, seconds) in runs.items():
        figures = vars(solution.stats) | {"stated": solution.errors.max()}
        figures |= {"seconds": seconds, "stages": solution.stats.seconds, "error": np.nan}
        if judge_tol:
            saves, times = judged_saves(course, judge_tol, race), race.posed.times
            errors = true_errors(
                course,
                judge_tol,
                race,
                run,
                saves,
                lambda n, s=solution, t=times: s.at(t[n]).x.array,
            )
            figures |= {"error": errors.max(), "judged": len(saves)}
        result["runs"].append(figures)
    return result
