"""A run that keeps its space and its checkpoint in a folder. Prints numbers from the result.

Arguments: the folder; a name from KINDS; and, to have it stop itself, a signal's name, the number
of the call to stop at, and whether calls are steps ("step") or writes of a record ("write").
"""

import json
import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers import PLAIN, model, side, sines, square

import pecem_fenicsx as pecem
from pecem_fenicsx.schemes.stepping import Integrators
from pecem_fenicsx.support import archive

KINDS = {"fine": {}, "coarse": {}, "chosen": {"dt": None}, "printed": PLAIN | {"tol": None}}


def setting_and_problem():
    """Nonlinear, driven and unsteady, so that a checkpoint holds some of everything."""
    V = square()
    t = fem.Constant(V.mesh, 0.0)
    setting = model(V, source=lambda x: 8 * sines(x), bcs=[side(V, 0, t)])
    G = -ufl.conditional(t > 0.004, 1, 0.5) * setting.source * setting.u * ufl.dx
    return setting, setting.conductive(1 + setting.u**2, G=G, time=t)


def solve(problem, space, kind="coarse", **options):
    usual = {"t_end": 0.012, "dt": 2e-4, "tol": 1e-3, "save_at": [0.001, 0.008], "sampling": True}
    return pecem.solve(problem, space, **usual | KINDS[kind] | options)


def numbers(solution):
    V = solution.u.function_space
    owned = V.dofmap.index_map.size_local
    x, y, _ = V.tabulate_dof_coordinates()[:owned].T
    sums = [np.exp(x * y) @ solution.at(time).x.array[:owned] for time in solution.times]
    return [*V.mesh.comm.allreduce(np.array(sums)).tolist(), solution.speed.sum()]


def stop_at(name, number, event):
    owner, attribute = (Integrators, "step") if event == "step" else (archive, "_write_record")
    original, calls = getattr(owner, attribute), []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == int(number):
            os.kill(os.getpid(), getattr(signal, name))
        return original(*arguments)

    setattr(owner, attribute, counted)


if __name__ == "__main__":
    folder, kind, *stop = sys.argv[1:]
    setting, problem = setting_and_problem()
    space, path = setting.V, Path(folder, "space.pecem")
    if kind != "fine" and MPI.COMM_WORLD.bcast(path.exists()):
        space = pecem.load_space(path, setting.V, setting.kappa, bcs=setting.bcs)
    elif kind != "fine":
        (space := setting.space(blocks=(2, 2))).save(path)
    if stop and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        stop_at(*stop)
    result = numbers(
        solve(problem, space, kind, checkpoint=Path(folder, "run.pecem"), checkpoint_every=4)
    )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
