import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError

FIELD = np.arange(24.0).reshape(2, 3, 4)
PICTURE = np.array([[1, 0, 0], [1, 1, 0]], dtype=np.uint8)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("dtype", ["f2", ">f8", "u1", ">i4", "c16"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order(tmp_path, dtype, order):
    np.save(tmp_path / "k.npy", FIELD.astype(dtype, order=order))
    field = read_field(tmp_path / "k.npy")
    assert field.dtype == float and np.array_equal(field, FIELD)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]], dtype=object), "never loaded"),
        (np.array([[1, 2], [np.nan, 3]]), r"index \[1, 0\]: nan"),
        (np.array([[1, -2]]), r"index \[0, 1\]: -2"),
        (np.array([[1j]]), "real numbers"),
        (np.ones((2, 2, 2, 2)), "2D or 3D"),
        (np.ones(4), "Give shape"),
    ],
)
def test_bad_arrays(tmp_path, array, message):
    np.save(tmp_path / "k.npy", array)
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "k.npy")


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with (tmp_path / "k.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="above the limit"):
        read_field(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("file_name", "save"),
    [
        ("k.npz", lambda path, variables: np.savez_compressed(path, **variables)),
        ("k.mat", scipy.io.savemat),
        ("k.mat", save_v73),
    ],
)
def test_named_variables(tmp_path, file_name, save):
    path = tmp_path / file_name
    save(path, {"perm": FIELD})
    assert np.array_equal(read_field(path), FIELD)
    with pytest.raises(InputError, match="x last"):
        read_field(path, shape=(4, 3, 2))
    save(path, {"perm": FIELD, "poro": FIELD.ravel() / 100})
    assert np.array_equal(read_field(path, name="poro", shape=(2, 3, 4)), FIELD / 100)
    with pytest.raises(InputError, match="one of: perm, poro"):
        read_field(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read"):
        read_field(path, name="perm")


def test_matlab_finds_a_sparse_matrix_among_scalars_and_strings(tmp_path):
    variables = {"n": 3, "title": "rock", "k": scipy.sparse.csc_array(FIELD[0])}
    scipy.io.savemat(tmp_path / "k.mat", variables)
    assert np.array_equal(read_field(tmp_path / "k.mat"), FIELD[0])


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [("png", "1"), ("png", "RGBA"), ("png", "I;16"), ("gif", "P"), ("bmp", "RGB"), ("jpg", "L")],
)
def test_an_image_keeps_its_top_at_the_highest_y(tmp_path, suffix, mode):
    picture = np.kron(PICTURE, np.ones((5, 5), dtype=np.uint8))
    Image.fromarray(255 * picture).convert(mode).save(tmp_path / f"k.{suffix}")
    field = read_field(tmp_path / f"k.{suffix}", values=(1e4, 1))
    assert np.array_equal(field, np.where(picture[::-1], 1, 1e4))


def test_transparent_pixels_are_light(tmp_path):
    pixels = np.zeros((2, 3, 4), dtype=np.uint8)
    pixels[..., 3] = 255 * PICTURE
    Image.fromarray(pixels).save(tmp_path / "k.png")
    assert np.array_equal(read_field(tmp_path / "k.png"), 1 - PICTURE[::-1])


def test_tiff_pages_are_layers(tmp_path):
    first, second = Image.fromarray(PICTURE), Image.fromarray(1 - PICTURE)
    first.save(tmp_path / "k.tif", save_all=True, append_images=[second])
    assert np.array_equal(read_field(tmp_path / "k.tif"), [PICTURE[::-1], 1 - PICTURE[::-1]])


def test_a_grey_scale_picture_is_no_mask(tmp_path):
    Image.linear_gradient("L").save(tmp_path / "k.png")
    with pytest.raises(InputError, match="two colours"):
        read_field(tmp_path / "k.png")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    save_v73(tmp_path / "k.mat", {"k": FIELD})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pecem-fenicsx\[files\]"):
        read_field(tmp_path / "k.mat")
