"""Powers that are quick to evaluate, and whose derivatives are finite where the base is zero."""

import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

_LARGEST_EXPANDED_POWER = 8
# Added under a square root, so that the derivatives of |grad u|^3 are 0 and not 0/0 where
# grad u = 0. The root changes by 1e-50 at most.
_TINY = 1e-100


class Powers:
    """Rewrites an expression's powers. Small ones become products, as FFCx would call `pow`.

    Args:
        u: The state.
        merge_roots: Whether sqrt(b)^p becomes b^(p/2), whose slope at zero is right for p = 2.
    """

    def __init__(self, u: ufl.Coefficient, merge_roots: bool = True) -> None:
        self._u, self._merge_roots = u, merge_roots
        self._known: dict[tuple[Expr, bool], Expr] = {}

    def __call__(self, node: Expr, exact: bool = False) -> Expr:
        """With `exact`, a root of zero is zero: 1e-50 would show in its own tenth root."""
        if (node, exact) not in self._known:
            self._known[node, exact] = self._rewritten(node, exact)
        return self._known[node, exact]

    def _rewritten(self, node: Expr, exact: bool) -> Expr:
        # A comparison is never differentiated, and would notice the least change.
        if isinstance(node, classes.Terminal | classes.Condition):
            return node
        if isinstance(node, classes.Sqrt):
            return self._root(self(node.ufl_operands[0], exact), exact)
        if isinstance(node, classes.Power):
            return self._power(node.ufl_operands[0], node.ufl_operands[1], exact)
        return node._ufl_expr_reconstruct_(*(self(part, exact) for part in node.ufl_operands))

    def _holds_u(self, node: Expr) -> bool:
        return any(leaf is self._u for leaf in traverse_unique_terminals(node))

    def _root(self, base: Expr, exact: bool) -> Expr:
        if not self._holds_u(base):
            return ufl.sqrt(base)
        if exact:
            return ufl.conditional(ufl.eq(base, 0), 0.0, ufl.sqrt(base))
        return ufl.sqrt(base + _TINY)

    def _power(self, base: Expr, exponent: Expr, exact: bool) -> Expr:
        halves = 2 * float(exponent) if isinstance(exponent, classes.RealValue) else 0.5
        if halves.is_integer() and abs(halves) <= 2 * _LARGEST_EXPANDED_POWER:
            base, (whole, half) = self(base, exact), divmod(int(abs(halves)), 2)
            product = self._root(base, exact and halves > 0) if half else ufl.as_ufl(1)
            for _ in range(whole):
                product = product * base
            return product if halves > 0 else 1.0 / product
        if self._merge_roots and isinstance(base, classes.Sqrt) and self._holds_u(base):
            base, exponent = base.ufl_operands[0], exponent / 2
        return self._general_power(self(base, True), self(exponent, exact))

    def _general_power(self, base: Expr, exponent: Expr) -> Expr:
        """b^p. At b = 0 it keeps its value and each finite derivative; the others become zero."""
        if not self._holds_u(base):
            return base**exponent
        at_zero = ufl.eq(base, 0)
        if isinstance(exponent, classes.RealValue):
            if float(exponent) < 0:
                return (base + _TINY) ** exponent
            power = base**exponent
            return power if float(exponent) >= 2 else ufl.conditional(at_zero, 0.0, power)
        positive = ufl.conditional(ufl.eq(exponent, 1), base, 0.0)
        limit = ufl.conditional(exponent > 0, positive, _TINY**exponent)
        if not self._holds_u(exponent):
            at_zero = ufl.And(at_zero, exponent < 2)
        return ufl.conditional(at_zero, limit, base**exponent)
