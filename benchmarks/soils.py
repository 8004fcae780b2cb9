"""Infiltration with no `dt` given, in the two soils of Celia, Bouloutas and Zarba (1990).

Lengths are in cm and times in s. Each column has a lens that is ten times tighter than its soil.
"""

from mpi4py import MPI

import numpy as np
import ufl
from harness import show
from sample import Sample
from stock import reference
from tolerance import HEADER, compared


def haverkamp(h):
    """The water content and the relative conductivity."""
    suction = ufl.max_value(-h, 0)
    return 0.075 + 0.212 / (1 + suction**3.96 / 1.611e6), 1 / (1 + suction**4.74 / 1.175e6)


def van_genuchten(h):
    """The same, for n = 2."""
    suction = 0.0335 * ufl.max_value(-h, 0)
    saturation = 1 / ufl.sqrt(1 + suction**2)
    return 0.102 + 0.266 * saturation, ufl.sqrt(saturation) * (1 - suction * saturation) ** 2


# The laws, the conductivity, the dry and the wet head, the rain, and the length of the run.
SOILS = {
    "haverkamp": (haverkamp, 9.44e-3, -61.5, -20.7, 3e-3, 360.0),
    "van_genuchten": (van_genuchten, 9.22e-3, -300.0, -75.0, 1e-4, 14400.0),
}
WIDTH, HEIGHT = 8, 40


def column(comm, soil, top):
    """Its top is held at the wet "head", or takes "rain" and lets nothing out."""
    laws, conductivity, dry, wet, rain, end = SOILS[soil]
    values = np.full((20, 2), conductivity)
    values[17, 0] /= 10
    s = Sample(comm, values, (WIDTH, HEIGHT), cells=(8, 160))
    water, share = laws(s.u)
    f = s.kappa * share * ufl.inner(ufl.grad(s.u + s.x[1]), ufl.grad(s.v)) * ufl.dx(degree=2)
    s.u.interpolate(lambda x: np.where(np.isclose(x[1], HEIGHT) & (top == "head"), wet, dry))
    terms = {"f": f, "storage": water}
    if top == "head":
        s.hold(wet, axis=1, at=HEIGHT)
        s.hold(dry, axis=1)
    else:
        terms["G"] = -ufl.conditional(s.x[1] > 0.999 * HEIGHT, rain, 0.0) * s.u * ufl.ds(degree=2)
    return s.pose([end / 10, end / 2, end], None, **terms)


def soils(tol=(1e-2, 1e-3)):
    """Richards' equation against stock DOLFINx with no error in time, and its water balance."""

    def rows(soil, top):
        kept = reference(column, soil, top, fixed_steps=False)
        posed = column(MPI.COMM_WORLD, soil, top)
        observe = {"water": posed.terms["storage"] * ufl.dx(degree=3)}
        for name, space in {"fine": posed.sample.V, "multiscale": posed.build()}.items():
            for each in tol:
                solution = posed.solve(space, tol=each, observe=observe)
                water = solution.observed["water"]
                fallen = SOILS[soil][4] * WIDTH * solution.step_times
                lost = abs(water - water[0] - fallen).max() / fallen[-1] if top == "rain" else "-"
                figures = compared(posed, solution, kept, each, 0.0).row()[:-1]
                yield soil, top, name, each, lost, *figures

    header = ["soil", "top", "space", "tol", "rain unaccounted for", *HEADER[:-1]]
    show(
        "Soils", header, (r for soil in SOILS for top in ("head", "rain") for r in rows(soil, top))
    )
