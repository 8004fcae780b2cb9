from itertools import groupby

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.meshes import read_reservoir
from pecem_fenicsx.support.errors import InputError, PecemWarning

HEAD = "RUNSPEC\nTITLE\nGRID of a test\nDIMENS\n3 1 2 /\nOIL\nTABDIMS\n1* 2 /\nGRID\n"
PERMX = "PERMX\n1 2 3 4 5 6 /\n"
ROCK = PERMX + "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\n"
SIZES = "DXV\n1 2 4 /\nDY\n3*10 /\nDZV\n1 3 /\n"
PILLARS = (
    "COORD\n" + "".join(f"{x} {y} 0 {x + 2} {y} 2\n" for y in (0, 1) for x in range(4)) + "/\n"
)
# The first column lies one layer deeper than the others.
THROWN = " ".join(f"2*{depth + 1} 4*{depth}" for depth in (0, 0, 1, 1, 1, 1, 2, 2)) + " /\n"
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def write(folder, text, name="model.data"):
    (folder / name).write_text(text)
    return folder / name


def corners(reservoir):
    geometry = reservoir.mesh.geometry
    return geometry.x[geometry.dofmaps[0]][np.argsort(reservoir.mesh.topology.original_cell_index)]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("permx -- mD\n2*1.0D+01 -- a / in a comment\n4*.5/ 7\n", [10, 10, 0.5, 0.5, 0.5, 0.5]),
        (PERMX + "MULTIPLY\n'PERMX' 10 2 3 2* 2 2 /\nPERMX 2 /\n/\n", [1, 2, 3, 4, 100, 120]),
        (
            PERMX + "BOX\n1 1 1 1 1 2 /\nPERMX\n8 1* /\nENDBOX\nADD\nPERMX 1 /\n/",
            [9, 3, 4, 5, 6, 7],
        ),
        ("EQUALS\nPERMY 7 /\nFIPNUM 1 /\nNTG 1 /\n/\nCOPY\nPERMY PERMX /\n/\n", [7] * 6),
        (PERMX + "SKIP\nPERMX\n6*0 /\nENDSKIP\nPROPS\nINCLUDE\nabsent /\n", [1, 2, 3, 4, 5, 6]),
        ("PERMX  2019 core study, mD / x\n6*3 /\n=======\n", [3] * 6),
        ("EDIT=====\nEQUALS   kv/kh is 1\nPERMX 2 * * * * * * /\n/\n", [2] * 6),
        ("BOX\n4* 1 1 /\nPERMX\n1, 2, 3 /\nENDBOX\n", [1, 2, 3] * 2),
        (PERMX + "PERMX\n* 9 * 2* 9/\n", [1, 9, 3, 4, 5, 9]),
        ("FACIES\n3*1 3*2 /\nCOPY\nFACIES PERMX /\n/\n", [1, 1, 1, 2, 2, 2]),
        (PERMX + "PORO\n1 /\nZCORN\n0 /\nCOPYBOX\nPORO /\n/\n", [1, 2, 3, 4, 5, 6]),
        (PERMX + "CARFIN\nA 6*1 2 1 1 /\nPERMX\n2*9 /\nENDFIN\n", [1, 2, 3, 4, 5, 6]),
        ("PORO\n3*0 3*0.5 /\nOPERATE\nPERMX 6* SLOG PORO 1 2 /\n/\n", [10] * 3 + [100] * 3),
        (PERMX + "  These came from the 2019 study.\n", [1, 2, 3, 4, 5, 6]),
        ("ACTNUM\n0 5*1 /\nPERMX\n-999 5*2 /\n", [0, 2, 2, 2, 2, 2]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*this is PERMX as the deck sets it")
def test_keywords(tmp_path, body, expected):
    field = read_field(write(tmp_path, HEAD + body))
    assert field.shape == (2, 1, 3) and field.ravel().tolist() == expected


@pytest.mark.parametrize(("format", "last_layer"), [("eclipse", [7, 5, 6]), ("opm", [7, 7, 7])])
def test_format_decides_a_partly_defaulted_box(tmp_path, format, last_layer):
    path = write(tmp_path, HEAD + PERMX + "EQUALS\nPERMX 9 1 1 /\nPERMX 7 4* 2 2 /\n/\n")
    assert read_field(path, format=format).ravel().tolist() == [9, 2, 3, *last_layer]


def test_a_field_is_read_from_a_model_that_cannot_be_meshed(tmp_path):
    body = PILLARS + "ZCORN\n" + THROWN + "MULTZ\n6*0.1 /\nNNC\n6*1 5 /\n/\n" + PERMX
    with pytest.warns(PecemWarning, match="without MULTZ, NNC"):
        assert read_field(write(tmp_path, HEAD + body)).ravel().tolist() == [1, 2, 3, 4, 5, 6]


def test_a_keyword_file_takes_its_size_from_shape(tmp_path):
    path = write(tmp_path, ROCK + "MULTIPLY\nPERMZ 2 /\n/\n", "perm.inc")
    assert read_field(path, shape=(2, 3), name="kz").tolist() == [[2, 4, 6], [8, 10, 12]]
    with pytest.raises(InputError, match="shape="):
        read_field(path)


@pytest.mark.parametrize(
    "spelling", ["'sub/a.inc' /", "sub/a.inc/", "'sub\\a.inc'\n/", "SUB/A.INC /"]
)
def test_nested_includes(tmp_path, spelling):
    (tmp_path / "sub").mkdir()
    write(tmp_path, "INCLUDE\nb.inc /\n", "sub/a.inc")
    write(tmp_path, PERMX, "sub/b.inc")
    assert read_field(write(tmp_path, f"{HEAD}INCLUDE\n{spelling}\n")).sum() == 21


@pytest.mark.parametrize(("files", "fan", "message"), [(20, 1, "deeper"), (12, 4, "1000 INCLUDEs")])
def test_include_limits(tmp_path, files, fan, message):
    for level in range(files):
        write(tmp_path, f"INCLUDE\n{level + 1}.inc /\n" * fan, f"{level}.inc")
    write(tmp_path, "", f"{files}.inc")
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "0.inc")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("PERMX\n5*1 /\n", "line 11: PERMX has 5 values"),
        ("PERMX\n7*1 /\n", "line 11: PERMX has 7 values"),
        ("PERMX\n99999999999*1 /\n", "above the limit"),
        ("PERMX\n6*1\n", "ends inside PERMX"),
        ("PERMX\n6*1\nPORO\n6*1 /\n", "line 12: PERMX needs a finite number, not 'PORO'"),
        ("PERMX\n5*1 -1 /\n", "negative in cell I=3, J=1, K=2"),
        ("PERMX\n1* 5*1 /\n", "no finite value in cell I=1, J=1, K=1"),
        (PERMX + "MULTIREG\nPERMX 2 1 /\n/\n", "line 13: MULTIREG uses FLUXNUM"),
        (PERMX + "IMPORT\n'more.bin' /\n", "line 12: IMPORT is not supported"),
        (PERMX + "SCALEK\n2 /\n", "line 12: SCALEK is not supported"),
        (PERMX + "COPYBOX\nPERMX 1 1 1 1 1 1 2 2 1 1 1 1 /\n/\n", "COPYBOX is not supported"),
        (PERMX + "FIPNUM\n6*1\nPERMX\n6*1 /\n", "line 14: FIPNUM needs .* not 'PERMX'"),
        (PERMX + "PERMX\nnan 5*1 /\n", "line 13: PERMX needs a finite number"),
        (PERMX + "ADD\nPERMX 1 1 1 /\nPERMX 1 4* 2 2 /\n/\n", "as in Eclipse.* or .*as in OPM"),
        ("INCLUDE\n'$ROCK/a.inc' /\n", "alias in PATHS"),
        (PERMX + "PINCH\nMULTIPLY\nPERMX 2 /\n/\n", "PINCH is still open"),
        (PERMX + "BOX\n1 4 1 1 1 1 /\n", "I from 1 to 4"),
        ("COPY\nPERMY PERMX /\n/\n", "PERMY, which has no values yet"),
        ("INCLUDE\nmodel.data /\n", "includes itself"),
        ("INCLUDE\nabsent.inc /\n", "absent.inc is missing"),
        ("SPECGRID\n9999 9999 9999 /\n", "above the limit"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, body, message):
    with pytest.raises(InputError, match=rf"model\.data.*{message}"):
        read_field(write(tmp_path, HEAD + body))


def test_a_dipping_grid_keeps_its_sizes_and_drops_inactive_cells(tmp_path):
    body = SIZES + "TOPS\n100.5 102 105 /\nACTNUM\n1 0 4*1 /\nPORO\n5*0.2 0 /\n"
    reservoir = read_reservoir(write(tmp_path, HEAD + ROCK + body), MPI.COMM_SELF)
    cells = corners(reservoir)
    assert np.allclose(cells[:, 0], [[0, 0, 100], [3, 0, 103], [0, 0, 101], [1, 0, 102]])
    assert np.allclose(cells[:, 7], [[1, 10, 102], [7, 10, 108], [1, 10, 105], [3, 10, 107]])
    assert reservoir.porosity.x.array.tolist() == [0.2] * 4


def test_corner_points_follow_slanted_pillars(tmp_path):
    path = write(tmp_path, HEAD + ROCK + PILLARS + "ZCORN\n12*0 24*1 12*2 /\n")
    reservoir = read_reservoir(path, MPI.COMM_SELF)
    assert np.allclose(corners(reservoir)[5, [0, 7]], [[3, 0, 1], [5, 1, 2]])
    assert reservoir.porosity is None


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (ROCK + SIZES + "MULTZ\n6*0.1 /\n", "MULTZ is not supported"),
        (ROCK + SIZES + "EDIT\nMULTIPLY\nTRANX 2 /\n/\n", "TRANX is not supported"),
        (ROCK + SIZES + "MULTFLT\nF1 0.1 /\n/\n", "MULTFLT is not supported"),
        (ROCK + SIZES + "CARFIN\nA 6*1 2 2 2 /\nENDFIN\n", "CARFIN is not supported"),
        (ROCK, "does not set DX"),
        (ROCK + SIZES + "DX\n3*1 3*2 /\n", "DX varies with J or K"),
        (ROCK + SIZES + "TOPS\n3*0 3*5 /\n", "gap or an overlap"),
        (ROCK + SIZES + "ACTNUM\n6*0 /\n", "no active cell"),
        (ROCK + SIZES + "PORO\n6*20 /\n", "not a percentage"),
        (ROCK + SIZES + "DZ\n-1 5*1 /\n", "DZ is negative"),
        (ROCK + SIZES + "DX\n0 2 4 /\n", "DX is not above 0"),
        (ROCK + SIZES + "GRIDUNIT\nYARDS /\n", "GRIDUNIT YARDS is unknown"),
        (ROCK + SIZES + "NNC\n1 1 1 3 1 2 5 /\n/\n", "NNC is not supported"),
        (ROCK + SIZES + "MULTFLT\nF1 0 /\n/\n", "names F1, which FAULTS lacks"),
        (ROCK + SIZES + "FAULTS\nF 4 4 4*1 X /\n/\nMULTFLT\nF 0 /\n/\n", "within the grid"),
    ],
)
def test_reservoir_refusals(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        read_reservoir(write(tmp_path, HEAD + body), MPI.COMM_SELF)


@quick
@given(
    field=arrays(float, array_shapes(min_dims=3, max_dims=3), elements=st.floats(0, 1e30)),
    gap=st.sampled_from([" ", "\t", "\n", "\r\n", " -- it's 2*3 /\n"]),
)
def test_repeat_counts_round_trip(tmp_path_factory, field, gap):
    runs = [f"{len(list(run))}*{value!r}" for value, run in groupby(field.ravel().tolist())]
    words = ["DIMENS", *map(str, field.shape[::-1]), "/\nPERMX", *runs, "/"]
    assert np.array_equal(read_field(write(tmp_path_factory.getbasetemp(), gap.join(words))), field)


WORDS = "PERMX ACTNUM COPY EQUALS MULTIPLY BOX INCLUDE DIMENS ZCORN DXV / / 1 -2 6*1 2* 0*1 ' '' --"


@quick
@given(st.lists(st.sampled_from(WORDS.split()), max_size=12))
def test_any_words_give_a_valid_field_or_an_input_error(tmp_path_factory, words):
    try:
        field = read_field(write(tmp_path_factory.getbasetemp(), HEAD + PERMX + "\n".join(words)))
    except InputError as error:
        assert "model.data" in str(error)
    else:
        assert field.shape == (2, 1, 3) and field.min() >= 0
