"""Small problems with several fields or dS terms, and stock DOLFINx as their judge on any ranks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import ufl
from basix.ufl import mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from helpers import channels
from judge import OPTIONS
from several import BIOT, P1, PAIR, left, on_line, space_of, zero_on
from ufl import avg, div, dx, grad, sym

import pecem_fenicsx as pecem

STEPS = {"t_end": 0.02, "dt": 2e-3, "save_at": [0.004, 0.02]}


@dataclass
class Case:
    """`stored` is the weak form of the storage, and `norms` are squares to judge each field by."""

    u: fem.Function
    terms: dict
    stored: ufl.Form
    norms: list

    @property
    def a(self):
        return ufl.derivative(ufl.derivative(self.terms["F"], self.u), self.u)

    def space(self):
        V = self.u.function_space
        return pecem.build_space(V, self.a, blocks=(3, 3), bcs=self.terms["bcs"])

    def loaded(self, path):
        return pecem.load_space(path, self.u.function_space, self.a, bcs=self.terms["bcs"])

    def solve(self, space, **options):
        return pecem.solve(pecem.Problem(self.u, **self.terms), space, **STEPS | options)

    def errors(self, solution):
        """At each saved time, the worst of the norms' errors against backward Euler."""
        u, old, terms = self.u, self.u.copy(), self.terms
        dt, v = fem.Constant(u.function_space.mesh, 1.0), self.stored.arguments()[0]
        residual = 1 / dt * (self.stored - ufl.replace(self.stored, {u: old}))
        residual += ufl.derivative(terms["F"] + terms.get("G", 0), u, v) + terms.get("f", 0)
        options = OPTIONS | {"snes_linesearch_type": "none", "snes_atol": 0, "snes_rtol": 1e-9}
        newton = NonlinearProblem(
            residual, u, bcs=terms["bcs"], petsc_options_prefix="judge_", petsc_options=options
        )
        forms, comm, errors, scales = fem.form(self.norms), u.function_space.mesh.comm, [], 0

        def sizes(values):
            u.x.array[:] = values
            return np.sqrt([comm.allreduce(fem.assemble_scalar(form)) for form in forms])

        for before, after in pairwise(solution.step_times):
            dt.value, u.x.array[:] = after - before, old.x.array
            newton.solve()
            old.x.array[:] = u.x.array
            scales = np.maximum(scales, sizes(old.x.array))
            if np.isclose(solution.times, after).any():
                errors.append(max(sizes(solution.at(after).x.array - old.x.array) / scales))
        u.x.array[:] = 0
        return np.array(errors)

    def assert_right(self, solution, tol=1e-2):
        errors = self.errors(solution)
        stated = solution.errors[-len(errors) :]
        assert solution.stats.fine_steps == 0
        assert errors.max() <= tol and (errors / 2 - tol / 10 <= stated).all(), (errors, stated)


def setting(unknown, cells=24):
    V = space_of(unknown, cells)
    well = np.zeros((12, 12))
    well[3, 9] = 1
    fields = (pecem.cell_field(V.mesh, values) for values in (channels(), well))
    return V, fem.Function(V), ufl.TestFunction(V), *fields


def dual_porosity():
    V, u, v, kappa, well = setting(PAIR)
    p, m = u
    flows = kappa * grad(p) ** 2, 0.01 * grad(m) ** 2
    exchange = 50 * (p - m) ** 2
    terms = {"F": (sum(flows) + exchange) / 2 * dx, "G": -100 * well * p * dx}
    terms |= {"capacity": [0.1, 1.0], "bcs": [zero_on(V.sub(0), left)]}
    norms = [(flow + 50 * field**2) * dx for flow, field in zip(flows, u, strict=True)]
    return Case(u, terms, (0.1 * p * v[0] + m * v[1]) * dx, [*norms, p**2 * dx, m**2 * dx])


def two_species():
    """The second is a million times more dilute."""
    V, u, v, kappa, well = setting(mixed_element([P1, P1]))
    a, b = ufl.split(u)
    flows = [kappa * grad(a) ** 2 * dx, 0.1 * kappa * grad(b) ** 2 * dx]
    f = ((1e6 * a * b - 500 * well) * v[0] + (20 * a * b - 1e-5) * v[1]) * dx
    terms = {"F": 0.5 * sum(flows), "f": f, "bcs": [zero_on(V.sub(n), left) for n in (0, 1)]}
    return Case(u, terms, ufl.inner(u, v) * dx, [*flows, a**2 * dx, b**2 * dx])


def biot():
    V, u, v, kappa, well = setting(BIOT)
    (d, p), (w, q) = ufl.split(u), ufl.split(v)
    energies = [(2 * sym(grad(d)) ** 2 + div(d) ** 2) * dx, kappa * grad(p) ** 2 * dx]
    stored = (0.01 * p + div(d)) * q * dx
    terms = {"F": 0.5 * sum(energies), "f": -p * div(w) * dx, "G": 100 * well * p * dx}
    terms |= {"storage": stored, "bcs": [zero_on(V.sub(n), left) for n in (0, 1)]}
    return Case(u, terms, stored, [*energies, d**2 * dx, p**2 * dx])


def river():
    """A fracture, and a river that leaks only above its bed, both between blocks."""
    V, u, v, kappa, _ = setting(P1)
    line = on_line(V.mesh, 2 / 3)(7)
    energy = kappa * grad(u) ** 2 * dx + 10 * u.dx(1)("+") ** 2 * line
    f = 50 * (ufl.max_value(avg(u), 0.2) - 1) * avg(v) * line
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, left), V)]
    return Case(u, {"F": 0.5 * energy, "f": f, "bcs": bcs}, u * v * dx, [energy, u**2 * dx])


CASES = {case.__name__: case for case in (dual_porosity, two_species, biot, river)}
