"""The public projectors, `ParallelBeam` and `FanBeam`, which wrap a `Geometry` for SciPy."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...operators.linear_maps import Operator
from ...operators.unwrapping import Native
from ...support import checks
from ...support.advice import warn
from ...support.checks import Array
from ...support.vectors import SINGLE
from .fan import FanGeometry
from .interface import Geometry
from .parallel import ParallelGeometry
from .views import MAX_VIEWS as MAX_VIEWS
from .views import Views, checked_angles

#: The widest image, in pixels. A larger size is taken for a mistake.
MAX_SIZE = 8192
#: The widest detector, in bins, for the same reason.
MAX_BINS = 32768
#: A few neighbouring views of a scan in degrees span as little as a whole scan in radians. They are
#: known by a spacing that divides the full turn, into at most this many parts.
MAX_VIEWS_PER_TURN = 1440


class Beam(LinearOperator, Native):  # type: ignore[misc]
    """What the public projectors share: the checks of their arguments, and SciPy's interface."""

    def __init__(self, geometry: Geometry, angles: ArrayLike) -> None:
        self.size, self.bins, self.center = geometry.size, geometry.bins, geometry.center
        self.angles = checked_angles(angles)
        _review_angles(angles, self.angles)
        self._views = Views(geometry, self.angles)
        self.image_shape, self.sinogram_shape = geometry.image_shape, self._views.sinogram_shape
        super().__init__(np.float64, self._views.shape)

    def as_operator(self) -> Operator:
        """Return the form of the projector that the solvers use.

        :meta private:
        """
        return self._views

    def __rmul__(self, left: Any) -> Any:
        """Let a sparse matrix multiply the projector, which SciPy's operators refuse."""
        if scipy.sparse.issparse(left):
            return aslinearoperator(left) @ self
        return super().__rmul__(left)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self.angles.flags.writeable = False  # Pickling and copying lose that flag.

    def _matvec(self, u: Array) -> Array:
        checks.real_dtype("the image", u.dtype)
        return self.as_operator().forward(np.ravel(u))

    def _rmatvec(self, y: Array) -> Array:
        checks.real_dtype("the sinogram", y.dtype)
        return self.as_operator().adjoint(np.ravel(y).astype(np.float64))


class _FlatBeam(Beam):
    """A projector for one detector row, whose matrix is small enough to be built."""

    def __init__(self, geometry: Geometry, angles: ArrayLike, memory: float) -> None:
        checks.number("memory", memory, least=0)
        super().__init__(geometry, angles)

    def matrix(self) -> scipy.sparse.csr_array:
        """Build the projector's matrix. Products and solvers do not need it.

        Returns
        -------
        scipy.sparse.csr_array
            A new float64 matrix, whose rows run view by view and whose columns run over the pixels
            row by row.

        Raises
        ------
        ValueError
            If the matrix would not fit into the free memory.

        Examples
        --------
        >>> import randepi_lab as rl
        >>> rl.ParallelBeam(8, [0, 45, 90], bins=12).matrix().shape
        (36, 64)
        """
        return self._views.matrix()


def _review_angles(given: ArrayLike, angles: Array) -> None:
    """Warn if the angles look like a number of views, or like radians."""
    if isinstance(given, int) and given > 1:
        warn(
            f"angles={given} is one view, at {given} degrees. For {given} views over half a turn, "
            f"pass np.arange({given}) * 180 / {given}. For the one view, pass [{given}]"
        )
    gaps = np.diff(np.unique(angles))
    if not gaps.size or np.abs(angles).max() > 2 * np.pi * (1 + SINGLE):
        return
    per_turn = 360 / gaps.min()
    if not math.isclose(per_turn, round(min(per_turn, MAX_VIEWS_PER_TURN)), rel_tol=SINGLE):
        warn(
            f"angles are in degrees, but these run only from {angles.min():.3g} to "
            f"{angles.max():.3g}. If they are in radians, pass np.degrees(angles)"
        )


def checked_grid(size: int, bins: int | None, center: float | None) -> tuple[int, int, float]:
    """Check the three numbers that every geometry has, and fill in MATLAB's defaults."""
    size = checks.integer("size", size, 1, MAX_SIZE)
    if bins is None:
        bins = 2 * math.ceil(math.sqrt(2) * (size // 2)) + 3
    bins = checks.integer("bins", bins, 1, MAX_BINS)
    return size, bins, (bins - 1) / 2 if center is None else checks.number("center", center)


class ParallelBeam(_FlatBeam):
    r"""The parallel-beam projector of MATLAB's ``radon``, as a SciPy ``LinearOperator``.

    ``phi @ image.ravel()`` gives the sinogram, view by view, and ``phi.T @ sinogram.ravel()`` its
    exact adjoint, the back-projection. No matrix is stored.

    Parameters
    ----------
    size : int
        The image has ``size`` x ``size`` pixels, at most 8192 a side. A pixel is as wide as a
        detector bin.
    angles : array_like
        The angle of each view, in degrees.
    bins : int, optional
        The number of detector bins. The default is MATLAB's, which covers the image's diagonal.
    center : float, optional
        The 0-based bin onto which the rotation axis falls. The default is the middle. In the
        image, the axis passes through the pixel whose row and column are ``(size - 1) // 2``.
    memory : float, optional
        The bytes that stored views may take. No view is stored, so this has no effect.

    Attributes
    ----------
    size, angles, bins, center
        The arguments, with their defaults filled in.
    image_shape : tuple of int
        ``(size, size)``.
    sinogram_shape : tuple of int
        ``(len(angles), bins)``.
    shape : tuple of int
        The shape of the matrix, ``(len(angles) * bins, size**2)``.

    Raises
    ------
    ValueError
        If an argument is out of range or not finite. The message names it.

    Warns
    -----
    UserWarning
        If `angles` looks like radians, or like a number of views.

    See Also
    --------
    FanBeam : The projector for rays that come from one point.

    Notes
    -----
    With :math:`x` running right and :math:`y` running up from the axis, in pixels, bin :math:`b`
    of the view at angle :math:`\theta` approximates the line integral

    .. math::

        (\Phi u)_{\theta, b} \approx \iint u(x, y) \,
        \delta(x \cos\theta + y \sin\theta - t) \, dx \, dy,
        \qquad t = b - \mathrm{center}.

    Each pixel is split into four quarters, and each quarter is shared linearly between its two
    nearest bins.

    Examples
    --------
    Every view of an image has the same sum as the image.

    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> phi = rl.ParallelBeam(16, [0, 45, 90])
    >>> sinogram = (phi @ np.ones(16 * 16)).reshape(phi.sinogram_shape)
    >>> sinogram.shape
    (3, 27)
    >>> sinogram.sum(axis=1).round(6).tolist()
    [256.0, 256.0, 256.0]
    """

    def __init__(
        self,
        size: int,
        angles: ArrayLike,
        *,
        bins: int | None = None,
        center: float | None = None,
        memory: float = 1e9,
    ) -> None:
        super().__init__(ParallelGeometry(*checked_grid(size, bins, center)), angles, memory)


class FanBeam(_FlatBeam):
    r"""A fan-beam projector with a flat detector, as a SciPy ``LinearOperator``.

    It is used like `ParallelBeam`, which is its limit for a distant source. A pixel is as wide as
    a bin that is scaled back to the rotation axis, and path lengths are in pixels.

    Parameters
    ----------
    size : int
        The image has ``size`` x ``size`` pixels, at most 8192 a side.
    angles : array_like
        The angle of each view, in degrees. At angle 0 the source is below the image.
    source_distance : float
        The distance from the source to the axis, in pixels. That equals the distance from the
        source to the detector, in bins. The source must stay clear of the image's corners, which
        takes about ``0.78 * (size + 2)``.
    bins : int, optional
        The number of detector bins. The default is that of `ParallelBeam`.
    center : float, optional
        The 0-based bin onto which the rotation axis falls. The default is the middle.
    memory : float, optional
        The bytes that stored views may take. No view is stored, so this has no effect.

    Attributes
    ----------
    size, angles, source_distance, bins, center
        The arguments, with their defaults filled in.
    image_shape, sinogram_shape, shape : tuple of int
        As in `ParallelBeam`.

    Raises
    ------
    ValueError
        If an argument is out of range or not finite, or if the source is too near the image.

    Warns
    -----
    UserWarning
        If `angles` looks like radians, or like a number of views.

    See Also
    --------
    ParallelBeam : The projector for parallel rays.

    Notes
    -----
    With :math:`x` running right and :math:`y` running up from the axis, and the source at the
    distance :math:`D`, the view at angle :math:`\theta` sees the point :math:`(x, y)` at bin

    .. math::

        b = \mathrm{center} + D \, \frac{x \cos\theta + y \sin\theta}
                                        {D - x \sin\theta + y \cos\theta}.

    Each pixel is spread evenly over its shadow on the detector (the distance-driven model).

    Examples
    --------
    The central ray crosses all 15 rows of the image.

    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> phi = rl.FanBeam(15, [0, 90], source_distance=60, bins=21)
    >>> sinogram = (phi @ np.ones(15 * 15)).reshape(phi.sinogram_shape)
    >>> sinogram[:, 10].round(1).tolist()
    [15.0, 15.0]
    """

    def __init__(
        self,
        size: int,
        angles: ArrayLike,
        *,
        source_distance: float,
        bins: int | None = None,
        center: float | None = None,
        memory: float = 1e9,
    ) -> None:
        self.source_distance = checks.number("source_distance", source_distance)
        geometry = FanGeometry(*checked_grid(size, bins, center), self.source_distance)
        super().__init__(geometry, angles, memory)
