"""The checked record of a problem, which is all that a solver reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .fidelity import Fidelity
from .operators import Operator
from .terms import Penalty


class Bounds(NamedTuple):
    """Both hold one entry, or both hold an entry for each unknown."""

    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardForm:
    """Minimise the sum of the terms, with misfit(operator u - target) <= epsilon and u in bounds.

    The user's weights are part of `operator` and `target`, and a masked target is zero.
    """

    operator: Operator
    target: Array
    terms: Sequence[Penalty]
    bounds: Bounds
    fidelity: Fidelity
    epsilon: float
    image_shape: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def radius(self) -> float:
        """The bound on the residual's norm."""
        return float(self.epsilon ** (1 / self.fidelity.power))

    @property
    def has_gap(self) -> bool:
        return all(term.has_conjugate for term in self.terms)

    def objective(self, u: Array) -> float:
        return sum(term.value(term.psi.forward(u)) for term in self.terms)

    def residual(self, u: Array) -> Array:
        return np.asarray(self.operator.forward(u) - self.target)

    def misfit(self, residual: Array) -> float:
        return float(np.float64(self.fidelity.norm(residual)) ** self.fidelity.power)

    def psi_adjoint(self, z: Sequence[Array]) -> Array:
        """Return Psi^T z, summed over the terms."""
        return np.asarray(sum(term.psi.adjoint(y) for term, y in zip(self.terms, z, strict=True)))

    def zero_z(self) -> list[Array]:
        """Return a dual variable of zeros for each term."""
        return [np.zeros(term.psi.forward(np.zeros(self.shape[1])).size) for term in self.terms]
