"""A structured MODFLOW 6 model: its active cells, and their conductivity."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...support.errors import InputError
from .cornerpoint import Grid, Model, layered_grid
from .modflow6_packages import read_packages
from .source import Source

# Directions this close to the axes differ from them by rounding.
_ROUNDING = 1e-12


def read_model(path: Path) -> Model:
    """Return the model with its rows in the file's order, from north to south. z is depth."""
    given, packages = read_packages(Source(path))
    domain = given.get("idomain", np.ones(given["botm"].shape))
    active, notes = domain > 0, []
    if not active.any():
        raise InputError(f"{path} has no active cell. Check IDOMAIN.")
    if np.any(given.get("icelltype", 0) * active):
        notes.append("its convertible cells (ICELLTYPE) are meshed whole, as if confined")
    if "HFB6" in packages:
        notes.append("its flow barriers (HFB6) are left out")
    if "TVK6" in packages:
        notes.append("its changes of conductivity in time (TVK6) are left out")

    grid, turn = _grid(path, given, active), _turns(np.array([given.get("angrot", 0), 0, 0]))
    directions = turn @ _along_layers(grid)
    if {"angle1", "angle2", "angle3"} & given.keys():
        angles = [given.get(f"angle{n}", 0 * active)[active] for n in (1, 2, 3)]
        directions[active] = directions[active] @ _turns(np.transpose(angles))
    origin = np.array([given.get("xorigin", 0), given.get("yorigin", 0), 0])
    return Model(
        grid._replace(pillars=origin + grid.pillars @ turn.T),
        active,
        _conductivity(path, given, active),
        bridged=domain < 0,
        directions=directions if np.abs(directions[active] - np.eye(3)).max() > _ROUNDING else None,
        notes=notes,
    )


def _grid(path: Path, given: dict[str, np.ndarray], active: np.ndarray) -> Grid:
    for name in "delr", "delc":
        if not (np.isfinite(given[name]) & (given[name] > 0)).all():
            raise InputError(f"{path}: a width in {name.upper()} is not above 0. Correct it.")
    x, y = (np.append(0, given[name]).cumsum() for name in ("delr", "delc"))
    surfaces = -np.concatenate([given["top"][None], given["botm"]])
    thickness = np.diff(surfaces, axis=0)[active]
    thick = np.isfinite(thickness) & (thickness > 0)
    _require(path, thick, active, "BOTM is not below the cell's top", "Correct it, or set IDOMAIN.")
    return layered_grid(x, y[-1] - y, _without_fillers(surfaces, active), active)


def _without_fillers(surfaces: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Keep the surfaces of inactive cells, which may hold -9999 or NaN, between the real ones."""
    padded = np.pad(active, [(1, 1), (0, 0), (0, 0)])
    real = padded[1:] | padded[:-1]
    above = np.maximum.accumulate(np.where(real, surfaces, surfaces[real].min()))
    below = np.minimum.accumulate(np.where(real, surfaces, surfaces[real].max())[::-1])[::-1]
    return np.where(real, surfaces, np.fmax(np.fmin(surfaces, below), above))


def _conductivity(path: Path, given: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
    principal = np.zeros((3, *active.shape))
    for axis, name in enumerate(("k", "k22", "k33")):
        values = given.get(name, given["k"])[active]
        if name in given and f"{name}overk" in given:
            values = values * principal[0, active]
        valid = np.isfinite(values) & (values >= 0)
        _require(path, valid, active, f"{name.upper()} is negative or not finite", "Correct it.")
        principal[axis, active] = values
    return principal


def _along_layers(grid: Grid) -> np.ndarray:
    """Return each cell's shear: MODFLOW lets water follow a layer as if it were level."""
    middles = (grid.depths[..., :4] + grid.depths[..., 4:]) / 2
    shears = np.tile(np.eye(3), (*middles.shape[:3], 1, 1))
    shears[..., 2, 0] = middles @ [-1, 1, -1, 1] / (2 * np.diff(grid.pillars[..., 0, 0])[1:])
    shears[..., 2, 1] = middles @ [-1, -1, 1, 1] / (2 * np.diff(grid.pillars[:, 1:, 0, 1], axis=0))
    return shears


def _turns(angles: np.ndarray) -> np.ndarray:
    """Return the rotations by ANGLE1, ANGLE2 and ANGLE3, for a z that points down."""
    return Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()


def _require(path: Path, valid: np.ndarray, active: np.ndarray, fault: str, remedy: str) -> None:
    """Refuse the model unless each active cell is valid."""
    if not valid.all():
        layer, row, column = np.argwhere(active)[valid.argmin()] + 1
        raise InputError(f"{path}: {fault} in layer {layer}, row {row}, column {column}. {remedy}")
