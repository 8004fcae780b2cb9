"""The table of the formats that hold a field. The content chooses one, whatever the suffix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from . import sgems, tiff
from .eclipse.binary import is_eclipse_binary, read_eclipse_binary
from .eclipse.fields import is_deck, read_deck_field
from .esri import is_esri, read_esri
from .files import listed, reading
from .gslib import is_gslib, read_gslib
from .images import is_image, read_image
from .matlab import is_matlab, read_matlab
from .modflow import is_modflow, read_modflow
from .modflow_binary import is_modflow_binary, read_modflow_binary
from .numpy_files import read_numpy
from .octave import is_octave, read_octave
from .source import Source
from .text import read_table
from .vtk_legacy import is_legacy_vtk, read_legacy_vtk
from .vtk_xml import is_vtk_xml, read_vtk_xml
from .xdmf import is_xdmf
from .xdmf_fields import read_xdmf_field


class Format(NamedTuple):
    """A format of fields.

    Attributes:
        names: The values of `format` that choose it.
        kind: What messages call such a file.
        matches: Tells whether a file is of this format.
        read: Returns the array, masked where the file has no value; a list is flat.
    """

    names: tuple[str, ...]
    kind: str
    matches: Callable[[Source], bool]
    read: Callable[[Source], np.ndarray]


def _starts(*magic: bytes) -> Callable[[Source], bool]:
    return lambda source: source.head.startswith(magic)


# The first match reads the file, so binary formats come before any that decodes it as text.
FORMATS = (
    Format((), "a NumPy file", _starts(b"\x93NUMPY", b"PK\3\4"), read_numpy),
    Format((), "a TIFF file", _starts(*tiff.MAGIC), tiff.read_tiff),
    Format((), "an image", is_image, read_image),
    Format((), "an SGeMS grid", _starts(sgems.MAGIC), sgems.read_sgems),
    Format((), "a MATLAB file", is_matlab, read_matlab),
    Format((), "a binary Eclipse file", is_eclipse_binary, read_eclipse_binary),
    Format((), "a binary MODFLOW array", is_modflow_binary, read_modflow_binary),
    Format((), "a legacy VTK file", is_legacy_vtk, read_legacy_vtk),
    Format((), "a VTK XML file", is_vtk_xml, read_vtk_xml),
    Format((), "an XDMF file", is_xdmf, read_xdmf_field),
    Format(("octave",), "an Octave text file", is_octave, read_octave),
    Format(("esri",), "an ESRI grid", is_esri, read_esri),
    Format(("eclipse", "opm"), "an Eclipse deck", is_deck, read_deck_field),
    Format(("modflow",), "a MODFLOW array", is_modflow, read_modflow),
    Format(("gslib",), "a GSLIB file", is_gslib, read_gslib),
    Format(("table", "matrix", "xyz"), "a table", lambda source: True, read_table),
)
# Files that hold no field that can be read, by their first bytes, with the remedy.
_OTHERS = {
    b"$MeshFormat": "a mesh, not a field. Read it with read_mesh",
    b"Octave-1-": "in Octave's binary format. Save it with save -v7 or save -text",
    b"\x89HDF": "an HDF5 file. Pass its .xdmf file, or save the array as .npy",
    b"%%MatrixMarket": "in the Matrix Market format. Read it with scipy.io.mmread",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}


def read_array(source: Source) -> np.ndarray:
    """Read the file in the format that the user named, or else in the first that matches."""
    names = ["grey", *(name for entry in FORMATS for name in entry.names)]
    if source.format not in (None, *names):
        raise InputError(f"{source.path}: `format` must be one of: {listed(names)}.")
    for magic, what in _OTHERS.items():
        if source.head.startswith(magic):
            raise InputError(f"{source.path} is {what}.")
    named = (entry for entry in FORMATS if source.format in entry.names)
    with reading(source.path, "a field"):
        entry = next(named, None) or next(entry for entry in FORMATS if entry.matches(source))
    with reading(source.path, entry.kind):
        return entry.read(source)
