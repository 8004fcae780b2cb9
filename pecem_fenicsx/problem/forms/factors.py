"""Factors that are uniform in space, or on each zone: a few numbers, without a kernel."""

import math
import operator
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..zones import ZoneField
from .pointwise import FUNCTIONS

_UNIFORM_LEAVES = (
    ZoneField | classes.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label
)
_OPERATIONS: dict[type, Callable[..., float]] = FUNCTIONS | {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.LT: operator.lt,
    classes.GT: operator.gt,
    classes.LE: operator.le,
    classes.GE: operator.ge,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
}
_NOT_DEFINED_EVERYWHERE = (
    classes.Power
    | classes.Sqrt
    | classes.Ln
    | classes.Acos
    | classes.Asin
    | classes.BesselY
    | classes.BesselK
)


def is_uniform(node: Expr) -> bool:
    """Whether this is one number, or one truth value, for the whole domain or for each zone."""
    is_scalar = isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
    return is_scalar and all(
        isinstance(leaf, _UNIFORM_LEAVES) for leaf in traverse_unique_terminals(node)
    )


def zone_fields(node: Expr) -> list[ZoneField]:
    """Those in an expression, in the same order on all ranks."""
    found = (leaf for leaf in traverse_unique_terminals(node) if isinstance(leaf, ZoneField))
    return sorted(found, key=lambda field: field.count())


def inputs_in(node: Expr) -> list[Any]:
    """The constants and zone fields in a uniform expression."""
    leaves = traverse_unique_terminals(node)
    return [leaf for leaf in leaves if isinstance(leaf, ZoneField | classes.Constant)]


def evaluator(factor: Expr, labels: Iterable[np.ndarray] = ()) -> Callable[[], Any]:
    """A function that gives a uniform factor's present value, NaN and infinity as in a kernel.

    With the labels of each of its `zone_fields` on some zones, it gives a value for each zone.
    """
    by_field = dict(zip(zone_fields(factor), labels, strict=True))
    factor = expand_indices(strip_variables(factor))
    evaluate = _closure(factor, by_field)
    # A single number gives no warning, and takes less time than to silence one.
    is_plain = not factor.ufl_operands or isinstance(factor, classes.Indexed)
    return evaluate if is_plain else np.errstate(all="ignore")(evaluate)


def _closure(node: Expr, labels: dict[ZoneField, np.ndarray]) -> Callable[[], Any]:
    if isinstance(node, classes.ScalarValue | classes.Zero):
        number = float(node)
        return lambda: number
    if isinstance(node, ZoneField):
        own = labels[node]
        return lambda: np.append(node.numbers, 0.0)[own]
    if isinstance(node, classes.Constant | classes.Indexed):
        constant, indices = node.ufl_operands or (node, ())
        return partial(constant.value.item, tuple(map(int, indices)))
    first, *others = (_closure(operand, labels) for operand in node.ufl_operands)
    function = _OPERATIONS[type(node)]
    if not others:
        return lambda: function(first())
    if len(others) == 1:
        return lambda: function(first(), others[0]())
    return lambda: function(first(), *(other() for other in others))


def is_always_defined(factor: Expr, varying: Collection[object]) -> bool:
    """Whether a uniform factor is a number, whatever values the varying constants take."""

    def steady_value(node: Expr) -> float:
        moves = any(leaf in varying for leaf in traverse_unique_terminals(node))
        return math.nan if moves or zone_fields(node) or not is_uniform(node) else evaluator(node)()

    def is_defined(node: Expr) -> bool:
        if isinstance(node, classes.Division):
            return abs(steady_value(node.ufl_operands[1])) > 0
        return not isinstance(node, _NOT_DEFINED_EVERYWHERE) or math.isfinite(steady_value(node))

    return all(map(is_defined, unique_pre_traversal(factor)))
