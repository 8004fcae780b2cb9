"""`python -m pecem_fenicsx`, the same as the `pecem` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
