import gzip
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.readers import files
from pecem_fenicsx.support.errors import InputError

FIELD = [[1.5, 0.0, 1000.0], [4.0, 0.25, 6.0]]
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def read(folder, content, **options):
    path = folder / "field.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_field(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 0 1000\n4 0.25 6",
        "1.5, 0, 1e3,\r\n4, .25, 6,\r\n,,,\r\n",
        "sep=;\n1,5;0;1000\n4;0,25;6\n",
        "1,5\t0\t1000\r4\t0,25\t6\r",
        "1,5 0 1000\n4 0,25 6\n",
        '"1,5","0","1000"\n"4","0,25","6"\n',
        "Layer 85\n\na,b,c\n1.5,0,1000\n4,0.25,6\n",
        "# comment\n1.5D+00 0 1.0d3 % why\n\n-- more\n4 2.5E-01 +6 ! end\n",
        ",0,1,2\n0,1.5,0,1000\n1,4,0.25,6\n",
        "6\n1.5 0 1000\n4 0.25 6\n",
        "3 2\n1.5 0 1000\n4 0.25 6\n",
        "X,Y,Z\n0,0,1.5\n0,9,4\n1,0,0\n1,9,0.25\n2,0,1000\n2,9,6\n",
        ",,\n,1.5,0,1000\n,4,0.25,6\n",
        "Perméabilité\n1.5 0 1000\n4 0.25 6\n".encode("cp1252"),
        "row,a,b,c\nfirst,1.5,0,1000\nsecond,4,0.25,6\n",
        "# x y k\n-1 0 1.5\n0 0 0\n1 0 1000\n-1 1 4\n0 1 0.25\n1 1 6\n",
        "x;y;k;note\n-;-;mD;-\n0;0;1,5;ok\n1;0;0;ok\n2;0;1000\n0;1;4\n1;1;0,25\n2;1;6\n",
        "x,y,k\n0,0,1.5\n0,9,4\n1,0,0\n1,9,0.25\n2,0,1000\n2,9,6\n",
    ],
)
def test_spellings_of_one_matrix(tmp_path, text):
    assert read(tmp_path, text).tolist() == FIELD


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("PERMX\n1.5\n0\n1000\n4\n0.25\n6\n", {}),
        ("1.5 0 1000 4\n0.25 6\n", {}),
        ("6\n1.5\n0\n1000\n4\n0.25\n6\n", {}),
        ("3 2\n1.5 1*0 1000 4\n0.25 6 /\n", {}),
        ("-1 0 1.5\n-1 1 4\n0 0 0\n0 1 0.25\n1 0 1000\n1 1 6\n", {}),
        ("0 5 4\n1 5 0.25\n2 5 6\n0 0 1.5\n1 0 0\n2 0 1000\n", {"format": "xyz"}),
        ("1,5\n0\n1000\n4\n0,25\n6\n", {"decimal": ","}),
        ("kx kz\n9 1.5\n9 0\n9 1000\n9 4\n9 0.25\n9 6\n", {"name": "kz"}),
    ],
)
def test_lists_fill_the_shape_with_x_fastest(tmp_path, text, options):
    assert read(tmp_path, text, shape=(2, 3), **options).tolist() == FIELD


@pytest.mark.parametrize(("name", "start"), [(None, 100), ("kx", 100), ("ky", 124), ("kz", 148)])
def test_spe10_layout(tmp_path, name, start):
    np.savetxt(tmp_path / "spe.dat.gz", np.arange(100, 172).reshape(-1, 6))
    field = read_field(tmp_path / "spe.dat.gz", shape=(2, 3, 4), name=name)
    assert np.array_equal(field, start + np.arange(24).reshape(2, 3, 4))


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("3 7\n-1 7\n", (10, 20, 30), [[20, 30], [10, 30]]),
        ("0 2\n2 2\n", (10, 20, 30), [[10, 30], [30, 30]]),
        ("3 7\n-1 7\n", {7: 1, 3: 2, -1: 3, 9: 4}, [[2, 1], [3, 1]]),
    ],
)
def test_each_label_takes_one_value(tmp_path, text, values, expected):
    assert read(tmp_path, text, values=values).tolist() == expected


@pytest.mark.parametrize("separator", [" ", ",", ";"])
def test_a_slip_far_down_is_found_by_its_line(tmp_path, separator):
    rows = [separator.join(["1.25"] * 20)] * 3000
    rows[2500] = rows[2500][:-4] + "1.2.5"
    with pytest.raises(InputError, match=r"line 2502, column 20: '1\.2\.5'"):
        read(tmp_path, "\n".join(["title", *rows]))


def test_a_mask_takes_two_values(tmp_path):
    assert read(tmp_path, "0 1\n1 1\n", values=(2, 1e4)).tolist() == [[2, 1e4], [1e4, 1e4]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows of numbers"),
        ("1 2\n3 nan\n", {}, "line 2, column 2: 'nan'"),
        ("1 -2\n3 4\n", {}, "line 1, column 2: '-2'"),
        ("1 2\n3 1e999\n", {}, "line 2, column 2"),
        ("1 2\n3 1_0\n", {}, "line 2, column 2"),
        ("1,,3\n4,5,6\n", {}, "line 1, column 2: an empty cell"),
        ("1\t\t3\n4\t\t6\n", {}, "line 1, column 2: an empty cell"),
        ("oops 2 3\n4 5 6\n7 8 9\n", {}, "line 1, column 1"),
        ("about 1,2,3\n4,5,6\n7,8,9\n", {}, "line 1, column 1"),
        ("x,y,k\n0,0,\n1,0,\n", {}, "header names 3 columns"),
        ("x y k\n0 0 1\n1 0 2\n5 0 3\n", {}, "x is unevenly spaced"),
        ("NA NA\n1 2\n3 4\n", {}, "line 1, column 1"),
        ("#N/A;2\n1;2\n3;4\n", {}, "line 1, column 1"),
        ("1 2 3\n4 5\n6 7 8\n", {}, "line 2: 2 values"),
        ("1\n2\n3\n4\n", {}, "Give shape"),
        ("1\n2\n3\n", {"shape": (2, 2)}, "3 values, but shape"),
        ("1 2 3\n4 5 6\n", {"shape": (3, 2)}, "x last"),
        ("1,5\n2,5\n", {}, "one value or two"),
        ("1,234\t5\n6\t7\n", {}, "group thousands"),
        ("1.234;5,5\n6;7\n", {}, "group thousands"),
        ("0,1,2\n.5,1,2\n.5,1,2\n", {}, "header or values"),
        ("1 2 3\n" * 4, {"shape": (2, 2)}, "three columns"),
        ("1 2 3 4 5 6\n" * 1001, {}, "SPE10 layout"),
        ("kx ky\n1 2\n3 4\n", {"shape": (1, 2)}, "one of: kx, ky"),
        ("x y k\n0 0 1\n1 1 2\n", {}, "do not fill a grid"),
        ("1 2\n3 4\n", {"name": "kz"}, "no column 'kz'"),
        ("1 2\n3 4\n", {"values": (1, 2)}, "no mask"),
        ("1 2\n3 4\n", {"shape": 4}, "`shape` must be"),
        ("1 2\n3 4\n", {"shape": (10**6, 10**6)}, "above the limit"),
        (b"\1\2\3\4\0\0\0", {}, "not text"),
        ("2 2\n1 2\n3 4\n", {}, "may be sizes .* or values"),
        ("3 2\n" + "1\n" * 6, {}, "not their order"),
        ("6\n1 2 3\n4 5\n", {"shape": (2, 3)}, "announces 6 values, but 5"),
        ("0 0 1\n1 0 2\n0 1 3\n1 1 4\n", {}, "format='matrix'.* or positions.*format='xyz'"),
        ("0 0 1\n1 0 2\n2 0 2\n0 1 3\n1 1 4\n", {}, "or positions"),
        ("".join(f"{n**0.5} {n**0.3} 1\n" for n in range(99)), {}, "or columns"),
        ("2* 1\n1 2 3\n", {}, "line 1, column 1"),
        ("0*1 1\n1 2\n", {}, "line 1, column 1"),
        ("1 2\n1 2*2*2\n", {}, "line 2, column 2"),
        ("999999999999*1\n", {}, "above the limit"),
        ("1 2\n3 4\n", {"format": "csv"}, "`format` must be one of"),
        ("1 2\n3 4\n", {"values": {1: 5, 2: 5, 3: 5}}, r"4 labels \(1, 2, 3, 4\)"),
        ("%%MatrixMarket matrix array real general\n1 2\n1\n2\n", {}, "Matrix Market"),
        (gzip.compress(b"1 2\n3 4\n", mtime=0)[:-9], {}, "cannot be read"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, options, message):
    with pytest.raises(InputError, match=rf"field\.txt.*{message}"):
        read(tmp_path, text, **options)


def test_gzip_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_TEXT_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(tmp_path, gzip.compress(b"1 " * 2**20))


def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        read_field(tmp_path / "pipe")


@quick
@given(
    field=arrays(
        float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(0, 1e30)
    ),
    marks=st.sampled_from([" .", "\t.", ",.", ";.", ";,", "\t,", " ,"]),
    exponent=st.sampled_from("eEdD"),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # note\n"]),
    title=st.sampled_from(["", "Permeability (mD)\n", "% made by hand\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    trailing=st.booleans(),
    zipped=st.booleans(),
)
def test_any_dialect_round_trips(
    tmp_path_factory, field, marks, exponent, ending, title, encoding, trailing, zipped
):
    separator, decimal = marks
    spelling = str.maketrans("e.", exponent + decimal)
    rows = [separator.join(f"{value:.17e}".translate(spelling) for value in row) for row in field]
    data = (title + "".join(row + separator * trailing + ending for row in rows)).encode(encoding)
    result = read(tmp_path_factory.getbasetemp(), gzip.compress(data) if zipped else data)
    assert np.array_equal(result, field)


@quick
@given(st.text('0123456789.,;-eDx#"| \t\n\n', max_size=40) | st.binary(max_size=40))
def test_any_content_gives_a_valid_field_or_an_input_error(tmp_path_factory, content):
    try:
        field = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "field.txt" in str(error)
    else:
        assert field.ndim == 2 and np.isfinite(field).all() and field.min() >= 0
