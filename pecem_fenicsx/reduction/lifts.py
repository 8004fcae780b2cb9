"""Lifts: the directions that carry the Dirichlet data."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..problem.forms.matrices import Multiple
from ..space.basis.directions import Directions, Metric
from ..support.linalg import dot
from ..support.parallel import require
from ..systems.projected import Traces
from .full import FullModel
from .levels import FineLevel, Solve
from .pencils import Pencil
from .settings import Settings

# Extends boundary values, given at the local dofs and zero elsewhere, with little energy.
type Extension = Callable[[np.ndarray], np.ndarray]


def with_lifts(
    directions: Directions,
    boundary: np.ndarray,
    data: list[np.ndarray],
    extension: Extension,
    metric: Metric,
) -> Directions:
    """With lifts that make up each of some values on the owned Dirichlet dofs."""
    basis = directions.basis
    dofs = directions.basis.parts.dofs
    traces = Traces(directions, boundary)
    for values in data:
        require(
            basis.comm,
            np.isfinite(values).all(),
            "The Dirichlet data are NaN or infinite. Check their values.",
        )
        if (missed := traces.fit(values)[1]) is not None:
            trace = np.zeros((dofs.owned, 1))
            trace[boundary, 0] = missed / dot(basis.comm, missed, missed) ** 0.5
            lift = basis.absorb(extension(dofs.with_ghosts(trace)))
            # The split lags least if a lift has no part in the free directions.
            directions = directions.with_columns(directions.remainders(lift, metric), fixed=True)
            traces = Traces(directions, boundary)
    return directions


def extension_by(fine: FineLevel, full: FullModel, settings: Settings) -> Extension:
    """One fine solve for each lift. Nothing is factored until a lift is needed."""
    products = full.norms.products
    energy = Multiple(1.0, products.energy)

    @cache
    def solver() -> Solve:
        if settings.tol is None:
            least_mass = Multiple(1e-6 * products.slowest.min(), products.mass)
            return fine.factor([energy, least_mass], 1e-8)
        # The checks make up for what a lift lacks, so theirs is the only solver to pay for.
        is_definite = full.equations.has_definite_mass
        mass = full.terms.mass if is_definite else Multiple(1.0, products.mass)
        short = (settings.timeline.dt or settings.outlook / 64) / 2
        return fine.solvers(Pencil([energy], [mass]), np.array([short]), settings.outlook)[0][
            1
        ].solve

    def extension(trace: np.ndarray) -> np.ndarray:
        fine.solves += 1
        return trace - solver()(products.energy @ trace)

    return extension
