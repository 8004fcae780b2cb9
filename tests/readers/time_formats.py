"""Time each text format on the whole of SPE10: python time_formats.py PATH/all-layers.npz

The yardstick is numpy.loadtxt on the same numbers, written as a plain matrix.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from writers import TEXT, matrix

from pecem_fenicsx import read_field

# These hold more numbers than values, so loadtxt reads the very file.
SEVERAL_COLUMNS = {"positions": {"delimiter": ",", "skiprows": 1}, "sgems text": {"skiprows": 4}}


def seconds(read):
    start = time.process_time()
    read()
    return time.process_time() - start


if __name__ == "__main__":
    # The published values have at most four decimals.
    field = read_field(sys.argv[1], name="kx").round(4)
    with tempfile.TemporaryDirectory() as folder:
        matrix(plain := Path(folder, "plain.txt"), field)
        for kind, write in TEXT.items():
            options = write(path := Path(folder, "k.dat"), field) or {}
            read, yardstick = partial(read_field, path, **options), partial(np.loadtxt, plain)
            if kind in SEVERAL_COLUMNS:
                yardstick = partial(np.loadtxt, path, **SEVERAL_COLUMNS[kind])
            assert np.allclose(read().ravel(), field.ravel())
            ours, theirs = np.min([(seconds(read), seconds(yardstick)) for _ in range(7)], axis=0)
            print(f"{kind:15} {ours:.3f} s, loadtxt {theirs:.3f} s, ratio {ours / theirs:.2f}")
