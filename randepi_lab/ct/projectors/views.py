"""`Views`: the projection onto some whole views, in any geometry, as an `Operator`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ...operators.linear_maps import Operator, Sparse
from ...support import checks
from ...support.checks import Array
from ...support.memory import check_fits
from ...support.threads import share_out
from .interface import Geometry

#: More views than this are taken for a mistake.
MAX_VIEWS = 100_000
#: A pixel's squared weights in one view sum to about this, where the weights sum to about 1. So the
#: sums of squares that set the solver's step sizes can be estimated from plain products.
SQUARED_FOOTPRINT = 0.6
#: A ray that grazes a corner would get a huge step, so each ray counts as at least this fraction of
#: the longest.
MIN_RAY_LENGTH = 0.1


def checked_angles(angles: ArrayLike) -> Array:
    """Return the angles as a read-only vector, or raise a ValueError."""
    vector = np.atleast_1d(checks.real_array("angles", angles))
    if vector.ndim != 1 or not 1 <= vector.size <= MAX_VIEWS:
        raise ValueError(f"angles must list 1 to {MAX_VIEWS} angles, got shape {vector.shape}")
    vector.flags.writeable = False
    return vector


def directions_of(angles: Array) -> Array:
    """Return the cosine and the sine of each angle in degrees, as views x 2."""
    return np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])


class Views(Operator):
    """The exact projector at some angles, in degrees. Its rows run view by view."""

    is_nonnegative = True

    def __init__(self, geometry: Geometry, angles: Array) -> None:
        self.geometry, self.layout, self.angles = geometry, geometry.layout, angles
        self.directions = directions_of(angles)
        self.grid_shape, self.view_size = geometry.image_shape, math.prod(geometry.view_shape)
        self.sinogram_shape = (len(angles), *geometry.view_shape)
        self.shape = (len(angles) * self.view_size, math.prod(self.grid_shape))
        self.pixel_views = len(angles) * self.shape[1]

    def forward(self, u: Array) -> Array:
        image, out = u.reshape(self.grid_shape), np.empty(self.sinogram_shape)
        return self._product(self.geometry.exact_kernels.project, image, out)

    def adjoint(self, y: Array) -> Array:
        views, out = y.reshape(self.sinogram_shape), np.empty(self.grid_shape)
        image = self._product(self.geometry.exact_kernels.back_project, views, out)
        return image.astype(np.result_type(y, np.float32), copy=False)

    def _product(self, kernel: Callable[..., None], given: Array, out: Array) -> Array:
        """Fill `out`, sharing its first axis among the threads, and return it as a vector."""
        # numba would compile the kernel again for a strided or a read-only array.
        given = np.require(given, np.float64, ("C", "W"))
        nanoseconds = self.geometry.exact_kernels.nanoseconds * self.pixel_views
        share_out(kernel, len(out), nanoseconds, self.layout, self.directions, given, out)
        return out.ravel()

    def row_squares(self, factors: Array) -> Array:
        """Estimate each ray's sum from its length and the mean of the factors along it."""
        unit = factors.max() or 1.0  # Dividing by this keeps the factors within float32's range.
        sums = self.forward(factors / unit).clip(0)
        lengths = sums if factors.min() == unit else self.forward(np.ones(factors.size))
        means = np.divide(sums, lengths, out=np.zeros_like(sums), where=lengths > 0)
        lengths = lengths.clip(MIN_RAY_LENGTH * lengths.max())
        return np.asarray(SQUARED_FOOTPRINT * unit * means * lengths)

    def column_squares(self, factors: Array) -> Array:
        unit = factors.max() or 1.0
        return np.abs(self.adjoint(factors / unit), dtype=np.float64) * (SQUARED_FOOTPRINT * unit)

    def matrix(self) -> scipy.sparse.csr_array:
        """Return the exact operator as a compressed sparse row (CSR) matrix."""
        check_fits(24.0 * self.layout.taps * self.pixel_views, "the CSR matrix")
        views = map(self.geometry.view_entries, self.directions)
        parts = [scipy.sparse.csc_array(v, (self.view_size, self.shape[1])).tocsr() for v in views]
        return scipy.sparse.vstack(parts, format="csr")

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        """Split into whole views, with the fast kernels for float32, or else through the matrix."""
        blocks = [np.unique(rows // self.view_size) for rows in partition]
        if sum(views.size for views in blocks) * self.view_size != sum(map(len, partition)):
            return Sparse(self.matrix()).split(partition, dtype)
        return list(self.of_views(blocks, dtype))

    def of_views(self, blocks: Sequence[Array], dtype: Any) -> "list[Views]":
        """Return the projector of each list of views."""
        if dtype != np.float32 or not (tables := self.geometry.fast_tables(self.directions)):
            return [Views(self.geometry, self.angles[v]) for v in blocks]
        by_block = [[np.ascontiguousarray(table[views]) for table in tables] for views in blocks]
        kernels = self._for_float32(by_block[0])
        pairs = zip(blocks, by_block, strict=True)
        return [FastViews(self.geometry, self.angles[v], own, kernels) for v, own in pairs]

    def _for_float32(self, tables: Sequence[Array]) -> list[Callable[..., None]]:
        """Return the machine code of the two fast kernels, for tables like these.

        A call of a kernel first works out its arguments' types, which for one small view takes a
        quarter as long as the product. The machine code does not, so its arrays must be contiguous.
        """
        kernels: Any = self.geometry.fast_kernels
        if not numba.extending.is_jitted(kernels.project):  # They call their own kernels.
            return list(kernels[:2])
        image, views = (
            np.empty((1,) * len(s), np.float32) for s in (self.grid_shape, self.sinogram_shape)
        )
        calls = [(image, views.astype(np.float64)), (views, image)]
        return [
            kernel.compile(tuple(map(numba.typeof, (self.layout, *tables, *arrays, 0, 1))))
            for kernel, arrays in zip(kernels[:2], calls, strict=True)
        ]

    @property
    def work(self) -> float:
        return self.geometry.work * self.pixel_views

    @property
    def groups(self) -> Array:
        return np.arange(0, self.shape[0] + 1, self.view_size)


class FastViews(Views):
    """A block of views that multiplies with the fast kernels, given their tables.

    The solver calls it in every step, so its products do as little as possible in Python.
    """

    is_approximate = True

    def __init__(
        self,
        geometry: Geometry,
        angles: Array,
        tables: Sequence[Array],
        kernels: Sequence[Callable[..., None]],
    ) -> None:
        super().__init__(geometry, angles)
        (self.project, self.back_project), each = kernels, geometry.fast_kernels.nanoseconds
        self.nanoseconds, self.arguments = each * self.pixel_views, (self.layout, *tables)

    def forward(self, u: Array) -> Array:
        image = np.ascontiguousarray(u, np.float32).reshape(self.grid_shape)
        out = np.empty(self.sinogram_shape)
        share_out(self.project, len(out), self.nanoseconds, *self.arguments, image, out)
        return out.ravel()

    def adjoint(self, y: Array) -> Array:
        views = np.ascontiguousarray(y, np.float32).reshape(self.sinogram_shape)
        out = np.empty(self.grid_shape, np.float32)
        share_out(self.back_project, len(out), self.nanoseconds, *self.arguments, views, out)
        return out.ravel()
