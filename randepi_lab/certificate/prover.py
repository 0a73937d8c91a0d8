"""What a primal-dual point proves.

The optimum is at most the objective of any feasible image, and at least the dual objective of any
dual point. If the two are close, the image is proved nearly optimal. With the regularisers left
out, a positive dual objective proves instead that no image is feasible. The constraints
that users' terms impose stay in for that proof, as the indicators of their domains.

An iterate is usually slightly infeasible on both sides, so `primal_repairs` and `dual_repairs`
propose better points near it, and so does `feasibility` if users' terms impose constraints.
Every proposal is judged from new products.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..problem.equilibration import Scales, equilibrate
from ..problem.result import Certificate
from ..problem.standard_form import StandardForm
from ..problem.terms.constraints import Domain
from ..support.checks import Array
from ..support.vectors import ROUNDING_UNITS, dot, norm
from .dual_repairs import DualRepairs
from .duality import dual_objective, estimated_dual_objective
from .feasibility import least_violation
from .gap import infeasibility_penalty, ratio, relative_gap
from .least_squares import Effort
from .parameters import ProofParameters
from .point import Dual, Primal
from .primal_repairs import PrimalRepairs, is_feasible, meets_terms


class Prover:
    """Judges the points of one problem, by float64 products with the user's operators.

    Any l1 norm of u itself must have been moved to `l1_weights`, by `StandardForm.folded`.
    """

    def __init__(
        self, problem: StandardForm, p: ProofParameters | None = None, scales: Scales | None = None
    ) -> None:
        self.problem, self.p = problem, p or ProofParameters()
        self.scales = scales or equilibrate(problem, self.p)
        self.is_cheap = problem.operator.work < self.p.cheap_work
        #: The same problem with no regulariser, which asks only for a feasible image.
        self.feasibility_problem = replace(problem, terms=[], l1_weights=0.0)
        self._primal_repairs = PrimalRepairs(problem, self.scales, self.p)
        self._dual_repairs = DualRepairs(problem, self.scales, self.p)
        self._ray_repairs = DualRepairs(self.feasibility_problem, self.scales.of_phi(), self.p)
        #: The places of the terms that may impose a constraint.
        self._own = [k for k, term in enumerate(problem.terms) if term.is_user_defined]
        self.renew_prox_calls()

    def renew_prox_calls(self) -> None:
        """Give the proofs that follow a new, shared allowance of calls of users' proxes."""
        self._last_prox_call = self._prox_calls() + self.p.prox_calls * len(self._own)

    def prove(
        self,
        primal: Primal,
        dual: Dual,
        tol: float,
        target_misfit: float,
        effort: Effort,
        known: Array | None = None,
    ) -> Certificate:
        """Look near the point for a feasible image and a dual point whose gap is within `tol`.

        An image that has to be moved is moved to `target_misfit`. `known` is an earlier image that
        was feasible, if there is one.
        """
        primal, dual, w = primal.checked(), dual.checked(), dual.w
        image = primal
        if not is_feasible(primal, self.scales, tol):
            image = Primal.at(self.problem, known) if known is not None else primal
            estimate = estimated_dual_objective(primal, dual)
            if known is None or relative_gap(image, w, estimate) > tol / 2:
                image = self._repaired(primal, dual, tol, target_misfit, effort)
        if not is_feasible(image, self.scales, tol):
            return self._certificate(image, 1.0, feasible=False)
        upper = image.objective + infeasibility_penalty(image, w)
        bound = self._lower_bound(primal, dual, upper - tol * abs(upper), upper, effort)
        return self._certificate(image, relative_gap(image, w, bound), feasible=True)

    def prove_each_term_minimal(self, u: Array, tol: float, effort: Effort) -> Certificate | None:
        """Look near u for a feasible image at which every term has its own least value.

        Such an image is optimal, so this proves an optimum of zero, which has no relative gap.
        """
        image = self._primal_repairs.minimising_each_term(Primal.at(self.problem, u), effort)
        if image and is_feasible(image, self.scales, tol):
            return self._certificate(image, 0.0, feasible=True)
        return None

    def prove_infeasible(
        self, u: Array, z: Sequence[Array], w: Array, effort: Effort
    ) -> tuple[float, list[Array]]:
        """Return a lower bound above epsilon on every image's misfit, and the ray that proves it.

        z is empty, or has an entry for each user's term. The ray is z followed by w. The bound
        exceeds epsilon by more than rounding could explain, and is zero if none is found. It is
        infinite if the proof needs no w, because the terms contradict each other or the bounds.
        """
        used = [i for i, y in enumerate(z) if y.any()]
        repairs = self._ray_repairs
        if used:
            repairs = DualRepairs(*self._constraints([self._own[i] for i in used]), self.p)
        problem, scales = repairs.problem, repairs.scales
        primal, first = Primal.at(problem, u), Dual.at(problem, [z[i] for i in used], w)
        # t counts as zero within its rounding, which leaves each entry of w uncertain by the
        # rounding of the whole. That much of w, along the residual, proves nothing.
        units = np.sqrt(scales.rows[-1])
        unresolved = ROUNDING_UNITS * problem.operator.precision * norm(units * primal.residual)
        rounding = primal.rounding(scales) + unresolved / units
        for dual in self._affordable(repairs.proposals(primal, first, 0.0, effort)):
            surplus = dual_objective(primal, dual, scales, 0.0) - dot(np.abs(dual.w), rounding)
            if surplus > primal.terms_rounding(dual.z):
                repaired = dict(zip(used, dual.z, strict=True))
                ray = [*(repaired.get(i, y) for i, y in enumerate(z)), dual.w]
                if not dual.w.any():
                    return math.inf, ray
                return problem.fidelity.misfit_bound(dual.w, problem.epsilon, surplus), ray
        return 0.0, [*z, w]

    def search(self, u: Array, misfit: float, effort: Effort) -> tuple[Array, Dual]:
        """Move u towards the constraints of users' terms, and towards this misfit.

        Return the image, and a dual point that may prove that no image meets them all. This uses at
        most half of the calls of a prox that are left, so that its result can still be judged.
        """
        last_call = (self._prox_calls() + self._last_prox_call) / 2

        def may_go_on() -> bool:
            effort.spent += 1
            return not effort.is_spent and self._prox_calls() < last_call

        return least_violation(*self._constraints(self._own), u, misfit, may_go_on)

    def meeting_terms(self, u: Array, effort: Effort) -> Primal | None:
        """Return an image near u that meets the constraints of users' terms, if one is found."""
        if image := self._projected(u):
            return image
        return self._projected(self.search(u, math.inf, effort)[0])

    def closest(self, u: Array, effort: Effort) -> Certificate:
        """Describe the image of least misfit that is found from u, for an infeasible problem.

        If no image is found that meets users' terms, the objective is infinite.
        """
        start = Primal.at(self.problem, u)
        images = [self._primal_repairs.with_least_misfit(start, effort), start]
        if image := next(filter(meets_terms, images), None):
            return self._certificate(image, 1.0, feasible=False)
        return replace(self._certificate(start, 1.0, feasible=False), objective=math.inf)

    def report(
        self, u: Array, z: Sequence[Array], w: Array, tol: float = 0.0, quick: bool = False
    ) -> Certificate:
        """Describe an image as it is. The lower bound is proved, but u may be infeasible.

        A `quick` report takes a few products and calls of each prox, for a run that was stopped.
        """
        primal, dual = Primal.at(self.problem, u), Dual.at(self.problem, z, w)
        feasible = is_feasible(primal, self.scales, tol)
        if quick and not self.problem.has_gap:
            return self._certificate(primal, 1.0, feasible)
        self.renew_prox_calls()
        estimate = estimated_dual_objective(primal, dual)
        upper = primal.objective + infeasibility_penalty(primal, w)
        products = self.p.most_products if self.is_cheap and not quick else 0
        effort = Effort(products, near_miss=math.inf)
        bound = self._lower_bound(primal, dual, estimate - abs(upper - estimate), upper, effort)
        gap = relative_gap(primal, w, bound) if feasible or w.any() else 1.0
        return self._certificate(primal, gap, feasible)

    def described(self, primal: Primal) -> Certificate:
        """Describe a feasible image, and prove no gap."""
        return self._certificate(primal, 1.0, feasible=True)

    def _prox_calls(self) -> int:
        return sum(term.prox_calls for term in self.problem.terms)

    def _affordable(self, proposals: Iterable[Dual]) -> Iterator[Dual]:
        """Pass on the proposals until the calls of users' proxes are used up."""
        for proposal in proposals:
            yield proposal
            del proposal  # The next proposal needs its memory.
            if self._prox_calls() > self._last_prox_call:
                return

    def _constraints(self, places: Sequence[int]) -> tuple[StandardForm, Scales]:
        """Return the feasibility problem with the domains of these terms, and its scales."""
        terms, scales = [Domain(self.problem.terms[k]) for k in places], self.scales
        rows = [scales.rows[k] for k in (*places, -1)]
        lengths = [scales.column_lengths[k] for k in (*places, -1)]
        problem = replace(self.feasibility_problem, terms=terms)
        return problem, replace(scales, rows=rows, column_lengths=lengths)

    def _projected(self, u: Array) -> Primal | None:
        """Project u onto the domains of the terms of u itself. Return it if it meets all terms."""
        for term in (self.problem.terms[k] for k in self._own):
            if not term.psi.operator:
                u = Domain(term).member_near(u).clip(*self.problem.bounds)
        image = Primal.at(self.problem, u)
        return image if meets_terms(image) else None

    def _repaired(
        self, primal: Primal, dual: Dual, tol: float, misfit: float, effort: Effort
    ) -> Primal:
        """Return the best attempt at a feasible image near this one, aiming at this misfit."""
        if meets_terms(primal):
            fitted = self._fitted(primal, dual, tol, misfit, effort)
            if meets_terms(fitted):
                return fitted
        image = self.meeting_terms(self.search(primal.u, misfit, effort)[0], effort)
        return self._fitted(image, dual, tol, misfit, effort) if image else primal

    def _fitted(
        self, primal: Primal, dual: Dual, tol: float, misfit: float, effort: Effort
    ) -> Primal:
        """Do the same by least squares, which ignores the constraints of users' terms."""
        if not self.problem.epsilon:
            if self.p.polishing and dual.z:
                primal = self._primal_repairs.polished(primal, dual.z, effort)
        elif effort.prefer_epochs:
            effort = Effort(0)
        return self._primal_repairs.made_feasible(primal, misfit, tol, effort)

    def _lower_bound(
        self, primal: Primal, dual: Dual, goal: float, upper: float, effort: Effort
    ) -> float:
        """Return the best dual objective of the point and its repairs, and stop at `goal`."""
        best = -math.inf
        if self._own:  # The dual point zero gives the sum of the terms' least values.
            zero = Dual(self.problem, self.problem.zero_z(), 0 * dual.w, 0 * dual.t)
            best = dual_objective(primal, zero, self.scales)
        near_goal = upper - min(abs(upper) / 2, effort.near_miss * (upper - goal))

        def far_from_goal() -> bool:
            return best < near_goal

        proposals = self._dual_repairs.proposals(primal, dual, goal, effort, far_from_goal)
        for proposal in self._affordable(proposals):
            best = max(best, dual_objective(primal, proposal, self.scales, best))
            del proposal  # The next proposal needs its memory.
            if best >= goal:
                break
        return best

    def _certificate(self, primal: Primal, gap: float, feasible: bool) -> Certificate:
        problem, length = self.problem, self.problem.fidelity.length
        if problem.radius > length(primal.rounding(self.scales)):
            violation = max(primal.misfit / problem.epsilon - 1, 0.0)
        else:  # epsilon is zero to rounding, so the data are the only scale that there is.
            violation = ratio(primal.excess, length(np.abs(problem.target)))
        return Certificate(primal.u, primal.objective, primal.misfit, violation, gap, feasible)
