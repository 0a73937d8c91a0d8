"""Regularisation terms R(Psi u)."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array
from ..tuned import updates
from .blocks import spectral_norm
from .operators import as_operator


class Regularizer:
    """A sum of terms. Regularisers add: `TV(shape) + L1()`."""

    def __init__(self, terms: Sequence["_Term"]) -> None:
        self._terms = list(terms)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        return Regularizer(self._terms + other._terms)

    def __call__(self, u: ArrayLike) -> float:
        """Evaluate the regulariser."""
        flat = np.asarray(u, dtype=np.float64).ravel()
        return sum(term.value(term.forward(flat)) for term in self._terms)


class Term(Regularizer):
    """A convex term of your own, R(operator @ u).

    Parameters
    ----------
    function : callable
        `function(y)` returns R(y).
    prox : callable, optional
        `prox(y, step)` returns argmin R(x) + |x - y|^2 / (2 step). The default is
        `function.prox`, so a PyProximal operator can be passed alone.
    operator : matrix or linear operator, optional
        The default is the identity.
    conjugate : callable, optional
        `conjugate(z)` returns R*(z), which may be infinite. Without it there is no duality gap,
        and `solve` stops on residuals.
    """

    def __init__(
        self,
        function: Callable[[Array], float],
        prox: Callable[[Array, float], Array] | None = None,
        *,
        operator: Any = None,
        conjugate: Callable[[Array], float] | None = None,
    ) -> None:
        prox = prox or getattr(function, "prox", None)
        if not callable(function) or not callable(prox):
            raise ValueError("Term needs a callable function and a callable prox(y, step)")
        super().__init__([_Custom(function, prox, operator, conjugate)])


class L1(Regularizer):
    """The sum of weight * |operator @ u|.

    Parameters
    ----------
    operator : matrix or linear operator, optional
        The default is the identity.
    weight : float or array
        Non-negative; one number, or one for each row of the operator.
    """

    def __init__(self, operator: Any = None, *, weight: ArrayLike = 1.0) -> None:
        super().__init__([_Norm(operator, weight)])


class TV(Regularizer):
    """Total variation in one, two or three dimensions, with Neumann boundary.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal, which is flattened row by row.
    isotropic : bool
        Sum the length of the gradient, as one term. The default sums the absolute differences,
        as one term for each axis.
    weight : float or array
        Non-negative; one number, or one for each entry of the signal.
    operator : matrix or linear operator, optional
        Take the variation of `operator @ u`, such as one component of a decomposition.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        isotropic: bool = False,
        *,
        weight: ArrayLike = 1.0,
        operator: Any = None,
    ) -> None:
        sides = tuple(checks.integer("shape", side) for side in np.atleast_1d(shape).tolist())
        if not 1 <= len(sides) <= 3:
            raise ValueError(f"shape must have one, two or three sides, got {shape!r}")
        if np.ndim(weight) > 1 and np.shape(weight) != sides:
            raise ValueError(f"weight has shape {np.shape(weight)}, but the signal has {sides}")
        axes = range(len(sides))
        groups = [tuple(axes)] if isotropic else [(axis,) for axis in axes]
        super().__init__([_Variation(sides, group, operator, weight) for group in groups])


class _Term:
    """What a solver needs of one term: Psi, R, and the proximal map of R*."""

    name = "custom term"
    has_conjugate = True
    #: Whether `dual_step` is one kernel that releases the GIL.
    compiled = False

    def __init__(self, operator: Any) -> None:
        self.operator = None if operator is None else as_operator("operator", operator)
        #: The number of unknowns, if the term fixes it, and their shape, if it knows one.
        self.size = self.operator.shape[1] if self.operator else None
        self.shape: tuple[int, ...] | None = None

    def forward(self, u: Array) -> Array:
        return self.operator.forward(u) if self.operator else u

    def adjoint(self, z: Array) -> Array:
        return self.operator.adjoint(z) if self.operator else z

    def value(self, y: Array) -> float:
        raise NotImplementedError

    def conjugate(self, z: Array) -> float:
        raise NotImplementedError

    def dual_prox(self, z: Array, step: float) -> Array:
        raise NotImplementedError

    @cached_property
    def norm(self) -> float:
        height = self.forward(np.zeros(self.size or 1)).size
        return spectral_norm(self.forward, self.adjoint, height, rtol=1e-4)

    def dual_step(self, z: Array, u: Array, step: float, z_hat: Array) -> None:
        """Run lines 5 to 7 of Algorithm 1: update z, and add Psi^T (its change) to z_hat."""
        new = self.dual_prox(z + step * self.forward(u), step).astype(z.dtype, copy=False)
        z_hat += self.adjoint(new - z)
        z[:] = new


class _Custom(_Term):
    def __init__(self, function: Any, prox: Any, operator: Any, conjugate: Any) -> None:
        super().__init__(operator)
        self._function, self._prox, self._conjugate = function, prox, conjugate
        self.has_conjugate = conjugate is not None

    def value(self, y: Array) -> float:
        value = self._function(y.astype(np.float64))
        # PyProximal's indicator functions answer whether y is in the set. Such a constraint is
        # met in the limit and adds nothing to the objective.
        return 0.0 if isinstance(value, bool | np.bool_) else float(value)

    def conjugate(self, z: Array) -> float:
        return float(self._conjugate(z))

    def dual_prox(self, z: Array, step: float) -> Array:
        point = np.asarray(self._prox(z.astype(np.float64) / step, float(1 / step)))
        if point.size != z.size:
            raise ValueError(f"prox returned {point.size} values for a vector of {z.size}")
        return np.asarray(z - step * point.ravel())


class _Norm(_Term):
    """An l1 norm. The weight is part of Psi, so the dual set is always the unit ball."""

    name = "l1"

    def __init__(self, operator: Any, weight: ArrayLike) -> None:
        super().__init__(operator)
        weights = checks.real_array("weight", weight).ravel()
        if weights.size == 0 or (weights < 0).any():
            raise ValueError("weight must be non-negative")
        self.weight = float(weights[0]) if weights.size == 1 else weights
        if weights.size > 1:
            self._expect(weights.size, "weight")

    def _expect(self, count: int, name: str) -> None:
        """Note that the operator's output, or else u itself, must have `count` entries."""
        known = self.operator.shape[0] if self.operator else self.size
        if known not in (None, count):
            raise ValueError(f"{name} has {count} entries, but the rest of the term has {known}")
        self.size = self.size or count

    def forward(self, u: Array) -> Array:
        return self.weight * super().forward(u)

    def adjoint(self, z: Array) -> Array:
        return super().adjoint(self.weight * z)

    def magnitudes(self, y: Array) -> Array:
        return np.abs(y)

    def value(self, y: Array) -> float:
        return float(self.magnitudes(y).sum(dtype=np.float64))

    def conjugate(self, z: Array) -> float:
        return 0.0 if self.magnitudes(z).max() <= 1 else math.inf

    def dual_prox(self, z: Array, step: float) -> Array:
        return z.clip(-1, 1)


class _Variation(_Norm):
    """The summed length of the forward differences along some axes."""

    def __init__(
        self, shape: tuple[int, ...], axes: tuple[int, ...], operator: Any, weight: ArrayLike
    ) -> None:
        super().__init__(operator, weight)
        self._expect(math.prod(shape), "shape")
        self.name = f"TV along axis {axes[0]}" if len(axes) == 1 else "isotropic TV"
        self.shape = None if self.operator else shape
        self.lengths = np.array([shape[axis] for axis in axes])
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes])
        self._axes = list(zip(self.lengths.tolist(), self.strides.tolist(), strict=True))
        self.compiled = self.operator is None and isinstance(self.weight, float)

    def forward(self, u: Array) -> Array:
        signal = _Term.forward(self, u)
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
        return _Term.adjoint(self, out)

    def magnitudes(self, y: Array) -> Array:
        if len(self._axes) == 1:
            return np.abs(y)
        return np.asarray(np.sqrt(np.square(y.reshape(len(self._axes), -1)).sum(axis=0)))

    def dual_prox(self, z: Array, step: float) -> Array:
        return np.ravel(z.reshape(len(self._axes), -1) / np.maximum(self.magnitudes(z), 1))

    @cached_property
    def norm(self) -> float:
        if not self.compiled:
            return super().norm
        return float(self.weight) * math.hypot(*(2 * np.cos(np.pi / 2 / self.lengths).round(15)))

    def dual_step(self, z: Array, u: Array, step: float, z_hat: Array) -> None:
        weight: Any = self.weight
        if not self.compiled:
            super().dual_step(z, u, step, z_hat)
        elif len(self._axes) == 1:
            length, stride = self._axes[0]
            updates.difference_step(z, u, step, z_hat, stride, length, weight)
        else:
            updates.gradient_step(z, u, step, z_hat, self.strides, self.lengths, weight)
