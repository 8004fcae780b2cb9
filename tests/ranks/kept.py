"""Keep many solutions, with no help from the garbage collector. Prints the communicators lost."""

import gc

from mpi4py import MPI

from helpers import free_communicators, model, square

import pecem_fenicsx as pecem

setting = model(square(8))
problem, kept, free = setting.problem(), [], []
spaces = setting.V, setting.space(blocks=(2, 2))
times = {"t_end": 2e-4, "dt": 1e-4, "scheme": pecem.BackwardEuler()}
for _ in range(3):
    for space in spaces * 2:
        kept.append(pecem.solve(problem, space, observe={"middle": (0.5, 0.5)}, **times))
    gc.disable()
    free.append(free_communicators())
if MPI.COMM_WORLD.rank == 0:
    print(free[1] - free[2])
