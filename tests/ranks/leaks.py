"""Build, solve and drop, many times. Prints the MB and the communicators that were lost."""

import gc
import resource
import sys

from mpi4py import MPI

from helpers import free_communicators, model, square

import pecem_fenicsx as pecem


def lost_with_a_mesh():
    """Some builds of DOLFINx lose a communicator whenever they partition one."""
    before = free_communicators()
    square(12)
    gc.collect()
    return before - free_communicators()


square(12)
marks, rounds, not_ours = [], int(sys.argv[1]), lost_with_a_mesh()
for number in range(rounds):
    setting = model(square(12))
    problem = setting.problem()
    solution = pecem.solve(
        problem, setting.space(blocks=(2, 2)), t_end=0.02, dt=1e-3, sampling=True
    )
    solution.estimate_error()
    pecem.solve(problem, setting.V, t_end=2e-3, dt=1e-3)
    if number in (rounds // 4, rounds - 1):
        gc.collect()
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        marks.append((megabytes, free_communicators() + number * not_ours))
if MPI.COMM_WORLD.rank == 0:
    print(marks[1][0] - marks[0][0], marks[0][1] - marks[1][1])
