"""Time and memory against a tuned fine solver that takes the same steps, at contrast 1e6."""

import statistics
import tempfile
from pathlib import Path

import baselines
from cache import timing
from harness import clocked, listed, measure, peak_gigabytes, say, show

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.setups import set_up

STEPS = 500


def build(setup, blocks, **options):
    problem = setup.problem
    return pecem.build_space(problem.V, setup.kappa, blocks=blocks, bcs=problem.bcs, **options)


def multiscale(case, cells, blocks=10, by_hand=False):
    """Ours, controlled. A small run goes first, so that no time is the compiler's."""
    for size, count in ((24, 2), (cells, blocks)):
        setup = set_up(case, cells=size, contrast=1e6)
        space, built = clocked(build, setup, (count, count))
        result = {"build": built, "build_gigabytes": peak_gigabytes()}
        solution, result["solve"] = clocked(pecem.solve, setup.problem, space, **setup.times)
    result |= {"gigabytes": peak_gigabytes(), "stated": solution.errors.max()}
    result |= {"build_stages": space.seconds, "stats": vars(solution.stats)}
    if by_hand:
        stepper = pecem.Stepper(setup.problem, space, **setup.times)
        # The median leaves out the steps with a check.
        result["step"] = statistics.median(clocked(stepper.advance)[1] for _ in range(100))
    return result


def fine(case, cells, solver):
    """A baseline. On large meshes it is timed over a few steps, past the first transient."""
    for size in (24, cells):
        setup = set_up(case, cells=size, contrast=1e6)
        steps = min(5 * max(1, 2_000_000 // size**2), STEPS)
        timings = baselines.timed(lambda s=setup: baselines.Tuned(s, solver), 8, steps)
    _, set_up_seconds, step = timings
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


def saved_space(cells=(400,)):
    """What saving and loading a space cost."""
    header = ["cells a side", "build s", "save s", "load s", "build / load", "MB", "solve s"]
    rows = ([size, *measure(saving, cells=size)["row"]] for size in cells)
    show("A saved space", [*header, "solve s, loaded"], rows)


def per_step(problem=("paper-4", "paper-7"), cells=(100, 1000), baseline="timed"):
    """A controlled solve of 500 steps against 500 fine ones. Our step is a `Stepper`'s median."""
    stages = []

    def row(case, size):
        ours = measure(multiscale, case=case, cells=size, by_hand=True)
        best = timing(f"{case}-{size}-tuned", baseline, lambda: tuned(case, size))
        for part, seconds in ("build", ours["build_stages"]), ("solve", ours["stats"]["seconds"]):
            stages.append(f"- {case}, {size}, {part}: {listed(seconds)}.")
        steps = 1e3 * best["step"], 1e3 * ours["step"], best["step"] / ours["step"]
        whole = best["steps"] / ours["solve"], best["total"] / (ours["build"] + ours["solve"])
        rest = 100 * ours["stated"], ours["stats"]["fine_steps"], ours["gigabytes"][0]
        return case, size, *steps, ours["build"], ours["solve"], *whole, *rest

    header = ["case", "cells a side", "tuned step, ms", "ours, ms", "times faster", "build s"]
    header += ["solve s", "times faster", "with the build", "stated error, %", "fine steps", "GB"]
    show("The same 500 steps", header, (row(case, size) for case in problem for size in cells))
    say("\n".join(["", *stages]))
