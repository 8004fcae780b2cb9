"""Run benchmarks and print their tables. Run nothing else meanwhile.

python benchmarks/run.py                     the races
python benchmarks/run.py NAME ... [options]  those named; each takes the options that it lists
python benchmarks/run.py table --problem tide robin --tol 1e-3 --mode free
"""

import argparse
import inspect
import warnings

import accuracy
import drawn
import ensembles
import growth
import leaks
import own_fine
import races
import soils
import speed
import tolerance
from harness import MissingData, say
from sample import SPACES

import pecem_fenicsx as pecem

LISTED = [races.races, races.first_runs, races.curves, races.crossover]
LISTED += [races.krylov, races.well_counts, races.more_blocks]
LISTED += [tolerance.table, accuracy.nine_cases, accuracy.spe10_layers, accuracy.whole_schedule]
LISTED += [own_fine.fronts, own_fine.nonlinear, own_fine.flow, own_fine.recording]
LISTED += [own_fine.forchheimer, ensembles.ensemble, ensembles.calibration]
LISTED += [drawn.scenarios, drawn.drawn_members, leaks.leaks]
LISTED += [soils.soils, speed.per_step, speed.saved_space, growth.scaling]
LISTED += [races.race_references, tolerance.table_references, own_fine.hard_references]
LISTED += [accuracy.accuracy_references, ensembles.ensemble_references]
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in LISTED}
OPTIONS = {
    "problem": {"nargs": "+", "metavar": "NAME", "help": "as in the first column of its table"},
    "tol": {"nargs": "+", "type": float},
    "mode": {"nargs": "+", "choices": ["dt", "free"], "help": "with dt, or with chosen steps"},
    "race": {"nargs": "+", "choices": races.SIZES},
    "cells": {"nargs": "+", "type": int, "help": "cells a side"},
    "refine": {"nargs": "+", "type": int, "help": "the schedule's cells along one cell of SPE10"},
    "layers": {"nargs": "+", "type": int, "help": "how many of SPE10's layers, from the bottom"},
    "periods": {"nargs": "+", "type": int, "help": "the length of a race, in saved times"},
    "layer": {"nargs": "+", "type": int, "metavar": "1..85", "choices": range(1, 86)},
    "contrast": {"nargs": "+", "type": float},
    "share": {"type": float, "help": "time the fine solver on this share of the steps"},
    "whole": {"action": "store_true", "help": "a reference for every period of a large reservoir"},
    "unjudged": {"action": "store_true", "help": "skip the references, which are dear"},
    "ranks": {"nargs": "+", "type": int},
    "baseline": {"choices": ["timed", "kept"], "help": "kept: reuse the fine side's last timing"},
    "blocks": {"nargs": "+", "type": int, "help": "blocks along each axis"},
    "wells": {"nargs": "+", "type": int, "help": "how many, in the race of that name"},
    "space": {"nargs": "+", "choices": SPACES, "help": "least: one function on each block"},
    "members": {"type": int, "help": "the size of the ensemble"},
    "judged": {"type": int, "help": "how many members to judge, evenly spread"},
    "seeds": {
        "nargs": "+",
        "type": int,
        "help": "one seed, or the first and the one past the last",
    },
    "kind": {"nargs": "+", "choices": drawn.KINDS},
    "repeats": {"type": int},
}


def options_of(benchmark):
    return inspect.signature(benchmark).parameters


def main():
    listing = "\n".join(
        f"{name} {' '.join(f'--{option}' for option in options_of(benchmark))}\n"
        f"    {benchmark.__doc__.splitlines()[0]}"
        for name, benchmark in BENCHMARKS.items()
    )
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", choices=BENCHMARKS)
    for option, settings in OPTIONS.items():
        parser.add_argument(f"--{option}", default=argparse.SUPPRESS, **settings)
    given = vars(parser.parse_args())
    chosen = [BENCHMARKS[name] for name in given.pop("names") or ["races"]]
    for option in given:
        if not any(option in options_of(benchmark) for benchmark in chosen):
            parser.error(f"None of these benchmarks takes --{option}; see --help.")
    warnings.simplefilter("ignore", pecem.PecemWarning)
    for benchmark in chosen:
        try:
            benchmark(**{name: given[name] for name in given if name in options_of(benchmark)})
        except MissingData as missing:
            say(f"\nSkipping {benchmark.__name__}: {missing}")


if __name__ == "__main__":
    main()
