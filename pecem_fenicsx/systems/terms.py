"""The equations on the fine mesh, as fixed matrices and vectors times numbers that may vary."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ..problem.forms.assembly import LocalSpace
from ..problem.forms.factors import inputs_in
from ..problem.forms.matrices import (
    Assembler,
    FineMatrix,
    Multiple,
    as_multiple,
    l2_product,
    room_for,
)
from ..problem.forms.splitting import Term
from ..problem.inputs import digest, values_of
from ..space.basis.parts import grouped
from ..support.components import cell_dofs
from ..support.keys import owned_cells
from ..support.parallel import anywhere, require, summed
from ..support.sharing import Dofs
from .equations import Equations

# Weights are kept for the times and the data that come again in a window, up to this size.
_BYTES_KEPT = 2.5e8


class Assembled:
    """What has been assembled, by form and data, so that a later run finds it unchanged.

    Args:
        dofs: Those of V.
        known: Matrices that a term may well be a multiple of.
        earlier: That of an earlier run. What this one does not ask for goes with it.

    Attributes:
        room: That of the assemblers.
    """

    def __init__(
        self, dofs: Dofs, known: list[FineMatrix], earlier: "Assembled | None" = None
    ) -> None:
        self.dofs, self.known = dofs, known
        self.room: Callable[[], Any] = earlier.room if earlier else cache(partial(room_for, dofs.V))
        self._kept: dict[Hashable, Any] = {}
        self._earlier = {} if earlier is None else earlier._kept

    def __call__[T](self, form: ufl.Form, make: Callable[[], T], *more: Hashable) -> T:
        """What `make` gives for this form, as its data now are."""
        tags = [term.subdomain_data() for term in form.integrals()]
        arrays = [values_of(item) for item in (*form.coefficients(), *form.constants())]
        arrays += [array for tag in tags if tag is not None for array in _arrays_of(tag)]
        key = form.signature(), *map(digest, arrays), *more
        if anywhere(self.dofs.comm, key not in self._kept):
            is_new = anywhere(self.dofs.comm, key not in self._earlier)
            self._kept[key] = make() if is_new else self._earlier[key]
        return self._kept[key]


def _arrays_of(tags: Any) -> list[np.ndarray]:
    if hasattr(tags, "indices"):
        return [tags.indices, tags.values]
    return [np.append(number, entities) for number, entities in tags]


class Operator(NamedTuple):
    """A linear term of "f" or "g", on one zone or on all."""

    part: str
    factor: float
    matrix: FineMatrix


class Weights(NamedTuple):
    """The factors of the terms at one time. While some stay the same, so does their array.

    Attributes:
        offsets: Those of the energy's terms that do not depend on u, each on all its zones.
    """

    operators: np.ndarray
    loads: np.ndarray
    offsets: list[np.ndarray]


class FineTerms:
    """f + g = sum_j a_j(t) A_j u + B b(t) + the rest. A term has an A_j or a column for each zone.

    Attributes:
        mass: The matrix of `Equations.mass`.
        operators: The A_j.
        loads: This rank's share of B.
        in_g: Which columns of B belong to g.
    """

    def __init__(self, equations: Equations, assembled: Assembled) -> None:
        self.equations, self._assembled, self.dofs = equations, assembled, assembled.dofs
        self.assembler = Assembler(self.dofs, equations.u, assembled.room)
        self.mass = self._matrix(equations.mass.form)
        self.operators: list[Operator] = []
        operator_zones, load_zones, columns, in_g = [], [], [], list[bool]()
        for part, split in equations.parts.items():
            for term in split.operators:
                by_zone = self._matrices(term)
                self.operators += [Operator(part, *matrix) for matrix in by_zone.values()]
                operator_zones.append((term, np.array(list(by_zone), int)))
            for term in (term for term in split.loads if term.factor is not None):
                zones, vectors = self._vectors(term)
                load_zones.append((term, zones))
                columns.append(vectors)
                in_g += [part == "g"] * len(zones)
        empty = scipy.sparse.csr_array((self.dofs.size, 0))
        self.loads, self.in_g = scipy.sparse.hstack([empty, *columns], "csr"), np.array(in_g, bool)
        self._zones, self._clock = (operator_zones, load_zones), equations.clock
        terms = [*equations.operators, *equations.loads, *equations.offsets]
        factors = [term.factor for term in terms if term.factor is not None]
        self._is_all_weights = equations.is_affine and len(factors) == len(terms)
        inputs = dict.fromkeys(item for factor in factors for item in inputs_in(factor))
        self._live, self._version = [values_of(item) for item in inputs], -1
        self._data: tuple[bytes, ...] | None = None
        self._weights = self._latest = Weights(np.zeros(0), np.zeros(0), [])
        self.forget()

    @cached_property
    def plain_mass(self) -> FineMatrix:
        """The matrix of the L2 product."""
        return self._matrix(l2_product(self.dofs.V)).of

    def weights(self) -> Weights:
        """Those of the present."""
        if self._version == self._clock.version:
            return self._weights
        self._version = self._clock.version
        if (data := tuple([values.tobytes() for values in self._live])) != self._data:
            self._data, self._latest = data, self._by_data.get(data) or self._evaluated(data)
        self._weights = self._latest
        return self._weights

    def _evaluated(self, data: tuple[bytes, ...]) -> Weights:
        operators, loads = map(_weights, self._zones, self._latest[:2])
        offsets = [term.weights() for term in self.equations.offsets if term.factor is not None]
        weights = Weights(operators, loads, offsets)
        self._room -= sum(map(len, data)) + sum(a.nbytes for a in (operators, loads, *offsets))
        if self._room > 0:
            self._by_data[data] = weights
        return weights

    def operator_weights(self) -> np.ndarray:
        """The present a_j."""
        return self.weights().operators

    def load_weights(self) -> np.ndarray:
        """The present b."""
        return self.weights().loads

    @property
    def _may_keep(self) -> bool:
        return self._is_all_weights and not self._clock.moves_boundary and self._room > 0

    def go_to(self, time: float) -> None:
        """Set the clock. If the weights are all that changes, it is set only once for each time."""
        clock = self._clock
        if (known := self._by_time.get(time)) is None or clock.moves_boundary:
            clock.set(time)
            if self._may_keep:
                self._by_time[time] = self.weights()
        else:
            # The problem's data stay behind, until someone who needs them sets the clock.
            clock.forget()
            self._weights, self._version = known, clock.version

    def kept_at(self, times: np.ndarray) -> Iterator[Weights]:
        """The weights at some times, for as long as they can be kept."""
        for time in times.tolist():
            if self._may_keep:
                self.go_to(time)
                yield self.weights()

    def forget(self) -> None:
        """Read the data anew at times that have been read before."""
        self._by_time: dict[float, Weights] = {}
        self._by_data: dict[tuple[bytes, ...], Weights] = {}
        self._room = _BYTES_KEPT

    def weights_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The a_j [time, j]; the b, of which equal ones in a row are kept once; each time's b."""
        operators, loads, rows = [], list[np.ndarray](), []
        for time in times.tolist():
            self.go_to(time)
            weights = self.weights()
            operators.append(weights.operators)
            if not loads or weights.loads is not loads[-1]:
                loads.append(weights.loads)
            rows.append(len(loads) - 1)
        return np.array(operators), np.array(loads), np.array(rows)

    def moving_load(self, part: str) -> np.ndarray | None:
        """This rank's share of the loads whose very shape changes, if there are any."""
        terms = [term for term in self.equations.parts[part].loads if term.factor is None]
        vectors = [self.assembler.vector(self.equations.compiled(term.form)) for term in terms]
        return np.sum(vectors, axis=0) if vectors else None

    def linear_force(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of all but the rest, at the present time."""
        force = self.loads @ self.load_weights()
        for operator, weight in zip(self.operators, self.operator_weights(), strict=True):
            force[operator.matrix.rows] += (weight * operator.factor) * (
                operator.matrix.entries @ values[operator.matrix.rows]
            )
        return sum((load for load in map(self.moving_load, "fg") if load is not None), force)

    def constant_energy(self) -> float:
        """The part of F + G that does not depend on u."""
        energy = 0.0
        for weights, (zones, integrals) in zip(self.weights().offsets, self._offsets, strict=True):
            energy += float(weights[zones] @ integrals)
        for term in self.equations.offsets:
            if term.factor is None:
                density = self.assembler.vector(self.equations.compiled(term.form))
                energy += self.dofs.comm.allreduce(density.sum())
        return energy

    @cached_property
    def _offsets(self) -> list[tuple[np.ndarray, np.ndarray]]:
        found = (self._vectors(term) for term in self.equations.offsets if term.factor is not None)
        return [(zones, summed(self.dofs.comm, each.sum(axis=0))) for zones, each in found]

    def _matrix(self, form: ufl.Form) -> Multiple:
        def make() -> Multiple:
            if (multiple := as_multiple(form, self._assembled.known)) is not None:
                return multiple
            matrix = self.assembler.matrix(self.equations.compiled(form)).compact()
            self._require_finite(matrix.entries.data)
            for known in self._assembled.known:
                if (ratio := matrix.ratio_to(known)) is not None:
                    return Multiple(ratio, known)
            return Multiple(1.0, matrix)

        return self._assembled(form, make)

    def _require_finite(self, entries: np.ndarray) -> None:
        finite = np.isfinite(entries).all()
        require(self.dofs.comm, finite, "A linear term is NaN or infinite. Check its data.")

    def _matrices(self, term: Term) -> dict[int, Multiple]:
        """A bilinear form on each zone that it reaches."""
        if (of_cell := term.zones) is None:
            return {0: self._matrix(term.form)}

        def make() -> dict[int, Multiple]:
            local, dofs, zones = self._cells_apart(of_cell)
            entries = local.matrix(local.bind(self.equations.compiled(term.form))).tocoo()
            self._require_finite(entries.data)
            entries.eliminate_zeros()
            rows = dofs[entries.row]
            columns = dofs[entries.col]
            places = grouped(zones[entries.row])
            matrices = {}
            for zone in self._on_any_rank(list(places)).tolist():
                own = places.get(zone, slice(0))
                matrix = FineMatrix.of(self.dofs, rows[own], columns[own], entries.data[own])
                matrices[zone] = Multiple(1.0, matrix)
            return matrices

        return self._assembled(term.form, make, digest(of_cell))

    def _vectors(self, term: Term) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The zones that a linear form or an energy density reaches, and its vector on each."""
        form, of_cell = self.equations.compiled(term.form), term.zones

        def make() -> tuple[np.ndarray, scipy.sparse.csr_array]:
            if of_cell is None:
                return np.zeros(1, int), scipy.sparse.csr_array(
                    self.assembler.vector(form)[:, None]
                )
            local, dofs, zones = self._cells_apart(of_cell)
            entries = local.vector(local.bind(form))
            own = np.flatnonzero(entries)
            reached = self._on_any_rank(zones[own])
            places = (dofs[own], reached.searchsorted(zones[own]))
            shape = (self.dofs.size, len(reached))
            return reached, scipy.sparse.csr_array((entries[own], places), shape)

        return self._assembled(term.form, make, None if of_cell is None else digest(of_cell))

    def _cells_apart(self, of_cell: np.ndarray) -> tuple[LocalSpace, np.ndarray, np.ndarray]:
        """The zones' cells, each with dofs of its own; and the true dof and the zone of those."""
        V: fem.FunctionSpace = self.dofs.V
        cells = np.flatnonzero(of_cell[owned_cells(V.mesh)] >= 0)
        dofs = cell_dofs(V)[cells]
        local = LocalSpace(V, cells, np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape))
        return local, dofs.ravel(), np.repeat(of_cell[cells], dofs.shape[1])

    def _on_any_rank(self, zones: Any) -> np.ndarray:
        return np.unique(np.concatenate(self.dofs.comm.allgather(np.unique(zones)))).astype(int)


def _weights(terms: list[tuple[Term, np.ndarray]], former: np.ndarray) -> np.ndarray:
    if not terms:
        return former
    weights = np.concatenate([term.weights()[zones] for term, zones in terms])
    return former if weights.tobytes() == former.tobytes() else weights
