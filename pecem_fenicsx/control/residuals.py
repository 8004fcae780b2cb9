"""The fine residuals r_i = (s(X_i) - Z_i) / length + f(X_i) + g(X_i) of a window's stages.

A check needs only a few sums of them and their moments against a few functions. Neither takes fine
work for each stage.
"""

from typing import Protocol

import numpy as np
import scipy.sparse

from ..support.linalg import row_dots
from ..support.parallel import summed
from ..support.products import times
from ..systems.joiner import Joiner
from ..systems.projected import ProjectedSpace
from .error_basis import ErrorBasis
from .measure import Measure
from .spans import leading
from .window import Path


class Combination:
    """Some broken loads, kept as sum_k A_k y_k + b so that each matrix is applied only once."""

    def __init__(self, loads: np.ndarray) -> None:
        self._loads = loads
        self._terms: dict[int, tuple[scipy.sparse.csr_array, np.ndarray]] = {}

    def add(self, matrix: scipy.sparse.csr_array, functions: np.ndarray) -> None:
        """Add a matrix times a function to each."""
        if (known := self._terms.setdefault(id(matrix), (matrix, functions))[1]) is not functions:
            known += functions

    def loads(self) -> np.ndarray:
        """One a row."""
        while self._terms:
            self._loads += times(*self._terms.popitem()[1])
        return self._loads


class Residuals(Protocol):
    """The r_i, as broken loads.

    Attributes:
        features: Numbers [i, feature] in which a stage with unusual data stands out.
        space: That whose functions the moments are taken from, if they are.
    """

    features: np.ndarray
    space: ProjectedSpace | None

    def combined(self, weights: np.ndarray) -> Combination:
        """sum_i w_i r_i for each row of weights."""

    def moments(self, basis: ErrorBasis) -> np.ndarray:
        """(r_i, w_j), indexed [i, j]. The basis may only have grown since the last call."""


class MarkedResiduals:
    """r_i = sum_m shares_im r_m, from the residuals of a few stages, the *marks*."""

    space: ProjectedSpace | None = None

    def __init__(self, residuals: np.ndarray, shares: np.ndarray) -> None:
        self._residuals, self.features = residuals, shares
        self._moments = np.zeros((len(residuals), 0))

    @classmethod
    def of(
        cls,
        space: ProjectedSpace,
        joiner: Joiner,
        path: Path,
        marks: np.ndarray,
        shares: np.ndarray,
    ) -> "MarkedResiduals":
        """Evaluate them."""
        broken, rates = space.broken, path.rates(path.xs)
        residuals = np.empty((len(marks), space.pieces.size))

        def fine(vectors: np.ndarray) -> list[np.ndarray]:
            return [joiner.conforming(values) for values in space.prolonged(vectors)]

        for first in range(0, len(marks), 4):
            batch = marks[first : first + 4]
            linear = broken.equations.stores_linearly
            values = fine(np.vstack([path.xs[batch + 1], rates[batch if linear else batch[:0]]]))
            for number, mark in enumerate(batch.tolist()):
                if linear:
                    gain = broken.mass @ values[len(batch) + number]
                else:
                    reach = path.reaches[mark]
                    past = fine(path.xs[mark - (reach != 1) : mark + 1][::-1])
                    gain = broken.rest(values[number], "s")
                    for weight, earlier in zip((reach, 1 - reach), past, strict=False):
                        gain -= weight * broken.rest(earlier, "s")
                    gain /= path.lengths[mark]
                broken.equations.clock.set(float(path.times[mark]))
                residuals[first + number] = gain + broken.force(values[number])
        return cls(residuals, shares)

    def combined(self, weights: np.ndarray) -> Combination:
        """sum_i w_i r_i for each row of weights."""
        return Combination((weights @ self.features) @ self._residuals)

    def moments(self, basis: ErrorBasis) -> np.ndarray:
        """(r_i, w_j), indexed [i, j]."""
        new = basis.moments(self._residuals, self._moments.shape[1])
        self._moments = np.hstack([self._moments, new])
        return self.features @ self._moments


class AffineResiduals:
    """Those of a linear problem with separable data: exactly sum_k A_k R c_ik + sum_k s_ik b_k."""

    space: ProjectedSpace | None

    def __init__(self, space: ProjectedSpace, joiner: Joiner, path: Path) -> None:
        self.space = self._space = space
        self._joiner, broken, equations = joiner, space.broken, space.broken.equations
        factors = equations.factors([*equations.loads, *equations.operators], path.times)
        count = len(equations.loads)
        loads = np.reshape([broken.load(t) for t in equations.loads], (count, space.pieces.size))
        self._loads = MarkedResiduals(loads, factors[:, :count])
        boundary = space.layout.gather(path.xs[1:, space.fixed].T).T
        self.features = np.hstack([factors, boundary])
        terms = [(broken.mass, path.rates(path.xs))]
        for matrix, factor in zip(broken.operators, factors.T[count:], strict=True):
            terms.append((matrix, factor[:, None] * path.xs[1:]))
        self._terms: dict[int, tuple[scipy.sparse.csr_array, np.ndarray]] = {}
        for (factor, projection), coefficients in terms:
            known = self._terms.get(id(projection), (None, 0))[1]
            self._terms[id(projection)] = projection.fine, known + factor * coefficients

    def combined(self, weights: np.ndarray) -> Combination:
        """sum_i w_i r_i for each row of weights."""
        combination, (matrices, coefficients) = (
            self._loads.combined(weights),
            zip(*self._terms.values(), strict=True),
        )
        fine = self._space.prolonged(np.vstack([weights @ each for each in coefficients]))
        for function in fine:
            self._joiner.conforming(function)
        for matrix, functions in zip(matrices, np.split(fine, len(matrices)), strict=True):
            combination.add(matrix, functions)
        return combination

    def moments(self, basis: ErrorBasis) -> np.ndarray:
        """(r_i, w_j), indexed [i, j]."""
        coarse = [c @ basis.against(self._space, matrix).T for matrix, c in self._terms.values()]
        return summed(self._space.comm, np.sum(coarse, axis=0)) + self._loads.moments(basis)


def choose_marks(
    space: ProjectedSpace,
    measure: Measure,
    path: Path,
    scales: np.ndarray,
    floor: float,
    most: int,
    lags: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Marks and shares that give each stage's state, rate and data to `floor`; None past `most`.

    The residual is a smooth function of those, and a linear one for a linear problem. Data that
    are not separable can change unseen, so then every stage is a mark.
    """
    equations, count = space.broken.equations, len(path.times)
    if not equations.is_separable:
        return (np.arange(count), np.eye(count)) if count <= most else None
    (energy, mass), top, comm = measure.matrices, scales.max(axis=0), space.comm
    # An implicit stage's rate follows from its state and data. A lagging one's errors add up.
    xs, changes = path.xs[1:], lags * path.span / 2 * path.rates(path.xs)
    weighted = mass.rows(xs) / top[1] ** 2
    sizes = np.sqrt(np.abs(row_dots(comm, xs, weighted)))[:, None]
    factors = equations.factors([*equations.loads, *equations.operators], path.times)
    # Powers of the size stand for the nonlinearity, where all states have one shape.
    powers = (sizes / (1 + sizes.max())) ** [0, 2, 3]
    numbers = np.hstack([powers, factors / (np.abs(factors).max(axis=0) + 1e-300)]) * (
        comm.rank == 0
    )
    features = np.hstack([xs, changes, numbers])
    images = np.hstack(
        [energy.rows(xs) / top[0] ** 2 + weighted, mass.rows(changes) / top[1] ** 2, numbers]
    )
    urgency, marks, overlaps = (top / scales).max(axis=1).clip(max=1e4), [count - 1], []
    while True:
        direction, image = features[marks[-1]].copy(), images[marks[-1]].copy()
        overlap = summed(comm, features @ image)
        overlaps.append(overlap := overlap / overlap[marks[-1]])
        features -= np.outer(overlap, direction)
        images -= np.outer(overlap, image)
        left = np.sqrt(np.abs(row_dots(comm, features, images))) * urgency
        left[marks] = 0
        if not left.max() > floor:
            break
        if len(marks) == most:
            return None
        marks.append(leading(left))
    shares = np.linalg.solve(np.array(overlaps)[:, marks], overlaps).T
    order = np.argsort(marks)
    return np.array(marks)[order], shares[:, order]
