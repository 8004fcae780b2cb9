"""Rewrites that keep a form's value and make it faster or safer to evaluate."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.map_integrands import map_integrand_dags, map_integrands
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Expr
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from ...support.errors import InputError
from .geometry import cell_maps
from .powers import Powers
from .quadrature import with_fewest_points, with_fixed_quadrature
from .vertices import check_point_terms


class _ReplacedValues(MultiFunction):
    """Replaces u, but not its gradient."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, u: ufl.Coefficient, value: Expr) -> None:
        super().__init__()
        self._u, self._value = u, value

    def grad(self, node: Expr) -> Expr:
        return node

    def coefficient(self, node: Expr) -> Expr:
        return self._value if node == self._u else node


class _OneSidedConditionals(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Expr, condition: Expr, a: Expr, b: Expr) -> Expr:
        if not (has_type(a, ufl.Argument) and has_type(b, ufl.Argument)):
            return self.reuse_if_untouched(node, condition, a, b)
        return ufl.conditional(condition, a, 0 * a) + ufl.conditional(condition, 0 * b, b)


def with_one_sided_conditionals(form: ufl.Form) -> ufl.Form:
    """FFCx 0.11 fails on `conditional(c, v, v.dx(0))`, unless a zero stands in the same kernel."""
    return map_integrand_dags(_OneSidedConditionals(), form)


def simplified_together(
    forms: Sequence[ufl.Form | None], u: ufl.Coefficient
) -> list[ufl.Form | None]:
    """The energies and weak forms of one equation, ready to be split; None for an empty one.

    They come back in index notation, with their quadrature fixed, their derivatives carried out,
    restrictions on the leaves and small powers as products.
    """
    present = [ufl.Form([]) if form is None else form for form in forms]
    results = []
    for form in with_fixed_quadrature(present, u):
        plain = lowered(form)
        check_point_terms(plain, u)
        results.append(total(map_integrands(Powers(u), plain)))
    return results


def simplified(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """`simplified_together` for a form that stands alone."""
    (result,) = simplified_together([form], u)
    return ufl.Form([]) if result is None else result


def with_least_rules(form: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """A bilinear form with the same matrix, on the fewest quadrature points. Collective."""
    (fixed,), is_affine = (
        with_fixed_quadrature([form], ufl.Coefficient(V)),
        cell_maps(V.mesh).affine,
    )
    terms = (with_fewest_points(term, lambda: is_affine) for term in lowered(fixed).integrals())
    return ufl.Form([part for parts in terms for part in parts])


def for_fingerprint(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """A user's form as checkpoints identify it: UFL estimates its degrees after the rewriting.

    Stored fingerprints are sums at those points, so this must keep its degrees.
    """
    return map_integrands(Powers(u, merge_roots=False), lowered(form))


def lowered(form: ufl.Form) -> ufl.Form:
    """The form in index notation, with derivatives and restrictions on its leaves."""
    return _restricted(remove_complex_nodes(apply_derivatives(apply_algebra_lowering(form))))


def _restricted(form: ufl.Form) -> ufl.Form:
    def restricted(term: ufl.Integral) -> ufl.Integral:
        if term.integral_type() != "interior_facet":
            return term
        try:
            return apply_restrictions(term, {term.ufl_domain(): "+"})
        except ValueError as error:
            raise InputError(
                f"A dS integral is not valid: {error} Give each test function, gradient, normal "
                'and discontinuous field one side, as in grad(u)("+"), avg(u) or jump(u).'
            ) from None

    return ufl.Form([restricted(term) for term in form.integrals()])


def shifted(form: ufl.Form, u: ufl.Coefficient, offset: ufl.Constant) -> ufl.Form:
    """A simplified form at u + offset, on the same points. Gradients do not hold the offset.

    The offset has the shape of u.
    """
    return _restricted(map_integrand_dags(_ReplacedValues(u, u + offset), form))


def derivative(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The derivative in u, carried out."""
    argument = ufl.Argument(u.ufl_function_space(), len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, u, argument))


def is_linear_in(form: ufl.Form, u: ufl.Coefficient) -> bool:
    """Whether a form is affine in u. A step in u has no derivative to show it."""
    nodes = (node for term in form.integrals() for node in unique_pre_traversal(term.integrand()))
    conditions = (node for node in nodes if isinstance(node, ufl.classes.Condition))
    if any(u in ufl.algorithms.extract_coefficients(node) for node in conditions):
        return False
    return u not in derivative(form, u).coefficients()


def picard_derivative(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The derivative through grad u alone: alpha(u) is held at the last iterate."""
    frozen = ufl.Coefficient(u.ufl_function_space())
    lagged = derivative(map_integrand_dags(_ReplacedValues(u, frozen), form), u)
    return lagged if lagged.empty() else ufl.replace(lagged, {frozen: u})


def total(*forms: ufl.Form | None) -> ufl.Form | None:
    """The sum of the forms that are there; None if none is."""
    integrals = [term for form in forms if form is not None for term in form.integrals()]
    return ufl.Form(integrals) if integrals else None
