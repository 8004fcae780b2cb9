"""A thin local basis Q for all the functions on one block: R|_K = Q C."""

import numpy as np

from ..blocks.owned import Block
from ..modes.auxiliary import Modes
from .condensation import Condensed, extend
from .functions import Numbering, Traces

# What may be dropped in a block, as a share of a solution's energy norm there.
COMPRESSION_TOLERANCE = 1e-5
_FIRST_SKETCH = 80
_OVERSAMPLING = 10


def local_basis(
    block: Block,
    modes: Modes,
    condensed: Condensed,
    numbering: Numbering,
    traces: Traces,
    block_energy: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Q and C. Only the skeleton values are compressed, so the constraints still hold exactly."""
    own = np.arange(numbering.starts[block.index], numbering.starts[block.index + 1])
    values = (own[:, None] == traces.functions).astype(float)
    is_phi = numbering.in_first_space[traces.functions]
    values[:, is_phi] = condensed.all_values(
        traces.values[:, is_phi], values[: modes.first, is_phi]
    )
    # The diagonal bounds the energy, where the contrast amplifies whatever is dropped.
    weights = np.sqrt(np.abs(condensed.matrix(second=True).diagonal()) + 1e-300)[:, None]
    weighted = weights * traces.values
    directions = leading_directions(weighted, COMPRESSION_TOLERANCE * np.sqrt(block_energy))
    skeleton = np.hstack([np.zeros((len(weights), len(own))), directions / weights])
    functions = extend(block, modes, condensed, skeleton, np.eye(len(own), skeleton.shape[1]))
    return functions, np.vstack([values, directions.T @ weighted])


def leading_directions(matrix: np.ndarray, floor: float) -> np.ndarray:
    """The left singular vectors whose values exceed the floor, found from a random sketch."""
    width = _FIRST_SKETCH
    while 2 * width < min(matrix.shape):
        sketch = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], width))
        basis = np.linalg.qr(sketch)[0]
        directions = _exact_directions(basis.T @ matrix, floor)
        if directions.shape[1] + _OVERSAMPLING <= width:
            return basis @ directions
        width *= 2 if directions.shape[1] < width else 4
    return _exact_directions(matrix, floor)


def _exact_directions(matrix: np.ndarray, floor: float) -> np.ndarray:
    if matrix.shape[1] > matrix.shape[0] > 0:
        matrix = np.linalg.qr(matrix.T, mode="r").T
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > floor]
