"""Is `tol` kept, and is the stated error true? These run in the calling process, or its ranks."""

import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from harness import say, show
from norms import Measure, places
from problems import PROBLEMS
from stock import reference

HEADER = ["error / tol", "with saved scales", "stated / true, least", "greatest", "of maxima"]
HEADER += ["fine steps", "rejected", "added", "steps", "CPU s"]


@dataclass
class Verdict:
    """A run beside its reference. `harsh` is its worst error over the saved states' own scales."""

    tol: float
    true: np.ndarray
    stated: np.ndarray
    harsh: float
    stats: object
    seconds: float

    @property
    def excess(self):
        return self.true.max() / self.tol

    @property
    def ratios(self):
        """Stated over true, wherever the true error is large enough to matter."""
        matters = self.true > self.tol / 10
        return self.stated[matters] / self.true[matters]

    def row(self):
        ratios, stats = self.ratios, self.stats
        spread = [ratios.min(), ratios.max()] if ratios.size else ["-", "-"]
        of_maxima = self.stated.max() / max(self.true.max(), 1e-300)
        counts = [stats.fine_steps, stats.rejected, stats.corrections, stats.steps]
        return [self.excess, self.harsh / self.tol, *spread, of_maxima, *counts, self.seconds]


def stated_at(solution, times):
    return solution.errors[[abs(np.asarray(solution.times) - t).argmin() for t in times]]


def judged(posed, space, kept, tol, **options):
    """Solve, and compare with a kept reference."""
    start = time.process_time()
    solution = posed.solve(space, tol=tol, **options)
    return compared(posed, solution, kept, tol, time.process_time() - start)


def compared(posed, solution, kept, tol, seconds):
    measure = Measure(posed.sample.u, posed.sample.kappa)
    references = kept["states"][:, places(posed.sample.V)]
    states = [solution.at(t).x.array.copy() for t in posed.times]
    true = measure.errors(states, references, kept["scales"])
    harsh = measure.errors(states, references, measure.saved_scales(references)).max()
    return Verdict(tol, true, stated_at(solution, posed.times), harsh, solution.stats, seconds)


def attempt(verdicts, run, *arguments, **options):
    """The row of one run, whose verdict joins the list. A crash is a row too."""
    try:
        verdicts.append(run(*arguments, **options))
    except Exception as error:
        verdicts.append(None)
        return [f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"]
    return verdicts[-1].row()


def summarise(verdicts):
    """A crashed run counts as outside every bound."""
    ran, total = [verdict for verdict in verdicts if verdict], len(verdicts)
    say(f"\nRuns: {total}, of which {total - len(ran)} crashed.")
    if not ran:
        return
    for factor in 1, 2:
        within = sum(verdict.excess <= factor for verdict in ran)
        say(f"Within {factor} x tol: {within} ({within / total:.1%}).")
    say(f"The worst error is {max(verdict.excess for verdict in ran):.3g} x tol.")
    if (ratios := np.concatenate([verdict.ratios for verdict in ran])).size:
        close = np.count_nonzero((ratios >= 0.5) & (ratios <= 2))
        say(f"Saved times with an error above tol / 10: {ratios.size}.")
        say(f"Stated within a factor of 2: {close}; from {ratios.min():.3g} to {ratios.max():.3g}.")
    say(f"Runs with fine steps: {sum(verdict.stats.fine_steps > 0 for verdict in ran)}.")


def table(problem=PROBLEMS, tol=(1e-2, 1e-3, 1e-4), mode=("dt", "free"), blocks=None):
    """Varied small problems at three tolerances, with `dt` and without."""
    verdicts, spaces = [], {}

    def run(name, fixed_steps, tolerance):
        kept = reference(PROBLEMS[name], fixed_steps=fixed_steps)
        if name not in spaces:
            spaces.clear()
            posed = PROBLEMS[name](MPI.COMM_WORLD)
            counts = blocks and np.resize(blocks, posed.sample.mesh.topology.dim).tolist()
            spaces[name] = posed, posed.build(counts)
        posed, space = spaces[name]
        return judged(posed, space, kept, tolerance, dt=posed.dt if fixed_steps else None)

    rows = (
        [name, steps, f"{each:.0e}", *attempt(verdicts, run, name, steps == "dt", each)]
        for name in problem
        for steps in mode
        for each in tol
    )
    show("Tolerances", ["problem", "steps", "tol", *HEADER], rows)
    summarise(verdicts)


def table_references(problem=PROBLEMS, mode=("dt", "free")):
    """Compute the table's references ahead, and show how far those without `dt` have settled."""

    def row(name, steps):
        start = time.process_time()
        kept = reference(PROBLEMS[name], fixed_steps=steps == "dt")
        return name, steps, float(kept["doubt"]), time.process_time() - start

    rows = (row(name, steps) for steps in mode for name in problem)
    show("References", ["problem", "steps", "last change", "CPU s"], rows)
