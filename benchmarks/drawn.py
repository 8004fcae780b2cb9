"""The scenarios of tests/scenarios.py and the models of tests/drawn_models.py, by the dozen."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from cache import cached, key
from harness import clocked, measure, say, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import scenarios as drawing
from drawn_models import DrawnModel

# Of every fifteen seeds, one has a large mesh and one runs on two ranks.
KINDS = {"small": range(13), "two-ranks": [13], "large": [14]}


def played(seeds, large):
    """Each seed's outcome. A failure is reported at once, in case a later scenario hangs."""
    outcomes = []
    for seed in seeds:
        s = drawing.draw(seed, large)
        name = f"scenario-{seed}-{key(drawing)}"
        true = cached(name, lambda s=s: drawing.reference(s)) if large else None
        try:
            outcome = drawing.play(s, true=true)
            outcomes.append(vars(outcome) | {"holds": outcome.holds})
            failure = None if outcome.holds else outcome
        except Exception as error:
            failure = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        if failure and MPI.COMM_WORLD.rank == 0:
            print(f"Seed {seed} ({drawing.described(s)}): {failure}", file=sys.stderr, flush=True)
    return {"outcomes": outcomes}


def scenarios(seeds=(0, 300), kind=tuple(KINDS)):
    """Drawn scenarios against stock DOLFINx. Of 300, twenty are large and twenty on two ranks."""
    span = range(*seeds) if len(seeds) > 1 else seeds

    def row(name, chosen):
        ranks, large = 2 if name == "two-ranks" else 1, name == "large"
        found, seconds = clocked(measure, played, ranks, seeds=chosen, large=large)
        outcomes = found["outcomes"]

        def column(figure):
            return [outcome[figure] for outcome in outcomes] or [float("nan")]

        counts = len(chosen), sum(one["holds"] for one in outcomes), len(chosen) - len(outcomes)
        beyond = sum(max(one["excess"], one["gauge_excess"]) > 1 for one in outcomes)
        worst = max(column("excess")), max(column("gauge_excess")), min(column("honesty"))
        return (
            name,
            *counts,
            beyond,
            *worst,
            sum(one["fine_steps"] > 0 for one in outcomes),
            seconds,
        )

    groups = {name: [seed for seed in span if seed % 15 in KINDS[name]] for name in kind}
    rows = [row(name, chosen) for name, chosen in groups.items() if chosen]
    header = ["kind", "drawn", "hold", "crashed", "beyond tol", "worst error / tol", "of a gauge"]
    show("Scenarios", [*header, "stated / true, least", "with fine steps", "seconds"], rows)
    say("\nA scenario holds within 2 tol, if it states half of each error that is above tol / 10.")


def drawn_members(seeds=(0, 70)):
    """Six members of each drawn forward model, the last unlike the rest; and two Jacobians."""

    def row(seed):
        drawn, errors, slopes, fine_steps = DrawnModel(seed), [], [], 0
        model = drawn.model()
        for number in range(6):
            theta = drawn.member(is_unlike=number == 5)
            errors += [drawn.errors(model, theta)] if number in (0, 3, 4, 5) else []
            model(theta)
            fine_steps += model.solution.stats.fine_steps
            slopes += [drawn.jacobian_error(model, theta)] if number > 3 else []
        return seed, drawn.kind, drawn.tol, *np.max(errors, axis=0), max(slopes), fine_steps

    header = ["seed", "data", "tol", "states", "gauges", "stated", "Jacobian", "fine steps"]
    span = range(*seeds) if len(seeds) > 1 else seeds
    show("Drawn forward models: the largest errors over tol", header, map(row, span))
