"""All the volume-sized work of a step, in one pass over memory. At each voxel it computes

    z'    = P(z + rho g Psi u)                       TV's dual step,
    z_hat = Psi^T (z' - z),
    t     = t + z_hat + w_hat,
    u     = clip(u - tau / c (t + z_hat + L w_hat))  the primal step, with t extrapolated.

P projects onto the unit ball, L is the number of blocks, and w_hat is the back projection of the
change of w. A voxel that few rays cross gets a longer step: c is its coverage over the usual one,
within limits. TV's step beside it must then be shorter, so g is the least c of the four voxels
that z's differences join.

One pass is enough because Psi u needs only the neighbours *after* a voxel, whose u is still old,
and z_hat needs only the changes of z at the neighbours *before* it, which are already known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.terms.total_variation import ball_factor
from ...support.checks import Array
from ...support.jit import clamp, kernel, smaller
from ...support.threads import share_out, thread_count
from .slabs import even_parts

#: Roughly what the pass takes for each voxel.
NANOSECONDS = 1.5
#: A thread gets at least this many voxels, since it costs the work of one more plane.
THREAD_VOXELS = 1 << 18


class Numbers(NamedTuple):
    rho: float
    tau: float
    #: L.
    blocks: float
    #: The factor on the differences along the last axis.
    axial_weight: float
    ceiling: float
    #: The limits on a voxel's coverage.
    least_coverage: float
    usual_coverage: float


def image_step(
    u: Array, t: Array, z: Sequence[Array], w_hat: Array, coverage: Array, numbers: Numbers
) -> None:
    """Update u, t and z, and set w_hat to zero. The result does not depend on the threads.

    Each thread takes a run of planes. What it needs of the planes on either side is prepared
    first, because other threads will change those.
    """
    planes, height, width = u.shape
    runs = even_parts(planes, min(thread_count(), planes, max(u.size // THREAD_VOXELS, 1)))
    rounded = tuple(map(np.float32, numbers))

    def step(arrays: list[Array], first: int, next_u: Array, deep_changes: Array) -> None:
        flat = (array.reshape(-1) for array in (*arrays, coverage[first:], next_u, deep_changes))
        _step_planes(*flat, height, width, rounded)  # type: ignore[call-arg, arg-type]

    jobs = []
    for run in runs:
        deep_changes = np.zeros((height, width), np.float32)
        if before := run.start:
            copies = [array[before - 1].copy() for array in (u, t, *z, w_hat)]
            step(copies, before - 1, u[before], deep_changes)
        arrays = [array[run.start : run.stop] for array in (u, t, *z, w_hat)]
        jobs.append((arrays, run.start, u[min(run.stop, planes - 1)].copy(), deep_changes))

    def do_jobs(start: int, stop: int) -> None:
        for job in jobs[start:stop]:
            step(*job)

    share_out(do_jobs, len(jobs), NANOSECONDS * u.size)


@kernel
def _step_planes(
    u: Array,
    t: Array,
    z_deep: Array,
    z_down: Array,
    z_across: Array,
    w_hat: Array,
    coverage: Array,
    next_u: Array,
    deep_changes: Array,
    height: int,
    width: int,
    numbers: tuple[float, ...],
) -> None:
    """Take the step in some planes, whose arrays are flat. z must be zero on the far faces.

    `next_u` is the plane after them. `deep_changes` arrives as the change of z_deep in the plane
    before them, and leaves as that in their last.
    """
    rho, tau, blocks, axial_weight, ceiling, least, usual = numbers
    rho, tau = rho / usual, tau * usual
    zero, one = np.float32(0), np.float32(1)
    index = np.uintp  # An unsigned index saves numba's check for negative ones.
    area = height * width
    # One row of each: u's differences along it, the lesser coverage of each pair, and z_hat.
    differences = np.zeros(width, np.float32)
    pair_coverage = np.zeros(width, np.float32)
    z_hat = np.zeros(width, np.float32)
    # The changes of z in the row above, and those along the row, after a zero.
    down_changes = np.zeros(width, np.float32)
    across_changes = np.zeros(width + 1, np.float32)

    for plane in range(0, u.size, area):
        u_after = u[plane + area :] if plane + area < u.size else next_u
        to_next = index(area if plane + area < coverage.size else 0)
        for row in range(0, area, width):
            start = index(plane + row)
            to_below = index(width if row + width < area else 0)
            for i in range(width - 1):
                k = start + index(i)
                differences[i] = axial_weight * (u[k + index(1)] - u[k])
                pair_coverage[i] = smaller(coverage[k + index(1)], coverage[k])
            pair_coverage[width - 1] = coverage[start + index(width - 1)]

            for i in range(width):
                k = start + index(i)
                in_plane = index(row) + index(i)
                others = smaller(coverage[k + to_below], coverage[k + to_next])
                step = rho * clamp(smaller(pair_coverage[i], others), least, usual)
                old_deep, old_down, old_across = z_deep[k], z_down[k], z_across[k]
                deep = old_deep + step * (u_after[in_plane] - u[k])
                down = old_down + step * (u[k + to_below] - u[k])
                across = old_across + step * differences[i]
                shrink = ball_factor(deep * deep + down * down + across * across, one)
                deep, down, across = shrink * deep, shrink * down, shrink * across
                z_deep[k], z_down[k], z_across[k] = deep, down, across

                deep, down, across = (
                    deep - old_deep,
                    down - old_down,
                    axial_weight * (across - old_across),
                )
                z_hat[i] = deep_changes[in_plane] - deep + down_changes[i] - down - across
                deep_changes[in_plane], down_changes[i], across_changes[i + 1] = deep, down, across

            for i in range(width):
                k = start + index(i)
                change = z_hat[i] + across_changes[i]
                t[k] = total = t[k] + (change + w_hat[k])
                extrapolated = total + (change + blocks * w_hat[k])
                moved = u[k] - tau / clamp(coverage[k], least, usual) * extrapolated
                u[k], w_hat[k] = clamp(moved, zero, ceiling), zero
