"""A term R(Psi u) as a solver sees it: a linear map Psi, and a function R with its prox."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..support.checks import Array
from .blocks import spectral_norm
from .operators import Operator

Weight = float | Array


class Transform:
    """Psi u = weight * (operator u), where no operator is the identity."""

    def __init__(self, operator: Operator | None, weight: Weight = 1.0) -> None:
        self.operator, self.weight = operator, weight
        #: The number of unknowns, if the map fixes it, and their shape, if it knows one.
        self.size = operator.shape[1] if operator else None
        self.shape: tuple[int, ...] | None = None
        if isinstance(weight, np.ndarray):
            self._expect(weight.size, "weight")

    def _expect(self, count: int, name: str) -> None:
        """Note that the operator's output, or else u itself, must have `count` entries."""
        known = self.operator.shape[0] if self.operator else self.size
        if known not in (None, count):
            raise ValueError(f"{name} has {count} entries, but the rest of the term has {known}")
        self.size = self.size or count

    def forward(self, u: Array) -> Array:
        return self.weight * self._signal(u)

    def adjoint(self, z: Array) -> Array:
        return self._unknowns(self.weight * z)

    def _signal(self, u: Array) -> Array:
        return self.operator.forward(u) if self.operator else u

    def _unknowns(self, signal: Array) -> Array:
        return self.operator.adjoint(signal) if self.operator else signal

    @cached_property
    def norm(self) -> float:
        height = self.forward(np.zeros(self.size or 1)).size
        return spectral_norm(self.forward, self.adjoint, height, rtol=1e-4)


class Gradient(Transform):
    """Weighted forward differences of (operator u) along some axes, one axis after another."""

    def __init__(
        self,
        shape: tuple[int, ...],
        axes: tuple[int, ...],
        operator: Operator | None,
        weight: Weight,
    ) -> None:
        super().__init__(operator, weight)
        self._expect(math.prod(shape), "shape")
        self.shape = None if operator else shape
        self.lengths = np.array([shape[axis] for axis in axes])
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes])
        self._axes = list(zip(self.lengths.tolist(), self.strides.tolist(), strict=True))
        #: Whether this is the same multiple of every difference of u itself.
        self.uniform = operator is None and isinstance(weight, float)

    def forward(self, u: Array) -> Array:
        signal = self._signal(u)
        out = np.zeros((len(self._axes), signal.size), np.result_type(signal, u))
        for row, axis in zip(out, self._axes, strict=True):
            lines = signal.reshape(-1, *axis)
            np.subtract(lines[:, 1:], lines[:, :-1], out=row.reshape(lines.shape)[:, :-1])
        return (self.weight * out).ravel()

    def adjoint(self, z: Array) -> Array:
        rows = self.weight * z.reshape(len(self._axes), -1)
        out = np.zeros_like(rows[0])
        for row, axis in zip(rows, self._axes, strict=True):
            lines, flux = out.reshape(-1, *axis), row.reshape(-1, *axis)[:, :-1]
            lines[:, :-1] -= flux
            lines[:, 1:] += flux
        return self._unknowns(out)

    @cached_property
    def norm(self) -> float:
        if not self.uniform:
            return super().norm
        return float(self.weight) * math.hypot(*(2 * np.cos(np.pi / 2 / self.lengths).round(15)))


class Penalty(ABC):
    """A convex function R, and the map `psi` whose image it is taken of."""

    name: str
    psi: Transform
    has_conjugate = True

    @abstractmethod
    def value(self, y: Array) -> float: ...

    @abstractmethod
    def conjugate(self, z: Array) -> float: ...

    @abstractmethod
    def prox(self, y: Array, step: float) -> Array:
        """Return argmin R(x) + |x - y|^2 / (2 step)."""

    def dual_prox(self, z: Array, step: float) -> Array:
        """Return the same of R's conjugate, by Moreau's identity."""
        return np.asarray(z - step * self.prox(z / step, 1 / step))


class Norm(Penalty):
    """The summed length of vectors with `components` entries, held one component after another.

    One component gives the l1 norm. Weights are part of Psi, so the dual set is the unit ball.
    """

    def __init__(self, name: str, psi: Transform, components: int = 1) -> None:
        self.name, self.psi, self.components = name, psi, components

    def magnitudes(self, y: Array) -> Array:
        if self.components == 1:
            return np.abs(y)
        return np.asarray(np.sqrt(np.square(y.reshape(self.components, -1)).sum(axis=0)))

    def value(self, y: Array) -> float:
        return float(self.magnitudes(y).sum(dtype=np.float64))

    def conjugate(self, z: Array) -> float:
        return 0.0 if self.magnitudes(z).max() <= 1 else math.inf

    def prox(self, y: Array, step: float) -> Array:
        return np.asarray(y - self._within(y, step))

    def dual_prox(self, z: Array, step: float) -> Array:
        return self._within(z, 1.0)

    def _within(self, y: Array, length: float) -> Array:
        """Shorten each vector to at most `length`."""
        if self.components == 1:
            return y.clip(-length, length)
        return np.ravel(y.reshape(self.components, -1) / np.maximum(self.magnitudes(y) / length, 1))


class Custom(Penalty):
    """A user's own function. It is always handed float64 copies."""

    name = "custom term"

    def __init__(
        self,
        psi: Transform,
        function: Callable[[Array], float],
        prox: Callable[[Array, float], Array],
        conjugate: Callable[[Array], float] | None,
    ) -> None:
        self.psi, self._function, self._prox, self._conjugate = psi, function, prox, conjugate
        self.has_conjugate = conjugate is not None

    def value(self, y: Array) -> float:
        value = self._function(y.astype(np.float64))
        # PyProximal's indicator functions answer whether y is in the set. Such a constraint is
        # met in the limit and adds nothing to the objective.
        return 0.0 if isinstance(value, bool | np.bool_) else float(value)

    def conjugate(self, z: Array) -> float:
        return float(self._conjugate(z.astype(np.float64))) if self._conjugate else math.inf

    def prox(self, y: Array, step: float) -> Array:
        point = np.asarray(self._prox(y.astype(np.float64), float(step)))
        if point.size != y.size:
            raise ValueError(f"prox returned {point.size} values for a vector of {y.size}")
        return point.ravel()
