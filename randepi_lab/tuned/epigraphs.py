"""Projections onto the two epigraphs, centred at zero, and the dual step that uses them."""

import numpy as np

from ..support.checks import Array
from ..support.jit import kernel


@kernel
def _positive_root(p: float, q: float) -> float:
    """Solve x^3 + p x = q for q > 0.

    Cardano's formula needs complex numbers for p << 0 and cancels for p >> 0. Newton's method
    does neither: the cubic is convex, so from an upper bound the iterates fall to the root,
    and they stop falling when rounding is all that is left.
    """
    x = float(np.cbrt(q))
    if p > 0:
        x = min(x, q / p)
    elif p < 0:
        x = np.sqrt(-p) + min(x, -0.5 * q / p)
    while x > 0:
        slope = 3 * x * x + p
        lower = x * (2 * x * x / slope) + q / slope
        if not lower < x:
            break
        x = lower
    return x


@kernel
def squared_distance(y: Array, zeta: float, scale: float) -> tuple[Array, float]:
    """Project (y, zeta) onto {|x|^2 <= scale * eta}."""
    distance = float(np.linalg.norm(y))
    if distance == 0 or scale == 0:
        return np.zeros_like(y), max(zeta, 0.0)
    if distance * (distance / scale) <= zeta:
        return y.copy(), zeta
    beta = _positive_root(0.5 - zeta / scale, 0.5 * distance / scale)
    return y * (scale * beta / distance), max(scale * beta * beta, zeta)


@kernel
def soft_threshold(y: Array, total: float, slope: float) -> tuple[Array, float]:
    """Shrink y by the least level >= 0 at which |x|_1 <= total + slope * level.

    The excess is convex and piecewise linear in the level, so Newton's method from zero rises
    to the exact root in a few passes.
    """
    level = 0.0
    while True:
        mass, count = 0.0, 0
        for value in y:
            if abs(value) > level:
                mass += abs(value)
                count += 1
        higher = (mass - total) / (count + slope)
        if not level < higher < np.inf:
            break
        level = higher
    x = np.empty_like(y)
    for i in range(y.size):
        x[i] = y[i] - min(max(y[i], -level), level)
    return x, level


@kernel
def l1_distance(y: Array, zeta: float, scale: float) -> tuple[Array, float]:
    """Project (y, zeta) onto {|x|_1 <= scale * eta}."""
    x, level = soft_threshold(y, scale * zeta, scale * scale)
    return x, max(zeta + scale * level, 0.0)


@kernel
def epigraph_step(
    w: Array,
    zeta: float,
    residual: Array,
    budget: float,
    rho: float,
    scale: float,
    power: int,
    change: Array,
) -> float:
    """Run lines 8 to 10 of Algorithm 1: update w, write its change, and return that of zeta."""
    y, height = w / rho + residual, zeta / rho + budget
    x, eta = squared_distance(y, height, scale) if power == 2 else l1_distance(y, height, scale)
    for i in range(w.size):
        new = rho * (y[i] - x[i])
        change[i] = new - w[i]
        w[i] = new
    return rho * (height - eta) - zeta
