"""The linear map Psi of a term R(Psi u)."""

import math
from functools import cached_property

import numpy as np

from ..support.checks import Array, PerEntry
from ..support.vectors import DOUBLE, dot, norm
from .channels import Channels
from .kernels.differences import add_adjoint, differences
from .linear_maps import Leading, Operator
from .norms import spectral_norm
from .probing import probed_squares
from .structure import tolerance
from .wrapping import real_form


class Transform:
    """The map Psi u = weight * (operator u). An operator of None stands for the identity."""

    def __init__(self, operator: Operator | None, weight: PerEntry = 1.0) -> None:
        self.operator, self.weight = operator, weight
        #: The number of unknowns, if the map fixes it.
        self.size = operator.shape[1] if operator else None
        #: The shape of the unknowns and their axis of colours, if the map knows them.
        self.shape: tuple[int, ...] | None = None
        self.channel_axis: int | None = None
        #: Whether each entry of Psi u depends on the same entry of u alone.
        self.is_diagonal = not operator
        self.precision = operator.precision if operator else DOUBLE
        self._is_unweighted = isinstance(weight, float) and weight == 1
        if isinstance(weight, np.ndarray):
            self._expect(weight.size, "weight")

    def _expect(self, count: int, name: str) -> None:
        """Note that the operator's output, or else u itself, must have `count` entries."""
        known = self.operator.shape[0] if self.operator else self.size
        if known not in (None, count):
            raise ValueError(f"{name} has {count} entries, but the rest of the term has {known}")
        self.size = self.size or count

    def times(self, factor: float) -> "Transform":
        return Transform(self.operator, factor * self.weight)

    def real_form(self, complex_unknown: bool) -> "Transform":
        """Return the same map for complex values, which it gives as pairs of reals."""
        return Transform(*self._real_form_parts(complex_unknown))

    def _real_form_parts(self, complex_unknown: bool) -> tuple[Operator | None, PerEntry]:
        operator = self.operator and real_form("operator", self.operator, complex_unknown)
        return operator, self.weight if isinstance(self.weight, float) else self.weight.repeat(2)

    def forward(self, u: Array) -> Array:
        signal = self._signal(u)
        is_new = not np.may_share_memory(signal, u)  # The caller may write into the result.
        return signal if self._is_unweighted and is_new else self.weight * signal

    def adjoint(self, z: Array) -> Array:
        if self._is_unweighted and self.operator:
            return self.operator.adjoint(z)
        return self._unknowns(self.weight * z)

    def row_squares(self, factors: Array) -> Array:
        """Do what the method of this name does in `Operator`."""
        return self.weight**2 * (self.operator.row_squares(factors) if self.operator else factors)

    def column_squares(self, factors: Array) -> Array:
        """Do what the method of this name does in `Operator`."""
        factors = self.weight**2 * factors
        return self.operator.column_squares(factors) if self.operator else factors

    def selection_weights(self) -> PerEntry | None:
        """Return c if the l1 norm of Psi u is known to be sum_j c_j |u_j|."""
        if not self.operator:
            return self.weight
        if not self.operator.is_selection:
            return None
        return self.adjoint(np.sign(self.operator.forward(np.ones(self.operator.shape[1]))))

    def _signal(self, u: Array) -> Array:
        return self.operator.forward(u) if self.operator else u

    def _unknowns(self, signal: Array) -> Array:
        return self.operator.adjoint(signal) if self.operator else signal

    @cached_property
    def frame_bound(self) -> float | None:
        """The c for which Psi^T Psi = c I, if Psi is a tight frame, as most wavelets are."""
        if not self.operator:
            return None
        probe = np.random.default_rng(0).uniform(-1, 1, self.operator.shape[1])
        image = self.adjoint(self.forward(probe))
        bound = dot(image, probe) / dot(probe, probe)
        return (
            bound if norm(image - bound * probe) < tolerance(self.precision) * norm(image) else None
        )

    @cached_property
    def norm(self) -> float:
        """An upper estimate of the largest singular value."""
        if self.frame_bound:
            return math.sqrt(self.frame_bound)
        height = self.forward(np.zeros(self.size or 1)).size
        return spectral_norm(self.forward, self.adjoint, height, rtol=1e-4)


class Gradient(Transform):
    """Weighted forward differences of (operator u). Its output holds one axis after another."""

    def __init__(
        self,
        channels: Channels,
        axes: tuple[int, ...],
        operator: Operator | None,
        weight: PerEntry,
        slopes: Array,
    ) -> None:
        """`slopes` has a factor for the differences along each of `axes`: one over its spacing."""
        super().__init__(operator, weight)
        self.channels, self.axes, self.slopes, self.is_diagonal = channels, axes, slopes, False
        self.sides = shape = channels.sides
        self._expect(math.prod(shape), "shape")
        if not operator:
            self.shape, self.channel_axis = shape, next(iter(channels.axes), None)
        #: The number of entries in the signal whose differences are taken.
        self.count = math.prod(shape)
        #: Whether that signal is simply the first `count` entries of u.
        self.is_direct = not operator or isinstance(operator, Leading)
        #: The length and the stride of each axis in the flattened signal.
        self.lines = np.array([(shape[axis], math.prod(shape[axis + 1 :])) for axis in axes])

    def times(self, factor: float) -> "Gradient":
        return Gradient(self.channels, self.axes, self.operator, factor * self.weight, self.slopes)

    def real_form(self, complex_unknown: bool) -> "Gradient":
        operator, weight = self._real_form_parts(complex_unknown)
        return Gradient(self.channels.with_parts(), self.axes, operator, weight, self.slopes)

    def forward(self, u: Array) -> Array:
        signal = np.require(self._signal(u), np.float64, ("C", "W"))
        return differences(signal, self.lines, self.slopes, self.weight).ravel()

    def adjoint(self, z: Array) -> Array:
        rows = self.by_axis(np.require(z, np.float64, ("C", "W")))
        add_adjoint(out := np.zeros(self.count), rows, self.lines, self.slopes, self.weight)
        return self._unknowns(out)

    def row_squares(self, factors: Array) -> Array:
        if not self.is_direct:
            return probed_squares(self.forward, factors)
        out = np.zeros((len(self.axes), self.count))
        for k, row in enumerate(out):
            lines = self._along(k, self._signal(factors))
            np.add(lines[:, 1:], lines[:, :-1], out=self._along(k, row)[:, :-1])
            row *= (self.slopes[k] * self.weight) ** 2
        return out.ravel()

    def column_squares(self, factors: Array) -> Array:
        if not self.is_direct:
            return probed_squares(self.adjoint, factors)
        out = np.zeros(self.count)
        for k, row in enumerate(factors.reshape(len(self.axes), -1)):
            squares = self._along(k, (self.slopes[k] * self.weight) ** 2 * row)[:, :-1]
            self._along(k, out)[:, :-1] += squares
            self._along(k, out)[:, 1:] += squares
        return self._unknowns(out)

    def selection_weights(self) -> None:
        return None

    @cached_property
    def frame_bound(self) -> None:
        """Differences are never a tight frame, since a constant signal has none."""

    def by_axis(self, z: Array) -> Array:
        """Return z with a row for each axis, and zeros at the far edges, where no difference is."""
        rows = z.reshape(len(self.axes), -1)
        if any(self._along(k, row)[:, -1].any() for k, row in enumerate(rows)):
            rows = rows.copy()
            for k, row in enumerate(rows):
                self._along(k, row)[:, -1] = 0
        return rows

    def _along(self, k: int, signal: Array) -> Array:
        """Return a view of a flat signal whose middle axis is the k-th of `axes`."""
        return signal.reshape(-1, *self.lines[k])

    @cached_property
    def norm(self) -> float:
        if not (self.is_direct and isinstance(self.weight, float)):
            return super().norm
        # The differences of n entries have the norm 2 cos(pi / 2n), which must be zero for n = 1.
        norms = 2 * np.cos(np.pi / 2 / self.lines[:, 0]).round(15)
        return float(self.weight) * math.hypot(*(self.slopes * norms))
