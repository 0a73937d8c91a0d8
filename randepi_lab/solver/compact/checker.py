"""The compact solver's proofs, by weak duality.

A status rests on this module, on the exact products, and on the driver's comparison of the results.

Every function here takes any arrays, and assumes nothing about where they came from. It computes
in float64, with the exact projector. Arrays that hold NaN prove nothing. Each member of a team
passes its own slab's arrays. Only the entries that it owns count, and every member gets the result
for the whole volume.

Let Psi be the gradient, and U the ceiling. Take any w, with an entry for each measured reading, and
any z, with a vector of length at most 1 for each voxel. Let t = Psi^T z + Phi^T w, and let c be the
sum of w over the views. Then every feasible (u, s) has

    TV(u) + |s|_1  >=  <z, Psi u> + |s|_1 + <w, Phi u + s - v> - sqrt(epsilon) |w|
                    =  -<w, v> - sqrt(epsilon) |w| + <t, u> + (|s|_1 + <c, s>)
                   >=  -<w, v> - sqrt(epsilon) |w| - U sum max(-t, 0) - U sum max(|c| - 1, 0).

The first line holds by the Cauchy-Schwarz inequality, and the last because 0 <= u <= U and
|s| <= U. The last line is the *dual objective* D. Its last term is absent if there are no offsets.

With an objective of zero in place of TV(u) + |s|_1, the same steps give 0 >= D', where D' is D with
z = 0 and with |c| in place of max(|c| - 1, 0). So a w with D' > 0 proves that nothing is feasible.
"""

import math
from collections.abc import Iterable

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel
from ...support.threads import share_out
from .problem import VolumeProblem

#: Roughly what TV takes for each voxel.
TV_NANOSECONDS = 3.0


def objective(problem: VolumeProblem, u: Array, s: Array) -> float:
    """Return TV(u) + |s|_1, or infinity if u or s is outside its bounds."""
    own, ceiling = problem.slices.own, problem.ceiling
    problem.slices.refresh(u)
    sizes = np.abs(s[:, problem.rows.own])
    u_is_allowed = u.min() >= 0 and u.max() <= ceiling
    s_is_allowed = sizes.max() <= (ceiling if problem.has_offsets else 0)
    if not (u_is_allowed and s_is_allowed):
        return problem.total(math.inf)
    planes = np.empty(len(u))
    arguments = u, float(problem.axial_weight), own.start, own.stop, planes
    share_out(_total_variation, len(u), TV_NANOSECONDS * u.size, *arguments)
    return problem.total(planes.sum() + sizes.sum())


def misfit(problem: VolumeProblem, u: Array, s: Array) -> float:
    """Return |Phi u + s - v|^2 over the measured readings, or infinity if that is not a number."""
    value = problem.misfit(u.astype(np.float64), s)
    return math.inf if math.isnan(value) else value


def lower_bound(problem: VolumeProblem, z: Iterable[Array], w: Array, epsilon: float) -> float:
    """Return D. See `add_gradient_adjoint` for z, and `_adjoint` for what happens to w."""
    with np.errstate(invalid="ignore", over="ignore"):
        t = _adjoint(problem, w)
        add_gradient_adjoint(problem, t, z)
        return _dual_objective(problem, t, w, epsilon, offset_weight=1)


def proves_infeasible(problem: VolumeProblem, w: Array, epsilon: float) -> bool:
    """Say whether D' > 0, so that no volume within the bounds has a misfit of at most epsilon."""
    with np.errstate(invalid="ignore", over="ignore"):
        return _dual_objective(problem, _adjoint(problem, w), w, epsilon, offset_weight=0) > 0


def data_part(problem: VolumeProblem, w: Array, epsilon: float) -> float:
    """Return -<w, v> - sqrt(epsilon) |w|, which is all of D at a solution."""
    own, product, square = problem.rows.own, 0.0, 0.0
    for dual, data in zip(w[..., own], problem.data[..., own], strict=True):
        dual = dual.astype(np.float64)
        product += (dual * data).sum(where=np.isfinite(data))
        square += np.square(dual).sum()
    return -problem.total(product) - math.sqrt(epsilon * problem.total(square))


def _adjoint(problem: VolumeProblem, w: Array) -> Array:
    """Set w to zero at the masked readings, refresh its copies, and return Phi^T w."""
    w[~np.isfinite(problem.data)] = 0
    return problem.adjoint(problem.rows.refresh(w), np.float64)


def _dual_objective(
    problem: VolumeProblem, t: Array, w: Array, epsilon: float, offset_weight: float
) -> float:
    violation = -np.minimum(t, 0, out=t)[..., problem.slices.own].sum()
    if problem.has_offsets:
        c = w[..., problem.rows.own].sum(axis=0, dtype=np.float64)
        violation += np.maximum(np.abs(c) - offset_weight, 0).sum()
    value = data_part(problem, w, epsilon) - problem.ceiling * problem.total(violation)
    return value if math.isfinite(value) else -math.inf


def add_gradient_adjoint(problem: VolumeProblem, t: Array, z: Iterable[Array]) -> None:
    """Add Psi^T z to t, whose copies must be zero.

    z comes as one array of three components for each plane of t, so that it need not be stored
    whole. A vector that is longer than 1 is shortened to that. No difference leaves a far face of
    the volume, so z is ignored there.
    """
    for i, (plane, given) in enumerate(zip(t, z, strict=True)):
        vectors = problem.slices.clear(given.astype(np.float64))
        vectors /= np.sqrt(np.maximum(np.square(vectors).sum(axis=0), 1))
        deep, down, across = vectors
        if i + 1 < len(t):
            plane -= deep
            t[i + 1] += deep
        plane[:-1] -= down[:-1]
        plane[1:] += down[:-1]
        plane[:, :-1] -= problem.axial_weight * across[:, :-1]
        plane[:, 1:] += problem.axial_weight * across[:, :-1]
    problem.slices.add_up(t)  # A slab's last differences end in the next slab.


@kernel
def _total_variation(
    u: Array, axial_weight: float, start: int, stop: int, planes: Array, first: int, last: int
) -> None:
    """Write the isotropic TV of some planes, over their voxels in the slices `start` to `stop`."""
    depth, height, width = u.shape
    across = np.zeros(width)
    for i in range(first, last):
        after, total = min(i + 1, depth - 1), 0.0
        for j in range(height):
            below = min(j + 1, height - 1)
            for k in range(width - 1):
                across[k] = axial_weight * (np.float64(u[i, j, np.uintp(k + 1)]) - u[i, j, k])
            for n in range(stop - start):
                own = np.uintp(start + n)
                deep = np.float64(u[after, j, own]) - u[i, j, own]
                down = np.float64(u[i, below, own]) - u[i, j, own]
                total += math.sqrt(deep * deep + down * down + across[own] * across[own])
        planes[i] = total
