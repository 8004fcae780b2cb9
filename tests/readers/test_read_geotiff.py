import gzip
import sys

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio import Affine

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.support.errors import InputError, PecemWarning

pytestmark = pytest.mark.filterwarnings("error::pecem_fenicsx.PecemWarning")

# The first row is the southernmost.
FIELD = np.random.default_rng(0).integers(1, 200, (20, 36))
NORTH_UP = Affine(25, 0, 1000, 0, -25, 2000)
NORTH_UP_TAGS = [(33550, "d", 3, (25, 25, 0)), (33922, "d", 6, (0, 0, 0, 1000, 2000, 0))]


def created(path, *bands, dtype="float32", transform=NORTH_UP, **options):
    height, width = bands[0].shape
    sizes = {"height": height, "width": width, "count": len(bands)}
    raster = rasterio.open(path, "w", "GTiff", **sizes, dtype=dtype, transform=transform, **options)
    raster.write(np.array(bands, dtype))
    return raster


@pytest.fixture
def path(tmp_path):
    return tmp_path / "k.tif"


@pytest.mark.parametrize("options", [{}, {"profile": "baseline"}], ids=["tags", "side file"])
def test_each_band_has_its_scale_and_no_data_is_a_stored_number(path, options):
    with created(path, FIELD[::-1], FIELD[::-1], dtype="int16", nodata=7, **options) as raster:
        raster.scales, raster.offsets = (0.5, 2), (0, -100)
    assert (FIELD == 7).any()
    for name, values in ("0", FIELD / 2), ("1", 2 * FIELD - 100):
        found = read_field(path, name=name, missing=-1, signed=True)
        assert np.array_equal(found, np.where(FIELD == 7, -1, values))


def test_scaled_extremes_are_no_black_and_white(path):
    with created(path, 255 * (FIELD[::-1] > 99), dtype="uint8") as raster:
        raster.scales = (2,)
    assert np.array_equal(read_field(path), 510 * (FIELD > 99))


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("overviews", [[], [2, 4], [3], [7, 19]])
def test_masks_and_overviews_are_no_layers(path, internal, overviews):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), created(path, FIELD[::-1]) as raster:
        raster.write_mask(FIELD[::-1] < 150)
        raster.build_overviews(overviews)
    assert np.array_equal(read_field(path, missing=0.5), np.where(FIELD < 150, FIELD, 0.5))
    with pytest.warns(PecemWarning, match="cells have no data"):
        read_field(path)


def test_overviews_that_gdal_adds_to_a_file_of_tifffile(path):
    tifffile.imwrite(path, FIELD[::-1].astype("f4"), extratags=NORTH_UP_TAGS)
    with rasterio.open(path, "r+") as raster:
        raster.build_overviews([2, 5])
    assert np.array_equal(read_field(path), FIELD)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_the_opacity_of_a_raster_marks_its_data(path, dtype):
    created(path, FIELD[::-1], 255 * (FIELD[::-1] < 150), dtype=dtype, alpha="yes").close()
    assert np.array_equal(read_field(path, missing=0.5), np.where(FIELD < 150, FIELD, 0.5))


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("angle", [0, 90, 180, 270])
@pytest.mark.parametrize("options", [{}, {"profile": "baseline", "tfw": "yes"}])
def test_each_value_lies_where_the_map_has_it(path, angle, mirror, options):
    transform = NORTH_UP @ Affine.rotation(angle + 1e-12) @ Affine.scale(1, mirror)
    created(path, FIELD, transform=transform, **options).close()
    path.with_name("k.tif.aux.xml").unlink(missing_ok=True)
    x, y = transform @ tuple(np.indices(FIELD.shape)[::-1] + 0.5)
    i, j = (np.rint((axis - axis.min()) / 25).astype(int) for axis in (x, y))
    assert np.array_equal(read_field(path)[j, i], FIELD)


def test_a_raster_at_an_angle_keeps_its_own_axes_with_a_warning(path):
    created(path, FIELD[::-1], transform=Affine.rotation(30) @ NORTH_UP).close()
    with pytest.warns(PecemWarning, match="30 degrees"):
        assert np.array_equal(read_field(path), FIELD)


@pytest.mark.parametrize(
    "options", [{"compress": "lzw", "predictor": 3}, {"compress": "zstd", "tiled": True}]
)
def test_codecs_need_no_more_libraries(path, options):
    created(path, FIELD[::-1] / 3, dtype="float64", **options).close()
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(read_field(path), FIELD / 3)


def test_pages_are_layers_and_share_the_tags_of_the_first(path):
    tags = [(*tag, True) for tag in (*NORTH_UP_TAGS, (42113, "s", 0, "7"))]
    stack = np.array([FIELD, FIELD + 1], "f4")
    tifffile.imwrite(path, stack[:, ::-1], extratags=tags, metadata=None)
    assert np.array_equal(read_field(path, missing=0), np.where(stack == 7, 0, stack))


@pytest.mark.parametrize(("dtype", "marker"), [("u1", "-9999"), ("i8", "nan")])
def test_a_no_data_value_that_no_pixel_can_hold(path, dtype, marker):
    field = (255 * (FIELD > 99)).astype(dtype)
    tifffile.imwrite(path, field[::-1], extratags=[(42113, "s", 0, marker)])
    assert np.array_equal(read_field(path), field)


def test_a_missing_library_names_the_extra(path, monkeypatch):
    created(path, FIELD).close()
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"rasterio.*pecem-fenicsx\[files\]"):
        read_field(path)
