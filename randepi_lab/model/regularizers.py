"""The regularisers that users write down. Solvers see them as `terms`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array, PerEntry
from .operators import Operator
from .terms import Custom, Gradient, Norm, Penalty, Transform
from .wrapping import as_operator


class Regularizer:
    """A sum of terms. Regularisers add: `TV(shape) + L1()`."""

    def __init__(self, terms: Sequence[Penalty]) -> None:
        self._terms = list(terms)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        return Regularizer(self._terms + other._terms)

    def __call__(self, u: ArrayLike) -> float:
        """Evaluate the regulariser."""
        flat = np.asarray(u, dtype=np.float64).ravel()
        return sum(term.value(term.psi.forward(flat)) for term in self._terms)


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
        `conjugate(z)` returns R*(z), which may be infinite. Without it `solve` evaluates the
        conjugate through the prox, which must then be exact, and reports no gap.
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
        super().__init__([Custom(Transform(_read_operator(operator)), function, prox, conjugate)])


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
        super().__init__([Norm("l1", Transform(_read_operator(operator), _read_weight(weight)))])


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
        axes, inner, weights = range(len(sides)), _read_operator(operator), _read_weight(weight)
        if isotropic and len(sides) > 1:
            terms = [Norm("isotropic TV", Gradient(sides, tuple(axes), inner, weights), len(axes))]
        else:
            terms = [
                Norm(f"TV along axis {axis}", Gradient(sides, (axis,), inner, weights))
                for axis in axes
            ]
        super().__init__(terms)


def terms_of(regularizer: Any) -> list[Penalty]:
    """Return the terms of a regulariser, or of a list of them."""
    parts = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
    if not parts or not all(isinstance(part, Regularizer) for part in parts):
        raise ValueError("regularizer must be a TV, an L1, a Term, or a list of them")
    return [term for part in parts for term in part._terms]


def _read_operator(operator: Any) -> Operator | None:
    return None if operator is None else as_operator("operator", operator)


def _read_weight(weight: ArrayLike) -> PerEntry:
    weights = checks.real_array("weight", weight).ravel()
    if weights.size == 0 or (weights < 0).any():
        raise ValueError("weight must be non-negative")
    return float(weights[0]) if weights.size == 1 else weights
