"""Spaces of bilinear forms with dS terms are the same on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from several import P1, PAIR, assembled, dual_porosity, on_line, space_of

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.forms.assembly import CompiledForm

world, found = MPI.COMM_WORLD, []
for comm in world, MPI.COMM_SELF:
    V = space_of(PAIR, 12, comm)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = dual_porosity(V, 1e4) + 100 * u[0].dx(1)("+") * v[0].dx(1)("+") * on_line(V.mesh, 0.5)(7)
    a += ufl.inner(ufl.jump(ufl.grad(u[1])), ufl.jump(ufl.grad(v[1]))) * ufl.dS
    space = pecem.build_space(V, a, blocks=(2, 3))
    view = space.block(2)
    spectra = np.concatenate(comm.allgather([x for m in space.modes for x in m.eigenvalues]))
    found.append(np.concatenate([spectra, view.eigenvalues, view.extra_eigenvalues]))
assert found[0] == pytest.approx(found[1], 1e-7, 1e-8)

V = space_of(P1, 12)
u = fem.Function(V)
u.interpolate(lambda x: x[0] ** 2 + x[1])
force = ufl.derivative(ufl.avg(u) ** 4 * ufl.dS + u("-") ** 2 * on_line(V.mesh, 0.5)(7), u)
ours = CompiledForm(pecem.Problem(u, f=force).force(), V.mesh).on_interior_facets.bind(V)
assert assembled(ours) == pytest.approx(assembled(fem.form(force)))

u = fem.Function(space_of(P1, ghost_mode=mesh.GhostMode.none))
with pytest.raises(pecem.InputError, match="shared_facet"):
    pecem.Problem(u, F=ufl.avg(u) ** 2 * ufl.dS)
if world.rank == 0:
    print("sound")
