"""The active cells of a deck, with the permeability and porosity that Eclipse would use."""

from typing import NamedTuple

import numpy as np

from ....support.errors import InputError
from ..cornerpoint import Grid
from ..source import Source
from .connections import hexahedra
from .deck import Deck
from .geometry import read_grid
from .steps import unsupported
from .vocabulary import FACE_MULTIPLIERS

_METRES = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
# The unit of length of each system, and its unit of pore volume in cubic metres.
_UNITS = {"FIELD": ("FEET", 0.158987294928), "LAB": ("CM", 1e-6)}


class Rock(NamedTuple):
    """Hexahedra, with PERMX, PERMY, PERMZ and perhaps PORO for each."""

    points: np.ndarray
    cells: np.ndarray
    properties: dict[str, np.ndarray]


def read_rock(source: Source) -> Rock:
    """Apply NTG, MULTPV and MINPV, and mesh the cells that are left.

    The porosity is PORO NTG MULTPV, and the permeability diag(PERMX NTG, PERMY NTG, PERMZ).
    """
    deck = Deck(source)
    if not deck.shape:
        raise InputError(f"{deck.path} has no DIMENS or SPECGRID. Pass the deck's main file.")
    for keyword, place in deck.obstacles.items():
        raise unsupported(place, keyword)
    grid, boxes = read_grid(deck)
    active = deck.active() & grid.heights.any(axis=-1)

    def values(name: str) -> np.ndarray:
        return deck.valid(name, deck.array(name), active)

    net = values("NTG")
    share = net * values("MULTPV") * values("MULTPV in EDIT")
    properties, too_small = {}, np.zeros_like(active)
    if "PORO" in deck.names:
        porosity = values("PORO")
        deck.require(
            "PORO", (porosity <= 1) | ~active, "is above 1", "Give a fraction, not a percentage."
        )
        share = properties["PORO"] = porosity * share
        too_small = active & (share > 0) & _below_minimum(deck, grid, boxes, share)
    elif unused := sorted({"NTG", "MULTPV", "MINPV", "MINPVV"} & set(deck.places)):
        source.notes.append(
            f"without PORO there is no pore volume for {' and '.join(unused)} to act on"
        )
    active &= (share > 0) & ~too_small
    if not active.any():
        raise InputError(f"{deck.path} has no active cell. Check ACTNUM, PORO, NTG and MINPV.")
    for name in deck.names:
        if name.split()[0] in FACE_MULTIPLIERS:
            remedy = "Fold it into PERMX, PERMY and PERMZ, and remove it."
            neutral = (deck.array(name) == 1) | ~active
            deck.require(name, neutral, "is not supported, and differs from 1", remedy)

    along_x = values("PERMX")
    for name, factor in (("PERMX", net), ("PERMY", net), ("PERMZ", 1)):
        properties[name] = factor * (values(name) if name in deck.names else along_x)
    if absent := [name for name in ("PERMY", "PERMZ") if name not in deck.names]:
        source.notes.append(f"PERMX stands in for {' and '.join(absent)}, which the deck lacks")
    permeable = np.array([properties[f"PERM{axis}"] > 0 for axis in "ZYX"])
    points, cells = hexahedra(deck, grid, active, too_small, permeable)
    return Rock(points, cells, {name: array[active] for name, array in properties.items()})


def _below_minimum(
    deck: Deck, grid: Grid, boxes: np.ndarray | None, porosity: np.ndarray
) -> np.ndarray | bool:
    """Tell which cells have a pore volume below MINPV or MINPVV."""
    if not {"MINPV", "MINPVV"} & set(deck.places):
        return False
    least = deck.array("MINPVV") if "MINPVV" in deck.names else np.full(deck.shape, np.nan)
    least = np.nan_to_num(least, nan=deck.number("MINPV", 0, 0))
    length, volume = _UNITS.get(deck.units, ("METRES", 1.0))
    length = [*deck.settings.get("GRIDUNIT", []), None][0] or length
    if length not in _METRES:
        raise unsupported(deck.places["GRIDUNIT"], f"GRIDUNIT {length}")
    return (
        porosity * (grid.volumes() if boxes is None else boxes) * (_METRES[length] ** 3 / volume)
        < least
    )
