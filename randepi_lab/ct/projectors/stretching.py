"""Stretching lines of numbers by a factor, in vector instructions.

Each entry of a stretched line is a weighted sum of a few entries of the original, at an offset that
changes slowly along the line. Written plainly, that needs a gather for every term, which takes
longer than the rest of a projection. But within a short run of entries the offsets take only
three or four values. For each of those, the run is a product of two runs that are contiguous.
"""

import math

import numpy as np

from ...support.checks import Array
from ...support.jit import clamp, kernel
from .vector_code import LANES, add_product

#: This many lines stay in the first-level cache while all the terms are added to them.
LINES_AT_ONCE = 16


@kernel(inline=False)
def add_stretched(
    out: Array,
    given: Array,
    lines: tuple[int, int],
    middles: tuple[float, float],
    width: float,
    gain: float,
) -> None:
    """Add a range of the `lines` of `given` to those of `out`, stretched about their `middles`.

    An entry of `out` spans `width` entries of `given`, and gets `gain` times each overlap.
    A run may reach over either end of a line. So each line ends with `LANES` spare entries, and one
    line must come before the first that is used.
    """
    count, length = out.shape[1] - LANES, given.shape[1] - LANES
    runs, most = math.ceil(count / LANES), int(LANES * abs(width - 1) + width) + 3
    places, terms = np.empty((runs * most, 2), np.intp), 0
    weights, origin = (
        np.empty((runs * most, LANES), out.dtype),
        middles[1] + 0.5 - (middles[0] + 0.5) * width,
    )
    drift = (LANES - 1) * (width - 1)
    for k in range(most):
        for i in range(0, count, LANES):
            begin = origin + i * width
            j = math.floor(begin + min(drift, 0.0)) + k
            if -LANES < j < min(begin + max(drift, 0.0) + width, length):
                for lane in range(LANES):
                    low, start = float(j + lane), begin + lane * width
                    overlap = clamp(start + width, low, low + 1) - clamp(start, low, low + 1)
                    is_inside = i + lane < count and 0 <= j + lane < length
                    weights[terms, lane] = gain * overlap * is_inside
                places[terms, 0], places[terms, 1] = i, j
                terms += 1
    for first in range(lines[0], lines[1], LINES_AT_ONCE):
        for n in range(terms):
            i, j = places[n, 0], places[n, 1]
            for line in range(first, min(first + LINES_AT_ONCE, lines[1])):
                to, source = line * out.shape[1] + i, line * given.shape[1] + j
                add_product(out, to, weights, n * LANES, given, source)
