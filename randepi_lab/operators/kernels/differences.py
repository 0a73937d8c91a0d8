"""Compiled forward differences of a flat image, and their adjoint.

Each row of `axes` holds an axis's length and its stride, and `slopes` has a factor for each. The
differences have one row for each axis, and are zero at its far edge (the Neumann boundary).
"""

import numpy as np

from ...support.checks import Array, PerEntry
from ...support.jit import at, kernel


@kernel
def differences(u: Array, axes: Array, slopes: Array, weight: PerEntry) -> Array:
    """Return Psi u."""
    out = np.empty((len(axes), u.size), u.dtype)
    for k in range(len(axes)):
        stride, slope, row = np.uintp(axes[k, 1]), u.dtype.type(slopes[k]), out[k]
        for i in range(u.size - axes[k, 1]):
            row[i] = slope * at(weight, i) * (u[np.uintp(i) + stride] - u[i])
        clear_edge(row, axes[k, 0], axes[k, 1])
    return out


@kernel
def clear_edge(row: Array, length: int, stride: int) -> None:
    """Set the entries at one axis's far edge to zero."""
    for start in range((length - 1) * stride, row.size, length * stride):
        for i in range(start, start + stride):
            row[np.uintp(i)] = 0


@kernel
def add_adjoint(out: Array, z: Array, axes: Array, slopes: Array, weight: PerEntry) -> None:
    """Add Psi^T z, which is minus the divergence of the weighted z, to `out`.

    z must be zero at the far edges.
    """
    for k in range(len(axes)):
        stride, slope, flux = np.uintp(axes[k, 1]), out.dtype.type(slopes[k]), z[k]
        for i in range(axes[k, 1]):
            out[i] -= slope * at(weight, i) * flux[i]
        for behind in range(out.size - axes[k, 1]):
            here = np.uintp(behind) + stride
            out[here] += slope * (at(weight, behind) * flux[behind] - at(weight, here) * flux[here])
