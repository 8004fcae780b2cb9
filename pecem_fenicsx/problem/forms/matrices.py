"""This rank's share of a fine matrix or vector, on its local dofs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ...support.keys import uniform
from ...support.parallel import anywhere, summed
from ...support.sharing import Dofs
from .assembly import CompiledForm, leading_block
from .recipes import Recipe

# The relative rounding of an entry. A small cell's size is a difference, and has lost some digits.
_ROUNDING = 2e-12


@dataclass(eq=False)
class FineMatrix:
    """The share of a matrix that this rank's cells give.

    Attributes:
        entries: Its rows and columns `support`, outside which it is zero.
        support: Ascending local dofs, or None for all.
        recipe: That of its form, if other forms may well be multiples of it.
        projected: Its last projection on local functions, for whoever made that.
    """

    dofs: Dofs
    entries: scipy.sparse.csr_array
    support: np.ndarray | None = None
    recipe: Recipe | None = field(default=None, repr=False)
    projected: Any = field(default=None, repr=False)

    @classmethod
    def of(
        cls, dofs: Dofs, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> "FineMatrix":
        """From entries on a few dofs, which may recur."""
        support, places = np.unique(np.append(rows, columns), return_inverse=True)
        entries = values, (places[: len(rows)], places[len(rows) :])
        return cls(dofs, scipy.sparse.csr_array(entries, (len(support), len(support))), support)

    def compact(self) -> "FineMatrix":
        """Without its stored zeros, and on its support if that is a small part of the mesh."""
        self.entries.eliminate_zeros()
        reached = np.count_nonzero(np.diff(self.entries.indptr))
        if 2 * self.dofs.comm.allreduce(reached) > self.dofs.total:
            return self
        few = self.entries.tocoo()
        return FineMatrix.of(self.dofs, few.row, few.col, few.data)

    @property
    def rows(self) -> np.ndarray | slice:
        """An index of its support."""
        return slice(None) if self.support is None else self.support

    def whole(self) -> scipy.sparse.csr_array:
        """On all local dofs."""
        if self.support is None:
            return self.entries
        entries = self.entries.tocoo()
        places = self.support[entries.row], self.support[entries.col]
        return scipy.sparse.csr_array((entries.data, places), (self.dofs.size, self.dofs.size))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values on its support, with zeros for the other local dofs."""
        if self.support is None:
            return values
        spread = np.zeros((self.dofs.size, *values.shape[1:]))
        spread[self.support] = values
        return spread

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.spread(self.entries @ values[self.rows])

    def squares(self, values: np.ndarray) -> np.ndarray:
        """v^T A v for each column, over all ranks."""
        own = values[self.rows]
        return summed(self.dofs.comm, np.einsum("ij,ij->j", own, self.entries @ own))

    def diagonal(self) -> np.ndarray:
        """That of the whole matrix, at all local dofs."""
        return self.dofs.summed(self.spread(self.own_diagonal.copy()))

    @cached_property
    def own_diagonal(self) -> np.ndarray:
        """That of the entries."""
        return self.entries.diagonal()

    @cached_property
    def row_sums(self) -> np.ndarray:
        """Likewise."""
        return self.entries @ np.ones(self.entries.shape[1])

    @cached_property
    def sign(self) -> float:
        """That of its trace: whether more of it makes a sum stiffer or softer."""
        return 1.0 if self.dofs.comm.allreduce(self.entries.trace()) >= 0 else -1.0

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether it is, to rounding."""
        probe = uniform(np.arange(self.entries.shape[0]))
        skew = self.entries @ probe - probe @ self.entries
        # The diagonal is a cheap lower bound on the size of a row.
        rows = np.flatnonzero(abs(skew) > _ROUNDING * abs(self.own_diagonal) * probe)
        sizes = abs(self.entries[rows]) @ probe
        return not anywhere(self.dofs.comm, (abs(skew[rows]) > _ROUNDING * sizes).any())

    def ratio_to(self, other: "FineMatrix") -> float | None:
        """The number that the other matrix must be multiplied by to give this one, if any."""
        ours, theirs, comm = self.entries, other.entries, self.dofs.comm
        if anywhere(comm, not (self.support is other.support is None)):
            return None
        own, known = self.own_diagonal, other.own_diagonal
        overlap, size = summed(comm, np.array([own @ known, known @ known]))
        ratio, allowed = float(overlap / size) if size > 0 else 0.0, _ROUNDING * abs(own)
        # The diagonal mostly settles it.
        is_multiple = (
            (abs(own - ratio * known) <= allowed).all()
            and have_one_pattern(ours, theirs)
            and (abs(ours.data - ratio * theirs.data) <= allowed.repeat(np.diff(ours.indptr))).all()
        )
        if anywhere(comm, not is_multiple):
            return None
        return 1.0 if abs(ratio - 1) < _ROUNDING else ratio


class Multiple(NamedTuple):
    """A number times a matrix, so that forms can share a matrix and its projections."""

    factor: float
    of: FineMatrix


def have_one_pattern(A: scipy.sparse.csr_array, B: scipy.sparse.csr_array) -> bool:
    """Whether two matrices store the same entries, in the same order."""
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


def as_one(terms: Sequence[Multiple]) -> scipy.sparse.csr_array:
    """This rank's share of a sum of matrices. The small ones are added up first."""
    (factor, first), *others = sorted(terms, key=lambda t: t.of.entries.nnz)
    total = first.whole() if factor == 1 else factor * first.whole()
    for factor, matrix in others:
        if have_one_pattern(total, own := matrix.whole()):
            arrays = total.data + factor * own.data, own.indices.copy(), own.indptr.copy()
            total = scipy.sparse.csr_array(arrays, own.shape)
        else:
            total = total + factor * own
    return total


def as_multiple(form: ufl.Form, matrices: list[FineMatrix]) -> Multiple | None:
    """A bilinear form's matrix, if the forms alone show it to be a multiple of one of these."""
    recipe = Recipe.of(form, matrices[0].dofs.V) if matrices else Recipe({})
    for known in matrices:
        ratio = 0.0 if known.recipe is None else recipe.ratio_to(known.recipe)
        if not anywhere(known.dofs.comm, ratio == 0):
            return Multiple(ratio, known)
    return None


class Assembler:
    """Assembles forms on this rank's cells, with `state` in the place of u.

    Assemblers of one space may share their `room`: a matrix that any integral within cells fits.
    Its pattern is half the work of an assembly.
    """

    def __init__(
        self, dofs: Dofs, u: fem.Function | None = None, room: Callable[[], Any] | None = None
    ) -> None:
        self.dofs, self._u, self._room = dofs, u, room or cache(partial(room_for, dofs.V))
        self._bound: dict[CompiledForm, fem.Form] = {}

    @cached_property
    def state(self) -> fem.Function:
        """The function that stands for u."""
        return fem.Function(self.dofs.V)

    def _bind(self, form: CompiledForm) -> fem.Form:
        if form not in self._bound:
            holds_u = self._u is not None and self._u in form.form.coefficients()
            self._bound[form] = form.bind(self.dofs.V, {self._u: self.state} if holds_u else None)
        return self._bound[form]

    def vector(self, form: CompiledForm) -> np.ndarray:
        """The share of a linear form."""
        values = np.zeros(self.dofs.size)
        fem.assemble_vector(values, self._bind(form))
        return values

    def matrix(self, form: CompiledForm) -> FineMatrix:
        """The share of a bilinear form."""
        bound, size = self._bind(form), self.dofs.size
        crosses = fem.IntegralType.interior_facet in bound.integral_types
        work = fem.create_matrix(bound) if crosses else self._room()
        work.data[:] = 0
        fem.assemble_matrix(work, bound)
        return FineMatrix(self.dofs, leading_block(work, size))


def room_for(V: fem.FunctionSpace) -> Any:
    """A DOLFINx matrix with the pattern of all integrals within cells."""
    return fem.create_matrix(CompiledForm(l2_product(V), V.mesh).bind(V))


def l2_product(V: fem.FunctionSpace) -> ufl.Form:
    """(u, v) as a bilinear form."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
