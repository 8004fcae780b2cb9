"""The races of several fields: 30 wells in the paper's simple medium, at contrast 1e4."""

from dataclasses import replace

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from norms import FieldMeasure
from sample import Sample
from ufl import div, dx, grad, inner, sym
from workloads import even_rates, sites, zone_sources

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.catalogue import medium

WELLS, PERIOD = 30, 5e-3
SCALAR = element("Lagrange", "quadrilateral", 1)
VECTOR = element("Lagrange", "quadrilateral", 2, shape=(2,))


class Fields(Sample):
    """A unit square with a mixed unknown, whose last field is the pressure that the wells feed.

    `energy` takes the fields, and returns their quadratic energy.
    """

    def __init__(self, comm, cells, elements):
        self.values = medium("simple", 1e4)
        super().__init__(comm, self.values, cells=(cells, cells))
        self.V = fem.functionspace(self.mesh, mixed_element(elements))
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.energy = None

    @property
    def F(self):
        return self.energy(*ufl.split(self.u))

    @property
    def medium(self):
        return self.bilinear(self.F)

    def jacobian(self, weak_form):
        return ufl.derivative(weak_form, self.u, ufl.TrialFunction(self.V))

    def bilinear(self, energy):
        return self.jacobian(ufl.derivative(energy, self.u, self.v))

    def measure(self):
        """A field's energy is that of the state in which the others are zero."""
        fields, energies = ufl.split(self.u), []
        for field in fields:
            alone = (other if other is field else self.constant(0) * other for other in fields)
            energies += [self.energy(*alone), squared(field) / 2 * dx]
        return FieldMeasure(self.u, [self.bilinear(energy) for energy in energies])

    def hold_field(self, number, axis, at):
        part = self.V.sub(number)
        zero = fem.Function(part.collapse()[0])
        side = mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.isclose(x[axis], at))
        dofs = fem.locate_dofs_topological((part, zero.function_space), 1, side)
        self.bcs.append(fem.dirichletbc(zero, dofs, part))

    def race(self, periods, stored, **terms):
        """`stored` is the weak form of the storage that `terms` state."""
        labels, pressure = sites(self.values, WELLS), ufl.split(self.u)[-1]
        terms |= {"F": self.F, "period": PERIOD}
        race = zone_sources(self, labels, periods, even_rates, pressure, **terms)
        force = ufl.derivative(self.F, self.u, self.v) + terms.get("f", 0)
        return replace(race, forms=(self.jacobian(stored), self.jacobian(force)))


def squared(field):
    return inner(field, field)


def dual_porosity(comm, cells, periods=1000):
    """The pressures of a tight matrix and of its fractures, which drain on the left."""
    s = Fields(comm, cells, [SCALAR, SCALAR])

    def energy(matrix, fractures):
        flow = 0.01 * squared(grad(matrix)) + s.kappa * squared(grad(fractures))
        return (flow + 50 * (fractures - matrix) ** 2) / 2 * dx

    s.energy, capacity = energy, ufl.as_vector([1.0, 0.1])
    s.hold_field(1, axis=0, at=0)
    return s.race(periods, inner(ufl.elem_mult(capacity, s.u), s.v) * dx, capacity=capacity)


def biot(comm, cells, periods=1000):
    """Poroelasticity with soft channels. The base is fixed, and the top drains."""
    s = Fields(comm, cells, [VECTOR, SCALAR])
    lame = pecem.cell_field(s.mesh, np.where(s.values > 1, 0.1, 1.0))

    def energy(displacement, pressure):
        strain = sym(grad(displacement))
        elastic = lame * (2 * squared(strain) + ufl.tr(strain) ** 2)
        return (elastic + s.kappa * squared(grad(pressure))) / 2 * dx

    s.energy = energy
    s.hold_field(0, axis=1, at=0)
    s.hold_field(1, axis=1, at=1)
    (displacement, pressure), (w, q) = ufl.split(s.u), ufl.split(s.v)
    stored = (0.01 * pressure + div(displacement)) * q * dx
    return s.race(periods, stored, storage=stored, f=-pressure * div(w) * dx)
