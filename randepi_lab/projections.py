"""Euclidean projections onto the sets that the method needs. None changes its input."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .support.checks import Array, number, real_array
from .support.vectors import norm
from .tuned import epigraphs, updates

__all__ = ["ball", "box", "half_space", "l1_ball", "l1_epigraph", "squared_distance_epigraph"]


def box(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Project onto {x : lower <= x <= upper}."""
    return np.asarray(np.clip(y, lower, upper))


def half_space(y: ArrayLike, total: float) -> Array:
    """Project onto {x : sum(x) <= total}, the paper's set V."""
    x = np.array(y, dtype=np.float64, order="C")
    updates.half_space(x.reshape(-1), float(total))
    return x


def ball(y: ArrayLike, radius: float, center: ArrayLike = 0.0) -> Array:
    """Project onto {x : |x - center| <= radius}."""
    offset = np.subtract(y, center, dtype=np.float64)
    distance = norm(offset)
    if distance <= number("radius", radius, least=0):
        return np.array(y, dtype=np.float64)
    return np.asarray(np.add(offset * (radius / distance), center))


def l1_ball(y: ArrayLike, radius: float, center: ArrayLike = 0.0) -> Array:
    """Project onto {x : |x - center|_1 <= radius}."""
    offset = np.subtract(y, center, dtype=np.float64)
    x, _ = epigraphs.soft_threshold(offset.ravel(), number("radius", radius, least=0), 0.0)
    return np.asarray(x.reshape(offset.shape) + center)


def squared_distance_epigraph(
    y: ArrayLike, zeta: float, center: ArrayLike = 0.0, *, scale: float = 1.0
) -> tuple[Array, float]:
    """Project (y, zeta) onto {(x, eta) : |x - center|^2 <= scale * eta}.

    Notes
    -----
    This is the paper's Proposition 1. For scale 1, a point outside the set at distance
    d = |y - center| moves to distance beta and height beta^2, where beta is the positive
    root of 2 beta^3 + (1 - 2 zeta) beta - d. Scale 0 is the limit, x = center and eta >= 0.
    """
    scale = number("scale", scale, least=0)
    return _about(epigraphs.squared_distance, y, zeta, center, scale)


def l1_epigraph(
    y: ArrayLike, zeta: float, center: ArrayLike = 0.0, *, scale: float = 1.0
) -> tuple[Array, float]:
    """Project (y, zeta) onto {(x, eta) : |x - center|_1 <= scale * eta}, for scale > 0.

    Notes
    -----
    x is y soft-thresholded about the centre at some level, and eta = zeta + scale * level.
    The level that puts (x, eta) on the boundary is found exactly, in finitely many steps.
    """
    return _about(epigraphs.l1_distance, y, zeta, center, number("scale", scale, above=0))


def _about(
    project: Callable[[Array, float, float], tuple[Array, float]],
    y: ArrayLike,
    zeta: float,
    center: ArrayLike,
    scale: float,
) -> tuple[Array, float]:
    """Apply a projection that is centred at zero about `center`."""
    offset = real_array("y", y) - real_array("center", center)
    x, eta = project(offset.ravel(), number("zeta", zeta), scale)
    if (x == offset.ravel()).all():
        return np.broadcast_to(y, offset.shape).astype(np.float64), eta
    return np.asarray(x.reshape(offset.shape) + center), eta
