"""Pictures: masks of two materials, or segmentations with a shade or a colour for each."""

import re
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from .files import ambiguous, optional_module, require_size
from .source import Source

if TYPE_CHECKING:
    from PIL.Image import Image

_FORMATS = ("PNG", "BMP", "GIF", "JPEG", "PPM", "WEBP")
_MAGIC = re.compile(
    rb"\x89PNG|GIF8[79]a|\xff\xd8\xff|RIFF....WEBP|BM....\0\0\0\0|P[1-6]\s+(#.*?\n\s*)*\d+\s+\d+\s",
    re.DOTALL,
)
_LUMA = np.array([299, 587, 114], dtype=np.int32)
_MOST_LABELS = 32
# Smoothed edges and JPEG noise leave a few pixels between the two shades.
_MOST_BETWEEN_SHADES = 0.1
_EDGE_WIDTH = 7


def is_image(source: Source) -> bool:
    """Tell by the first bytes; a text table may have the title P1 too."""
    netpbm = source.suffix in (".pbm", ".pgm", ".ppm", ".pnm")
    titled = source.head[:2] in (b"P1", b"P2", b"P3") and source.suffix in (".txt", ".csv", ".dat")
    return (netpbm and source.head.startswith(b"P")) or (
        bool(_MAGIC.match(source.head)) and not titled
    )


def read_image(source: Source) -> np.ndarray:
    """Return a label for each pixel, bottom row first; frames become z layers."""
    source.require_no_name("an image")
    pillow = optional_module("PIL.Image", source.path)
    upright = optional_module("PIL.ImageOps", source.path).exif_transpose
    with source.open() as file, pillow.open(file, formats=_FORMATS) as image:
        frames = []
        for frame in range(count := getattr(image, "n_frames", 1)):
            image.seek(frame)
            require_size(source.path, (count, *image.size))
            frames.append(_pixels(upright(image))[::-1])
        lossy = image.format == "JPEG" or b"VP8 " in source.head[:64]
    labels = labels_of(source, np.stack(frames), lossy)
    return labels if len(labels) > 1 else labels[0]


def labels_of(source: Source, pixels: np.ndarray, lossy: bool = False) -> np.ndarray:
    """Return 0 and 1 for two shades, else grey levels, or the rank of each colour from dark up.

    The last axis of `pixels` holds a grey level, RGB, or RGBA.
    """
    pixels = _on_white(pixels)
    grey = pixels.shape[-1] == 1 or bool((pixels == pixels[..., :1]).all())
    shades = pixels[..., 0] if grey else pixels @ _LUMA
    # Colours of one brightness are still different labels.
    keys = shades if grey else (shades.astype(np.int64) << 32) + pixels[..., :2] @ [2**16, 1]
    found = np.unique(keys)
    if source.format == "grey" and grey:
        return shades
    if len(found) <= 2:
        return keys == found[1] if len(found) == 2 else shades > (127 if grey else 127_000)
    few = len(found) <= _MOST_LABELS and not lossy
    if len(found) == source.labels:
        return shades if grey else np.searchsorted(found, keys)
    level = (shades - shades.min()) / np.float32(max(np.ptp(shades), 1))
    if source.labels in (0, 2) and (len(found) > 3 or lossy) and _is_smoothed(level, noisy=not few):
        if not lossy:
            source.notes.append(
                f"its {len(found)} shades are taken for two with smoothed edges. If they are "
                "labels, give `values` one number for each"
            )
        return level > 0.5
    if not few and not (grey and pixels.dtype.itemsize > 1):
        meanings = {"a mask or labels": "reduce it to two colours, or one for each material"}
        meanings["a picture of values"] = "format='grey'" if grey else "save those as .npy"
        raise ambiguous(source.path, f"an image of {len(found):,} shades", meanings)
    if few and not source.labels:
        source.notes.append(f"its {len(found)} labels are read as numbers. Give them `values`")
    return shades if grey else np.searchsorted(found, keys)


def _pixels(image: "Image") -> np.ndarray:
    if image.mode[0] in "IF" or (image.mode == "L" and "transparency" not in image.info):
        return np.asarray(image)[..., None]
    return np.asarray(image.convert("RGBA"))


def _on_white(pixels: np.ndarray) -> np.ndarray:
    """Return the pixels without their opacity, as seen on a white page."""
    if pixels.shape[-1] in (1, 3):
        return pixels
    white = np.iinfo(pixels.dtype).max
    if (pixels[..., -1] == white).all():
        return pixels[..., :-1]
    opacity = pixels[..., -1:] / np.float32(white)
    return np.rint(opacity * pixels[..., :-1] + (1 - opacity) * white).astype(pixels.dtype)


def _is_smoothed(level: np.ndarray, noisy: bool) -> bool:
    """Tell whether the shades between dark (0) and light (1) are few, and lie along edges."""
    if (np.abs(level - 0.5) < 0.25).mean() > _MOST_BETWEEN_SHADES:
        return False
    window = {"size": _EDGE_WIDTH, "axes": (-2, -1)}
    if minimum_filter(np.abs(level - 0.5) < 0.4, **window).any():
        return False
    on_edge = maximum_filter(level > 0.5, **window) & maximum_filter(level <= 0.5, **window)
    return noisy or bool((on_edge | (level == 0) | (level == 1)).all())
