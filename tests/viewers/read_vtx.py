"""Prints every step of a .bp file as JSON. It runs apart, since DOLFINx loads another ADIOS2."""

import json
import sys

from adios2 import Stream

with Stream(sys.argv[1], "r") as file:
    steps = [
        {name: file.read(name).tolist() for name in file.available_variables()}
        for _ in file.steps()
    ]
print(json.dumps(steps))
