"""MATLAB's `.mat` files, up to v7 through SciPy and v7.3 through h5py."""

import math
import warnings
from typing import IO

import numpy as np
import scipy.io
import scipy.sparse

from .files import choose_name, optional_module, require_size
from .source import Source

_INTEGER_CLASSES = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGER_CLASSES}


def is_matlab(source: Source) -> bool:
    """Tell by the header; version 4 has none, but starts with a small binary number."""
    version_4 = (
        source.suffix == ".mat" and source.head[:4].count(0) >= 2 and b"\0\0\0" in source.head[:20]
    )
    return version_4 or (source.head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"))


def read_matlab(source: Source) -> np.ndarray:
    """Return a variable with the indices that it has in MATLAB; a vector comes back flat."""
    with source.open() as file:
        major, _ = scipy.io.matlab.matfile_version(file)
        return flat_if_vector((_read_hdf5 if major == 2 else _read_classic)(source, file))


def flat_if_vector(array: np.ndarray) -> np.ndarray:
    """Return a row or a column as a list, which says nothing of the grid."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def choose_variable(source: Source, shapes: dict[str, tuple[int, ...]]) -> str:
    """Return the variable that `name` picks, or the only one that is no scalar."""
    arrays = [key for key, shape in shapes.items() if math.prod(shape) > 1]
    candidates = arrays if arrays and source.name is None else list(shapes)
    chosen = choose_name(source.path, source.name, candidates)
    require_size(source.path, shapes[chosen])
    return chosen


def _read_classic(source: Source, file: IO[bytes]) -> np.ndarray:
    variables = scipy.io.whosmat(file)
    shapes = {key: shape for key, shape, kind in variables if kind in _NUMERIC_CLASSES}
    chosen = choose_variable(source, shapes)
    with warnings.catch_warnings():
        # SciPy is changing its sparse type, and either will do.
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
        array = scipy.io.loadmat(file, variable_names=[chosen])[chosen]
    return array.toarray() if scipy.sparse.issparse(array) else array


def _read_hdf5(source: Source, stream: IO[bytes]) -> np.ndarray:
    h5py = optional_module("h5py", source.path)
    with h5py.File(stream, "r") as file:
        shapes = {
            key: item.shape
            for key, item in file.items()
            if isinstance(item, h5py.Dataset)
            and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _NUMERIC_CLASSES
            and "MATLAB_empty" not in item.attrs
        }
        # MATLAB stores columns first, so HDF5 sees the axes reversed.
        return np.asarray(file[choose_variable(source, shapes)]).T
