"""Which cells of a model exchange fluid, and the nodes that they share for it."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..readers.cornerpoint import CORNERS, GAP_TOLERANCE, Grid, Model, stacked_pairs

# A bridge's resistance, as a share of that between the centres of the cells that it joins.
_BRIDGE_RESISTANCE = 1e-3
# Beside a cell that is this many times as permeable, a cell counts as a seal.
_SEALING_CONTRAST = 300


def face(axis: int, side: int) -> np.ndarray:
    """Return the corners of a cell's near (0) or far (1) face along K, J or I."""
    return np.flatnonzero(CORNERS[:, axis] == side).astype(np.int32)


def gaps(grid: Grid, axis: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return how far the near corners of `after` lie below the far ones of `before`.

    What rounding explains is returned as 0. Cells are given by their flat index.
    """
    depths, heights = grid.depths.reshape(-1, 8), grid.heights.reshape(-1, 4).min(axis=1)
    found = depths[after[:, None], face(axis, 0)] - depths[before[:, None], face(axis, 1)]
    rounding = GAP_TOLERANCE * np.maximum(heights[before], heights[after])
    return np.where(np.abs(found) <= rounding[:, None], 0.0, found)


def meet(grid: Grid, axis: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell whether the far faces of some cells are the near faces of others."""
    return ~gaps(grid, axis, before, after).any(axis=1)


def joined(model: Model, axis: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell which of these touching cells are to share the nodes between them."""
    conducts, dead = model.permeability[2 - axis] > 0, ~model.permeability.any(axis=0)
    # Impermeable cells are joined to one another, so that they form bodies and not dust.
    alike = (conducts.flat[before] & conducts.flat[after]) | (dead.flat[before] & dead.flat[after])
    if axis == 0:
        alike &= unbroken(model, before, after)
    return alike & ~walled(model, axis, before, after)


def walled(model: Model, axis: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell which of these touching cells have a wall between them."""
    if model.walls is None:
        return np.zeros(len(before), dtype=bool)
    return model.walls[axis, 1].flat[before] | model.walls[axis, 0].flat[after]


def unbroken(model: Model, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Tell whether fluid may pass all the cells between two of one column."""
    passable = model.active & (model.permeability[2] > 0)
    if model.bridged is not None:
        passable |= model.bridged
    barriers = np.cumsum(~passable, axis=0).ravel()
    return barriers[below - model.active[0].size] == barriers[above]


def sand_against_shale(model: Model, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell which of these cells lie across a fault from one that is a seal beside them."""
    one, other = _level_permeability(model)[np.array([before, after])]
    contrast = np.maximum(one, other) > _SEALING_CONTRAST * np.minimum(one, other)
    return contrast & _thrown(model, before, after)


def with_bridges(model: Model) -> Model:
    """Fill each bridged gap with a cell that stores nothing and conducts only along z."""
    above, below = stacked_pairs(model.active)
    plane = model.active[0].size
    wanted = (below - above > plane) & joined(model, 0, above, below)
    wanted &= (model.permeability[2].flat[above] > 0) & (
        gaps(model.grid, 0, above, below).max(axis=1) > 0
    )
    if not wanted.any():
        return model
    above, below = above[wanted], below[wanted]
    bridges = above + plane
    grid = model.grid._replace(depths=model.grid.depths.copy())
    depths = grid.depths.reshape(-1, 8)
    depths[bridges, :4] = depths[above, 4:]
    depths[bridges, 4:] = np.maximum(depths[below, :4], depths[above, 4:])

    heights, permeability = grid.heights.mean(axis=-1).ravel(), model.permeability.copy()
    resistance = sum(heights[cells] / permeability[2].flat[cells] / 2 for cells in (above, below))
    is_bridge = np.zeros(model.active.shape, dtype=bool)
    is_bridge.flat[bridges] = True
    permeability[:, is_bridge] = 0
    permeability[2].flat[bridges] = heights[bridges] / (_BRIDGE_RESISTANCE * resistance)
    return replace(
        model,
        grid=grid,
        active=model.active | is_bridge,
        permeability=permeability,
        porosity=None if model.porosity is None else np.where(is_bridge, 0, model.porosity),
    )


class SharedNodes:
    """Each cell starts with copies of its own nodes, and loses them at faces that fluid crosses."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._links: list[np.ndarray] = []
        self._cells: list[np.ndarray] = []
        self._walls: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, axis: int, before: np.ndarray, after: np.ndarray, copies: np.ndarray) -> None:
        """Take in touching cells, with their copies of the nodes, indexed [side, pair, node]."""
        passes = joined(self._model, axis, before, after)
        self._links.append(copies[:, passes].reshape(2, -1))
        self._cells.append(np.array([before, after])[:, passes].repeat(copies.shape[2], axis=1))
        wall = walled(self._model, axis, before, after)
        self._walls.append((before[wall], copies[:, wall]))

    def of_copies(self, count: int) -> np.ndarray:
        """Return the node that each copy becomes, and note the walls that hold nothing back."""
        links, cells = (np.concatenate(parts, axis=1) for parts in (self._links, self._cells))
        nodes = _components(links, count)
        # A wedge has one copy for its top and its bottom at its tip, and may give up the bottom.
        stacked = (cells[1] - cells[0]) % self._model.active[0].size == 0
        may_part = _thrown(self._model, *cells) | stacked & np.isin(links[0], links[1, stacked])
        if may_part.any():
            bypass = _bypasses(links, _level_permeability(self._model)[cells], nodes)
            nodes = _components(links[:, ~(may_part & bypass)], count)
        leaking = [
            np.setdiff1d(cells, cells[np.not_equal(*nodes[copies]).any(axis=1)])
            for cells, copies in self._walls
        ]
        self._model.note(
            np.concatenate(leaking),
            "have a sealed face that holds nothing back, since their neighbours join all its "
            "nodes. A seal must be two cells wide and high, or reach the boundary",
        )
        return nodes


def _bypasses(links: np.ndarray, permeability: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Tell which links run through a seal, at a node of sands that share no face there.

    Two sands meet along an edge where a throw is a whole layer, and at the tip of a shale wedge.
    Nodes that both shared would carry as much as an open face, however tight the shale.
    """
    node, most = nodes[links[0]], np.zeros(len(nodes))
    np.maximum.at(most, node, permeability.max(axis=0))
    sand = _SEALING_CONTRAST * permeability > most[node]
    bodies = _components(links[:, sand.all(axis=0)], len(nodes))
    one_of_each = np.unique(bodies[links[sand]], return_index=True)[1]
    counts = np.bincount(nodes[links[sand][one_of_each]], minlength=len(nodes))
    return ~sand.all(axis=0) & (counts[node] > 1)


def _thrown(model: Model, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell which pairs of cells differ in both their layer and their column."""
    layers, columns = np.divmod([before, after], model.active[0].size)
    return (layers[0] != layers[1]) & (columns[0] != columns[1])


def _level_permeability(model: Model) -> np.ndarray:
    return model.permeability[:2].max(axis=0).ravel()


def _components(links: np.ndarray, count: int) -> np.ndarray:
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
