"""The `Operator` interface, and its implementations for arrays, sparse matrices and black boxes.

The solvers reach the observation operator Phi only through this interface. A *product* is one
multiplication of a vector by the operator or by its adjoint. A *block* is an operator that holds
some of the rows of another.
"""

import math
import mmap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.vectors import DOUBLE, SINGLE, total
from .kernels.bands import Bands
from .kernels.matrices import rows_adjoint, rows_forward, squares_adjoint, squares_forward
from .probing import probed_squares

#: An array that must be converted or gathered is read in chunks of about this many entries (2 MB
#: in float64), so that it is never copied whole.
_CHUNK_ENTRIES = 1 << 18
#: A small matrix has at most this many entries, which take 134 MB as a float64 array.
SMALL_ENTRIES = 1 << 24
#: For a small matrix, the number of entries times the shorter side is at most this. That is the
#: cost of its singular value decomposition (SVD), which then takes about a second or less.
SMALL_SVD_COST = 1 << 29
#: In a product, this many entries of an array take as long as one stored entry of a sparse matrix.
DENSE_ADVANTAGE = 24
#: The fixed overhead of calling a product from Python, in the units of `Operator.work`.
CALL_WORK = 15_000


class Operator(ABC):
    """A matrix A that can multiply vectors and be split into blocks of rows.

    A subclass sets `shape`, and defines `forward`, `adjoint` and `split`. The other members have
    defaults, which it overrides where it knows more. Products with float64 vectors are accurate to
    `precision`, except in blocks that were requested for float32 vectors.
    """

    #: The numbers of rows and of columns.
    shape: tuple[int, int]
    #: The relative rounding error of a product with a float64 vector. It is `SINGLE` for a user's
    #: operator that computes in float32. The certificates allow for errors of this size.
    precision = DOUBLE
    #: Whether this is a fast float32 block whose products differ from the true ones by more than
    #: rounding. The iteration that uses it must correct for the difference with exact products.
    is_approximate = False
    #: Whether it is known that no entry is negative, which allows a cheap bound on the norm.
    is_nonnegative = False
    #: Whether the products work with complex vectors. Solvers see such an operator only through
    #: its `RealForm`.
    is_complex = False
    #: Whether this is a matrix in memory that `solve` may copy with `toarray` and factorise. Its
    #: SVD must be cheap, and products with the copy must be no slower than its own.
    is_small = False
    #: The shape of the unknown image, if the user's operator states one.
    image_shape: tuple[int, ...] | None = None
    #: The user's composite operator, if this one was made from its parts. It may state shapes.
    source: Any = None

    @abstractmethod
    def forward(self, u: Array) -> Array:
        """Return A u, for a flat vector u with an entry for each column."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return A^T y, with the conjugate transpose if A is complex."""

    def row_squares(self, factors: Array) -> Array:
        """Return sum_j factors[j] * A[i, j]^2 for each row i, or an estimate of it.

        These are the squared Euclidean norms of the rows after column j is scaled by
        sqrt(factors[j]). Equilibration chooses each row's step size from them. The default
        estimates them from products with random vectors.
        """
        return probed_squares(self.forward, factors)

    def column_squares(self, factors: Array) -> Array:
        """Return sum_i factors[i] * A[i, j]^2 for each column j, or an estimate of it.

        This is `row_squares` for the transpose of A.
        """
        return probed_squares(self.adjoint, factors)

    @property
    def is_selection(self) -> bool:
        """Whether it is known that each row has at most one non-zero entry.

        Such an operator only selects and scales unknowns, so the l1 norm of A u is a weighted l1
        norm of u itself.
        """
        return False

    def _has_small_shape(self) -> bool:
        """Say whether an array of this shape is cheap to store and to factorise."""
        entries = math.prod(self.shape)
        return entries <= SMALL_ENTRIES and entries * min(self.shape) <= SMALL_SVD_COST

    def toarray(self) -> Array:
        """Return A as a float64 or complex128 array. It is needed only if `is_small` is true."""
        raise NotImplementedError

    @abstractmethod
    def split(self, partition: Sequence[Array], dtype: Any) -> list["Operator"]:
        """Return the block A[rows] for each sorted array of row indices in `partition`.

        The blocks will be applied to vectors of `dtype`. They share the operator's storage where
        they can, and are not split again. The partition must separate rows only at `cuts`.
        """

    @property
    def work(self) -> float:
        """The rough cost of one product, as the number of non-zeros of an equally slow CSR matrix.

        `solve` chooses the number of blocks and the floating-point type from this estimate. Unlike
        a timing, it is the same in every run.
        """
        return float(self.shape[0]) * self.shape[1]

    @property
    def cuts(self) -> Array:
        """The row indices at which a block may begin or end, from 0 to the number of rows.

        By default the operator can be split between any two rows. One that cannot be split at all
        has just the two cuts 0 and `shape[0]`.
        """
        return np.arange(self.shape[0] + 1)

    @property
    def groups(self) -> Array:
        """The boundaries of the natural groups of rows, such as the views of a CT scan.

        They are a subset of `cuts`, and group k is the rows from groups[k] up to groups[k + 1].
        An interleaved partition keeps each group in one block if there are enough groups.
        """
        return self.cuts

    @property
    def layers(self) -> int:
        """The number of operators along the diagonal, such as the frames of a film.

        Each has its own unknowns, so a block should take rows from all of them.
        """
        return 1


class Dense(Operator):
    """The given `rows` of an array, or all of it. It may be memory-mapped, and is not copied."""

    def __init__(self, matrix: Array, rows: Array | None = None) -> None:
        # Consecutive rows are a view of the array, which needs no gathering.
        if rows is not None and rows[-1] - rows[0] + 1 == rows.size:
            matrix, rows = matrix[rows[0] : rows[-1] + 1], None
        self.matrix, self.rows, self.is_complex = matrix, rows, np.iscomplexobj(matrix)
        self.shape = (len(matrix if rows is None else rows), matrix.shape[1])
        # A memory map is never small, because the user chose to keep it out of memory.
        owner: Any = matrix
        while isinstance(owner, np.ndarray):
            owner = owner.base
        self.is_small = self._has_small_shape() and not isinstance(owner, mmap.mmap)

    def _chunks_as(self, dtype: Any) -> Iterator[tuple[slice, Array]]:
        """Yield chunks to multiply by vectors of `dtype`: just one, if no copying is needed."""
        dtype = np.result_type(self.matrix.dtype, dtype)
        if self.rows is None and self.matrix.dtype == dtype:
            yield slice(None), self.matrix
            return
        for part, chunk in self._chunks():
            yield part, chunk.astype(dtype, copy=False)

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield a few rows at a time, each with the slice that locates them in this operator."""
        height = max(1, _CHUNK_ENTRIES // self.shape[1])
        for top in range(0, self.shape[0], height):
            part = slice(top, top + height)
            yield part, self.matrix[part if self.rows is None else self.rows[part]]

    def forward(self, u: Array) -> Array:
        return np.concatenate([chunk @ u for _, chunk in self._chunks_as(u.dtype)])

    def adjoint(self, y: Array) -> Array:
        y = y.conj()
        return np.asarray(sum(y[part] @ chunk for part, chunk in self._chunks_as(y.dtype))).conj()

    def row_squares(self, factors: Array) -> Array:
        return np.concatenate([squares_forward(chunk, factors) for _, chunk in self._real_chunks()])

    def column_squares(self, factors: Array) -> Array:
        sums = (squares_adjoint(chunk, factors[part]) for part, chunk in self._real_chunks())
        return np.asarray(sum(sums))

    def _real_chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield contiguous real chunks for the kernels. Complex entries become their moduli."""
        dtype = np.float32 if self.matrix.dtype == np.float32 else np.float64
        for part, chunk in self._chunks():
            yield part, np.ascontiguousarray(np.abs(chunk) if self.is_complex else chunk, dtype)

    @property
    def is_selection(self) -> bool:
        return all(np.count_nonzero(chunk, axis=1).max() <= 1 for _, chunk in self._chunks())

    def toarray(self) -> Array:
        return np.vstack([chunk for _, chunk in self._chunks_as(np.float64)])

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        return [Dense(self.matrix, rows) for rows in partition]

    @property
    def work(self) -> float:
        return super().work / DENSE_ADVANTAGE


class Sparse(Operator):
    """The given `rows` of a compressed sparse row (CSR) matrix, or all of it, without a copy."""

    def __init__(self, matrix: Any, rows: Array | None = None) -> None:
        self.matrix = matrix
        rows = np.arange(matrix.shape[0]) if rows is None else rows
        self._arrays = (matrix.indptr, matrix.indices, matrix.data, rows)
        self.shape = (rows.size, matrix.shape[1])
        dense_work = math.prod(self.shape) / DENSE_ADVANTAGE
        self.is_small = self._has_small_shape() and dense_work <= self.work + CALL_WORK

    @cached_property
    def _bands(self) -> Bands | None:
        return Bands.of(self.matrix) if self.shape == self.matrix.shape else None

    def forward(self, u: Array) -> Array:
        if self._bands:
            return self._bands.forward(u)
        return rows_forward(*self._arrays, False, u)

    def adjoint(self, y: Array) -> Array:
        if self._bands:
            return self._bands.adjoint(y)
        return rows_adjoint(*self._arrays, False, y, self.shape[1])

    def row_squares(self, factors: Array) -> Array:
        return rows_forward(*self._arrays, True, factors)

    def column_squares(self, factors: Array) -> Array:
        return rows_adjoint(*self._arrays, True, np.asarray(factors, np.float64), self.shape[1])

    @property
    def is_selection(self) -> bool:
        return bool(np.diff(self.matrix.indptr).max() <= 1)

    def toarray(self) -> Array:
        return np.asarray(self.matrix[self._arrays[-1]].toarray(), np.float64)

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        whole = self.shape[0]
        return [self if rows.size == whole else Sparse(self.matrix, rows) for rows in partition]

    @property
    def work(self) -> float:
        return float(self.matrix.nnz)


class Opaque(Operator):
    """A black box with `matvec` and `rmatvec`. It computes all rows at once, so it is one block."""

    def __init__(self, operator: Any, dtypes: tuple[type, type] = (float, float)) -> None:
        """`dtypes` are the types of the vectors to give to `matvec` and to `rmatvec`."""
        self.operator, self.dtypes, self.is_complex = operator, dtypes, complex in dtypes
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        dims = getattr(operator, "dims", None)  # This is PyLops's name for the image's shape.
        if isinstance(dims, tuple | list) and len(dims) > 1 and math.prod(dims) == self.shape[1]:
            self.image_shape = tuple(map(int, dims))

    # The vectors are copied both ways, because a user's function may keep or return its argument.
    def forward(self, u: Array) -> Array:
        return self._copied(self.operator.matvec(u.astype(self.dtypes[0])), u)

    def adjoint(self, y: Array) -> Array:
        return self._copied(self.operator.rmatvec(y.astype(self.dtypes[1])), y)

    def _copied(self, product: Any, given: Array) -> Array:
        """Return a flat copy. If the vector `given` was in single precision, so is the copy."""
        if given.dtype not in (np.float32, np.complex64):
            return np.asarray(product).flatten()
        return np.array(product, np.complex64 if np.iscomplexobj(product) else np.float32).ravel()

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        return [self for _ in partition]

    @property
    def cuts(self) -> Array:
        return np.array([0, self.shape[0]])


class Leading(Operator):
    """The matrix [I, 0], which selects the first `count` of `total` unknowns."""

    def __init__(self, count: int, total: int) -> None:
        self.shape = (count, total)

    def forward(self, u: Array) -> Array:
        return u[: self.shape[0]]

    def adjoint(self, y: Array) -> Array:
        return np.pad(y, (0, self.shape[1] - y.size))

    # Every entry is 0 or 1, so the matrix of squared entries is the matrix itself.
    row_squares, column_squares = forward, adjoint  # type: ignore[assignment]

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        raise NotImplementedError


class Stacked(Operator):
    """The vertical concatenation of operators that have the same number of columns."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = parts
        #: The first row of each part and, last, the total number of rows.
        self.offsets = np.cumsum([0] + [part.shape[0] for part in parts])
        #: Each part, with the slice of rows that it occupies.
        self.spans = list(zip(parts, starmap(slice, pairwise(self.offsets)), strict=True))
        self.shape = (int(self.offsets[-1]), parts[0].shape[1])
        self.precision = max(part.precision for part in parts)
        self.is_approximate = any(part.is_approximate for part in parts)
        self.is_small = self._has_small_shape() and all(part.is_small for part in parts)
        self.is_complex = any(part.is_complex for part in parts)
        self.image_shape = next((part.image_shape for part in parts if part.image_shape), None)
        # Black boxes are probed together, since each probe also costs passes over the image.
        self._is_opaque = all(isinstance(part, Opaque) for part in parts)

    def forward(self, u: Array) -> Array:
        return np.concatenate([part.forward(u) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return total(part.adjoint(y[rows]) for part, rows in self.spans)

    def row_squares(self, factors: Array) -> Array:
        if self._is_opaque:
            return probed_squares(self.forward, factors, self.offsets[1:-1].tolist())
        return np.concatenate([part.row_squares(factors) for part in self.parts])

    def column_squares(self, factors: Array) -> Array:
        if self._is_opaque:
            return probed_squares(self.adjoint, factors)
        return np.asarray(sum(part.column_squares(factors[rows]) for part, rows in self.spans))

    def toarray(self) -> Array:
        return np.vstack([part.toarray() for part in self.parts])

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        pieces: list[dict[int, Operator]] = [{} for _ in partition]
        # The rows that block i takes from part k are partition[i][ends[i, k] : ends[i, k + 1]].
        ends = np.array([np.searchsorted(rows, self.offsets) for rows in partition])
        for k, part in enumerate(self.parts):
            blocks = np.flatnonzero(ends[:, k] < ends[:, k + 1]).tolist()
            local = [partition[i][ends[i, k] : ends[i, k + 1]] - self.offsets[k] for i in blocks]
            for i, piece in zip(blocks, part.split(local, dtype), strict=True):
                pieces[i][k] = piece
        return [self._block(own) for own in pieces]

    def _block(self, pieces: dict[int, Operator]) -> Operator:
        """Join some rows of the parts, given by each part's place, into one block."""
        first, *others = pieces.values()
        return Stacked([first, *others]) if others else first

    def _join(self, edges: list[Array]) -> Array:
        """Merge each part's own row indices into sorted row indices of the whole stack."""
        shifted = [own + offset for own, offset in zip(edges, self.offsets[:-1], strict=True)]
        return np.unique(np.concatenate(shifted))

    @property
    def work(self) -> float:
        return sum(part.work for part in self.parts)

    @property
    def cuts(self) -> Array:
        return self._join([part.cuts for part in self.parts])

    @property
    def groups(self) -> Array:
        return self._join([part.groups for part in self.parts])

    @property
    def layers(self) -> int:
        return max(part.layers for part in self.parts)


class Derived(Operator):
    """An operator made from `inner` by turning each of its rows into one or more adjacent rows."""

    def __init__(self, inner: Operator, shape: tuple[int, int]) -> None:
        self.inner, self.shape, self._rows_per_row = inner, shape, shape[0] // inner.shape[0]
        self.precision, self.is_approximate = inner.precision, inner.is_approximate
        self.is_small = self._has_small_shape() and inner.is_small

    @property
    def work(self) -> float:
        return self._rows_per_row * self.inner.work

    @property
    def cuts(self) -> Array:
        return self._rows_per_row * self.inner.cuts

    @property
    def groups(self) -> Array:
        return self._rows_per_row * self.inner.groups

    @property
    def layers(self) -> int:
        return self.inner.layers


class Weighted(Derived):
    """The operator diag(weights) A, where A is `inner` and the weights are real."""

    def __init__(self, inner: Operator, weights: Array) -> None:
        super().__init__(inner, inner.shape)
        self.weights = weights
        self.is_complex, self.image_shape = inner.is_complex, inner.image_shape
        self.is_nonnegative = inner.is_nonnegative and bool((weights >= 0).all())

    def forward(self, u: Array) -> Array:
        product = self.inner.forward(u)
        return np.asarray(self._weights_for(product) * product)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint((self._weights_for(y) * y).astype(y.dtype, copy=False))

    def _weights_for(self, y: Array) -> Array:
        """Return the weights in the precision of y."""
        return self._single if y.real.dtype == np.float32 else self.weights

    @cached_property
    def _single(self) -> Array:
        with np.errstate(over="ignore"):
            single = self.weights.astype(np.float32)
        return single if np.allclose(single, self.weights, SINGLE, 0) else self.weights

    def row_squares(self, factors: Array) -> Array:
        return np.asarray(self.weights**2 * self.inner.row_squares(factors))

    def column_squares(self, factors: Array) -> Array:
        return self.inner.column_squares(self.weights**2 * factors)

    @property
    def is_selection(self) -> bool:
        return self.inner.is_selection

    def toarray(self) -> Array:
        return np.asarray(self.weights[:, None] * self.inner.toarray())

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        blocks = zip(self.inner.split(partition, dtype), partition, strict=True)
        return [Weighted(block, self.weights[rows]) for block, rows in blocks]
