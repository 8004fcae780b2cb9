"""An integrand as a sum of `factor * part`, sorted by degree in u.

Three rules keep the value, in floating point too.

- A sum is multiplied out by single terms only. Then its terms cancel no worse than they do as
  written, whereas those of (u - 1e6)^4 would leave nothing but rounding. The one exception is a
  quadratic energy such as (u - p)^2, since its force is such a sum times a single term.
- A nonlinear product such as (u - p) grad u stays whole, since a matrix and a kernel round grad u
  differently. It gives up its linear part only if that cannot cancel, as in (1 + u^2) grad u.
- A factor leaves a conditional only with its guard, or if it is defined everywhere.
"""

from collections.abc import Callable, Collection, Iterable
from itertools import product

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .factors import is_always_defined, is_uniform, zone_fields

ONE = ufl.as_ufl(1)
NONLINEAR = 99
_LINEAR_IN_FIRST_OPERAND = (classes.Indexed, classes.IndexSum, classes.ComponentTensor)

# A part's degree in u, and its factor: uniform in space, or None where there is no such factor.
type Kind = tuple[int, Expr | None]
type Parts = dict[Kind, Expr]


class Splitter:
    """Splits expressions in index notation, whose restrictions stand on the leaves.

    Args:
        u: The state.
        varying: The inputs that change during the run.
        highest: The degree of what makes a linear force: 1 in a weak form, 2 in an energy.
    """

    def __init__(self, u: ufl.Coefficient, varying: Collection[object], highest: int) -> None:
        self._u, self._varying, self._highest = u, set(varying), highest
        self._known: dict[Expr, Parts] = {}
        # The nodes in whose parts two sums have been multiplied out.
        self._expanded: set[Expr] = set()
        # Those whose parts with u may cancel those without.
        self._cancelling: set[Expr] = set()

    def __call__(self, node: Expr) -> Parts:
        """The parts of an expression, each with its shape and free indices."""
        if node not in self._known:
            parts = self._known[node] = self._split(node)
            if len(parts) > 1 and not self._expanded.isdisjoint(node.ufl_operands):
                self._expanded.add(node)
            if all(_by_state(parts)) and self._may_cancel(node):
                self._cancelling.add(node)
        return self._known[node]

    def parts_of(self, integrand: Expr, by_zone: bool) -> Parts:
        """Those of an integrand. Unless `by_zone`, no factor may hold a zone field."""
        parts = self(integrand)
        if by_zone:
            return {kind: _without_units(kind[1], part) for kind, part in parts.items()}
        if not any(factor is not None and zone_fields(factor) for _, factor in parts):
            return parts
        return {(NONLINEAR if _degree(parts) else 0, None): integrand}

    def _may_cancel(self, node: Expr) -> bool:
        if isinstance(node, classes.Product | classes.Division):
            return not self._cancelling.isdisjoint(node.ufl_operands)
        return not (isinstance(node, classes.Sum) and _is_plainly_positive(node))

    def _split(self, node: Expr) -> Parts:
        terminals = set(traverse_unique_terminals(node))
        has_u = self._u in terminals
        if not has_u and not terminals & self._varying:
            return {(0, ONE): node}
        if is_uniform(node):
            return {(0, node): ONE}
        if has_u and isinstance(node, classes.Coefficient | classes.Grad | classes.Restricted):
            return {(1, ONE): node}
        return self._by_operands(node) or {(NONLINEAR if has_u else 0, None): node}

    def _by_operands(self, node: Expr) -> Parts | None:
        """The parts that follow from those of the operands; None if the node must stay whole."""
        operands, rebuild = node.ufl_operands, node._ufl_expr_reconstruct_
        if isinstance(node, classes.Constant):
            return _components(node)
        if isinstance(node, classes.Variable):
            return self(operands[0])
        if isinstance(node, _LINEAR_IN_FIRST_OPERAND):
            parts = self(operands[0]).items()
            return _collected((kind, rebuild(part, operands[1])) for kind, part in parts)
        if isinstance(node, classes.Sum):
            return _with_one_number(_collected(pair for o in operands for pair in self(o).items()))
        if isinstance(node, classes.ListTensor):
            return _side_by_side(operands, [self(operand) for operand in operands], rebuild)
        if isinstance(node, classes.Product):
            return self._product(node, self(operands[0]), self(operands[1]))
        if isinstance(node, classes.Division):
            return self._product(node, self(operands[0]), self._reciprocal(operands[1]))
        if isinstance(node, classes.Conditional):
            return self._conditional(node)
        return None

    def _reciprocal(self, node: Expr) -> Parts:
        ((degree, factor), part), *others = self(node).items()
        if others or degree or factor is None:
            return {(NONLINEAR if _degree(self(node)) else 0, None): 1.0 / node}
        return {(0, ONE if factor is ONE else 1.0 / factor): 1.0 / part}

    def _product(self, node: Expr, left: Parts, right: Parts) -> Parts | None:
        degree = _degree(left) + _degree(right)
        if degree >= self._highest and any(_is_moving_field(side) for side in (left, right)):
            return None
        delicate = self._expanded, self._cancelling if degree > self._highest else set()
        is_delicate = any(operand in nodes for operand in node.ufl_operands for nodes in delicate)
        if is_delicate and _degree(left) and _degree(right):
            return None
        if len(left) == 1 or len(right) == 1:
            parts = self._multiplied(left, right)
            return None if all(degree == NONLINEAR for degree, _ in parts) else parts
        (left_data, left_u), (right_data, right_u) = _by_state(left), _by_state(right)
        if not (self._highest == 2 and 0 < degree <= 2 and max(len(left_u), len(right_u)) == 1):
            return None
        self._expanded.add(node)
        if min(len(left_data), len(right_data)) > 1:
            offset: Parts = {(0, None): classes.Product(_joined(left_data), _joined(right_data))}
        else:
            offset = self._multiplied(left_data, right_data)
        pieces = offset, self._multiplied(left_u, right), self._multiplied(left_data, right_u)
        return _collected(pair for piece in pieces for pair in piece.items())

    def _multiplied(self, left: Parts, right: Parts) -> Parts:
        pairs: list[tuple[Kind, Expr]] = []
        for ((m, a), left_part), ((n, b), right_part) in product(left.items(), right.items()):
            factor, part = _times(a, b), classes.Product(left_part, right_part)
            if m + n > self._highest:
                pairs.append(((NONLINEAR, None), _times(factor, part)))
            elif a is None or b is None:
                pairs.append(((m + n, None), _times(factor, part)))
            else:
                pairs.append(((m + n, factor), part))
        return _collected(pairs)

    def _conditional(self, node: Expr) -> Parts | None:
        condition, *branches = node.ufl_operands
        leaves = set(traverse_unique_terminals(condition))
        if self._u in leaves:
            return None
        moves = bool(leaves & self._varying)
        if is_uniform(condition):
            return self._switched(node, leaves if moves else set())
        if moves and isinstance(condition, classes.AndCondition):
            # "In the well, and before noon" is a steady field and a switch.
            outer, inner = sorted(condition.ufl_operands, key=is_uniform, reverse=True)
            nested = ufl.conditional(outer, ufl.conditional(inner, *branches), branches[1])
            parts = self(nested)
            self._expanded |= {node} if nested in self._expanded else set()
            return parts

        def may_leave(factor: Expr | None) -> bool:
            return not moves and factor is not None and is_always_defined(factor, self._varying)

        sides = [
            _collected(
                ((degree, factor), part)
                if may_leave(factor)
                else ((degree, None), _times(factor, part))
                for (degree, factor), part in self(branch).items()
            )
            for branch in branches
        ]
        if moves and max(map(_degree, sides)) >= self._highest:
            return None
        return _side_by_side(branches, sides, lambda *two: ufl.conditional(condition, *two))

    def _switched(self, node: Expr, watched: set[Expr]) -> Parts:
        """A conditional that is uniform in space. If it moves, `watched` holds its leaves."""
        condition, *branches = node.ufl_operands
        # The guard may be there for a steady constant, which must then be in the guarded factor.
        steady = {leaf for leaf in watched if isinstance(leaf, classes.Constant)} - self._varying
        split = Splitter(self._u, self._varying | steady, self._highest) if steady else self
        pairs: list[tuple[Kind, Expr]] = []
        for order, branch in zip((1, -1), branches, strict=True):

            def guarded(value: Expr, order: int = order) -> Expr:
                return ufl.conditional(condition, *(value, 0 * value)[::order])

            for (degree, factor), part in split(branch).items():
                if factor is None or (factor is ONE and not watched):
                    pairs.append(((degree, factor), guarded(part)))
                else:
                    pairs.append(((degree, guarded(factor)), part if watched else guarded(part)))
            self._expanded |= {node} if branch in split._expanded else set()
        return _collected(pairs)


def _is_plainly_positive(node: Expr) -> bool:
    """Whether a sum is a number and a term that cannot take away more than half of it."""
    number, other = sorted(node.ufl_operands, key=lambda o: not isinstance(o, classes.RealValue))
    return isinstance(number, classes.RealValue) and float(number) >= -2 * _least(other)


def _least(node: Expr) -> float:
    """A lower bound, zero at most."""
    if isinstance(node, classes.Abs | classes.Exp | classes.Sqrt):
        return 0
    if isinstance(node, classes.Sin | classes.Cos | classes.Tanh):
        return -1
    if isinstance(node, classes.Product):
        a, b = node.ufl_operands
        if a == b:
            return 0
        if isinstance(a, classes.RealValue) and float(a) > 0:
            return float(a) * _least(b)
    return -np.inf


def _components(constant: classes.Constant) -> Parts:
    """A vector or tensor as the sum of its components times unit tensors."""
    shape = constant.ufl_shape
    units = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return {
        (0, constant[index]): ufl.as_tensor(unit.tolist())
        for index, unit in zip(np.ndindex(shape), units, strict=True)
    }


def _without_units(factor: Expr | None, part: Expr) -> Expr:
    """With its unit tensors multiplied out, so that one well's term does not read all wells."""
    has_units = factor is not None and has_type(factor, classes.Indexed)
    return expand_indices(strip_variables(part)) if has_units else part


def _collected(pairs: Iterable[tuple[Kind, Expr]]) -> Parts:
    parts: Parts = {}
    for kind, part in pairs:
        if not isinstance(part, classes.Zero):
            parts[kind] = parts[kind] + part if kind in parts else part
    return parts


def _side_by_side(
    operands: Collection[Expr], sides: list[Parts], rebuild: Callable[..., Expr]
) -> Parts:
    return _collected(
        (kind, rebuild(*(side.get(kind, 0 * o) for o, side in zip(operands, sides, strict=True))))
        for kind in dict.fromkeys(kind for side in sides for kind in side)
    )


def _with_one_number(parts: Parts) -> Parts:
    """The parts of a sum, with its uniform terms as one factor: they cancel before any product."""
    numbers = {kind: part for kind, part in parts.items() if kind[0] == 0 and is_uniform(part)}
    if len(numbers) < 2:
        return parts
    others = [(kind, part) for kind, part in parts.items() if kind not in numbers]
    return _collected([*others, ((0, _joined(numbers)), ONE)])


def _times(a: Expr | None, b: Expr | None) -> Expr:
    """The product of those that are there."""
    known = [factor for factor in (a, b) if factor is not None and factor is not ONE]
    return classes.Product(*known) if len(known) == 2 else known[0] if known else ONE


def _joined(parts: Parts) -> Expr:
    first, *others = (_times(factor, part) for (_, factor), part in parts.items())
    return sum(others, first)


def _by_state(parts: Parts) -> tuple[Parts, Parts]:
    """The parts without u, and those with it."""
    data = {kind: part for kind, part in parts.items() if kind[0] == 0}
    return data, {kind: part for kind, part in parts.items() if kind[0] > 0}


def _degree(parts: Parts) -> int:
    return max((degree for degree, _ in parts), default=0)


def _is_moving_field(parts: Parts) -> bool:
    return list(parts) == [(0, None)]
