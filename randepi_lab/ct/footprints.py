"""Where each pixel falls on the detector in one view, in the layout that `views` reads.

Lengths are in pixels. The axis passes through pixel ((size - 1) // 2, (size - 1) // 2), x runs
right, y runs up, and a view at angle theta measures t = x cos(theta) + y sin(theta).
"""

import math

import numpy as np

from ..support.checks import Array
from ..support.jit import kernel


@kernel
def _place(edges: Array, layer: int, bins: int, first: Array, offsets: Array) -> None:
    """Start each pair's window at its lower edge, and measure both edges from there."""
    for j in range(first.size):
        start = np.floor(min(edges[2 * j], edges[2 * j + 1])) + 4.0 * layer
        first[j] = np.int32(min(max(start + 4.0, 0.0), bins + 4.0))
        offsets[2 * j] = edges[2 * j] - start
        offsets[2 * j + 1] = edges[2 * j + 1] - start


@kernel
def parallel(
    first: Array, weights: Array, bins: int, center: float, cos: float, sin: float
) -> None:
    """Split each pixel in four, and share each quarter between its two nearest bins."""
    _, size, half = first.shape
    real, middle = weights.dtype.type, (size - 1) // 2
    zero, one, two, quarter = real(0), real(1), real(2), real(0.25)
    far, near = (abs(cos) + abs(sin)) / 4, abs(abs(cos) - abs(sin)) / 4
    second, third, fourth = real(far - near), real(far + near), real(2 * far)
    edges, offsets = np.empty(2 * half), np.empty(2 * half, weights.dtype)
    for row in range(size):
        origin = center + (middle - row) * sin - middle * cos - far
        for i in range(2 * half):
            edges[i] = origin + np.int32(i) * cos
        _place(edges, 0, bins, first[0, row], offsets)
        shares = weights[0, row].reshape(-1)
        for i in range(2 * half):
            # Sum, over the four quarters, how far each lies below or above bins 1 and 2.
            below1 = above1 = below2 = above2 = zero
            for place in (offsets[i], offsets[i] + second, offsets[i] + third, offsets[i] + fourth):
                below1 += max(one - place, zero)
                above1 += max(place - one, zero)
                below2 += max(two - place, zero)
                above2 += max(place - two, zero)
            shares[4 * i] = quarter * below1
            shares[4 * i + 1] = quarter * (below2 - two * below1)
            shares[4 * i + 2] = quarter * (above1 - two * above2)
            shares[4 * i + 3] = quarter * above2


def fan_layers(corner: float, source: float) -> int:
    """Return how many windows of four bins hold the shadow of any pair within `corner`."""
    zoom, slope = source / (source - corner), corner / math.sqrt(source**2 - corner**2)
    return math.ceil((2 * zoom * math.hypot(1, slope) + 1) / 4)


@kernel
def fan(
    first: Array, weights: Array, bins: int, center: float, cos: float, sin: float, source: float
) -> None:
    """Spread each pixel evenly over its shadow (the distance-driven model).

    The source is at distance `source` from the axis, below the image at angle 0.
    """
    layers, size, half = first.shape
    real, middle = weights.dtype.type, (size - 1) // 2
    edges, offsets = np.empty(2 * half), np.empty(2 * half, weights.dtype)
    widths, heights = np.empty_like(offsets), np.empty_like(offsets)
    for row in range(size):
        y = float(middle - row)
        for i in range(2 * half):
            x = float(np.int32(i - middle))
            zoom = source / (source - x * sin + y * cos)
            t = zoom * (x * cos + y * sin)
            slope = t / source
            width = zoom * max(abs(cos + slope * sin), abs(sin - slope * cos))
            edges[i], widths[i] = center + t + 0.5 - 0.5 * width, width
            heights[i] = real(zoom) * np.sqrt(real(1 + slope * slope)) / real(width)
        for layer in range(layers):
            _place(edges, layer, bins, first[layer, row], offsets)
            shares = weights[layer, row].reshape(-1)
            for i in range(2 * half):
                begin, end, height = offsets[i], offsets[i] + widths[i], heights[i]
                for k in range(4):
                    overlap = min(end, real(k + 1)) - max(begin, real(k))
                    shares[4 * i + k] = height * max(overlap, real(0))
