"""`Frames`: one stored array with named axes, and the reading of parts of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from ..support.checks import Array, real_array, real_dtype
from ..support.memory import check_fits, free_memory
from .formats.stored import Contents

#: The name of each axis of a stored array. An axis of length one may have None instead.
Axes = tuple[str | None, ...]
#: The order of the axes in every array that is read from a scan.
AXES = ("views", "rows", "bins")
#: A sinogram may have this many values, 2 GiB in float64, which bounds what a header can demand.
MAX_SINOGRAM = 1 << 28
#: About this many frames are sampled to judge a scan's kind and orientation.
SAMPLE_FRAMES = 8
#: Sampled frames are thinned to at most this many rows and bins, which is enough to judge them.
SAMPLE_SIDE = 256
#: Frames of more pixels than this are not sampled, because they may have to be decoded whole.
MAX_FRAME = 1 << 27
#: The size of the tiles in which a few rows are read, 64 MiB.
TILE_BYTES = 1 << 26
#: A tile grows to hold whole chunks only up to this fraction of the free memory. Beyond that, a
#: chunk is decoded several times.
MAX_TILE_FRACTION = 0.1


@dataclass(frozen=True)
class Tile:
    """Some consecutive frames of some detector rows, which were read together."""

    rows: list[int]
    #: The readings, as frames x rows x bins.
    values: Array
    #: The number of frames that come before these, and the number of all the frames.
    start: int
    total: int


def grouped(wanted: Sequence[int], chunk: int, most: int) -> list[list[int]]:
    """Split ascending indices along an axis into groups, each of which is read as one slice.

    The axis is stored in chunks of length `chunk`. The indices in one chunk stay together, and no
    group passes over a chunk that is not wanted. A group of several chunks spans at most `most`.
    """
    groups: list[list[int]] = []
    for members in by_chunk(wanted, chunk):
        follows = groups and members[0] // chunk == groups[-1][-1] // chunk + 1
        if follows and members[-1] - groups[-1][0] < most:
            groups[-1] += members
        else:
            groups.append(members)
    return groups


def by_chunk(wanted: Sequence[int], chunk: int) -> list[list[int]]:
    """Split ascending indices along an axis into those of each chunk of length `chunk`."""
    return [list(members) for _, members in groupby(wanted, lambda index: index // chunk)]


def _covering(group: list[int]) -> tuple[slice, slice | Array]:
    """Return the shortest slice that holds some ascending indices, and their places within it."""
    offsets = np.subtract(group, group[0])
    step = int(np.gcd.reduce(offsets)) or 1
    exact = offsets[-1] == step * (len(group) - 1)
    return slice(group[0], group[-1] + 1, step), slice(None) if exact else offsets // step


@dataclass(frozen=True)
class Frames:
    """The projections, flats or darks within a stored array, with the names of its axes."""

    name: str
    axes: Axes
    #: The frames to take, in ascending order, if the array mixes roles as in NXtomo.
    indices: Array | None = None
    #: The rows and the bins to take, by the names of those axes, if the frames are cropped.
    crop: Mapping[str, range] = field(default_factory=dict)

    def length(self, contents: Contents, axis: str) -> int:
        """Return the cropped array's length along a named axis, or 1 if it has no such axis."""
        if axis in self.crop:
            return len(self.crop[axis])
        return contents[self.name].shape[self.axes.index(axis)] if axis in self.axes else 1

    def check_size(self, contents: Contents) -> None:
        """Refuse a sinogram that is too large for the memory, allowing for four float64 copies."""
        count = self.length(contents, "views") * self.length(contents, "bins")
        if count > MAX_SINOGRAM:
            raise ValueError(f"one sinogram has {count} values, and the limit is {MAX_SINOGRAM}")
        check_fits(32.0 * count, "one sinogram")

    def numbers(self, contents: Contents) -> Sequence[int]:
        """Return the place of each of these frames in the stored array."""
        whole = range(self.length(contents, "views"))
        return whole if self.indices is None else [int(index) for index in self.indices]

    def chunk_length(self, contents: Contents, axis: str) -> int:
        """Return how many entries along a named axis must be decoded together."""
        stored = contents[self.name]
        # Even without chunks, a disk gives neighbours along the last axis together.
        chunks = stored.chunk_shape() or (*(1 for _ in stored.shape[1:]), stored.shape[-1])
        return chunks[self.axes.index(axis)] if axis in self.axes else 1

    def value_bytes(self, contents: Contents) -> int:
        """Return the size of one reading, which is found by reading one."""
        contents[self.name].backing_files()
        return self._read(contents, dict.fromkeys(AXES, slice(1))).itemsize

    def read(self, contents: Contents, rows: range) -> Array:
        """Return a few detector rows as frames x rows x bins, without reading the others."""
        groups = groupby(self.tiles(contents, rows, TILE_BYTES), lambda tile: tile.rows)
        return np.hstack([np.concatenate([tile.values for tile in same]) for _, same in groups])

    def tiles(
        self, contents: Contents, rows: Sequence[int], size: int, value_bytes: int = 8
    ) -> Iterator[Tile]:
        """Read ascending rows in tiles of about `size` bytes, decoding each stored chunk once.

        The rows come in groups, and the tiles of a group come in the order of their frames.
        """
        self.check_size(contents)
        contents[self.name].backing_files()  # This raises an error if one of them is missing.
        if rows[-1] >= self.length(contents, "rows"):
            raise ValueError("it has changed since the scan was opened")
        frames, line = self.numbers(contents), value_bytes * self.length(contents, "bins")
        depth, height = (self.chunk_length(contents, axis) for axis in ("views", "rows"))
        # A tile reaches furthest along whichever of the two axes varies faster in the file.
        rows_first = next((axis for axis in self.axes if axis in AXES[:2]), None) == "rows"
        most_rows = size // (line * (len(frames) if rows_first else depth))
        limit = max(size, int(MAX_TILE_FRACTION * free_memory()))
        for group in grouped(rows, height, most_rows):
            (row_span, row_places), start = _covering(group), 0
            frame_bytes = line * len(range(group[-1] + 1)[row_span])
            whole = min(depth, max(1, limit // frame_bytes))
            for block in grouped(frames, whole, size // frame_bytes):
                span, places = _covering(block)
                values = self._read(contents, {"views": span, "rows": row_span})
                if np.ma.isMaskedArray(values):
                    values = real_array(self.name, values, finite=False)
                yield Tile(group, values[:, row_places][places], start, len(frames))
                start += len(block)

    def sample(self, contents: Contents) -> tuple[Array, range] | None:
        """Return a few thinned frames, and the detector rows that they hold.

        The result is None for a single row, for an array that mixes roles, and where whole frames
        are expensive to read.
        """
        rows = self.length(contents, "rows")
        if self.indices is not None or rows == 1:
            return None
        if (values := self.thinned(contents, SAMPLE_FRAMES, SAMPLE_SIDE)) is None:
            return None
        return real_array(self.name, values, finite=False), range(0, rows, -(-rows // SAMPLE_SIDE))

    def thinned(self, contents: Contents, count: int, side: int) -> Array | None:
        """Return about `count` frames with at most `side` rows and bins, if they are cheap."""
        rows, bins = self.length(contents, "rows"), self.length(contents, "bins")
        if rows * bins > MAX_FRAME or ("views" in self.axes[1:] and rows > 1):
            return None
        spans = {"rows": slice(0, None, -(-rows // side)), "bins": slice(0, None, -(-bins // side))}
        numbers = self.numbers(contents)
        step = max(len(numbers) // count, 1)
        if self.indices is None:
            return self._read(contents, spans | {"views": slice(0, None, step)})
        views = (slice(number, number + 1) for number in numbers[::step])
        return np.concatenate([self._read(contents, spans | {"views": view}) for view in views])

    @property
    def is_transposed(self) -> bool:
        """Whether the stored frames have their bins before their rows."""
        return [axis for axis in self.axes if axis in AXES[1:]] == ["bins", "rows"]

    def cropped(self, rows: range, bins: range) -> "Frames":
        return replace(self, crop={"rows": rows, "bins": bins})

    def transposed(self) -> "Frames":
        """Return the same frames, with rows and bins exchanged."""
        swap: dict[str | None, str] = {"rows": "bins", "bins": "rows"}
        crop = {swap[axis]: kept for axis, kept in self.crop.items()}
        return replace(self, axes=tuple(swap.get(axis, axis) for axis in self.axes), crop=crop)

    def _read(self, contents: Contents, spans: dict[str, slice]) -> Array:
        """Read a slice along each named axis, and return it as views x rows x bins."""
        for axis, kept in self.crop.items():
            wanted = kept[spans.get(axis, slice(None))]
            spans = spans | {axis: slice(wanted.start, min(wanted.stop, kept.stop), wanted.step)}
        index = tuple(spans.get(axis, slice(None)) if axis else 0 for axis in self.axes)
        values = contents[self.name].read(index)
        real_dtype(self.name, values.dtype)
        absent = [axis for axis in AXES if axis not in self.axes]
        order = [*absent, *filter(None, self.axes)]
        values = values[(None,) * len(absent)].transpose([order.index(axis) for axis in AXES])
        # A view of a memory-mapped file would be invalid once the file is closed, so copy it.
        return values.copy() if np.ma.isMaskedArray(values) else np.array(values)
