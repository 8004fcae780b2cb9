"""A structured model, whatever file it came from: cells between pillars, and their rock."""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

# The steps (dk, dj, di) to a cell's corners, in DOLFINx's order.
CORNERS = np.array(list(product((0, 1), repeat=3)))
# Depths in files are rounded; corners closer than this share of a cell's height are one node.
GAP_TOLERANCE = 1e-2


class Grid(NamedTuple):
    """Cells between straight pillars. Layer 0 is the top one, and z is depth.

    Attributes:
        depths: The depth of each cell's corners, indexed [k, j, i, corner].
        pillars: Two points on each pillar, indexed [j, i, end, coordinate].
    """

    depths: np.ndarray
    pillars: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        """The length in depth of each cell's four upright edges."""
        return self.depths[..., 4:] - self.depths[..., :4]

    def points(self, j: np.ndarray, i: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return the points (x, y, depth) on the pillars (j, i)."""
        top, span = self.pillars[j, i, 0], self.pillars[j, i, 1] - self.pillars[j, i, 0]
        along = np.divide(
            depths - top[..., 2], span[..., 2], out=np.zeros_like(depths), where=span[..., 2] != 0
        )
        points = top + along[..., None] * span
        points[..., 2] = depths
        return points

    def corners(self, layer: int) -> np.ndarray:
        """Return the corners of a layer's cells, indexed [j, i, corner, coordinate]."""
        j, i = np.indices(self.depths.shape[1:3])[..., None] + CORNERS.T[1:, None, None]
        return self.points(j, i, self.depths[layer])

    def volumes(self) -> np.ndarray:
        """Return the volume of each trilinear cell, which two Gauss points an axis give."""
        gauss = 0.5 + (CORNERS - 0.5) / np.sqrt(3)
        factors = np.where(CORNERS, gauss[:, None], 1 - gauss[:, None])
        gradients = (2 * CORNERS - 1) * factors.prod(axis=2, keepdims=True) / factors
        layers = (gradients.mT @ self.corners(k)[:, :, None] for k in range(len(self.depths)))
        return np.array([np.abs(np.linalg.det(jacobians).mean(axis=-1)) for jacobians in layers])


@dataclass(frozen=True)
class Model:
    """What a reservoir's mesh is made from. Arrays are indexed [k, j, i].

    Active cells exchange fluid where they touch in `grid`, and a step between two columns is a
    fault. A model whose flat cells are connected layer by layer, overlap or not, must therefore
    take its grid from `layered_grid`. Values in inactive cells are not used.

    Attributes:
        grid: Where the cells lie. x and y may rise or fall along j and i.
        active: The cells to mesh. Each has a thickness.
        permeability: Along x, y and z, indexed [axis, k, j, i].
        porosity: None if the model has none.
        bridged: Inactive cells through which the active ones above and below exchange fluid.
        walls: The cells' sealed faces, indexed [axis K, J or I, near or far side, k, j, i].
        directions: If given, the permeability acts along the columns of these matrices, which are
            indexed [k, j, i, coordinate, axis], and not along x, y and z.
        reversed_axes: The axes along which the arrays given to `Reservoir.cell_field` run against
            those here.
        notes: What the user must be warned of, as sentences without their full stop.
    """

    grid: Grid
    active: np.ndarray
    permeability: np.ndarray
    porosity: np.ndarray | None = None
    bridged: np.ndarray | None = None
    walls: np.ndarray | None = None
    directions: np.ndarray | None = None
    reversed_axes: tuple[int, ...] = ()
    notes: list[str] = field(default_factory=list)

    def note(self, cells: np.ndarray, remark: str) -> None:
        """Add a note on some cells, given by their flat index, unless there are none."""
        if len(cells):
            k, j, i = np.array(np.unravel_index(cells.min(), self.active.shape)) + 1
            count = len(np.unique(cells))
            self.notes.append(f"some cells ({count:,}, first I={i}, J={j}, K={k}) {remark}")


def stacked_pairs(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the active cells, and of the next active one below each."""
    column, k = np.nonzero(active.reshape(len(active), -1).T)
    cells, stacked = k * active[0].size + column, np.diff(column) == 0
    return cells[:-1][stacked], cells[1:][stacked]


def grid_of_nodes(x: np.ndarray, y: np.ndarray, depths: np.ndarray) -> Grid:
    """Return the unfaulted grid with upright pillars at x[i], y[j], and nodes at these depths."""
    nz, ny, nx = np.array(depths.shape) - 1
    corners = np.stack([depths[k : k + nz, j : j + ny, i : i + nx] for k, j, i in CORNERS], axis=-1)
    pillars = np.broadcast_arrays(x[:, None], y[:, None, None], np.array([0.0, 1.0]))
    return Grid(corners, np.stack(pillars, axis=-1))


def layered_grid(x: np.ndarray, y: np.ndarray, surfaces: np.ndarray, active: np.ndarray) -> Grid:
    """Return a grid of unbroken layers for flat cells that step from column to column.

    A layer's thickness at a pillar is the mean, by area, over the active cells around it. So each
    layer keeps its volume, and its cells meet face to face.

    Args:
        x: The nx + 1 borders of the columns, rising or falling.
        y: The ny + 1 borders of the rows, rising or falling.
        surfaces: The depth of the top and of each layer's bottom, indexed [nz + 1, j, i].
        active: The cells to mesh.
    """
    areas = np.abs(np.outer(np.diff(y), np.diff(x))) * active.any(axis=0)
    thickness = np.diff(surfaces, axis=0).clip(0)
    of_inactive = mean_at_pillars(thickness, areas * np.isfinite(thickness))
    heights = mean_at_pillars(thickness, areas * active, of_inactive)
    top = mean_at_pillars(surfaces[0], areas * np.isfinite(surfaces[0]))
    return grid_of_nodes(x, y, top + np.insert(heights, 0, 0, axis=0).cumsum(axis=0))


def mean_at_pillars(
    values: np.ndarray, weights: np.ndarray, default: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the weighted mean over the cells around each pillar, or else the default."""

    def around(cells: np.ndarray) -> np.ndarray:
        padded = np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(1, 1)] * 2)
        rows = padded[..., 1:, :] + padded[..., :-1, :]
        return rows[..., 1:] + rows[..., :-1]

    total, weight = around(np.where(weights > 0, values, 0) * weights), around(weights)
    return np.where(weight > 0, total / np.where(weight > 0, weight, 1), default)
