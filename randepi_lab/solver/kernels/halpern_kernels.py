"""The compiled parts of the deterministic iteration. `deterministic.py` has its formulas.

A kernel that moves an iterate x sets it to anchor + keep * (T(x) + push * (T(x) - x) - anchor), and
returns that variable's part of the squared fixed-point error. All work in the precision of their
arrays, and so must the step sizes be.
"""

import math
from typing import Any

import numpy as np

from ...operators.transforms import Gradient
from ...problem.terms.penalty import Axes
from ...problem.terms.total_variation import ball_factor
from ...support.checks import Array, PerEntry
from ...support.jit import at, kernel

#: A variable's iterate, its value after one step of PDHG, and its anchor.
Iterates = tuple[Array, Array, Array]
#: The two weights `keep` and `push`.
Blend = tuple[Any, Any]
#: How `tv_step` goes through an image. See `lines_of`.
Lines = tuple[Array, Array, Array, tuple[int, ...] | Array]
#: Groups of up to this many adjacent channels, such as colours, get code of their own.
MOST_UNROLLED = 4


@kernel
def reflect_image(u: Array, stepped: Array, columns: PerEntry, blend: Blend) -> Any:
    """Move u, whose anchor is zero. The caller divides the result by tau."""
    (keep, push), error, one = blend, u.dtype.type(0), u.dtype.type(1)
    for i in range(u.size):
        change = stepped[i] - u[i]
        error += change * change * (one / at(columns, i))
        u[i] = keep * (stepped[i] + push * change)
    return error


@kernel
def begin_dual_step(duals: Iterates, images: Iterates, rho: PerEntry) -> None:
    """Set the stepped dual variable to y + rho * K (2 u_stepped - u), which its prox then takes.

    `images` holds the products of K with the iterate, the stepped u and the anchor, minus v if y is
    w. The second arrives as the product with u's change alone, and the anchor's is added here.
    """
    (y, stepped, _), (image, stepped_image, anchor_image) = duals, images
    for i in range(y.size):
        stepped_image[i] = total = anchor_image[i] + stepped_image[i]
        stepped[i] = y[i] + at(rho, i) * (total + (total - image[i]))


@kernel
def reflect_dual(duals: Iterates, images: Iterates, rho: PerEntry, blend: Blend) -> Any:
    """Move a dual variable, and the image K u that it carries along."""
    (y, stepped, anchor), (image, stepped_image, anchor_image) = duals, images
    (keep, push), error, one = blend, y.dtype.type(0), y.dtype.type(1)
    for i in range(y.size):
        change, image_change = stepped[i] - y[i], stepped_image[i] - image[i]
        error += change * (change * (one / at(rho, i)) - (image_change + image_change))
        y[i] = anchor[i] + keep * (stepped[i] + push * change - anchor[i])
        pushed = stepped_image[i] + push * image_change
        image[i] = anchor_image[i] + keep * (pushed - anchor_image[i])
    return error


def lines_of(psi: Gradient, group_axes: Axes, dtype: Any) -> Lines:
    """Cut an image into rows, within each of which the offset to a neighbour is constant.

    A group of TV has a *part* for each axis, and for each channel that is not next to the others
    in memory. The result holds:

    - a table with each line's start, its length and, for each part, how far ahead the neighbour
      lies. That is zero at the far edge, where the difference is then zero too;
    - each part's factor on the differences of a line, which is one over the spacing. The last
      pixel has no neighbour along the line, so its factor for that axis is zero;
    - each part's offset from the line's start, in u and in z;
    - the places of the adjacent entries that belong to one group. numba compiles a loop over a
      tuple for that tuple's length, which makes it several times as fast as one over an array.
    """
    last = psi.channels.spatial[-1]
    width, per_pixel = math.prod(psi.sides[last:]), math.prod(psi.sides[last + 1 :])
    starts, channels, adjacent = np.arange(0, psi.count, width), [0], 1
    for length, stride in group_axes:
        if stride < per_pixel:
            adjacent *= length
        else:
            starts = starts[starts // stride % length == 0]
            channels = list(range(0, length * stride, stride))
    # The very last pixel is a line of its own, so that nothing is read beyond the image.
    lengths = np.r_[np.full(starts.size - 1, width), width - per_pixel, per_pixel]
    starts = np.r_[starts, starts[-1] + width - per_pixel]
    ahead = [stride * (starts // stride % length < length - 1) for length, stride in psi.lines]
    table = np.column_stack([starts, lengths, *ahead * len(channels)])
    offsets = [(c, c + axis * psi.count) for c in channels for axis in range(len(psi.axes))]
    slopes = np.outer(psi.slopes, np.ones(width)).astype(dtype)
    slopes[np.equal(psi.axes, last), -per_pixel:] = 0
    slopes = np.tile(slopes, (len(channels), 1))
    members = tuple(range(adjacent)) if adjacent <= MOST_UNROLLED else np.arange(adjacent)
    return table.astype(np.uintp), slopes, np.array(offsets, np.uintp), members


@kernel
def tv_step(
    lines: Lines, duals: Iterates, images: Iterates, weight: PerEntry, rho: PerEntry, blend: Blend
) -> tuple[float, float]:
    """Do the work of both kernels above for TV, and its prox between them, one line at a time.

    Return the error's part, and the total variation of the stepped image. `images` holds u, the
    stepped u and the origin, whose differences are cheaper to take again than to store.
    """
    (z, stepped, anchor), (u, new_u, origin), index = duals, images, np.uintp
    (table, slopes, offsets, adjacent), error, value = lines, 0.0, 0.0
    (keep, push), real, width = blend, u.dtype.type, slopes.shape[1]
    z_squares, squares = np.empty(width, real), np.empty(width, real)
    image_changes = np.empty((len(offsets), width), real)
    for line in range(len(table)):
        start, length = table[line, 0], np.intp(table[line, 1])
        line_error, line_value = real(0), real(0)
        for i in range(length):
            z_squares[i] = squares[i] = 0
        for part in range(len(offsets)):
            here, own = start + offsets[part, 0], start + offsets[part, 1]
            ahead = here + table[line, 2 + part]
            for i in range(length):
                a, b = here + index(i), ahead + index(i)
                gain = slopes[part, i] * at(weight, a)
                moved = gain * (new_u[b] - new_u[a])
                image = gain * (origin[b] - origin[a]) + moved
                image_changes[part, i] = image_change = moved - gain * (u[b] - u[a])
                trial = z[own + index(i)] + at(rho, a) * (image + image_change)
                stepped[own + index(i)] = trial
                z_squares[i] += trial * trial
                squares[i] += image * image
        # Sum over each pixel's channels, find its projection's factor, and copy that to each one.
        pixels = length // len(adjacent)
        for i in range(pixels if len(adjacent) > 1 else 0):
            first, z_square, square = index(i * len(adjacent)), real(0), real(0)
            for c in range(len(adjacent)):
                z_square, square = (
                    z_square + z_squares[first + index(c)],
                    square + squares[first + index(c)],
                )
            z_squares[i], squares[i] = z_square, square
        for i in range(pixels):
            line_value += np.sqrt(squares[i])
            squares[i] = ball_factor(z_squares[i], real(1))
        for i in range(pixels):
            for c in range(len(adjacent)):
                z_squares[i * len(adjacent) + c] = squares[i]
        for part in range(len(offsets)):
            here, own = start + offsets[part, 0], start + offsets[part, 1]
            for i in range(length):
                k = own + index(i)
                stepped[k] = new = z_squares[i] * stepped[k]
                change, step = new - z[k], at(rho, here + index(i))
                line_error += change * (
                    change * (real(1) / step) - real(2) * image_changes[part, i]
                )
                z[k] = anchor[k] + keep * (new + push * change - anchor[k])
        error, value = error + line_error, value + line_value
    return error, value
