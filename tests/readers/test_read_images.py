import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFilter

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError

LABELS = np.random.default_rng(0).integers(0, 3, (5, 7))
# The last two are equally bright.
COLOURS = np.array([[0, 0, 0], [100, 109, 107], [115, 100, 114]], dtype=np.uint8)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("numbers", [(3, 100, 100), (0, 1, 90)])
def test_a_tiff_gives_its_numbers(tmp_path, dtype, numbers):
    field = np.array(numbers, dtype)[LABELS]
    tifffile.imwrite(tmp_path / "k.tif", field[::-1])
    assert np.array_equal(read_field(tmp_path / "k.tif"), field)


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize("mask", [LABELS > 0, np.uint8(255) * (LABELS > 0)])
def test_a_black_and_white_tiff_is_a_mask(tmp_path, mask, photometric):
    tifffile.imwrite(tmp_path / "k.tif", mask, photometric=photometric)
    with Image.open(tmp_path / "k.tif") as image:
        assert np.array_equal(read_field(tmp_path / "k.tif"), np.asarray(image.convert("1"))[::-1])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_a_viewer_turns_it(tmp_path, orientation):
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "k.tif", LABELS.astype("i4"), extratags=tags, compression="zlib")
    with Image.open(tmp_path / "k.tif") as image:
        assert np.array_equal(read_field(tmp_path / "k.tif"), np.asarray(image)[::-1])


def test_pages_written_one_by_one_are_layers(tmp_path):
    for layer in range(3):
        tifffile.imwrite(tmp_path / "k.tif", LABELS + layer, append=True)
    assert np.array_equal(read_field(tmp_path / "k.tif"), [LABELS[::-1] + k for k in range(3)])


@pytest.mark.parametrize(("shape", "dtype"), [((3, 5, 7), "u1"), ((5, 7, 3), "f4")])
def test_an_array_saved_as_colours_keeps_its_shape(tmp_path, shape, dtype):
    field = np.arange(105).astype(dtype).reshape(shape)
    tifffile.imwrite(tmp_path / "k.tif", field[:, ::-1], photometric="rgb")
    assert np.array_equal(read_field(tmp_path / "k.tif"), field)


@pytest.mark.filterwarnings("ignore:.*labels are read as numbers")
def test_dark_labels_are_no_smoothed_edges(tmp_path):
    shades = np.kron([[0, 1, 2], [3, 255, 0]], np.ones((9, 9))).astype("u1")
    Image.fromarray(shades[::-1]).save(tmp_path / "k.png")
    assert np.array_equal(read_field(tmp_path / "k.png"), shades)


def test_bands_need_a_name_and_may_lack_data(tmp_path):
    bands, path = np.stack([LABELS, LABELS - 1.0], axis=-1), tmp_path / "k.tif"
    options = {"photometric": "minisblack", "planarconfig": "contig", "metadata": None}
    tifffile.imwrite(path, bands, extratags=[(42113, "s", 0, "-1")], **options)
    with pytest.raises(InputError, match=r"2 bands may be z layers .* or separate fields"):
        read_field(path)
    second = np.array([9, 0, 1])[LABELS[::-1]]
    assert np.array_equal(read_field(path, name="1", missing=9), second)
    assert np.array_equal(read_field(path, name="layers", missing=9), [LABELS[::-1], second])


@pytest.mark.parametrize(
    ("suffix", "mode"), [("png", "RGB"), ("png", "P"), ("tif", "RGBA"), ("bmp", "RGB")]
)
def test_every_colour_is_a_label(tmp_path, suffix, mode):
    image = Image.fromarray(COLOURS[LABELS[::-1]])
    image.convert(mode, palette=Image.Palette.ADAPTIVE).save(path := tmp_path / f"k.{suffix}")
    assert np.array_equal(read_field(path, values=(5, 1, 70)), np.array([5, 1, 70])[LABELS])


@pytest.mark.filterwarnings("ignore:.*labels are read as numbers")
def test_one_pixel_of_a_third_phase_is_kept(tmp_path):
    shades = np.kron(255 * (LABELS > 0), np.ones((9, 9))).astype("u1")
    shades[3, 4] = 5
    Image.fromarray(shades[::-1]).save(path := tmp_path / "k.png")
    assert np.array_equal(read_field(path), shades)
    with pytest.raises(InputError, match=r"3 labels \(0, 5, 255\)"):
        read_field(path, values=(1, 2))


@pytest.mark.filterwarnings("ignore:.*shades are taken for")
def test_smoothed_edges_are_no_labels_but_a_smoothed_third_phase_is_not_lost(tmp_path):
    shades = np.kron(255 * (LABELS > 0), np.ones((40, 40))).astype("u1")
    Image.fromarray(shades).filter(ImageFilter.GaussianBlur(1)).save(path := tmp_path / "k.png")
    assert (read_field(path, values=(0, 255))[::-1] != shades).mean() < 1e-3
    shades[:40, :40] = 100
    Image.fromarray(shades).filter(ImageFilter.GaussianBlur(1)).save(path)
    with pytest.raises(InputError, match="format='grey'"):
        read_field(path)
    assert read_field(path, format="grey")[-1, 0] == 100
