"""A term that is made from a user's own functions."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...operators.transforms import Transform
from ...support.checks import Array
from ...support.vectors import SINGLE, as_complex, as_pairs
from .penalty import Norm, Penalty


@dataclass(eq=False)
class Custom(Penalty):
    """A multiple of a user's own function. It is always handed copies, in float64 or complex128.

    A function that returns True or False is an indicator, as in PyProximal. It is a constraint that
    the iterates meet only in the limit, so it adds nothing to the objective.
    """

    psi: Transform
    user_value: Callable[[Array], float]
    user_prox: Callable[[Array, float], Array]
    user_conjugate: Callable[[Array], float] | None
    #: The term is this positive multiple of the user's function.
    factor: float = 1.0
    #: Whether y holds pairs of reals, which the user's functions take as complex numbers.
    is_complex: bool = False
    #: The user's prox may break down at a longer step than this. See `prox`.
    long_step: float = math.inf
    not_convex: str | None = None
    name, is_user_defined = "custom term", True

    def __post_init__(self) -> None:
        self.has_conjugate = self.user_conjugate is not None

    def value(self, y: Array) -> float:
        value = self.user_value(self._argument(y))
        return 0.0 if _is_flag(value) else self.factor * _extended_real(value)

    def in_domain(self, y: Array) -> bool:
        value = self.user_value(self._argument(y))
        return bool(value) if _is_flag(value) else True

    def extended_value(self, y: Array) -> float:
        """Return R(y) as convex analysis has it: infinite where an indicator returns False."""
        return self.factor * _extended_real(self.user_value(self._argument(y)))

    def prox(self, y: Array, step: float) -> Array:
        """Call the user's prox or, if it fails at a very long step, extrapolate from shorter ones.

        Proofs take steps so long that a matrix such as I + step A^T A can be singular to rounding.
        """
        step = self.factor * float(step)
        if step <= self.long_step:
            return self._user_prox(y, step)
        with (
            suppress(ValueError, ArithmeticError, RuntimeError, Warning),
            warnings.catch_warnings(action="error"),
        ):
            if np.isfinite(point := self._user_prox(y, step)).all():
                return point
        # The answer is the fixed point of the map below. Where R curves, two calls reach it. Where
        # R is flat, each call goes the same small part of the way, so a third shows the rest. The
        # result x makes (y - x) / step an exact subgradient of R, which is what proofs rest on.
        part, point = self.long_step / step, np.zeros(y.size)
        for _ in range(3):
            previous, point = point, self._user_prox(point + part * (y - point), self.long_step)
        return np.asarray(previous + (point - previous) / part)

    def _user_prox(self, y: Array, step: float) -> Array:
        given = self._argument(y)
        point = np.asarray(self.user_prox(given, step))
        if point.size != given.size:
            raise ValueError(f"prox returned {point.size} values for a vector of {given.size}")
        return as_pairs(point) if self.is_complex else _real(point, "prox of a real vector").ravel()

    def conjugate(self, z: Array, y: Array) -> tuple[Array, float]:
        if self.user_conjugate:
            value = self.user_conjugate(self._argument(z) / self.factor)
            return z, self.factor * _extended_real(value)
        return super().conjugate(z, y)

    def times(self, factor: float) -> Penalty:
        if not factor:
            return Norm(self.name, self.psi.times(0.0))
        return replace(self, factor=factor * self.factor)

    def _in_real_form(self, psi: Transform) -> "Custom":
        return replace(self, psi=psi, is_complex=True)

    def _argument(self, y: Array) -> Array:
        copy = y.astype(np.float64)
        return as_complex(copy) if self.is_complex else copy


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _extended_real(value: Any) -> float:
    """Return a function's value as a float. An indicator's True is 0, and its False is infinite."""
    if _is_flag(value):
        return 0.0 if value else math.inf
    return float(_real(value, "value"))


def _real(values: Any, name: str) -> Any:
    """Drop imaginary parts that are only rounding, such as vdot(y, y) or an inverse FFT leaves."""
    if not np.iscomplexobj(values):
        return values
    if np.abs(values.imag).max() > math.sqrt(SINGLE) * np.abs(values.real).max():
        raise ValueError(f"a Term must have a real {name}, got {np.ravel(values)[0]}")
    return values.real
