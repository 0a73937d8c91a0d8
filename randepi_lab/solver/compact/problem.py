"""The one problem that the compact solver takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...operators.linear_maps import Operator
from ...support.checks import Array
from ...support.vectors import total
from .parameters import CompactParameters

#: No voxel may exceed this many times the largest reading. Some ray crosses a good part of every
#: voxel, so a volume that fits the data stays far below that. The bound only serves the proof. A
#: power of two keeps the ceiling exact in float32.
CEILING = 4.0


@dataclass(frozen=True)
class VolumeProblem:
    """Minimise TV(u) + |s|_1, subject to |Phi u + s - v|^2 <= epsilon, 0 <= u <= U and |s| <= U.

    TV is isotropic, Phi has no negative entry, and U is the `ceiling`. The *offsets* s have an
    entry for each detector element, which is added to every view. They are zero unless
    `has_offsets`.
    """

    shape: tuple[int, ...]
    #: v in float32, with a row for each view. A reading that is NaN is left out.
    data: Array
    #: The views of each block, and each block of Phi in float32 and in float64.
    views: Sequence[Array]
    blocks: Sequence[Operator]
    exact_blocks: Sequence[Operator]
    has_offsets: bool
    #: The factor on TV's differences along the last axis: a voxel's width over its height.
    slope: float = 1.0

    @property
    def squared_gradient_norm(self) -> float:
        """A bound on |Psi|^2. The differences along one axis have a norm below 2."""
        return 4 * (2 + self.slope**2)

    @property
    def is_measured(self) -> Array:
        return np.asarray(np.isfinite(self.data))

    @cached_property
    def largest(self) -> float:
        """The size of the largest reading."""
        return max(float(np.nanmax(self.data)), -float(np.nanmin(self.data)))

    @property
    def ceiling(self) -> float:
        return CEILING * self.largest

    @cached_property
    def coverage(self) -> Array:
        """Phi^T 1: for each voxel, the summed length of the measured rays within it."""
        return self.adjoint(self.is_measured)

    @cached_property
    def best_constant(self) -> tuple[float, float]:
        """The level of the constant volume that fits best, and roughly its misfit.

        With the rays' lengths a = Phi 1, the level is <a, v> / |a|^2, within the bounds.
        """
        ones = np.ones(math.prod(self.shape), np.float32)
        products = np.zeros((2, 2))
        for views, block in zip(self.views, self.blocks, strict=True):
            data = self.data[views].ravel()
            vectors = np.stack([block.forward(ones), data])[:, np.isfinite(data)]
            products += np.einsum("ik,jk", vectors, vectors)
        (a_a, a_v), (_, v_v) = products.tolist()
        level = min(max(a_v / (a_a or 1.0), 0.0), self.ceiling)
        return level, v_v - 2 * level * a_v + level**2 * a_a

    def adjoint(self, w: Array, exact: bool = False) -> Array:
        """Return Phi^T w as a volume, from the exact blocks or from the fast ones."""
        blocks, dtype = self._products(exact)
        pairs = zip(self.views, blocks, strict=True)
        parts = (block.adjoint(w[views].ravel().astype(dtype)) for views, block in pairs)
        return total(parts).reshape(self.shape)

    def misfit(self, u: Array, s: Array, exact: bool = False) -> float:
        """Return |Phi u + s - v|^2, from the exact blocks or from the fast ones."""
        blocks, dtype = self._products(exact)
        image: Array = u.astype(dtype, copy=False)
        result = 0.0
        for views, block in zip(self.views, blocks, strict=True):
            data = self.data[views]
            residual = block.forward(image).reshape(data.shape) + s - data
            result += float(np.square(residual[np.isfinite(data)]).sum())
        return result

    def _products(self, exact: bool) -> tuple[Sequence[Operator], type]:
        return (self.exact_blocks, np.float64) if exact else (self.blocks, np.float32)


def blocks_of_views(angles: Array, p: CompactParameters) -> list[Array]:
    """Divide the views into blocks, in each of which the rays' directions are evenly spread."""
    order = np.argsort(angles % 180, kind="stable")
    # An even number of views can be shared between two threads.
    each = min(max(order.size // p.enough_blocks // 2 * 2, p.fewest_views), p.most_views)
    count = math.ceil(order.size / each)
    return [order[k::count] for k in range(count)]
