"""How many Krylov steps the transfer functions of a run take."""

import numpy as np

from ..problem.forms.matrices import Multiple
from ..space.basis.directions import applied
from ..support.parallel import summed
from .levels import LocalLevel
from .pencils import ladder
from .target import LEAST_SIGNAL, Target
from .transfer import Transfer

FEWEST_STEPS, _MOST_STEPS = 8, 48


def settle(transfer: Transfer, local: LocalLevel, target: Target, aim: float) -> bool:
    """Take steps until the last four change no response by over a share of its scale, if they do.

    The responses are those to a step in each source, in the norms and gauges of a target.
    """
    times, norms, gauges = ladder(transfer.times, 3), target.norms, local.moments(target.gauges)
    # What each gauge shows of the uniform function whose L2 norm is one.
    uniform = summed(local.basis.comm, abs(target.gauges).sum(axis=0)) / norms.products.volumes**0.5
    images = np.zeros((len(norms.matrices), local.basis.size, 0))
    past = [transfer.advance(max(FEWEST_STEPS - transfer.steps, 0)).after_step(times)]
    past.append(transfer.advance(2).after_step(times))
    while transfer.steps < _MOST_STEPS:
        vectors, found = transfer.advance(2).vectors, transfer.after_step(times)
        new = vectors[:, images.shape[2] :]
        more = [applied(local.basis, [Multiple(1.0, matrix)], new) for matrix in norms.matrices]
        # The responses, and their changes over the last four steps and the last two.
        images, each = np.dstack([images, more]), np.array([found] * 3)
        for change, earlier in zip(each[1:], past[-2:], strict=True):
            change[:, : earlier.shape[1]] -= earlier
        squares = (each[:, :, None] * (vectors.T @ images @ each[:, :, None])).sum(axis=3)
        sizes, readings = np.sqrt(abs(squares)), abs(gauges.T @ vectors @ each).max(axis=1)
        floors = LEAST_SIGNAL * uniform[:, None] * sizes[0, -1, norms.is_l2]
        holds_norms = (sizes[1:] <= aim * np.maximum.accumulate(sizes[0])).all()
        if holds_norms and (readings[1:] <= aim * np.maximum(readings[0], floors)).all():
            return True
        past.append(found)
    return False
