"""The two sides of a race, and their judge. `harness.measure` gives each a process of its own.

A `course` holds a workload's name and its arguments, such as {"name": "smooth", "cells": 1000}.
"""

from itertools import count

from mpi4py import MPI

import modal
import numpy as np
import workloads
from cache import cached, is_kept, key
from coupled import biot, dual_porosity
from harness import clocked, peak_gigabytes, resident_gigabytes
from norms import places
from rival import Rival
from workloads import nonlinear, rain, reservoir, schedule, smooth, switching, wells

LISTED = {smooth: "cells", nonlinear: "cells", schedule: "refine", reservoir: "layers"}
LISTED |= {wells: "refine", rain: "refine", switching: "refine"}
LISTED |= {dual_porosity: "cells", biot: "cells"}
WORKLOADS = {workload.__name__: workload for workload in LISTED}
SIZES = {workload.__name__: size for workload, size in LISTED.items()}
WARM_UP = {"cells": 100, "refine": 1, "layers": 2}
# The time error hardly depends on the mesh, so the rival's steps are searched for on a small one.
SEARCH_CELLS, SEARCH_LAYERS, SEARCH_PERIODS = 200, 5, 20
# The modes of more layers than this take a quarter of an hour.
MOST_LAYERS = 20
# The judge's states of one run hold at most this many numbers: all 1,000 of the unrefined layer.
MOST_NUMBERS = 1.4e7
COUNTS = "unknowns", "corrections", "steps", "split_steps", "rejected", "fine_steps", "fine_solves"


def make(course, comm=MPI.COMM_WORLD):
    arguments = dict(course)
    return WORKLOADS[arguments.pop("name")](comm, **arguments)


def has_wells(course):
    return course["name"] not in ("smooth", "nonlinear")


def has_modes(course):
    return course["name"] in ("schedule", "reservoir")


def unknowns(race):
    return race.posed.sample.V.dofmap.index_map.size_global


def label(course, *more):
    shared = smooth, workloads.with_wells, workloads.sites, workloads.noise
    digest = key(WORKLOADS[course["name"]], *shared, sorted(course.items()))
    return "-".join(map(str, [course["name"], course[SIZES[course["name"]]], *more, digest]))


def small(course):
    """The same forms on a small mesh, so that no time is the compiler's."""
    size = SIZES[course["name"]]
    plain = {name: value for name, value in course.items() if name != "tiles"}
    return plain | {size: min(WARM_UP[size], course[size]), "periods": 3}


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
    return has_modes(course) and (cheap or is_kept(modes_label(course, tol)))


def kept_modes(course, tol):
    def compute():
        race = make(course | {"periods": 1000}, MPI.COMM_SELF)
        modes = modal.converged_modes(race, settling(course, tol))
        return modes | {"vectors": in_place_order(race, modes["vectors"])}

    return cached(modes_label(course, tol), compute)


def kept_states(course, tol, run, periods):
    """The rival with four times its steps, over the first periods."""
    found = plan(course, tol)
    steps, sweeps, course = 4 * found["steps"], found["sweeps"], course | {"periods": periods}

    def compute():
        race = make(course, MPI.COMM_SELF)
        race.choose(run)
        return {"states": in_place_order(race, list(Rival(race, steps, sweeps).states()))}

    return cached(label(course, f"run{run}", f"{steps}x{sweeps}"), compute)["states"]


def plan(course, tol):
    """The rival's cheapest steps a period and sweeps a stage that meet the tolerance."""
    if not has_wells(course):
        course = course | {"cells": min(course["cells"], SEARCH_CELLS), "periods": 10}
    elif not has_modes(course):
        course = small(course) | {"periods": SEARCH_PERIODS}
    elif not by_modes(course, tol):
        course = course | {"layers": SEARCH_LAYERS}
    # The first period of a schedule often needs more steps. The rival is not charged for them.
    charged = slice(int(has_wells(course) and course["periods"] > 1), None)

    def from_modes():
        modes = kept_modes(course, tol)
        race = make(small(course) | {"periods": course["periods"]}, MPI.COMM_SELF)
        arguments = modes, race.rates, race.posed.times[0]
        exact = modal.response(*arguments)
        for steps in count(1):
            errors = modal.errors(modes, modal.response(*arguments, steps), exact)
            if errors[charged].max() <= tol:
                return {"steps": steps, "sweeps": 1, "error": errors.max()}

    def from_runs():
        race = make(course, MPI.COMM_SELF)
        measure = race.posed.sample.measure()
        options = (1,) if race.diffusion is None else (1, 2, 3)
        for solves in count(1):
            for steps, sweeps in [(solves // n, n) for n in options if solves % n == 0]:
                states, finer = (list(Rival(race, n * steps, sweeps).states()) for n in (1, 4))
                errors = measure.errors(states, finer, measure.saved_scales(finer))
                if errors[charged].max() <= tol:
                    return {"steps": steps, "sweeps": sweeps, "error": errors.max()}

    compute = from_modes if has_modes(course) else from_runs
    found = cached(label(course, "plan", f"{tol:.0e}"), compute)
    return {name: value.item() for name, value in found.items()}


def judged_saves(course, tol, race):
    """Which saved times to judge. A large schedule's modes serve at any time; a run, only early."""
    total = len(race.posed.times)
    if not has_wells(course) or total * unknowns(race) <= MOST_NUMBERS:
        return np.arange(total)
    if by_modes(course, tol):
        return np.union1d(np.arange(min(8, total)), np.linspace(0, total - 1, 17).astype(int))
    # A few fixed counts, so that runs of several lengths share one reference.
    early = next((n for n in (200, 50, 16) if n * unknowns(race) <= MOST_NUMBERS), 4)
    return np.arange(min(total, early))


def true_errors(course, tol, race, run, saves, state_at):
    """The errors of a run's states, by the number of the saved time. `tol` picks the reference."""
    sample = race.posed.sample
    measure, here = sample.measure(), places(sample.V)
    race.choose(run)
    if by_modes(course, tol):
        modes = kept_modes(course, tol)
        exact = modal.response(modes, race.rates, race.posed.times[0])
        scales = modal.scales(modes, exact)
        references = ((exact[save] @ modes["vectors"])[here] for save in saves)
    else:
        states = kept_states(course, tol, run, len(judged_saves(course, tol, race)))[:, here]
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
    race = make(course)
    runs, periods = race.runs, len(judged_saves(course, tol, race))
    del race
    for run in 0, runs - 1:
        kept_states(course, tol, run, periods)
    return found


def rival(course, steps, sweeps, tol=None):
    """Its seconds to set up, and for a period. With `tol`, the periods that it ran are judged."""
    Rival(make(small(course)), 1)
    race = make(course)
    solver, set_up = clocked(Rival, race, steps, sweeps)
    states = list(solver.states())
    result = {"set-up": set_up, "period": solver.seconds / len(states), "timed": len(states)}
    result |= {"solver": solver.name, "gigabytes": peak_gigabytes(), "error": 0.0}
    del solver
    if tol:
        saves = np.arange(len(states))
        result["error"] = true_errors(course, tol, race, 0, saves, states.__getitem__).max()
    return result


def krylov(course, tol):
    """The second rival: modes that are grown until they settle to `tol`, and stepped exactly."""
    Rival(make(small(course)), 1)
    race = make(course)
    modes, built = clocked(modal.converged_modes, race, tol)
    result = {"gigabytes": peak_gigabytes(), "functions": len(modes["eigenvalues"]), "runs": []}
    saves = judged_saves(course, tol, race)
    for run in range(race.runs):
        race.choose(run)
        amounts, seconds = clocked(modal.response, modes, race.rates, race.posed.times[0])
        errors = true_errors(
            course, tol, race, run, saves, lambda n, y=amounts: y[n] @ modes["vectors"]
        )
        # Growing the modes ends with the first run's response.
        result["runs"].append({"seconds": seconds if run else built, "error": errors.max()})
    return result


def ours(course, tol, judge_tol=None, blocks=None, space="default", first_only=False):
    """The first run and the last of a race. They are judged last, to leave the peak memory ours."""

    def run_all(race, blocks):
        built, seconds = clocked(race.posed.build, blocks, space)
        build = {"build": seconds, "build stages": built.seconds, "build GB": peak_gigabytes()}
        runs, solution = {}, None
        for run in range(1 if first_only else race.runs):
            race.choose(run)
            solution, seconds = clocked(race.posed.solve, built, tol=tol, reuse=solution)
            if run in (0, race.runs - 1):
                runs[run] = solution, seconds
        return build, runs

    idle = MPI.COMM_WORLD.allreduce(resident_gigabytes())
    run_all(make(small(course)), None)
    race = make(course)
    result, runs = run_all(race, blocks)
    result |= {"gigabytes": peak_gigabytes(), "idle GB": idle, "runs": []}
    result["unknowns"] = unknowns(race)
    for run, (solution, seconds) in runs.items():
        figures = {name: getattr(solution.stats, name, "-") for name in COUNTS}
        figures |= {"stated": solution.errors.max(), "error": np.nan}
        figures |= {"seconds": seconds, "stages": solution.stats.seconds}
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
            first = "first " if saves[-1] < len(times) - 1 else ""
            figures |= {"error": errors.max(), "judged": f"{first}{len(saves)} of {len(times)}"}
        result["runs"].append(figures)
    return result
