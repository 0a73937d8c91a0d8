"""The formats of an output: float32 TIFF in ImageJ's form, HDF5 or NRRD.

In each, the pixels lie in one piece. A library writes the rest of the file, and plain writes then
fill in the pixels. So a full disk raises an OSError, where HDF5's own writing would crash.
"""

import io
import math
import os
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from ...scans.geometry.lengths import MILLIMETRES
from ...support import archive
from ...support.checks import Array
from ...support.memory import check_fits

#: The suffixes that select each format.
TIFF, HDF5, NRRD = (".tif", ".tiff"), (".h5", ".hdf5", ".hdf"), (".nrrd",)
SUFFIXES = TIFF + HDF5 + NRRD
#: ImageJ's names for the units that are not ASCII. It spells the others as we do.
_IMAGEJ_UNITS = {"µm": "micron", "Å": "angstrom"}
#: Beyond this many bytes, a TIFF file takes ImageJ's form with one page, since its offsets have
#: 32 bits.
_TIFF_BYTES = 2**32 - 2**25
#: Our NRRD headers are shorter than this.
_NRRD_HEADER_BYTES = 4096


def write(
    path: Path,
    images: Iterable[Array],
    shape: tuple[int, ...],
    pixel: float,
    spacing: float | None,
    unit: str,
    first_slice: int = 0,
) -> None:
    """Write the images as they come, singly or in runs. `spacing` is None if it is uneven.

    `first_slice` says where a band lies in its whole volume.
    """
    facts: dict[str, str | float] = {"unit": unit} | ({"spacing": spacing} if spacing else {})
    facts |= {"first_slice": first_slice} if first_slice else {}
    suffix = path.suffix.lower()
    begin = _begin_tiff if suffix in TIFF else _begin_hdf5 if suffix in HDF5 else _begin_nrrd
    start = begin(path, shape, pixel, facts)
    with path.open("r+b") as file:
        file.seek(start)
        for image in images:
            file.write(np.ascontiguousarray(image, "<f4").data)


def _begin_tiff(
    path: Path, shape: tuple[int, ...], pixel: float, facts: dict[str, str | float]
) -> int:
    """Write all but the pixels, and return where those start."""
    import tifffile

    facts = {"axes": "ZYX"[-len(shape) :], **facts}
    facts["unit"] = _IMAGEJ_UNITS.get(str(facts["unit"]), facts["unit"])
    if len(shape) == 3:  # Nothing else would tell a stack of one row from a single row.
        facts["stack"] = "true"
    place = tifffile.imwrite(
        path,
        shape=shape,
        dtype="<f4",
        byteorder="<",
        imagej=True,
        truncate=4 * math.prod(shape) > _TIFF_BYTES,
        resolution=(1 / pixel, 1 / pixel),
        metadata=facts,
        returnoffset=True,
    )
    assert place
    return place[0]


def _begin_hdf5(
    path: Path, shape: tuple[int, ...], pixel: float, facts: dict[str, str | float]
) -> int:
    """Write all but the pixels, and return where those start."""
    with h5py.File(header := io.BytesIO(), "w") as file:
        dataset = file.create_dataset("image", shape, "<f4")
        version = archive.FORMAT_VERSIONS["output"]
        dataset.attrs.update(format_version=version, pixel_size=pixel, **facts)
        dataset[(0,) * len(shape)] = 0  # The first value gives the pixels their place, at the end.
        start = int(dataset.id.get_offset())
    path.write_bytes(header.getvalue())
    return start


def _begin_nrrd(
    path: Path, shape: tuple[int, ...], pixel: float, facts: dict[str, str | float]
) -> int:
    """Write the header, and return where the pixels start.

    ITK and 3D Slicer take every length for millimetres, so a known unit is converted to those.
    Columns, rows and slices are a right-handed triple, as left, posterior and superior are.
    """
    scale, count = MILLIMETRES.get(str(facts["unit"])), len(shape)
    sides = np.array([pixel, pixel, facts.get("spacing", pixel)][:count]) * (scale or 1.0)
    directions = (",".join(map(repr, vector)) for vector in np.diag(sides).tolist())
    height = float(sides[-1] * float(facts.get("first_slice", 0)))
    fields = [
        "NRRD0004",
        "type: float",
        f"dimension: {count}",
        "space: left-posterior-superior" if count == 3 else "space dimension: 2",
        f"sizes: {' '.join(map(str, shape[::-1]))}",
        f"space directions: {' '.join(f'({vector})' for vector in directions)}",
        *([f"space origin: (0,0,{height!r})"] if height else []),
        f"kinds:{' domain' * count}",
        "endian: little",
        "encoding: raw",
        *(["space units:" + ' "mm"' * count] if scale else []),
        f"format_version:={archive.FORMAT_VERSIONS['output']}",
        f"attenuation_per:={_IMAGEJ_UNITS.get(str(facts['unit']), facts['unit'])}",
    ]
    return path.write_bytes(("\n".join(fields) + "\n\n").encode("ascii"))


def _map_nrrd(path: Path) -> Array:
    """Map an NRRD file that `write` has written into memory."""
    with path.open("rb") as file:
        header = file.read(_NRRD_HEADER_BYTES).partition(b"\n\n")[0]
    sizes = header.split(b"\nsizes:")[1].splitlines()[0].split()
    return np.memmap(path, "<f4", "r", len(header) + 2, tuple(map(int, sizes[::-1])))


def read(path: Path, which: int | slice = slice(None)) -> Array:
    """Return some of an output's images, without reading the others."""
    import tifffile

    remedy = "read one image at a time. For a stack, use read_image"
    if path.suffix.lower() in HDF5:
        with h5py.File(path, "r") as file:
            if isinstance(which, slice):
                check_fits(file["image"].nbytes, f"the stack in {path}", remedy)
            return np.asarray(file["image"][which])
    mapped = _map_nrrd(path) if path.suffix.lower() in NRRD else tifffile.memmap(path, mode="r")
    images = np.asarray(mapped.reshape(-1, *mapped.shape[-2:])[which])
    if os.name != "nt":
        return images
    # Windows cannot replace or delete a file while it is mapped into memory.
    check_fits(images.nbytes, f"the stack in {path}", remedy)
    return images.copy()


def stored_shape(path: Path) -> tuple[int, ...] | None:
    """Return the shape of an output's image, or None if the file is not a whole output.

    A stack has three axes, even if it has one row.
    """
    import tifffile

    with suppress(OSError, ValueError, LookupError, AttributeError, struct.error):
        if path.suffix.lower() in NRRD:
            return _map_nrrd(path).shape
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                return tuple(file["image"].shape)
        with tifffile.TiffFile(path) as tiff:
            facts, page = tiff.imagej_metadata or {}, tiff.pages.first
            count = facts.get("images", len(tiff.pages))
            if not facts or page.dataoffsets[0] + count * page.nbytes <= path.stat().st_size:
                return (count, *page.shape) if count > 1 or "stack" in facts else page.shape
    return None
