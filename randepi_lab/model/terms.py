"""A term R(Psi u) as a solver sees it: a linear map Psi, and a function R with its prox."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..support.checks import Array, PerEntry
from ..support.vectors import DOUBLE, dot, norm
from .blocks import spectral_norm
from .operators import Leading, Operator
from .probing import probed_squares

#: The proximal steps that evaluate a missing conjugate, as multiples of |y| / |z|. The last brings
#: the defect of a bounded set's support function down to rounding.
CONJUGATE_STEPS = np.logspace(0, 16, 9)


class Transform:
    """Psi u = weight * (operator u), where no operator is the identity."""

    def __init__(self, operator: Operator | None, weight: PerEntry = 1.0) -> None:
        self.operator, self.weight = operator, weight
        #: The number of unknowns, if the map fixes it, and their shape, if it knows one.
        self.size = operator.shape[1] if operator else None
        self.shape: tuple[int, ...] | None = None
        self.precision = operator.precision if operator else DOUBLE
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

    def row_squares(self, factors: Array) -> Array:
        """As in `Operator`."""
        return self.weight**2 * (self.operator.row_squares(factors) if self.operator else factors)

    def column_squares(self, factors: Array) -> Array:
        """As in `Operator`."""
        factors = self.weight**2 * factors
        return self.operator.column_squares(factors) if self.operator else factors

    def selection_weights(self) -> PerEntry | None:
        """Return c if it is known that |Psi u|_1 = sum_j c_j |u_j|."""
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
        weight: PerEntry,
    ) -> None:
        super().__init__(operator, weight)
        self._expect(math.prod(shape), "shape")
        self.shape, self.sides, self.axes = None if operator else shape, shape, axes
        #: The signal's size, and whether it is the first so many unknowns as they are.
        self.count, self.direct = math.prod(shape), not operator or isinstance(operator, Leading)
        self.lengths = np.array([shape[axis] for axis in axes])
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes])
        self._lines = list(zip(self.lengths.tolist(), self.strides.tolist(), strict=True))

    def forward(self, u: Array) -> Array:
        return self._weighted(self._pairs(self._signal(u), np.subtract)).ravel()

    def adjoint(self, z: Array) -> Array:
        return self._unknowns(self._spread(self._weighted(self._by_axis(z)), np.subtract))

    def row_squares(self, factors: Array) -> Array:
        if not self.direct:
            return probed_squares(self.forward, factors)
        return (self.weight**2 * self._pairs(self._signal(factors), np.add)).ravel()

    def column_squares(self, factors: Array) -> Array:
        if not self.direct:
            return probed_squares(self.adjoint, factors)
        return self._unknowns(self._spread(self.weight**2 * self._by_axis(factors), np.add))

    def selection_weights(self) -> None:
        return None

    def entries(self) -> Array:
        """Return the weight of each difference, which is zero at the far edge."""
        return (self.weight * self._pairs(np.full(self.count, 0.5), np.add)).ravel()

    def _weighted(self, rows: Array) -> Array:
        return rows if isinstance(self.weight, float) and self.weight == 1 else self.weight * rows

    def _by_axis(self, z: Array) -> Array:
        return z.reshape(len(self.axes), -1)

    def _pairs(self, signal: Array, combine: np.ufunc) -> Array:
        """Return combine(next entry, this entry) along each axis, and zero at the far edge."""
        out = np.zeros((len(self.axes), signal.size), np.result_type(signal, np.float32))
        for row, axis in zip(out, self._lines, strict=True):
            lines = signal.reshape(-1, *axis)
            combine(lines[:, 1:], lines[:, :-1], out=row.reshape(lines.shape)[:, :-1])
        return out

    def _spread(self, rows: Array, combine: np.ufunc) -> Array:
        """Apply the adjoint of `_pairs`."""
        out: Array = np.zeros_like(rows[0])
        for row, axis in zip(rows, self._lines, strict=True):
            lines, flux = out.reshape(-1, *axis), row.reshape(-1, *axis)[:, :-1]
            combine(lines[:, :-1], flux, out=lines[:, :-1])
            lines[:, 1:] += flux
        return out

    @cached_property
    def norm(self) -> float:
        if not (self.direct and isinstance(self.weight, float)):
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
    def prox(self, y: Array, step: float) -> Array:
        """Return argmin R(x) + |x - y|^2 / (2 step)."""

    def admits(self, y: Array) -> bool:
        """Say whether y is in R's domain, where `value` does not show it."""
        return True

    @abstractmethod
    def minimiser(self, y: Array) -> Array | None:
        """Return a point near y at which R is least, if one is found."""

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
        squares = np.einsum("ci,ci->i", *[y.reshape(self.components, -1)] * 2)
        return np.asarray(np.sqrt(squares, out=squares))

    def value(self, y: Array) -> float:
        return float(self.magnitudes(y).sum(dtype=np.float64))

    def prox(self, y: Array, step: float) -> Array:
        return np.asarray(y - self._within(y, step))

    def dual_prox(self, z: Array, step: float) -> Array:
        return self._within(z, 1.0)

    def minimiser(self, y: Array) -> Array:
        return np.zeros_like(y)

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
        # A constraint is met in the limit and adds nothing to the objective. `admits` judges it.
        return 0.0 if isinstance(value, bool | np.bool_) else float(value)

    def admits(self, y: Array) -> bool:
        """Say whether y is in the set, if the function is one of PyProximal's indicators."""
        value = self._function(y.astype(np.float64))
        return bool(value) if isinstance(value, bool | np.bool_) else True

    def conjugate(self, z: Array, y: Array) -> tuple[Array, float]:
        """Return z, or a point as near it as rounding allows, and R* there.

        Without the user's conjugate, proximal steps from y maximise <z, p> - R(p). Each yields a
        subgradient g at its point p, where R*(g) = <g, p> - R(p) exactly. As the steps grow, g
        tends to the point nearest z at which R* is finite.
        """
        if self._conjugate:
            return z, float(self._conjugate(z.astype(np.float64)))
        point, unit = y, (norm(y) or 1.0) / (norm(z) or 1.0)
        for step in unit * CONJUGATE_STEPS:
            before, point = point, self.prox(point + step * z, step)
            defect = (before - point) / step
            if (np.abs(defect) <= DOUBLE * np.abs(z)).all():
                break
        rounding = DOUBLE * dot(np.abs(z), np.abs(point))
        return z + defect, dot(z + defect, point) - self.value(point) + rounding

    def minimiser(self, y: Array) -> Array | None:
        """A minimiser is a point that the prox leaves where it is, however long the step."""
        step = norm(y) ** 2 / (abs(self.value(y)) or 1.0) / DOUBLE or 1.0
        point = self.prox(self.prox(y, step), step)
        point = np.where(np.abs(point) <= DOUBLE * np.abs(y), 0.0, point)
        return point if (self.prox(point, step) == point).all() else None

    def prox(self, y: Array, step: float) -> Array:
        point = np.asarray(self._prox(y.astype(np.float64), float(step)))
        if point.size != y.size:
            raise ValueError(f"prox returned {point.size} values for a vector of {y.size}")
        return point.ravel()
