"""Reading TIFF, PNG and JPEG files as measurements. A colour picture's channels are averaged."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.memory import check_fits
from .stored import Contents, Index, Stored

#: ImageJ's code for the linear calibration c0 + c1 * value, which it uses to store signed data.
_STRAIGHT_LINE = 0
#: The number of the tag by which a JPEG file asks to be shown turned or mirrored.
_EXIF_ORIENTATION = 274
_LOSSY = "JPEG compression is lossy, so its errors add to the noise: use the originals if you can."


def read_tiff(path: Path, stack: ExitStack) -> Contents:
    """Return a TIFF file's pages as one array, which is memory-mapped if it is uncompressed."""
    import tifffile

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:  # tifffile would log the damage and carry on.
            raise ValueError(record.getMessage())
        return True

    tifffile.logger().addFilter(refuse)
    stack.callback(tifffile.logger().removeFilter, refuse)
    tiff = stack.enter_context(tifffile.TiffFile(path))
    pages, length = without_thumbnail(list(tiff.pages)), path.stat().st_size
    for page in pages:
        if _sides(page) != _sides(pages[0]):
            raise ValueError(f"its pages differ in shape: {_sides(pages[0])} and {_sides(page)}")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > length:
            raise ValueError("it is truncated")
    check_fits(8.0 * math.prod(pages[0].shape), f"a page of shape {pages[0].shape}")

    plain = pages[0].samplesperpixel == 1 and pages[0].photometric != tifffile.PHOTOMETRIC.PALETTE

    def part(page: Any, index: Index) -> Array:
        if plain and page.is_memmappable:
            dtype = page.dtype.newbyteorder(tiff.byteorder)
            return np.array(np.memmap(path, dtype, "r", page.dataoffsets[0], _sides(page))[index])
        return np.array(_grey(_decoded(page))[index])

    def decode(index: Index) -> Array:
        if isinstance(index[0], int):
            return part(pages[index[0]], index[1:])
        return np.array([part(page, index[1:]) for page in pages[index[0]]])

    lossy = pages[0].compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
    stored = Stored((len(pages), *_sides(pages[0])), decode, {"note": _LOSSY if lossy else ""})
    stored.chunk_shape = lambda: (1, *_sides(pages[0]))
    stored.is_colour = lambda: not plain and _is_colour(_decoded(pages[0]))
    whole = len(pages) == len(tiff.pages) and not _has_siblings(tiff) and len(tiff.series) == 1
    if plain and whole and (offset := tiff.series[0].dataoffset) is not None:
        series = tiff.series[0]
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        stored = Stored.of(np.memmap(path, dtype, "r", offset, series.shape))
    return Contents(data=_calibrated(stored, tiff.imagej_metadata or {}))


def _has_siblings(tiff: Any) -> bool:
    """Return whether a file's metadata may name other files, as in OME-TIFF and Micro-Manager.

    `TiffFile.series` would open all of those, which costs N² opens for a series of N files.
    """
    names_files = tiff.is_ome and "FileName" in tiff.pages.first.description
    return bool(names_files or tiff.is_mmstack or tiff.is_ndtiff)


def read_jpeg(path: Path) -> Contents:
    """Return a JPEG file's pixels as they are stored, with a note that they are inexact."""
    from PIL import Image  # Unlike imagecodecs, Pillow refuses a truncated file.

    with Image.open(path) as picture:
        shape, turned = picture.size[::-1], picture.getexif().get(_EXIF_ORIENTATION, 1)
        if picture.mode not in ("L", "RGB"):
            raise ValueError(f"it is a colour picture ({picture.mode}), not measurements")
    check_fits(8.0 * math.prod(shape), f"a picture of shape {shape}")

    def decode() -> Array:
        with Image.open(path) as picture:
            return np.asarray(picture)

    unused = f" The EXIF orientation, {turned}, is not applied." if turned not in (0, 1) else ""
    return _picture(shape, decode, _LOSSY + unused)


def read_png(path: Path) -> Contents:
    """Return a PNG file's pixels, with a note if they have fewer than 16 bits."""
    import imagecodecs  # Pillow cuts 16-bit colour down to 8 bits.
    from PIL import Image

    with Image.open(path) as picture:
        shape = picture.size[::-1]
    with path.open("rb") as file:
        bits = file.read(25)[24]  # The bit depth has a fixed place in the header.
    check_fits(8.0 * math.prod(shape), f"a picture of shape {shape}")

    note = f"The PNG has only {bits} bits." if bits < 16 else ""
    return _picture(shape, lambda: np.asarray(imagecodecs.png_decode(path.read_bytes())), note)


def _picture(shape: tuple[int, int], decode: Callable[[], Array], note: str) -> Contents:
    stored = Stored(shape, lambda index: np.asarray(_grey(decode())[index]), {"note": note})
    stored.is_colour = lambda: _is_colour(decode())
    return Contents(data=stored)


def _sides(page: Any) -> tuple[int, int]:
    return page.imagelength, page.imagewidth


def without_thumbnail(pages: list[Any]) -> list[Any]:
    """Drop pages marked as reduced, and a first or last page of at most half the usual size."""
    pages = [page for page in pages if not page.is_reduced] or pages
    for end, rest in ((pages[-1], pages[:-1]), (pages[0], pages[1:])):
        if rest and (2 * np.array(_sides(end)) <= _sides(rest[0])).all():
            return rest
    return pages


def _decoded(page: Any) -> Array:
    """Decode a TIFF page to rows x columns, followed by its channels if it has several."""
    pixels, kind = page.asarray(), page.photometric.name
    if kind == "PALETTE":
        colours = page.colormap.T
        if _is_colour(pixels := (colours if colours.max() < 256 else colours >> 8)[pixels]):
            raise ValueError("it is a colour picture with a palette: save the values as grey")
        return np.asarray(pixels)
    if page.samplesperpixel > 1 and kind not in ("RGB", "MINISBLACK"):
        raise ValueError(f"it is a colour picture ({kind}), not measurements")
    return np.asarray(np.moveaxis(pixels, page.axes.index("S"), -1) if "S" in page.axes else pixels)


def _channels(pixels: Array) -> Array:
    """Return a picture as rows x columns x channels, without the channel of its opacity."""
    if pixels.ndim == 2 or pixels.shape[-1] not in (2, 4):
        return np.atleast_3d(pixels)
    if np.ptp(pixels[..., -1]):
        raise ValueError("it is a partly transparent picture, not measurements")
    return pixels[..., :-1]


def _is_colour(pixels: Array) -> bool:
    channels = _channels(pixels)
    return bool((channels[..., 1:] != channels[..., :1]).any())


def _grey(pixels: Array) -> Array:
    """Return the mean of a picture's channels, which like each of them follows the counts."""
    channels = _channels(pixels)
    return np.asarray(channels.mean(axis=2, dtype="f4") if _is_colour(pixels) else channels[..., 0])


def _calibrated(stored: Stored, imagej: dict[str, Any]) -> Stored:
    """Apply the calibration in ImageJ's metadata, if there is one."""
    if "cf" not in imagej:
        return stored
    if imagej["cf"] != _STRAIGHT_LINE:
        raise ValueError("its ImageJ calibration is no straight line: save it as 32-bit")
    offset, slope = float(imagej.get("c0", 0)), float(imagej.get("c1", 1))
    note = f"ImageJ's calibration, {offset:g} + {slope:g} x value, is applied."
    return Stored(
        stored.shape,
        lambda i: offset + slope * stored.read(i).astype(float),
        {"note": note},
        chunk_shape=stored.chunk_shape,
    )
