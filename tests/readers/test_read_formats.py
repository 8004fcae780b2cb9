import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from writers import BINARY, BY_LIBRARIES, TEXT, plane

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError, PecemWarning

WRITERS = TEXT | BINARY | BY_LIBRARIES
FIELD = [[1.5, 0.0, 1000.0], [4.0, 0.25, 6.0]]
COLUMN = "1.5\n0\n1000\n4\n0.25\n6\n"
VTK = "# vtk DataFile Version 3.0\nrock\nASCII\nDATASET "
OCTAVE = "# name: K\n# type: matrix\n"


def rough_field(seed):
    """Sizes that differ, twelve decades, zeros and runs; no flip or turn leaves it as it is."""
    rng = np.random.default_rng(seed)
    shape = rng.choice(np.arange(2, 9), 3, replace=False)
    field = 10 ** rng.uniform(-6, 6, shape)
    field[rng.random(shape) < 0.2] = 0
    return field


def read(folder, text, **options):
    (folder / "field.dat").write_text(text)
    return read_field(folder / "field.dat", **options)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.filterwarnings("ignore:.*each line is taken for a row")
def test_round_trip_whatever_the_suffix(tmp_path, kind):
    for seed in range(2 if kind.startswith("octave ") else 8):
        field = rough_field(seed)
        options = WRITERS[kind](tmp_path / "k.dat", field) or {}
        result = read_field(tmp_path / "k.dat", **options)
        expected = field if result.ndim == 3 else plane(field)
        assert result.shape == expected.shape
        # Some libraries write six digits.
        assert np.allclose(result, expected, rtol=1e-5 if kind in BY_LIBRARIES else 1e-7, atol=0)


@pytest.mark.parametrize(
    "kind",
    sorted((TEXT | BINARY).keys() - {"matrix", "csv", "decimal commas", "positions", "modflow"}),
)
def test_a_cut_file_is_refused(tmp_path, kind):
    """These formats announce their size, so no cut may pass."""
    path = tmp_path / "k.dat"
    options = WRITERS[kind](path, field := rough_field(0)) or {}
    data = path.read_bytes()
    for length in np.linspace(0, len(data) - 20, 40, dtype=int):
        path.write_bytes(data[:length])
        try:
            result = read_field(path, **options)
        except InputError as error:
            assert "k.dat" in str(error)
        else:
            # Only what follows the data of a TIFF may be lost unnoticed.
            assert kind in BINARY and np.allclose(result, field), length


@pytest.mark.parametrize(("n", "message"), [(10**4, "above the limit"), (300, "")])
@pytest.mark.parametrize(
    "text",
    [
        "{n} {n} {n}\n1\nk\n1\n2\n",
        "ncols {nn}\nnrows {n}\nxllcorner 0\n1 2\n",
        OCTAVE + "# ndims: 3\n{n} {n} {n}\n1\n2\n",
        VTK + "STRUCTURED_POINTS\nDIMENSIONS {n} {n} {n}\nPOINT_DATA {nnn}\nSCALARS k float\n1 2\n",
        '<VTKFile type="ImageData"><ImageData><Piece Extent="0 {n} 0 {n} 0 {n}"><CellData>'
        '<DataArray type="Float64">1 2</DataArray></CellData></Piece></ImageData></VTKFile>',
        "DIMENS\n{n} {n} {n} /\nPERMX\n1 2 /\n",
        "DIMENS\n2 2 2 /\nPERMX\n{nnn}*1 /\n",
        "2 2 2\n1\nk\n{nnn}*1 7\n",
    ],
)
def test_a_boastful_header_takes_no_memory(tmp_path, text, n, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=rf"field\.dat.*{message}"):
            read(tmp_path, text.format(n=n, nn=n**2, nnn=n**3))
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def tarred(data):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as tar:
        (member := tarfile.TarInfo("rock/k")).size = len(data)
        tar.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def zipped(data, names=("k", "__MACOSX/._k")):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, data)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, tarred, zipped])
@pytest.mark.parametrize("kind", ["csv", "npy", "tiff", "mat"])
def test_content_decides_how_a_file_is_packed(tmp_path, pack, kind):
    path, field = tmp_path / "k.tar.gz", rough_field(1)
    WRITERS[kind](plain := tmp_path / "k", field)
    path.write_bytes(pack(plain.read_bytes()))
    assert np.allclose(plane(read_field(path)), plane(field))


def test_an_archive_of_several_files_is_refused(tmp_path):
    (tmp_path / "k.zip").write_bytes(zipped(b"1 2\n3 4\n", ["kx", "kz"]))
    with pytest.raises(InputError, match=r"2 files \(kx, kz\)"):
        read_field(tmp_path / "k.zip")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("3 2 1\n1\nk\n" + COLUMN, {}),
        ("\n1\nk in mD\n" + COLUMN, {"shape": (2, 3)}),
        ("channels 3x2\n1\nk\n" + COLUMN.replace(".", ","), {}),
        ("3 2 1\n1\nk\n" + "7\n" * 6 + COLUMN, {"name": "k:1"}),
        ("wells\n3\nX\nY\nk\n0 9 4\n1 9 .25\n2 9 6\n0 0 1.5\n1 0 0\n2 0 1e3\n", {}),
        ("ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 1\ndy 2\n4 0,25 6 1,5\n0 1000\n", {}),
        ("north: 2\nsouth: 0\neast: 3\nwest: 0\nrows: 2\ncols: 3\n4 .25 6\n1.5 0 1000\n", {}),
        (OCTAVE + "# rows: 1\n# columns: 6\n1.5 0 1000 4 .25 6\n", {"shape": (2, 3)}),
        ("INTERNAL FACTOR 0.5 IPRN 1\n3 0 2D3\n8 .5 12\n", {}),
        ("INTERNAL 0 (3F5.2) -1\n 1.50 0.001000.\n 4.00 0.25 6.00\n", {"shape": (2, 3)}),
        (VTK + "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nPOINT_DATA 6\nSCALARS k float\n" + COLUMN, {}),
        (
            "        11       0.5(3F8.1)   -1\n"
            "     3.0     0.0  2000.0\n     8.0     0.5    12.0\n",
            {"shape": (2, 3)},
        ),
        (
            "PETREL: Properties\n3\ni_index unit1 scale1\nj_index unit1 scale1\nK unit1 scale1\n"
            "1 1 1.5\n1 2 4\n2 1 0\n2 2 .25\n3 1 1e3\n3 2 6\n",
            {"name": "K"},
        ),
        ("1.5 0 1000,\n4 0.25 6,\n", {}),
        ("PERMEABILITY\n" + COLUMN + "/\n", {"shape": (2, 3)}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*each line is taken for a row")
def test_spellings_of_one_field(tmp_path, text, options):
    assert read(tmp_path, text, **options).tolist() == FIELD


@pytest.mark.filterwarnings("ignore:.*each line is taken for a row")
def test_modflow_layers_may_be_constant_or_in_other_files(tmp_path):
    (tmp_path / "top layer.ref").write_text("3*1\n1 2*3\n")
    field = read(tmp_path, "OPEN/CLOSE 'top layer.ref' 2.0 (FREE) -1\nCONSTANT 7\n")
    assert field.tolist() == [[[2, 2, 2], [2, 6, 6]], [[7] * 3] * 2]


@pytest.mark.parametrize(
    "text",
    [
        "ncols 2\nnrows 2\nxllcorner 0\nNODATA_value 255\n3 4\n255 2\n",
        "ncols 2\nnrows 2\nxllcorner 0\n3 4\n-9999 2\n",
        "ncols 2\nnrows 2\nxllcorner 0\nnodata_value -3.40282e+38\n3 4\n-3.4028234663852886e38 2\n",
        "ncols 2\nnrows 2\nxllcorner 0\nNODATA_value nan\n3 4\nnan 2\n",
        "g (2x2x1)\n1\nk\n-9966699\n2\n3\n4\n",
    ],
)
def test_cells_without_data(tmp_path, text):
    assert read(tmp_path, text, missing=9).tolist() == [[9, 2], [3, 4]]
    with pytest.warns(PecemWarning, match="1 cells have no data"):
        assert read(tmp_path, text, values=(5, 6, 7)).tolist() == [[0, 5], [6, 7]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 2 1\n1\nk\n" + 2 * COLUMN, "one of: k:0, k:1"),
        ("t\n2\nkx\nky\n1 2\n3\n4 5\n6\n", "line 6: 1 values"),
        ("2 1 1\n1\nlog k\n-1.5\n2\n", "logarithms"),
        ("ncols 2\nnrows 3\nxllcorner 0\n1 2 3\n4 5 6\n", "Swap"),
        ("INTERNAL 1 (2F5.2) -1\n  150  250\n", "Fortran scales"),
        ("INTERNAL 1 (2E9.2) -1\n" + "     1.00     2.00\n" * 4, "Give shape"),
        (VTK + "UNSTRUCTURED_GRID\nPOINTS 0 float\n", "not a regular grid"),
        (VTK + "RECTILINEAR_GRID\nDIMENSIONS 3 1 1\nX_COORDINATES 3 float\n0 1 5\n", "unevenly"),
        (VTK + "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nCELL_DATA 6\n", "announces 2"),
        (2 * (OCTAVE + "# rows: 2\n# columns: 2\n1 2\n3 4\n"), "one of: K:0, K:1"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"field\.dat.*{message}"):
        read(tmp_path, text)
