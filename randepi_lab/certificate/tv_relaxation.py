"""A repair of the dual point by steps on TV's dual variable alone, with no product with Phi.

This is `relaxation.py` with w held still, and compiled. In a randomized run, most of the dual
infeasibility is noise that changes from pixel to pixel, and about a hundred local steps remove it.
"""

from collections.abc import Sequence

import numpy as np

from ..operators.kernels.differences import add_adjoint
from ..operators.transforms import Gradient
from ..problem.terms.total_variation import ascend
from ..support.checks import Array
from ..support.jit import clamp, kernel


def relax(
    gradients: Sequence[Gradient], z: Sequence[Array], low: Array, high: Array, steps: int
) -> list[Array]:
    """Move each z within its unit balls, so that Psi^T z comes nearer to [low, high].

    The gradients must cover each axis of one image once. The precision is that of `low`.
    """
    n, axes = gradients[0].count, np.array([psi.lines for psi in gradients])
    duals = np.array(z, low.dtype).reshape(len(gradients), -1, n)
    weights = np.array([np.broadcast_to(psi.weight, n) for psi in gradients], low.dtype)
    slopes = np.array([psi.slopes for psi in gradients])
    _fista(duals, weights, axes, slopes, low[:n], high[:n], steps)
    return list(duals.reshape(len(gradients), -1))


@kernel
def _fista(
    z: Array, weights: Array, axes: Array, slopes: Array, low: Array, high: Array, steps: int
) -> None:
    """Minimise the squared distance of Psi^T z from the range, by accelerated projected gradients.

    z is indexed by term, axis and pixel. The negative gradient is Psi times the `shortfall` of
    Psi^T z, so each step is TV's own dual step with that in the place of the image.
    """
    terms, count, n = z.shape
    by_axis = slopes / (4 * (slopes**2).sum() * weights.max() ** 2)  # The step is 1 / |Psi|^2.
    ahead, work, shortfall = z.copy(), np.empty_like(z[0]), np.empty_like(low)
    for k in range(steps):
        shortfall.fill(0)
        for j in range(terms):
            add_adjoint(shortfall, ahead[j], axes[j], slopes[j], weights[j])
        for i in range(n):
            shortfall[i] = clamp(shortfall[i], low[i], high[i]) - shortfall[i]
        for j in range(terms):
            groups = axes[j], axes[j][:0], count > 1
            ascend(ahead[j], shortfall, by_axis[j], weights[j], work, groups)
        momentum, new, old = z.dtype.type(k / (k + 3)), ahead.ravel(), z.ravel()
        for i in range(new.size):
            new[i], old[i] = new[i] + momentum * (new[i] - old[i]), new[i]
