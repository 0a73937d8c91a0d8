"""All the image-sized work of a randomized step in one pass over memory, for TV in 2-D or 3-D.

It exists only for speed, and a test holds it to the separate kernels. At each pixel it computes

    z'    = P(z + rho Psi u)                 TV's dual step (lines 5 and 6 of Algorithm 1),
    z_hat = Psi^T (z' - z)                   (line 7),
    t     = t + z_hat + w_hat                (line 13),
    t_bar = t + z_hat + w_weight * w_hat     the extrapolation (line 14),
    u     = clip(u - tau t_bar)              the next primal step (line 2).

P projects onto the unit ball, and w_hat is the back projection of the change of w.

One pass is enough because Psi u needs only the neighbours *ahead* of a pixel, whose u is still old,
and z_hat needs only the changes of z at the neighbours *behind* it, which are already known. The
pass goes through the rows of each plane in turn, and keeps those changes in small buffers.
"""

from typing import NamedTuple

import numpy as np

from ...problem.terms.total_variation import ball_factor
from ...support.checks import Array, PerEntry
from ...support.jit import at, clamp, kernel
from .image_kernels import Box


class TVSteps(NamedTuple):
    """The dual step along each axis, the weight on w_hat, and the primal step."""

    rho_deep: float
    rho_down: float
    rho_across: float
    w_weight: float
    tau: float


class Axis(NamedTuple):
    """One axis of TV: deep (from plane to plane), down (from row to row) or across a row."""

    z: Array
    #: The factor on the differences, which is one over the spacing.
    slope: float
    #: The factor on rho times a difference: `slope`, times TV's weight, times the row's scale.
    gain: PerEntry


@kernel
def tv_pass(
    w_hat: Array,
    steps: TVSteps,
    moves_u: bool,
    image: tuple[Array, Array, Array],
    deep: Axis | None,
    plane: tuple[Axis, Axis, int, int],
    isotropic: bool,
    weight: PerEntry,
    box: Box,
) -> None:
    """Update z and t, and then either u or, unless `moves_u`, t_bar.

    `image` holds u, t and t_bar. `plane` holds the axes down and across a plane, and its height and
    width. `deep` is None in 2-D, and numba then compiles no code for it.
    """
    u, t, t_bar = image
    columns, lower, upper = box
    down, across, height, width = plane
    rows = down.z.size // width
    real = u.dtype.type
    index = np.uintp  # An unsigned index saves numba's check for negative ones.
    one = real(1)
    has_right = np.ones(width, real)
    has_right[-1] = 0

    # The changes of z. Those down and deep are kept for as many rows as lie between neighbours, in
    # buffers that are used in a circle. Those across follow a zero, for the pixel before the first.
    across_changes = np.zeros(width + 1, real)
    down_changes = np.zeros(2 * width, real)
    deep_changes = np.zeros(0 if deep is None else (height + 1) * width, real)

    for row in range(rows):
        has_below = row % height < height - 1
        has_behind = row < rows - height
        # Where this row and the two rows ahead of it start in u.
        start = index(row * width)
        below = start + index(width * has_below)
        behind = start + index(height * width * has_behind)
        # Where this row and the rows before it start in the buffers.
        down_now = index(row % 2 * width)
        down_before = index((row + 1) % 2 * width)
        deep_now = index(row % (height + 1) * width)
        deep_before = index((row + 1) % (height + 1) * width)

        # The very last pixel has no differences, and the next loop must not read beyond it.
        down_changes[down_now + index(width - 1)] = across_changes[width] = 0
        if deep is not None:
            deep_changes[deep_now + index(width - 1)] = 0
        for i in range(width - (row == rows - 1)):
            j = index(i)
            k = start + j
            old_down, old_across, old_deep = down.z[k], across.z[k], real(0)
            rise = real(steps.rho_down) * at(down.gain, k) * (u[below + j] - u[k])
            z_down = real(has_below) * (old_down + rise)
            rise = real(steps.rho_across) * at(across.gain, k) * (u[k + index(1)] - u[k])
            z_across = has_right[i] * (old_across + rise)
            z_deep = real(0)
            if deep is not None:
                old_deep = deep.z[k]
                rise = real(steps.rho_deep) * at(deep.gain, k) * (u[behind + j] - u[k])
                z_deep = real(has_behind) * (old_deep + rise)

            if isotropic:
                shrink = ball_factor(z_down * z_down + z_across * z_across + z_deep * z_deep, one)
                z_down, z_across, z_deep = shrink * z_down, shrink * z_across, shrink * z_deep
            else:
                z_down = clamp(z_down, -one, one)
                z_across = clamp(z_across, -one, one)
                z_deep = clamp(z_deep, -one, one)

            # numba drops a write to `down.z[k]` as dead code, so the field is taken by its index.
            down[0][k], across[0][k] = z_down, z_across
            down_changes[down_now + j] = at(weight, k) * real(has_below) * (z_down - old_down)
            across_changes[i + 1] = at(weight, k) * has_right[i] * (z_across - old_across)
            if deep is not None:
                deep[0][k] = z_deep
                deep_changes[deep_now + j] = at(weight, k) * real(has_behind) * (z_deep - old_deep)

        for i in range(width):
            j = index(i)
            k = start + j
            z_hat = real(down.slope) * (down_changes[down_before + j] - down_changes[down_now + j])
            z_hat += real(across.slope) * (across_changes[i] - across_changes[i + 1])
            if deep is not None:
                change = deep_changes[deep_before + j] - deep_changes[deep_now + j]
                z_hat += real(deep.slope) * change
            t[k] = total = t[k] + (z_hat + w_hat[k])
            extrapolated = total + (z_hat + real(steps.w_weight) * w_hat[k])
            if moves_u:
                moved = u[k] - real(steps.tau) * at(columns, k) * extrapolated
                u[k] = clamp(moved, at(lower, k), at(upper, k))
            else:
                t_bar[k] = extrapolated
