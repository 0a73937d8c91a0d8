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
from ...support.jit import kernel, smaller
from .cells import VIEWS_AT_ONCE
from .fan import FanLayout, fan_footprints
from .stretching import add_stretched
from .vector_code import LANES, LINES, gather, spread

#: The volume is visited in runs of image rows with about this many voxels, each of which stays in
#: the processor's cache for several views. Fewer image rows would make the layers too small.
RUN_VOXELS, RUN_ROWS = 1 << 21, 32
#: The columns of a layer lie far apart in memory, so each is fetched this many columns early.
COLUMNS_AHEAD = 10
#: A *pair* is a column's weights on a bin and on the next, which are added in one pass. Most
#: columns reach no further. For each further bin there is another pair, whose first weight is 0.
PAIR = np.dtype([("column", "i4"), ("bin", "i4"), ("first", "f8"), ("second", "f8")], align=True)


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
    return _padded(layout.fan, layout.rows, volume.dtype)


def _padded(fan: FanLayout, length: int, dtype: Any) -> Array:
    return np.zeros((fan.bins + 2 * fan.taps + LINES, length + LANES), dtype)


def _inner(layout: ConeLayout, padded: Array) -> Array:
    return padded[layout.fan.taps : layout.fan.taps + layout.fan.bins, : layout.rows]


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
        #: Each layer's magnification, relative to that of the rotation axis.
        self.zooms = fan.source / depths.clip(1e-9)
        self.table = _padded(fan, volume.shape[2], volume.dtype)
        starts, ends = np.empty((2, self.zooms.size), np.uint32)
        self.listed = np.empty(self.run_rows * fan.size * (fan.taps - 1), PAIR), starts, ends
        self.layers = np.empty((self.run_rows, fan.size), np.uint32)
        self.footprints = np.empty(fan.size, np.uint32), np.empty((fan.taps + 3, fan.size))

    def runs(self, start: int, stop: int) -> Iterator[slice]:
        return (slice(k, min(k + self.run_rows, stop)) for k in range(start, stop, self.run_rows))

    def visit(self, direction: Array, run: slice, view: Array, forward: bool) -> None:
        """Add some image rows to an unrotated view or, unless `forward`, the view to those rows."""
        layout, voxels = self.layout, self.volume[run].reshape(-1, self.volume.shape[2])
        (cos, sin), listed = direction, self.listed
        scratch = self.layers[: run.stop - run.start], *self.footprints
        _list_pairs(layout.fan, layout.thickness, cos, sin, run.start, scratch, listed)
        middles = layout.middle_slice, layout.middle_row
        _add_layers(listed, self.zooms, middles, voxels, self.table, view, forward)


@kernel
def _list_pairs(
    fan: FanLayout,
    thickness: float,
    cos: float,
    sin: float,
    top: int,
    scratch: tuple[Array, Array, Array],
    listed: tuple[Array, Array, Array],
) -> None:
    """List the pairs of the image rows from `top` on, layer by layer, with a counting sort.

    It fills `listed`: the pairs, and where those of each layer start and end. The first pass
    reserves room for the most pairs that each column can have, so gaps remain between the layers.
    """
    (layers, first_bins, weights), (pairs, starts, ends) = scratch, listed
    size, middle = fan.size, (fan.size - 1) // 2
    for layer in range(ends.size):
        ends[layer] = 0
    for row in range(len(layers)):
        # This is the middle column's depth in layers, plus a half so that truncation rounds it.
        behind, step = (middle - top - row) * cos / thickness + ends.size / 2, sin / thickness
        for i in range(size):
            layers[row, i] = np.int32(behind - np.int32(i - middle) * step)
        for i in range(size):
            ends[layers[row, i]] += fan.taps - 1
    total = 0
    for layer in range(ends.size):
        starts[layer], ends[layer], total = total, total, total + ends[layer]

    for row in range(len(layers)):
        fan_footprints(first_bins, weights, fan, cos, sin, top + row)
        for i in range(size):
            layer, first_bin, before = layers[row, i], first_bins[i], weights[0, i]
            # A column that misses the detector is left out. So `add_stretched` never gets line 0.
            for k in range(fan.taps - 1 if 0 < first_bin < fan.bins + fan.taps else 0):
                if k and not weights[k + 1, i]:
                    break
                pair = pairs[ends[layer]]
                pair.column, pair.bin = row * size + i, first_bin + k
                pair.first, pair.second, before = before, weights[k + 1, i], 0.0
                ends[layer] += 1


@kernel(inline=False)
def _add_layers(
    listed: tuple[Array, Array, Array],
    zooms: Array,
    middles: tuple[float, float],
    voxels: Array,
    table: Array,
    view: Array,
    forward: bool,
) -> None:
    """Add the columns of `voxels` to a view, or the view to them, one layer at a time.

    Each layer passes through the `table`, which is zero before and after.
    """
    (pairs, starts, ends), (middle_slice, middle_row) = listed, middles
    slices, line = voxels.shape[1], table.shape[1]
    for layer in range(zooms.size):
        begin, end, zoom = starts[layer], ends[layer], zooms[layer]
        if begin == end:
            continue
        low = high = pairs[begin].bin
        for n in range(begin, end):
            low, high = min(low, pairs[n].bin), max(high, pairs[n].bin + 2)
        high += (low - high) % LINES  # This rounds the number of lines up to a multiple.
        if not forward:
            add_stretched(table, view, (low, high), (middle_slice, middle_row), zoom, 1.0)
        for n in range(begin, end):
            pair, ahead = pairs[n], pairs[np.uintp(smaller(n + COLUMNS_AHEAD, end - 1))]
            column, later, place = pair.column * slices, ahead.column * slices, pair.bin * line
            if forward:
                spread(voxels, column, table, place, later, pair.first, pair.second)
            else:
                gather(voxels, column, table, place, later, pair.first, pair.second)
        if forward:  # A gain of `zoom` turns slices into rows, and makes this the adjoint.
            add_stretched(view, table, (low, high), (middle_row, middle_slice), 1 / zoom, zoom)
        for b in range(low, high):
            for z in range(line):
                table[np.uintp(b), z] = 0
