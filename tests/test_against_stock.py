"""Drawn equations, split and tabulated, have the forces, Jacobians and energies of stock DOLFINx.

The judge of a force is the residual as written. An energy and a Jacobian are judged as written too,
on the points that FFCx gives that residual.
"""

import ffcx.analysis
import numpy as np
import pytest
import ufl
from dolfinx import fem
from grammar import PATCHES, Patches

from pecem_fenicsx.problem.fields import cell_dofs
from pecem_fenicsx.problem.forms.assembly import JIT_OPTIONS, CompiledForm, LocalSpace, density_form
from pecem_fenicsx.problem.forms.geometry import cell_maps
from pecem_fenicsx.problem.forms.pointwise import NotPointwise
from pecem_fenicsx.problem.forms.rewriting import derivative, shifted, simplified_together, total
from pecem_fenicsx.problem.forms.splitting import split_force
from pecem_fenicsx.problem.forms.tabulated import TabulatedForm

# The level of u, and the offset that is taken out of it.
LEVELS = [(0.0, None), (1e6, None), (1e6, 1e6 + 0.9), (0.0, 2.0)]


class Stock:
    """The equations in DOLFINx alone. Energies come spread over the dofs."""

    def __init__(self, patches, equations):
        u, v = patches.u, patches.v
        by_measure = {}
        for form in (form for equation in equations for form in equation):
            (term,) = form.integrals()
            key = term.integral_type(), term.subdomain_id(), repr(term.metadata())
            by_measure.setdefault(key, []).append(form)
        # FFCx is wrong where a one-point rule shares a kernel, so a layer has one rule a measure.
        layers = {}
        for key, forms in by_measure.items():
            is_second = any(other[:2] == key[:2] for other in layers.get(False, {}))
            layers.setdefault(is_second, {})[key] = forms
        # It also fails on some conditionals, unless the kernel holds a zero.
        one = ufl.conditional(patches.x[0] < 9, 1.0, 0.0)
        self._forms = {"force": [], "jacobian": [], "energy": []}
        for layer in layers.values():
            found = {name: [] for name in self._forms}
            for forms in layer.values():
                residual = sum(f if f.arguments() else ufl.derivative(f, u, v) for f in forms)
                rule = self._rule(residual) or self._rule(sum(forms))
                found["force"].append(residual)
                found["jacobian"].append(self._on(rule, ufl.derivative(residual, u)))
                hat = v[0] if v.ufl_shape else v
                hat = hat("+") if forms[0].integrals_by_type("interior_facet") else hat
                found["energy"] += [self._on(rule, f, hat) for f in forms if not f.arguments()]
            for name, forms in found.items():
                if forms and not ufl.algorithms.expand_derivatives(sum(forms)).empty():
                    form = ufl.Form(
                        [t.reconstruct(t.integrand() * one) for t in sum(forms).integrals()]
                    )
                    self._forms[name].append(fem.form(form, jit_options=JIT_OPTIONS))

    @staticmethod
    def _rule(form):
        (data,) = ffcx.analysis.analyze_ufl_objects([form], np.float64).form_data
        return next((part.integrals[0].metadata() for part in data.integral_data), None)

    @staticmethod
    def _on(rule, form, weight=1):
        terms = form.integrals()
        return ufl.Form([t.reconstruct(t.integrand() * weight, metadata=rule) for t in terms])

    def __call__(self, name):
        if name == "jacobian":
            return sum(fem.assemble_matrix(form).to_dense() for form in self._forms[name])
        return sum(fem.assemble_vector(form).array for form in self._forms[name])


class Ours:
    """The same equations, from their parts. `values` are those of u, less any offset."""

    def __init__(self, patches, equations, offset):
        self._patches, u, V = patches, patches.u, patches.V
        forms = simplified_together([sum(forms) for forms in zip(*equations, strict=True)], u)
        if offset is not None:
            level = np.full(u.ufl_shape, offset)
            forms = [shifted(form, u, fem.Constant(V.mesh, level)) for form in forms]
        self._cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        self._local, self._weights = LocalSpace(V, self._cells, cell_dofs(V)), []
        F, G, f, g = forms
        energies = [split_force(form, None, u, patches.varying) for form in (F, G)]
        weak = [split_force(None, form, u, patches.varying) for form in (f, g)]
        self._linear = {
            (name, splits is energies): self._weighted(
                [term for split in splits for term in getattr(split, name)]
            )
            for name in ("offsets", "loads", "operators")
            for splits in (energies, weak)
        }
        rest = total(*(split.rest for split in energies + weak))
        rest_energy = total(*(split.rest_energy for split in energies))
        self._rest = {"force": rest, "energy": rest_energy and density_form(rest_energy, V)}
        self._kernels = {name: self._bound(form) for name, form in self._rest.items()}
        self._kernels["jacobian"] = self._bound(rest and derivative(rest, u))
        self._tabulated = {name: self._tabulate(form) for name, form in self._rest.items()}

    def _bound(self, form):
        if form is None or form.empty():
            return None
        return self._local.bind(CompiledForm(form, self._patches.V.mesh), self._patches.u)

    def _weighted(self, terms):
        """Many terms in one form. What is assembled once must hold nothing that varies."""
        patches, forms = self._patches, []
        for term in terms:
            form = term.form if term.form.arguments() else density_form(term.form, patches.V)
            inputs = {*form.constants(), *form.coefficients()}
            assert patches.u not in inputs
            assert term.factor is None or inputs.isdisjoint(patches.varying)
            self._weights.append((term, fem.Constant(patches.V.mesh, 0.0)))
            forms.append(self._weights[-1][1] * form)
        return self._bound(total(*forms))

    def _tabulate(self, form):
        """Evaluators for the integrals that have one, and a kernel for the others."""
        patches, evaluators, others = self._patches, [], []
        arguments = patches.u, patches.varying, cell_maps(patches.V.mesh)
        for term in form.integrals() if form else ():
            try:
                tabulated = TabulatedForm(
                    CompiledForm(ufl.Form([term]), patches.V.mesh), *arguments
                )
                evaluators.append(tabulated.on(self._cells, patches.V.dofmap.list.T))
            except NotPointwise:
                others.append(term)
        return evaluators, self._bound(ufl.Form(others))

    def _vector(self, form):
        return np.zeros(self._local.size) if form is None else self._local.vector(form)

    def _matrix(self, form):
        size = self._local.size
        return np.zeros((size, size)) if form is None else self._local.matrix(form).toarray()

    def __call__(self, values):
        """Triples of a quantity, a path and what that gives."""
        self._local.state[:] = values
        for term, weight in self._weights:
            (weight.value,) = [1.0] if term.factor is None else term.weights()
        b, other_b = (self._vector(self._linear["loads", side]) for side in (True, False))
        L, other_L = (self._matrix(self._linear["operators", side]) for side in (True, False))
        yield "jacobian", "compiled", L + other_L + self._matrix(self._kernels["jacobian"])
        linear = {
            "force": b + other_b + (L + other_L) @ values,
            "energy": self._vector(self._linear["offsets", True]) + values * (b + L @ values / 2),
        }
        for name, (evaluators, others) in self._tabulated.items():
            yield name, "compiled", linear[name] + self._vector(self._kernels[name])
            rest = self._vector(others)
            for evaluator in evaluators:
                np.add.at(rest, self._patches.V.dofmap.list.T, evaluator(values))
            yield name, "tabulated", linear[name] + rest


def judge(seed, count, *kind):
    """Draw `count` equations of four forms each, and compare them at two times."""
    level, offset = LEVELS[seed % len(LEVELS)]
    patches = Patches(seed, count, PATCHES[seed % len(PATCHES)], level, *kind)
    equations = [patches.equation(patch) for patch in range(count)]
    stock, ours = Stock(patches, equations), Ours(patches, equations, offset)
    # At a level of 1e6, u itself has ten digits left.
    tolerance = 1e-7 if level else 1e-11
    for time in 0.2, 0.9:
        patches.move(time)
        for name, path, found in ours(patches.u.x.array - (offset or 0)):
            if name == "energy" and level and not offset:
                # x^T L x has no digits left there. That is what the offset is for.
                continue
            expected = stock(name)
            for patch, equation in enumerate(equations):
                rows = patches.of_dof == patch
                error, scale = (found - expected)[rows], 1 + np.abs(expected[rows]).max()
                error = abs(error.sum()) if name == "energy" else np.abs(error).max()
                text = "\n".join(map(str, equation))
                assert error <= tolerance * scale, (
                    f"{path} {name}, patch {patch}, t={time}:\n{text}"
                )


@pytest.fixture(autouse=True)
def unoptimised_kernels(monkeypatch):
    monkeypatch.setitem(JIT_OPTIONS, "cffi_extra_compile_args", ["-O0", "-g0"])


@pytest.mark.parametrize("seed", [100, 102])
def test_a_few_drawn_forms(seed):
    judge(seed, 4)


def test_a_few_drawn_forms_of_a_mixed_space_with_interior_facets():
    judge(107, 3, "mixed", True)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("seed", range(200, 212))
def test_drawn_forms_of_several_fields_with_interior_facets(seed):
    judge(seed, 8, ("scalar", "vector", "mixed")[seed % 3], True)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("seed", range(20))
def test_two_thousand_drawn_forms(seed):
    judge(seed, 25)
