"""Telling that two bilinear forms are multiples of each other, without assembling either."""

import math
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import traverse_unique_terminals

from ..inputs import digest, values_of
from .quadrature import measure_of
from .rewriting import with_least_rules


class Recipe(NamedTuple):
    """A form multiplied out: the number before each product, with this rank's present data."""

    numbers: dict[Hashable, float]

    @classmethod
    def of(cls, form: ufl.Form, V: fem.FunctionSpace) -> "Recipe":
        """Collective. Only integrals over all cells are read; other forms match nothing."""
        if any(measure_of(term)[:2] != ("cell", "everywhere") for term in form.integrals()):
            return cls({})
        numbers: dict[Hashable, float] = {}
        digests = {item: digest(values_of(item)) for item in form.coefficients()}
        digests |= {item: item.value.tobytes() for item in form.constants()}
        geometry = digest(V.mesh.geometry.x)
        for term in with_least_rules(form, V).integrals():
            for number, factors in _products(expand_indices(strip_variables(term.integrand()))):
                leaves = {leaf for node in factors for leaf in traverse_unique_terminals(node)}
                data = frozenset((leaf, digests[leaf]) for leaf in leaves if leaf in digests)
                key = measure_of(term), frozenset(Counter(factors).items()), data, geometry
                numbers[key] = numbers.get(key, 0.0) + number
        return cls(numbers)

    def ratio_to(self, other: "Recipe") -> float:
        """The number that the other form must be multiplied by to give this one; else zero."""
        if self.numbers.keys() != other.numbers.keys() or not all(other.numbers.values()):
            return 0.0
        ratios = [number / other.numbers[key] for key, number in self.numbers.items()]
        agree = all(math.isfinite(r) and math.isclose(r, ratios[0], rel_tol=1e-14) for r in ratios)
        return ratios[0] if ratios and agree else 0.0


def _products(node: classes.Expr) -> list[tuple[float, list[classes.Expr]]]:
    """Numbers and factors that add up to a scalar. A sum of data stays one factor."""
    if isinstance(node, classes.ScalarValue | classes.Constant):
        return [(float(node), [])]
    if isinstance(node, classes.Sum) and has_type(node, ufl.Argument):
        return [product for operand in node.ufl_operands for product in _products(operand)]
    if isinstance(node, classes.Product | classes.Division):
        left, right = map(_products, node.ufl_operands)
        if isinstance(node, classes.Division):
            right = [(1 / b if b else math.inf, [1 / x for x in others]) for b, others in right]
        return [(a * b, first + second) for a, first in left for b, second in right]
    return [(1.0, [node])]
