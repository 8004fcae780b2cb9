import struct

import numpy as np
import pytest

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError, PecemWarning

pytestmark = pytest.mark.filterwarnings("error::pecem_fenicsx.PecemWarning")

FIELD = np.arange(1.0, 61).reshape(3, 20)


def read(folder, content, **options):
    (folder / "k.ref").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_field(folder / "k.ref", **options)


def wrapped(field, count, spelling="{:12.4E}"):
    parts = (row[start : start + count] for row in field for start in range(0, len(row), count))
    return "".join("".join(map(spelling.format, part)) + "\n" for part in parts)


def record(values, layer=1, time=1, text="HEAD", real="d", dtype=None, marked=False):
    sizes = values.shape[::-1]
    head = struct.pack(f"<2i2{real}16s3i", 1, time, 1, time, text.rjust(16).encode(), *sizes, layer)
    parts = head, values.astype(dtype or f"<{real}").tobytes()
    marks = [struct.pack("<i", len(part)) * marked for part in parts]
    return b"".join(mark + part + mark for mark, part in zip(marks, parts, strict=True))


def test_full_lines_may_be_parts_of_rows(tmp_path):
    text = "K\n  INTERNAL FACTOR 1.0\n" + wrapped(FIELD, 10)
    with pytest.warns(PecemWarning, match="6 rows of 10.*Give `shape`"):
        read(tmp_path, text)
    assert np.array_equal(read(tmp_path, text, shape=(3, 20)), FIELD)


@pytest.mark.parametrize("control", ["INTERNAL", "INTERNAL 1 (8E12.4) -1"])
def test_a_short_line_ends_a_row(tmp_path, control):
    assert np.array_equal(read(tmp_path, f"{control}\n{wrapped(FIELD, 8)}"), FIELD)
    with pytest.raises(InputError, match="Give shape"):
        read(tmp_path, f"{control}\n{wrapped([FIELD.ravel()], 8)}")


@pytest.mark.parametrize(
    ("control", "factor"),
    [
        ("INTERNAL FACTOR 0.0 IPRN 1", 1),
        ("internal iprn 1 factor 0.2D1", 2),
        ("INTERNAL,FACTOR,2.0", 2),
        ("        112.0000E+00           (10E12.4)        -1", 2),
        ("       1112.0000E+00(10E12.4)                   -1 HK", 2),
        ("        11          (10E12.4)", 1),
        ("        11        0.(1P10E12.4)", 1),
        ("        11       2.0(1P,10G12.4)", 2),
        ("        11       2.0(10(1X,1PE11.4))", 2),
        ("11 2 (10es12.4) 3", 2),
    ],
)
def test_control_records(tmp_path, control, factor):
    found = read(tmp_path, f"{control}\n{wrapped(FIELD, 10)}", shape=(3, 20))
    assert np.array_equal(found, factor * FIELD)


@pytest.mark.parametrize("rest", ["", "           (10E12.4)        -1", 28 * " " + "-1", "  VCONT"])
@pytest.mark.parametrize("value", ["2.5", "0", "2.5000E+00"])
def test_unit_0_is_a_constant(tmp_path, value, rest):
    constant = f"{0:10}{value:>10}{rest}\n"
    text = f"{constant}        11       1.0(8E12.4)\n{wrapped(FIELD, 8)}{constant}"
    layer = np.full_like(FIELD, float(value))
    assert np.array_equal(read(tmp_path, text), [layer, FIELD, layer])


def test_a_short_line_of_values_is_no_constant(tmp_path):
    field = np.tile([1, 1, 1, 0, 1], (2, 1))
    text = "        11         1(3I10)\n" + wrapped(field, 3, "{:10}")
    assert np.array_equal(read(tmp_path, text), field)


def test_touching_negative_values(tmp_path):
    text = "INTERNAL 1 (3(F6.2))\n  1.00-10.25-11.50\n-12.00  2.00-13.00\n"
    found = read(tmp_path, text, shape=(2, 3), signed=True)
    assert found.tolist() == [[1, -10.25, -11.5], [-12, 2, -13]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("INTERNAL 1 (1P2E9.2)\n     1.50     2.50\n", "without an exponent"),
        ("INTERNAL 1 (1X,2F5.2)\n   150  250\n", "without a decimal point"),
        ("       -11       1.0(BINARY)\n", "Fortran unit"),
        ("BEGIN GRIDDATA\nK\nCONSTANT 1\nEND GRIDDATA\n", "read_reservoir"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, shape=(1, 2))


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize(
    ("real", "dtype"), [("d", "<f8"), ("f", "<f4"), ("d", "<i4"), ("f", "<i4")]
)
def test_binary_layers(tmp_path, real, dtype, marked):
    field = np.array([FIELD, 2 - FIELD])
    options = {"real": real, "dtype": dtype, "marked": marked}
    data = b"".join(record(layer, 1 + k, **options) for k, layer in enumerate(field))
    assert np.array_equal(read(tmp_path, data, signed=True), field)
    for length in len(data) - 1, len(data) // 2 + 30, 70:
        with pytest.raises(InputError, match="Check that it is complete"):
            read(tmp_path, data[:length], signed=True)


def test_heads_of_several_times_need_a_name_and_lack_inactive_cells(tmp_path):
    data = record(FIELD) + record(np.where(FIELD > 50, 1e30, FIELD / 2), time=2)
    with pytest.raises(InputError, match="HEAD:0, HEAD:1"):
        read(tmp_path, data)
    found = read(tmp_path, data, name="HEAD:1", missing=99)
    assert np.array_equal(found, np.where(FIELD > 50, 99, FIELD / 2))


def test_a_whole_grid_in_one_binary_row_behind_a_control_record(tmp_path):
    (tmp_path / "k.bin").write_bytes(record(FIELD.reshape(1, -1)))
    found = read(tmp_path, "OPEN/CLOSE k.bin FACTOR 2 (BINARY)\n", shape=(3, 4, 5))
    assert np.array_equal(found, 2 * FIELD.reshape(3, 4, 5))
