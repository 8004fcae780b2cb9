"""Directions that keep a projected saddle-point problem stable.

Over a short step, Biot's storage is the constraint B d = 0, and the pressure is its multiplier.
Galerkin's method then finds a pressure p only if the displacements hold its *supremizer*,
A^-1 B^T p. The errors never ask for that, since the true displacement may have no part in it.
"""

import numpy as np

from ..problem.forms.matrices import Multiple
from ..space.basis.directions import Directions, applied
from ..support.parallel import summed
from .levels import LocalLevel
from .stages import Stages
from .target import Target

# Stability needs only the most of a supremizer. This share of it may be missing.
_MISSING = 0.1


def with_supremizers(
    directions: Directions, level: LocalLevel, stages: Stages, target: Target
) -> Directions:
    """With those of each free direction, in the other fields that its equation stores."""
    basis, metric = directions.basis, target.norms.metric()
    storage = [
        Multiple(s.in_mass.mean(), s.matrix)
        for s in stages.summands
        if s.in_mass.any() and not s.matrix.is_symmetric
    ]
    if not storage:
        return directions
    own = basis.padded(directions.C[:, ~directions.fixed])
    fields, loads = basis.parts.field[basis.part_of], np.zeros(own.shape)
    for factor, matrix in storage:
        transposed = basis.projection(matrix).sparse().T
        for number in np.unique(fields):
            is_own = (fields == number)[:, None]
            loads += factor * (transposed @ (own * is_own)) * ~is_own
    loads = summed(basis.comm, loads)
    if not (loads := loads[:, loads.any(axis=0)]).size:
        return directions
    if level.riesz is None:
        level.riesz = level.factor(metric)
    found = level.riesz(loads)
    sizes = np.sqrt(np.vecdot(found.T, applied(basis, metric, found).T))
    return directions.extended(found / (sizes + 1e-300), metric, _MISSING)
