"""True errors with the default options, on the cases and on SPE10. These run under mpiexec too."""

import time

from mpi4py import MPI

import entrants
import numpy as np
import ufl
from harness import clocked, show
from norms import places
from sample import Sample
from stock import reference
from tolerance import HEADER, Verdict, attempt, compared, judged, stated_at, summarise
from workloads import spe10

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.catalogue import BLOCKS, CASES, medium


def case(comm, name, contrast):
    """A case, written out again for plain DOLFINx, and saved at ten equal times."""
    kind = CASES[name]
    s = Sample(comm, medium(kind.medium, contrast))
    for axis, at in np.ndindex(2, 2):
        s.hold(0.0, axis, at)
    u, dx = s.u, ufl.dx(degree=4)
    if kind.source == "smooth":
        source = s.by_cell(lambda x: 2 * np.pi**2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    else:
        source = 1000 * s.patch((0.33, 0.45), 0.02)
    terms = {"G": -source * u * dx}
    if kind.reaction == "cubic":
        terms["G"] += (5 * u**2 - 2.5 * u**4) * dx
    elif kind.reaction == "cosine":
        a1 = s.by_cell(lambda x: 2 * np.cos(20 * np.pi * x[0]) * np.cos(20 * np.pi * x[1]))
        terms["g"] = -(1 + ufl.cos(a1 * u)) * s.v * dx
    if kind.diffusion == "linear":
        terms["F"] = s.F
    elif kind.diffusion == "p = 3":
        terms["F"] = s.kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) ** 1.5 / 3 * dx
    else:
        terms["f"] = s.flux(1 + u**2 if kind.diffusion == "1 + u^2" else 2 + ufl.cos(u)) * dx
    return s.pose(0.005 * np.arange(1, 11), 0.05 / kind.steps, **terms)


def nine_cases(problem=CASES, contrast=(1e4,)):
    """The nine cases and the p-Laplacian, with the paper's steps and blocks."""

    def row(name, level):
        kept, posed = (
            reference(case, name, level, fixed_steps=True),
            case(MPI.COMM_WORLD, name, level),
        )
        sample = posed.sample
        solution = posed.solve(posed.build(BLOCKS), dt=posed.dt)
        verdict, stats = compared(posed, solution, kept, 1e-2, 0.0), solution.stats
        last = sample.u.copy()
        last.x.array[: len(places(sample.V))] = kept["states"][-1, places(sample.V)]
        last.x.scatter_forward()
        at_end = pecem.relative_errors(solution.u, last, sample.kappa)[1]
        errors = at_end, verdict.stated[-1], verdict.true.max(), verdict.stated.max()
        counts = stats.unknowns, stats.promoted, stats.fine_steps
        return name, f"{level:.0e}", *counts, *(100 * error for error in errors)

    header = ["case", "contrast", "functions", "promoted", "fine steps", "energy error at T, %"]
    header += ["stated, %", "worst of ten saves, %", "stated, %"]
    show("The cases", header, (row(name, level) for level in contrast for name in problem))


def pumping_test(comm, values):
    s = Sample(comm, values, (1200, 2200))
    s.hold(0.0)
    G = s.patch((610, 1105), (20, 10)) * s.u * ufl.dx
    return s.pose([0.01, 0.02, 0.05, 0.2, 1], 0.01, F=s.F, G=G, capacity=1e-3)


def spe10_layers(layer=range(1, 86), tol=(1e-2,), blocks=(6, 22)):
    """A pumping test on each layer of SPE10."""
    verdicts, kx = [], spe10()[0]

    def run(values, tolerance):
        kept = reference(pumping_test, values, fixed_steps=True)
        posed = pumping_test(MPI.COMM_WORLD, values)
        return judged(posed, posed.build(blocks), kept, tolerance, dt=posed.dt)

    rows = ([n, each, *attempt(verdicts, run, kx[n - 1], each)] for n in layer for each in tol)
    show("A pumping test on SPE10's layers", ["layer", "tol", *HEADER], rows)
    summarise(verdicts)


def whole_schedule(tol=(1e-2,), periods=(1000,), blocks=None):
    """The schedule race on the unrefined layer, judged at every saved time."""
    verdicts = []
    spe10()

    def run(length, tolerance):
        course = {"name": "schedule", "refine": 1, "periods": length}
        race = entrants.make(course)
        posed, times = race.posed, race.posed.times
        space, start = posed.build(blocks), time.process_time()
        solution = posed.solve(space, tol=tolerance)
        seconds = time.process_time() - start
        true = entrants.true_errors(
            course, tolerance, race, 0, np.arange(length), lambda n: solution.at(times[n]).x.array
        )
        stated = stated_at(solution, times)
        return Verdict(tolerance, true, stated, true.max(), solution.stats, seconds)

    rows = ([n, each, *attempt(verdicts, run, n, each)] for n in periods for each in tol)
    show("The schedule on layer 85, at all its saves", ["periods", "tol", *HEADER], rows)
    summarise(verdicts)


def accuracy_references(layer=range(1, 86), problem=CASES, contrast=(1e4,)):
    """Compute the references of spe10_layers and nine_cases ahead."""

    def rows():
        kx = spe10()[0]
        for n in layer:
            yield f"layer {n}", clocked(reference, pumping_test, kx[n - 1], fixed_steps=True)[1]
        for level in contrast:
            for name in problem:
                yield (
                    f"{name}, {level:.0e}",
                    clocked(reference, case, name, level, fixed_steps=True)[1],
                )

    show("References", ["problem", "seconds"], rows())
