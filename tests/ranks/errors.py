"""Faults that only one rank can see. Prints each one's message if every rank raised the same."""

import sys

import numpy as np
from helpers import model

import pecem_fenicsx as pecem

setting = model()
comm = setting.V.mesh.comm
last = comm.rank == comm.size - 1


def bad_kappa():
    spoilt = model(setting.V)
    spoilt.kappa.x.array[0] *= -1 if last else 1
    spoilt.space()


def bad_state():
    spoilt = model(setting.V)
    spoilt.u.x.array[0] = np.nan if last else 0
    pecem.solve(spoilt.problem(), spoilt.V, t_end=0.01, dt=1e-3)


def bad_update():
    problem = setting.problem(update=lambda time: 1 / (not last or time < 0.005))
    pecem.solve(problem, setting.space(), t_end=0.01, dt=1e-3)


def divergence():
    scheme = pecem.PartiallyExplicit(promote=False, check_step=False)
    pecem.solve(setting.problem(), setting.space(), t_end=50, dt=0.1, scheme=scheme)


if sys.argv[1] == "uncaught":
    if last:
        raise RuntimeError("the last rank's own fault")
    comm.barrier()

for fault in (bad_kappa, bad_state, bad_update, lambda: setting.space(modes=50), divergence):
    try:
        fault()
    except pecem.PecemError as error:
        (message,) = set(comm.allgather(str(error)))
        if comm.rank == 0:
            print(message)
