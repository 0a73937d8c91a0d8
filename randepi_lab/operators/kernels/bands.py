"""Products with a sparse matrix whose entries lie along a few diagonals.

Finite differences, selections, masks and block matrices of them are all of this kind. A *band* is
the stretch of one diagonal from its first stored entry to its last. A product with a band is one
pass over three contiguous arrays, and is several times as fast as one that must look up indices.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.jit import kernel

#: The bands may hold this many times the matrix's entries, the rest being zeros within them.
MOST_PADDING = 2
#: Starting a pass over a band takes about as long as this many of its entries.
BAND_OVERHEAD = 64


@dataclass(frozen=True)
class Bands:
    shape: tuple[int, int]
    #: The row and the column of each band's first entry.
    rows: Array
    columns: Array
    #: Band k holds values[ends[k] : ends[k + 1]].
    ends: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "Bands | None":
        """Return the bands of a real CSR matrix, or None if products with them would be slower."""
        height, width = matrix.shape
        # The entry (i, j) lies on the diagonal with the number j - i + height.
        firsts, lengths = np.zeros((2, height + width), np.intp)
        if not _measure(matrix.indptr, matrix.indices, MOST_PADDING * matrix.nnz, firsts, lengths):
            return None
        starts, used = np.cumsum(lengths) - lengths, np.flatnonzero(lengths)
        values = np.zeros(lengths.sum())
        _fill(matrix.indptr, matrix.indices, matrix.data, starts - firsts, values)
        ends = np.append(starts[used], values.size)
        return cls((height, width), firsts[used], firsts[used] + used - height, ends, values)

    def forward(self, u: Array) -> Array:
        return _product(self.values, self.ends, u, self.columns, self.rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _product(self.values, self.ends, y, self.rows, self.columns, self.shape[1])


@kernel
def _measure(indptr: Array, indices: Array, most: int, firsts: Array, lengths: Array) -> bool:
    """Find each band's first row and its length. Give up once their cost exceeds `most`."""
    height, cost = indptr.size - 1, 0
    for row in range(height):
        for k in range(indptr[row], indptr[row + 1]):
            band = indices[k] - row + height
            if not lengths[band]:
                firsts[band] = row
                cost += BAND_OVERHEAD
            cost += row + 1 - firsts[band] - lengths[band]
            lengths[band] = row + 1 - firsts[band]
        if cost > most:
            return False
    return True


@kernel
def _fill(indptr: Array, indices: Array, entries: Array, shifts: Array, values: Array) -> None:
    """Copy the entries into `values`, where a band's entry for row i is at its shift plus i."""
    height = indptr.size - 1
    for row in range(height):
        for k in range(indptr[row], indptr[row + 1]):
            values[shifts[indices[k] - row + height] + row] += entries[k]


@kernel
def _product(
    values: Array, ends: Array, x: Array, sources: Array, targets: Array, size: int
) -> Array:
    """Multiply each band by x from its source on, and add that to the result from its target on."""
    out = np.zeros(size, x.dtype)
    for k in range(sources.size):
        band, given, own = values[ends[k] : ends[k + 1]], x[sources[k] :], out[targets[k] :]
        for i in range(band.size):
            own[i] += band[i] * given[i]
    return out
