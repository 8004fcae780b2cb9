"""The grid and flow packages of a MODFLOW 6 model, parsed by FloPy.

FloPy gets plain copies of the files, because it takes a factor of 0 at its word, and fails on
Fortran's repeat counts and exponents, and on the encodings and paths of Windows.
"""

import re
import shutil
import tempfile
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import InputError
from .files import listed, optional_module, require_file, require_size
from .numbers import NUMBER, to_float
from .source import Source

_FILE = r"""[ \t,]+(?:'([^'\n]*)'|"([^"\n]*)"|([^\s,]+))"""
_ENTRY = re.compile(rf"(?im)^[ \t]*([a-z]+\d?6){_FILE}")
_EXTERNAL = re.compile(rf"(?im)^[ \t]*(OPEN/CLOSE){_FILE}(.*)")
_COMMENT = re.compile(r"(?m)(^[ \t]*(#|!|//)|[ \t][#!](?![^\n]*['\"])).*")
_SUBPACKAGE = re.compile(r"(?im)^[ \t]*[a-z]+6[ \t]+FILEIN\b.*")
_FACTOR_0 = re.compile(r"(?i)\bFACTOR[ \t,]+[+-]?[0.]+(e[+-]?\d+)?(?![^\s,])")
_ODD_SPELLING = re.compile(r"[*dD+-](?<=[\d.].)")
_ODD_NUMBER = re.compile(
    rf"(?i)(?<![^\s,])(?=[^\s,]*[\d.][*d+-])(?:(\d+)\*)?({NUMBER.pattern})(?![^\s,])"
)
_WANTED = {
    "DIS6": ("delr", "delc", "top", "botm", "idomain", "xorigin", "yorigin", "angrot"),
    "NPF6": (
        *("icelltype", "k", "k22", "k33", "k22overk", "k33overk"),
        *("angle1", "angle2", "angle3"),
    ),
}
_NEEDED = ("delr", "delc", "top", "botm", "k")
# The least simulation around the two packages, so that no other one can stop FloPy.
_SIMULATION = {
    "mfsim.nam": {
        "timing": "TDIS6 time.tdis",
        "models": "GWF6 model.nam model",
        "solutiongroup 1": "IMS6 solver.ims model",
    },
    "solver.ims": {"options": ""},
    "time.tdis": {"dimensions": "NPER 1", "perioddata": "1 1 1"},
}


def read_packages(source: Source) -> tuple[dict[str, np.ndarray], set[str]]:
    """Return the variables that DIS and NPF set, in lower case, and the types of all packages."""
    root, entries = _model_entries(source)
    if kinds := {"DISV6", "DISU6"} & entries.keys():
        raise InputError(
            f"{source.path}: the grid is unstructured ({listed(sorted(kinds))}), and only DIS6 is "
            "read. Mesh the outline with Gmsh, and use read_mesh."
        )
    if not _WANTED.keys() <= entries.keys():
        raise InputError(
            f"{source.path} names no MODFLOW 6 flow model with DIS6 and NPF6. Pass mfsim.nam; "
            "convert a model of an older MODFLOW with mf5to6."
        )
    mf6 = optional_module("flopy.mf6", source.path, "modflow")
    with tempfile.TemporaryDirectory() as folder:
        copies = _PlainCopies(root, Path(folder))
        packages = "\n".join(f"{kind} {copies.of(root / entries[kind][0])}" for kind in _WANTED)
        for name, blocks in (_SIMULATION | {"model.nam": {"packages": packages}}).items():
            text = "".join(f"BEGIN {key}\n{body}\nEND {key}\n" for key, body in blocks.items())
            Path(folder, name).write_text(text)
        try:
            model = mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model()
        except Exception as error:
            raise _unreadable(source.path, getattr(error, "data_element", None)) from error
        variables = _variables(source.path, model)
    if absent := [name.upper() for name in _NEEDED if name not in variables]:
        raise InputError(
            f"{source.path}: the model does not set {listed(absent)}. Check that its DIS6 and NPF6 "
            "files are complete."
        )
    return variables, {*entries, *_entries(Source(root / entries["NPF6"][0]))}


def _model_entries(source: Source) -> tuple[Path, dict[str, list[str]]]:
    """Return the folder in which paths start, and the flow model's files by their type."""
    path, entries = source.path, _entries(source)
    if "GWF6" not in entries:
        folders = path.resolve().parents
        return next((f for f in folders[:3] if (f / "mfsim.nam").is_file()), path.parent), entries
    if len(models := entries["GWF6"]) > 1:
        raise InputError(
            f"{path} has {len(models)} flow models. Pass the name file of one: {listed(models)}."
        )
    return path.parent, _entries(Source(path.parent / models[0]))


def _entries(source: Source) -> dict[str, list[str]]:
    entries: dict[str, list[str]] = {}
    for entry in _ENTRY.finditer(source.text):
        entries.setdefault(entry[1].upper(), []).append(_file_name(entry))
    return entries


def _file_name(entry: re.Match[str]) -> str:
    return (entry[2] or entry[3] or entry[4] or "").replace("\\", "/")


def _variables(path: Path, model: Any) -> dict[str, np.ndarray]:
    grid, variables = model.dis, {}
    shape = tuple(size.get_data() for size in (grid.nlay, grid.nrow, grid.ncol))
    require_size(path, shape)
    for package, names in zip((grid, model.npf), _WANTED.values(), strict=True):
        for name in names:
            try:
                if (data := getattr(package, name)).has_data():
                    variables[name] = np.array(data.array)
            except Exception as error:
                raise _unreadable(path, name) from error
            # FloPy lets a layered array end early.
            if name in variables and data.structure.layered and variables[name].shape != shape:
                raise _unreadable(path, name)
    return variables


def _unreadable(path: Path, variable: str | None) -> InputError:
    return InputError(
        f"{path}: FloPy cannot read {variable.upper() if variable else 'DIS6 or NPF6'}. Check that "
        "each array has one number a cell, and that MODFLOW 6 accepts the model."
    )


class _PlainCopies:
    """Copies of a package and of the files that it opens, in a folder of their own."""

    def __init__(self, root: Path, folder: Path) -> None:
        self._root, self._folder, self._numbers = root, folder, count()

    def of(self, path: Path, binary: bool = False, package: bool = True) -> str:
        """Return the name of a file's copy."""
        copy = self._folder / f"file_{next(self._numbers)}"
        if binary:
            require_file(path)
            shutil.copyfile(path, copy)
            return copy.name
        text = Source(path).text
        if package:
            text = _EXTERNAL.sub(self._reference, _SUBPACKAGE.sub("", _COMMENT.sub("", text)))
        text = _with_plain_numbers(path, text)
        copy.write_text(_FACTOR_0.sub("FACTOR 1", text) if package else text, "ascii", "replace")
        return copy.name

    def _reference(self, entry: re.Match[str]) -> str:
        copy = self.of(self._root / _file_name(entry), "BINARY" in entry[5].upper(), package=False)
        return f"OPEN/CLOSE {copy}{entry[5]}"


def _with_plain_numbers(path: Path, text: str) -> str:
    total = 0

    def spelt_out(word: re.Match[str]) -> str:
        nonlocal total
        repeats = int(word[1] or 1)
        require_size(path, [total := total + repeats])
        return " ".join([f"{to_float(word[2]):.17g}"] * repeats)

    return _ODD_NUMBER.sub(spelt_out, text) if _ODD_SPELLING.search(text) else text
