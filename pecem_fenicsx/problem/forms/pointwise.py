"""A scalar UFL expression as a list of NumPy operations, each on all points at once."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

_ONE = classes.IntValue(1)
FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LE: np.less_equal,
    classes.GE: np.greater_equal,
    classes.LT: np.less,
    classes.GT: np.greater,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class NotPointwise(Exception):
    """The expression holds something that only a compiled kernel can evaluate."""


def substituted(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """The expression with some of its scalar leaves replaced."""
    known = dict(replacements)

    def visit(node: Expr) -> Expr:
        if node not in known:
            is_leaf = isinstance(node, classes.Terminal | classes.Indexed)
            rebuild = node._ufl_expr_reconstruct_
            known[node] = node if is_leaf else rebuild(*map(visit, node.ufl_operands))
        return known[node]

    return visit(expression)


class Program:
    """Computes some expressions, and each subexpression that they share only once.

    Args:
        outputs: The expressions, with their indices expanded.
        variables: The leaves whose values differ from call to call.
        moving: The terminals that may change. Constants among them are read at each call.

    Attributes:
        inputs: The variables that occur, then the largest subexpressions that never change.
    """

    def __init__(
        self, outputs: Sequence[Expr], variables: Collection[Expr], moving: Collection[Any]
    ) -> None:
        self._variables, self._moving = set(variables), set(moving)
        self.inputs: list[Expr] = []
        self._places: dict[Expr, int] = {}
        self._factored: dict[Expr, tuple[Expr, list[Expr]]] = {}
        self._ranks: dict[Expr, int] = {}
        steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._outputs = [self._place(self._regrouped(output), steps) for output in outputs]
        self.inputs.sort(key=lambda node: node not in self._variables)
        self._input_places = [self._places[node] for node in self.inputs]
        # Values are dropped after their last use, so that the next ones reuse warm memory.
        last_use = {place: step[0] for step in steps for place in step[2]}
        nodes, self._steps = list(self._places), []
        for place, function, arguments in steps:
            spent = [p for p in arguments if last_use[p] == place and p not in self._outputs]
            # Writing over an operand is more than twice as quick.
            may_overwrite = isinstance(function, np.ufunc) and self._fills(nodes[place])
            over = [p for p in spent if may_overwrite and self._fills(nodes[p])][:1]
            self._steps.append((place, function, arguments + over, spent))

    def _fills(self, node: Expr) -> bool:
        """Whether a node's value is an array of its own, with a number for every point."""
        holds_variable = not self._variables.isdisjoint(unique_pre_traversal(node))
        return holds_variable and not isinstance(node, classes.Condition)

    def _is_steady(self, node: Expr) -> bool:
        return self._moving.isdisjoint(traverse_unique_terminals(node))

    def _regrouped(self, node: Expr) -> Expr:
        """The node with the steady factors of each product gathered, so that they are one input."""
        if isinstance(node, classes.Condition):
            return node
        steady, moving = self._factors(node)
        return math.prod([*moving, steady], start=_ONE)

    def _factors(self, node: Expr) -> tuple[Expr, list[Expr]]:
        """Its steady factor, and the others in one order, so that products share their starts."""
        if node not in self._factored:
            self._factored[node] = (node, []) if self._is_steady(node) else self._split(node)
        return self._factored[node]

    def _split(self, node: Expr) -> tuple[Expr, list[Expr]]:
        if isinstance(node, classes.Product | classes.Sum):
            (a, left), (b, right) = map(self._factors, node.ufl_operands)
            if isinstance(node, classes.Product):
                return a * b, sorted(left + right, key=self._ranks.__getitem__)
            # The product rule leaves the derivative of u u u u as four like terms.
            if left == right and not isinstance(a + b, classes.Zero):
                return a + b, left
        if type(node) in FUNCTIONS:
            node = node._ufl_expr_reconstruct_(*map(self._regrouped, node.ufl_operands))
        self._ranks.setdefault(node, len(self._ranks))
        return _ONE, [node]

    def _place(self, node: Expr, steps: list) -> int:
        """Where the node's value will stand, after adding the steps that put it there."""
        if node not in self._places:
            function, operands = self._operation(node)
            arguments = [self._place(operand, steps) for operand in operands]
            self._places[node] = len(self._places)
            if function is None:
                self.inputs.append(node)
            else:
                steps.append((self._places[node], function, arguments))
        return self._places[node]

    def _operation(self, node: Expr) -> tuple[Callable[..., Any] | None, Sequence[Expr]]:
        """The function that gives a node's value, and its operands. An input has none."""
        if isinstance(node, classes.ScalarValue | classes.Zero):
            number = float(node)
            return lambda: number, ()
        is_table = self._is_steady(node) and not isinstance(node, classes.Condition)
        if is_table or node in self._variables:
            return None, ()
        if type(node) in FUNCTIONS:
            return FUNCTIONS[type(node)], node.ufl_operands
        constant, indices = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        if isinstance(constant, classes.Constant):
            component = tuple(map(int, indices))
            return lambda: constant.value[component], ()
        raise NotPointwise

    def __call__(self, inputs: Sequence[np.ndarray]) -> list[Any]:
        """The outputs for one array an input. Arrays broadcast, and the variables' are used up."""
        values: list[Any] = [None] * len(self._places)
        for place, array in zip(self._input_places, inputs, strict=True):
            values[place] = array
        for place, function, arguments, spent in self._steps:
            values[place] = function(*[values[argument] for argument in arguments])
            for argument in spent:
                values[argument] = None
        return [values[place] for place in self._outputs]
