"""Total variation (TV) as a term, with its dual step compiled.

The image u is flat, and the dual variable z is laid out as in `kernels.differences`.
"""

from typing import Any

import numpy as np

from ...operators.kernels.differences import add_adjoint, clear_edge
from ...operators.transforms import Gradient
from ...support.checks import Array, PerEntry
from ...support.jit import at, clamp, for_kernel, kernel, larger
from .penalty import DualStep, Norm

#: The axes of the differences, the axes that a group of `Norm` spans, and whether there are groups.
Groups = tuple[Array, Array, bool]


class TotalVariation(Norm):
    psi: Gradient

    def image_gradient(self) -> Gradient | None:
        return self.psi if self.psi.is_direct else None

    def dual_step(self, row_scales: PerEntry, dtype: Any) -> DualStep:
        psi, n = self.psi, self.psi.count
        if not psi.is_direct:
            return super().dual_step(row_scales, dtype)
        gains = psi.weight * (row_scales if isinstance(row_scales, float) else row_scales[:n])
        axes = psi.lines, np.array(self.group_axes, np.intp).reshape(-1, 2)
        weight, gain = for_kernel(psi.weight, dtype), for_kernel(gains, dtype)

        def step(z: Array, u: Array, rho: float, z_hat: Array) -> None:
            change, steps = np.empty((len(psi.axes), n), dtype), rho * psi.slopes
            ascend(z.reshape(-1, n), u[:n], steps, gain, change, (*axes, self.has_groups))
            add_adjoint(z_hat[:n], change, axes[0], psi.slopes, weight)

        return step


@kernel
def ball_factor(squared_length: Any, one: Any) -> Any:
    """Return the factor that projects a vector onto the unit ball. `one` sets the precision."""
    return one / np.sqrt(larger(squared_length, one))


@kernel
def ascend(z: Array, u: Array, steps: Array, gain: PerEntry, change: Array, groups: Groups) -> None:
    """Add u's differences to z, project z back onto its unit balls, and write its `change`.

    Each difference is multiplied by its axis's entry of `steps`, and by its pixel's `gain`.
    """
    (axes, group_axes, has_groups), one = groups, u.dtype.type(1)
    factors = np.zeros(u.size if has_groups else 0, u.dtype)
    for k in range(len(axes)):
        (length, stride), trial, old = axes[k], change[k], z[k]
        ahead, rho = u[stride:], u.dtype.type(steps[k])
        for i in range(ahead.size):
            trial[i] = old[i] + rho * at(gain, i) * (ahead[i] - u[i])
        clear_edge(trial, length, stride)
        for i in range(factors.size):
            factors[i] += trial[i] * trial[i]
    for k in range(len(group_axes)):
        _sum_along(factors, group_axes[k, 0], group_axes[k, 1])
    for i in range(factors.size):
        factors[i] = ball_factor(factors[i], one)
    for k in range(len(axes)):
        trial, old = change[k], z[k]
        for i in range(u.size):
            new = trial[i] * factors[i] if has_groups else clamp(trial[i], -one, one)
            trial[i], old[i] = new - old[i], new


@kernel
def _sum_along(values: Array, length: int, stride: int) -> None:
    """Replace each value by the sum of its line along one axis."""
    for start in range(0, values.size, length * stride):
        for first in range(start, start + stride):
            total = values[first]
            for channel in range(1, length):
                total += values[first + channel * stride]
            for channel in range(length):
                values[first + channel * stride] = total
