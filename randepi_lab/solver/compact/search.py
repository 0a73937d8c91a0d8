"""The search for a dual point near the iterate's that proves something. `checker` has the symbols.

Nothing here is trusted, so it may use float32.

The iterate's t = Psi^T z + Phi^T w is slightly negative in many voxels. D counts that *shortfall*,
max(-t, 0), U times, which ruins it. Four steps remove the shortfall.

1. Shrink z and w by a common factor. That lowers D, but leaves z room to move in its unit balls.
2. Add a constant, a *shift*, to w. Phi has no negative entry, so that raises t in every voxel, by
   the shift times the voxel's coverage. It costs D about the shift times the sum of the data. Most
   voxels then have some t to spare, so the next step need not fetch it from far away.
3. Move z to P(z + Psi q), where P projects each vector onto the unit ball. The *potential* q has
   one number for each voxel, and so takes a third of the memory that a new z would. Raising q in
   a voxel raises t there, and lowers it in the neighbours. So q is raised by a multiple of the
   shortfall again and again, with the momentum of Nesterov's accelerated gradient method.
4. Add a second shift, `w_shift`, if that costs D less than the shortfall that it removes. This
   cost is only an estimate, which ignores the growth of |w| and of w's sums over the views.

A voxel's *coverage* is its entry of Phi^T 1. The *slack* is what the steps may cost D in all.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...problem.terms.total_variation import ball_factor
from ...support.checks import Array
from ...support.jit import kernel, larger
from ...support.threads import share_out
from .checker import data_part
from .parameters import CompactParameters
from .problem import VolumeProblem

#: Roughly what one pass of the kernels below takes for each voxel.
NANOSECONDS = 1.0
#: The shifts that are tried, as multiples of the largest shortfall over the largest coverage.
SHIFTS = np.r_[0, 2.0 ** np.arange(-3, 4, 0.5)]
#: The search gives up if the rate of this many rounds would not get it there in those that remain.
RATE_ROUNDS = 3


def dual_point(
    problem: VolumeProblem,
    z: Array,
    w: Array,
    epsilon: float,
    goal: float,
    max_steps: int,
    scratch: Array,
    p: CompactParameters,
) -> tuple[Iterator[Array], Array] | None:
    """Return the planes of a new z, and a new w, whose D should reach `goal`, or else None.

    `max_steps` is the most steps to take on q. `scratch` is a spare array of the shape of u.
    """
    estimate = data_part(problem, _with_bounded_sums(problem, w, 1), epsilon)
    if not estimate > goal:
        return None
    # Half of the slack goes into step 1, `shift_share` into step 2, and the rest into step 4.
    slack = estimate - goal
    factor = np.float32(1 - slack / 2 / estimate)
    shift = _affordable_shift(problem, p.shift_share * slack, epsilon)
    allowance = (0.5 - p.shift_share) * slack

    # Step 3 needs the most memory of all, so the new w is not kept but computed again after it.
    back_projection = problem.adjoint(_new_w(problem, w, factor, shift), np.float32)
    found = _potential(problem, z, factor, back_projection, allowance, max_steps, scratch, p)
    if found is None:
        return None
    del back_projection
    q, w_shift = found
    new_w = _new_w(problem, w, factor, shift + w_shift)
    return _moved_planes(z, factor, q, problem.axial_weight), new_w


def _new_w(problem: VolumeProblem, w: Array, factor: np.float32, shift: float) -> Array:
    new = _with_bounded_sums(problem, w, 1)
    new *= factor
    return np.add(new, np.float32(shift), out=new, where=np.isfinite(problem.data))


def _affordable_shift(problem: VolumeProblem, cost: float, epsilon: float) -> float:
    """Return a shift of w that lowers D by at most `cost`.

    With N readings, a shift of 1 adds sum(v) to <w, v>, and at most sqrt(N) to |w|. With offsets
    there is no room for one, since w's sums over the views are at their limit of 1.
    """
    price = max(problem.data_sum, 0.0) + math.sqrt(epsilon * problem.readings)
    return 0.0 if problem.has_offsets else cost / price


def dual_ray(problem: VolumeProblem, w: Array, epsilon: float) -> Array | None:
    """Return a new w that should prove epsilon to be out of reach, or None if none is found."""
    w = _with_bounded_sums(problem, w, 0)
    slack = data_part(problem, w, epsilon)
    if not slack > 0:
        return None
    # Every sum of w over the views must be zero, so with offsets the shift is itself a violation.
    offset_cost = problem.has_offsets * problem.ceiling * problem.readings
    shortfall = np.maximum(-problem.adjoint(w, np.float32), 0)
    w_shift, cost = _cheapest_shift(problem, shortfall, offset_cost)
    return w + np.float32(w_shift) if cost < slack else None


def _potential(
    problem: VolumeProblem,
    z: Array,
    factor: np.float32,
    back_projection: Array,
    allowance: float,
    max_steps: int,
    plain: Array,
    p: CompactParameters,
) -> tuple[Array, float] | None:
    """Return a q and a `w_shift` that cost D less than the `allowance`, or else None.

    `plain` is overwritten with q as it would be without its last step's momentum.
    """
    q, shortfall = (np.zeros(problem.shape, np.float32) for _ in range(2))
    plain[...] = 0
    step, axial_weight = (
        np.float32(1 / problem.squared_gradient_norm),
        np.float32(problem.axial_weight),
    )
    rounds, totals = max_steps // p.round_steps, list[float]()
    for done in range(1, rounds + 1):
        for k in range((done - 1) * p.round_steps, done * p.round_steps):
            _in_planes(
                problem, _raise_potential, q, plain, shortfall, step, np.float32(k / (k + 3))
            )
            problem.slices.refresh(q)
            _in_planes(problem, _shortfall, z, factor, q, axial_weight, back_projection, shortfall)
        w_shift, cost = _cheapest_shift(problem, shortfall, offset_cost=0.0)
        if cost <= allowance:
            return q, w_shift
        totals.append(problem.total(shortfall.sum(dtype=float)))
        if not cost * _expected_factor(totals, rounds) <= allowance:
            break
    return None


def _expected_factor(totals: list[float], rounds: int) -> float:
    """Return the factor by which the shortfall may still fall, given its total after each round.

    The total falls steadily, where the cost may first rise as the shortfall spreads to voxels that
    few rays cross. With momentum, its logarithm falls in proportion to the square of the steps.
    """
    done, earlier = len(totals), max(len(totals) - RATE_ROUNDS, 1)
    if done == earlier:
        return 0.0
    factor = min(totals[-1] / totals[earlier - 1], 1.0)
    return float(factor ** ((rounds**2 - done**2) / (done**2 - earlier**2)))


def _moved_planes(z: Array, factor: np.float32, q: Array, axial_weight: float) -> Iterator[Array]:
    """Yield the planes of factor z + Psi q. The checker applies P."""
    for i, plane in enumerate(q):
        moved = factor * z[:, i]
        moved[0] += q[min(i + 1, len(q) - 1)] - plane
        moved[1, :-1] += np.diff(plane, axis=0)
        moved[2, :, :-1] += axial_weight * np.diff(plane, axis=1)
        yield moved


def _with_bounded_sums(problem: VolumeProblem, w: Array, limit: float) -> Array:
    """Return a copy of w. With offsets, its sums over the views are brought within +-limit."""
    bounded = w.copy()
    if problem.has_offsets:
        sums, is_measured = w.sum(axis=0, dtype=float), np.isfinite(problem.data)
        excess = (sums - sums.clip(-limit, limit)) / is_measured.sum(axis=0).clip(1)
        np.subtract(bounded, excess.astype(w.dtype), out=bounded, where=is_measured)
    return bounded


def _cheapest_shift(
    problem: VolumeProblem, shortfall: Array, offset_cost: float
) -> tuple[float, float]:
    """Return the best `w_shift`, and what it and the remaining shortfall cost D."""
    largest = problem.maximum(problem.slices.clear(shortfall).max())
    shifts = SHIFTS * largest / (problem.maximum(problem.coverage.max()) or 1.0)
    # A voxel needs the shift shortfall / coverage. Entry k of each sum is over the voxels that
    # exactly k of the shifts are too small for.
    sizes, coverages = np.zeros((2, shifts.size + 1))
    for plane, coverage in zip(shortfall, problem.coverage, strict=True):
        short = np.flatnonzero(plane)
        size, cover = plane.ravel()[short], coverage.ravel()[short]
        with np.errstate(divide="ignore", over="ignore"):
            counts = np.searchsorted(shifts, size / cover)
        sizes += np.bincount(counts, size, sizes.size)
        coverages += np.bincount(counts, cover, sizes.size)
    left = np.cumsum(sizes[:0:-1])[::-1] - shifts * np.cumsum(coverages[:0:-1])[::-1]
    price = max(problem.data_sum, 0.0) + offset_cost
    costs = price * shifts + problem.ceiling * problem.rows.links.total(left)
    return float(shifts[np.argmin(costs)]), float(costs.min())


def _in_planes(problem: VolumeProblem, job: Callable[..., None], *arguments: Any) -> None:
    """Run a kernel on all the planes of the volume, which are shared among the threads."""
    share_out(job, problem.shape[0], NANOSECONDS * math.prod(problem.shape), *arguments)


@kernel
def _shortfall(
    z: Array,
    factor: float,
    q: Array,
    axial_weight: float,
    back_projection: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """In some planes, write max(-t, 0) for t = Psi^T P(factor z + Psi q) + `back_projection`."""
    depth, height, width = out.shape
    zero, one = np.float32(0), np.float32(1)
    # The moved z in the plane before, in the row above, and along the row after a zero.
    z_deep = np.zeros(height * width, np.float32)
    z_down = np.zeros(width, np.float32)
    z_across = np.zeros(width + 1, np.float32)
    differences, t = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for i in range(max(start - 1, 0), stop):  # The plane before the first only fills z_deep.
        after = min(i + 1, depth - 1)
        for j in range(height):
            below, row = min(j + 1, height - 1), np.uintp(j * width)
            for k in range(width - 1):
                differences[k] = axial_weight * (q[i, j, np.uintp(k + 1)] - q[i, j, k])
            for k in range(width):
                deep = factor * z[0, i, j, k] + (q[after, j, k] - q[i, j, k])
                down = factor * z[1, i, j, k] + (q[i, below, k] - q[i, j, k])
                across = factor * z[2, i, j, k] + differences[k]
                shrink = ball_factor(deep * deep + down * down + across * across, one)
                deep, down, across = shrink * deep, shrink * down, axial_weight * shrink * across
                t[k] = z_deep[row + np.uintp(k)] - deep + z_down[k] - down - across
                z_deep[row + np.uintp(k)], z_down[k], z_across[k + 1] = deep, down, across
            for k in range(width if i >= start else 0):
                out[i, j, k] = larger(-(t[k] + z_across[k] + back_projection[i, j, k]), zero)


@kernel
def _raise_potential(
    q: Array, plain: Array, shortfall: Array, step: float, momentum: float, start: int, stop: int
) -> None:
    """In some planes, set plain' = q + step shortfall, q = plain' + momentum (plain' - plain)."""
    for i in range(start, stop):
        for j in range(q.shape[1]):
            for k in range(q.shape[2]):
                new = q[i, j, k] + step * shortfall[i, j, k]
                q[i, j, k] = new + momentum * (new - plain[i, j, k])
                plain[i, j, k] = new
