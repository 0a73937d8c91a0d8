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

import numpy as np

from ...support.checks import Array
from ...support.threads import share_out
from .cone_kernels import ConeLayout, add_back_projection, back_project, project
from .fan import FanGeometry, FanLayout
from .interface import Geometry, Kernels
from .views import directions_of

#: A layer is so thin that sharing its magnification moves a voxel by at most this many rows. That
#: blurs the outermost rows a fifth as much as a voxel's own height does, and the others less.
LAYER_SHIFT = 0.3
#: A parallel beam is a cone whose source is this many pixels away.
DISTANT = 1e12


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
    #: For a `window`, the `height` of the detector from which it is cut.
    whole_height: float | None = None

    exact_kernels = Kernels(project, back_project, nanoseconds=1.2)
    fast_kernels = Kernels(project, back_project, nanoseconds=0.7)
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
    def first_slice(self) -> int:
        """The slice in which the first row's rays cross the axis."""
        return round(self.middle_slice - self.middle_row)

    @property
    def height(self) -> float:
        """The rows from the plane of the orbit to the detector's far end. It sets the layers."""
        own = max(abs(self.middle_row), abs(self.rows - 1 - self.middle_row), 1.0)
        return self.whole_height or own

    @property
    def layout(self) -> ConeLayout:  # type: ignore[override]
        fan, roll = super().layout, math.atan(self.lean / self.aspect)
        across = max(abs(self.center), abs(self.bins - 1 - self.center))
        radius = math.hypot(across, self.height * self.aspect) / min(self.aspect, 1.0)
        border = math.ceil(abs(roll) * radius) + 1 if roll else 0
        # The layer nearest to the source must not reach it.
        clearance = fan.source - math.sqrt(2) * (self.size // 2 + 1)
        thickness = min(2 * LAYER_SHIFT * fan.source / self.height, clearance, 2.0 * self.size)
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

    def window(self, rows: range, slices: range) -> "ConeGeometry":
        """Return the geometry whose matrix is the part of this one's for these rows and slices."""
        middle_row, middle_slice = self.middle_row - rows.start, self.middle_slice - slices.start
        sizes = replace(self, rows=len(rows), slices=len(slices), whole_height=self.height)
        return replace(sizes, middle_row=middle_row, middle_slice=middle_slice)

    def rows_seeing(self, slices: range, radius: float | None = None) -> range:
        """Return the rows whose rays cross some slices within this distance of the axis.

        By default the distance reaches the furthest layer, so no other row has a weight on them.
        """
        layout = self.layout
        if radius is None:
            radius = math.sqrt(2) * (self.size // 2 + 1) + layout.thickness / 2
        heights = np.array([slices.start, slices.stop]) - 0.5 - self.middle_slice
        zooms = self.source / (self.source + np.array([-radius, radius]))
        return _covering(self.middle_row + np.outer(heights, zooms), layout.border, self.rows)

    def slices_crossed(self, rows: range) -> range:
        """Return the slices that some rows' rays cross, within the circle that fits the grid."""
        border = self.layout.border
        heights = np.array([rows.start - border, rows.stop + border]) - 0.5 - self.middle_row
        depths = 1 + np.array([-1, 1]) * self.size / 2 / self.source
        return _covering(self.middle_slice + np.outer(heights, depths), 0, self.slices)


def _covering(places: Array, margin: int, count: int) -> range:
    """Return the cells that reach from the least place to the largest. Cell k spans k +- 0.5."""
    start, stop = math.floor(places.min() + 0.5) - margin, math.ceil(places.max() + 0.5) + margin
    return range(min(max(start, 0), count), min(max(stop, 0), count))


class ConeProjector:
    """A cone's products with any of its views: the compact solver's `Projector`."""

    def __init__(self, geometry: ConeGeometry, angles: Array) -> None:
        self.geometry, self.layout = geometry, geometry.layout
        self.directions = directions_of(angles)
        self.nanoseconds = geometry.fast_kernels.nanoseconds * math.prod(geometry.image_shape)

    def project(self, volume: Array, views: Array) -> Array:
        out = np.empty((views.size, *self.geometry.view_shape), volume.dtype)
        arguments = self.layout, self.directions[views], volume, out
        share_out(project, views.size, views.size * self.nanoseconds, *arguments)
        return out

    def back_project(self, values: Array, views: Array, volume: Array) -> None:
        arguments = self.layout, self.directions[views], values, volume
        share_out(add_back_projection, len(volume), views.size * self.nanoseconds, *arguments)
