"""The entry point of the `pecem` command.

It is outside the package because importing any part of the package raises when FEniCSx is
missing, and the command should then print the remedy and no traceback.
"""

import sys


def main() -> int:
    """Run the command and return its exit status."""
    try:
        from pecem_fenicsx.cli import main as run
    except ImportError as error:
        if error.name != "pecem_fenicsx":
            raise
        print(error, file=sys.stderr)
        return 1
    return run()
