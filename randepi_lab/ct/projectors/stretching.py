"""Stretching lines of numbers by a factor, in vector instructions.

Each entry of a stretched line is a weighted sum of a few entries of the original, at an offset that
changes slowly along the line. Written plainly, that fetches every term by itself, which takes
longer than the rest of a projection. But a *run* of `LANES` neighbouring entries needs only a few
different offsets. For each offset, one instruction multiplies that many neighbouring entries of
the original by their weights.
"""

import math

import numpy as np

from ...support.checks import Array
from ...support.jit import clamp, kernel
from .vector_code import LANES, LINES, add_products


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

    `middles` is the place of the point that stays fixed, first in `out` and then in `given`. An
    entry of `out` spans `width` entries of `given`, and gets `gain` times each overlap.

    A run may reach over either end of a line. So each line ends with `LANES` spare entries, and one
    line must come before the first that is used. The number of lines must be a multiple of `LINES`.
    """
    count, length = out.shape[1] - LANES, given.shape[1] - LANES
    origin, drift = middles[1] + 0.5 - (middles[0] + 0.5) * width, (LANES - 1) * (width - 1)
    runs, most = math.ceil(count / LANES), int(abs(drift) + width) + 3
    # Each run's span is the first entry of `given` that it needs, and its number of offsets.
    weights, spans = np.empty((runs * most, LANES), out.dtype), np.empty((runs, 2), np.intp)
    for run in range(runs):
        i, begin = run * LANES, origin + run * LANES * width
        j = max(math.floor(begin + min(drift, 0.0)), 1 - LANES)
        terms = min(math.ceil(begin + max(drift, 0.0) + width), length) - j
        spans[run, 0], spans[run, 1] = j, terms
        for k in range(terms):
            for lane in range(LANES):
                low, start = float(j + k + lane), begin + lane * width
                overlap = clamp(start + width, low, low + 1) - clamp(start, low, low + 1)
                is_inside = (i + lane < count) & (j + k + lane >= 0) & (j + k + lane < length)
                weights[np.uintp(run * most + k), lane] = gain * overlap * is_inside
    for line in range(lines[0], lines[1], LINES):
        for run in range(runs):
            to, source = line * out.shape[1] + run * LANES, line * given.shape[1] + spans[run, 0]
            add_products(out, to, given, source, weights, run * most * LANES, spans[run, 1])
