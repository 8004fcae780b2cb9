"""Reading a coefficient field from a file."""

from os import PathLike
from pathlib import Path

import numpy as np

from .readers import text
from .readers.files import read_text


def read_field(
    path: str | PathLike[str], *, shape: tuple[int, ...] | None = None, name: str | None = None
) -> np.ndarray:
    """Read a text file into an array indexed `[y, x]` or `[z, y, x]`."""
    path = Path(path)
    field = text.parse_field(path, read_text(path), shape, name, None)
    return field if shape is None else field.reshape(shape)
