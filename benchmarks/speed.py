"""Time and memory against the two fine solvers, at contrast 1e6 unless stated."""

import statistics
import tempfile
from pathlib import Path

import baselines
from harness import clocked, measure, peak_gigabytes, show

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.setups import PRINTED_SOLVE, PRINTED_SPACE, set_up

STEPS = 500


def build(setup, blocks, **options):
    problem = setup.problem
    return pecem.build_space(problem.V, setup.kappa, blocks=blocks, bcs=problem.bcs, **options)


def multiscale(case, cells, blocks=10, contrast=1e6, printed=False, extras=()):
    """Ours. A small run goes first, as for the baselines, so that no time is the compiler's."""
    for size, count in ((24, 2), (cells, blocks)):
        setup = set_up(case, cells=size, contrast=contrast)
        space, built = clocked(build, setup, (count, count), **(PRINTED_SPACE if printed else {}))
        result = {
            "build": built,
            "build_stages": space.seconds,
            "build_gigabytes": peak_gigabytes(),
        }
        options = setup.times | (PRINTED_SOLVE if printed else {})
        options["scheme"] = setup.scheme(promote=False) if printed else None
        solution, result["solve"] = clocked(pecem.solve, setup.problem, space, **options)
    result["gigabytes"] = peak_gigabytes()
    stats = solution.stats
    result |= {"step": stats.seconds["steps"] / STEPS, "stages": stats.seconds}
    result |= {"cells": stats.sampled_cells, "unknowns": stats.unknowns}
    if "implicit" in extras:
        options["scheme"] = pecem.BackwardEuler()
        implicit, result["implicit"] = clocked(pecem.solve, setup.problem, space, **options)
        result["implicit_step"] = implicit.stats.seconds["steps"] / STEPS
    if "estimate" in extras:
        result["estimate"], result["estimate_seconds"] = clocked(solution.estimate_error)
    if "by hand" in extras:
        result["by_hand"] = [step_by_hand(setup, space, changing) for changing in (None, [])]
    return result


def step_by_hand(setup, space, changing):
    """The median seconds of `Stepper.advance`, which leaves out the steps with a check."""
    setup.problem.changing = changing
    stepper = pecem.Stepper(setup.problem, space, **setup.times)
    return statistics.median(clocked(stepper.advance)[1] for _ in range(STEPS))


def distances(case, cells):
    """Energy-norm distances at the end of whole runs: sampled, unsampled and tuned."""
    setup = set_up(case, cells=cells, contrast=1e6)
    space = build(setup, (10, 10))
    sampled = pecem.solve(setup.problem, space, **setup.times)
    unsampled = pecem.solve(setup.problem, space, sampling=None, **setup.times)
    tuned, *_ = baselines.timed(lambda: baselines.Tuned(setup, "petsc"), 0, STEPS)
    error, moved = (
        pecem.relative_errors(sampled.u, other, setup.kappa)[1] for other in (tuned.u, unsampled.u)
    )
    return {"row": [100 * error, 100 * sampled.estimate_error(), moved]}


def fine(case, cells, solver, contrast=1e6):
    """A baseline. On large meshes it is timed over a few steps, past the first transient."""
    for size in (24, cells):
        setup = set_up(case, cells=size, contrast=contrast)
        budget = max(1, min(STEPS, 2_000_000 // size**2))
        if solver == "stock":
            timing = baselines.timed(lambda s=setup: baselines.Stock(s), 1, min(budget, 100))
        else:
            steps = min(5 * budget, STEPS)
            timing = baselines.timed(lambda s=setup: baselines.Tuned(s, solver), 8, steps)
    _, set_up_seconds, step = timing
    return {"step": step, "steps": STEPS * step, "total": set_up_seconds + STEPS * step}


def tuned(case, cells):
    """For each figure, the better of the direct solvers."""
    runs = [measure(fine, case=case, cells=cells, solver=s) for s in baselines.DIRECT_SOLVERS]
    return {name: min(run[name] for run in runs) for name in runs[0]}


def saving(cells):
    setup = set_up("paper-4", cells=cells, contrast=1e6)
    problem = setup.problem
    build(set_up("paper-4", cells=24), (2, 2))
    space, built = clocked(build, setup, (10, 10))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "space")
        _, saved = clocked(space.save, path)
        loaded, loading = clocked(pecem.load_space, path, problem.V, setup.kappa, bcs=problem.bcs)
        megabytes = path.stat().st_size / 1e6
    pecem.solve(problem, space, t_end=0.003, dt=1e-4)
    solves = [clocked(pecem.solve, problem, s, **setup.times)[1] for s in (space, loaded)]
    return {"row": [built, saved, loading, built / loading, megabytes, *solves]}


def small_meshes():
    """paper-1 against the stock solver, and saved spaces."""

    def rows():
        for cells in (100, 400):
            shared = {"case": "paper-1", "cells": cells, "contrast": 1e4}
            stock = measure(fine, solver="stock", **shared)
            for name in ("default", "as printed"):
                ours = measure(multiscale, printed=name != "default", **shared)
                whole = stock["total"] / (ours["build"] + ours["solve"])
                ratios = whole, ours["build"] / stock["step"], stock["step"] / ours["step"]
                yield cells, name, ours["build"], ours["solve"], 1e3 * stock["step"], *ratios

    header = ["cells a side", "options", "build s", "solve s", "stock step ms"]
    header += ["whole run, times faster", "build, in stock steps", "step, times faster"]
    show("paper-1, contrast 1e4", header, rows())
    header = ["build s", "save s", "load s", "build / load", "MB", "solve s", "solve s, loaded"]
    show("A saved space, 400 x 400", header, [measure(saving, cells=400)["row"]])


def against_fine():
    """The headline: paper-4 and paper-7 on three meshes."""
    columns = {}
    for case in ("paper-4", "paper-7"):
        for cells in (100, 200, 1000):
            extras = ["implicit", "estimate", "by hand"]
            ours = measure(multiscale, case=case, cells=cells, extras=extras)
            best, stock = tuned(case, cells), measure(fine, case=case, cells=cells, solver="stock")
            whole = ours["build"] + ours["solve"]
            columns[f"{case}, {cells}"] = {
                "stock step, ms": 1e3 * stock["step"],
                "tuned step, ms": 1e3 * best["step"],
                "our step, ms": 1e3 * ours["step"],
                "Stepper.advance, median ms": 1e3 * ours["by_hand"][0],
                "the same with changing=[]": 1e3 * ours["by_hand"][1],
                "backward Euler on our space, step, ms": 1e3 * ours["implicit_step"],
                "build_space, s": ours["build"],
                "solve, s": ours["solve"],
                "solve with backward Euler, s": ours["implicit"],
                "estimate_error, s": ours["estimate_seconds"],
                "step against tuned": best["step"] / ours["step"],
                "solve against tuned": best["steps"] / ours["solve"],
                "build and solve against tuned": best["total"] / whole,
                "build and solve against stock": stock["total"] / whole,
                "estimated energy error, %": 100 * ours["estimate"],
                "sampled cells": ours["cells"],
                "peak GB, ours": ours["gigabytes"][0],
                "peak GB, tuned": best["gigabytes"][0],
                **{f"build: {stage}, s": s for stage, s in ours["build_stages"].items()},
                **{f"solve: {stage}, s": s for stage, s in ours["stages"].items()},
            }
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(column.get(name, "-") for column in columns.values())] for name in names]
    show("Against the fine solvers, by cells a side", ["", *columns], rows)


def headline_errors():
    """What the speed costs in accuracy. The fine runs take every step."""
    rows = (
        [case, cells, *measure(distances, case=case, cells=cells)["row"]]
        for case in ("paper-4", "paper-7")
        for cells in (100, 200, 1000)
    )
    header = ["case", "cells a side", "error against tuned, %", "estimate, %", "moved by sampling"]
    show("Energy errors of the timed runs", header, rows)
