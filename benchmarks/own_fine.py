"""The multiscale solver against our own fine one, on the same steps. Plain DOLFINx judges."""

from mpi4py import MPI

import numpy as np
from cache import key, timing
from hard_problems import FORCHHEIMER, FRONTS, HARD, NONLINEAR, across_spe10
from harness import clocked, measure, peak_gigabytes, show
from stock import reference
from tolerance import compared
from workloads import spe10

HEADER = ["problem", "size", "build s", "solve s", "fine s", "solve, times faster"]
HEADER += ["with the build", "error", "stated", "fine steps", "added", "GB"]


def warmed_up(name, size, solve):
    """The problem, after a few steps of a small one, so that no time is the compiler's."""
    small = HARD[name](MPI.COMM_WORLD, 2 if HARD[name] is across_spe10 else 40)
    solve(small, dt=small.dt, t_end=40 * small.dt, save_at=[40 * small.dt])
    return HARD[name](MPI.COMM_WORLD, size)


def fine(name, size, share, options):
    def solve(posed, **times):
        return posed.solve(posed.sample.V, petsc_options=options, **times)

    posed = warmed_up(name, size, solve)
    steps = round(posed.times[-1] / posed.dt)
    timed = max(round(share * steps), 1)
    _, seconds = clocked(solve, posed, dt=posed.dt, t_end=timed * posed.dt, save_at=[])
    return {"seconds": seconds * steps / timed, "timed": f"{timed} of {steps} steps"}


def multiscale(name, size, tol, blocks):
    posed = warmed_up(name, size, lambda small, **times: small.solve(small.build(), **times))
    space, built = clocked(posed.build, blocks)
    solution, solved = clocked(posed.solve, space, dt=posed.dt, tol=tol)
    memory = sum(peak_gigabytes())
    verdict = compared(posed, solution, reference(HARD[name], size, fixed_steps=True), tol, solved)
    errors = [f"{errors.max():.1e}" for errors in (verdict.true, verdict.stated)]
    counts = solution.stats.fine_steps, solution.stats.corrections
    return {"build": built, "solve": solved, "rest": [*errors, *counts, memory]}


def row(name, size, baseline, share=1.0, ranks=1, blocks=None, solvers=(None,)):
    """The fine solver's time is the best over `solvers`, its PETSc options."""
    posing = {"name": name, "size": size}
    ours = measure(multiscale, ranks, tol=1e-2, blocks=blocks, **posing)

    def time_fine():
        runs = [measure(fine, ranks, share=share, options=each, **posing) for each in solvers]
        return min(runs, key=lambda run: run["seconds"])

    theirs = timing(f"{name}-{size}-fine-{ranks}-{key(HARD[name])}", baseline, time_fine)
    seconds, built, solved = theirs["seconds"], ours["build"], ours["solve"]
    gains = seconds / solved, seconds / (built + solved)
    return name, size, built, solved, f"{seconds:.3g} ({theirs['timed']})", *gains, *ours["rest"]


def names(poses):
    return [pose.__name__ for pose in poses]


def fronts(problem=None, cells=(100,), blocks=None, baseline="timed"):
    """Fronts and moving sources, where no small space holds the solution."""
    chosen = problem or names(FRONTS)
    rows = (row(name, size, baseline, blocks=blocks) for name in chosen for size in cells)
    show("Fronts and moving sources", HEADER, rows)


def nonlinear(problem=None, cells=(400,), share=1.0, blocks=None, baseline="timed"):
    """A stiffness far from kappa, in 200 steps. Use --share only where the steps cost alike."""
    chosen = problem or names(NONLINEAR)
    rows = (row(name, size, baseline, share, blocks=blocks) for name in chosen for size in cells)
    show("Nonlinear laws", HEADER, rows)


def forchheimer(problem=None, cells=(400,), share=1.0, baseline="timed"):
    """Forchheimer flow on three media with the default blocks, and on the first with 10 x 10."""

    def rows(name, size):
        yield *row(name, size, baseline, share), "default"
        if HARD[name] is FORCHHEIMER[0]:
            yield *row(name, size, "kept", share, blocks=(10, 10)), "10 x 10"

    chosen = problem or names(FORCHHEIMER)
    every = (each for name in chosen for size in cells for each in rows(name, size))
    show("Forchheimer flow", [*HEADER, "blocks"], every)


def flow(layers=(20,), ranks=(2,), blocks=None, baseline="timed"):
    """Flow across SPE10 in 100 steps. The fine side is the better of its default and Cholesky."""
    spe10()
    solvers = None, {"ksp_type": "preonly", "pc_type": "cholesky"}
    rows = (
        [*row("across_spe10", size, baseline, 1.0, count, blocks, solvers), count]
        for size in layers
        for count in ranks
    )
    show("Flow from left to right", [*HEADER, "ranks"], rows)


def hard_references(problem=None, cells=None, layers=(20,)):
    """Compute the references of fronts, nonlinear and flow ahead."""

    def rows():
        for name in problem or HARD:
            usual = [100 if HARD[name] in FRONTS else 400]
            for size in layers if HARD[name] is across_spe10 else cells or usual:
                yield name, size, clocked(reference, HARD[name], size, fixed_steps=True)[1]

    show("References", ["problem", "size", "seconds"], rows())


def recorded(name, size):
    points = {f"point {n}": (x, 1 - x**2) for n, x in enumerate(np.linspace(0.07, 0.93, 10))}
    posed = warmed_up(name, size, lambda p, **times: p.solve(p.build(), observe=points, **times))
    space = posed.build()
    rounds = [
        [clocked(posed.solve, space, dt=posed.dt, **more)[1] for more in ({}, {"observe": points})]
        for _ in range(3)
    ]
    plain, observed = np.min(rounds, axis=0)
    return {"row": [name, size, plain, observed, 100 * (observed / plain - 1)]}


def recording(problem=("forchheimer_flow",), cells=(400,)):
    """What ten observed points add to a solve: the best of three rounds, taken in turns."""
    rows = (measure(recorded, name=name, size=size)["row"] for name in problem for size in cells)
    show("Recording ten points", ["problem", "size", "solve s", "observed, s", "added %"], rows)
