"""Prints the errors of forward models on all ranks, over what is allowed, against one rank's."""

import json
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from wells import WellTest, distance

import pecem_fenicsx as pecem

comm, errors = MPI.COMM_WORLD, {}
shared, alone = WellTest(sys.argv[1]), WellTest(sys.argv[1], comm=MPI.COMM_SELF)
space, theta = shared.space(), shared.theta
cases = {
    "adjoints": (space, 1e-2, {}),
    "tangents": (space, 1e-2, {"times": (0.01, 0.02, 0.03), "dt": None}),
    "steady": (space, 1e-2, {"times": None, "dt": None}),
    "fine adjoints": (None, 1e-6, {}),
    "fine tangents": (None, 1e-6, {"times": (0.01, 0.02, 0.03)}),
}
for name, (where, tol, options) in cases.items():
    ours, true = shared.model(where, **options), alone.model(tol=1e-3, **options)
    calls = {
        "readings": (lambda model: model(theta), tol),
        "jacobian": (lambda model: model.jacobian(theta), 3 * tol),
        "gradient": (lambda model: model.gradient(theta, 1.0), 3 * tol),
    }
    for label, (call, allowed) in calls.items():
        found = call(ours)
        assert np.array_equal(found, comm.bcast(found)), f"{name} {label} differ between ranks"
        errors[f"{name} {label}"] = distance(found, call(true)) / allowed

with pytest.raises(pecem.InputError, match="differs from rank to rank"):
    ours(theta + comm.rank)
u = shared.u
closed = pecem.Problem(u, F=ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, G=-u * ufl.dx)
with pytest.raises(pecem.InputError, match="no single steady state"):
    pecem.solve_steady(closed, pecem.build_space(shared.V, shared.kappa, blocks=(3, 3)))
if comm.rank == 0:
    print(json.dumps(errors))
