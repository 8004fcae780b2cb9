"""Prints the errors of some members on all ranks, the last by `solve` with what they taught."""

import json

from mpi4py import MPI

import numpy as np
from realisations import GAUGES, READ, STEPS, Realisations

import pecem_fenicsx as pecem

shared, alone, errors = Realisations("river"), Realisations("river", MPI.COMM_SELF), []
model = shared.model()
for theta in map(shared.member, range(5)):
    errors.append(alone.error(theta, model(theta)))
shared.set(theta)
steps = {"t_end": STEPS[-1], "dt": STEPS[1], "save_at": STEPS[READ]}
again = pecem.solve(shared.problem, shared.space, observe=GAUGES, reuse=model.solution, **steps)
errors.append(alone.error(theta, np.transpose([again.observed[name][READ] for name in GAUGES])))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(errors))
