"""Run the benchmarks and print their tables. Run nothing else meanwhile.

python benchmarks/run.py               the three on speed
python benchmarks/run.py NAME ...      those named, or `all`
"""

import argparse

import accuracy
import growth
import reservoirs
import speed
from harness import DATA

ON_SPEED = [speed.small_meshes, speed.against_fine, growth.scaling]
NEED_DATA = [accuracy.spe10_layers, reservoirs.reservoirs]
ON_ERRORS = [speed.headline_errors, accuracy.nine_cases, accuracy.many_blocks]
BENCHMARKS = {f.__name__: f for f in [*ON_SPEED, *ON_ERRORS, *NEED_DATA]}

parser = argparse.ArgumentParser(description="Run the benchmarks and print their tables.")
parser.add_argument("names", nargs="*", choices=[*BENCHMARKS, "all"], help="by default, on speed")
names = parser.parse_args().names or [benchmark.__name__ for benchmark in ON_SPEED]
for name in BENCHMARKS if "all" in names else names:
    if BENCHMARKS[name] in NEED_DATA and not DATA.is_dir():
        print(f"\nSkipping {name}: set PECEM_DATA to the folder of the public data.")
    else:
        BENCHMARKS[name]()
