"""The cone beam's two products. `cone` explains the columns and the layers.

The kernels do one view at a time, and Python loops over the views. A kernel that called them all
would take several times as long to compile.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel
from .cells import VIEWS_AT_ONCE
from .fan import FanLayout, fan_footprints
from .stretching import add_stretched
from .vector_code import LANES, add_multiple

#: The volume is visited in runs of image rows with about this many voxels, each of which stays in
#: the processor's cache for several views. Fewer image rows would make the layers too small.
RUN_VOXELS, RUN_ROWS = 1 << 21, 32
#: The columns of a layer lie far apart in memory, so each is fetched this many columns early.
COLUMNS_AHEAD = 3


class ConeLayout(NamedTuple):
    """The numbers that the kernels need. They project onto an *unrotated* detector.

    That is the real one, unless the axis leans. It is then larger by `border` on every side, and
    the real one is interpolated from it.
    """

    fan: FanLayout
    rows: int
    #: The row and the slice that lie in the plane of the orbit.
    middle_row: float
    middle_slice: float
    #: The depth of a layer, in pixels.
    thickness: float
    #: The angle by which the axis leans, in radians.
    roll: float
    border: int
    #: The height of a detector element, and of a voxel, over its width.
    aspect: float


def project(
    layout: ConeLayout, directions: Array, volume: Array, out: Array, start: int, stop: int
) -> None:
    """Write the views from `start` to `stop`, computing in the precision of the volume."""
    visitor = _Visitor(layout, volume)
    for first in range(start, stop, VIEWS_AT_ONCE):
        batch = range(first, min(first + VIEWS_AT_ONCE, stop))
        unrotated = {k: _blank_view(layout, volume) for k in batch}
        for run in visitor.runs(0, len(volume)):
            for k in batch:
                visitor.visit(directions[k], run, unrotated[k], forward=True)
        for k in batch:
            inner = _inner(layout, unrotated[k]) * _slants(layout, volume.dtype)
            out[k] = _rotated(layout, inner, out[k].shape) if layout.roll else inner


def add_back_projection(
    layout: ConeLayout, directions: Array, views: Array, volume: Array, start: int, stop: int
) -> None:
    """Add the adjoint of `project` to the image rows from `start` to `stop`."""
    visitor = _Visitor(layout, volume)
    for first in range(0, len(views), VIEWS_AT_ONCE):
        batch = range(first, min(first + VIEWS_AT_ONCE, len(views)))
        unrotated = {k: _blank_view(layout, volume) for k in batch}
        for k in batch:
            inner = _unrotated(layout, views[k]) if layout.roll else views[k]
            _inner(layout, unrotated[k])[:] = inner * _slants(layout, volume.dtype)
        for run in visitor.runs(start, stop):
            for k in batch:
                visitor.visit(directions[k], run, unrotated[k], forward=False)


def back_project(
    layout: ConeLayout, directions: Array, views: Array, out: Array, start: int, stop: int
) -> None:
    """Write the adjoint of `project` to the image rows from `start` to `stop`."""
    out[start:stop] = 0
    add_back_projection(layout, directions, views, out, start, stop)


def _blank_view(layout: ConeLayout, volume: Array) -> Array:
    """Return an unrotated view of zeros, with the padding that the kernels need."""
    return np.zeros((layout.fan.bins + 2 * layout.fan.taps, layout.rows + LANES), volume.dtype)


def _inner(layout: ConeLayout, padded: Array) -> Array:
    return padded[layout.fan.taps : -layout.fan.taps, : layout.rows]


@lru_cache(maxsize=2)
def _slants(layout: ConeLayout, dtype: Any) -> Array:
    """Return how much longer each ray of the unrotated detector is than it looks from above."""
    across = np.arange(layout.fan.bins)[:, None] - layout.fan.center
    heights = layout.aspect * (np.arange(layout.rows) - layout.middle_row)
    return np.asarray(np.sqrt(1 + heights**2 / (layout.fan.source**2 + across**2)), dtype)


def _rotated(layout: ConeLayout, unrotated: Array, shape: tuple[int, ...]) -> Array:
    _interpolate(layout, unrotated.astype(np.float64), view := np.empty(shape), True)
    return view


def _unrotated(layout: ConeLayout, view: Array) -> Array:
    unrotated = np.zeros((layout.fan.bins, layout.rows))
    _interpolate(layout, unrotated, np.array(view, np.float64, order="C"), False)
    return unrotated


@kernel
def _interpolate(layout: ConeLayout, unrotated: Array, view: Array, forward: bool) -> None:
    """Interpolate the real view from the unrotated one or, unless `forward`, apply the adjoint."""
    cos, sin, (bins, rows) = math.cos(layout.roll), math.sin(layout.roll), view.shape
    for b in range(bins):
        for r in range(rows):
            across = b + layout.border - layout.fan.center
            down = r + layout.border - layout.middle_row
            x = layout.fan.center + cos * across - sin * down * layout.aspect
            y = layout.middle_row + sin * across / layout.aspect + cos * down
            i, j, total = int(x), int(y), 0.0
            for p in range(2):
                for q in range(2):
                    share = (x - i if p else i + 1 - x) * (y - j if q else j + 1 - y)
                    if forward:
                        total += share * unrotated[i + p, j + q]
                    else:
                        unrotated[i + p, j + q] += share * view[b, r]
            if forward:
                view[b, r] = total


class _Visitor:
    """Visits runs of a volume's image rows. Its working arrays are made only once."""

    def __init__(self, layout: ConeLayout, volume: Array) -> None:
        self.layout, self.volume, fan = layout, volume, layout.fan
        run_count = round(len(volume) / max(RUN_VOXELS / volume[0].size, RUN_ROWS))
        self.run_rows = math.ceil(len(volume) / max(run_count, 1))
        half = math.ceil(fan.size / layout.thickness)
        depths = fan.source + layout.thickness * np.arange(-half, half + 1)
        self.zooms = fan.source / depths.clip(1e-9)
        self.indices = np.empty((3, self.run_rows * fan.size), np.uint32)
        self.weights = np.empty((self.run_rows, fan.taps + 3, fan.size))
        self.table = np.zeros((fan.bins + 2 * fan.taps, volume.shape[2] + LANES), volume.dtype)

    def runs(self, start: int, stop: int) -> Iterator[slice]:
        return (slice(k, min(k + self.run_rows, stop)) for k in range(start, stop, self.run_rows))

    def visit(self, direction: Array, run: slice, view: Array, forward: bool) -> None:
        """Add some image rows to an unrotated view or, unless `forward`, the view to those rows."""
        layout, voxels = self.layout, self.volume[run].reshape(-1, self.volume.shape[2])
        (cos, sin), (first, layers, order) = direction, self.indices[:, : len(voxels)]
        starts = np.zeros(self.zooms.size + 2, np.uint32)
        columns = starts, order, first, self.weights[: run.stop - run.start]
        _sort_columns(layout.fan, layout.thickness, cos, sin, run.start, layers, columns)
        middles = layout.middle_slice, layout.middle_row
        _add_layers(columns, self.zooms, middles, voxels, self.table, view, forward)


@kernel
def _sort_columns(
    fan: FanLayout,
    thickness: float,
    cos: float,
    sin: float,
    top: int,
    layers: Array,
    columns: tuple[Array, Array, Array, Array],
) -> None:
    """Sort the columns of the image rows from `top` on into layers, if they fall on the detector.

    It fills `columns`: where each layer starts in the sorted list, that list, and each column's
    footprint, as its first bin and its weights.
    """
    starts, order, first, weights = columns
    size, middle, half = fan.size, (fan.size - 1) // 2, (starts.size - 3) // 2
    for row in range(len(weights)):
        fan_footprints(first[row * size : (row + 1) * size], weights[row], fan, cos, sin, top + row)
        behind, step = (middle - top - row) * cos / thickness + half + 0.5, sin / thickness
        for i in range(size):
            layers[np.uintp(row * size + i)] = np.int32(behind - np.int32(i - middle) * step)
    # This is a counting sort.
    for c in range(first.size):
        starts[layers[c] + 2] += 0 < first[c] < fan.bins + fan.taps
    for layer in range(1, starts.size):
        starts[layer] += starts[layer - 1]
    for c in range(first.size):
        if 0 < first[c] < fan.bins + fan.taps:
            order[starts[layers[c] + 1]] = c
            starts[layers[c] + 1] += 1


@kernel(inline=False)
def _add_layers(
    columns: tuple[Array, Array, Array, Array],
    zooms: Array,
    middles: tuple[float, float],
    voxels: Array,
    table: Array,
    view: Array,
    forward: bool,
) -> None:
    """Add the columns of `voxels` to a view, or the view to them, through one `table` a layer."""
    starts, order, first, weights = columns
    slices, line, taps = voxels.shape[1], table.shape[1], weights.shape[1] - 3
    middle_slice, middle_row = middles
    for layer in range(zooms.size):
        begin, end, zoom = np.intp(starts[layer]), np.intp(starts[layer + 1]), zooms[layer]
        if begin == end:
            continue
        low = high = first[order[begin]] + taps
        for n in range(begin, end):
            low, high = min(low, first[order[n]]), max(high, first[order[n]] + taps)
        if not forward:
            add_stretched(table, view, (low, high), (middle_slice, middle_row), zoom, 1.0)
        for n in range(begin, end):
            c = order[n]
            row, i = divmod(c, np.uint32(weights.shape[2]))
            column, later = c * slices, order[min(n + COLUMNS_AHEAD, int(end) - 1)] * slices
            for k in range(taps):
                weight, place = weights[row, k, i], (first[c] + k) * line
                if weight and forward:
                    add_multiple(table, place, voxels, column, voxels, later, weight, slices)
                elif weight:
                    add_multiple(voxels, column, table, place, voxels, later, weight, slices)
        if forward:
            add_stretched(view, table, (low, high), (middle_row, middle_slice), 1 / zoom, zoom)
        for b in range(low, high):
            for z in range(line):
                table[b, z] = 0
