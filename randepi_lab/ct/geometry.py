"""Parallel-beam and fan-beam projectors."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..model.operators import Operator, Sparse
from ..model.wrapping import Native
from ..support import checks
from ..support.checks import Array
from ..support.memory import check_fits
from ..support.vectors import aligned
from . import footprints
from .views import WIDTH, view_adjoint, view_entries, view_forward

MAX_SIZE = 8192
MAX_BINS = 32768
MAX_VIEWS = 100_000
MEMORY = 1.0e9
#: For its step size, a ray that grazes a corner of the image counts as this part of the longest.
#: Its own length may be mere rounding, which differs between the two precisions.
GRAZING = 0.1

Footprint = tuple[Array, Array]


class _Footprints:
    """The footprints of every view in one precision: kept while they fit, else recomputed."""

    def __init__(self, beam: "_Beam", dtype: Any) -> None:
        self.fill, self.dtype = beam._fill, np.dtype(dtype)
        self.pairs = (beam._layers, beam.size, (beam.size + 1) // 2)
        self.directions = [(math.cos(a), math.sin(a)) for a in np.radians(beam.angles)]
        self.capacity = beam._memory // (math.prod(self.pairs) * (2 + 8 * self.dtype.itemsize))
        self.stored: dict[int, Footprint] = {}
        self.latest = threading.local()

    def get(self, view: int, keep: bool) -> Footprint:
        if view in self.stored:
            return self.stored[view]
        if keep and len(self.stored) < self.capacity:
            self.stored[view] = self._compute(view, self._empty())
            return self.stored[view]
        # A step projects and then back-projects the same view, so the latest one is reused.
        latest = vars(self.latest)
        if latest.pop("view", None) != view:
            latest["arrays"] = self._compute(view, latest.get("arrays") or self._empty())
        latest["view"] = view
        return latest["arrays"]  # type: ignore[no-any-return]

    def _empty(self) -> Footprint:
        return np.empty(self.pairs, np.uint16), aligned((*self.pairs, 2, WIDTH), self.dtype)

    def _compute(self, view: int, arrays: Footprint) -> Footprint:
        cos, sin = self.directions[view]
        self.fill(*arrays, cos=cos, sin=sin)
        return arrays


class _Views(Operator):
    """Some whole views of a projector."""

    def __init__(self, beam: "_Beam", views: Array, table: _Footprints, keep: bool) -> None:
        self.beam, self.table, self.keep = beam, table, keep
        self.views = [
            (int(v), slice(k * beam.bins, (k + 1) * beam.bins)) for k, v in enumerate(views)
        ]
        self.shape = (views.size * beam.bins, beam.shape[1])

    def forward(self, u: Array) -> Array:
        return self._project(u, squared=False)

    def adjoint(self, y: Array) -> Array:
        return self._back_project(y, squared=False)

    def row_squares(self, factors: Array) -> Array:
        unit = factors.max() or 1.0  # Keeps the factors within float32's range.
        squares = unit * self._project(factors / unit, squared=True)
        return np.where(squares > 0, np.maximum(squares, GRAZING * squares.max()), 0)

    def column_squares(self, factors: Array) -> Array:
        unit = factors.max() or 1.0
        return np.asarray(unit * self._back_project(factors / unit, squared=True).astype(float))

    def _project(self, u: Array, squared: bool) -> Array:
        u, out = np.ascontiguousarray(u, self.table.dtype), np.empty(self.shape[0])
        for view, rows in self.views:
            first, weights = self.table.get(view, self.keep)
            view_forward(first, np.square(weights) if squared else weights, u, out[rows])
        return out

    def _back_project(self, y: Array, squared: bool) -> Array:
        y = np.ascontiguousarray(y, self.table.dtype)
        out = np.zeros(self.shape[1], self.table.dtype)
        for view, rows in self.views:
            first, weights = self.table.get(view, self.keep)
            view_adjoint(first, np.square(weights) if squared else weights, y[rows], out)
        return out

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        views = [np.unique(rows // self.beam.bins) for rows in partition]
        if sum(v.size for v in views) * self.beam.bins != sum(rows.size for rows in partition):
            return Sparse(self.beam.matrix()).split(partition, dtype)
        table = self.table if dtype == self.table.dtype else _Footprints(self.beam, dtype)
        return [_Views(self.beam, v, table, keep=True) for v in views]

    @property
    def work(self) -> float:
        return 3.0 * len(self.views) * self.shape[1]

    @property
    def groups(self) -> Array:
        return np.arange(0, self.shape[0] + 1, self.beam.bins)


class _Beam(LinearOperator, Native):  # type: ignore[misc]
    """What the two geometries share. Rows run view by view, and pixels row by row."""

    _fill: Callable[..., None]
    _layers = 1

    def __init__(
        self, size: int, angles: ArrayLike, bins: int | None, center: float | None, memory: float
    ) -> None:
        self.size = checks.integer("size", size, 1, MAX_SIZE)
        self.angles = np.atleast_1d(checks.real_array("angles", angles))
        if self.angles.ndim != 1 or not 1 <= self.angles.size <= MAX_VIEWS:
            raise ValueError(
                f"angles must list 1 to {MAX_VIEWS} angles, got shape {self.angles.shape}"
            )
        self.angles.flags.writeable = False
        if bins is None:
            bins = 2 * math.ceil(math.sqrt(2) * (self.size // 2)) + 3
        self.bins = checks.integer("bins", bins, 1, MAX_BINS)
        self.center = (self.bins - 1) / 2 if center is None else checks.number("center", center)
        self._memory = checks.number("memory", memory, least=0)
        self.image_shape = (self.size, self.size)
        self.sinogram_shape = (self.angles.size, self.bins)
        super().__init__(np.float64, (self.angles.size * self.bins, self.size**2))

    def _as_operator(self) -> _Views:
        """All views in float64. They are stored only if that takes a small part of the budget."""
        if "_table" not in vars(self):
            self._table = _Footprints(self, np.float64)
        small = 4 * self.angles.size <= self._table.capacity
        return _Views(self, np.arange(self.angles.size), self._table, keep=small)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_table"}

    def _matvec(self, u: Array) -> Array:
        checks.real_dtype("the image", u.dtype)
        return self._as_operator().forward(np.ravel(u))

    def _rmatvec(self, y: Array) -> Array:
        checks.real_dtype("the sinogram", y.dtype)
        return self._as_operator().adjoint(np.ravel(y))

    def matrix(self) -> scipy.sparse.csr_array:
        """Return the operator as a new float64 CSR matrix."""
        check_fits(24.0 * self._layers * self._as_operator().work, "the CSR matrix")
        table, parts = self._as_operator().table, []
        for view in range(self.angles.size):
            entries = view_entries(*table.get(view, keep=False), self.bins)
            parts.append(scipy.sparse.csc_array(entries, (self.bins, self.shape[1])).tocsr())
        return scipy.sparse.vstack(parts, format="csr")


class ParallelBeam(_Beam):
    """The parallel-beam projector of MATLAB's `radon`, as a SciPy LinearOperator.

    Parameters
    ----------
    size : int
        The image is size x size, and a pixel is as wide as a bin.
    angles : array
        In degrees. A view measures t = x cos(angle) + y sin(angle), with y up.
    bins : int, optional
        The detector's width. MATLAB's default covers the image's diagonal.
    center : float, optional
        The 0-based bin onto which the rotation axis falls. The default is the middle. In the
        image, the axis passes through pixel (size - 1) // 2 of both axes.
    memory : float
        The bytes that stored views may take. The others are computed on the fly.
    """

    def __init__(
        self,
        size: int,
        angles: ArrayLike,
        *,
        bins: int | None = None,
        center: float | None = None,
        memory: float = MEMORY,
    ) -> None:
        super().__init__(size, angles, bins, center, memory)
        self._fill = partial(footprints.parallel, bins=self.bins, center=self.center)


class FanBeam(_Beam):
    """A fan-beam projector with a flat detector, as a SciPy LinearOperator.

    Parameters
    ----------
    size, angles, bins, center, memory
        As in `ParallelBeam`, which is the limit of a distant source. A pixel is as wide as a
        bin scaled back to the rotation axis, and path lengths are in pixels.
    source_distance : float
        From the source to the axis, in pixels. That equals the distance from the source to the
        detector, in bins. At angle 0 the source is below the image.
    """

    def __init__(
        self,
        size: int,
        angles: ArrayLike,
        *,
        source_distance: float,
        bins: int | None = None,
        center: float | None = None,
        memory: float = MEMORY,
    ) -> None:
        super().__init__(size, angles, bins, center, memory)
        corner = math.sqrt(2) * (self.size // 2 + 1)
        source = checks.number("source_distance", source_distance, above=1.1 * corner)
        self.source_distance = source
        self._layers = footprints.fan_layers(corner, source)
        self._fill = partial(footprints.fan, bins=self.bins, center=self.center, source=source)
