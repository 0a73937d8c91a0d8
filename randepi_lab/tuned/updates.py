"""The vector updates of Algorithm 1, in place and in the precision of their arrays."""

import numpy as np

from ..support.checks import Array
from ..support.jit import kernel


@kernel
def descend(u: Array, direction: Array, step: float, lower: Array, upper: Array) -> None:
    """u = clip(u - step * direction). The bounds hold one entry, or one for each of u."""
    tau = u.dtype.type(step)
    if lower.size == 1:
        low, high = lower[0], upper[0]
        for i in range(u.size):
            u[i] = min(max(u[i] - tau * direction[i], low), high)
    else:
        for i in range(u.size):
            u[i] = min(max(u[i] - tau * direction[i], lower[i]), upper[i])


@kernel
def descend_budgets(budgets: Array, direction: Array, step: float, total: float) -> None:
    """budgets = half_space(budgets - step * direction)"""
    for i in range(budgets.size):
        budgets[i] -= step * direction[i]
    budgets -= max(budgets.sum() - total, 0.0) / budgets.size


@kernel
def extrapolate(
    t: Array, t_bar: Array, z_hat: Array, z_weight: float, w_hat: Array, w_weight: float
) -> None:
    """t += z_hat + w_hat; t_bar = t + z_weight z_hat + w_weight w_hat; z_hat = 0."""
    a, b = t.dtype.type(z_weight), t.dtype.type(w_weight)
    for i in range(t.size):
        dz, dw = z_hat[i], w_hat[i]
        total = t[i] + (dz + dw)
        t[i] = total
        t_bar[i] = total + (a * dz + b * dw)
        z_hat[i] = 0


@kernel
def _zero_last(x: Array, stride: int, length: int) -> None:
    """Zero the last slice along an axis of a flattened array: the Neumann boundary."""
    for i in range(stride):
        x[(length - 1) * stride + i :: length * stride] = 0


@kernel
def _add_divergence(out: Array, change: Array, stride: int, weight: float) -> None:
    scale = out.dtype.type(weight)
    for i in range(stride):
        out[i] -= scale * change[i]
    tail, here = out[stride:], change[stride:]
    for i in range(tail.size):
        tail[i] += scale * (change[i] - here[i])


@kernel
def difference_step(
    z: Array, u: Array, step: float, out: Array, stride: int, length: int, weight: float
) -> None:
    """Take the dual step of |weight D u|_1 along one axis, and add its effect on t to `out`."""
    rho, one = u.dtype.type(step * weight), u.dtype.type(1)
    change, ahead = np.empty_like(u), u[stride:]
    for i in range(ahead.size):
        old = z[i]
        new = min(max(old + rho * (ahead[i] - u[i]), -one), one)
        z[i] = new
        change[i] = new - old
    _zero_last(z, stride, length)
    _zero_last(change, stride, length)
    _add_divergence(out, change, stride, weight)


@kernel
def gradient_step(
    z: Array, u: Array, step: float, out: Array, strides: Array, lengths: Array, weight: float
) -> None:
    """Take the dual step of isotropic TV, and add its effect on t to `out`."""
    rho, one, n = u.dtype.type(step * weight), u.dtype.type(1), u.size
    trials, shrink = np.empty((strides.size, n), u.dtype), np.zeros_like(u)
    for axis in range(strides.size):
        trial, dual, ahead = trials[axis], z[axis * n :], u[strides[axis] :]
        for i in range(ahead.size):
            trial[i] = dual[i] + rho * (ahead[i] - u[i])
        _zero_last(trial, strides[axis], lengths[axis])
        for i in range(n):
            shrink[i] += trial[i] * trial[i]
    for i in range(n):
        shrink[i] = one / np.sqrt(max(shrink[i], one))
    for axis in range(strides.size):
        trial, dual = trials[axis], z[axis * n :]
        for i in range(n):
            new = trial[i] * shrink[i]
            trial[i] = new - dual[i]
            dual[i] = new
        _add_divergence(out, trial, strides[axis], weight)
