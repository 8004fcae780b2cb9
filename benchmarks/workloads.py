"""The problems of the races. Each makes a `Race`, whose runs differ only in their data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from harness import data_file
from sample import Posed, Sample
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.catalogue import medium

WELLS = [(610, 1105), (130, 235), (1070, 235), (130, 1965), (1070, 1965)]
PERIOD, CAPACITY, SWEEP = 0.05, 1e-3, (1.0, 0.8, 1.15, 0.9)


@dataclass
class Zones:
    """The fields that are `weight` where the raster `labels` is i. They load the last component."""

    labels: np.ndarray
    weight: object = 1.0


@dataclass
class Race:
    """A problem as both sides need it.

    Attributes:
        posed: The problem, for us.
        runs: How many runs there are. The first and the last are compared.
        choose: Sets the data of a run, given its number.
        sources: The fields q_i of the load, sum_i r_i(t) q_i; or `Zones`.
        rates: The present run's r, with a row for each saved time.
        reaction: The weak form of g without the load, if there is one.
        diffusion: The weak form of f, if that is not linear.
        opened: With `Zones`, o by period in the further term sum_i o_i(t) q_i u.
        forms: The bilinear forms of the storage and of f, if there are several fields.
    """

    posed: Posed
    runs: int
    choose: Callable[[int], None]
    sources: list | Zones
    rates: np.ndarray
    reaction: ufl.Form | None = None
    diffusion: ufl.Form | None = None
    opened: np.ndarray | None = None
    forms: tuple | None = None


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


def in_periods(s, periods, set_period, changing=(), period=PERIOD, **terms):
    """The end of every period is saved, and is a break. `set_period` takes a period's number."""
    ends = period * np.arange(1, periods + 1)

    def update(t):
        set_period(np.searchsorted(ends[:-1], t))

    return s.pose(ends, None, ends, update=update, changing=list(changing), **terms)


def with_wells(s, periods):
    """One injector and four producers, whose rates are drawn anew for every period."""
    wells = [s.patch(place, (20, 10)) for place in WELLS]
    rate, rates = s.constant(np.zeros(5)), np.empty((periods, 5))

    def choose(run):
        rates[:] = np.random.default_rng(run).uniform(size=rates.shape) * [4, -1, -1, -1, -1]

    def set_period(number):
        rate.value = rates[number]

    choose(0)
    G = -ufl.inner(rate, ufl.as_vector(wells)) * s.u * ufl.dx
    posed = in_periods(s, periods, set_period, F=s.F, G=G, capacity=CAPACITY)
    return Race(posed, 2, choose, wells, rates)


def layer_85(comm, refine, tiles=(1, 1)):
    """The sample and its permeability. `tiles` repeats the layer along x and y."""
    values = np.tile(spe10()[0][84], tiles[::-1])
    rows, columns = values.shape
    cells = columns * refine, rows * refine
    return Sample(comm, values, (20 * columns, 10 * rows), cells=cells), values


def sites(values, count):
    """Labels for so many entries of the raster, drawn from its better half; -1 elsewhere."""
    better = np.random.default_rng(0).permutation(np.flatnonzero(values >= np.median(values)))
    labels = np.full(values.shape, -1)
    labels.flat[better[:count]] = np.arange(count)
    return labels


def noise(random, shape):
    """White noise on cells of 20 x 10, smoothed by a Gaussian of 150, with a deviation of one."""
    field = gaussian_filter(random.normal(size=shape), (150 / 10, 150 / 20))
    return field.ravel() / field.std()


def even_rates(random, count):
    return random.uniform(-1, 1, count)


def zone_sources(s, labels, periods, draw, loaded, **terms):
    """A race whose source, on the component `loaded`, is a zone field that `draw` renews."""
    source, rates = pecem.zone_field(s.mesh, labels), np.empty((periods, labels.max() + 1))

    def choose(run):
        random = np.random.default_rng([1, run])
        for row in rates:
            row[:] = draw(random, row.size)

    def set_period(number):
        source.value = rates[number]

    choose(0)
    posed = in_periods(s, periods, set_period, [source], G=-source * loaded * ufl.dx, **terms)
    return Race(posed, 2, choose, Zones(labels), rates)


def schedule(comm, refine, periods=1000):
    return with_wells(layer_85(comm, refine)[0], periods)


def wells(comm, refine, periods=1000, wells=100, tiles=(1, 1)):
    s, values = layer_85(comm, refine, tiles)
    labels = sites(values, wells * np.prod(tiles))
    return zone_sources(s, labels, periods, even_rates, s.u, F=s.F, capacity=CAPACITY)


def rain(comm, refine, periods=1000):
    s, values = layer_85(comm, refine)
    labels = np.arange(values.size).reshape(values.shape)

    def draw(random, _):
        return noise(random, values.shape)

    return zone_sources(s, labels, periods, draw, s.u, F=s.F, capacity=CAPACITY)


def switching(comm, refine, periods=1000):
    """Twenty wells, each of which is shut, or else open at a new pressure, in every period."""
    s, values = layer_85(comm, refine)
    labels, index = sites(values, 20), s.kappa / 200
    is_open, pressure = (pecem.zone_field(s.mesh, labels) for _ in range(2))
    opened, pressures, rates = np.empty((3, periods, 20))

    def choose(run):
        draws = np.random.default_rng([1, run]).uniform(size=(periods, 2, 20))
        opened[:], pressures[:] = draws[:, 0] < 0.7, 2 * draws[:, 1] - 1
        rates[:] = opened * pressures

    def set_period(number):
        is_open.value, pressure.value = opened[number], pressures[number]

    choose(0)
    F = s.F + is_open * index * (s.u - pressure) ** 2 / 2 * ufl.dx
    posed = in_periods(s, periods, set_period, [is_open, pressure], F=F, capacity=CAPACITY)
    return Race(posed, 2, choose, Zones(labels, index), rates, opened=opened)


def reservoir(comm, layers, periods=1000):
    """The lowest `layers` of the model."""
    kx, kz = (field[-layers:] for field in spe10())
    return with_wells(Sample(comm, (kx, kx, kz), (1200, 2200, 2 * layers)), periods)
