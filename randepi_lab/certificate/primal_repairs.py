"""Images that prove an upper bound on the optimum, and ways to get one from an iterate.

An image that misses the constraint, however slightly, proves nothing. On an ill-conditioned problem
its objective can lie far below the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..problem.equilibration import Scales
from ..problem.standard_form import StandardForm
from ..problem.terms.penalty import CONJUGATE_STEPS, Penalty
from ..support.checks import Array, PerEntry
from ..support.vectors import DOUBLE, ROUNDING_UNITS
from .least_squares import Effort, ScaledStack, Test, least_squares, within
from .parameters import ProofParameters
from .point import Primal


def meets_terms(primal: Primal) -> bool:
    """Say whether the image meets the constraints that users' terms impose, up to rounding."""
    return all(map(_nearly_in_domain, primal.problem.terms, primal.images))


def is_feasible(primal: Primal, scales: Scales, tol: float) -> bool:
    """Say whether the image meets the constraints, allowing for each measurement's rounding.

    Unless epsilon is itself no more than rounding, that allowance is limited to `tol` of it.
    """
    problem, length = primal.problem, primal.problem.fidelity.length
    if not meets_terms(primal) or primal.excess == math.inf:
        return False
    if not primal.excess:
        return True
    rounding = primal.rounding(scales)
    if problem.radius > length(rounding) and primal.misfit > (1 + tol) * problem.epsilon:
        return False
    return length(_beyond(primal.residual, rounding)) <= problem.radius


def is_clearly_feasible(primal: Primal, scales: Scales) -> bool:
    """Say whether the image would meet the data constraint even if all rounding went against it."""
    length = primal.problem.fidelity.length
    return length(primal.residual) + length(primal.rounding(scales)) <= primal.problem.radius


@dataclass(frozen=True)
class PrimalRepairs:
    """Each method moves an image by least squares, within its bounds, and returns the new one."""

    problem: StandardForm
    scales: Scales
    p: ProofParameters

    def made_feasible(self, primal: Primal, misfit: float, tol: float, effort: Effort) -> Primal:
        """Move the image the least distance that brings its misfit down to the one given."""
        problem, scales, fidelity = self.problem, self.scales, self.problem.fidelity
        # Unknowns on a bound, or at an l1 norm's zero, stay there unless the others do not suffice.
        radius, only_free = fidelity.radius(misfit), True
        for _ in range(self.p.repair_rounds):
            primal = self._with_positive_means(primal, effort)
            cannot_move = effort.is_spent or primal.excess == math.inf
            if cannot_move or not primal.excess or is_feasible(primal, scales, tol):
                break
            movable = _free(primal) if only_free else np.ones(primal.u.size, bool)
            stack = self._phi(fidelity.row_weights(primal.residual, scales.rows[-1]), movable)
            wanted = primal.residual * (radius / fidelity.length(primal.residual))
            done = self._fits(primal, wanted, (radius + problem.radius) / 2)
            u, reached = _moved(primal, stack, wanted - primal.residual, done, effort)
            primal = Primal.at(problem, u)
            if not (reached or only_free):
                break
            only_free = reached
        return primal

    def with_least_misfit(self, primal: Primal, effort: Effort) -> Primal:
        """Return the image or, if that has a lower misfit, its least-squares correction."""
        primal, problem = self._with_positive_means(primal, effort), self.problem
        stack = self._phi(problem.fidelity.row_weights(primal.residual, 1.0), _inside(primal))
        u, _ = _moved(primal, stack, -primal.residual, lambda miss: False, effort)
        return min(primal, Primal.at(problem, u), key=lambda point: point.misfit)

    def polished(self, primal: Primal, z: Sequence[Array], effort: Effort) -> Primal:
        """Solve Phi u = v together with (Psi u)_i = 0 wherever z is well inside its ball.

        Where the regulariser recovers an image exactly, this system is far better conditioned than
        Phi alone, and gives an exact fit in some hundreds of steps.
        """
        problem, threshold = self.problem, self.p.interior_length
        zeros = [term.likely_zeros(y, threshold) for term, y in zip(problem.terms, z, strict=True)]
        pairs = zip(self.scales.balanced_rows, [*zeros, np.ones(problem.shape[0])], strict=True)
        rows = [squares * used for squares, used in pairs]
        stack = ScaledStack(problem.maps, rows, self.scales.columns, _free(primal))
        fits = self._fits(primal, np.zeros(problem.shape[0]), 0.0)
        target = -np.concatenate([*primal.images, primal.residual])
        u, _ = _moved(primal, stack, target, lambda miss: fits(miss[stack.spans[-1]]), effort)
        return min(primal, Primal.at(problem, u), key=lambda point: point.misfit)

    def minimising_each_term(self, primal: Primal, effort: Effort) -> Primal | None:
        """Return the nearest image at which every term is least, to rounding, if one is found."""
        problem, scales, goals = self.problem, self.scales, []
        for term, y in zip(problem.terms, primal.images, strict=True):
            if (goal := term.minimiser(y)) is None:
                return None
            goals.append(goal)
        rows = [squares + np.zeros(y.size) for squares, y in zip(scales.rows, goals, strict=False)]
        negligible = ROUNDING_UNITS * DOUBLE * np.abs(primal.u)
        u = np.where(problem.l1_weights > 0, 0.0, primal.u).clip(*problem.bounds)
        for _ in range(self.p.repair_rounds):
            primal = Primal.at(problem, u)
            if not goals:
                return primal
            # An indicator is least anywhere in its set, so it need not be held at one point.
            pairs = zip(problem.terms, primal.images, strict=True)
            held = [
                not (term.is_indicator and term.in_domain(y) and not term.value(y))
                for term, y in pairs
            ]
            target = np.concatenate(goals) - np.concatenate(primal.images)
            target *= np.repeat(held, problem.heights)
            rounding = np.concatenate(
                [term.psi.precision * np.sqrt(term.psi.row_squares(u**2)) for term in problem.terms]
            )
            if within(ROUNDING_UNITS * rounding)(target):
                return primal
            if effort.is_spent:
                break
            used = [squares * is_held for squares, is_held in zip(rows, held, strict=True)]
            stack = ScaledStack(problem.maps[:-1], used, scales.columns, _free(primal))
            done = within(np.maximum(rounding, DOUBLE * np.abs(target).max()))
            u, _ = _moved(primal, stack, target, done, effort)
            # An entry that belongs at zero is left with the rounding error of its former value.
            u = np.where(np.abs(u) <= negligible, 0.0, u).clip(*problem.bounds)
        return None

    def _with_positive_means(self, primal: Primal, effort: Effort) -> Primal:
        """With Poisson counts, raise the means that are negative or nearly so.

        They are aimed as far above zero as the worst lay below it, so a rough solution is enough.
        """
        counts, scales = self.problem.fidelity.counts, self.scales
        raised = np.zeros(primal.residual.size, bool)
        for _ in range(self.p.repair_rounds):
            if counts is None or primal.excess < math.inf or effort.is_spent:
                break
            lengths = np.where(scales.row_lengths, scales.row_lengths, 1.0)
            means = counts + primal.residual
            margins = np.maximum(-(means / lengths).min() * lengths, primal.rounding(scales))
            raised |= means < margins
            stack = self._phi(raised * scales.rows[-1], _free(primal))
            shortfall = np.maximum(margins - means, 0)
            u, _ = _moved(primal, stack, shortfall, within(margins / 2), effort)
            primal = Primal.at(self.problem, u)
        return primal

    def _phi(self, row_weights: PerEntry, movable: Array) -> ScaledStack:
        rows = row_weights + np.zeros(self.problem.shape[0])
        return ScaledStack([self.problem.operator], [rows], self.scales.columns, movable)

    def _fits(self, primal: Primal, wanted: Array, radius: float) -> Test:
        """Return the test that the residual `wanted`, less what it misses, is within `radius`."""
        rounding, length = primal.rounding(self.scales) / 2, self.problem.fidelity.length
        return lambda miss: length(_beyond(wanted - miss, rounding)) <= radius


def _moved(
    primal: Primal, stack: ScaledStack, target: Array, done: Test, effort: Effort
) -> tuple[Array, bool]:
    """Move u so that the stacked maps change by `target`, until `done(what they still miss)`."""
    divisors = np.where(stack.row_scales, stack.row_scales, 1.0)
    products, scaled = (stack.forward, stack.adjoint), stack.row_scales * target
    x, reached = least_squares(*products, scaled, lambda rest: done(rest / divisors), effort)
    return (primal.u + stack.unknowns(x)).clip(*primal.problem.bounds), reached


def _inside(primal: Primal) -> Array:
    """Mark the unknowns that are not on a bound."""
    lower, upper = primal.problem.bounds
    return (primal.u > lower) & (primal.u < upper)


def _free(primal: Primal) -> Array:
    """Mark the unknowns that are neither on a bound nor held at zero by an l1 weight."""
    return np.asarray(_inside(primal) & ((primal.u != 0) | (primal.problem.l1_weights == 0)))


def _nearly_in_domain(term: Penalty, y: Array) -> bool:
    """A point that a long proximal step hardly moves is a minimiser, so it is in the domain."""
    if term.in_domain(y):
        return True
    moved = np.abs(y - term.prox(y, CONJUGATE_STEPS[-1])).max()
    return bool(moved <= ROUNDING_UNITS * DOUBLE * np.abs(y).max()) and term.value(y) < math.inf


def _beyond(residual: Array, rounding: Array) -> Array:
    """Return the part of each entry that rounding does not explain."""
    return np.asarray(residual - residual.clip(-rounding, rounding))
