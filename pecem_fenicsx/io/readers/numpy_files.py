"""NumPy's `.npy` and `.npz` files."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ...support.errors import InputError
from .files import choose_name, require_size
from .source import Source


def read_numpy(source: Source) -> np.ndarray:
    """Return the array of a `.npy` file, or the one that `name` picks from a `.npz` file."""
    path = source.path
    with source.open() as file:
        if not source.head.startswith(b"PK"):
            source.require_no_name("a .npy file")
            return _read_array(path, file)
        with zipfile.ZipFile(file) as archive:
            names = [item[:-4] for item in archive.namelist() if item.endswith(".npy")]
            with archive.open(f"{choose_name(path, source.name, names)}.npy") as member:
                return _read_array(path, member)


def _read_array(path: Path, file: IO[bytes]) -> np.ndarray:
    npy = np.lib.format
    major, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        raise InputError(
            f"{path} holds values of type {dtype}, not numbers; pickled objects are never "
            "loaded. Save the field with np.save(path, np.asarray(field, float))."
        )
    require_size(path, shape)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
