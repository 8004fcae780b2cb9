"""The units of a deck's lengths and pore volumes."""

from ....support.errors import InputError
from .deck import Deck

_METRES = {"METRES": 1.0, "METERS": 1.0, "M": 1.0, "FEET": 0.3048, "FT": 0.3048, "CM": 0.01}
# Each system's unit of length in metres, and its unit of pore volume in cubic metres.
_SYSTEMS = {"FIELD": (0.3048, 0.158987294928), "LAB": (0.01, 1e-6)}


def grid_scale(deck: Deck) -> float:
    """Return the factor that takes the grid's lengths from GRIDUNIT to the mesh's unit."""
    return _grid_unit(deck) / _mesh_unit(deck)


def pore_volume_scale(deck: Deck) -> float:
    """Return the factor that takes the mesh's volumes to the unit of MINPV."""
    return _mesh_unit(deck) ** 3 / _system(deck)[1]


def _system(deck: Deck) -> tuple[float, float]:
    return _SYSTEMS.get(deck.units or "METRIC", (1.0, 1.0))


def _mesh_unit(deck: Deck) -> float:
    """A grid file on its own has no unit system, and so keeps its lengths."""
    return _system(deck)[0] if deck.units else _grid_unit(deck)


def _grid_unit(deck: Deck) -> float:
    unit = deck.item("GRIDUNIT", 0)
    if unit is None:
        return 1.0 if "GRIDUNIT" in deck.settings else _system(deck)[0]
    if unit not in _METRES:
        raise InputError(
            f"{deck.places['GRIDUNIT']}: GRIDUNIT {unit} is unknown. Give METRES, FEET or CM."
        )
    return _METRES[unit]
