"""Reconstructed images on disk: float32 TIFF or HDF5, with their settings beside them."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..support import archive
from ..support.checks import Array

_VERSION = archive.FORMAT_VERSIONS["output"]
_TIFF, _HDF5 = (".tif", ".tiff"), (".h5", ".hdf5", ".hdf")


def check_path(path: archive.PathLike, inputs: Sequence[Path]) -> Path:
    target = archive.check_writable("output", path)
    if target.suffix.lower() not in _TIFF + _HDF5:
        raise ValueError(f"output must end in one of {', '.join(_TIFF + _HDF5)}, got {target.name}")
    if target.exists() and any(file.exists() and target.samefile(file) for file in inputs):
        raise ValueError(f"output {target} is an input of the scan")
    return target


def settings_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def write(
    path: Path,
    images: Iterable[Array],
    shape: tuple[int, ...],
    settings: dict[str, Any],
    records: list[dict[str, Any]],
) -> None:
    """Write one image or a stack, holding one slice in memory at a time."""
    import h5py
    import tifffile

    pixel, slices = settings["pixel_size"], (image.astype(np.float32) for image in images)
    with archive.atomic(path) as scratch:
        if path.suffix.lower() in _TIFF:
            tifffile.imwrite(
                scratch,
                slices,
                shape=shape,
                dtype=np.float32,
                imagej=True,
                truncate=4 * math.prod(shape) > 2**32 - 2**25,  # ImageJ's form for huge stacks.
                resolution=(1 / pixel, 1 / pixel),
                metadata={"axes": "ZYX"[-len(shape) :]},
            )
        else:
            with h5py.File(scratch, "w") as file:
                dataset = file.create_dataset("image", shape, np.float32)
                dataset.attrs["pixel_size"] = pixel
                dataset.attrs["format_version"] = _VERSION
                for k, image in enumerate(slices):
                    dataset[k if len(shape) == 3 else ...] = image
    document = {"format_version": _VERSION, "slices": records, "settings": settings}
    with archive.atomic(settings_path(path)) as scratch:
        scratch.write_text(json.dumps(document, indent=1), encoding="utf-8")


def read(path: Path) -> Array:
    import h5py
    import tifffile

    if path.suffix.lower() in _TIFF:
        return np.asarray(tifffile.memmap(path, mode="r"))
    with h5py.File(path, "r") as file:
        return np.asarray(file["image"])
