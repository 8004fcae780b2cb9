"""Extra functions for what a space cannot know: the boundary data, the sources and the start.

Each is the solution of the stiffness problem for some load, under all the zero constraints. The
loads are the problem's own sources and the fine residuals of a pilot run.
"""

from functools import cached_property

import numpy as np

from ...support.parallel import anywhere, require, summed
from ...systems.error_equation import ErrorEquation
from ...systems.fine import FineSpace
from ...systems.projected import ProjectedSpace
from ...systems.system import Equations
from .pilot import Sample
from .spans import new_directions, norms

_BOUNDARY_TOLERANCE = 1e-8
# The share of a changing source that may go uncorrected.
_SOURCE_TOLERANCE = 0.01
# Corrections below this share of the solution's norm are not worth a function.
_NEGLIGIBLE = 2e-4
_MOST_CORRECTIONS = 150


class Enrichment:
    """Grows a projected space. Methods that return a bool say whether it grew.

    Attributes:
        space: The space so far.
        sources: The changing sources that it is already corrected for, orthonormal.
        fine_solver: The factors of `newton_loads`, until they are dropped.
    """

    def __init__(self, equations: Equations, space: ProjectedSpace, span: float) -> None:
        self.equations, self.space, self.span = equations, space, span
        self._pieces, self._comm = space.pieces, space.pieces.comm
        self._stiffness, self._fixed = space.multiscale.fine_stiffness, space.multiscale.fixed
        self._mass = space.forms.matrices(equations.compiled(equations.problem.mass))
        self.sources = np.zeros((self._pieces.size, 0))
        self.fine_solver: tuple[FineSpace, ErrorEquation] | None = None
        self.largest = {"boundary": 0.0, "source": 0.0}

    def _metric(self, functions: np.ndarray) -> np.ndarray:
        """K = A + M / T, the norm in which an error lasts for the run."""
        images = self._mass @ functions
        images /= self.span
        images += self._stiffness @ functions
        return images

    @cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        factor, mass = self._mass
        diagonal = self._stiffness.diagonal() + mass.fine.diagonal() * (factor / self.span)
        return (~self._fixed / self._pieces.summed(diagonal).x.array[self._pieces.dofs])[:, None]

    def _jacobi(self, loads: np.ndarray) -> np.ndarray:
        """diag(K)^-1 of loads in which every copy of a dof holds its equal share."""
        return loads * (self._inverse_diagonal * self._pieces.copies[self._pieces.dofs, None])

    def _evened(self, load: np.ndarray) -> np.ndarray:
        """The same load, with each dof's total shared equally among its copies."""
        return self._pieces.joined(load).x.array[self._pieces.dofs]

    def lift(self, data: np.ndarray) -> bool:
        """Add kappa-harmonic lifts until they span these columns of Dirichlet data."""
        finite = np.isfinite(data).all()
        require(self._comm, finite, "The Dirichlet data are NaN or infinite. Check their values.")
        weights = self.space.boundary_weights[:, None]

        def metric(values: np.ndarray) -> np.ndarray:
            return weights * values

        size = max(self.largest["boundary"], norms(self._comm, metric, data).max())
        self.largest["boundary"] = size
        known = self.space.lift_traces
        traces = new_directions(self._comm, metric, known, data, _BOUNDARY_TOLERANCE * size)
        if traces.shape[1] == 0:
            return False
        # Directions found from small remainders have lost some of their orthogonality.
        traces = new_directions(self._comm, metric, known, traces, 0.5)
        lifts = np.zeros((self._pieces.size, traces.shape[1]))
        lifts[self._fixed] = traces
        lifts -= self.space.multiscale.constrained.solve(self._stiffness @ lifts)
        self.space = self.space.extended(lifts, lifts=True)
        return True

    def new_sources(self, moving_only: bool) -> np.ndarray:
        """What is new in the present changing sources, as loads; they count as known from now."""
        found = self.sources[:, :0]
        for term in self.equations.loads:
            if term.is_steady or (moving_only and term.factor is not None):
                continue
            load = self._evened(self.space.forms.vector(self.equations.compiled(term.form)))[
                :, None
            ]
            size = norms(self._comm, self._jacobi, load)[0]
            if term.factor is None:
                size = self.largest["source"] = max(self.largest["source"], size)
            if self.sources.shape[1] < _MOST_CORRECTIONS:
                floor = _SOURCE_TOLERANCE * size
                new = new_directions(self._comm, self._jacobi, self.sources, load, floor)
                if new.shape[1]:
                    self.sources, found = np.hstack([self.sources, new]), np.hstack([found, new])
        return found

    def initial_load(self) -> np.ndarray:
        """The load whose correction completes the initial state, if that is not zero."""
        values = self.space.forms.initial_values()
        if self.space.is_lift.any():
            x = np.zeros(len(self.space.fixed))
            x[self.space.fixed] = self.space.boundary_values()
            values -= self.space.broken(x)
        if not anywhere(self._comm, values.any()):
            return self.sources[:, :0]
        column = values[:, None]
        return self._stiffness @ column / norms(self._comm, self._metric, column)

    def residuals(self, samples: list[Sample], weights: np.ndarray, floor: float) -> np.ndarray:
        """The weighted fine residuals of some states, each relative to the norm of its state.

        No norm counts as less than `floor` times the largest.
        """
        equations, forms = self.equations, self.space.forms
        rest = forms.elements(equations)
        gather = self.space.layout.gather
        vectors = [gather(self.space.padded(v)) for sample in samples for v in sample[1:]]
        both = self.space.basis.prolong_rows(vectors)
        operators = [term for split in equations.parts.values() for term in split.operators]
        residuals = np.empty((self._pieces.size, len(samples)))
        sizes = np.zeros((2, len(samples)))
        for number, sample in enumerate(samples):
            equations.problem.set_time(sample.time)
            state, rate = both[2 * number : 2 * number + 2]
            residual = self._mass @ rate + rest.force(state, equations.nonlinear)
            for term in equations.loads:
                form = equations.compiled(term.form)
                load = forms.vector(form) if term.factor is None else forms.steady_vector(form)[0]
                residual += term.weight() * load
            for term in operators:
                residual += term.weight() * (forms.matrices(equations.compiled(term.form)) @ state)
            residuals[:, number] = self._evened(residual)
            sizes[:, number] = [
                state @ (matrix @ state) for matrix in (self._stiffness, self._mass)
            ]
        energies, masses = np.abs(summed(self._comm, sizes))
        # A state that is nearly uniform has hardly any energy, but its errors still count in it.
        sizes = np.sqrt(np.maximum(energies, 1e-8 * (energies + masses / self.span)))
        sizes = np.maximum(sizes, floor * sizes.max())
        usable = (sizes > 0) & np.isfinite(summed(self._comm, residuals.sum(axis=0)))
        return residuals[:, usable] * (weights[usable] / sizes[usable])

    def roughness(self, loads: np.ndarray) -> float:
        """A cheap measure of some loads, good for comparing one round with the next."""
        return float(norms(self._comm, self._jacobi, loads).max(initial=0.0))

    def newton_loads(self, sample: Sample, residuals: np.ndarray) -> np.ndarray:
        """Loads whose corrections are those of the fine Jacobian at a state.

        That takes a fine factorisation. It is for problems whose operator is far from the
        space's: a p-Laplacian, or a run so short that mass outweighs diffusion.
        """
        pieces, owned = self._pieces, self._pieces.V.dofmap.index_map.size_local
        if self.fine_solver is None or "f" in self.equations.nonlinear:
            self.fine_solver = None
            self.equations.problem.set_time(sample.time)
            state = self.space.reconstruction()(self.space.padded(sample.x)).x.array[:owned]
            fine = FineSpace(self.equations)
            self.fine_solver = fine, ErrorEquation(fine.system(), state, self.span / 8)
        fine, solve = self.fine_solver
        errors = [fine.field(solve(pieces.summed(r).x.array[:owned])) for r in residuals.T]
        return self._stiffness @ np.column_stack([error.x.array[pieces.dofs] for error in errors])

    def correct(self, loads: np.ndarray) -> np.ndarray:
        """Add the corrections for some loads, scaled as solutions of norm one.

        Returns:
            The norm of each load's correction.
        """
        if loads.shape[1] == 0:
            return np.zeros(0)
        corrections = self.space.multiscale.constrained.solve(loads)
        known = self.space.basis.extra[:, ~self.space.is_lift]
        new = new_directions(self._comm, self._metric, known, corrections, _NEGLIGIBLE)
        new = new[:, : max(2 * _MOST_CORRECTIONS - known.shape[1], 0)]
        if new.shape[1]:
            self.space = self.space.extended(new, lifts=False)
        return norms(self._comm, self._stiffness.__matmul__, corrections)
