"""Memory and MPI communicators over thousands of kept solutions, and of step lengths."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
import ufl
from harness import measure, resident_gigabytes, show
from sample import Sample

import pecem_fenicsx as pecem

# MPICH has 2,048. Other libraries have too many to count.
MOST_COMMUNICATORS = 5000


def free_communicators():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < MOST_COMMUNICATORS:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def kept_solutions(posed, space):
    kept = []
    return lambda _: kept.append(posed.solve(space, dt=posed.dt))


def step_lengths(posed, space):
    stepper = pecem.Stepper(posed.problem, space, posed.dt)
    return lambda number: stepper.advance(posed.dt * (1 + number / 1000))


LOOPS = {loop.__name__: loop for loop in (kept_solutions, step_lengths)}


def watched(name, on_fine_space, repeats):
    """The first rank's megabytes and free communicators, after each third of the loop."""
    s = Sample(MPI.COMM_WORLD, np.ones((8, 8)))
    s.hold(0.0)
    posed = s.pose([2e-3], 1e-3, F=s.F, G=-s.u * ufl.dx)
    repeat, readings = LOOPS[name](posed, s.V if on_fine_space else posed.build((2, 2))), []
    for third in np.array_split(np.arange(repeats), 3):
        for number in third:
            repeat(number)
        free = free_communicators()  # The first count takes memory itself.
        readings.append((1e3 * resident_gigabytes(), free))
    return {"readings": readings}


def leaks(problem=tuple(LOOPS), repeats=3000, ranks=(2,)):
    """Memory and free communicators over 3,000 kept solutions, and 3,000 step lengths."""

    def row(name, space, count):
        found = measure(watched, count, name=name, on_fine_space=space == "fine", repeats=repeats)
        megabytes, free = zip(*found["readings"], strict=True)
        each = 1e3 * (megabytes[2] - megabytes[0]) / (2 * repeats / 3)
        sizes = ", ".join(f"{size:.0f}" for size in megabytes)
        return name, space, count, repeats, sizes, each, ", ".join(map(str, free))

    header = ["loop", "space", "ranks", "repeats", "MB after each third", "kB a repeat"]
    rows = (row(name, on, n) for name in problem for on in ("multiscale", "fine") for n in ranks)
    show("Leaks", [*header, "free communicators"], rows)
