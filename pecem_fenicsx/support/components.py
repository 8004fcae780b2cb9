"""The scalar components of a space, and where their dofs stand in a cell.

Dofs are *unrolled*, as in `u.x.array`: those of a vector are numbered node * size + component.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem


class Component(NamedTuple):
    """One scalar of the unknown.

    Attributes:
        field: The top-level subspace that it belongs to.
        element: Its scalar UFL element.
        places: Its columns of `cell_dofs`.
    """

    field: int
    element: Any
    places: np.ndarray


def components(V: fem.FunctionSpace) -> list[Component]:
    """Those of V, in the order of u's entries."""
    element = V.ufl_element()
    places = np.arange(element.dim)
    fields = list(_sub_elements(element, places)) or [(element, places)]
    return [Component(n, *leaf) for n, field in enumerate(fields) for leaf in _leaves(*field)]


def _sub_elements(element: Any, places: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    parts, start = element.sub_elements, 0
    for number, part in enumerate(parts):
        own = slice(start, start := start + part.dim)
        yield part, places[own] if element.is_mixed else places[number :: len(parts)]


def _leaves(element: Any, places: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    found = [leaf for part in _sub_elements(element, places) for leaf in _leaves(*part)]
    return found or [(element, places)]


def cell_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """The unrolled dofs [cell, place] of all local cells, ghosts too. Do not write to them."""
    nodes, size = V.dofmap.list, V.dofmap.bs
    if size == 1:
        return nodes
    unrolled = nodes[:, :, None] * size + np.arange(size, dtype=nodes.dtype)
    return unrolled.reshape(len(nodes), nodes.shape[1] * size)
