"""The keywords of the GRID and EDIT sections that set no array, by what they bear on.

Each is listed with its number of records: 0, 1, or LIST for records up to an empty one.
"""

import re

LIST = -1


def _keywords(flags: str, records: str, lists: str) -> dict[str, int]:
    groups = {0: flags, 1: records, LIST: lists}
    return {keyword: count for count, group in groups.items() for keyword in group.split()}


# These change neither the cells nor how fluid is stored in them or passes between them.
HARMLESS = _keywords(
    """ECHO NOECHO INIT NOGGF NOWARN WARN ENDSKIP SKIP300 OIL WATER
    GAS DISGAS VAPOIL UNIFIN UNIFOUT FMTIN FMTOUT NOSIM CART DUMPFLUX NODPPM MULTOUT MULTIN
    NOINSPEC NORSSPEC""",
    """GRIDFILE MAPAXES MAPUNITS GDORIENT COORDSYS RPTGRID RPTGRIDL RPTINIT RPTISOL MESSAGES
    FILEUNIT BOUNDARY DEBUG OPTIONS EXTRAPMS JFUNC JFUNCR FLUXTYPE PERMAVE NUMRES TOLCRIT
    PARAOPTS SOLVDIRS FLUXREG RPTRST""",
    # Aquifers joined by AQUANCON are boundary conditions.
    "AQUANCON BC BCCON AQUCT AQUFETP",
)
# These change the flow or the grid in a way that cannot be honoured, but no array of the deck.
FLOW = _keywords(
    "RADIAL SPIDER DUALPORO DUALPERM DPGRID",
    """GDFILE PINCHXY SIGMA SIGMAGD DZMTRX INRAD OUTRAD DRV DTHETAV AUTOCOAR COLLAPSE MINNNCT
    USEFLUX""",
    """MULTREGT MULTREGP NNC EDITNNC EDITNNCR AQUNUM AQUCON COARSEN AMALGAM PINCHREG
    THPRESFT ADDZCORN EQLZCORN""",
)
# These choose which cells are connected.
RULES = {"NEWTRAN", "OLDTRAN", "OLDTRANR", "NONNC"}
LOCAL_GRIDS = {"CARFIN", "RADFIN", "RADFIN4", "REFINE"}
LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"}

PROPERTIES = ("PERMX", "PERMY", "PERMZ", "PORO")
SIZES = ("DX", "DY", "DZ", "TOPS")
FACE_MULTIPLIERS = tuple(f"MULT{axis}{side}" for axis in "XYZ" for side in ("", "-"))
# Eclipse multiplies by these once for GRID, and once more for EDIT.
MULTIPLIERS = ("MULTPV", *FACE_MULTIPLIERS)
# Arrays that change the flow, and that cannot be honoured.
FLOW_ARRAYS = re.compile(
    r"TRAN.*|PORV|DEPTH|MIDS|DZNET|DR|DTHETA|PERM(R|THT|[XYZ]{2})|MULT(R|THT)-?|HM.*|SIGMAV"
)
# Arrays that are known to be such, so that their length need not be checked.
KNOWN_ARRAY = re.compile(r"PERM[XYZ]|PORO|NTG|D[XYZ]|TOPS|MINPVV|MULT(PV|[XYZ]-?)|.*NUM")


def default_of(array: str) -> float | None:
    """Return the value of the cells that a deck leaves unset, if there is one."""
    name = array.removesuffix(" in EDIT")
    return 1.0 if name in ("NTG", *MULTIPLIERS) or name.endswith("NUM") else None
