"""Every supported file as one thing: named arrays that are read only when indexed."""

import logging
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..support.checks import Array, check_fits
from .angles import ANGLE_NAME, unit_named_in
from .tables import evenly_spaced, read_table

MAX_OBJECTS = 100_000
Index = tuple[int | slice, ...]


@dataclass
class Stored:
    shape: tuple[int, ...]
    read: Callable[[Index], Array]
    #: What the file says about the array: "units", "axes", or a "note" on how it was read.
    attrs: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, array: Array, **attrs: str) -> "Stored":
        return cls(array.shape, array.__getitem__, attrs)

    def whole(self) -> Array:
        check_fits(8.0 * math.prod(self.shape), f"an array of shape {self.shape}")
        return np.asarray(self.read(tuple(slice(None) for _ in self.shape)))


Contents = dict[str, Stored]


class ScanError(ValueError):
    """A complaint that already names its file."""


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Turn whatever a reader raises into one ValueError that names the file."""
    try:
        yield
    except ScanError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ScanError(f"cannot read {path}: {error or type(error).__name__}") from error


def detect(path: Path) -> str:
    """Name a file's format from its first bytes, whatever its suffix."""
    import h5py

    if not path.is_file():
        raise ValueError("it is a folder, not a file" if path.is_dir() else "there is no such file")
    with path.open("rb") as file:
        head = file.read(8)
    if not head:
        raise ValueError("the file is empty")
    if h5py.is_hdf5(path):
        return "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5"
    marks = {b"MATLAB 5": "MATLAB v5", b"\x89PNG": "PNG", b"\x93NUMPY": "npy", b"PK\3\4": "npz"}
    marks |= dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF")
    return next((name for mark, name in marks.items() if head.startswith(mark)), "text")


@contextmanager
def open_arrays(path: Path, decimal: str | None = None) -> Iterator[Contents]:
    """Yield a file's numeric arrays. Nested names are joined with slashes."""
    with blaming(path), ExitStack() as stack:
        kind = detect(path)
        readers: dict[str, Callable[[], Contents]] = {
            "HDF5": partial(_hdf5, path, stack, matlab=False),
            "MATLAB v7.3": partial(_hdf5, path, stack, matlab=True),
            "MATLAB v5": partial(_matlab, path),
            "TIFF": partial(_tiff, path, stack),
            "PNG": partial(_png, path),
            "npy": lambda: {"data": Stored.of(np.lib.format.open_memmap(path, "r"))},
            "npz": partial(_npz, path, stack),
            "text": partial(_text, path, decimal),
        }
        try:
            contents = readers[kind]()
        except Exception as error:
            if kind == "text":
                raise
            raise ValueError(f"this {kind} file is damaged or unsuitable ({error})") from error
        yield contents


def _hdf5(path: Path, stack: ExitStack, matlab: bool) -> Contents:
    import h5py

    def text(value: Any) -> str:
        parts = np.ravel(value).tolist()
        return ":".join(
            p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts
        )

    def read(dataset: Any, index: Index) -> Array:
        return np.asarray(dataset[index[::-1]]).T if matlab else np.asarray(dataset[index])

    contents: Contents = {}
    seen: set[Any] = set()
    groups = [("", stack.enter_context(h5py.File(path, "r")))]
    for prefix, group in groups:  # Unlike `visit`, this follows NeXus's links.
        for name in group:
            item = group.get(name)
            if len(seen) > MAX_OBJECTS:
                raise ValueError(f"it holds more than {MAX_OBJECTS} objects")
            if isinstance(item, h5py.Group) and item not in seen and not name.startswith("#"):
                groups.append((f"{prefix}{name}/", item))
            elif isinstance(item, h5py.Dataset) and item.dtype.kind in "iufc" and item.size:
                keys = ("units", "unit", "axes", "MATLAB_class")
                attrs = {key: text(item.attrs[key]) for key in keys if key in item.attrs}
                attrs["identity"] = str(hash(item))
                if attrs.get("MATLAB_class") != "char":
                    shape = item.shape[::-1] if matlab else item.shape
                    contents[prefix + name] = Stored(shape, partial(read, item), attrs)
            seen.add(item)
    return contents


def _matlab(path: Path) -> Contents:
    import scipy.io

    with path.open("rb") as file:  # Add up the variables' sizes before unpacking any.
        order, total = "<" if file.read(128)[126:] == b"IM" else ">", 0
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == 15:  # Compressed: the inner tag has the true size.
                tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
            total += struct.unpack(f"{order}II", tag)[1]
            file.seek(end)
        check_fits(total, "loading it")
        file.seek(0)
        pending = list(scipy.io.loadmat(file, simplify_cells=True).items())
    contents: Contents = {}
    for name, value in pending:
        if isinstance(value, dict):
            pending += [(f"{name}/{key}", inner) for key, inner in value.items()]
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iufc":
            contents[name] = Stored.of(np.asarray(value), MATLAB_class="double")
    return contents


def _tiff(path: Path, stack: ExitStack) -> Contents:
    import tifffile

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:  # tifffile would log the damage and carry on.
            raise ValueError(record.getMessage())
        return True

    tifffile.logger().addFilter(refuse)
    stack.callback(tifffile.logger().removeFilter, refuse)
    tiff = stack.enter_context(tifffile.TiffFile(path))
    pages, shape = list(tiff.pages), tiff.pages.first.shape
    if len(shape) != 2 or tiff.pages.first.photometric == tifffile.PHOTOMETRIC.PALETTE:
        raise ValueError("it is a colour picture, not measurements")
    for page in pages:
        if page.shape != shape:
            raise ValueError(f"its pages differ in shape: {shape} and {page.shape}")
        if (
            max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
            > path.stat().st_size
        ):
            raise ValueError("it is truncated")
    check_fits(8.0 * math.prod(shape), f"a page of shape {shape}")
    if len(tiff.series) == 1 and tiff.series[0].dataoffset is not None:
        return {"data": Stored.of(tifffile.memmap(path, mode="r"))}

    def read(index: Index) -> Array:
        if isinstance(index[0], int):
            return np.asarray(pages[index[0]].asarray()[index[1:]])
        return np.array([page.asarray()[index[1:]].copy() for page in pages[index[0]]])

    return {"data": Stored((len(pages), *shape), read)}


def _png(path: Path) -> Contents:
    from PIL import Image

    with Image.open(path) as picture:
        if picture.mode not in ("I;16", "I;16B", "I", "L"):
            raise ValueError(f"it is a picture in mode {picture.mode}, not grey-level measurements")
        note = "The PNG has only 8 bits." if picture.mode == "L" else ""
        return {"data": Stored.of(np.asarray(picture), note=note)}


def _npz(path: Path, stack: ExitStack) -> Contents:
    bundle, form = stack.enter_context(zipfile.ZipFile(path)), np.lib.format

    def read(name: str, index: Index) -> Array:
        check_fits(bundle.getinfo(name).file_size, f"unpacking {name}")
        with bundle.open(name) as member:
            return np.array(form.read_array(member, allow_pickle=False)[index])

    contents: Contents = {}
    for name in (name for name in bundle.namelist() if name.endswith(".npy")):
        with bundle.open(name) as member:
            old = form.read_magic(member) == (1, 0)
            shape, _, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(
                member
            )
        if dtype.kind in "iufc":
            contents[name.removesuffix(".npy")] = Stored(shape, partial(read, name))
    if not contents:
        raise ValueError("it is a zip file with no numeric arrays; save a spreadsheet as CSV")
    return contents


def _text(path: Path, decimal: str | None) -> Contents:
    """Read a sinogram, less a first row or column that only labels the others."""
    table = read_table(path, decimal)
    values, notes = table.values, []
    if min(values.shape) < 2:
        raise ValueError("it holds a single row or column of numbers, not a sinogram")
    contents: Contents = {}
    if values.shape[1] > 4 and evenly_spaced(values[0, 1:]):
        values = values[1:]
        notes.append("The first row counts in equal steps, so it is taken as a heading.")
    named = [i for i, name in enumerate(table.names) if ANGLE_NAME.search(name)]
    if len(named) == 1:
        unit = unit_named_in(table.names[named[0]]) or ""
        contents["angles"] = Stored.of(values[:, named[0]], units=unit)
        values = np.delete(values, named[0], axis=1)
    numbers = [re.findall(r"\d+$", name) for i, name in enumerate(table.names) if [i] != named]
    if all(numbers):  # Headings such as "bin 7" give the order.
        values = values[:, np.argsort([int(number[0]) for number in numbers], kind="stable")]
    if len(values) > 3 and evenly_spaced(values[:, 0]):
        values = values[:, 1:]
        notes.append("The first column counts in equal steps, so it is taken as labels.")
    return contents | {"data": Stored.of(values, note=" ".join(notes))}
