"""GeoTIFF rasters through rasterio: their scale, their cells without data, and their axes."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .esri import is_marker
from .files import optional_module
from .source import Source

if TYPE_CHECKING:
    from rasterio import DatasetReader
    from tifffile import TiffFile, TiffPage

_TRANSFORMATION, _NO_DATA = 34264, 42113
# The pixel's size, tie points, the geographic keys, GDAL's metadata, and its no-data value.
_TAGS = (_TRANSFORMATION, 33550, 33922, 34735, 42112, _NO_DATA)
_SIDECARS = ("{name}.aux.xml", "{name}.msk", "{name}w", "{stem}.tfw", "{stem}.TFW", "{stem}.wld")
_PARALLEL = 1e-6


class Axes(NamedTuple):
    """How stored pixels lie: whether rows run along x, and the directions once that is undone."""

    swapped: bool
    leftwards: bool
    upwards: bool


def is_geotiff(source: Source, file: "TiffFile") -> bool:
    """Tell whether tags, a mask or a file beside it say what the pixels mean or where they lie."""
    path = source.path
    return (
        any(tag in file.pages.first.tags for tag in _TAGS)
        or any(series.keyframe.is_mask for series in file.series)
        or any(path.with_name(s.format(name=path.name, stem=path.stem)).exists() for s in _SIDECARS)
    )


def read_pages(
    source: Source, pages: Sequence["TiffPage"], picture: bool
) -> tuple[np.ndarray, Axes | None]:
    """Return values as [page, band, row, column], and their axes if the file tells them.

    The values are a masked array if the file can mark cells as having no data. A picture keeps
    its opacity as a band, and has no colour that stands for no data.
    """
    rasterio = optional_module("rasterio", source.path)
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GTIFF_HONOUR_NEGATIVE_SCALEY="YES"))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        name = str(source.path.resolve())
        if source.is_packed:
            name = stack.enter_context(rasterio.MemoryFile(source.data())).name

        def opened(page: "TiffPage") -> "DatasetReader":
            prefix = f"GTIFF_DIR:off:{page.offset}:" if page.index else ""
            return rasterio.open(prefix + name, driver="GTiff")

        first, layers = stack.enter_context(opened(pages[0])), []
        # rasterio drops or rounds a no-data value that the pixels' type cannot hold.
        tagged = pages[0].tags.valueof(_NO_DATA)
        marker = first.nodata if tagged is None else float(tagged.replace(",", "."))
        for page in pages:
            with opened(page) as raster:
                layers.append(_values(raster, first, marker, picture))
        transform = first.transform
        if transform.is_identity and len(first.gcps[0]) > 2:
            transform = rasterio.transform.from_gcps(first.gcps[0])
    values = np.ma.stack(layers) if any(map(np.ma.isMaskedArray, layers)) else np.stack(layers)
    if transform.is_identity and _TRANSFORMATION not in pages[0].tags:
        return values, None
    return values, _axes(source, transform.a, transform.b, transform.d, transform.e)


def _values(
    raster: "DatasetReader", first: "DatasetReader", marker: float | None, picture: bool
) -> np.ndarray:
    """Return one page. If it has no scale of its own, that of the first holds."""
    values, absent = raster.read(), []
    if [flag.name for flag in raster.mask_flag_enums[0]] == ["per_dataset"]:
        absent.append(raster.read_masks(1) == 0)
    if not picture:
        if raster.colorinterp[-1].name == "alpha" and raster.count == 2:
            absent.append(values[-1] == 0)
        if marker is not None:
            absent.append(is_marker(values, marker))
        for packing in raster, first:
            if set(packing.scales) != {1} or set(packing.offsets) != {0}:
                scales, offsets = np.array([packing.scales, packing.offsets])[..., None, None]
                values = values * scales + offsets
                break
    if not absent:
        return values
    return np.ma.masked_array(values, np.any(np.broadcast_arrays(values, *absent)[1:], axis=0))


def _axes(source: Source, east_i: float, east_j: float, north_i: float, north_j: float) -> Axes:
    """Take the steps on the map from one column (i) and one row (j) to the next."""
    if abs(east_i) <= _PARALLEL * abs(north_i) and abs(north_j) <= _PARALLEL * abs(east_j):
        return Axes(True, east_j < 0, north_i > 0)
    if abs(north_i) > _PARALLEL * abs(east_i) or abs(east_j) > _PARALLEL * abs(north_j):
        source.notes.append(
            f"its rows lie at {math.degrees(math.atan2(north_i, east_i)):.4g} degrees to the east, "
            "or are sheared, so the array follows the raster's own axes, not the map's. Lay it on "
            "a mesh with those axes, or resample it with gdalwarp"
        )
    return Axes(False, east_i < 0, north_j > 0)
