"""Splitting a force into what can be assembled once and what cannot.

    force(u, t) = sum s_k(t) b_k  +  sum s_k(t) L_k u  +  rest(u, t)

The split is symbolic, so it is exact for every state and time.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .rewriting import derivative, total, with_fixed_quadrature

ONE = ufl.as_ufl(1)
_NONLINEAR = 99
_LINEAR_IN_FIRST_OPERAND = (classes.Indexed, classes.IndexSum, classes.ComponentTensor)

# A part's degree in u, and its factor: uniform in space, or None where there is no such factor.
type Kind = tuple[int, Expr | None]
type Parts = dict[Kind, Expr]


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
        if self.factor is None or self.is_steady:
            return 1.0
        values = {
            constant: constant.value.tolist()
            for constant in traverse_unique_terminals(self.factor)
            if isinstance(constant, classes.Constant)
        }
        return float(self.factor(None, values))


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
    energy: ufl.Form | None, weak: ufl.Form | None, u: ufl.Coefficient, varying: Collection[Any]
) -> SplitForce:
    """Split `derivative(energy) + weak`, given the inputs that change during the run."""
    force = SplitForce()
    parts = list(_split_form(weak, _Splitter(u, varying, highest=1)).items())
    for (degree, factor), form in _split_form(energy, _Splitter(u, varying, highest=2)).items():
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


def _split_form(form: ufl.Form | None, splitter: "_Splitter") -> dict[Kind, ufl.Form]:
    integrals: dict[Kind, list[ufl.Integral]] = {}
    for integral in form.integrals() if form is not None else ():
        for kind, part in splitter(integral.integrand()).items():
            if not isinstance(part, classes.Zero):
                integrals.setdefault(kind, []).append(integral.reconstruct(part))
    forms = {kind: ufl.Form(terms) for kind, terms in integrals.items()}
    return {
        kind: with_fixed_quadrature(form) if kind[0] > 0 and kind[1] is None else form
        for kind, form in forms.items()
    }


class _Splitter:
    """Writes an expression as the sum of `factor * part` over its kinds."""

    def __init__(self, u: ufl.Coefficient, varying: Collection[Any], highest: int) -> None:
        self._u, self._varying, self._highest = u, set(varying), highest
        self._known: dict[Expr, Parts] = {}

    def __call__(self, node: Expr) -> Parts:
        if node not in self._known:
            self._known[node] = self._split(node)
        return self._known[node]

    def _split(self, node: Expr) -> Parts:
        terminals = set(traverse_unique_terminals(node))
        has_u = self._u in terminals
        if not has_u and not terminals & self._varying:
            return {(0, ONE): node}
        if _is_uniform(node):
            return {(0, node): ONE}
        if has_u and isinstance(node, classes.Coefficient | classes.Grad):
            return {(1, ONE): node}
        operands, rebuild = node.ufl_operands, node._ufl_expr_reconstruct_
        if isinstance(node, classes.Variable):
            return self(operands[0])
        if isinstance(node, _LINEAR_IN_FIRST_OPERAND):
            return {kind: rebuild(part, operands[1]) for kind, part in self(operands[0]).items()}
        if isinstance(node, classes.Sum | classes.ListTensor):
            return self._side_by_side(operands, rebuild)
        if isinstance(node, classes.Product):
            return self._product(self(operands[0]), self(operands[1]))
        if isinstance(node, classes.Division):
            return self._product(self(operands[0]), self._reciprocal(operands[1]))
        if isinstance(node, classes.Conditional):
            condition, *branches = operands
            if list(self(condition)) == [(0, ONE)]:
                return self._side_by_side(branches, lambda *two: ufl.conditional(condition, *two))
            if _is_uniform(ufl.conditional(condition, 1, 0)) and not node.ufl_shape:
                on, off = ufl.conditional(condition, 1, 0), ufl.conditional(condition, 0, 1)
                return self(on * branches[0] + off * branches[1])
        return {(_NONLINEAR if has_u else 0, None): node}

    def _reciprocal(self, node: Expr) -> Parts:
        if _is_uniform(node):
            return self(1 / node)
        kinds = list(self(node))
        degree = _NONLINEAR if any(degree for degree, _ in kinds) else 0
        return {(degree, ONE if kinds == [(0, ONE)] else None): 1 / node}

    def _side_by_side(self, operands: Collection[Expr], rebuild: Callable[..., Expr]) -> Parts:
        kinds = dict.fromkeys(kind for operand in operands for kind in self(operand))
        return {
            kind: rebuild(*(self(operand).get(kind, 0 * operand) for operand in operands))
            for kind in kinds
        }

    def _product(self, left: Parts, right: Parts) -> Parts:
        parts: Parts = {}
        for (left_degree, a), left_part in left.items():
            for (right_degree, b), right_part in right.items():
                degree, part = left_degree + right_degree, classes.Product(left_part, right_part)
                known = [factor for factor in (a, b) if factor is not None and factor is not ONE]
                factor = known[0] * known[1] if len(known) == 2 else known[0] if known else ONE
                if degree > self._highest or a is None or b is None:
                    degree = _NONLINEAR if degree > self._highest else degree
                    part, factor = classes.Product(factor, part), None
                kind = (degree, factor)
                parts[kind] = parts[kind] + part if kind in parts else part
        return parts


def _is_uniform(node: Expr) -> bool:
    """Whether this is one number for the whole domain."""
    allowed = (classes.Constant, classes.ScalarValue, classes.Zero, classes.MultiIndex)
    return (
        not isinstance(node, classes.Condition)
        and not node.ufl_shape
        and not node.ufl_free_indices
        and all(isinstance(leaf, allowed) for leaf in traverse_unique_terminals(node))
    )
