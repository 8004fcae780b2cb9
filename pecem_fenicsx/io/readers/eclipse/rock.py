"""The active cells of a deck, with the permeability and porosity that Eclipse would use."""

from dataclasses import replace

import numpy as np

from ....support.errors import InputError
from ..cornerpoint import GAP_TOLERANCE, Grid, Model
from ..source import Source
from .alignment import note_misalignment
from .connections import bridged_cells, walls
from .deck import Deck
from .geometry import falling_axes, read_grid
from .steps import unsupported
from .units import pore_volume_scale


def read_deck_model(source: Source) -> Model:
    """Apply NTG, MULTPV, MINPV, PINCH and the multipliers that seal.

    The porosity is PORO NTG MULTPV, and the permeability diag(PERMX NTG, PERMY NTG, PERMZ).
    """
    deck, notes = Deck(source), []
    if not deck.shape:
        raise InputError(f"{deck.path} has no DIMENS or SPECGRID. Pass the deck's main file.")
    for keyword, place in deck.obstacles.items():
        raise unsupported(place, keyword)
    grid, boxes = read_grid(deck)
    active = deck.active()
    if np.sign(grid.heights[active]).sum() < 0:
        notes.append("ZCORN falls with K, so it is taken for elevation, and z is its negative")
        grid = Grid(-grid.depths, grid.pillars * [1, 1, -1])
    thickness = grid.heights.mean(axis=-1) * (1 if boxes is None else boxes > 0)
    inverted = np.flatnonzero(active & (thickness < 0))
    active &= thickness > 0

    def values(name: str) -> np.ndarray:
        return deck.valid(name, deck.array(name), active)

    net = values("NTG")
    share = net * values("MULTPV") * values("MULTPV in EDIT")
    porosity, too_small = None, np.zeros_like(active)
    if "PORO" in deck.names:
        given = values("PORO")
        deck.require(
            "PORO", (given <= 1) | ~active, "is above 1", "Give a fraction, not a percentage."
        )
        share = porosity = given * share
        too_small = active & (share > 0) & _below_minimum(deck, grid, boxes, share)
    elif unused := sorted({"NTG", "MULTPV", "MINPV", "MINPVV"} & set(deck.places)):
        notes.append(f"without PORO there is no pore volume for {' and '.join(unused)} to act on")
    active &= (share > 0) & ~too_small
    if not active.any():
        raise InputError(f"{deck.path} has no active cell. Check ACTNUM, PORO, NTG and MINPV.")

    along_x = values("PERMX")
    permeability = [
        factor * (values(name) if name in deck.names else along_x)
        for name, factor in (("PERMX", net), ("PERMY", net), ("PERMZ", 1))
    ]
    if absent := [name for name in ("PERMY", "PERMZ") if name not in deck.names]:
        notes.append(f"PERMX stands in for {' and '.join(absent)}, which the deck lacks")
    notes += _other_rules(deck, grid, active, boxes is not None)
    model = Model(
        grid,
        active,
        np.array(permeability),
        porosity,
        walls=walls(deck, active),
        reversed_axes=falling_axes(grid.pillars),
        notes=notes,
    )
    model.note(inverted, "are upside down, and are left out")
    note_misalignment(model)
    return replace(model, bridged=bridged_cells(deck, model, thickness.clip(0), too_small))


def _below_minimum(
    deck: Deck, grid: Grid, boxes: np.ndarray | None, porosity: np.ndarray
) -> np.ndarray | bool:
    """Tell which cells have a pore volume below MINPV or MINPVV."""
    if not {"MINPV", "MINPVV"} & set(deck.places):
        return False
    least = deck.array("MINPVV") if "MINPVV" in deck.names else np.full(deck.shape, np.nan)
    least = np.nan_to_num(least, nan=deck.number("MINPV", 0, 0))
    return porosity * (grid.volumes() if boxes is None else boxes) * pore_volume_scale(deck) < least


def _other_rules(deck: Deck, grid: Grid, active: np.ndarray, block_centred: bool) -> list[str]:
    """Return a note for each keyword that asks for other connections than the mesh has."""
    if block_centred:
        stepped = "NEWTRAN" in deck.places and bool(np.ptp(grid.depths, axis=(1, 2)).any())
        return ["NEWTRAN is not honoured: a block-centred grid keeps its layers unbroken"] * stepped
    asked = sorted({"NONNC", "OLDTRAN", "OLDTRANR"} & set(deck.places))
    if not asked:
        return []
    depths = np.where(active[..., None], grid.depths, np.nan).reshape(*active.shape, 2, 2, 2)
    throws = (
        depths[:, 1:, :, :, 0] - depths[:, :-1, :, :, 1],
        depths[:, :, 1:, ..., 0] - depths[:, :, :-1, ..., 1],
    )
    rounding = GAP_TOLERANCE * grid.heights[active].mean()
    faulted = any((np.abs(throw) > rounding).any() for throw in throws)
    return [f"{name} is not honoured: cells are joined across faults" for name in asked if faulted]
