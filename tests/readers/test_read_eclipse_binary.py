import sys

import numpy as np
import pytest
import resfo

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError, PecemWarning

# More values than one record of 1,000 holds.
FIELD = np.random.default_rng(0).integers(1, 999, (5, 14, 23)).astype("f4")
ACTIVE = FIELD > 100
HEADER = np.array([0] * 8 + [23, 14, 5, ACTIVE.sum()] + [0] * 83, "i4")
GRID_HEADER = np.array([1, 23, 14, 5] + [0] * 96, "i4")


def write(path, *records, kind=resfo.Format.UNFORMATTED):
    resfo.write(path, [(name.ljust(8), np.ravel(values)) for name, values in records], kind)
    return path


@pytest.mark.parametrize("kind", resfo.Format)
def test_the_arrays_of_an_init_file_cover_the_cells_with_pore_volume(tmp_path, kind):
    records = [("INTEHEAD", HEADER), ("PORV", FIELD * ACTIVE), ("PERMX", FIELD[ACTIVE])]
    path = write(tmp_path / "A.INIT", *records, ("DEPTH", -FIELD[ACTIVE]), kind=kind)
    assert np.array_equal(read_field(path, missing=7), np.where(ACTIVE, FIELD, 7))
    with pytest.warns(PecemWarning, match="cells have no data"):
        assert np.array_equal(read_field(path, name="depth", signed=True), -FIELD * ACTIVE)
    with pytest.raises(InputError, match=r"one of: PORV, PERMX, DEPTH\."):
        read_field(path, name="PORO")
    with pytest.raises(InputError, match=r"shape \(5, 14, 23\)"):
        read_field(path, shape=(5, 23, 14))


@pytest.mark.filterwarnings("ignore:.*cells have no data")
def test_a_restart_file_takes_its_active_cells_from_the_grid_beside_it(tmp_path):
    steps = [[("INTEHEAD", HEADER), ("PRESSURE", n * FIELD[ACTIVE])] for n in (1, 2)]
    path = write(tmp_path / "A.UNRST", *steps[0], *steps[1])
    with pytest.raises(InputError, match="INIT and EGRID files beside it"):
        read_field(path, name="PRESSURE:1")
    grid = write(tmp_path / "A.EGRID", ("GRIDHEAD", GRID_HEADER), ("ACTNUM", ACTIVE.astype("i4")))
    assert np.array_equal(read_field(path, name="PRESSURE:1"), 2 * FIELD * ACTIVE)
    assert np.array_equal(read_field(grid), ACTIVE)


def test_a_grid_that_runs_south_is_reversed_as_its_deck_is(tmp_path):
    pillars = [(i, -j, z) for j in range(15) for i in range(24) for z in (0.0, 1.0)]
    write(tmp_path / "a.egrid", ("GRIDHEAD", GRID_HEADER), ("COORD", pillars))
    path = write(tmp_path / "a.init", ("INTEHEAD", HEADER), ("PERMX", FIELD))
    with pytest.warns(PecemWarning, match="reversed in J"):
        assert np.array_equal(read_field(path), FIELD[:, ::-1])


def test_local_grids_are_left_out(tmp_path):
    local = [("LGR", ["WELL    "]), ("INTEHEAD", HEADER // 2), ("PERMX", FIELD[0])]
    path = write(tmp_path / "A.INIT", ("INTEHEAD", HEADER), ("PERMX", FIELD), *local)
    with pytest.warns(PecemWarning, match="local grids"):
        assert np.array_equal(read_field(path), FIELD)


def test_a_bare_keyword_needs_its_shape_and_all_its_records(tmp_path):
    path = write(tmp_path / "k.bgrdecl", ("PORO", FIELD))
    assert np.array_equal(read_field(path, shape=FIELD.shape), FIELD)
    for shape, message in (
        (None, "Give shape"),
        ((2, 2), "1,610 values"),
        ((90, 90), "1,610 values"),
    ):
        with pytest.raises(InputError, match=message):
            read_field(path, shape=shape)
    path.write_bytes(path.read_bytes()[:4032])
    with pytest.raises(InputError, match="complete"):
        read_field(path, shape=FIELD.shape)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    path = write(tmp_path / "k.bgrdecl", ("PORO", FIELD))
    monkeypatch.setitem(sys.modules, "resfo", None)
    with pytest.raises(InputError, match=r"pecem-fenicsx\[eclipse\]"):
        read_field(path)
