"""The public cone-beam projector, which is `ConeGeometry` with its axes in the usual order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...operators.linear_maps import Derived, Operator
from ...support import checks
from ...support.checks import Array
from ...support.jit import kernel
from ...support.threads import share_out
from .cone import DISTANT, ConeGeometry
from .fan import least_distance
from .geometry import MAX_BINS, MAX_SIZE, Beam, checked_grid
from .views import Views

#: A matrix is transposed in squares of this side, which stay in the first-level cache.
TILE = 16


@kernel
def _transpose(given: Array, out: Array, start: int, stop: int) -> None:
    """Write the tiles of `out` whose place along its longer side is from `start` to `stop`."""
    height, width = out.shape
    for long in range(start * TILE, stop * TILE, TILE):
        for short in range(0, min(height, width), TILE):
            top, left = (long, short) if height > width else (short, long)
            for i in range(top, min(top + TILE, height)):
                for j in range(left, min(left + TILE, width)):
                    out[np.uintp(i), np.uintp(j)] = given[np.uintp(j), np.uintp(i)]


def transposed(values: Array, rows: int) -> Array:
    """Return the transpose of a flat matrix that has this many rows."""
    given = np.require(values, np.result_type(values, np.float32), ("C", "W")).reshape(rows, -1)
    out = np.empty(given.shape[::-1], given.dtype)
    share_out(_transpose, math.ceil(max(out.shape) / TILE), out.size, given, out)
    return out.ravel()


class Reordered(Derived):
    """Views of a cone, for a volume stored as (z, y, x) and views stored as (rows, bins)."""

    inner: Views
    is_nonnegative = True

    def __init__(self, inner: Views) -> None:
        super().__init__(inner, inner.shape)
        self.slices, (self.bins, self.rows) = inner.grid_shape[-1], inner.sinogram_shape[1:]

    def forward(self, u: Array) -> Array:
        return self._views_out(self.inner.forward(transposed(u, self.slices)))

    def adjoint(self, y: Array) -> Array:
        return self._volume_out(self.inner.adjoint(self._views_in(y)))

    def row_squares(self, factors: Array) -> Array:
        return self._views_out(self.inner.row_squares(transposed(factors, self.slices)))

    def column_squares(self, factors: Array) -> Array:
        return self._volume_out(self.inner.column_squares(self._views_in(factors)))

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        size = self.inner.view_size
        views = [rows[::size] // size for rows in partition]
        return [Reordered(block) for block in self.inner.of_views(views, dtype)]

    @property
    def cuts(self) -> Array:
        return self.groups  # A view's rows are computed together.

    def _views_in(self, y: Array) -> Array:
        return y.reshape(-1, self.rows, self.bins).swapaxes(1, 2).ravel()

    def _views_out(self, y: Array) -> Array:
        return y.reshape(-1, self.bins, self.rows).swapaxes(1, 2).ravel()

    def _volume_out(self, u: Array) -> Array:
        return transposed(u, u.size // self.slices)


class ConeBeam(Beam):
    r"""A cone-beam projector with a circular orbit and a flat detector, as a ``LinearOperator``.

    ``phi @ volume.ravel()`` gives the views, and ``phi.T @ views.ravel()`` the exact adjoint. No
    matrix is stored. A voxel has the sides of a detector element that is scaled back to the
    rotation axis, and path lengths are in voxel widths.

    Parameters
    ----------
    shape : tuple of int
        The volume's shape, ``(slices, n, n)``. Each slice is laid out as `FanBeam`'s image is.
        The middle slice is level with the middle row.
    angles : array_like
        The angle of each view, in degrees.
    source_distance : float
        The distance from the source to the axis, in voxels. That equals the distance from the
        source to the detector, in bins. The source must stay clear of the volume's corners, which
        takes about ``0.78 * (n + 2)``. Infinity gives parallel rays.
    detector : tuple of int, optional
        The detector's shape, ``(rows, bins)``. The default is a row for each slice, and the bins of
        `FanBeam`. The rows run the same way as the slices.
    center : float, optional
        The 0-based bin onto which the rotation axis falls. The default is the middle.
    central_row : float, optional
        The 0-based row that lies in the plane of the orbit. The default is the middle.
    bin_height : float, optional
        The height of a detector element over its width, and so that of a voxel. The default is 1.
        To measure TV in true lengths, pass it ``spacing=(bin_height, 1, 1)``.

    Attributes
    ----------
    angles, source_distance, detector, center, central_row, bin_height
        The arguments, with their defaults filled in.
    image_shape : tuple of int
        ``(slices, n, n)``.
    sinogram_shape : tuple of int
        ``(len(angles), rows, bins)``.
    shape : tuple of int
        The shape of the matrix.

    Raises
    ------
    ValueError
        If an argument is out of range or not finite, or if the source is too near the volume.

    Warns
    -----
    UserWarning
        If `angles` looks like radians, or like a number of views.

    See Also
    --------
    FanBeam : The projector of the central plane.
    reconstruct_volume : Reconstruct a measured scan, with far less memory than `solve` needs.

    Notes
    -----
    The view at angle :math:`\theta` magnifies the point :math:`(x, y, z)` by

    .. math:: m = \frac{D}{D - x \sin\theta + y \cos\theta},

    where :math:`D` is the source's distance. It sees the point :math:`m (x \cos\theta + y
    \sin\theta)` bins from `center`, and :math:`m z` rows from `central_row`. Each voxel is spread
    evenly over its shadow. Voxels at nearly the same depth share the factor on :math:`z`, which
    moves a shadow by at most a third of a row at the detector's top and bottom.

    References
    ----------
    S. Ono, "Efficient Constrained Signal Reconstruction by Randomized Epigraphical Projection",
    ICASSP 2019, arXiv:1810.12249.

    Examples
    --------
    The central ray crosses 15 voxels.

    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> phi = rl.ConeBeam((9, 15, 15), [0, 90], source_distance=60, detector=(9, 21))
    >>> views = (phi @ np.ones(9 * 15 * 15)).reshape(phi.sinogram_shape)
    >>> views[:, 4, 10].round(1).tolist()
    [15.0, 15.0]
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: ArrayLike,
        *,
        source_distance: float,
        detector: Sequence[int] | None = None,
        center: float | None = None,
        central_row: float | None = None,
        bin_height: float = 1.0,
    ) -> None:
        if np.shape(shape) != (3,) or shape[1] != shape[2]:
            raise ValueError(f"shape must be (slices, n, n), got {shape!r}")
        if detector is not None and np.shape(detector) != (2,):
            raise ValueError(f"detector must be (rows, bins), got {detector!r}")
        slices = checks.integer("shape[0]", shape[0], 1, MAX_SIZE)
        size = checks.integer("shape[1]", shape[1], 1, MAX_SIZE)
        rows, bins = (slices, None) if detector is None else detector
        rows = checks.integer("the detector's rows", rows, 1, MAX_BINS)
        size, bins, center = checked_grid(size, bins, center)
        is_parallel = isinstance(source_distance, float) and source_distance == math.inf
        source = DISTANT if is_parallel else checks.number("source_distance", source_distance)
        if source <= (least := least_distance(size)):
            raise ValueError(
                f"source_distance is {source:g} voxels, which puts the source inside the volume or "
                f"too near it: it must be above {least:.4g}"
            )
        self.source_distance, self.detector = float(source_distance), (rows, bins)
        middle = (rows - 1) / 2
        given = middle if central_row is None else central_row
        self.central_row = checks.number("central_row", given)
        if abs(self.central_row) > MAX_BINS:
            raise ValueError(f"central_row must lie on or near the {rows} rows, got {given:g}")
        self.bin_height = checks.number("bin_height", bin_height, above=0)
        middles = self.central_row, (slices - 1) / 2 + self.central_row - middle
        plane = size, bins, center, min(source, DISTANT)
        super().__init__(ConeGeometry(*plane, rows, slices, *middles, 0.0, self.bin_height), angles)
        self.image_shape, self.sinogram_shape = (slices, size, size), (self.angles.size, rows, bins)

    def as_operator(self) -> Operator:
        """Return the form of the projector that the solvers use.

        :meta private:
        """
        return Reordered(self._views)
