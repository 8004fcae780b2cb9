"""What a deck says of the flow between cells: PINCH, the multipliers and the named faults."""

from fnmatch import fnmatchcase

import numpy as np

from ....support.errors import InputError
from ..cornerpoint import GAP_TOLERANCE, Model, stacked_pairs
from .deck import Deck
from .vocabulary import FACE_MULTIPLIERS

_PINCH_THICKNESS = 0.001
_AXES = {"Z": 0, "K": 0, "Y": 1, "J": 1, "X": 2, "I": 2}


def bridged_cells(
    deck: Deck, model: Model, thickness: np.ndarray, too_small: np.ndarray
) -> np.ndarray:
    """Return the inactive cells across which PINCH joins the active ones.

    Args:
        thickness: That of each cell, as the deck gives it.
        too_small: The cells that MINPV removed.
    """
    active, depths = model.active, model.grid.depths.reshape(-1, 8)
    above, below = stacked_pairs(active)
    apart = below - above > active[0].size
    above, below = above[apart], below[apart]
    distance = (depths[below, :4] - depths[above, 4:]).mean(axis=1)
    if "PINCH" not in deck.settings:
        touch = distance <= GAP_TOLERANCE * np.minimum(thickness.flat[above], thickness.flat[below])
        model.note(
            above[touch],
            "touch a deeper layer across cells without thickness. As in Eclipse, no fluid passes "
            "there unless the deck has PINCH",
        )
        return np.zeros_like(active)

    def between(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(values, axis=0).ravel()
        return total[below - active[0].size] - total[above]

    counted = thickness * (~too_small | (deck.item("PINCH", 1) == "NOGAP"))
    thin = between(counted) <= deck.number("PINCH", 0, _PINCH_THICKNESS)
    thin &= distance <= deck.number("PINCH", 2, np.inf)
    if deck.item("PINCH", 3) == "ALL":
        model.note(
            above[thin & (between(thickness) > 0)],
            "are joined across inactive cells without the resistance of those, which PINCH's "
            "option ALL asks for",
        )
    borders = np.zeros(active.shape, dtype=int)
    borders.flat[above[thin] + active[0].size], borders.flat[below[thin]] = 1, -1
    bridged = np.cumsum(borders, axis=0) > 0
    if deck.item("PINCH", 4) == "ALL":
        bridged &= ~_sealed(deck, "MULTZ", bridged)
    return bridged


def walls(deck: Deck, active: np.ndarray) -> np.ndarray:
    """Return the faces whose multiplier is 0, indexed [axis, side, k, j, i]."""
    found = np.zeros((3, 2, *active.shape), dtype=bool)
    for name in FACE_MULTIPLIERS:
        found[_face(name.removeprefix("MULT"))] = _sealed(deck, name, active)
    for place, record in _sealing_faults(deck):
        try:
            limits = np.array(record[1:7], dtype=int).reshape(3, 2)[::-1]
            face = _face(record[7] or "")
            fits = bool((np.diff([[1] * 3, *limits.T, active.shape], axis=0) >= 0).all())
        except (TypeError, ValueError, LookupError):
            fits = False
        if not fits:
            raise InputError(
                f"{place}: FAULTS needs a name, six limits within the grid, and a face such as X "
                "or Y-. Correct the record."
            )
        found[face][tuple(slice(low - 1, high) for low, high in limits)] = True
    return found & active


def _face(name: str) -> tuple[int, int]:
    return _AXES[name.rstrip("+-")], int(not name.endswith("-"))


def _sealed(deck: Deck, multiplier: str, needed: np.ndarray) -> np.ndarray:
    """Tell where a multiplier is 0, and refuse any other value but 1."""
    sealed = np.zeros_like(needed)
    for name in {multiplier, f"{multiplier} in EDIT"} & set(deck.names):
        values = deck.array(name)
        valid = (values == 0) | (values == 1) | ~needed
        remedy = "Fold it into PERMX, PERMY and PERMZ, and remove it."
        deck.require(name, valid, "is not supported, and is neither 0 nor 1", remedy)
        sealed |= values == 0
    return sealed


def _sealing_faults(deck: Deck) -> list[tuple[str, list[str | None]]]:
    """Return the records of FAULTS to which MULTFLT gives 0, and refuse any other value but 1."""
    names = {record[0] or "" for _, _, record in deck.records["FAULTS"]}
    # Within a section a fault's last value counts; that of EDIT multiplies that of GRID.
    sealing: dict[tuple[str, str], bool] = {}
    for place, section, record in deck.records["MULTFLT"]:
        pattern, given = [*record, None][:2]
        try:
            value = float((given or "1").replace("D", "E"))
        except ValueError:
            raise InputError(f"{place}: MULTFLT needs a number, not {given!r}.") from None
        if value not in (0, 1):
            raise InputError(
                f"{place}: MULTFLT is not supported for values other than 0 and 1. Make the "
                "fault sealing or open, or fold the value into the permeability beside it."
            )
        if not (matches := [name for name in names if fnmatchcase(name, pattern or "")]):
            raise InputError(f"{place}: MULTFLT names {pattern}, which FAULTS lacks. Define it.")
        sealing |= {(name, section): value == 0 for name in matches}
    sealed = {name for (name, _), seals in sealing.items() if seals}
    return [(place, record) for place, _, record in deck.records["FAULTS"] if record[0] in sealed]
