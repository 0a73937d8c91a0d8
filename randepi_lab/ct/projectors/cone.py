"""The cone beam, with a circular orbit and a flat detector.

Seen from above it is the fan beam. So a vertical *column* of voxels has one footprint across the
detector, which is the fan's, and one magnification. The kernels store a volume as (y, x, z) and a
view as (bins, rows), and add a whole column to a bin by plain vector additions.

A column must also be stretched along z by its magnification, which costs more. Columns at
about the same depth therefore share a *layer*. They are added to one table, and that table is
stretched once. The layers are part of the model, so the exact and the fast kernels are the same
code in two precisions.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel
from .cells import VIEWS_AT_ONCE
from .fan import FanGeometry, FanLayout, fan_footprints
from .interface import Geometry, Kernels
from .stretching import LANES, add_stretched

#: A layer is so thin that sharing its magnification moves a voxel by at most this many rows. That
#: blurs the outermost rows a fifth as much as a voxel's own height does, and the others less.
LAYER_SHIFT = 0.3
#: The volume is visited in bands of this many voxels, each of which stays in the processor's cache
#: for several views. A band of fewer than this many image rows would have layers too small to pay.
BAND_VOXELS, BAND_ROWS = 1 << 21, 32
#: A parallel beam is a cone whose source is this many pixels away.
DISTANT = 1e12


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


@kernel
def _columns(
    layout: ConeLayout, cos: float, sin: float, top: int, bottom: int
) -> tuple[Array, ...]:
    """Sort the columns of some image rows that fall on the detector into layers.

    Return where each layer starts in the sorted list, that list, and each column's footprint.
    """
    fan, size = layout.fan, layout.fan.size
    middle, half = (size - 1) // 2, math.ceil(size / layout.thickness)
    count = (bottom - top) * size
    first, weights = np.empty(count, np.uint32), np.empty((bottom - top, fan.taps + 3, size))
    layers, starts = np.empty(count, np.uint32), np.zeros(2 * half + 3, np.uint32)
    for row in range(bottom - top):
        fan_footprints(first[row * size : (row + 1) * size], weights[row], fan, cos, sin, top + row)
        behind = (middle - top - row) * cos / layout.thickness + half + 0.5
        step = sin / layout.thickness
        for i in range(size):
            layers[np.uintp(row * size + i)] = np.int32(behind - np.int32(i - middle) * step)
    for c in range(count):
        starts[layers[c] + 2] += 0 < first[c] < fan.bins + fan.taps
    starts, order = np.cumsum(starts), np.empty(count, np.uint32)
    for c in range(count):
        if 0 < first[c] < fan.bins + fan.taps:
            order[starts[layers[c] + 1]] = c
            starts[layers[c] + 1] += 1
    return starts[:-1], order, first, weights


@kernel
def _magnification(layout: ConeLayout, layer: int) -> float:
    depth = (layer - math.ceil(layout.fan.size / layout.thickness)) * layout.thickness
    return layout.fan.source / (layout.fan.source + depth)


@kernel
def _bins_of(columns: Array, first: Array, taps: int) -> tuple[int, int]:
    """Return the range of padded bins that some columns fall on."""
    low = high = first[columns[0]]
    for c in columns:
        low, high = min(low, first[c]), max(high, first[c])
    return int(low), int(high) + taps


@kernel
def _slants(layout: ConeLayout, like: Array) -> Array:
    """Return how much longer each ray of the unrotated detector is than it looks from above."""
    fan, out = layout.fan, np.empty((layout.fan.bins, layout.rows), like.dtype)
    for b in range(fan.bins):
        flat = layout.aspect**2 / (fan.source**2 + (b - fan.center) ** 2)
        for r in range(layout.rows):
            out[b, r] = math.sqrt(1 + flat * (np.int32(r) - layout.middle_row) ** 2)
    return out


@kernel
def _lengthen(unrotated: Array, slants: Array) -> None:
    for b in range(len(slants)):
        for r in range(slants.shape[1]):
            unrotated[b, r] *= slants[b, r]


@kernel(inline=False)
def _exchange(layout: ConeLayout, unrotated: Array, view: Array, forward: bool) -> None:
    """Interpolate the real view from the unrotated one or, unless `forward`, apply the adjoint."""
    cos, sin, (bins, rows) = math.cos(layout.roll), math.sin(layout.roll), view.shape
    for b in range(bins):
        if not layout.roll:
            for r in range(rows if forward else 0):
                view[b, r] = unrotated[b, r]
            for r in range(0 if forward else rows):
                unrotated[b, r] = view[b, r]
            continue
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


@kernel(inline=False)
def _visit(
    layout: ConeLayout,
    direction: Array,
    volume: Array,
    rows: tuple[int, int],
    view: Array,
    forward: bool,
) -> None:
    """Add some image rows to an unrotated view or, unless `forward`, add the view to those rows."""
    fan, real, slices = layout.fan, volume.dtype.type, volume.shape[2]
    voxels, table = (
        volume[rows[0] : rows[1]].reshape(-1, slices),
        np.zeros((len(view), slices + LANES), real),
    )
    starts, order, first, weights = _columns(layout, direction[0], direction[1], rows[0], rows[1])
    for layer in range(starts.size - 1):
        columns = order[starts[layer] : starts[layer + 1]]
        if not columns.size:
            continue
        bins, zoom = _bins_of(columns, first, fan.taps), _magnification(layout, layer)
        if not forward:
            add_stretched(table, view, bins, (layout.middle_slice, layout.middle_row), zoom, 1.0)
        for c in columns:
            b, (row, i) = np.uintp(first[c]), divmod(c, np.uint32(fan.size))
            # Most footprints cover two bins, so the bins are taken in pairs.
            own, other, after = real(weights[row, 0, i]), real(weights[row, 1, i]), b + np.uintp(1)
            for z in range(slices if forward else 0):
                value = voxels[c, z]
                table[b, z] += own * value
                table[after, z] += other * value
            for z in range(0 if forward else slices):
                voxels[c, z] += own * table[b, z] + other * table[after, z]
            for k in range(2, fan.taps):
                weight, further = real(weights[row, k, i]), b + np.uintp(k)
                for z in range(slices if weight and forward else 0):
                    table[further, z] += weight * voxels[c, z]
                for z in range(slices if weight and not forward else 0):
                    voxels[c, z] += weight * table[further, z]
        if forward:
            add_stretched(
                view, table, bins, (layout.middle_row, layout.middle_slice), 1 / zoom, zoom
            )
        table[bins[0] : bins[1]].fill(0)


@kernel
def _project(
    layout: ConeLayout, directions: Array, volume: Array, out: Array, start: int, stop: int
) -> None:
    """Write the views from `start` to `stop`, computing in the precision of the volume."""
    fan, slants, band = (
        layout.fan,
        _slants(layout, volume),
        max(BAND_VOXELS // volume[0].size, BAND_ROWS),
    )
    for first in range(start, stop, VIEWS_AT_ONCE):
        count = min(VIEWS_AT_ONCE, stop - first)
        unrotated = np.zeros((count, fan.bins + 2 * fan.taps, layout.rows + LANES), volume.dtype)
        for top in range(0, fan.size, band):
            for k in range(count):
                _visit(
                    layout,
                    directions[first + k],
                    volume,
                    (top, min(top + band, fan.size)),
                    unrotated[k],
                    True,
                )
        for k in range(count):
            inner = unrotated[k, fan.taps : -fan.taps]
            _lengthen(inner, slants)
            _exchange(layout, inner, out[first + k], True)


@kernel
def _back_project(
    layout: ConeLayout, directions: Array, views: Array, out: Array, start: int, stop: int
) -> None:
    """Apply the adjoint of `_project`, and write the image rows from `start` to `stop`."""
    fan, slants, band = layout.fan, _slants(layout, out), max(BAND_VOXELS // out[0].size, BAND_ROWS)
    for first in range(0, len(views), VIEWS_AT_ONCE):
        count = min(VIEWS_AT_ONCE, len(views) - first)
        unrotated = np.zeros((count, fan.bins + 2 * fan.taps, layout.rows + LANES), out.dtype)
        for k in range(count):
            inner = unrotated[k, fan.taps : -fan.taps]
            _exchange(layout, inner, views[first + k], False)
            _lengthen(inner, slants)
        for top in range(start, stop, band):
            bottom = min(top + band, stop)
            if not first:
                out[top:bottom].fill(0)
            for k in range(count):
                _visit(layout, directions[first + k], out, (top, bottom), unrotated[k], False)


@dataclass(frozen=True)
class ConeGeometry(FanGeometry):
    """A fan beam whose detector has rows. `Geometry` explains the other attributes and methods.

    A voxel has the shape of a detector element. `center` is that of the `middle_row`.
    """

    rows: int
    slices: int
    #: The 0-based row and slice that lie in the plane of the orbit.
    middle_row: float
    middle_slice: float
    #: The change in the centre from one row to the next.
    lean: float = 0.0
    #: The height of a detector element over its width.
    aspect: float = 1.0

    exact_kernels = Kernels(_project, _back_project, nanoseconds=1.2)
    fast_kernels = Kernels(_project, _back_project, nanoseconds=0.7)
    fast_error = 0.0
    # With vector additions, a voxel takes a sixth of the time that a pixel of one row does.
    work = 0.5

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.size, self.size, self.slices

    @property
    def view_shape(self) -> tuple[int, ...]:
        return self.bins, self.rows

    @property
    def layout(self) -> ConeLayout:  # type: ignore[override]
        fan, roll = super().layout, math.atan(self.lean / self.aspect)
        across = max(abs(self.center), abs(self.bins - 1 - self.center))
        height = max(abs(self.middle_row), abs(self.rows - 1 - self.middle_row), 1.0)
        radius = math.hypot(across, height * self.aspect) / min(self.aspect, 1.0)
        border = math.ceil(abs(roll) * radius) + 1 if roll else 0
        # The layer nearest to the source must not reach it.
        clearance = fan.source - math.sqrt(2) * (self.size // 2 + 1)
        thickness = min(2 * LAYER_SHIFT * fan.source / height, clearance, 2.0 * self.size)
        wide = FanLayout(
            self.size, self.bins + 2 * border, self.center + border, fan.source, fan.taps
        )
        middles = float(self.middle_row + border), float(self.middle_slice)
        rows, aspect = self.rows + 2 * border, float(self.aspect)
        return ConeLayout(wide, rows, *middles, float(thickness), roll, border, aspect)

    def fast_tables(self, directions: Array) -> tuple[Array, ...]:
        return (directions,)

    @classmethod
    def over(
        cls, plane: Geometry, rows: int, middle_row: float, lean: float, aspect: float
    ) -> "ConeGeometry":
        """Return the cone whose central plane is this fan or parallel beam, with a slice a row."""
        grid = plane.size, plane.bins, plane.center, min(plane.source_distance, DISTANT)
        return cls(*grid, rows, rows, middle_row, middle_row, lean, aspect)

    def lengthened(self, before: bool, after: bool) -> "ConeGeometry":
        """Add the slices that the first or the last row's rays cross away from the axis."""
        spread = self.size / 2 / self.source
        heights = self.middle_row + 0.5, self.rows - 0.5 - self.middle_row
        tilt = abs(self.lean) * self.bins / 2 / self.aspect**2
        first, last = (round(spread * abs(height) + tilt) for height in heights)
        slices = self.slices + first * before + last * after
        return replace(self, slices=slices, middle_slice=self.middle_slice + first * before)
