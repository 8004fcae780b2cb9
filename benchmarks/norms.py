"""The error measure that `tol` promises, in plain DOLFINx. Every benchmark is judged by it.

At time t it is the larger of
    |e|_A / max_{s <= t} |u(s)|_A    and    |e|_M / max_{s <= t} |u(s) - mean u(0)|_M,
where |.|_A is the energy norm with kappa, |.|_M the L2 norm, and u the reference.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc


def assembled(form, bcs=()):
    matrix = petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


class Measure:
    """The two norms on a space. States are arrays of the owned dofs, with or without the ghosts."""

    def __init__(self, initial, kappa):
        self.V = V = initial.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.stiffness = assembled(ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.mass = assembled(u * v * ufl.dx)
        self.size = V.dofmap.index_map.size_local
        self._x, self._y = self.mass.createVecs()
        volumes = self.mass.getRowSum()
        self._x.array[:] = initial.x.array[: self.size]
        self.mean = volumes.dot(self._x) / volumes.sum()
        self.initial_sizes = self.sizes(initial.x.array)

    def norms(self, values):
        """The energy norm and the L2 norm."""
        self._x.array[:] = values[: self.size]
        squares = []
        for matrix in self.stiffness, self.mass:
            matrix.mult(self._x, self._y)
            squares.append(self._x.dot(self._y))
        return np.sqrt(np.abs(squares))

    def sizes(self, state):
        """What the scales are the running maxima of. The mean goes first, so no digits are lost."""
        return self.norms(state - self.mean)

    def error(self, state, reference, scales):
        norms = self.norms(state[: self.size] - reference[: self.size])
        return float(np.max(norms / np.maximum(scales, np.finfo(float).tiny ** 0.5)))

    def errors(self, states, references, scales):
        return np.array([self.error(*one) for one in zip(states, references, scales, strict=True)])

    def saved_scales(self, references):
        """Scales that know only the start and the saved states. They judge more harshly."""
        return np.maximum.accumulate([self.initial_sizes, *map(self.sizes, references)])[1:]


def places(V):
    """Where each owned dof stands when all are sorted by position, on any number of ranks."""
    comm, owned = V.mesh.comm, V.dofmap.index_map.size_local
    points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned]))
    # The odd grid keeps the nodes of a regular mesh away from where rounding tips over.
    order = np.lexsort(np.rint(points / np.abs(points).max() * 1234567.891).T)
    return np.argsort(order)[slice(*V.dofmap.index_map.local_range)]
