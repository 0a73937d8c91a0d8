"""The compact solver's proofs, by weak duality.

A status rests on this module, on the exact products, and on the driver's comparison of the results.

Every function here takes any arrays, and assumes nothing about where they came from. It computes
in float64, with the exact projector. Arrays that hold NaN prove nothing.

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

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel
from ...support.vectors import dot, norm
from .problem import VolumeProblem


def objective(problem: VolumeProblem, u: Array, s: Array) -> float:
    """Return TV(u) + |s|_1, or infinity if u or s is outside its bounds."""
    u_is_allowed = u.min() >= 0 and u.max() <= problem.ceiling
    s_is_allowed = np.abs(s).max() <= (problem.ceiling if problem.has_offsets else 0)
    if not (u_is_allowed and s_is_allowed):
        return math.inf
    return _total_variation(u.reshape(problem.shape), problem.slope) + float(np.abs(s).sum())


def misfit(problem: VolumeProblem, u: Array, s: Array) -> float:
    """Return |Phi u + s - v|^2 over the measured readings, or infinity if that is not a number."""
    value = problem.misfit(u, s, exact=True)
    return math.inf if math.isnan(value) else value


def lower_bound(problem: VolumeProblem, z: Array, w: Array, epsilon: float) -> float:
    """Return D. A vector of z that is longer than 1 is shortened to that."""
    w = np.where(problem.is_measured, w, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        t = problem.adjoint(w, exact=True)
        add_gradient_adjoint(t, z.reshape(3, *problem.shape), problem.slope)
        return _dual_objective(problem, t, w, epsilon, offset_weight=1)


def proves_infeasible(problem: VolumeProblem, w: Array, epsilon: float) -> bool:
    """Say whether D' > 0, so that no volume within the bounds has a misfit of at most epsilon."""
    w = np.where(problem.is_measured, w, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        t = problem.adjoint(w, exact=True)
        return _dual_objective(problem, t, w, epsilon, offset_weight=0) > 0


def data_part(problem: VolumeProblem, w: Array, epsilon: float) -> float:
    """Return -<w, v> - sqrt(epsilon) |w|, which is all of D at a solution."""
    pairs = zip(w, problem.data, strict=True)
    product = sum(dot(own, np.nan_to_num(view)) for own, view in pairs)
    return -product - math.sqrt(epsilon) * math.hypot(*map(norm, w))


def _dual_objective(
    problem: VolumeProblem, t: Array, w: Array, epsilon: float, offset_weight: float
) -> float:
    violation = -float(np.minimum(t, 0, out=t).sum())
    if problem.has_offsets:
        c = w.sum(axis=0, dtype=np.float64)
        violation += float(np.maximum(np.abs(c) - offset_weight, 0).sum())
    value = data_part(problem, w, epsilon) - problem.ceiling * violation
    return value if math.isfinite(value) else -math.inf


def add_gradient_adjoint(t: Array, z: Array, slope: float) -> None:
    """Add Psi^T z to t. No difference leaves a far face, so z is ignored there."""
    for i, plane in enumerate(t):
        vectors = z[:, i].astype(np.float64)
        deep, down, across = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1)
        if i + 1 < len(t):
            plane -= deep
            t[i + 1] += deep
        plane[:-1] -= down[:-1]
        plane[1:] += down[:-1]
        plane[:, :-1] -= slope * across[:, :-1]
        plane[:, 1:] += slope * across[:, :-1]


@kernel
def _total_variation(u: Array, slope: float) -> float:
    """Return the isotropic TV of a volume."""
    depth, height, width = u.shape
    across, total = np.zeros(width), 0.0
    for i in range(depth):
        for j in range(height):
            line = u[i, j]
            behind = u[min(i + 1, depth - 1), j]
            below = u[i, min(j + 1, height - 1)]
            for k in range(width - 1):
                across[k] = slope * (np.float64(line[np.uintp(k + 1)]) - line[k])
            for k in range(width):
                deep = np.float64(behind[k]) - line[k]
                down = np.float64(below[k]) - line[k]
                total += math.sqrt(deep**2 + down**2 + across[k] ** 2)
    return total
