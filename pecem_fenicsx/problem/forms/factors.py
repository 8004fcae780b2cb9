"""Factors that are uniform in space: one number at a time, without a kernel."""

import math
import operator
from collections.abc import Callable, Collection

import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .pointwise import FUNCTIONS

_UNIFORM_LEAVES = classes.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label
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
    """Whether this is one number, or one truth value, for the whole domain."""
    is_scalar = isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
    return is_scalar and all(
        isinstance(leaf, _UNIFORM_LEAVES) for leaf in traverse_unique_terminals(node)
    )


def evaluator(factor: Expr) -> Callable[[], float]:
    """A function that gives a uniform factor's present value, NaN and infinity as in a kernel."""
    value = _closure(expand_indices(strip_variables(factor)))

    @np.errstate(all="ignore")
    def evaluate() -> float:
        return float(value())

    return evaluate


def _closure(node: Expr) -> Callable[[], float]:
    if isinstance(node, classes.ScalarValue | classes.Zero):
        number = float(node)
        return lambda: number
    if isinstance(node, classes.Constant | classes.Indexed):
        constant, indices = node.ufl_operands or (node, ())
        component = tuple(map(int, indices))
        return lambda: constant.value.item(component)
    first, *others = map(_closure, node.ufl_operands)
    if isinstance(node, classes.Conditional):
        return lambda: others[0]() if first() else others[1]()
    function = _OPERATIONS[type(node)]
    if not others:
        return lambda: function(first())
    return lambda: function(first(), others[0]())


def is_always_defined(factor: Expr, varying: Collection[object]) -> bool:
    """Whether a uniform factor is a number, whatever values the varying constants take."""

    def steady_value(node: Expr) -> float:
        moves = any(leaf in varying for leaf in traverse_unique_terminals(node))
        return math.nan if moves or not is_uniform(node) else evaluator(node)()

    def is_defined(node: Expr) -> bool:
        if isinstance(node, classes.Division):
            return abs(steady_value(node.ufl_operands[1])) > 0
        return not isinstance(node, _NOT_DEFINED_EVERYWHERE) or math.isfinite(steady_value(node))

    return all(map(is_defined, unique_pre_traversal(factor)))
