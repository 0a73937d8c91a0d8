"""A term R(Psi u) of the objective, as the solvers and the certificate see it.

They never ask what kind a term is. They call the methods of `Penalty`, which has a default for all
but four of them. To add a regulariser, write a `Norm` with a new map Psi or a new subclass of
`Penalty`, and give it a public class in `regularizers.py`.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from ...operators.transforms import Gradient, Transform
from ...support.checks import Array, PerEntry
from ...support.vectors import DOUBLE, ROUNDING_UNITS, dot, norm

#: A missing conjugate is evaluated by proximal steps of these sizes, in units of |y| / |z|. The
#: last is long enough to get the support function of a bounded set right to rounding.
CONJUGATE_STEPS = np.logspace(0, 16, 9)
#: The relative error of a prox that is computed by subtracting a projection from its argument.
PROX_ROUNDING = 3 * DOUBLE
#: The relative distances that are tried in a search for the edge of a set that has no formula.
FRACTIONS = 4.0 ** np.arange(-20, 1)
#: The length and the stride of each axis of a flattened array.
Axes = tuple[tuple[int, int], ...]
#: Called as step(z, u, rho, z_hat). It updates z, and adds Psi^T (the change of z) to z_hat.
DualStep = Callable[[Array, Array, float, Array], None]


class Penalty(ABC):
    """A convex function R and a linear map `psi`. Throughout, y is Psi u and z is its dual."""

    name: str
    psi: Transform
    #: The axes of an image, such as its colours, along which the prox couples the entries of y.
    group_axes: Axes = ()
    #: Whether the conjugate R* has a formula. If not, it is evaluated through the prox.
    has_conjugate = False
    #: Whether `dual_norm` says exactly where R* is finite, so that no search is needed.
    has_dual_norm = False
    #: Whether the term runs a user's own functions, which the package cannot inspect.
    is_user_defined = False
    #: Whether the term seems to be only a constraint, with the value zero wherever that is met.
    is_indicator = False
    #: How the check of a user's term found that it is not convex, if it did.
    not_convex: str | None = None
    #: How often a user's prox has been called in this run. See `UserTerm`.
    prox_calls = 0

    @abstractmethod
    def value(self, y: Array) -> float:
        """Return R(y)."""

    @abstractmethod
    def prox(self, y: Array, step: float) -> Array:
        """Return the x that minimises R(x) + |x - y|^2 / (2 step)."""

    @abstractmethod
    def times(self, factor: float) -> "Penalty":
        """Return a non-negative multiple of the term."""

    @abstractmethod
    def _in_real_form(self, psi: Transform) -> "Penalty":
        """Return the same function of complex values, which `psi` gives as pairs of reals."""

    def for_unknown(self, is_complex: bool) -> "Penalty":
        """Return the term as a function of a real vector: u itself, or u as pairs of reals."""
        if is_complex or (self.psi.operator and self.psi.operator.is_complex):
            return self._in_real_form(self.psi.real_form(is_complex))
        return self

    def in_domain(self, y: Array) -> bool:
        """Say whether y meets the term's constraint, if it is one. `value` does not show that."""
        return True

    # What the iterations need.

    def dual_prox(self, z: Array, step: float) -> Array:
        """Return the prox of R*, by Moreau's identity."""
        return np.asarray(z - step * self.prox(z / step, 1 / step))

    def dual_step(self, row_scales: PerEntry, dtype: Any) -> DualStep:
        """Return lines 5 to 7 of Algorithm 1, where row i has the step size rho * row_scales[i]."""

        def step(z: Array, u: Array, rho: float, z_hat: Array) -> None:
            new = self.dual_prox(z + rho * row_scales * self.psi.forward(u), rho)
            new = new.astype(dtype, copy=False)
            z_hat += self.psi.adjoint(new - z)
            z[:] = new

        return step

    def row_sizes(self, squares: Array) -> Array | None:
        """Return the squared lengths of Psi's rows that are to set their step sizes.

        Rows that the prox couples must have the same. A result that is too short is repeated, and
        None gives all rows one step size, which suits any prox.
        """
        return None

    def l1_weights(self) -> PerEntry | None:
        """Return c if the term is sum_j c_j |u_j|, which needs no dual variable."""
        return None

    def image_gradient(self) -> Gradient | None:
        """Return Psi if the term is the total variation of u itself, which has special code."""
        return None

    # What the certificate needs.

    def dual_norm(self, z: Array, y: Array) -> float:
        """Return a factor by which z must be divided for R* to be finite there, or 0 if none helps.

        Without a formula for it, the least such factor among 1 + `FRACTIONS` is found by bisection.
        """
        if not z.any():
            return 0.0
        step = _unit_step(z, y) * CONJUGATE_STEPS[-1]
        rounding = 0.0 if self.has_conjugate else self._prox_rounding(z, y)

        def suffices(fraction: float) -> bool:
            shrunk = z / (1 + fraction)
            if self.has_conjugate:
                return self.conjugate(shrunk, y)[1] < math.inf
            # Where R* is finite, one long step maximises <z, p> - R(p), and a second stays there.
            point = self.prox(y + step * shrunk, step)
            return bool(
                (abs(self.prox(point + step * shrunk, step) - point) <= step * rounding).all()
            )

        first = 0 if suffices(FRACTIONS[0]) else bisect_left(FRACTIONS, True, 1, key=suffices)
        return 1 + float(FRACTIONS[first]) if first < FRACTIONS.size else 0.0

    def conjugate(self, z: Array, y: Array) -> tuple[Array, float]:
        """Return z, or a point as near it as rounding allows, and R* at that point."""
        return self._proximal_ascent(z, y)[:2]

    def _proximal_ascent(self, z: Array, y: Array) -> tuple[Array, float, Array]:
        """Return what `conjugate` does, and the point p that maximises <z, p> - R(p).

        Proximal steps from y approach it. Each yields a subgradient g at its point p, where
        R*(g) = <g, p> - R(p) exactly. As the steps grow, g tends to the point nearest z at which R*
        is finite.
        """
        points, steps, rounding = [y], _unit_step(z, y) * CONJUGATE_STEPS, self._prox_rounding(z, y)
        for step in steps:
            points.append(self.prox(points[-1] + step * z, step))
            defect = (points[-2] - points[-1]) / step
            if (is_rounding := np.abs(defect) <= rounding).all():
                break
        used = np.where(is_rounding, z, z + defect)
        # Rounding in a long step spoils its point, and ever shorter steps mend that.
        for shorter in steps[steps < step][::-1]:
            points.append(self.prox(points[-1] + shorter * used, shorter))
        # Every point of the domain gives at most R*, so the largest value is the most accurate.
        # The last point must count, even if rounding has left it just outside.
        values = [
            dot(used, point) - self.value(point) + DOUBLE * dot(np.abs(z), np.abs(point))
            for point in (points[-1], *filter(self.in_domain, points[1:-1]))
        ]
        return used, max(values) if math.isfinite(values[0]) else math.inf, points[-1]

    def _prox_rounding(self, z: Array, y: Array) -> Array:
        """Return the rounding error of each entry of a subgradient near z that the prox yields.

        A prox that mixes entries, as a singular value decomposition does, spreads the rounding of
        the large ones to the small. A separable prox does not, and its entries may have units of
        their own. So an entry shares in the rounding of the whole only as far as it responds when
        each entry of z is changed by a tiny random fraction of itself.
        """
        step, change = _unit_step(z, y), np.random.default_rng(0).standard_normal(z.size)
        changed = z * (1 + math.sqrt(DOUBLE) * change)
        response = (
            np.abs(self.prox(y + step * changed, step) - self.prox(y + step * z, step)) / step
        )
        shared = np.minimum(response, ROUNDING_UNITS * DOUBLE * norm(z))
        # Nor does a slope count if even the longest step moves y by no more than its rounding.
        own = np.abs(z) + np.abs(y) / (step * CONJUGATE_STEPS[-1])
        return np.asarray(PROX_ROUNDING * own + shared)

    def dual_value(self, factor: float, z: Array, y: Array) -> tuple[float, Array | None]:
        """Return <g, y> - R*(g) for g = factor * z, which is the term's part of the dual objective.

        If g had to be moved, also return Psi^T times the move.
        """
        used, conjugate = self.conjugate(asked := factor * z, y)
        return dot(used, y) - conjugate, None if used is asked else self.psi.adjoint(used - asked)

    def estimated_dual_value(self, z: Array, y: Array) -> float:
        """Estimate the same from one proximal step, which finds a subgradient near z."""
        step = _unit_step(z, y)
        point = self.prox(y + step * z, step)
        return self.value(point) + dot(z + (y - point) / step, y - point)

    def into_dual_domain(self, z: Array, y: Array) -> Array:
        """Return about the nearest point to z at which R* is finite.

        That is the limit of the prox of R* as its step tends to zero.
        """
        step = 1 / (_unit_step(z, y) * CONJUGATE_STEPS[-1])
        return self.dual_prox(z + step * y, step)

    def likely_zeros(self, z: Array, threshold: float) -> Array:
        """Mark the entries of Psi u that z suggests are zero at the solution."""
        return np.zeros(z.size, bool)

    def minimiser(self, y: Array) -> Array | None:
        """Return a point near y at which R is least, or None if none is found.

        A minimiser is a point that the prox leaves where it is, however long the step.
        """
        step = norm(y) ** 2 / (abs(self.value(y)) or 1.0) / DOUBLE or 1.0
        point = self.prox(self.prox(y, step), step)
        point = np.where(np.abs(point) <= DOUBLE * np.abs(y), 0.0, point)
        return point if (self.prox(point, step) == point).all() else None


def _unit_step(z: Array, y: Array) -> float:
    """Return the step with which z moves y by its own length."""
    return (norm(y) or 1.0) / (norm(z) or 1.0)


@dataclass(eq=False)
class Norm(Penalty):
    """The sum of the Euclidean lengths of groups of entries. With groups of one, it is the l1 norm.

    Any weights are part of Psi. So R* is zero if each group of z lies in the unit ball, and
    infinite otherwise.
    """

    name: str
    psi: Transform
    #: y consists of this many equal parts, and a group takes the same place in each of them.
    components: int = 1
    #: Within a part, a group also spans these axes.
    group_axes: Axes = ()
    has_conjugate = has_dual_norm = True

    def value(self, y: Array) -> float:
        copies = math.prod(length for length, _ in self.group_axes)
        return float(self._group_lengths(y).sum(dtype=np.float64)) / copies

    def prox(self, y: Array, step: float) -> Array:
        return np.asarray(y - self._shortened(y, step))

    def times(self, factor: float) -> Self:
        return replace(self, psi=self.psi.times(factor))

    def _in_real_form(self, psi: Transform) -> Self:
        axes = [(length, 2 * stride) for length, stride in self.group_axes]
        return replace(self, psi=psi, group_axes=(*axes, (2, 1)))

    def dual_prox(self, z: Array, step: float) -> Array:
        return self._shortened(z, 1.0)

    def row_sizes(self, squares: Array) -> Array:
        return self._combined(squares.reshape(self.components, -1).max(axis=0), np.maximum)

    def l1_weights(self) -> PerEntry | None:
        return self.psi.selection_weights()

    def dual_norm(self, z: Array, y: Array) -> float:
        return float(self._group_lengths(z).max())

    def dual_value(self, factor: float, z: Array, y: Array) -> tuple[float, None]:
        return factor * dot(z, y), None  # The caller's factor keeps z in the unit balls.

    def estimated_dual_value(self, z: Array, y: Array) -> float:
        return dot(z, y)

    def into_dual_domain(self, z: Array, y: Array) -> Array:
        return self._shortened(z, 1.0)

    def likely_zeros(self, z: Array, threshold: float) -> Array:
        """Where a group of Psi u is not zero, z has length 1. So a shorter z suggests a zero."""
        return np.tile(self._group_lengths(z) < threshold, self.components)

    def minimiser(self, y: Array) -> Array:
        return np.zeros_like(y)

    @property
    def has_groups(self) -> bool:
        return self.components > 1 or bool(self.group_axes)

    def _combined(self, values: Array, combine: np.ufunc) -> Array:
        """Combine one part's values along the group axes, in place, and give each the result."""
        for axis in self.group_axes:
            channels = np.moveaxis(values.reshape(-1, *axis), 1, 0)
            total = reduce(combine, channels)
            for channel in channels:
                channel[...] = total
        return values

    def _group_lengths(self, y: Array) -> Array:
        """Return the length of the group that each entry of one part belongs to."""
        if not self.has_groups:
            return np.abs(y)
        parts = y.reshape(self.components, -1)
        squares = self._combined(np.einsum("ci,ci->i", parts, parts), np.add)
        return np.asarray(np.sqrt(squares, out=squares))

    def _shortened(self, y: Array, length: float) -> Array:
        """Project each group onto the ball of this radius."""
        if not self.has_groups:
            return y.clip(-length, length)
        excess = np.maximum(self._group_lengths(y) / length, 1)
        return np.ravel(y.reshape(self.components, -1) / excess)
