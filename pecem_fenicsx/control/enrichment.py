"""The remedy for a space that is too poor: adding functions, and dropping those out of use."""

from dataclasses import replace

import numpy as np

from ..support.linalg import combine, row_dots
from ..support.parallel import require, summed
from ..support.products import Terms, product
from ..support.solvers import LinearSolver
from ..systems.joiner import Joiner
from ..systems.projected import BOUNDARY_TOLERANCE, ProjectedSpace
from .spans import Metric, leading, new_directions, principal_axes

# Functions are handled so many at a time, to hold the memory down.
_BATCH = 8


class Enrichment:
    """Grows a projected space. New functions are orthonormal to it in K = A + rate M."""

    def __init__(self, space: ProjectedSpace, joiner: Joiner, rate: float) -> None:
        self.space, self._joiner, self._rate, self._comm = space, joiner, rate, joiner.comm
        self._known = space.multiscale.projected_stiffness, space.multiscale.projected_mass
        stiffness, mass = self._known
        self.metric: Terms = [
            (stiffness.factor, stiffness.of.fine),
            (rate * mass.factor, mass.of.fine),
        ]

    def split(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Broken functions as coefficients of the free unknowns, and the remainders."""
        space, free = self.space, ~self.space.fixed
        stiffness, mass = map(space.matrix, self._known)
        solver = LinearSolver(combine([(1.0, stiffness), (self._rate, mass)]).on(free))
        coefficients = np.zeros((len(functions), len(free)))
        coefficients[:, free] = solver.rows(
            space.restricted(product(self.metric, functions))[:, free]
        )
        remainders = space.prolonged(-coefficients)
        remainders += functions
        # The basis jumps a little between blocks. Scaled up, a jump would be a crack in the medium.
        for remainder in remainders:
            self._joiner.conforming(remainder)
        return coefficients, remainders

    def add(self, functions: np.ndarray, floor: float) -> np.ndarray:
        """Grow until the functions' remainders are below a norm. Returns their coefficients."""
        coefficients, remainders = self.split(functions)
        images = product(self.metric, remainders)
        mixes, sizes = principal_axes(summed(self._comm, remainders @ images.T), floor)
        self._extend((mixes / sizes[:, None]) @ remainders, lifts=False)
        own = len(self.space.fixed) > coefficients.shape[1]
        return np.hstack([coefficients, mixes.T * sizes]) if own else coefficients

    def _extend(self, functions: np.ndarray, lifts: bool) -> None:
        if len(functions):
            frame = self.space.frame.extended(functions, lifts)
            self.space = ProjectedSpace(self.space.broken, frame)

    def add_errors(
        self, functions: np.ndarray, gram: np.ndarray, errors: np.ndarray, floor: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the directions in which some errors, `errors @ functions`, exceed a norm.

        Returns:
            The errors in the grown space, as two factors.
        """
        squares, axes = np.linalg.eigh(gram)
        usable = squares > 1e-14 * squares[-1]
        axes, roots = axes[:, usable], np.sqrt(squares[usable])
        turns = np.linalg.svd(errors @ (axes * roots), full_matrices=False)[2]
        amounts = errors @ (axes * roots) @ turns.T
        peaks = np.abs(amounts).max(axis=0)
        kept = peaks > floor
        mixes = peaks[kept, None] * (turns[kept] @ (axes / roots).T)
        parts = [
            self.add(mixes[n : n + _BATCH] @ functions, floor) for n in range(0, len(mixes), _BATCH)
        ]
        found = [self.space.padded(row) for part in parts for row in part]
        return amounts[:, kept] / peaks[kept], np.reshape(found, (-1, len(self.space.fixed)))

    def express(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of a broken function whose boundary values the lifts can make up."""
        space = self.space
        x = space.lifted(values[space.multiscale.fixed])
        inner = self._joiner.conforming(values - space.prolonged(x[None])[0])[None]
        inner[:, space.multiscale.fixed] = 0
        size = abs(row_dots(self._comm, inner, product(self.metric, inner))[0]) ** 0.5
        coefficients = self.add(inner, 1e-6 * size)[0] if size else 0.0
        return self.space.padded(x) + coefficients

    def add_constant(self) -> None:
        """Put the exact constant in the place of one function, so that mass is conserved."""
        space, ones = self.space, np.ones((1, self.space.pieces.size))
        shares = np.abs(self.split(ones)[0][0]) * np.sqrt(space.mass_diagonal)
        frame = space.frame.extended(ones, lifts=False)
        replaced = leading(space.layout.gather(shares))
        self.space = ProjectedSpace(space.broken, replace(frame, replaced=replaced))

    def missing_traces(self, data: np.ndarray) -> np.ndarray:
        """Orthonormal boundary values that the lifts need, to make up these rows of data."""
        finite = np.isfinite(data).all()
        require(self._comm, finite, "The Dirichlet data are NaN or infinite. Check their values.")
        weights, known = self.space.boundary_weights, self.space.lift_traces
        sizes = np.sqrt(row_dots(self._comm, data, weights * data))
        data = data[sizes > 0] / sizes[sizes > 0, None]
        traces = new_directions(self._comm, weights.__mul__, known, data, BOUNDARY_TOLERANCE)
        # Directions found from small remainders have lost some of their orthogonality.
        return new_directions(self._comm, weights.__mul__, known, traces, 0.5)

    def add_lifts(self, traces: np.ndarray, terms: Terms, solve: Metric) -> None:
        """Extend boundary values with little energy. An interpolant's grows with the contrast."""
        for first in range(0, len(traces), _BATCH):
            lifts = np.zeros((len(traces[first : first + _BATCH]), self.space.pieces.size))
            lifts[:, self.space.multiscale.fixed] = traces[first : first + _BATCH]
            lifts -= solve(product(terms, lifts))
            self._extend(self.split(lifts)[1], lifts=True)

    def drop_unused(self, states: np.ndarray, floor: float) -> None:
        """Keep, of the corrections, only the directions in which these states exceed a norm."""
        frame, bare = self.space.frame, self.space.frame.bare()
        usage = np.array([frame.whole(x) for x in states])[:, frame.basis.count :]
        usage *= frame.is_correction
        turns = np.linalg.svd(usage, full_matrices=False)[2]
        turns = turns[np.abs(usage @ turns.T).max(axis=0) > floor]
        self.space = ProjectedSpace(self.space.broken, bare)
        self._extend(turns @ frame.added.array, lifts=False)
