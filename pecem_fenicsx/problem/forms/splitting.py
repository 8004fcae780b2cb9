"""Splitting a force into what can be assembled once and what cannot.

    force(u, t) = sum s_k(t) b_k  +  sum s_k(t) L_k u  +  rest(u, t)

The split is symbolic and each part keeps its integral's rule, so it holds for every state and time.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Product, Sum, Zero

from ..zones import ZoneField, common_zones
from .factors import evaluator, zone_fields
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

    def weights(self) -> np.ndarray:
        """The factor's present value on each zone. A factor with no zone fields has one zone."""
        return np.array(self._evaluate(), float, ndmin=1)

    @cached_property
    def zones(self) -> np.ndarray | None:
        """The zone of each local cell, or -1 where the factor is always nil; None for one zone."""
        if not (fields := zone_fields(self.factor)):
            return None
        of_cell, labels = self._common_zones
        # The cells outside a hundred wells would otherwise be assembled too.
        is_nil = (labels < 0).all(axis=0) & _vanishes_with(self.factor, fields)
        return np.where(is_nil[of_cell], -1, of_cell)

    @cached_property
    def _common_zones(self) -> tuple[np.ndarray, np.ndarray]:
        return common_zones(zone_fields(self.factor))

    @cached_property
    def _evaluate(self) -> Callable[[], Any]:
        return evaluator(self.factor, self._common_zones[1] if zone_fields(self.factor) else ())


def _vanishes_with(factor: Expr, fields: list[ZoneField]) -> bool:
    """Whether a factor is a sum of products that each hold one of some fields."""
    operands = (_vanishes_with(operand, fields) for operand in factor.ufl_operands)
    if isinstance(factor, Sum | Product):
        return all(operands) if isinstance(factor, Sum) else any(operands)
    return any(factor is field for field in fields)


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
            # A facet has a zone on either side, so there a zone field is a function like any.
            by_zone = term.integral_type() != "interior_facet"
            for kind, part in splitter.parts_of(term.integrand(), by_zone).items():
                if not isinstance(part, Zero):
                    integrals.setdefault(kind, []).append(term.reconstruct(part))
    return {kind: ufl.Form(terms) for kind, terms in integrals.items()}
