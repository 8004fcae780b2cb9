"""Splitting a force into what can be assembled once and what cannot.

    force(u, t) = sum s_k(t) b_k  +  sum s_k(t) L_k u  +  rest(u, t)

The split is symbolic and each part keeps its integral's rule, so it holds for every state and time.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache, cached_property

import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from .factors import evaluator
from .geometry import cell_maps
from .parts import ONE, Kind, Splitter
from .quadrature import with_fewest_points
from .rewriting import derivative, total


@dataclass(frozen=True)
class Term:
    """`factor * form`. With no factor, the form itself changes and is assembled each time."""

    factor: Expr | None
    form: ufl.Form

    @property
    def is_steady(self) -> bool:
        """Whether the term never changes."""
        return self.factor is ONE

    def weight(self) -> float:
        """The factor's present value."""
        return self._evaluate()

    @cached_property
    def _evaluate(self) -> Callable[[], float]:
        return (lambda: 1.0) if self.factor is None or self.is_steady else evaluator(self.factor)


@dataclass
class SplitForce:
    """One of f and g, in parts.

    Attributes:
        offsets: The parts of the energy that do not depend on u.
        loads: The b_k.
        operators: The L_k, as bilinear forms.
        rest: What is nonlinear, or linear with a coefficient that moves.
        rest_energy: The energy of which `rest` is the derivative.
    """

    offsets: list[Term] = field(default_factory=list)
    loads: list[Term] = field(default_factory=list)
    operators: list[Term] = field(default_factory=list)
    rest: ufl.Form | None = None
    rest_energy: ufl.Form | None = None


def split_force(
    energy: ufl.Form | None, weak: ufl.Form | None, u: fem.Function, varying: Collection[object]
) -> SplitForce:
    """Split `derivative(energy) + weak`, both `simplified`, given the inputs that will change."""
    force, is_affine = SplitForce(), cache(lambda: cell_maps(u.function_space.mesh).affine)
    parts = list(_split_form(weak, Splitter(u, varying, highest=1), is_affine).items())
    energies = _split_form(energy, Splitter(u, varying, highest=2), is_affine)
    for (degree, factor), form in energies.items():
        if degree == 0:
            force.offsets.append(Term(factor, form))
            continue
        parts.append(((degree - 1, factor), derivative(form, u)))
        if degree > 2 or (degree == 2 and factor is None):
            force.rest_energy = total(force.rest_energy, form)
    for (degree, factor), form in parts:
        if form.empty():
            continue
        if degree == 0:
            force.loads.append(Term(factor, form))
        elif degree == 1 and factor is not None:
            force.operators.append(Term(factor, derivative(form, u)))
        else:
            force.rest = total(force.rest, form)
    return force


def _split_form(
    form: ufl.Form | None, splitter: Splitter, is_affine: Callable[[], bool]
) -> dict[Kind, ufl.Form]:
    integrals: dict[Kind, list[ufl.Integral]] = {}
    for whole in form.integrals() if form is not None else ():
        for term in with_fewest_points(whole, is_affine):
            for kind, part in splitter(term.integrand()).items():
                if not isinstance(part, Zero):
                    integrals.setdefault(kind, []).append(term.reconstruct(part))
    return {kind: ufl.Form(terms) for kind, terms in integrals.items()}
