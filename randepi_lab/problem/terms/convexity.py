"""Two checks of a user's term along one line, at sizes from far below the data's to far above.

Every entry of the line's points has the same magnitude. So a function that changes its formula at
some magnitude changes it in all entries at once, and a fault there is not lost among the others,
as it is in a random vector.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...support.checks import Array
from ...support.vectors import ROUNDING_UNITS, SINGLE, dot, norm

#: The magnitudes that are tried, as multiples of the data's.
SIZES = 4.0 ** np.arange(-6, 4)
#: A slope or a prox must fall by this fraction to count. An iteration that is cut short errs less.
CLEAR_FALL = 0.05


class Line:
    """The points s e, for a vector e of signs, at which the function is finite."""

    def __init__(self, value: Callable[[Array], float], signs: Array, scale: float) -> None:
        is_signed = any(math.isfinite(value(s * scale * signs)) for s in SIZES)
        self.direction = (
            signs if is_signed else np.abs(signs)
        )  # A logarithm needs positive entries.
        points = [(s, value(s * self.direction)) for s in (0.0, *scale * SIZES)]
        #: Each magnitude s, with the function's value there.
        self.points = [(s, height) for s, height in points if math.isfinite(height)]

    def bend(self) -> float | None:
        """Return a magnitude at which the function lies clearly above a chord, if there is one."""
        for (a, left), (b, middle), (c, right) in zip(
            self.points, self.points[1:], self.points[2:], strict=False
        ):
            before, after = (middle - left) / (b - a), (right - middle) / (c - b)
            rounding = ROUNDING_UNITS * SINGLE * max(abs(left), abs(middle)) / (b - a)
            if before - after > CLEAR_FALL * max(abs(before), abs(after)) + rounding:
                return b
        return None

    def _around_a_change(self) -> list[tuple[float, float]]:
        """Return the three points between which the function's power of s changes most.

        A norm or its square has one power everywhere, and gets no points.
        """
        points = [(s, height - self.points[0][1]) for s, height in self.points[1:]]
        points = [(s, rise) for s, rise in points if rise > 0]
        if len(points) < 3:
            return []
        log_sizes, log_rises = np.log(points).T
        powers = np.diff(log_rises) / np.diff(log_sizes)
        changes = np.abs(np.diff(powers))
        if changes.max() < CLEAR_FALL or powers.min() <= 0:
            return []
        return points[changes.argmax() :][:3]

    def reversal(self, prox: Callable[[Array, float], Array]) -> tuple[float, float] | None:
        """Return two magnitudes whose order the prox clearly reverses, if there are any.

        Every prox is monotone: <prox(y) - prox(x), y - x> >= 0. Its calls may be costly, so this is
        tried only where the function seems to change its formula, with a step that moves the
        larger point about as far as zero.
        """
        length = norm(self.direction)
        for (small, low), (large, high) in pairwise(self._around_a_change()):
            step = large * (large - small) * length**2 / (high - low)
            near, far = (prox(s * self.direction, step) for s in (small, large))
            fall = dot(near - far, self.direction) / length
            if fall > CLEAR_FALL * max(norm(near), norm(far), small * length):
                return small, large
        return None
