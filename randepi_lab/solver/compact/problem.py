"""The one problem that the compact solver takes, as one member of a team sees it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...support.checks import Array
from .parameters import CompactParameters
from .slabs import Division

#: No voxel may exceed this many times the largest reading. Some ray crosses a good part of every
#: voxel, so a volume that fits the data stays far below that. The bound only serves the proof. A
#: power of two keeps the ceiling exact in float32.
CEILING = 4.0


class Projector(Protocol):
    """Phi, from the slices that a member holds to the rows that it holds.

    Both products compute in the volume's precision. Phi is defined by their float64 form.
    """

    def project(self, volume: Array, views: Array) -> Array:
        """Return the listed views of a volume, as views x bins x rows."""

    def back_project(self, values: Array, views: Array, volume: Array) -> None:
        """Add the adjoint's product with the `values` of the listed views to a volume."""


@dataclass
class VolumeProblem:
    """Minimise TV(u) + |s|_1, subject to |Phi u + s - v|^2 <= epsilon, 0 <= u <= U and |s| <= U.

    TV is isotropic, Phi has no negative entry, and U is the `ceiling`. The *offsets* s have an
    entry for each detector element, which is added to every view. They are zero unless
    `has_offsets`.

    The arrays are one slab's. Every number that a method returns is that of the whole problem.
    """

    #: The shape of u.
    shape: tuple[int, ...]
    #: v in float32, as views x bins x rows. A reading that is NaN is left out.
    data: Array
    phi: Projector
    #: The *blocks*, which are the groups of views that a step uses one at a time.
    blocks: Sequence[Array]
    #: How the last axis of u, and that of v, are divided among the members.
    slices: Division
    rows: Division
    has_offsets: bool
    #: The factor on TV's differences along the last axis: a voxel's width over its height.
    axial_weight: float = 1.0

    def __post_init__(self) -> None:
        # None of these is a `cached_property`, whose lock would deadlock members that are threads.
        own = self.data[..., self.rows.own]
        #: The size of the largest reading.
        self.largest = self.maximum(max(np.nanmax(own, initial=0.0), -np.nanmin(own, initial=0.0)))
        self.ceiling = CEILING * self.largest
        self.data_sum = self.total(sum(np.nansum(view, dtype=float) for view in own))
        #: The number of readings, with the masked ones.
        self.readings = self.total(own.size)
        #: Phi^T 1: for each voxel, the summed length of the measured rays within it.
        self.coverage = self.slices.refresh(self.adjoint(np.isfinite(self.data), np.float32))

    @property
    def squared_gradient_norm(self) -> float:
        """A bound on |Psi|^2. The differences along one axis have a norm below 2."""
        return 4 * (2 + self.axial_weight**2)

    def best_constant(self) -> tuple[float, float, float]:
        """Return the level of the constant volume that fits best, roughly its misfit, and |v|^2.

        With the rays' lengths a = Phi 1, the level is <a, v> / |a|^2, within the bounds.
        """
        ones, products = np.ones(self.shape, np.float32), np.zeros((2, 2))
        for views in self.blocks:
            both = np.stack([self.project(ones, views), self.data[views]])[..., self.rows.own]
            vectors = np.where(np.isfinite(both[1]), both, 0).reshape(2, -1).astype(float)
            products += np.einsum("ik,jk", vectors, vectors)
        (a_a, a_v), (_, v_v) = self.rows.links.total(products).tolist()
        level = min(max(a_v / (a_a or 1.0), 0.0), self.ceiling)
        return level, v_v - 2 * level * a_v + level**2 * a_a, v_v

    def total(self, number: Any) -> float:
        """Return the sum of the members' numbers."""
        return float(self.rows.links.total(float(number)))

    def maximum(self, number: Any) -> float:
        """Return the largest of the members' numbers."""
        return float(max(self.rows.links.gathered(float(number))))

    def weighted_mean(self, values: Array) -> float:
        """Return sum(x^2) / sum(x) of the members' values, or zero if they are all zero.

        Each value x >= 0 is its own weight, so the many small ones, such as air, hardly count.
        """
        sums = sum(np.array([np.einsum("ij,ij", x, x), x.sum()], float) for x in values)
        squares, plain = self.rows.links.total(sums)
        return float(squares / plain) if plain > 0 else 0.0

    def project(self, u: Array, views: Array) -> Array:
        """Return some views of Phi u, in u's precision, and refresh u's copies on the way."""
        values = self.phi.project(self.slices.clear(u), views)  # This is the own slices' part.
        self.rows.links.carry_out(self.rows.adding_up(values), self.slices.refreshing(u))
        return values

    def adjoint(self, w: Array, dtype: type) -> Array:
        """Return Phi^T w in this precision, with its copies cleared. w's copies must be fresh."""
        volume: Array = np.zeros(self.shape, dtype)
        self.phi.back_project(w, np.arange(len(w)), volume)
        return self.slices.clear(volume)

    def misfit(self, u: Array, s: Array) -> float:
        """Return |Phi u + s - v|^2, with the product in u's precision."""
        return self.total(sum(np.square(part).sum(dtype=float) for part in self._residuals(u, s)))

    def _residuals(self, u: Array, s: Array) -> Iterator[Array]:
        own = self.rows.own
        for views in self.blocks:
            data = self.data[views, :, own]
            yield (self.project(u, views)[..., own] + s[:, own] - data)[np.isfinite(data)]


def blocks_of_views(angles: Array, p: CompactParameters) -> list[Array]:
    """Divide the views into blocks, in each of which the rays' directions are evenly spread."""
    order = np.argsort(angles % 180, kind="stable")
    # An even number of views can be shared between two threads.
    each = min(max(order.size // p.enough_blocks // 2 * 2, p.fewest_views), p.most_views)
    count = math.ceil(order.size / each)
    return [order[k::count] for k in range(count)]
