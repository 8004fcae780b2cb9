"""Random equations from a small grammar, each on a patch of cells of its own.

The patches share one mesh but no dof. So many equations are compiled at once, and yet each is
judged on its own scale.
"""

import random

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import conditional
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from pecem_fenicsx.problem.fields import cell_dofs, owned_size

_BOXES = [[0.1, 0.2], [0.7, 0.2], [0.1, 1.1], [0.7, 1.1], [1.2, 0.2], [1.2, 1.1]]
_WARPED = [[0.1, 0.2], [0.7, 0.1], [0.2, 1.1], [0.8, 1.3], [1.2, 0.3], [1.4, 1.0]]
_SOLID = [[0.1, 0.2, 0], [1.2, 0.1, 0.1], [0.2, 1.3, 0], [0.3, 0.4, 1.5], [1.3, 1.2, 1.1]]
# The cell, the corners, the cells and the degree of u.
PATCHES = [
    ("quadrilateral", _BOXES, [[0, 1, 2, 3], [1, 4, 3, 5]], 1),
    ("quadrilateral", _WARPED, [[0, 1, 2, 3], [1, 4, 3, 5]], 1),
    ("triangle", _WARPED[:4], [[0, 1, 2], [1, 2, 3]], 1),
    ("triangle", _WARPED[:4], [[0, 1, 2], [1, 2, 3]], 2),
    ("tetrahedron", _SOLID, [[0, 1, 2, 3], [1, 2, 3, 4]], 1),
]
_HIGHEST_DEGREE = 12


class Patches:
    """`count` copies of a patch, and the data that equations are made of. u is near `level`.

    `fields` is "scalar", "vector" or "mixed". With `facets`, equations may have dS terms.
    """

    def __init__(self, seed, count, patch, level, fields="scalar", facets=False):
        self.random, self.count, self.level = random.Random(seed), count, level
        self._values = np.random.default_rng(seed)
        cell, corners, cells, degree = patch
        geometry = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(len(corners[0]),)))
        cells = np.vstack([np.add(cells, n * len(corners)) for n in range(count)])
        domain = mesh.create_mesh(MPI.COMM_SELF, cells, geometry, np.tile(corners, (count, 1)))
        pair = basix.ufl.element("P", cell, degree, shape=(2,))
        mixed = basix.ufl.mixed_element([pair, basix.ufl.element("P", cell, 1)])
        unknown = {"scalar": ("P", degree), "vector": pair, "mixed": mixed}[fields]
        self.V = fem.functionspace(domain, unknown)
        self.of_cell, self.of_dof = (
            domain.topology.original_cell_index // 2,
            np.zeros(owned_size(self.V), int),
        )
        self.of_dof[cell_dofs(self.V)] = self.of_cell[:, None]
        self._others = "dx ds dP dS dS dS" if facets else "dx ds ds dP"
        self.u, self.v = self._field(self.V, level), ufl.TestFunction(self.V)
        self.x, dim = ufl.SpatialCoordinate(domain), domain.geometry.dim
        self.t, self.rate, self.steady, self.zero, self.datum = (
            fem.Constant(domain, value) for value in (0.0, 1.0, 1.3, 0.0, level)
        )
        self.wind = fem.Constant(domain, np.ones(dim))
        self.kappa = self._field(fem.functionspace(domain, ("DG", 0)))
        linear = fem.functionspace(domain, ("P", 1))
        self.field, self.moving = self._field(linear), self._field(linear)
        self.table = self._field(linear, level - 1)
        at_points = basix.ufl.quadrature_element(cell, degree=3)
        self.sampled = self._field(fem.functionspace(domain, at_points))
        self.varying = [self.t, self.rate, self.wind, self.moving]
        self._tags = {"dx": self._tagged(dim), "ds": self._tagged(dim - 1), "dP": self._tagged(0)}
        self._tags["dS"] = self._tags["ds"]

    def _field(self, V, level=0.0):
        field = fem.Function(V)
        field.x.array[:] = level + self._values.uniform(0.5, 1.5, len(field.x.array))
        return field

    def _tagged(self, dim):
        topology = self.V.mesh.topology
        topology.create_connectivity(dim, topology.dim)
        cells = topology.connectivity(dim, topology.dim)
        patches = self.of_cell[cells.array[cells.offsets[:-1]]].astype(np.int32)
        return mesh.meshtags(self.V.mesh, dim, np.arange(len(patches), dtype=np.int32), patches)

    def move(self, time):
        """Change everything that varies."""
        self.t.value, self.rate.value = time, self._values.uniform(-1, 1)
        for values in self.wind.value, self.moving.x.array:
            values[:] = self._values.uniform(-1, 1, len(values))

    def equation(self, patch):
        """F, G, f and g on one patch."""
        measures = [self._measure("dx", patch), self._measure(self._any(self._others), patch)]
        return [self._form(measures, is_weak) for is_weak in (False, False, True, True)]

    def _any(self, options):
        return self.random.choice(options.split() if isinstance(options, str) else options)

    def _component(self, function):
        return self._any(list(function)) if function.ufl_shape else function

    def _sided(self, value):
        """On an interior facet, a value from one side or from both."""
        if self._kind != "interior_facet":
            return value
        return self._any([value("+"), value("-"), ufl.avg(value), 2 * value("+") - value("-")])

    def _measure(self, kind, patch):
        rules = [{}] * 6 + [{"quadrature_degree": degree} for degree in (-1, 0, 1, 2, 3, 5)]
        if kind == "dx":
            rules.append({"quadrature_degree": 1, "quadrature_rule": "vertex"})
            rules.append({"quadrature_degree": 3, "quadrature_rule": "Gauss-Jacobi"})
        metadata = {} if kind == "dP" else self._any(rules)
        return ufl.Measure(kind, self.V.mesh, patch, metadata, self._tags[kind])

    def _form(self, measures, is_weak):
        while True:
            measure = self._any([measures[0], *measures])
            self._kind = measure.integral_type()
            integrand = self._weak() if is_weak else self._energy()
            if self._kind == "cell" and self.random.random() < 0.04:
                integrand *= self.sampled
            lowered = expand_derivatives(ufl.as_ufl(integrand))
            if lowered != 0 and estimate_total_polynomial_degree(lowered) <= _HIGHEST_DEGREE:
                return integrand * measure

    def _weak(self):
        v, other = self._sided(self._component(self.v)), self._component(self.v)
        tests = [v] if self._kind == "vertex" else [v, self._sided(other), self._sided(other.dx(0))]
        return self._any([
            lambda: self._scalar(3) * self._any(tests),
            lambda: self._scalar(2, False) * self._state() * self._any(tests),
            lambda: self._scalar(2) * v + self._scalar(1) * self._any(tests),
            lambda: conditional(self._condition(True), self._scalar(2) * v, 0),
        ])()  # fmt: skip

    def _energy(self):
        return self._any([
            lambda: self._scalar(3) + self._state(),
            lambda: self._scalar(2, False) * self._state(),
            lambda: self._scalar(1, False) * self._state() ** self._any([2, 2, 3, 4]),
            lambda: self._scalar(2) * self._state() + self._state() ** 2,
        ])()  # fmt: skip

    def _state(self):
        """Something linear in u, and of size one at any level."""
        u = self._component(self.u)
        options = [u - self.level, u - self.datum, u - self.table, u - (self.datum + self.t)]
        options.append(u - self.table - self.rate)
        if self._kind != "vertex":
            options += [u.dx(0), ufl.inner(self.wind, ufl.grad(u))]
        return self._sided(self._any(options))

    def _datum(self):
        options = [self.x[0], self.x[1], self.t, self.t, self.rate, self.steady, self.wind[1]]
        options += [self.field, self.moving, ufl.as_ufl(0.7), ufl.dot(self.wind, self.x)]
        options.append(self.table - (self.datum + self.t))
        options += [] if self._kind == "vertex" else [self.kappa]
        return self._sided(self._any(options))

    def _condition(self, with_u):
        early, left = self.t < 0.5, self.x[0] < 0.63
        options = [early, ufl.Not(early), left, self.steady > 1, self.x[1] < self.t + 0.013]
        options += [ufl.And(left, early), ufl.Or(left, early), self.rate * self.steady > 0]
        return self._any([*options, self._state() > 0.31] if with_u else options)

    def _scalar(self, depth, with_u=True):
        if depth == 0 or self.random.random() < 0.1:
            return self._state() if with_u and self.random.random() < 0.5 else self._datum()
        a, b, t = self._scalar(depth - 1, with_u), self._scalar(depth - 1, with_u), self.t
        plain = [lambda: a + b, lambda: a - 2 * b, lambda: a * b, lambda: a * b]
        return self._any(3 * plain + [
            lambda: a / (1 + b * b),
            lambda: a / (self.field * (1 + t)),
            lambda: a ** self._any([2, 2, 3, 4]),
            lambda: (1 + a * a) ** self._any([-2, -0.5, 0.3, 0.5, 1.5, -1.2, self.steady]),
            lambda: self._any([ufl.sin, ufl.tanh, abs, ufl.variable])(a + 0.1),
            lambda: ufl.exp(-a * a),
            lambda: ufl.max_value(a, 0.41) * b,
            lambda: conditional(self._condition(with_u), a, b),
            lambda: conditional(self._condition(with_u), a, 0),
            # What follows is NaN or infinite outside its guard.
            lambda: conditional(t > 0.5, a / ufl.sqrt(t - 0.5), b),
            lambda: conditional(self.x[0] > 9, ufl.ln(t - 2) * a, b),
            lambda: conditional(self.zero > 0, a / (self.zero * t), b),
            lambda: conditional(ufl.And(t > 0.5, self.zero > 0), a * self.x[0] / self.zero, b),
            lambda: conditional(self.x[0] > 0.63, ufl.sqrt(self.x[0] - 0.63) * a, b),
            lambda: conditional(a > 0.11, (a - 0.1) ** 0.3, b),
        ])()  # fmt: skip
