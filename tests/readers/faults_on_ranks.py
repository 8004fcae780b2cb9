"""A faulted grid on every rank, written to the folder given as the argument."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from test_read_faults import array, corner_points, drawn

import pecem_fenicsx as pecem

comm = MPI.COMM_WORLD
surfaces, active = drawn(7)
values = 1.0 + np.arange(active.size).reshape(active.shape)
body = array("ACTNUM", active) + array("PERMX", values)
path = comm.bcast(corner_points(Path(sys.argv[1]), surfaces, body) if comm.rank == 0 else None)
shared, alone = (pecem.read_reservoir(path, among) for among in (comm, MPI.COMM_SELF))

assert np.array_equal(shared.cell_field(values).x.array, shared.kappa[0, 0].x.array)
assert len({rock.mesh.topology.index_map(0).size_global for rock in (shared, alone)}) == 1
here, whole = (
    fem.assemble_scalar(fem.form(rock.cell_field(values) * ufl.dx)) for rock in (shared, alone)
)
assert comm.allreduce(here) == pytest.approx(whole)
# Only the rank that holds this cell sees that its value is missing.
values[0, 0, 0] = np.nan
with pytest.raises(pecem.InputError, match="not finite"):
    shared.cell_field(values)
