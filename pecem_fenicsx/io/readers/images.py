"""Images as masks of two materials."""

from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import InputError
from .files import optional_module, reading, require_size

_FORMATS = ("PNG", "TIFF", "BMP", "GIF", "JPEG", "PPM", "WEBP")
# Smoothed edges and JPEG noise leave a few pixels between the two shades.
_MOST_BETWEEN_SHADES = 0.1


def read_mask(path: Path) -> np.ndarray:
    """Return 0 for dark and 1 for light pixels, bottom row first; pages become z layers."""
    pillow = optional_module("PIL.Image", path)
    upright = optional_module("PIL.ImageOps", path).exif_transpose
    with reading(path, "an image"), pillow.open(path, formats=_FORMATS) as image:
        pages: list[np.ndarray] = []
        for page in range(getattr(image, "n_frames", 1)):
            image.seek(page)
            require_size(path, (getattr(image, "n_frames", 1), *image.size))
            pages.append(_brightness(upright(image))[::-1])
        shades = np.stack(pages) if len(pages) > 1 else pages[0]
    if not np.isfinite(shades).all():
        raise InputError(f"{path} has pixels that are not finite. Save a two-colour image.")
    dark, light = shades.min(), shades.max()
    if dark == light:
        return shades > 127
    level = (shades - dark) / (light - dark)
    between = np.abs(level - 0.5) < 0.25
    if between.mean() > _MOST_BETWEEN_SHADES:
        raise InputError(
            f"{path} is no mask of two materials: {between.mean():.0%} of its pixels lie between "
            "the darkest and the lightest shade. Reduce it to two colours, or save it as .npy."
        )
    return level > 0.5


def _brightness(image: Any) -> np.ndarray:
    """Return each pixel's luma, as seen on a white page."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(image, dtype=np.float32)
    pixels = np.asarray(image.convert("RGBA"))
    luma = pixels[..., :3] @ np.array([299, 587, 114], dtype=np.float32) / 1000
    opacity = pixels[..., 3] / np.float32(255)
    return opacity * luma + (1 - opacity) * 255
