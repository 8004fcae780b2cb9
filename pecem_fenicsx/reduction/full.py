"""The problem on the fine space, with the verbs of a `Reductor` and nothing to learn."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..problem.clock import Clock
from ..schemes.base import Context
from ..schemes.stepping import Integrators
from ..schemes.window import Window
from ..space.products import Products
from ..support.sharing import Dofs
from ..systems.equations import Equations
from ..systems.fine import FineFrame, FineSpace
from ..systems.measure import Measure, Norms, diffusion_of
from ..systems.sampled import CellSum
from ..systems.system import System
from ..systems.terms import Assembled, FineTerms
from .estimate import Estimate, Position
from .target import Target


class FullModel:
    """The fine terms, and the system that steps them as they are.

    Args:
        clock: That of the problem.
        context: That of the run.
        offset: What is subtracted from u.
        products: Those of a multiscale space, which then set the measure.
        earlier: What the last run on that space has assembled.
    """

    def __init__(
        self,
        clock: Clock,
        context: Context,
        offset: float,
        products: Products | None,
        earlier: Assembled | None,
    ) -> None:
        self.clock, self.context, self.offset, self._products = clock, context, offset, products
        self.dofs = Dofs(clock.problem.V) if products is None else products.dofs
        known = [] if products is None else [products.energy, products.mass]
        self.assembled = Assembled(self.dofs, known, earlier)
        self.terms = FineTerms(Equations(clock, offset), self.assembled)
        self.frame = FineFrame(self.dofs, offset)
        self.start = self.dofs.with_ghosts(clock.problem.u.x.array[: self.dofs.owned] - offset)

    @property
    def equations(self) -> Equations:
        """The split forms."""
        return self.terms.equations

    @property
    def has_pencil(self) -> bool:
        """Whether the problem is affine, and its matrices are constant and symmetric."""
        terms, equations = self.terms, self.equations
        matrices = [terms.mass.of, *(operator.matrix for operator in terms.operators)]
        is_constant = equations.is_affine and equations.has_constant_jacobian()
        return is_constant and all(matrix.is_symmetric for matrix in matrices)

    @property
    def has_plain_pencil(self) -> bool:
        """Whether it also has one field, and no lumping whose bounds must be checked."""
        return self.has_pencil and not (self.dofs.V.value_shape or self.equations.is_lumped)

    @cached_property
    def norms(self) -> Norms:
        """Those of the space's energy or, with no space, of the diffusion in f."""
        products = self._products
        if products is None and (energy := diffusion_of(self.terms)) is not None:
            products = Products(energy, self.terms.plain_mass)
        return Norms(products or Products.of(self.dofs.V, 1.0), self.start, self.offset)

    @cached_property
    def everywhere(self) -> CellSum:
        """The rest on all cells."""
        return CellSum(self.terms)

    @cached_property
    def _integrators(self) -> Integrators:
        return Integrators(System(self.terms, FineSpace(self.terms)), self.context)

    @cached_property
    def measure(self) -> Measure:
        """The measure for its coefficients."""
        start = self.start[: self.dofs.owned]
        return Measure(
            self.norms, lambda fine: self.dofs.matrix(fine.whole()), self.frame.moments, start
        )

    def project(self) -> Integrators:
        """The system to step, with its integrators."""
        return self._integrators

    def release(self) -> None:
        """Let go of the system and its factors."""
        vars(self).pop("_integrators", None)

    def estimate(self, window: Window, target: Target, before: Position, aim: float) -> Estimate:
        """Fine steps add no error in space."""
        return Estimate.clean(target, before.doubt)

    def adopt(self, position: Position) -> Position:
        """The same position in fine values."""
        if isinstance(old := position.frame, FineFrame):
            return position
        origin = old.values(0 * position.state.x)

        def change(x: np.ndarray) -> np.ndarray:
            return old.values(x) - origin

        state = replace(position.state.mapped(change), x=old.values(position.state.x))
        lead = None if position.lead is None else change(position.lead)
        return replace(position, state=state, frame=self.frame, lead=lead)

    def renew(self) -> None:
        """Split the forms anew if an input has turned out to vary."""
        if self.equations.is_outdated:
            self.terms = FineTerms(Equations(self.clock, self.offset), self.assembled)
            self.release()
        vars(self).pop("everywhere", None)
