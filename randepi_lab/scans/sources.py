"""Where a scan's frames are stored, in a form that can be opened again to read any rows."""

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..support.checks import Array, real_dtype
from ..support.inputs import Inputs
from .formats.opening import open_arrays
from .formats.stored import Contents, Index, Stored, errors_naming
from .frames import Frames, Tile
from .layout import find_data
from .lazy import LazyArray, files_behind, is_lazy


@dataclass(frozen=True)
class FrameFiles:
    """Image files of one or more frames each, which together act as one array of frames."""

    files: tuple[Path, ...]
    #: The number of frames in each file.
    counts: tuple[int, ...]
    frame_shape: tuple[int, ...]

    @classmethod
    def checked(cls, files: Sequence[Path]) -> "FrameFiles":
        """Read the header of every file, and check that all frames have the same shape."""
        shapes = []
        for file in files:
            with open_arrays(file) as contents:
                shapes.append((1, 1, *contents[main_array(contents)].shape))
                if np.prod(shapes[-1][:-3]) > 1:
                    raise ValueError(f"it has shape {shapes[-1][2:]}, and is no frame or stack")
        frames = [shape[-2:] for shape in shapes]
        usual = max(dict.fromkeys(frames), key=frames.count)
        for file, frame in zip(files, frames, strict=True):
            if frame != usual:
                raise ValueError(f"{file} has shape {frame}, but other frames have {usual}")
        return cls(tuple(files), tuple(shape[-3] for shape in shapes), usual)

    def stored(self) -> Stored:
        """Return all the frames as one array, which is read on demand."""
        shape, frame = (int(self._starts[-1]), *self.frame_shape), (1, *self.frame_shape)
        return Stored(shape, self._read, {"frames": "yes"}, chunk_shape=lambda: frame)

    @cached_property
    def _starts(self) -> Array:
        """The number of frames before each file, and last the number of all the frames."""
        return np.cumsum((0, *self.counts))

    def _read(self, index: Index) -> Array:
        """Decode the wanted frames, one file at a time, and keep the indexed part of each."""
        frames, *inner = (i if isinstance(i, slice) else slice(i, i + 1) for i in index)
        wanted, pieces = np.arange(*frames.indices(self._starts[-1])), []
        files = np.searchsorted(self._starts, wanted, side="right") - 1
        for k, first, count in zip(*np.unique(files, True, return_counts=True), strict=True):
            own = wanted[first : first + count] - self._starts[k]
            span = slice(int(own[0]), int(own[-1]) + 1, frames.step)
            with open_arrays(self.files[k]) as contents:
                stored = contents[main_array(contents)]
                if (1, 1, *stored.shape)[-3:] != (self.counts[k], *self.frame_shape):
                    raise ValueError("it has changed since the scan was opened")
                values = stored.read((slice(None), span, *inner)[-len(stored.shape) :])
                pieces.append(np.array(values).reshape(count, -1, values.shape[-1]))
        return np.concatenate(pieces)[
            tuple(slice(None) if isinstance(i, slice) else 0 for i in index)
        ]


def main_array(contents: Contents) -> str:
    """Return the name of a file's only array or, of several, the one that holds the frames."""
    return next(iter(contents)) if len(contents) == 1 else find_data(contents, None)


#: What holds some frames: one file, a series of image files, or an array, loaded or not.
Origin = Path | FrameFiles | LazyArray | Array


def as_origin(name: str, given: Any) -> Path | LazyArray | Array:
    """Return a path as an absolute one, and anything else as an array, neither copied nor loaded.

    `name` is the argument that an error message names.
    """
    if isinstance(given, str | os.PathLike):
        return Path(given).expanduser().absolute()
    try:
        array = given if (lazy := is_lazy(given)) else np.asanyarray(given)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers") from error
    if array.dtype.kind not in "biufc":
        kinds = "a file, a folder, a pattern, a list of files or an array"
        raise ValueError(f"{name} must be {kinds}, got {type(given).__name__}")
    real_dtype(name, array.dtype)
    if lazy:
        return LazyArray(array)
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


@contextmanager
def opened(origin: Origin, decimal: str | None = None) -> Iterator[Contents]:
    """Yield the named arrays of any origin. Image files or an array appear as the array "data"."""
    if isinstance(origin, Path):
        with open_arrays(origin, decimal) as contents:
            yield contents
    elif isinstance(origin, FrameFiles):
        with errors_naming(origin.files[0].parent):
            yield Contents(data=origin.stored())
    elif isinstance(origin, LazyArray):
        with origin.opened() as stored:
            yield Contents(data=stored)
    else:
        yield Contents(data=Stored.of(origin))


def inputs_of(origin: Origin, contents: Contents, name: str) -> Inputs:
    """Return every file that is needed to read one array, so that no output overwrites it."""
    if isinstance(origin, Path):
        return Inputs((origin,)) | contents.linked | contents[name].backing_files()
    if isinstance(origin, FrameFiles):
        folders = {place.parent for file in origin.files for place in (file, file.resolve())}
        return Inputs(origin.files, tuple(sorted(folders)))
    return origin.inputs if isinstance(origin, LazyArray) else files_behind(origin)


@dataclass(frozen=True)
class Source:
    """The location of the projections, the flats or the darks. It holds no open file."""

    origin: Origin
    frames: Frames
    #: The decimal mark that the user gave for text files.
    decimal: str | None = None
    #: For flats, the number of projections that were taken before each, if that is known.
    positions: Array | None = None

    @contextmanager
    def opened(self) -> Iterator[Contents]:
        """Yield the arrays of the origin, from which `frames` can read until the block ends."""
        with opened(self.origin, self.decimal) as contents:
            if self.frames.name not in contents:
                raise ValueError("it has changed since the scan was opened")
            yield contents

    def tiles(
        self, rows: Sequence[int], size: int, value_bytes: int
    ) -> Generator[Tile, None, None]:
        """Read ascending rows in one pass, as `Frames.tiles` does, in the file's number type."""
        with self.opened() as contents:
            yield from self.frames.tiles(contents, rows, size, value_bytes)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StoredScan:
    """What it takes to read a scan's rows. `Scan` adds the geometry, and explains the fields."""

    path: Path | None
    shape: tuple[int, int, int]
    kind: str
    data_source: Source
    flat_source: Source | None
    dark_source: Source | None
    inputs: Inputs
    #: True for each detector element that is to be used, as rows x bins, or None for all.
    mask: Array | None = None

    @property
    def sources(self) -> tuple[Source | None, ...]:
        """Where the projections, the flats and the darks are stored."""
        return self.data_source, self.flat_source, self.dark_source
