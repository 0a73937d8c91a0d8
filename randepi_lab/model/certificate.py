"""How far a primal-dual point is from solving a problem.

Weak duality gives, for any z and w with t = Psi^T z + Phi^T w, a lower bound on the optimum:

    D = -R*(z) - <w, v> - radius |w|_* + min over the box of <t, u>.

With z = 0 the same sum bounds the least misfit that any image has, which proves infeasibility.
Where a bound is infinite, D is finite only if t has the right sign there, so (z, w) is repaired.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ..support.checks import Array
from ..support.vectors import dot, norm
from .blocks import LinearMap
from .form import StandardForm
from .terms import Penalty

#: What a repair leaves over is charged as if infinite bounds were this many times max |u|.
REACH = 1e4
#: An optimum below this part of the regulariser's value on noise counts as zero.
NEGLIGIBLE = 1e-6


@dataclass
class Certificate:
    objective: float
    misfit: float
    violation: float
    #: The relative duality gap or, if a term has no conjugate, the largest relative residual.
    optimality: float
    #: No image has a smaller misfit than this.
    misfit_floor: float

    @property
    def error(self) -> float:
        return float(np.max([self.violation, self.optimality]))


class Point:
    """A float64 primal-dual point, with its residual Phi u - v and its Phi^T w.

    The two products are computed from the user's operator unless they are given.
    """

    def __init__(
        self,
        problem: StandardForm,
        u: Array,
        z: Sequence[Array],
        w: Array,
        products: tuple[Array, Array] | None = None,
    ) -> None:
        self.problem, self.u, self.z, self.w = problem, u, z, w
        self.residual, self.back = products or (problem.residual(u), problem.operator.adjoint(w))
        self.t = self.back + problem.psi_adjoint(z)
        self.objective = problem.objective(u)
        signs = np.random.default_rng(0).integers(2, size=u.size) * 2 - 1
        noise = abs(problem.objective(signs * u))
        self.size = max(abs(self.objective), NEGLIGIBLE * noise if noise < math.inf else 0)
        self.unbounded = np.broadcast_to(
            np.isinf(problem.bounds.upper - problem.bounds.lower), u.shape
        )
        #: The size of an image's entries, also where u is still zero.
        self.extent = float(np.abs(u).max())
        if not self.extent and self.back.any():
            self.extent = norm(problem.target) * norm(w) / norm(self.back)

    def estimate(self) -> Certificate:
        """Judge the point cheaply. This is a proof only if all bounds are finite."""
        return self._judge(self._lower_bound(self.z, self.w, self.t, 2), self._floor(self.w, 2))

    def certify(self, tol: float) -> Certificate:
        """Judge the point rigorously, trying dearer repairs only where they may decide."""
        hope, problem = self.estimate(), self.problem
        if not self.unbounded.any():
            return hope
        bound = floor = -math.inf
        if problem.has_gap:
            w = self._shifted(self.t)
            bound = self._lower_bound(self.z, w, self.t - self.back + self._back(w), REACH)
            error = self._judge(bound, 0).error
            # Solving costs about a hundred products. On a large problem, a few more epochs are
            # the cheaper way to close what is only a small shortfall.
            cheap = problem.operator.work < 1e6 and hope.error <= 0.1
            if error > tol and (cheap or (hope.error <= tol and error >= min(30 * tol, 1))):
                z, w = self._solved(self.t, problem.terms)
                t = problem.psi_adjoint(z) + self._back(w)
                bound = max(bound, self._lower_bound(z, w, t, REACH))
        if hope.misfit_floor > problem.epsilon:
            floor = self._floor(self._shifted(self.back), REACH)
            if floor <= problem.epsilon:
                floor = max(floor, self._floor(self._solved(self.back, [])[1], REACH))
        return self._judge(bound, max(floor, 0.0))

    def _judge(self, bound: float, floor: float) -> Certificate:
        problem, fidelity = self.problem, self.problem.fidelity
        length, misfit = fidelity.norm(self.residual), problem.misfit(self.residual)
        if problem.epsilon:
            violation = max(misfit / problem.epsilon - 1, 0.0)
        else:
            violation = _ratio(length, fidelity.norm(problem.target))
        if not problem.has_gap:
            return Certificate(self.objective, misfit, violation, self._residuals(), floor)
        # A point just outside the constraint can lie below the optimum, by about this much.
        owed = fidelity.dual_norm(self.w) * max(length - problem.radius, 0.0)
        if problem.epsilon and violation > 1e-12 and not self.w.any():
            owed = math.inf
        gap = max(self.objective + owed, bound) - min(self.objective, bound)
        gap = _ratio(gap, max(self.size, abs(bound))) if math.isfinite(gap) else 1.0
        return Certificate(self.objective, misfit, violation, min(gap, 1.0), floor)

    def _back(self, w: Array) -> Array:
        return self.back if w is self.w else self.problem.operator.adjoint(w)

    def _support(self, w: Array, t: Array, reach: float) -> float:
        """Return min over the box of <t, u> - <w, v>, less what rounding could add to it."""
        far = reach * self.extent
        corner = np.where(t > 0, self.problem.bounds.lower, self.problem.bounds.upper)
        corner = np.where(np.isinf(corner), np.copysign(far, corner), corner)
        rounding = 1e-15 * dot(np.abs(w), np.abs(self.problem.target))
        return dot(t, corner) - dot(w, self.problem.target) - rounding

    def _lower_bound(self, z: Sequence[Array], w: Array, t: Array, reach: float) -> float:
        problem = self.problem
        if not problem.has_gap:
            return -math.inf
        linear = self._support(w, t, reach) - problem.radius * problem.fidelity.dual_norm(w)

        def value(factor: float) -> float:
            pairs = zip(problem.terms, z, strict=True)
            return factor * linear - sum(term.conjugate(factor * part) for term, part in pairs)

        best = value(1.0)
        if best == -math.inf:
            # Shrink the dual point into the conjugate's domain: bisect on the excess's exponent.
            outside, inside = -53.0, 11.0
            for _ in range(10):
                middle = (outside + inside) / 2
                if (trial := value(1 / (1 + 2**middle))) > -math.inf:
                    inside, best = middle, trial
                else:
                    outside = middle
        return max(best, value(0.0))

    def _floor(self, w: Array, reach: float) -> float:
        fidelity = self.problem.fidelity
        support = max(self._support(w, self._back(w), reach), 0.0)
        return _ratio(support, fidelity.dual_norm(w)) ** fidelity.power

    def _shifted(self, t: Array) -> Array:
        """Add enough of Phi 1 to w to make t >= 0, which suits Phi >= 0 with u >= 0."""
        if np.isinf(self.problem.bounds.lower).any():
            return self.w
        ones = self.problem.operator.forward(np.ones(t.size))
        gain = self._back(ones)
        usable = self.unbounded & (gain > 0)
        return np.asarray(self.w + (-t[usable] / gain[usable]).max(initial=0.0) * ones)

    def _solved(self, t: Array, terms: Sequence[Penalty]) -> tuple[list[Array], Array]:
        """Make the least change to w, and to these terms' z, that cancels the unbounded t."""
        wrong = np.where(self._held(t) | ~self.unbounded, 0, t)
        # Entries that press firmly on a finite bound may change freely.
        watched = self.unbounded & (np.abs(t - wrong) <= 30 * np.abs(wrong).max())
        if not wrong.any():
            return list(self.z), self.w
        # Each map is scaled to about norm 1: noise brings out a derivative's, ones a projector's.
        probes = np.random.default_rng(0).standard_normal(t.size), np.ones(t.size)
        maps: list[LinearMap] = [*(term.psi for term in terms), self.problem.operator]
        images = [max(map(part.forward, probes), key=norm) for part in maps]
        scales = [math.sqrt(t.size) / norm(image) if image.any() else 0.0 for image in images]
        ends = np.cumsum([image.size for image in images])

        def changes(x: Array) -> list[Array]:
            return [s * part for s, part in zip(scales, np.split(x, ends[:-1]), strict=True)]

        def spread(y: Array) -> Array:
            masked = watched * y
            return np.concatenate(changes(np.concatenate([part.forward(masked) for part in maps])))

        def gather(x: Array) -> Array:
            return np.asarray(
                watched * sum(m.adjoint(c) for m, c in zip(maps, changes(x), strict=True))
            )

        system = LinearOperator((t.size, int(ends[-1])), gather, spread, dtype=float)
        unit = norm(wrong)
        solution = lsqr(system, -wrong / unit, atol=1e-12, btol=1e-7, conlim=0, iter_lim=400)[0]
        *z_changes, w_change = changes(unit * solution)
        z = [part + change for part, change in zip(self.z[: len(terms)], z_changes, strict=True)]
        return z, self.w + w_change

    def _held(self, t: Array) -> Array:
        """Say where a bound stops u from moving along -t."""
        return np.where(
            t > 0, self.u <= self.problem.bounds.lower, self.u >= self.problem.bounds.upper
        )

    def _residuals(self) -> float:
        """Return the largest relative defect in the optimality conditions."""
        problem = self.problem
        pull = sum(norm(term.psi.adjoint(z)) for term, z in zip(problem.terms, self.z, strict=True))
        # At an optimum of zero every force vanishes, so they are measured against a floor.
        force = max(pull, norm(self.back), _ratio(self.size, norm(self.u)))
        defects = [_ratio(norm(np.where(self._held(self.t), 0, self.t)), force)]
        slack = problem.radius * problem.fidelity.dual_norm(self.w) - dot(self.w, self.residual)
        defects.append(_ratio(abs(slack), self.size or force * norm(self.u)))
        for term, z in zip(problem.terms, self.z, strict=True):
            y = term.psi.forward(self.u)
            length = max(norm(y), 1e-3 * term.psi.norm * norm(self.u))
            if length:
                step = (norm(z) or force or 1.0) / length
                defects.append(norm(term.dual_prox(z + step * y, step) - z) / (step * length))
            elif not z.any():  # Zero must then be a minimiser of the term.
                defects.append(float(term.dual_prox(z, 1.0).any()))
        return float(np.max(defects))


def _ratio(part: float, whole: float) -> float:
    """Divide, with 0 / 0 = 0 and otherwise x / 0 = 1: a relative error with no reference."""
    return part / whole if whole else float(part != 0)
