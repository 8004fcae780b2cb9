"""The error measure that `tol` promises, in plain DOLFINx. Every benchmark is judged by it.

At time t it is the larger of the error's energy norm and its L2 norm, each over the smaller of
    max_{s <= t} |u(s) - mean u(0)|    and    max_{s <= t} |u(s) - u(0)|,
where u is the reference. The second is at least FLOOR times the first.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

FLOOR = 1e-5


def assembled(form, bcs=()):
    matrix = petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


def scales_of(largest):
    """The scales, from the running maxima of `Measure.sizes`."""
    size, change = largest
    return np.clip(change, FLOOR * size, size)


class Measure:
    """The norms on a space. States are arrays of the owned dofs, with or without the ghosts."""

    def __init__(self, initial, kappa):
        V = initial.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._set_up(
            initial, [ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx]
        )
        volumes = self.matrices[1].getRowSum()
        self._x.array[:] = self.initial
        self.mean = volumes.dot(self._x) / volumes.sum()

    def _set_up(self, initial, forms):
        self.matrices = [assembled(form) for form in forms]
        self._x, self._y = self.matrices[0].createVecs()
        self.size = self._x.getLocalSize()
        self.initial = initial.x.array[: self.size].copy()

    def norms(self, values):
        """The energy norm and the L2 norm."""
        self._x.array[:] = values[: self.size]
        squares = []
        for matrix in self.matrices:
            matrix.mult(self._x, self._y)
            squares.append(self._x.dot(self._y))
        return np.sqrt(np.abs(squares))

    def sizes(self, state):
        """The norms of a state less the initial mean, and of it less the initial state."""
        owned = state[: self.size]
        return np.array([self.norms(owned - self.mean), self.norms(owned - self.initial)])

    def error(self, state, reference, scales):
        norms = self.norms(state[: self.size] - reference[: self.size])
        return float(np.max(norms / np.maximum(scales, np.finfo(float).tiny ** 0.5)))

    def errors(self, states, references, scales):
        return np.array([self.error(*one) for one in zip(states, references, scales, strict=True)])

    def saved_scales(self, references):
        """Scales that know only the start and the saved states. They judge more harshly."""
        sizes = [self.sizes(state) for state in (self.initial, *references)]
        return np.array([scales_of(largest) for largest in np.maximum.accumulate(sizes)[1:]])


class FieldMeasure(Measure):
    """For several fields that start from zero. `forms` are the two norms' of every field."""

    def __init__(self, initial, forms):
        self._set_up(initial, forms)
        self.mean = 0.0


def places(V):
    """Where each owned dof stands when all are sorted by position, on any number of ranks."""
    comm, owned = V.mesh.comm, V.dofmap.index_map.size_local
    if V.num_sub_spaces:
        if comm.size > 1:
            raise NotImplementedError("Several fields are judged on one rank only.")
        return np.arange(owned * V.dofmap.index_map_bs)
    points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned]))
    # The odd grid keeps the nodes of a regular mesh away from where rounding tips over.
    order = np.lexsort(np.rint(points / np.abs(points).max() * 1234567.891).T)
    return np.argsort(order)[slice(*V.dofmap.index_map.local_range)]
