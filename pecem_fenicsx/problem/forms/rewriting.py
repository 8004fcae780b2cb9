"""Rewrites that keep a form's value and make it faster or safer to evaluate."""

from collections.abc import Callable

import ufl
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
)
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Expr, RealValue
from ufl.corealg.multifunction import MultiFunction

_LARGEST_EXPANDED_POWER = 8
# Added under a root, so that the derivatives of |grad u|^p are 0 and not 0/0 where grad u = 0.
_TINY = 1e-100


class _Powers(MultiFunction):
    """Turns small powers into products, since FFCx would call `pow` at every point."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, u: ufl.Coefficient) -> None:
        super().__init__()
        self._u = u

    def _guarded(self, base: Expr) -> Expr:
        return base + _TINY if self._u in extract_coefficients(base) else base

    def sqrt(self, _: Expr, base: Expr) -> Expr:
        return ufl.sqrt(self._guarded(base))

    def power(self, _: Expr, base: Expr, exponent: Expr) -> Expr:
        halves = 2 * float(exponent) if isinstance(exponent, RealValue) else 0.5
        if not halves.is_integer() or abs(halves) > 2 * _LARGEST_EXPANDED_POWER:
            return self._guarded(base) ** exponent
        whole, half = divmod(int(abs(halves)), 2)
        product = ufl.sqrt(self._guarded(base)) if half else ufl.as_ufl(1)
        for _ in range(whole):
            product = product * base
        return product if halves > 0 else 1 / product


class _FrozenValues(MultiFunction):
    """Replaces u, but not its gradient."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, u: ufl.Coefficient, frozen: ufl.Coefficient) -> None:
        super().__init__()
        self._u, self._frozen = u, frozen

    def grad(self, node: Expr) -> Expr:
        return node

    def coefficient(self, node: Expr) -> Expr:
        return self._frozen if node == self._u else node


def simplified(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The form in index notation, with derivatives carried out and small powers as products."""
    lowered = remove_complex_nodes(apply_derivatives(apply_algebra_lowering(form)))
    return map_integrand_dags(_Powers(u), lowered)


def derivative(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The derivative in u, carried out."""
    argument = ufl.Argument(u.ufl_function_space(), len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, u, argument))


def picard_derivative(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The derivative through grad u alone: alpha(u) is held at the last iterate."""
    frozen = ufl.Coefficient(u.ufl_function_space())
    lagged = derivative(map_integrand_dags(_FrozenValues(u, frozen), form), u)
    return lagged if lagged.empty() else ufl.replace(lagged, {frozen: u})


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with its estimated degrees set, so that its derivatives use the same points."""
    integrals = []
    for term in form.integrals():
        degree = {"quadrature_degree": max(estimate_total_polynomial_degree(term), 1)}
        integrals.append(term.reconstruct(metadata=degree | term.metadata()))
    return ufl.Form(integrals)


def with_integrands(form: ufl.Form, change: Callable[[Expr], Expr]) -> ufl.Form:
    """The form with each integrand changed."""
    return ufl.Form([term.reconstruct(change(term.integrand())) for term in form.integrals()])


def total(*forms: ufl.Form | None) -> ufl.Form | None:
    """The sum of the forms that are there; None if none is."""
    integrals = [term for form in forms if form is not None for term in form.integrals()]
    return ufl.Form(integrals) if integrals else None
