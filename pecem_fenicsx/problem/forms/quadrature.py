"""Each integral's quadrature rule: the one that DOLFINx gives it in the equation as written.

DOLFINx adds up the integrands that share a measure, and estimates one degree for the sum. Any
rewriting would change that estimate, so the rule is written into the integrals first.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.sorting import canonicalize_metadata

_DEGREE, _SCHEME = "quadrature_degree", "quadrature_rule"
_POINTS, _WEIGHTS = "quadrature_points", "quadrature_weights"
_KEEP_POLYNOMIALS = (
    classes.Sum
    | classes.Product
    | classes.Grad
    | classes.Indexed
    | classes.IndexSum
    | classes.ComponentTensor
    | classes.ListTensor
    | classes.Variable
)
# On prisms and pyramids UFL's degree of a gradient is too low.
_PLAIN = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def measure_of(term: ufl.Integral) -> tuple[Hashable, ...]:
    """What two integrals share if they run over the same entities with the same options."""
    tags = None if term.subdomain_id() == "everywhere" else id(term.subdomain_data())
    return term.integral_type(), term.subdomain_id(), tags, canonicalize_metadata(term.metadata())


def with_fixed_quadrature(forms: Sequence[ufl.Form], u: ufl.Coefficient) -> list[ufl.Form]:
    """The forms with the rules of one residual: the weak forms plus the energies' derivatives.

    An energy takes the rule of its force, and so does a Jacobian. Thus each is the exact
    derivative of the one before.
    """
    v = ufl.TestFunction(u.ufl_function_space())
    residual: dict[Hashable, list[ufl.Integral]] = {}
    for form in forms:
        force = form if form.arguments() or form.empty() else ufl.derivative(form, u, v)
        for term in expand_derivatives(force).integrals():
            residual.setdefault(measure_of(term), []).append(term)

    def fixed(term: ufl.Integral) -> ufl.Integral:
        peers = residual.get(measure_of(term)) or [expand_derivatives(term)]
        return term.reconstruct(metadata=_rule(term, peers))

    return [ufl.Form([fixed(term) for term in form.integrals()]) for form in forms]


def _rule(term: ufl.Integral, peers: Sequence[ufl.Integral]) -> dict[str, object]:
    """The metadata that leave nothing to estimate, for one of some integrals that are added up."""
    given = term.metadata()
    for element in (element for peer in peers for element in extract_elements(peer)):
        if element.has_custom_quadrature:
            return _custom(*element.custom_quadrature())
    scheme, degree = given.get(_SCHEME, "default"), given.get(_DEGREE, -1)
    if scheme == "custom":
        return _custom(given[_POINTS], given[_WEIGHTS])
    if degree < 0:
        degree = max(estimate_total_polynomial_degree(peer) for peer in peers)
        # The volume element counts too, on cells that may be warped.
        degree += compute_integrand_scaling_factor(term)[1]
    return {_DEGREE: int(degree)} | ({} if scheme == "default" else {_SCHEME: scheme})


def _custom(points: np.ndarray, weights: np.ndarray) -> dict[str, object]:
    # UFL compares and signs metadata, which it does rightly for lists but not for arrays.
    lists = {_POINTS: np.asarray(points).tolist(), _WEIGHTS: np.asarray(weights).tolist()}
    return {_SCHEME: "custom", **lists}


def cell_rule(metadata: Mapping, cell: basix.CellType) -> tuple[np.ndarray, np.ndarray] | None:
    """The points and weights on the reference cell, if the metadata fix them."""
    scheme = metadata.get(_SCHEME, "default")
    if scheme == "custom":
        return np.array(metadata[_POINTS], float), np.array(metadata[_WEIGHTS], float)
    if scheme == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    if metadata.get(_DEGREE, -1) < 0:
        return None
    kind = basix.quadrature.string_to_type(scheme)
    points, weights = basix.make_quadrature(cell, metadata[_DEGREE], rule=kind)
    return np.asarray(points), np.asarray(weights)


def with_fewest_points(term: ufl.Integral, is_affine: Callable[[], bool]) -> list[ufl.Integral]:
    """Integrals that add up to one. On affine cells its polynomial terms get their own degree.

    Both rules are exact for those. A product is never spread over two rules, whose rounding errors
    would not cancel.
    """
    if set(term.metadata()) != {_DEGREE} or term.ufl_domain().ufl_cell().cellname not in _PLAIN:
        return [term]
    lower, others, highest = list[Expr](), list[Expr](), term.metadata()[_DEGREE]
    for addend in _addends(term.integrand()):
        is_lower = _is_polynomial(addend) and estimate_total_polynomial_degree(addend) < highest
        (lower if is_lower else others).append(addend)
    if not lower or term.integral_type() == "vertex" or not is_affine():
        return [term]
    polynomial = sum(lower) if others else term.integrand()
    exact = {_DEGREE: estimate_total_polynomial_degree(polynomial)}
    remainder = [term.reconstruct(sum(others))] if others else []
    return [term.reconstruct(polynomial, metadata=exact), *remainder]


def _addends(node: Expr) -> list[Expr]:
    is_sum = isinstance(node, classes.Sum)
    return [addend for part in node.ufl_operands for addend in _addends(part)] if is_sum else [node]


def _is_cellwise(node: Expr) -> bool:
    """Whether an expression has one value on each cell, or each facet."""
    return all(
        isinstance(leaf, classes.MultiIndex | classes.Label)
        or (not isinstance(leaf, classes.Argument) and leaf.is_cellwise_constant())
        for leaf in traverse_unique_terminals(node)
    )


def _is_polynomial(integrand: Expr) -> bool:
    pending, seen = [integrand], set()
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, classes.FormArgument):
            element = node.ufl_element()
            if element.is_mixed or element.is_quadrature or element.family_name != "P":
                return False
        elif isinstance(node, _KEEP_POLYNOMIALS) or (
            isinstance(node, classes.Division) and _is_cellwise(node.ufl_operands[1])
        ):
            pending += node.ufl_operands
        elif not (isinstance(node, classes.SpatialCoordinate) or _is_cellwise(node)):
            return False
    return True
