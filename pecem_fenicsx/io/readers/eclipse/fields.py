"""One array of a deck, whether or not its grid can be meshed."""

import re

import numpy as np

from ....support.errors import InputError
from ..files import choose_name, listed
from ..source import Source
from .deck import Deck
from .geometry import falling_axes
from .units import grid_scale
from .vocabulary import MULTIPLIERS, PROPERTIES, SIZES

_ALIASES = {"KX": "PERMX", "KY": "PERMY", "KZ": "PERMZ"}
_TELLTALE = re.compile(
    r"[ \t]*(RUNSPEC|GRID[ \t=-]*$|DIMENS|SPECGRID|INCLUDE|EQUALS"
    r"|PERM[XYZ]|PORO|ACTNUM|NTG|MAPAXES|COORD|ZCORN|TOPS|NOECHO|BOX)(?![\w,;])",
    re.IGNORECASE,
)
_ANY_KEYWORD = re.compile(r"[A-Z][A-Z0-9_]+[ \t]*(--.*)?")
_CLOSING_SLASH = re.compile(r"/((?<![a-zA-Z/]/)[ \t]*($|--)|(?<=[\d'] /)\s)", re.MULTILINE)


def is_deck(source: Source) -> bool:
    """Tell Eclipse keywords from a table, which may have PERMX as its header but has no '/'."""
    if source.suffix == ".grdecl":
        return True
    text, lines = source.text, [line.text[:200] for line in source.first_lines]
    if "/" not in text:
        return False
    if any(map(_TELLTALE.match, lines)):
        return bool(_CLOSING_SLASH.search(text, text.index("/")))
    first = next((line for line in lines if not line.lstrip().startswith("--")), "")
    return bool(_ANY_KEYWORD.fullmatch(first)) and re.sub(
        "--.*", "", text[-4000:]
    ).rstrip().endswith("/")


def read_deck_field(source: Source) -> np.ndarray:
    """Return the array that `name` picks, by default PERMX, with x and y running upwards."""
    deck = Deck(source)
    names = [name for name in deck.names if name not in SIZES and " " not in name]
    name = source.name and _ALIASES.get(source.name.upper(), source.name.upper())
    if name is None and "PERMX" in names:
        name = "PERMX"
    elif name is None and {"DX", "DXV", "ZCORN"} & set(deck.places):
        others = f", or set `name` to one of: {listed(names)}" if names else ""
        raise InputError(f"{deck.path} does not set PERMX. Read the deck that does{others}.")
    name = choose_name(deck.path, name, names if name is None else deck.names)
    values = deck.array(name)
    if name in PROPERTIES and not (np.isfinite(values) & (values >= 0)).all():
        values = deck.valid(name, values, deck.active())
    factors = [key for key in names if key in ("NTG", *MULTIPLIERS) and key != name]
    factors += ["MULTFLT"] * bool(deck.records["MULTFLT"])
    if name in SIZES:
        values *= grid_scale(deck)
    if name in PROPERTIES and (unused := [*factors, *deck.obstacles]):
        source.notes.append(f"this is {name} as the deck sets it, without {listed(unused)}")
    return np.flip(values, _falling_axes(source, deck))


def _falling_axes(source: Source, deck: Deck) -> tuple[int, ...]:
    """Return the axes along which the pillars run west or south."""
    try:
        pillars = deck.geometry("COORD")
    except InputError:
        source.notes.append("COORD is damaged, so I and J are taken to run east and north")
        return ()
    if pillars is None:
        return ()
    axes = falling_axes(pillars.reshape(deck.shape[1] + 1, deck.shape[2] + 1, 2, 3))
    if letters := " and ".join("KJI"[axis] for axis in axes):
        source.notes.append(f"the array is reversed in {letters}, along which COORD falls")
    return axes
