"""The stopping rule. Cheap estimates decide when to attempt a proof, which then ends the run.

"converged" needs a feasible image whose objective is within `tol` of a lower bound on the optimum.
"infeasible" needs a lower bound on every image's misfit that is above epsilon. `Prover` finds and
checks both. This file decides only when to ask it, and how much work it may do.

The driver calls `check` every ten epochs at first, and less often later. A check does five things.

1. It estimates the duality gap from the products that the iteration already has.
2. If that gap would be within `tol` once the dual point were feasible, or if the optimum may be
   zero, it attempts a proof of convergence. A failed attempt makes the next one wait, so that
   proofs take at most about half of a long run.
3. If those attempts keep failing although the run stands still, it may end as "settled". That
   status proves nothing, and `settling.py` has its rule.
4. If the image is infeasible, and w suggests that every image is, it attempts to prove that. If the
   image breaks the constraint of a user's term, it also searches for one that meets all of them.
5. Once infeasibility is proved, it lets the run go on for a while, so that the result can name an
   epsilon that works and is not much larger than it must be.
"""

import math
from dataclasses import dataclass, field, replace

from ..certificate.duality import data_part
from ..certificate.gap import Estimate, estimate, ratio, repair_cost
from ..certificate.least_squares import Effort
from ..certificate.point import Dual, Primal
from ..certificate.primal_repairs import is_feasible, meets_terms
from ..certificate.prover import Prover
from ..problem.result import Certificate
from ..support.checks import Array
from .parameters import Parameters
from .settling import Settling


@dataclass
class TerminationState:
    #: The misfit that the iteration should aim at, which is slightly below epsilon.
    target_misfit: float
    #: The least gap that an attempt has proved. It is only reported, and no status rests on it.
    proved_gap: float = 1.0
    #: The latest estimates. See `Estimate`.
    gap: float = 1.0
    kkt_error: float = math.inf
    largest_objective: float = 0.0
    #: The earliest epochs for the next check, for the next attempt to prove convergence, and for
    #: the next attempt of either kind that may use its full effort.
    next_check: int = 0
    next_proof: int = 0
    next_full_effort: int = 0
    #: The best image that was proved feasible, its objective, and the epoch in which that was.
    feasible_image: Array | None = None
    feasible_objective: float = math.inf
    feasible_epoch: int = 0
    #: Once infeasibility is proved: the lower bound on the misfit, which is zero until then; the w
    #: and the z of users' terms that prove it, which are called a dual ray; and the epoch in which
    #: to stop at the latest.
    misfit_bound: float = 0.0
    ray: Array | None = None
    ray_z: list[Array] = field(default_factory=list)
    last_epoch: int = 0
    #: If users' terms impose constraints: the image that the search has reached, the earliest epoch
    #: for it to go on, and the image of least misfit that it has found to meet them.
    search_image: Array | None = None
    next_search: int = 0
    closest_image: Array | None = None
    closest_misfit: float = math.inf


class Termination:
    def __init__(self, prover: Prover, tol: float, p: Parameters) -> None:
        self.prover, self.problem, self.tol, self.p = prover, prover.problem, tol, p
        self.state, self.settling = TerminationState(target_misfit=self.problem.epsilon), Settling()
        #: Whether the run may end as "settled".
        self.may_settle = False
        # Least squares then ends within `most_products` steps, so it is tried on less evidence.
        self._is_tiny = prover.is_cheap and self.problem.shape[1] <= p.most_products
        #: The image that goes with "converged" or "infeasible", once there is one.
        self.certificate: Certificate | None = None

    def check(
        self, epoch: int, primal: Primal, dual: Dual, randomized: bool, last: bool = False
    ) -> str | None:
        """Return "converged" or "infeasible" if that is proved, "settled", or None to go on.

        `randomized` says which iteration is running. The `last` check of a run spares no effort.
        A check that Ctrl-C cuts short changes nothing, so a resumed run can repeat it.
        """
        before = replace(self.state), replace(self.settling)
        try:
            return self._check(epoch, primal, dual, randomized, last)
        except KeyboardInterrupt:
            (self.state, self.settling), self.certificate = before, None
            raise

    def _check(
        self, epoch: int, primal: Primal, dual: Dual, randomized: bool, last: bool
    ) -> str | None:
        self.prover.renew_prox_calls()
        state, p, found = self.state, self.p, estimate(primal, dual, self.prover.scales)
        state.gap, state.kkt_error = found.gap, found.kkt_error
        state.target_misfit = self._target_misfit(primal, dual)
        state.largest_objective = max(state.largest_objective, abs(primal.objective))

        if not state.misfit_bound and self._converged(epoch, primal, dual, found, randomized, last):
            return "converged"
        if self._is_settled(epoch, primal, found) and self.may_settle and not last:
            # Before it gives up on a proof, it makes an attempt that spares no effort.
            if self._converged(epoch, primal, dual, found, randomized, last=True):
                return "converged"
            if self._is_settled(epoch, primal, found):
                return "settled"

        if primal.excess and state.feasible_image is None:
            effort = self._effort(epoch, found.gap, randomized, last)
            self._try_to_prove_infeasible(epoch, primal, dual, effort)
        if not (is_allowed := meets_terms(primal)) or state.search_image is not None:
            self._search(epoch, primal, last)
        u, misfit = primal.u, primal.misfit if is_allowed else math.inf
        if state.closest_image is not None and state.closest_misfit < misfit:
            u, misfit = state.closest_image, state.closest_misfit
        near_bound = misfit <= p.min_epsilon_factor * state.misfit_bound
        if state.misfit_bound and (near_bound or last or epoch >= state.last_epoch):
            effort = Effort(0) if near_bound else self._full_effort(epoch)
            self.certificate = self.prover.closest(u, effort)
            return "infeasible"

        state.next_check = epoch + p.interval(epoch, randomized)
        if state.misfit_bound:
            state.next_check = min(state.next_check, state.last_epoch)
        return None

    def recheck(self, u: Array) -> None:
        """Forget what a checkpoint says of feasibility, unless it can be proved again."""
        state, prove = self.state, self.prover.prove_infeasible
        if state.feasible_image is not None:
            image = Primal.at(self.problem, state.feasible_image)
            if not is_feasible(image, self.prover.scales, self.tol):
                state.feasible_image, state.feasible_objective = None, math.inf
                state.proved_gap = 1.0
        if state.ray is None or not prove(u, state.ray_z, state.ray, Effort(0))[0]:
            state.misfit_bound = 0.0

    def _converged(
        self, epoch: int, primal: Primal, dual: Dual, found: Estimate, randomized: bool, last: bool
    ) -> bool:
        """Attempt a proof of convergence, if one looks possible and it is time for an attempt."""
        state, prover, tol, p = self.state, self.prover, self.tol, self.p
        promising = found.optimistic_gap <= tol
        # If the optimum is zero, the relative gap never closes. So any feasible image gets a try.
        vanishing = abs(primal.objective) <= p.vanishing_objective * state.largest_objective
        if may_be_zero := vanishing or not dual.w.any():
            promising = promising and bool(dual.w.any())
            promising = promising or is_feasible(primal, prover.scales, tol)
        if not (promising and (last or epoch >= state.next_proof)):
            return False

        effort = self._effort(epoch, 0.0 if may_be_zero else found.gap, randomized, last)
        proof = prover.prove_each_term_minimal(primal.u, tol, effort) if may_be_zero else None
        known = state.feasible_image
        proof = proof or prover.prove(primal, dual, tol, state.target_misfit, effort, known)
        if proof.feasible and proof.gap <= tol:
            self.certificate = proof
            return True

        self._account_for(epoch, effort)
        if proof.feasible:
            self._keep_feasible(epoch, proof.u, proof.objective)
            state.proved_gap = min(state.proved_gap, proof.gap)
        state.next_proof = int(p.retry_growth * epoch)
        if effort.relaxation_steps and proof.feasible:
            # Assume that the gap falls fourfold at each check, and wait until it would reach `tol`.
            state.next_proof += int(p.check_epochs * math.log2(proof.gap / tol) / 2)
        return False

    def _keep_feasible(self, epoch: int, u: Array, objective: float) -> None:
        state = self.state
        if state.feasible_image is None or objective < state.feasible_objective:
            state.feasible_image, state.feasible_objective = u, objective
            state.feasible_epoch = epoch

    def _is_settled(self, epoch: int, primal: Primal, found: Estimate) -> bool:
        """Say whether the run has long stood still, near the objective of a feasible image."""
        state, objective, tol = self.state, primal.objective, self.tol
        is_still = self.settling.is_settled(epoch, objective, found, state.proved_gap, tol, self.p)
        return is_still and state.feasible_objective <= objective + tol * abs(objective)

    def _try_to_prove_infeasible(
        self, epoch: int, primal: Primal, dual: Dual, effort: Effort
    ) -> None:
        """Attempt it if w shows more excess misfit than moving the image is likely to remove."""
        state, problem, scales = self.state, self.prover.feasibility_problem, self.prover.scales
        w, t = dual.w, dual.t - self.problem.psi_adjoint(dual.z)
        if not epoch:  # There is no w yet, but a row of zeros has a misfit that every image shares.
            w, t = problem.fidelity.gradient(primal.residual * (scales.row_lengths == 0)), 0 * t
        primal = replace(primal, problem=problem, images=[])
        waited = epoch >= max(self.p.long_run_epochs, self.p.retry_growth * state.next_full_effort)
        needed = 0 if self._is_tiny and waited else repair_cost(primal, t, scales)
        if not data_part(primal, w) > needed:
            return
        if state.misfit_bound:  # Raising a bound that is already proved is not worth least squares.
            effort = Effort(0)
        elif self.prover.is_cheap and epoch >= state.next_full_effort:
            effort = self._full_effort(epoch)
        self._raise_bound(epoch, *self.prover.prove_infeasible(primal.u, [], w, effort))
        self._account_for(epoch, effort)

    def _search(self, epoch: int, primal: Primal, last: bool) -> None:
        """Go on with the search for an image that meets users' terms and fits the data.

        Until infeasibility is proved, it aims at epsilon and takes at most half of the run. From
        then on it aims a little above the bound on the misfit. So each attempt either raises that
        bound or comes nearer to an image whose misfit is close to it.
        """
        state, prover = self.state, self.prover
        is_due = state.feasible_image is None and (last or epoch >= state.next_search)
        if not (state.misfit_bound or is_due):
            return
        effort = self._full_effort(epoch)
        aim = math.sqrt(self.p.min_epsilon_factor) * state.misfit_bound or state.target_misfit
        if state.misfit_bound and state.closest_image is None:
            aim = math.inf  # The terms may contradict each other, so leave the data out at first.
        start = primal.u if state.search_image is None else state.search_image
        state.search_image, ray = prover.search(start, aim, effort)
        if image := prover.meeting_terms(state.search_image, effort):
            if is_feasible(image, prover.scales, self.tol):
                # Such an image outweighs any bound that a faulty prox may have given.
                self._keep_feasible(epoch, image.u, image.objective)
                state.misfit_bound = 0.0
                return
            if image.misfit < state.closest_misfit:
                state.closest_image, state.closest_misfit = image.u, image.misfit
        repair = self._full_effort(epoch)
        self._raise_bound(epoch, *prover.prove_infeasible(state.search_image, ray.z, ray.w, repair))
        state.next_search = int(self.p.retry_growth * epoch) + effort.spent + repair.spent

    def _raise_bound(self, epoch: int, bound: float, ray: list[Array]) -> None:
        state = self.state
        if bound > state.misfit_bound:
            if not state.misfit_bound:
                state.last_epoch = 2 * epoch + self.p.long_run_epochs // 2
            state.misfit_bound, state.ray_z, state.ray = bound, ray[:-1], ray[-1]

    def _target_misfit(self, primal: Primal, dual: Dual) -> float:
        """Return epsilon less a margin. Iterates that tend to epsilon may never get below it."""
        problem, cost = self.problem, self.p.inside_cost if self.p.aim_inside else 0.0
        # To first order, the objective rises by this rate times the misfit's relative fall.
        rate = problem.fidelity.scaled_multiplier(dual.w, problem.epsilon)
        affordable = self.tol * (cost * abs(primal.objective) / rate if rate else math.inf)
        # A margin of `tol` is enough, unless a large offset makes the residual's rounding larger.
        rounding = problem.fidelity.length(primal.rounding(self.prover.scales))
        enough = max(self.tol, ratio(rounding, problem.radius))
        return problem.epsilon * (1 - min(affordable, enough, cost))

    def _effort(self, epoch: int, gap: float, randomized: bool, last: bool) -> Effort:
        """Decide how much work an attempt may do, from the estimated gap and the run's length."""
        p, operator = self.p, self.problem.operator
        is_short = epoch < p.long_run_epochs and not (last or self._is_tiny)
        must_wait = epoch < self.state.next_full_effort and not last
        steps = min(p.relaxation_steps, int(operator.work / operator.shape[1])) if randomized else 0
        # A randomized epoch gains more than a step of least squares, unless products are cheap.
        epochs_gain_more = randomized and not self.prover.is_cheap
        if must_wait or (is_short and gap > p.far_gap * self.tol):
            return Effort(0, steps)
        effort = replace(self._full_effort(epoch), relaxation_steps=steps)
        if is_short and epochs_gain_more:
            effort.prefer_epochs, effort.near_miss = True, p.far_gap
        return effort

    def _full_effort(self, epoch: int) -> Effort:
        most = self.p.most_products
        return Effort(most if self.prover.is_cheap else min(epoch, most))

    def _account_for(self, epoch: int, effort: Effort) -> None:
        """After a full attempt, wait one epoch for each pair of products that it used."""
        if effort.products:
            self.state.next_full_effort = epoch + effort.spent
