"""A structured MODFLOW 6 model: its active cells, and their conductivity."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...support.errors import InputError
from .cornerpoint import Grid, Model, layered_grid
from .modflow6_packages import read_packages
from .source import Source

# The share of a conductivity that rounding may leave off the diagonal.
_ROUNDING = 1e-9
# The share of the flow along the layers that their dip may cost without a warning.
_MOST_LOST = 0.01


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

    grid, tensors = _grid(path, given, active), _tensors(path, given, active)
    _require(
        path,
        _is_diagonal(tensors),
        active,
        "ANGLE1, ANGLE2 or ANGLE3 turns K off the axes",
        "Such a tensor is not read; remove the angles, and turn kappa in UFL.",
    )
    if (lost := _lost_to_dip(grid, active, tensors)) > _MOST_LOST:
        notes.append(
            "its layers dip, and kappa holds K along the level, where MODFLOW holds it along the "
            f"layers. They may carry {lost:.0%} less here; tilt kappa in UFL to follow them"
        )
    turn = Rotation.from_euler("z", float(given.get("angrot", 0)), degrees=True).as_matrix()
    if _is_diagonal(on_map := turn @ tensors @ turn.T).all():
        origin = np.array([given.get("xorigin", 0), given.get("yorigin", 0), 0])
        grid, tensors = grid._replace(pillars=origin + grid.pillars @ turn.T), on_map
    else:
        notes.append(
            "K22 differs from K, so ANGROT, XORIGIN and YORIGIN are not applied: x and y run along "
            "the rows and columns, from the lower left corner"
        )
    conductivity = np.zeros((3, *active.shape))
    conductivity[:, active] = tensors.diagonal(axis1=1, axis2=2).T
    return Model(grid, active, conductivity, bridged=domain < 0, notes=notes)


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


def _tensors(path: Path, given: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
    """Return each active cell's conductivity on the unturned grid: east, north and up."""
    principal: list[np.ndarray] = []
    for name in "k", "k22", "k33":
        values = given.get(name, given["k"])[active]
        if name in given and f"{name}overk" in given:
            values = values * principal[0]
        valid = np.isfinite(values) & (values >= 0)
        _require(path, valid, active, f"{name.upper()} is negative or not finite", "Correct it.")
        principal.append(values)
    tensors = np.transpose(principal)[..., None] * np.eye(3)
    if not {"angle1", "angle2", "angle3"} & given.keys():
        return tensors
    angles = np.transpose([given.get(f"angle{n}", 0 * active)[active] for n in (1, 2, 3)])
    turns = Rotation.from_euler("ZYX", angles * [1, -1, -1], degrees=True).as_matrix()
    return turns @ tensors @ turns.mT


def _slopes(grid: Grid) -> np.ndarray:
    """Return the rise in depth of each cell's middle along x and y, indexed [k, j, i, axis]."""
    middles = (grid.depths[..., :4] + grid.depths[..., 4:]) / 2
    dx, dy = np.diff(grid.pillars[0, :, 0, 0]), np.diff(grid.pillars[:, 0, 0, 1])[:, None]
    return np.stack([middles @ [-1, 1, -1, 1] / dx, middles @ [-1, -1, 1, 1] / dy], axis=-1) / 2


def _lost_to_dip(grid: Grid, active: np.ndarray, tensors: np.ndarray) -> float:
    """Return the share of the transmissivity that is lost, because flow along a dip meets K33."""
    principal = tensors.diagonal(axis1=1, axis2=2)
    level, upright = principal[:, :2], principal[:, 2:]
    climbing = level * _slopes(grid)[active] ** 2
    lost = np.divide(climbing, climbing + upright, out=0 * climbing, where=climbing > 0)
    weights = level * grid.volumes()[active, None]
    return float(((weights * lost).sum(axis=0) / np.fmax(weights.sum(axis=0), 1e-300)).max())


def _is_diagonal(tensors: np.ndarray) -> np.ndarray:
    roots = np.sqrt(tensors.diagonal(axis1=1, axis2=2).clip(0))
    limits = _ROUNDING * roots[:, None] * roots[..., None]
    return (np.abs(np.triu(tensors, 1)) <= limits).all(axis=(1, 2))


def _require(path: Path, valid: np.ndarray, active: np.ndarray, fault: str, remedy: str) -> None:
    """Refuse the model unless each active cell is valid."""
    if not valid.all():
        layer, row, column = np.argwhere(active)[valid.argmin()] + 1
        raise InputError(f"{path}: {fault} in layer {layer}, row {row}, column {column}. {remedy}")
