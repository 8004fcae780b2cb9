"""Figures. Fields are sampled on a raster, so no rank gathers the mesh."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from ..problem.fields import scalars_of
from ..support.components import components
from ..support.keys import bounding_box, owned_cells
from ..support.parallel import summed
from ..support.paths import writable, writing

_PIXELS = 400


class _Raster:
    """The pixels of a mesh's x-y plane, half-way up in 3D, and the owned cells that hold them."""

    def __init__(self, mesh: Mesh) -> None:
        lower, sides = bounding_box(mesh)
        self._comm = mesh.comm
        self.extent = (*(lower[0] + [0, sides[0]]), *(lower[1] + [0, sides[1]]))
        counts = np.maximum(_PIXELS * sides[:2] / sides[:2].max(), 40).astype(int)
        x, y = ((np.arange(n) + 0.5) / n for n in counts)
        self._shape = (len(y), len(x))
        unit = np.stack(np.broadcast_arrays(x, y[:, None], 0.501), axis=-1).reshape(-1, 3)
        points = lower + unit * sides
        tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=owned_cells(mesh))
        candidates = geometry.compute_collisions_points(tree, points)
        hits = geometry.compute_colliding_cells(mesh, candidates, points)
        self._pixels = np.flatnonzero(np.diff(hits.offsets))
        self._points, self._cells = points[self._pixels], hits.array[hits.offsets[self._pixels]]

    def images(self, function: fem.Function) -> list[np.ndarray]:
        """One for each field of a function: a scalar's values, or a vector's length."""
        by_field: dict[int, list[np.ndarray]] = {}
        parts = components(function.function_space)
        for part, scalar in zip(parts, scalars_of(function), strict=True):
            by_field.setdefault(part.field, []).append(self._image(scalar))
        return [
            own[0] if len(own) == 1 else np.ma.sqrt(sum(image**2 for image in own))
            for own in by_field.values()
        ]

    def _image(self, field: fem.Function) -> np.ndarray:
        """A scalar's values, masked outside the mesh."""
        values = np.full(np.prod(self._shape), -np.inf)
        if len(self._pixels):
            found = field.eval(self._points, self._cells)
            values[self._pixels] = found.reshape(len(self._pixels), -1)[:, 0]
        return np.ma.masked_invalid(summed(self._comm, values, MPI.MAX).reshape(self._shape))


def _figure(width: float, height: float) -> Any:
    # Matplotlib takes a while to import, and most runs draw nothing.
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained", dpi=110)


def plot_fields(
    path: str | os.PathLike, fields: Mapping[str, fem.Function], *, log: Collection[str] = ()
) -> Path:
    """Draw functions on one mesh side by side; in 3D, their middle slice. Collective.

    A vector gets a panel for each component, and a mixed function one for each subspace, in which
    a vector is drawn by its length.

    Args:
        path: The picture to write.
        fields: The functions, by title.
        log: The titles of those that get a logarithmic colour scale.
    """
    mesh = next(iter(fields.values())).function_space.mesh
    target, raster = writable(mesh.comm, path), _Raster(mesh)
    images = []
    for title, field in fields.items():
        own = raster.images(field)
        for number, image in enumerate(own):
            images.append((f"{title}[{number}]" if len(own) > 1 else title, image, title in log))
    left, right, bottom, top = raster.extent
    tall = np.clip((top - bottom) / (right - left), 0.3, 4)
    width = min(2.4, 4.6 / tall)
    with writing(mesh.comm, target):
        if mesh.comm.rank == 0:
            figure = _figure((width + 1.3) * len(images), width * tall + 0.8)
            panels = figure.subplots(1, len(images), squeeze=False)[0]
            for axes, (title, image, is_log) in zip(panels, images, strict=True):
                style = {"norm": "log", "cmap": "cividis"} if is_log else {"cmap": "viridis"}
                shown = axes.imshow(image, origin="lower", extent=raster.extent, **style)
                axes.set(title=title, xlabel="x", ylabel="y", aspect="auto", box_aspect=tall)
                figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.12 / width, 1)))
            figure.savefig(target, bbox_inches="tight")
    return target


def plot_errors(
    comm: MPI.Comm, path: Path, times: np.ndarray, errors: Mapping[str, np.ndarray]
) -> None:
    """Draw each method's relative L2 and energy errors, given as two columns, over time."""
    with writing(comm, path):
        if comm.rank == 0:
            figure = _figure(8.5, 3.2)
            for column, (axes, norm) in enumerate(
                zip(figure.subplots(1, 2), ("L2", "Energy"), strict=True)
            ):
                for (method, values), style in zip(errors.items(), ("-", "-", "o"), strict=False):
                    axes.semilogy(times, values[:, column], style, label=method, markersize=3.5)
                axes.set(xlabel="t", ylabel="relative error", title=f"{norm} error")
                axes.grid(which="both", alpha=0.25)
            axes.legend()
            figure.savefig(path)
