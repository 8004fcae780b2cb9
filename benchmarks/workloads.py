"""The problems of the races. Each makes a `Race`, whose runs differ only in their data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from harness import data_file
from sample import Posed, Sample

from pecem_fenicsx.cases.catalogue import medium

WELLS = [(610, 1105), (130, 235), (1070, 235), (130, 1965), (1070, 1965)]
PERIOD, CAPACITY, SWEEP = 0.05, 1e-3, (1.0, 0.8, 1.15, 0.9)


@dataclass
class Race:
    """A problem as both sides need it.

    Attributes:
        posed: The problem, for us.
        runs: How many runs there are. The first and the last are compared.
        choose: Sets the data of a run, given its number.
        sources: The fields q_i of the load, sum_i r_i(t) q_i.
        rates: The present run's r, with a row for each saved time.
        reaction: The weak form of g without the load, if there is one.
        diffusion: The weak form of f, if that is not linear.
    """

    posed: Posed
    runs: int
    choose: Callable[[int], None]
    sources: list
    rates: np.ndarray
    reaction: ufl.Form | None = None
    diffusion: ufl.Form | None = None


def smooth(comm, cells, periods=10, nonlinear=False):
    """paper-4 at contrast 1e6, in a sweep over a factor of G. `nonlinear` takes paper-7's f."""
    s = Sample(comm, medium("complex", 1e6), cells=(cells, cells))
    for axis, at in np.ndindex(2, 2):
        s.hold(0.0, axis, at)
    source = s.by_cell(lambda x: 2 * np.pi**2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    u, dx, factor, rates = s.u, ufl.dx(degree=4), s.constant(1), np.ones((periods, 1))

    def choose(run):
        factor.value = rates[:] = SWEEP[run]

    G = factor * (5 * u**2 - 2.5 * u**4 - source * u) * dx
    diffusion = s.flux(1 + u * u) * dx if nonlinear else None
    stiff = {"f": diffusion} if nonlinear else {"F": s.F}
    posed = s.pose(0.005 * np.arange(1, periods + 1), None, G=G, **stiff)
    reaction = factor * 10 * u * (1 - u * u) * s.v * dx
    return Race(posed, len(SWEEP), choose, [source], rates, reaction, diffusion)


def nonlinear(comm, cells, periods=10):
    return smooth(comm, cells, periods, nonlinear=True)


def spe10():
    """kx and kz of SPE10 model 2, indexed [layer, y, x]."""
    with np.load(data_file("spe10/all-layers.npz")) as file:
        return file["kx"].astype(float), file["kz"].astype(float)


def with_wells(s, periods):
    """One injector and four producers, whose rates are drawn anew for every period."""
    wells = [s.patch(place, (20, 10)) for place in WELLS]
    rate, rates = s.constant(np.zeros(5)), np.empty((periods, 5))
    ends = PERIOD * np.arange(1, periods + 1)

    def choose(run):
        rates[:] = np.random.default_rng(run).uniform(size=rates.shape) * [4, -1, -1, -1, -1]

    def update(t):
        rate.value = rates[np.searchsorted(ends[:-1], t)]

    choose(0)
    G = -ufl.inner(rate, ufl.as_vector(wells)) * s.u * ufl.dx
    posed = s.pose(ends, None, ends, F=s.F, G=G, capacity=CAPACITY, update=update, changing=[])
    return Race(posed, 2, choose, wells, rates)


def schedule(comm, refine, periods=1000, layer=85):
    values = spe10()[0][layer - 1]
    return with_wells(
        Sample(comm, values, (1200, 2200), cells=(60 * refine, 220 * refine)), periods
    )


def reservoir(comm, layers, periods=1000):
    """The lowest `layers` of the model."""
    kx, kz = (field[-layers:] for field in spe10())
    return with_wells(Sample(comm, (kx, kx, kz), (1200, 2200, 2 * layers)), periods)


WORKLOADS = {make.__name__: make for make in (smooth, nonlinear, schedule, reservoir)}
