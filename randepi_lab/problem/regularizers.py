"""The public regularisers. Each checks its arguments, and builds terms from `terms/`."""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..operators.channels import Channels
from ..operators.linear_maps import Operator
from ..operators.transforms import Gradient, Transform
from ..operators.wrapping import as_operator
from ..support import checks
from ..support.checks import Array, PerEntry
from ..support.vectors import as_pairs
from .terms.custom import Custom
from .terms.group_norm import GroupNorm, Shaped
from .terms.penalty import Axes, Norm, Penalty
from .terms.total_variation import TotalVariation


class Regularizer:
    """A sum of terms. Regularisers can be added and scaled, as in ``TV(shape) + 0.5 * L1()``."""

    __array_ufunc__ = None  # This makes `np.float64(2) * regularizer` call `__rmul__`.

    def __init__(self, terms: Sequence[Penalty], shapes: Sequence[Any] = ()) -> None:
        #: The terms as the solvers see them. This is internal to the package.
        self.terms = list(terms)
        #: For each term, the shape that its arguments state for the array on which it acts.
        self.shapes = list(shapes) or [getattr(term.psi, "sides", None) for term in terms]

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        return Regularizer(self.terms + other.terms, self.shapes + other.shapes)

    def __radd__(self, other: int) -> "Regularizer":
        """Let `sum` start from its zero."""
        return self if isinstance(other, int) and not other else NotImplemented

    def __mul__(self, factor: float) -> "Regularizer":
        if np.ndim(factor):
            raise ValueError("a regulariser's factor must be one number: pass an array as weight=")
        if not isinstance(factor, numbers.Number | np.ndarray):
            return NotImplemented
        factor = checks.number("a regulariser's factor", factor, least=0)
        return Regularizer([term.times(factor) for term in self.terms], self.shapes)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Regularizer":
        return self * (1 / checks.number("a regulariser's divisor", divisor, above=0))

    def __call__(self, u: ArrayLike) -> float:
        """Return the regulariser's value at u, which may have any shape."""
        values, _ = checks.masked_array("u", u)
        is_complex = np.iscomplexobj(values)
        flat = as_pairs(values) if is_complex else values.ravel()
        terms = (term.for_unknown(is_complex) for term in self.terms)
        return sum(term.value(term.psi.forward(flat)) for term in terms)


class Term(Regularizer):
    r"""A convex regulariser of your own, given by its value and its proximal operator.

    Parameters
    ----------
    function : callable
        ``function(y)`` returns R(y). If the unknown or the operator is complex, so is y. A function
        that returns True or False is a constraint, as PyProximal's indicators are.
    prox : callable, optional
        ``prox(y, step)`` returns the proximal operator below. The default is ``function.prox``, so
        a PyProximal operator can be passed alone.
    operator : matrix or linear operator, optional
        The map Psi. The default is the identity.
    conjugate : callable, optional
        ``conjugate(z)`` returns the convex conjugate below, which may be infinite. Without it,
        `solve` evaluates the conjugate through the prox, which must then be exact, and reports no
        duality gap.

    Raises
    ------
    ValueError
        If one of the functions cannot be called, or `operator` is not a valid linear operator. A
        `Problem` also raises it if the function, the prox and the conjugate contradict each other.

    Notes
    -----
    The term adds :math:`R(\Psi u)` to the objective. Its proximal operator and its conjugate are

    .. math::

        \operatorname{prox}(y, s) = \arg\min_x R(x) + \frac{\|x - y\|^2}{2 s},
        \qquad R^*(z) = \sup_x \langle z, x \rangle - R(x).

    Examples
    --------
    Half the squared length is its own conjugate. It selects the shortest u that fits the data.

    >>> import randepi_lab as rl
    >>> def half_square(y):
    ...     return y @ y / 2
    >>> ridge = rl.Term(half_square, lambda y, step: y / (1 + step), conjugate=half_square)
    >>> problem = rl.Problem([[1, 1]], [3], epsilon=1, regularizer=ridge)
    >>> rl.solve(problem).u.round(2)
    array([1., 1.])
    """

    def __init__(
        self,
        function: Callable[[Array], float],
        prox: Callable[[Array, float], Array] | None = None,
        *,
        operator: Any = None,
        conjugate: Callable[[Array], float] | None = None,
    ) -> None:
        prox = prox or getattr(function, "prox", None)
        if not callable(function) or not callable(prox):
            raise ValueError("Term needs a callable function and a callable prox(y, step)")
        if not (conjugate is None or callable(conjugate)):
            raise ValueError("a Term's conjugate must be callable")
        if prox == getattr(function, "prox", None):
            prox = partial(_own_prox, function)
        term = Custom(Transform(_read_operator(operator)), function, prox, conjugate)
        # PyProximal's functions of a matrix or an image keep its shape under one of these names.
        super().__init__([term], [getattr(function, "dims", getattr(function, "dim", None))])


class L1(Regularizer):
    r"""The weighted l1 norm, which favours sparse solutions.

    Parameters
    ----------
    operator : matrix or linear operator, optional
        The map Psi whose output should be sparse. The default is the identity.
    weight : float or array
        One non-negative number, or one for each row of the operator.

    Raises
    ------
    ValueError
        If a weight is negative, the weights do not match the operator, or `operator` is not a valid
        linear operator.

    Notes
    -----
    With the weights :math:`c_i`, and the modulus for a complex entry, the value is

    .. math:: \sum_i c_i \, |(\Psi u)_i|.

    Examples
    --------
    A regulariser can be called, and returns its value.

    >>> import randepi_lab as rl
    >>> rl.L1(weight=[1, 1, 10])([3, -4, 0.5])
    12.0
    """

    def __init__(self, operator: Any = None, *, weight: ArrayLike = 1.0) -> None:
        term = Norm("l1", Transform(_read_operator(operator), _read_weight(weight)))
        super().__init__([term], [np.shape(weight)])


class L21(Regularizer):
    r"""The sum of the Euclidean lengths along one axis, which makes whole groups of entries zero.

    It is also called the mixed l2,1 norm, or the group lasso.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the array, which is flattened row by row.
    axis : int, default 0
        The axis along which each group lies. By default, the groups of a matrix are its columns.
    weight : float or array
        One non-negative number, one for each group, or one for each entry of the array.
    operator : matrix or linear operator, optional
        The map Psi whose output is the array. The default is the identity.

    Raises
    ------
    ValueError
        If `axis` is not an axis of `shape`, a weight is negative, `weight` or `operator` does not
        match `shape`, or `operator` is not a valid linear operator.

    Notes
    -----
    Let :math:`y_{ki}` be entry :math:`k` of group :math:`i` of :math:`\Psi u`. With the weights
    :math:`c_{ki}`, and the modulus for a complex entry, the value is

    .. math:: \sum_i \Big(\sum_k |c_{ki} \, y_{ki}|^2\Big)^{1/2}.

    A weight for a whole group therefore multiplies that group's length.

    Examples
    --------
    >>> import randepi_lab as rl
    >>> matrix = [[3, 0], [4, 0]]
    >>> rl.L21((2, 2))(matrix)
    5.0
    >>> rl.L21((2, 2), axis=1, weight=[1, 10])(matrix)
    43.0
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        axis: int = 0,
        *,
        weight: ArrayLike = 1.0,
        operator: Any = None,
    ) -> None:
        sides = tuple(checks.integer("shape", side) for side in np.atleast_1d(shape).tolist())
        if not sides:
            raise ValueError("shape must have at least one side")
        axis = checks.integer("axis", axis, -len(sides), len(sides) - 1) % len(sides)
        weights = _signal_weight(weight, Channels(sides, (axis,)))
        super().__init__([GroupNorm.along(axis, Shaped(sides, _read_operator(operator), weights))])


class TV(Regularizer):
    r"""Total variation in any number of dimensions, which favours flat regions and sharp edges.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal, including any channels. It is flattened row by row.
    isotropic : bool
        Whether to sum the Euclidean length of the gradient. The default sums the absolute
        differences, as the paper does, which favours edges along the axes.
    weight : float or array
        One non-negative number, or one for each entry or each pixel of the signal.
    operator : matrix or linear operator, optional
        Take the variation of ``operator @ u``, such as one component of a decomposition.
    channel_axis : int, optional
        The axis of `shape` that holds colours, as in scikit-image. No differences are taken along
        it. If `isotropic`, the gradient's length is taken over all channels, so they share edges.
    spacing : float or sequence of float
        The distance between neighbours along each axis, leaving out any `channel_axis`, or one
        distance for all. Use it for voxels that are not cubes, such as ``(2.5, 1, 1)``.

    Raises
    ------
    ValueError
        If `shape` has no side besides the channels, a weight is negative, a
        spacing is not positive, or `weight`, `operator` or `spacing` does not match `shape`.

    Notes
    -----
    Let :math:`(D_a u)_i` be the next entry along axis :math:`a` minus entry :math:`i`, divided by
    that axis's spacing. It is zero at the far edge (a Neumann boundary). With the weights
    :math:`c_i`, the two forms are

    .. math::

        \sum_i c_i \sum_a |(D_a u)_i| \qquad \text{and} \qquad
        \sum_i c_i \Big(\sum_a |(D_a u)_i|^2\Big)^{1/2}.

    A complex difference counts with its modulus.

    References
    ----------
    S. Ono, "Efficient Constrained Signal Reconstruction by Randomized Epigraphical Projection",
    ICASSP 2019, section 4, uses the first form.

    Examples
    --------
    >>> import randepi_lab as rl
    >>> image = [[0, 3], [4, 4]]
    >>> rl.TV((2, 2))(image)
    8.0
    >>> rl.TV((2, 2), isotropic=True)(image)
    6.0
    >>> rl.TV((2, 2), spacing=(2, 1))(image)
    5.5
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        isotropic: bool = False,
        *,
        weight: ArrayLike = 1.0,
        operator: Any = None,
        channel_axis: int | None = None,
        spacing: ArrayLike = 1.0,
    ) -> None:
        sides = tuple(checks.integer("shape", side) for side in np.atleast_1d(shape).tolist())
        channels = Channels(sides)
        group_axes: Axes = ()
        if channel_axis is not None:
            last = len(sides) - 1
            axis = checks.integer("channel_axis", channel_axis, -last - 1, last) % len(sides)
            channels = Channels(sides, (axis,))
            group_axes = ((sides[axis], math.prod(sides[axis + 1 :])),) if isotropic else ()
        axes = channels.spatial
        if not axes:
            raise ValueError(f"shape must have a side besides any channel_axis, got {shape!r}")
        inner, weights = _read_operator(operator), _signal_weight(weight, channels)
        slopes = 1 / _read_spacing(spacing, len(axes))
        if isotropic and (len(axes) > 1 or group_axes):
            gradient = Gradient(channels, axes, inner, weights, slopes)
            terms = [TotalVariation("isotropic TV", gradient, len(axes), group_axes)]
        else:
            pairs = zip(axes, slopes[:, None], strict=True)
            gradients = (Gradient(channels, (axis,), inner, weights, s) for axis, s in pairs)
            terms = [TotalVariation(f"TV along axis {psi.axes[0]}", psi) for psi in gradients]
        super().__init__(terms)


def _own_prox(function: Any, y: Array, step: float) -> Any:
    """Call a function's method `prox`. A decorated method does not pickle, but its owner may."""
    return function.prox(y, step)


def _read_operator(operator: Any) -> Operator | None:
    return None if operator is None else as_operator("operator", operator)


def _read_weight(weight: ArrayLike) -> PerEntry:
    weights = checks.real_array("weight", weight).ravel()
    if weights.size == 0 or (weights < 0).any():
        raise ValueError("weight must be non-negative")
    return float(weights[0]) if weights.size == 1 else weights


def _read_spacing(spacing: ArrayLike, count: int) -> Array:
    """Return a positive distance for each of `count` axes."""
    distances = checks.real_array("spacing", spacing)
    if distances.shape not in ((), (count,)):
        raise ValueError(
            f"spacing must be one number, or one for each of the {count} axes besides any "
            f"channel_axis, got {spacing!r}"
        )
    if (distances <= 0).any():
        raise ValueError(f"spacing must be positive, got {spacing!r}")
    return np.asarray(distances + np.zeros(count))


def _signal_weight(weight: ArrayLike, channels: Channels) -> PerEntry:
    """Return a weight for each entry. One that is given for each pixel goes to all its channels."""
    weights, sides, given = _read_weight(weight), channels.sides, np.shape(weight)
    pixel_sides = tuple(sides[axis] for axis in channels.spatial)
    per_pixel = tuple(1 if axis in channels.axes else side for axis, side in enumerate(sides))
    is_per_pixel = given in (pixel_sides, per_pixel, (math.prod(pixel_sides),))
    if channels.axes and np.ndim(weights) and is_per_pixel:
        return np.broadcast_to(np.reshape(weights, per_pixel), sides).flatten()
    if len(given) > 1 and given != sides:
        raise ValueError(f"weight has shape {given}, but the signal has {sides}")
    return weights
