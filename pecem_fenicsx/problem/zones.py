"""Fields that hold one number a zone, so that a solver need not read their cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..support.errors import InputError


class _Numbers(np.ndarray):
    """The numbers of a zone field, or a view of some. Writing to them writes its cells."""

    field: "ZoneField | None" = None

    def __array_finalize__(self, source: Any) -> None:
        is_view = isinstance(source, _Numbers) and np.may_share_memory(self, source)
        self.field = source.field if is_view else None

    def __setitem__(self, key: Any, values: Any) -> None:
        super().__setitem__(key, values)
        self._written()

    def fill(self, value: Any) -> None:
        self[...] = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        targets = options.get("out", inputs[:1] if method == "at" else ())
        if "out" in options:
            options["out"] = tuple(map(np.asarray, targets))
        plain = (np.asarray(x) if isinstance(x, _Numbers) else x for x in inputs)
        result = getattr(ufunc, method)(*plain, **options)
        for target in targets:
            if isinstance(target, _Numbers):
                target._written()
        return result

    def _written(self) -> None:
        if self.field is not None:
            self.field.fill_cells()


class ZoneField(fem.Function):
    """What `zone_field` returns.

    Its cells are left unwritten until something takes hold of them: a form, an expression, or a
    reader of `x`. That may look at them unseen, so they follow every change from then on.

    Attributes:
        labels: The zone of each local cell, or -1.
        numbers: The values, as a plain array. `fill_cells` must follow a write to it.
        core: The compiled function, to be told from others but not to be read.
    """

    _is_held = True

    def __init__(self, mesh: Mesh, labels: np.ndarray, count: int) -> None:
        cellwise = fem.functionspace(mesh, ("DG", 0))
        super().__init__(cellwise, name="zones")
        self.labels, self.numbers, self._filled = labels, np.zeros(count), np.zeros(count)
        by_dof = np.empty(len(labels), np.intp)
        by_dof[cellwise.dofmap.list[:, 0]] = labels
        self._dofs = slice(None) if (by_dof >= 0).all() else np.flatnonzero(by_dof >= 0)
        self._zones, self._is_held = by_dof[self._dofs], False

    def _hold(self) -> None:
        if not self._is_held:
            self._is_held = True
            self.fill_cells()

    @property
    def _cpp_object(self) -> Any:
        self._hold()
        return self.core

    @_cpp_object.setter
    def _cpp_object(self, core: Any) -> None:
        self.core = core

    @property
    def name(self) -> str:
        """As a Function's. To ask for it takes no hold of the cells."""
        return self.core.name

    @name.setter
    def name(self, name: str) -> None:
        self.core.name = name

    @property
    def x(self) -> la.Vector:
        """The values on the cells."""
        self._hold()
        return super().x

    @property
    def value(self) -> np.ndarray:
        """One number a zone. It is read and set as the value of a Constant is."""
        view = self.numbers.view(_Numbers)
        view.field = self
        return view

    @value.setter
    def value(self, values: ArrayLike) -> None:
        try:
            np.copyto(self.numbers, np.asarray(values))
        except (TypeError, ValueError):
            raise InputError(
                f"A field of {len(self.numbers)} zones takes one real number, or one for each "
                f"zone, not an array of shape {np.shape(values)}."
            ) from None
        self.fill_cells()

    def fill_cells(self) -> None:
        """Bring the DG0 values up to date, for whatever assembles them."""
        if self._is_held and not np.array_equal(self.numbers, self._filled):
            self._filled[:] = self.numbers
            self.x.array[self._dofs] = self.numbers.take(self._zones)


def common_zones(fields: Sequence[ZoneField]) -> tuple[np.ndarray, np.ndarray]:
    """The zones on which all the fields are constant, numbered alike on all ranks.

    Returns:
        The zone of each local cell, and each field's label [field, zone].
    """
    comm = fields[0].function_space.mesh.comm
    of_cell, labels = np.zeros(len(fields[0].labels), np.int64), np.zeros((0, 1), int)
    for field in fields:
        width = len(field.numbers) + 1
        pairs = of_cell * width + field.labels + 1
        names = np.unique(np.concatenate(comm.allgather(np.unique(pairs))))
        of_cell = names.searchsorted(pairs)
        labels = np.vstack([labels[:, names // width], names % width - 1])
    return of_cell, labels
