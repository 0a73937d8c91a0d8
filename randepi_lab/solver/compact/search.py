"""The search for a dual point near the iterate's that proves something. `checker` has the symbols.

Nothing here is trusted, so it may use float32 and the fast projector.

The iterate's t = Psi^T z + Phi^T w is slightly negative in many voxels. D counts that *shortfall*
U times, which ruins it. Three steps remove the shortfall.

1. Shrink z and w by a common factor. That lowers D, but leaves z room to move in its unit balls.
2. Move z so as to minimise |max(-t, 0)|^2, by FISTA, the accelerated projected gradient method.
3. Add a constant, `w_shift`, to w. Phi has no negative entry, so that raises t in every voxel, by
   w_shift times the voxel's coverage. It costs D about w_shift times the sum of the data.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel, larger
from ...support.threads import share_out
from .checker import data_part
from .parameters import CompactParameters
from .problem import VolumeProblem

#: Roughly what one pass of the kernels below takes for each voxel.
NANOSECONDS = 1.5
#: The shifts that are tried, as multiples of the largest shortfall over the largest coverage.
SHIFTS = np.r_[0, 2.0 ** np.arange(-3, 4, 0.5)]


def dual_point(
    problem: VolumeProblem,
    z: Array,
    w: Array,
    epsilon: float,
    goal: float,
    max_steps: int,
    p: CompactParameters,
) -> tuple[Array, Array] | None:
    """Return a new z and w whose D should reach `goal`, or None if none is found.

    `max_steps` is the most FISTA steps to take on z.
    """
    w = _with_bounded_sums(problem, w, 1)
    estimate = data_part(problem, w, epsilon)
    if not estimate > goal:
        return None
    # Half of the slack goes into shrinking, and half is left for the shift.
    slack = estimate - goal
    factor = np.float32(1 - slack / 2 / estimate)
    w *= factor
    z = (factor * z).reshape(3, *problem.shape)

    back_projection = problem.adjoint(w)
    ahead, shortfall = z.copy(), np.empty_like(back_projection)
    rounds, last_cost = max_steps // p.round_steps, math.inf
    step = 1 / problem.squared_gradient_norm
    for done in range(1, rounds + 1):
        for k in range((done - 1) * p.round_steps, done * p.round_steps):
            _in_planes(problem, _shortfall, ahead, problem.slope, back_projection, shortfall)
            _in_planes(problem, _fista_step, z, ahead, shortfall, problem.slope, step, k / (k + 3))
        _in_planes(problem, _shortfall, z, problem.slope, back_projection, shortfall)
        w_shift, cost = _cheapest_shift(problem, shortfall, offset_cost=0.0)
        if cost < slack / 2:
            w += np.float32(w_shift)
            return z, w
        rate = min(cost / last_cost, 1.0)
        if cost * rate ** (rounds - done) > slack / 2:  # At this rate the rounds will not suffice.
            break
        last_cost = cost
    return None


def dual_ray(problem: VolumeProblem, w: Array, epsilon: float) -> Array | None:
    """Return a new w that should prove epsilon to be out of reach, or None if none is found."""
    w = _with_bounded_sums(problem, w, 0)
    slack = data_part(problem, w, epsilon)
    if not slack > 0:
        return None
    # Every sum of w over the views must be zero, so with offsets the shift is itself a violation.
    offset_cost = problem.has_offsets * problem.ceiling * w.size
    w_shift, cost = _cheapest_shift(problem, np.maximum(-problem.adjoint(w), 0), offset_cost)
    return w + np.float32(w_shift) if cost < slack else None


def _with_bounded_sums(problem: VolumeProblem, w: Array, limit: float) -> Array:
    """Return a copy of w. With offsets, its sums over the views are brought within +-limit."""
    if not problem.has_offsets:
        return w.copy()
    sums, is_measured = w.sum(axis=0, dtype=float), problem.is_measured
    excess = (sums - sums.clip(-limit, limit)) / is_measured.sum(axis=0).clip(1)
    return np.asarray(w - is_measured * excess.astype(w.dtype))


def _cheapest_shift(
    problem: VolumeProblem, shortfall: Array, offset_cost: float
) -> tuple[float, float]:
    """Return the best `w_shift`, and what it and the remaining shortfall cost D."""
    is_short = shortfall > 0
    sizes, coverage = shortfall[is_short], problem.coverage[is_short]
    shifts = SHIFTS * float(sizes.max(initial=0.0) / (coverage.max(initial=0.0) or 1.0))
    left = [(sizes - shift * coverage).clip(0).sum(dtype=float) for shift in shifts.tolist()]
    data_sum = max(float(np.nansum(problem.data, dtype=float)), 0.0)
    costs = (data_sum + offset_cost) * shifts + problem.ceiling * np.array(left)
    return float(shifts[np.argmin(costs)]), float(costs.min())


def _in_planes(problem: VolumeProblem, job: Callable[..., None], *arguments: Any) -> None:
    """Run a kernel on all the planes of the volume, which are shared among the threads."""
    share_out(job, problem.shape[0], NANOSECONDS * math.prod(problem.shape), *arguments)


@kernel
def _shortfall(
    z: Array, slope: float, back_projection: Array, out: Array, start: int, stop: int
) -> None:
    """Write max(-t, 0) in some planes. z is taken to be zero on the far faces."""
    zero, gain = np.float32(0), np.float32(slope)
    _, height, width = out.shape
    for i in range(start, stop):
        for j in range(height):
            line, across = out[i, j], z[2, i, j]
            before, has_before = z[0, max(i - 1, 0), j], np.float32(i > 0)
            above, has_above = z[1, i, max(j - 1, 0)], np.float32(j > 0)
            for k in range(width):
                own = z[0, i, j, k] + z[1, i, j, k] + gain * across[k] - back_projection[i, j, k]
                line[k] = own - has_before * before[k] - has_above * above[k]
            for k in range(width - 1):
                line[np.uintp(k + 1)] = larger(line[np.uintp(k + 1)] - gain * across[k], zero)
            line[0] = larger(line[0], zero)


@kernel
def _fista_step(
    z: Array,
    ahead: Array,
    shortfall: Array,
    slope: float,
    step: float,
    momentum: float,
    start: int,
    stop: int,
) -> None:
    """In some planes, set z' = P(ahead + step Psi shortfall) and extrapolate `ahead` from it.

    P projects each vector onto the unit ball, and ahead becomes z' + momentum (z' - z).
    """
    depth, height, width = shortfall.shape
    gain, rho, one = np.float32(slope), np.float32(step), np.float32(1)
    differences, new = np.zeros(width, np.float32), np.empty((3, width), np.float32)
    for i in range(start, stop):
        for j in range(height):
            line = shortfall[i, j]
            behind = shortfall[min(i + 1, depth - 1), j]
            below = shortfall[i, min(j + 1, height - 1)]
            for k in range(width - 1):
                differences[k] = gain * (line[np.uintp(k + 1)] - line[k])
            for k in range(width):
                deep = ahead[0, i, j, k] + rho * (behind[k] - line[k])
                down = ahead[1, i, j, k] + rho * (below[k] - line[k])
                across = ahead[2, i, j, k] + rho * differences[k]
                shrink = one / np.sqrt(larger(deep * deep + down * down + across * across, one))
                new[0, k], new[1, k], new[2, k] = shrink * deep, shrink * down, shrink * across
            for axis in range(3):
                for k in range(width):
                    change = new[axis, k] - z[axis, i, j, k]
                    ahead[axis, i, j, k] = new[axis, k] + np.float32(momentum) * change
                    z[axis, i, j, k] = new[axis, k]
