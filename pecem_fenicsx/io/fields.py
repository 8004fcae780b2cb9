"""Reading a coefficient field from a file, whatever its format."""

import math
import operator
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..support.errors import InputError
from ..support.parallel import warn
from .readers.files import fault_of, listed, require_size
from .readers.formats import read_array
from .readers.source import Source


def read_field(
    path: str | PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    name: str | None = None,
    values: Sequence[float] | Mapping[float, float] | None = None,
    decimal: str | None = None,
    missing: float | None = None,
    format: str | None = None,
    signed: bool = False,
) -> np.ndarray:
    """Read a permeability, a porosity, a mask or a field of labels.

    The content tells the format: text or CSV, GSLIB, SGeMS, an ESRI grid, a MODFLOW array, VTK,
    NumPy, MATLAB, Octave, an image, a GeoTIFF, XDMF, or Eclipse keywords or binary records,
    perhaps compressed. Nothing is communicated: each rank that calls this reads the file.

    Args:
        path: The file.
        shape: `(ny, nx)` or `(nz, ny, nx)`. It is needed where the file does not tell it, and
            is checked where it does.
        name: The variable, column or keyword to read. In the SPE10 layout it is "kx" (the
            default), "ky" or "kz".
        values: What the labels become: one value for each, from the lowest or darkest up, or a
            mapping from label to value.
        decimal: The decimal mark of a text file, "." or ",", where the file leaves it open.
        missing: The value of cells that the file marks as having none. By default they get 0,
            with a warning.
        format: What the file is, where it could mean two things; the error names the choices.
        signed: Allow negative values, as in elevations, heads or logarithms.

    Returns:
        Finite floats, indexed `[y, x]` or `[z, y, x]`.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large, or holds a value that
            is not finite, or negative without `signed`.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"{path}: `decimal` must be '.' or ',', not {decimal!r}.")
    lengths = None if shape is None else _checked_shape(path, shape)
    given = list(values.values()) if isinstance(values, Mapping) else values
    materials = np.empty(0) if given is None else _checked_numbers(path, "values", given, signed)
    fill = 0.0 if missing is None else _checked_numbers(path, "missing", [missing], signed)[0]
    source = Source(path, lengths, name, decimal, format, len(materials), signed)
    array = _shaped(path, read_array(source), lengths)
    field, absent = _real(path, np.ma.getdata(array)), np.ma.getmaskarray(array)
    if values is not None:
        keys = list(values) if isinstance(values, Mapping) else None
        field[~absent] = _relabelled(path, field[~absent], materials, keys)
    if absent.any():
        field[absent] = fill
        if missing is None:
            source.notes.append(f"{absent.sum():,} cells have no data, and get 0. Set `missing`")
    _require_valid(path, field, signed)
    for note in source.notes:
        warn(MPI.COMM_SELF, f"{path}: {note}.")
    return field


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


def _checked_numbers(path: Path, option: str, given: Sequence[float], signed: bool) -> np.ndarray:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not numbers.size or not _valid(numbers, signed).all():
        raise InputError(
            f"{path}: `{option}` takes finite numbers, zero or more unless signed=True, "
            f"not {given!r}."
        )
    return numbers


def _real(path: Path, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biufc" or (array.dtype.kind == "c" and array.imag.any()):
        raise InputError(f"{path} holds values of type {array.dtype}. Save real numbers.")
    return np.require(array.real, float, ["C", "W", "E"])


def _valid(numbers: np.ndarray, signed: bool) -> np.ndarray:
    return np.isfinite(numbers) & (signed | (numbers >= 0))


def _require_valid(path: Path, field: np.ndarray, signed: bool) -> None:
    valid = _valid(field, signed)
    if not valid.all():
        index = [int(i) for i in np.unravel_index(valid.argmin(), field.shape)]
        value = field[tuple(index)]
        raise InputError(f"{path}, index {index}: {value} {fault_of(value)}.")


def _relabelled(
    path: Path, labels: np.ndarray, materials: np.ndarray, keys: list[float] | None
) -> np.ndarray:
    found = np.unique(labels).tolist()
    if keys is None:
        # Labels 0, 1, 2, ... keep their places even if one of them does not occur.
        counting = set(found) <= set(range(len(materials)))
        keys = list(range(len(materials))) if counting else found
    if len(keys) != len(materials) or not set(found) <= set(keys) or not np.isfinite(found).all():
        raise InputError(
            f"{path} is no mask of {len(materials)} materials: it has {len(found):,} labels "
            f"({listed([f'{label:g}' for label in found[:99]])}). Give `values` one number for "
            "each, or leave it out."
        )
    by_label = dict(zip(keys, materials, strict=True))
    return np.array([by_label[label] for label in found])[np.searchsorted(found, labels)]
