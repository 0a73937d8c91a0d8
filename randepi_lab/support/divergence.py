"""The Poisson divergence of means y from counts v, which is the sum of y - v + v log(v / y)."""

import numpy as np

from .checks import Array

#: Where |y - v| is under this part of v, the formula cancels, and a series takes its place.
NEAR = 1e-2
#: The coefficients of (s - log(1 + s)) / s^2, highest first. So many reach rounding at `NEAR`.
_SERIES = [(-1) ** k / k for k in range(9, 1, -1)]


def divergences(means: Array, offsets: Array, counts: Array) -> Array:
    """Return each summand. The offsets are means - counts, which either may lose to rounding."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = offsets / counts
        logs = np.where(np.abs(ratios) < 1 / 2, np.log1p(ratios), np.log(means) - np.log(counts))
        summands = np.where(counts > 0, offsets - counts * logs, means)
        near = np.abs(ratios) < NEAR
        if near.any():
            series = offsets * ratios * np.polyval(_SERIES, ratios)
            summands = np.where(near, series, summands)
    return np.where(means < 0, np.inf, summands)
