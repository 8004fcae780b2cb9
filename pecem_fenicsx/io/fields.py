"""Reading a coefficient field from a file, whatever its format."""

import math
import operator
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from ..support.errors import InputError
from .readers.eclipse import Deck, looks_like_deck
from .readers.files import read_text, require_file, require_size
from .readers.images import read_mask
from .readers.matlab import read_matlab
from .readers.numpy_files import read_numpy
from .readers.text import parse_field

_IMAGE_SUFFIXES = {".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg", ".webp"}
_NETPBM_SUFFIXES = {".pbm", ".pgm", ".ppm"}
_MESH_SUFFIXES = {".msh", ".xdmf", ".xmf"}


def read_field(
    path: str | PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    name: str | None = None,
    values: tuple[float, float] | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Read a permeability, a porosity or a mask.

    The file may be text or CSV (plain or gzipped), NumPy, MATLAB, an image, or Eclipse
    keywords. Nothing is communicated: each rank that calls this reads the file.

    Args:
        path: The file.
        shape: `(ny, nx)` or `(nz, ny, nx)`. It is needed where the file does not tell it, and
            is checked where it does.
        name: The variable, column or keyword to read. In the SPE10 layout it is "kx" (the
            default), "ky" or "kz".
        values: What 0 and 1 of a mask become; in an image, its dark and its light pixels.
        decimal: The decimal mark of a text file, "." or ",", where the file leaves it open.

    Returns:
        Finite floats that are zero or more, indexed `[y, x]` or `[z, y, x]`.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large, or holds a value that
            is negative or not finite.
    """
    path = Path(path)
    require_file(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"{path}: `decimal` must be '.' or ',', not {decimal!r}.")
    lengths = None if shape is None else _checked_shape(path, shape)
    field = _checked_values(path, _shaped(path, _read(path, lengths, name, decimal), lengths))
    return field if values is None else _two_materials(path, field, values)


def _read(
    path: Path, shape: tuple[int, ...] | None, name: str | None, decimal: str | None
) -> np.ndarray:
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz"):
        return read_numpy(path, name)
    if suffix == ".mat":
        return read_matlab(path, name)
    if suffix in _IMAGE_SUFFIXES | _NETPBM_SUFFIXES:
        if name is not None:
            raise InputError(f"{path} is an image, which has no named arrays. Leave `name` out.")
        return read_mask(path)
    if suffix in _MESH_SUFFIXES:
        raise InputError(f"{path} is a mesh, not a field. Read it with read_mesh.")
    text = read_text(path)
    if suffix == ".grdecl" or looks_like_deck(text):
        return Deck(path, text, shape).field(name)
    return parse_field(path, text, shape, name, decimal)


def _checked_shape(path: Path, shape: Sequence[int]) -> tuple[int, ...]:
    try:
        lengths = tuple(operator.index(length) for length in shape)
    except TypeError:
        lengths = ()
    if len(lengths) not in (2, 3) or min(lengths) < 1:
        raise InputError(
            f"{path}: `shape` must be (ny, nx) or (nz, ny, nx), in whole numbers above 0, "
            f"not {shape!r}."
        )
    require_size(path, lengths)
    return lengths


def _shaped(path: Path, array: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    if shape is None:
        if array.ndim == 1 and array.size:
            raise InputError(
                f"{path} is a list of {array.size:,} values, and does not tell the grid. "
                "Give shape=(ny, nx) or shape=(nz, ny, nx)."
            )
        if array.ndim not in (2, 3) or array.size == 0:
            raise InputError(f"{path} holds an array of shape {array.shape}. Save a 2D or 3D one.")
        return array
    if array.size != math.prod(shape):
        raise InputError(
            f"{path} holds {array.size:,} values, but shape {shape} takes {math.prod(shape):,}. "
            "Correct `shape`, or check that the file is complete."
        )
    long_axes = tuple(length for length in shape if length > 1)
    if array.ndim > 1 and array.squeeze().shape != long_axes:
        raise InputError(
            f"{path} holds an array of shape {array.shape}, not {shape}. `shape` lists x last; "
            "leave it out, and transpose the result if the file has its axes in another order."
        )
    return array.reshape(shape)


def _checked_values(path: Path, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biufc" or (array.dtype.kind == "c" and array.imag.any()):
        raise InputError(f"{path} holds values of type {array.dtype}. Save real numbers.")
    field = np.array(array.real, dtype=float, order="C")
    valid = np.isfinite(field) & (field >= 0)
    if not valid.all():
        index = [int(i) for i in np.unravel_index(valid.argmin(), field.shape)]
        raise InputError(
            f"{path}, index {index}: {field[tuple(index)]} is not a finite number that is zero "
            "or more. Replace it; if the file holds logarithms, save the values themselves."
        )
    return field


def _two_materials(path: Path, mask: np.ndarray, values: tuple[float, float]) -> np.ndarray:
    try:
        pair = np.array(values, dtype=float)
    except (TypeError, ValueError):
        pair = np.empty(0)
    if pair.shape != (2,) or not (np.isfinite(pair) & (pair >= 0)).all():
        raise InputError(f"{path}: `values` must be two numbers, zero or more, not {values!r}.")
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError(f"{path} is no mask: it holds more than 0 and 1. Leave `values` out.")
    return pair[mask.astype(int)]
