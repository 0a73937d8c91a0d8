"""Cancelling the dual infeasibility exactly, where that needs no solver.

Let e be the part of t = Psi^T z + Phi^T w that must go, and let A be one of the maps, with the dual
variable y. If A's columns are orthogonal, so that A^T A = diag(d), then

    y - A (e / d)

cancels e on every unknown that A reaches. That holds for the identity, a mask and a tight frame.

If A reaches only some unknowns, another map may have orthogonal columns on the rest. It goes first,
and A then cancels what it has left and added. This is back substitution in a triangular system. In
total generalised variation, the first-order term's z cancels e on the vector field, and w then
cancels it on the image.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..operators.structure import diagonal_of
from ..problem.standard_form import StandardForm
from ..support.checks import Array
from .duality import dual_infeasibility
from .point import Dual, Primal


class Pivot(NamedTuple):
    """One stage of a back substitution."""

    #: The map's place in `StandardForm.maps`.
    place: int
    #: d on the unknowns that this stage is for, and infinity on the others.
    divisors: Array


def substitutions(problem: StandardForm) -> list[list[Pivot]]:
    """Return the orders of maps that cancel e on all the unknowns. No two end alike.

    The one that ends with Phi comes first, because w has no ball that it could leave.
    """
    last_places = reversed(range(len(problem.maps)))
    return [order for last in last_places if (order := _order_ending_with(problem, last))]


def substituted(primal: Primal, dual: Dual, order: Sequence[Pivot]) -> Dual:
    """Return the point whose t is feasible. Its z may have left the conjugates' domains."""
    problem, dual = dual.problem, dual.checked()
    for place, divisors in order:
        duals = [*dual.z, dual.w]
        change = problem.maps[place].forward(dual_infeasibility(primal, dual.t) / divisors)
        duals[place] = duals[place] - change
        dual = Dual.at(problem, duals[:-1], duals[-1])
    return dual


def _order_ending_with(problem: StandardForm, last: int) -> list[Pivot]:
    """Build an order from its end. Return no pivots if it cannot cover all the unknowns."""
    order: list[Pivot] = []
    uncovered, candidates = np.ones(problem.shape[1], bool), [last]
    while uncovered.any():
        pivots = (_pivot(problem, place, uncovered) for place in candidates)
        if not (pivot := next(filter(None, pivots), None)):
            return []
        order.insert(0, pivot)
        uncovered &= np.isinf(pivot.divisors)
        used = [stage.place for stage in order]
        candidates = [place for place in reversed(range(len(problem.maps))) if place not in used]
    return order


def _pivot(problem: StandardForm, place: int, chosen: Array) -> Pivot | None:
    """Return a map as a pivot, if its chosen columns are orthogonal and not all zero."""
    part = problem.maps[place]

    def gram(x: Array) -> Array:
        return np.asarray(chosen * part.adjoint(part.forward(chosen * x)))

    d = diagonal_of(gram, chosen.size, problem.precision)
    return None if d is None else Pivot(place, np.where(d > 0, d, np.inf))
