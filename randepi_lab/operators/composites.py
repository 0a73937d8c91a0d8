"""Operators that are built from others, and can be split wherever those can."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support.checks import Array
from .linear_maps import Derived, Operator, Stacked


class BlockDiagonal(Stacked):
    """Operators on top of each other, each of which acts on its own range of the unknowns."""

    def __init__(self, parts: Sequence[Operator], starts: Sequence[int], width: int) -> None:
        """Part k acts on the unknowns from starts[k] on. There are `width` unknowns in all."""
        super().__init__(parts)
        self.starts, self.shape = starts, (self.shape[0], width)
        self.image_shape, self.is_small, self._is_opaque = None, False, False
        pairs = zip(parts, starts, strict=True)
        self._columns = [slice(start, start + part.shape[1]) for part, start in pairs]

    @classmethod
    def of(cls, parts: Sequence[Operator]) -> "BlockDiagonal":
        *starts, width = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        return cls(parts, starts, width)

    def forward(self, u: Array) -> Array:
        return self._by_part("forward", u)

    def adjoint(self, y: Array) -> Array:
        return self._by_part_transposed("adjoint", y)

    def row_squares(self, factors: Array) -> Array:
        return self._by_part("row_squares", factors)

    def column_squares(self, factors: Array) -> Array:
        return self._by_part_transposed("column_squares", factors)

    def _by_part(self, product: str, u: Array) -> Array:
        pairs = zip(self.parts, self._columns, strict=True)
        return np.concatenate([getattr(part, product)(u[columns]) for part, columns in pairs])

    def _by_part_transposed(self, product: str, y: Array) -> Array:
        pieces = [getattr(part, product)(y[rows]) for part, rows in self.spans]
        out = np.zeros(self.shape[1], np.result_type(*pieces))
        for piece, columns in zip(pieces, self._columns, strict=True):
            out[columns] = piece
        return out

    def _block(self, pieces: dict[int, Operator]) -> Operator:
        starts = [self.starts[k] for k in pieces]
        return BlockDiagonal(list(pieces.values()), starts, self.shape[1])

    @property
    def layers(self) -> int:
        return sum(part.layers for part in self.parts)


class ColumnWeighted(Derived):
    """The operator A diag(weights), where A is `inner` and the weights are real."""

    def __init__(self, inner: Operator, weights: Array) -> None:
        super().__init__(inner, inner.shape)
        self.weights = weights
        self.is_complex, self.image_shape = inner.is_complex, inner.image_shape

    def forward(self, u: Array) -> Array:
        return self.inner.forward(np.multiply(self.weights, u, dtype=u.dtype))

    def adjoint(self, y: Array) -> Array:
        image = self.inner.adjoint(y)
        return np.asarray(np.multiply(self.weights, image, dtype=image.dtype))

    def row_squares(self, factors: Array) -> Array:
        return self.inner.row_squares(self.weights**2 * factors)

    def column_squares(self, factors: Array) -> Array:
        return np.asarray(self.weights**2 * self.inner.column_squares(factors))

    def toarray(self) -> Array:
        return np.asarray(self.inner.toarray() * self.weights)

    def split(self, partition: Sequence[Array], dtype: Any) -> list[Operator]:
        return [ColumnWeighted(block, self.weights) for block in self.inner.split(partition, dtype)]
