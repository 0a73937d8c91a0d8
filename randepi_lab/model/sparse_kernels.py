"""Products with some rows of a CSR matrix."""

import numpy as np

from ..support.checks import Array
from ..support.jit import kernel


@kernel
def rows_forward(indptr: Array, indices: Array, values: Array, rows: Array, u: Array) -> Array:
    """Return matrix[rows] @ u without copying the rows."""
    out = np.empty(rows.size)
    for i, row in enumerate(rows):
        total = 0.0
        for k in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            total += values[k] * u[np.uintp(indices[k])]
        out[i] = total
    return out


@kernel
def rows_adjoint(
    indptr: Array, indices: Array, values: Array, rows: Array, y: Array, out: Array
) -> None:
    """Add matrix[rows].T @ y to `out`."""
    for i, row in enumerate(rows):
        factor = y[i]
        for k in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            out[np.uintp(indices[k])] += values[k] * factor
