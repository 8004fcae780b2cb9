"""Solve some problems and print numbers that must not depend on the ranks."""

import json
import sys
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers import channels, model, side, square

import pecem_fenicsx as pecem
from pecem_fenicsx.reduction.norms import norms
from pecem_fenicsx.space import joining
from pecem_fenicsx.space.basis import direct


def moments(solution):
    V = solution.u.function_space
    owned = V.dofmap.index_map.size_local
    x, y, _ = V.tabulate_dof_coordinates()[:owned].T
    sums = np.array([x * 0 + 1, x * y, np.cos(9 * x + 4 * y) + 1]) @ solution.u.x.array[:owned]
    return [*V.mesh.comm.allreduce(sums).tolist(), solution.speed[-1]]


def run(setting, problem=None, sampling="auto", **options):
    problem, space = problem or setting.problem(), setting.space(**options)
    times = {"t_end": 0.01, "dt": 4e-4}
    # A checked run draws its probes anew for each layout, so it is held to its tolerance instead.
    checked = pecem.solve(problem, space, sampling=sampling, tol=1e-3, **times)
    fine = pecem.solve(problem, setting.V, save_at=[4e-4], **times)
    first, last = (norms(fine.at(time), setting.kappa)[1] for time in fine.times)
    error = setting.error(checked, fine) * last / max(first, last)
    assert error < 1e-3 and checked.stats.fine_steps == 0, (options, error, checked.stats)
    return moments(pecem.solve(problem, space, sampling=sampling, correct_source=False, **times))


def quick():
    setting = model(values=channels(1e6))
    problem, space = setting.problem(), setting.space()
    report = pecem.stability(problem, space)
    driven = model(setting.V, bcs=[side(setting.V, 0, 0.5)])
    results = {
        "stability": [report.dt_limit, report.gamma],
        "fine": moments(pecem.solve(problem, setting.V, t_end=0.01, dt=4e-4)),
        "default": run(setting),
        "linear": run(driven, driven.problem(G=-driven.source * driven.u * ufl.dx)),
        "patches": run(setting, layers=2),
        "one block": run(setting, blocks=(1, 1)),
        "sampled": run(driven, driven.conductive(1 + driven.u**2), True, blocks=(2, 1)),
    }
    direct.LARGEST_UNTRUNCATED = joining.LARGEST_DENSE = 0
    results["distributed"] = run(driven)
    distributed = pecem.stability(problem, setting.space())
    results["distributed stability"] = [distributed.dt_limit, distributed.gamma]
    return results


def many():
    setting = model(square(141), channels(1e2))
    return {"many blocks": run(setting, blocks=(47, 47), modes=1, extra_modes=1, layers=2)}


def cold():
    setting = model()
    G = (
        fem.Constant(setting.V.mesh, 2.0) * ufl.cos(setting.u) - setting.source * setting.u
    ) * ufl.dx
    return {"cold cache": run(setting, setting.problem(G=G))}


warnings.filterwarnings("ignore", "With layers=")
results = {"quick": quick, "many": many, "cold": cold}[sys.argv[1]]()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
