"""Element vectors of a form in u, for one state after another.

A compiled kernel works out the geometry and gathers the coefficients for every state anew, and that
is most of its work. Here DOLFINx tabulates once whatever never changes, and what depends on u is
evaluated at the quadrature points of many cells at a time.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...support.keys import owned_cells
from ...support.parallel import anywhere
from .assembly import CompiledForm, expression_at
from .geometry import CellMaps
from .pointwise import NotPointwise, Program, substituted
from .quadrature import cell_rule

# So many points at a time keep the intermediate arrays in the cache.
_POINTS_A_BATCH = 50_000
# Larger tables, in entries, would cost more memory than the kernels cost time.
_LARGEST_TABLES = 30_000_000

# From the values of the dofs to the element vectors [dof, cell].
type Evaluator = Callable[[np.ndarray], np.ndarray]


class TabulatedForm:
    """A linear form, ready to be tabulated on any cells.

    Args:
        form: The form.
        u: The state in it.
        varying: The inputs that may change. The others are read when it is tabulated.
        maps: Those of the mesh.

    Raises:
        NotPointwise: If the form needs its compiled kernel.
    """

    def __init__(
        self, form: CompiledForm, u: fem.Function, varying: Collection[Any], maps: CellMaps
    ) -> None:
        self._integrals = [
            (_Integral(integral, u, varying, maps), entities[:, 0])
            for integral, entities in form.integrals()
        ]
        self._mesh = u.function_space.mesh

    def on(self, cells: np.ndarray, cell_dofs: np.ndarray) -> Evaluator | None:
        """Tabulate on some cells with these dofs [dof, cell], unless that takes too much memory."""
        entries = len(cells) * sum(integral.entries_a_cell for integral, _ in self._integrals)
        if anywhere(self._mesh.comm, entries > _LARGEST_TABLES):
            return None
        batches = []
        for integral, domain in self._integrals:
            everywhere = len(domain) == len(owned_cells(self._mesh))
            inside = None if everywhere else np.flatnonzero(np.isin(cells, domain))
            batches += [(integral, *batch) for batch in integral.batches(cells, inside)]

        def vectors(values: np.ndarray) -> np.ndarray:
            result = np.zeros(cell_dofs.shape)
            # As in a kernel, NaN and overflow pass silently; the caller looks for them.
            with np.errstate(all="ignore"):
                for integral, rows, tables in batches:
                    result[:, rows] += integral(values.take(cell_dofs[:, rows]), tables)
            return result

        return vectors


class _Integral:
    """sum_q w_q (s_0 v + s_1 dv/dX_1 + ...), with X on the reference cell."""

    def __init__(
        self, integral: ufl.Integral, u: fem.Function, varying: Collection[Any], maps: CellMaps
    ) -> None:
        V, mesh = u.function_space, u.function_space.mesh
        self._mesh, cell = mesh, mesh.basix_cell()
        rule = cell_rule(integral.metadata(), cell) if integral.integral_type() == "cell" else None
        if rule is None or V.value_shape:
            raise NotPointwise
        points, weights = rule
        shapes = V.element.basix_element.tabulate(1, points)[..., 0]
        variables, factors = _on_reference_cell(integral.integrand(), u, maps)
        tested = [k for k, factor in enumerate(factors) if not isinstance(factor, classes.Zero)]
        moving = [u, ufl.TestFunction(V), *varying]
        self._program = program = Program([factors[k] for k in tested], variables, moving)
        used = [variables.index(node) for node in program.inputs if node in variables]
        self._trial = shapes[used].reshape(-1, shapes.shape[2])
        self._test = (shapes[tested] * weights[:, None]).transpose(0, 2, 1).copy()

        self._steady = program.inputs[len(used) :]
        uniform = [node for node in self._steady if _is_cellwise(node, maps.affine)]
        others = [node for node in self._steady if node not in uniform]
        midpoint = basix.geometry(cell).mean(axis=0, keepdims=True)
        self._groups = [group for group in ((uniform, midpoint), (others, points)) if group[0]]
        self.entries_a_cell, self._points = len(uniform) + len(others) * len(points), len(points)

    @cached_property
    def _expressions(self) -> list[fem.Expression]:
        return [expression_at(self._mesh, ufl.as_vector(nodes), at) for nodes, at in self._groups]

    def batches(
        self, cells: np.ndarray, inside: np.ndarray | None
    ) -> Iterator[tuple[Any, list[np.ndarray]]]:
        """Some rows of `cells` at a time, with the steady inputs [point, cell] on them."""
        expressions, count = self._expressions, len(cells if inside is None else inside)
        number = -(-count * self._points // _POINTS_A_BATCH)
        for batch in range(number):
            rows: Any = slice(count * batch // number, count * (batch + 1) // number)
            rows, tables = rows if inside is None else inside[rows], dict[Expr, np.ndarray]()
            for (nodes, _), expression in zip(self._groups, expressions, strict=True):
                values = expression.eval(self._mesh, cells[rows])
                tables.update(zip(nodes, values.T.copy(), strict=True))
            yield rows, [tables[node] for node in self._steady]

    def __call__(self, nodal: np.ndarray, tables: list[np.ndarray]) -> Any:
        variables = (self._trial @ nodal).reshape(-1, self._points, nodal.shape[1])
        total = 0
        for test, factor in zip(self._test, self._program([*variables, *tables]), strict=True):
            is_cellwise = len(factor) < self._points
            total += (test.sum(axis=1, keepdims=True) if is_cellwise else test) @ factor
        return total


def _on_reference_cell(
    integrand: Expr, u: fem.Function, maps: CellMaps
) -> tuple[list[Expr], list[Expr]]:
    """u and its derivatives in X, and the s_k in terms of those."""
    mesh, v = u.function_space.mesh, ufl.TestFunction(u.function_space)
    volume, inverse = abs(ufl.JacobianDeterminant(mesh)), np.zeros(maps.couples.shape, object)
    for j, i in np.argwhere(maps.couples).tolist():
        inverse[j, i] = ufl.JacobianInverse(mesh)[j, i]
    slopes = list(classes.ReferenceGrad(classes.ReferenceValue(u)))
    gradient = dict(zip(ufl.grad(u), (_dot(column, slopes) for column in inverse.T), strict=True))
    scalar = substituted(expand_indices(strip_variables(remove_complex_nodes(integrand))), gradient)
    tests = [v, *ufl.grad(v)]
    source, *flux = (
        substituted(scalar, {test: ufl.as_ufl(int(test is one)) for test in tests}) * volume
        for one in tests
    )
    return [u, *slopes], [source, *(_dot(row, flux) for row in inverse)]


def _dot(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return ufl.as_ufl(sum(a * b for a, b in zip(left, right, strict=True)))


def _is_cellwise(node: Expr, affine: bool) -> bool:
    """Whether a steady expression has one value a cell."""
    geometry = classes.JacobianInverse | classes.JacobianDeterminant
    terminals = list(traverse_unique_terminals(node))
    if any(isinstance(t, classes.Coefficient) and t.ufl_element().is_quadrature for t in terminals):
        raise NotPointwise
    return all(
        affine
        if isinstance(terminal, geometry)
        else isinstance(terminal, classes.MultiIndex) or terminal.is_cellwise_constant()
        for terminal in terminals
    )
