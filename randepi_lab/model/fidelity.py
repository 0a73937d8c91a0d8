"""The two data constraints, misfit(Phi u - v) <= epsilon, behind one interface."""

import math

import numpy as np

from .. import projections
from ..support.checks import Array
from ..support.vectors import dot, norm


class SquaredL2:
    """misfit(r) = |r|^2."""

    name, power = "l2", 2
    #: The mean misfit of one standard normal sample.
    noise_misfit = 1.0
    norm = dual_norm = staticmethod(norm)
    ball = staticmethod(projections.ball)
    epigraph = staticmethod(projections.squared_distance_epigraph)

    @staticmethod
    def natural_scale(epsilon: float, rows: int, n_blocks: int) -> float:
        """The epigraph's scale that gives it slope 1 where an average block meets its budget."""
        return 2 * math.sqrt(epsilon / n_blocks)

    @staticmethod
    def budget_price(multiplier: float, epsilon: float, scale: float) -> float:
        """-zeta at a solution whose w has dual norm `multiplier`."""
        return multiplier * scale / (2 * math.sqrt(epsilon)) if epsilon else 0.0

    @staticmethod
    def best_multiple(x: Array, v: Array) -> float:
        """The number c with the least misfit(c x - v), for x != 0."""
        return dot(x / norm(x), v) / norm(x)


class AbsoluteL1:
    """misfit(r) = |r|_1. The members mean what they do in `SquaredL2`."""

    name, power = "l1", 1
    noise_misfit = math.sqrt(2 / math.pi)
    ball = staticmethod(projections.l1_ball)
    epigraph = staticmethod(projections.l1_epigraph)

    @staticmethod
    def norm(r: Array) -> float:
        return float(np.abs(r).sum())

    @staticmethod
    def dual_norm(w: Array) -> float:
        return float(np.abs(w).max())

    @staticmethod
    def natural_scale(epsilon: float, rows: int, n_blocks: int) -> float:
        return math.sqrt(rows / n_blocks) if epsilon else 0.0

    @staticmethod
    def budget_price(multiplier: float, epsilon: float, scale: float) -> float:
        return multiplier * scale

    @staticmethod
    def best_multiple(x: Array, v: Array) -> float:
        seen = x != 0
        ratios, weights = v[seen] / x[seen], np.abs(x[seen])
        return float(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf"))


Fidelity = SquaredL2 | AbsoluteL1
FIDELITIES: dict[str, Fidelity] = {"l2": SquaredL2(), "l1": AbsoluteL1()}
