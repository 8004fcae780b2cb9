"""TIFF files: numbers, stacks of layers, GeoTIFF rasters, or pictures."""

import math
import struct
from typing import TYPE_CHECKING

import numpy as np

from ...support.errors import InputError
from .files import ambiguous, optional_module, require_count, require_size
from .geotiff import Axes, is_geotiff, read_pages
from .images import labels_of
from .source import Source

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_JPEG = (6, 7)
_ORIENTATION, _INTERLEAVED = 274, 1


def read_tiff(source: Source) -> np.ndarray:
    """Return the stored numbers, bottom row first; pages become z layers."""
    tifffile = optional_module("tifffile", source.path)
    with source.open() as stream, tifffile.TiffFile(stream, name=source.path.name) as file:
        # Masks, overviews and thumbnails are no layers.
        layers = [s for s in file.series if not (s.keyframe.is_mask or s.keyframe.is_reduced)]
        layers = layers or file.series[:1]
        _require_complete(source, file, layers)
        page, axes, geographic = layers[0].keyframe, layers[0].axes, is_geotiff(source, file)
        if any(series.shape != layers[0].shape for series in layers):
            raise InputError(f"{source.path} has pages of different sizes. Save one stack.")
        if page.photometric == _CMYK:
            raise InputError(f"{source.path} is in CMYK. Save it in grey or RGB.")
        coloured = page.photometric in (_RGB, _YCBCR) and page.dtype.kind == "u"
        # By default, tifffile saves any array with an axis of 3 or 4 as if it held colours.
        if file.is_shaped and page.photometric == _RGB and not (coloured and axes[-1] == "S"):
            axes, coloured = "Q" * len(axes), False
        translucent = page.samplesperpixel == 2 and any(page.extrasamples)
        coloured = coloured or (translucent and not geographic)
        values, directions = _decoded(source, layers, geographic, coloured)
        bands = [1 + axes.index(axis) for axis in "SC" if axis in axes]
        values = np.moveaxis(values, bands, range(-len(bands), 0)) if bands else values[..., None]
        values = _upright(
            values.reshape(*values.shape[: len(axes) + 1 - len(bands)], -1), directions
        )
        field: np.ndarray
        if coloured:
            source.require_no_name("an image")
            labels = labels_of(source, np.ma.getdata(values), page.compression in _JPEG)
            field = np.ma.masked_array(labels, np.ma.getmaskarray(values)[..., 0])
        else:
            field = _numbers(
                source, _band(source, values[..., :1] if translucent else values), page
            )
    return field.reshape(
        [length for length in field.shape[:-2] if length > 1] + [*field.shape[-2:]]
    )


def _require_complete(source: Source, file: "TiffFile", layers: list["TiffPageSeries"]) -> None:
    """Refuse a cut file, of which tifffile would return the pages that are left."""
    first, handle = file.pages.first, file.filehandle
    announced = (file.imagej_metadata or {}).get("images", 1)
    require_size(source.path, (announced, *first.shape[: 2 + (first.samplesperpixel > 4)]))
    handle.seek(file.pages.next_page_offset or 0)
    (following,) = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))
    ends = [
        sum(part)
        for page in file.pages
        for part in zip(page.dataoffsets, page.databytecounts, strict=True)
    ]
    if following or max(ends) > handle.size:
        raise InputError(f"{source.path} ends before its last page. Copy the whole file again.")
    size = sum(math.prod(series.shape) for series in layers)
    require_size(source.path, [size // min(first.samplesperpixel, 4)])
    if announced > 1:
        require_count(source.path, size // first.size, announced, "pages")
    # GDAL keeps tifffile's description of a file that it has changed.
    if file.is_shaped and not is_geotiff(source, file):
        shapes = [entry["shape"] for entry in file.shaped_metadata or ()]
        require_count(source.path, sum(s.size for s in file.series), sum(map(math.prod, shapes)))


def _decoded(
    source: Source, layers: list["TiffPageSeries"], geographic: bool, picture: bool
) -> tuple[np.ndarray, Axes]:
    """Return all series. GDAL reads a GeoTIFF, and has codecs, such as LZW, that tifffile lacks."""
    page, codecs = layers[0].keyframe, optional_module("tifffile", source.path).TIFF
    turn = int(page.tags.valueof(_ORIENTATION, 1))
    viewed = Axes(turn > 4, turn in (2, 3, 6, 7), turn in (3, 4, 7, 8))
    if not geographic:
        try:
            return np.stack([series.asarray() for series in layers]), viewed
        except (ValueError, ImportError, NotImplementedError) as error:
            if page.compression in codecs.DECOMPRESSORS and "imagecodecs" not in str(error):
                raise
    pages = [item.aspage() for series in layers for item in series.pages if item]
    values, mapped = read_pages(source, pages, picture)
    if page.planarconfig == _INTERLEAVED:
        values = np.moveaxis(values, 1, -1)
    return values.reshape(-1, *layers[0].shape), mapped or viewed


def _upright(values: np.ndarray, axes: Axes) -> np.ndarray:
    """Turn [..., row, column, band] so that the rows run upwards and the columns to the right."""
    if axes.swapped:
        values = values.swapaxes(-3, -2)
    return values[..., :: 1 if axes.upwards else -1, :: -1 if axes.leftwards else 1, :]


def _band(source: Source, values: np.ndarray) -> np.ndarray:
    count, name = values.shape[-1], source.name
    if count == 1:
        source.require_no_name("an image")
        return values[..., 0]
    if name == "layers":
        return np.moveaxis(values, -1, -3)
    if name is not None and name.isdigit() and int(name) < count:
        return values[..., int(name)]
    meanings = {"z layers": "name='layers'", "separate fields": f"name='0' to '{count - 1}'"}
    raise ambiguous(source.path, f"its {count} bands", meanings)


def _numbers(source: Source, values: np.ndarray, page: "TiffPage") -> np.ndarray:
    """Return the numbers, unless they are just black and white."""
    if np.ma.isMaskedArray(values):
        return values
    if page.compression in _JPEG:
        return labels_of(source, values[..., None], lossy=True)
    if values.dtype.kind not in "bu" or source.format == "grey":
        return values
    if source.labels == 2 and page.bitspersample == 8 and page.photometric == _BLACK_IS_ZERO:
        return labels_of(source, values[..., None])
    white = 2**page.bitspersample - 1
    if not ((values == 0) | (values == white)).all():
        return values
    inverted = page.photometric == _WHITE_IS_ZERO
    if page.photometric == _PALETTE and page.colormap is not None:
        inverted = bool(page.colormap[:, 0].sum() > page.colormap[:, white].sum())
    return (values > 0) != inverted
