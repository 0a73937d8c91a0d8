"""Compiled products with some rows of a sparse matrix, and with a matrix's squared entries.

`indptr`, `indices` and `values` are the three arrays of a compressed sparse row (CSR) matrix.
Indices are cast to unsigned integers, which saves numba's check for negative ones.
"""

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel


@kernel
def rows_forward(
    indptr: Array, indices: Array, values: Array, rows: Array, squared: bool, u: Array
) -> Array:
    """Return matrix[rows] @ u without copying the rows. If `squared`, square each entry first."""
    out = np.empty(rows.size)
    for i, row in enumerate(rows):
        total = 0.0
        for k in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            entry = np.float64(values[k])
            total += (entry * entry if squared else entry) * u[np.uintp(indices[k])]
        out[i] = total
    return out


@kernel
def rows_adjoint(
    indptr: Array, indices: Array, values: Array, rows: Array, squared: bool, y: Array, width: int
) -> Array:
    """Return matrix[rows].T @ y, of length `width`. If `squared`, square each entry first."""
    out = np.zeros(width, y.dtype)
    for i, row in enumerate(rows):
        factor = y[i]
        for k in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            entry = values[k]
            out[np.uintp(indices[k])] += entry * (entry * factor if squared else factor)
    return out


@kernel
def squares_forward(matrix: Array, u: Array) -> Array:
    """Return (matrix**2) @ u for an array, without storing its squared entries."""
    out = np.empty(matrix.shape[0])
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            entry = np.float64(matrix[i, j])
            total += entry * entry * u[j]
        out[i] = total
    return out


@kernel
def squares_adjoint(matrix: Array, y: Array) -> Array:
    """Return y @ (matrix**2) for an array, without storing its squared entries."""
    out = np.zeros(matrix.shape[1])
    for i in range(matrix.shape[0]):
        factor = y[i]
        for j in range(matrix.shape[1]):
            entry = np.float64(matrix[i, j])
            out[j] += entry * entry * factor
    return out
