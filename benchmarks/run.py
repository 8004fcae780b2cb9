"""Run benchmarks and print their tables. Run nothing else meanwhile.

python benchmarks/run.py                     the races
python benchmarks/run.py NAME ... [options]  those named; each takes the options that it lists
python benchmarks/run.py table --problem tide robin --tol 1e-3 --mode free
"""

import argparse
import inspect
import warnings

import growth
import tolerance
from harness import MissingData, say
from problems import PROBLEMS

import pecem_fenicsx as pecem

LISTED = [tolerance.table, tolerance.table_references, growth.scaling]
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in LISTED}
OPTIONS = {
    "problem": {"nargs": "+", "metavar": "NAME", "choices": PROBLEMS},
    "tol": {"nargs": "+", "type": float},
    "mode": {"nargs": "+", "choices": ["dt", "free"], "help": "with dt, or with chosen steps"},
    "blocks": {"nargs": "+", "type": int, "help": "blocks along each axis"},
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
    chosen = [BENCHMARKS[name] for name in given.pop("names") or ["table"]]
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
