"""A piece of rock with its UFL objects, and a problem posed on it."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from norms import Measure

import pecem_fenicsx as pecem

SPACES = {"default": {}, "least": {"modes": 1, "extra_modes": 0}}


class Sample:
    """A box with permeability `values`, indexed [y, x] or [z, y, x], and no flux at its sides.

    `F` is the energy of linear diffusion. A tuple of `values` is the diagonal of a tensor.
    """

    def __init__(self, comm, values, size=None, *, cells=None, simplices=False, degree=1):
        diagonal = values if isinstance(values, tuple) else (values,)
        cells = cells or diagonal[0].shape[::-1]
        corners = [np.zeros(len(cells)), np.array(size or [1] * len(cells), float)]
        if len(cells) == 3:
            cell = mesh.CellType.tetrahedron if simplices else mesh.CellType.hexahedron
            self.mesh = mesh.create_box(comm, corners, cells, cell)
        else:
            cell = mesh.CellType.triangle if simplices else mesh.CellType.quadrilateral
            self.mesh = mesh.create_rectangle(comm, corners, cells, cell)
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        fields = [pecem.cell_field(self.mesh, part) for part in diagonal]
        self.kappa = ufl.diag(ufl.as_vector(fields)) if len(fields) > 1 else fields[0]
        self.cell_space = fields[0].function_space
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.x, self.t = ufl.SpatialCoordinate(self.mesh), self.constant(0.0)
        self.bcs = []

    @property
    def F(self):
        return ufl.inner(self.kappa * ufl.grad(self.u), ufl.grad(self.u)) / 2 * ufl.dx

    @property
    def medium(self):
        """What a space is built for."""
        return self.kappa

    def measure(self):
        return Measure(self.u, self.kappa)

    def flux(self, factor=1):
        """The integrand of diffusion with the conductivity `factor * kappa`."""
        return factor * ufl.inner(self.kappa * ufl.grad(self.u), ufl.grad(self.v))

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def by_cell(self, formula):
        field = fem.Function(self.cell_space)
        field.interpolate(formula)
        return field

    def patch(self, centre, widths):
        """One in the cells whose midpoints lie in a rectangle, through all layers."""
        centre, widths = np.array(centre)[:, None], np.array(widths).reshape(-1, 1)
        return self.by_cell(lambda x: 1.0 * np.all(abs(x[:2] - centre) < widths / 2, axis=0))

    def hold(self, value, axis=0, at=0.0):
        """Hold u on one side at a number, a Constant or a Function."""
        dofs = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[axis], at))
        space = () if isinstance(value, fem.Function) else (self.V,)
        self.bcs.append(fem.dirichletbc(value, dofs, *space))

    def pose(self, times, dt, breaks=(), **terms):
        """The problem with `Problem`'s keywords, to be saved at `times`."""
        return Posed(
            self, terms | {"bcs": self.bcs}, [*map(float, times)], dt, [*map(float, breaks)]
        )


@dataclass
class Posed:
    """A problem, its saved times, the step for runs that are given one, and where its data jump."""

    sample: Sample
    terms: dict
    times: list[float]
    dt: float | None
    breaks: list[float]

    @cached_property
    def problem(self):
        return pecem.Problem(self.sample.u, **self.terms)

    def build(self, blocks=None, space="default"):
        sample = self.sample
        options = SPACES[space] | ({"blocks": tuple(blocks)} if blocks else {})
        return pecem.build_space(sample.V, sample.medium, bcs=sample.bcs, **options)

    def solve(self, space, **options):
        jumps = {"breaks": self.breaks} if self.breaks else {}
        options = {"t_end": self.times[-1], "save_at": self.times} | jumps | options
        return pecem.solve(self.problem, space, **options)
