"""One interface, `Operator`, over every kind of linear map that a user may bring."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..support import checks
from ..support.checks import Array
from ..support.vectors import dot, norm
from .sparse_kernels import rows_adjoint, rows_forward

_CHUNK_ENTRIES = 1 << 18


class Operator(ABC):
    """A real matrix that can multiply and hand out blocks of its rows.

    Float64 vectors give float64 accuracy, except in blocks that were asked for in float32.
    """

    shape: tuple[int, int]

    @abstractmethod
    def forward(self, u: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @abstractmethod
    def split(self, partition: Sequence[Array], dtype: Any) -> list["Operator"]:
        """Return one block for each sorted array of rows, to be used on vectors of `dtype`."""

    @property
    def work(self) -> float:
        """The rough cost of a product, in entries of a sparse matrix."""
        return float(self.shape[0]) * self.shape[1]

    @property
    def cuts(self) -> Array:
        """The rows before which the operator can be cut, from 0 to its height."""
        return np.arange(self.shape[0] + 1)

    @property
    def groups(self) -> Array:
        """The cuts between rows that belong together, such as the views of a scan."""
        return self.cuts


class Native(ABC):
    """A public object of this package that has an `Operator` of its own, and needs no checks."""

    @abstractmethod
    def _as_operator(self) -> Operator: ...


class Dense(Operator):
    """Some rows of an array, in memory or mapped. The array is never copied whole."""

    def __init__(self, matrix: Array, rows: Array | None = None) -> None:
        if rows is not None and rows[-1] - rows[0] + 1 == rows.size:
            matrix, rows = matrix[rows[0] : rows[-1] + 1], None
        self.matrix, self.rows = matrix, rows
        self.shape = (len(matrix if rows is None else rows), matrix.shape[1])

    def _chunks(self, dtype: Any) -> Iterator[tuple[slice, Array]]:
        """Yield the matrix itself if BLAS can read it as it is, else small converted copies."""
        dtype = np.result_type(self.matrix.dtype, dtype)
        if self.rows is None and self.matrix.dtype == dtype:
            yield slice(None), self.matrix
            return
        height = max(1, _CHUNK_ENTRIES // self.shape[1])
        for top in range(0, self.shape[0], height):
            part = slice(top, top + height)
            chunk = self.matrix[part if self.rows is None else self.rows[part]]
            yield part, chunk.astype(dtype, copy=False)

    def forward(self, u: Array) -> Array:
        return np.concatenate([chunk @ u for _, chunk in self._chunks(u.dtype)])

    def adjoint(self, y: Array) -> Array:
        return np.asarray(sum(y[part] @ chunk for part, chunk in self._chunks(y.dtype)))

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        return [Dense(self.matrix, rows) for rows in partition]

    @property
    def work(self) -> float:
        return super().work / 24  # Blocks then come out large enough for BLAS to use its threads.


class Sparse(Operator):
    """Some rows of a CSR matrix."""

    def __init__(self, matrix: Any, rows: Array | None = None) -> None:
        self.matrix = matrix
        rows = np.arange(matrix.shape[0]) if rows is None else rows
        self._arrays = (matrix.indptr, matrix.indices, matrix.data, rows)
        self.shape = (rows.size, matrix.shape[1])

    def forward(self, u: Array) -> Array:
        return rows_forward(*self._arrays, u)

    def adjoint(self, y: Array) -> Array:
        out = np.zeros(self.shape[1], y.dtype)
        rows_adjoint(*self._arrays, y, out)
        return out

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        return [Sparse(self.matrix, rows) for rows in partition]

    @property
    def work(self) -> float:
        return float(self.matrix.nnz)


class Opaque(Operator):
    """An object with `matvec` and `rmatvec`, whose rows cannot be told apart."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))

    # The vectors are copied both ways, because a user's function may keep or return its argument.
    def forward(self, u: Array) -> Array:
        return np.asarray(self.operator.matvec(u.astype(np.float64))).flatten()

    def adjoint(self, y: Array) -> Array:
        return np.asarray(self.operator.rmatvec(y.astype(np.float64))).flatten()

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        return [self for _ in partition]

    @property
    def cuts(self) -> Array:
        return np.array([0, self.shape[0]])


class Stacked(Operator):
    """Operators on top of each other."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = parts
        self.tops = np.cumsum([0] + [part.shape[0] for part in parts])
        self.shape = (int(self.tops[-1]), parts[0].shape[1])

    def forward(self, u: Array) -> Array:
        return np.concatenate([part.forward(u) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        spans = zip(self.parts, pairwise(self.tops), strict=True)
        return np.asarray(sum(part.adjoint(y[top:end]) for part, (top, end) in spans))

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        pieces: list[list[Operator]] = [[] for _ in partition]
        places = np.array([np.searchsorted(rows, self.tops) for rows in partition])
        for k, part in enumerate(self.parts):
            users = np.flatnonzero(places[:, k] < places[:, k + 1]).tolist()
            local = [partition[i][places[i, k] : places[i, k + 1]] - self.tops[k] for i in users]
            for i, piece in zip(users, part.split(local, dtype), strict=True):
                pieces[i].append(piece)
        return [block[0] if len(block) == 1 else Stacked(block) for block in pieces]

    def _join(self, edges: list[Array]) -> Array:
        return np.unique(
            np.concatenate([e + top for e, top in zip(edges, self.tops, strict=False)])
        )

    @property
    def work(self) -> float:
        return sum(part.work for part in self.parts)

    @property
    def cuts(self) -> Array:
        return self._join([part.cuts for part in self.parts])

    @property
    def groups(self) -> Array:
        return self._join([part.groups for part in self.parts])


class Weighted(Operator):
    """An operator with each row multiplied by a weight."""

    def __init__(self, inner: Operator, weights: Array) -> None:
        self.inner, self.weights, self.shape = inner, weights, inner.shape

    def forward(self, u: Array) -> Array:
        return np.asarray(self.weights * self.inner.forward(u))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint((self.weights * y).astype(y.dtype, copy=False))

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        blocks = zip(self.inner.split(partition, dtype), partition, strict=True)
        return [Weighted(block, self.weights[rows]) for block, rows in blocks]

    @property
    def work(self) -> float:
        return self.inner.work

    @property
    def cuts(self) -> Array:
        return self.inner.cuts

    @property
    def groups(self) -> Array:
        return self.inner.groups


def as_operator(name: str, value: Any) -> Operator:
    """Wrap a user's operator, and check that it is real, finite and has the right adjoint."""
    if isinstance(value, Native):
        return value._as_operator()
    if type(value).__name__ == "_ScaledLinearOperator":  # SciPy's `factor * operator`.
        inner, factor = as_operator(name, value.args[0]), checks.real_array(name, value.args[1])
        return Weighted(inner, np.full(inner.shape[0], factor))
    if isinstance(value, list | tuple) and any(len(getattr(v, "shape", ())) == 2 for v in value):
        parts = [as_operator(f"{name}[{i}]", part) for i, part in enumerate(value)]
        widths = sorted({part.shape[1] for part in parts})
        if len(widths) > 1:
            raise ValueError(f"the row blocks of {name} differ in width: {widths}")
        return Stacked(parts)

    if not (scipy.sparse.issparse(value) or hasattr(value, "matvec")):
        value = np.asarray(value) if hasattr(value, "shape") else checks.real_array(name, value)
    if len(value.shape) != 2 or 0 in value.shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, got shape {value.shape}")
    checks.real_dtype(name, getattr(value, "dtype", float))

    operator: Operator
    if scipy.sparse.issparse(value):
        dtype = np.float32 if value.dtype == np.float32 else np.float64
        operator = Sparse(scipy.sparse.csr_array(value, dtype=dtype))
    else:
        operator = Dense(value) if isinstance(value, np.ndarray) else Opaque(value)
    _dot_test(name, operator, single=getattr(value, "dtype", None) == np.float32)
    return operator


def _dot_test(name: str, operator: Operator, single: bool) -> None:
    rng = np.random.default_rng(0)
    u, y = rng.standard_normal(operator.shape[1]), rng.standard_normal(operator.shape[0])
    with np.errstate(invalid="ignore", over="ignore"):
        image = operator.forward(u)
    checks.real_dtype(name, image.dtype)
    if not np.isfinite(image).all():
        raise ValueError(f"{name} contains NaN or infinite values")
    if not isinstance(operator, Opaque):
        return
    try:
        back = operator.adjoint(y)
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(f"{name} needs an adjoint: define its rmatvec") from error
    checks.real_dtype(name, back.dtype)
    if image.shape != y.shape or back.shape != u.shape:
        raise ValueError(f"the products of {name} do not have its shape, {operator.shape}")
    # With standard normal probes, each inner product is about as large as one of these norms.
    left, right = dot(image, y), dot(u, back)
    tolerance = 1e-4 if single or np.float32 in (image.dtype, back.dtype) else 1e-6
    if not abs(left - right) <= tolerance * (norm(image) + norm(back)):
        raise ValueError(
            f"{name} fails the dot test, so its rmatvec is not the adjoint of its matvec: "
            f"<A u, y> = {left:.9g} but <u, A^T y> = {right:.9g}"
        )
