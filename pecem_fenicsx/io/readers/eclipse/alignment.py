"""How far a tensor that is diagonal in x, y and z is from one that follows the grid."""

import numpy as np

from ..cornerpoint import CORNERS, Model

_TOLERANCE = 0.1


def note_misalignment(model: Model) -> None:
    """Warn where dip or a turned grid, with anisotropy, changes the flow along the layers."""
    for axis, letter, name in ((2, "I", "x"), (1, "J", "y")):
        ratios = np.concatenate([_ratios(model, axis, k) for k in range(len(model.active))])
        if len(ratios) and np.abs(ratios - 1).mean() > _TOLERANCE:
            model.notes.append(
                f"kappa is diagonal in x, y and z, but the grid dips or is turned. Along {letter}, "
                f"a row of cells conducts on average {ratios.mean():.2g} times what its "
                f"permeability in {name} would give. Rotate kappa if the flow follows the grid"
            )


def _ratios(model: Model, axis: int, layer: int) -> np.ndarray:
    """Return the permeability along a layer's rows of cells, over the one meant for them."""
    cells = model.active[layer] & (model.permeability[2 - axis, layer] > 0)
    corners, permeability = model.grid.corners(layer)[cells], model.permeability[:, layer, cells].T
    squares = ((2 * CORNERS[:, axis] - 1) @ corners) ** 2
    own = permeability[:, 2 - axis, None]
    resistance = (squares * own / np.maximum(permeability, 1e-12 * own)).sum(axis=1)
    return np.divide(squares.sum(axis=1), resistance, np.ones(len(own)), where=resistance > 0)
