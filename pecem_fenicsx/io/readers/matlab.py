"""MATLAB's `.mat` files, up to v7 through SciPy and v7.3 through h5py."""

import math
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from .files import choose_name, optional_module, reading, require_size

_INTEGER_CLASSES = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGER_CLASSES}


def read_matlab(path: Path, name: str | None) -> np.ndarray:
    """Return a variable with the indices that it has in MATLAB; a vector comes back flat."""
    with reading(path, "a MATLAB file"):
        major, _ = scipy.io.matlab.matfile_version(str(path))
        array = _read_hdf5(path, name) if major == 2 else _read_classic(path, name)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _choose(path: Path, name: str | None, shapes: dict[str, tuple[int, ...]]) -> str:
    arrays = [key for key, shape in shapes.items() if math.prod(shape) > 1]
    chosen = choose_name(path, name, arrays if arrays and name is None else list(shapes))
    require_size(path, shapes[chosen])
    return chosen


def _read_classic(path: Path, name: str | None) -> np.ndarray:
    variables = scipy.io.whosmat(str(path))
    shapes = {key: shape for key, shape, kind in variables if kind in _NUMERIC_CLASSES}
    chosen = _choose(path, name, shapes)
    with warnings.catch_warnings():
        # SciPy is changing its sparse type, and either will do.
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)
        array = scipy.io.loadmat(str(path), variable_names=[chosen])[chosen]
    return array.toarray() if scipy.sparse.issparse(array) else array


def _read_hdf5(path: Path, name: str | None) -> np.ndarray:
    h5py = optional_module("h5py", path)
    with h5py.File(path, "r") as file:
        shapes = {
            key: item.shape
            for key, item in file.items()
            if isinstance(item, h5py.Dataset)
            and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _NUMERIC_CLASSES
            and "MATLAB_empty" not in item.attrs
        }
        # MATLAB stores columns first, so HDF5 sees the axes reversed.
        return np.asarray(file[_choose(path, name, shapes)]).T
