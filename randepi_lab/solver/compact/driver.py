"""The compact solver's loop: run an epoch, try for a proof, and adjust the multiplier.

The iteration solves the *penalised* problem, TV(u) + |s|_1 + lambda / 2 |Phi u + s - v|^2. Its
solution also solves the constrained problem whose epsilon is that solution's own misfit. So there
are two ways to run.

- With no epsilon, lambda stays as it is, and epsilon is the misfit of the volume that is returned.
- With an epsilon, lambda is adjusted until the misfit is just below it. Only a proof that no volume
  reaches that epsilon can replace it by a larger one.

Either way, "converged" means that `checker` has found the volume to be feasible, and its objective
to be within `tol` of a lower bound on the optimum.

Each member of a team has a driver for its slab. Every decision here rests on numbers of the whole
volume, which are the same for all the members, so they all decide alike.
"""

import json
import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ...support.vectors import DOUBLE, ROUNDING_UNITS, SINGLE
from ..primal_weight import StepRule, StepSizes
from . import checker, search
from .iteration import CompactIteration
from .parameters import CompactParameters
from .problem import VolumeProblem


@dataclass
class CompactState:
    """All that a run knows besides the iteration's arrays. A checkpoint stores every field."""

    #: lambda.
    multiplier: float
    #: The misfit falls as lambda^(-slope).
    slope: float
    #: The earliest epochs for the next change of lambda, and for the next attempt at a proof.
    next_change: int
    next_proof: int = 0
    epochs: int = 0
    #: Each earlier lambda, with the misfit that it gave.
    tried: list[tuple[float, float]] = field(default_factory=list)
    #: For how many epochs in a row the estimated gap has been small.
    calm_epochs: int = 0
    #: What takes the place of an epsilon that is proved to be out of reach, or zero.
    raised_epsilon: float = 0.0


@dataclass(frozen=True)
class Outcome:
    status: str
    epsilon: float
    #: The proved relative duality gap, which is 1 if there is no proof.
    gap: float
    epochs: int


class CompactDriver:
    def __init__(
        self, problem: VolumeProblem, multiplier: float, epsilon: float | None, p: CompactParameters
    ) -> None:
        """`multiplier` is the lambda to keep or, with an `epsilon`, the one to start from."""
        self.problem, self.given_epsilon, self.p = problem, epsilon, p
        self._best_constant = problem.best_constant()
        self.iteration = CompactIteration(problem, p)
        gradient_norms = np.sqrt([problem.squared_gradient_norm])
        self.rule = StepRule(gradient_norms, self.iteration.block_norms, np.array([p.tv_share]))
        first_change = p.warm_up_epochs + p.adjustment_epochs
        self.state = CompactState(multiplier, p.first_slope, first_change)

    @property
    def epsilon(self) -> float | None:
        """The bound on the misfit, or None if it is to be the misfit of the result."""
        if self.given_epsilon is None:
            return None
        return max(self.given_epsilon, self.state.raised_epsilon)

    def stored_state(self) -> str:
        """Return what a later run needs to go on from here, besides the iteration's variables."""
        return json.dumps(asdict(self.state))

    def resume(self, stored_state: str) -> None:
        """Go on from stored variables and their state. Corrupt ones cannot give a false proof."""
        self.state = CompactState(**json.loads(stored_state))
        # Only this run's own proof may replace the user's epsilon.
        self.state.raised_epsilon = 0.0
        self.iteration.repair()

    def run(self, tol: float, seed: int, max_epochs: int) -> Outcome:
        """Take steps until the run ends."""
        while not (outcome := self.step(tol, seed, max_epochs)):
            pass
        return outcome

    def step(self, tol: float, seed: int, max_epochs: int) -> Outcome | None:
        """Return the outcome if the run has ended, and otherwise run one more epoch.

        A run can be stored and resumed between any two calls.
        """
        if outcome := self._constant_proof(tol) or self._proof(tol):
            return outcome
        if self.epsilon is not None and self.state.epochs >= self.state.next_change:
            self._adjust_multiplier(self.epsilon, tol)
        if self.state.epochs >= max_epochs:
            return self.unproved("max_epochs")
        self._advance(seed, tol)
        return None

    def unproved(self, status: str) -> Outcome:
        """Return the outcome of a run that ends with no proof."""
        iteration = self.iteration
        epsilon = self.epsilon or checker.misfit(self.problem, iteration.u, iteration.offsets)
        return Outcome(status, epsilon, 1.0, self.state.epochs)

    def _advance(self, seed: int, tol: float) -> None:
        """Run one epoch, and note whether the estimated gap is small."""
        state, iteration, p = self.state, self.iteration, self.p
        multiplier = state.multiplier
        if state.epochs < p.warm_up_epochs:
            multiplier *= p.warm_up_fraction
        # Each epoch has its own random stream, so a resumed run draws as an unbroken one does.
        rng = np.random.default_rng([seed, state.epochs])
        misfit = iteration.run(multiplier, self._steps(multiplier), rng)
        state.epochs += 1

        objective = self._objective()
        estimate = checker.data_part(self.problem, iteration.w, self.epsilon or misfit)
        is_calm = abs(objective - estimate) <= p.gap_trigger * tol * objective
        state.calm_epochs = state.calm_epochs + 1 if is_calm else 0

    def _steps(self, multiplier: float) -> StepSizes:
        problem, state, p = self.problem, self.state, self.p
        damping = p.damping_scale / math.sqrt(state.multiplier * problem.largest)
        tau = 1 / (max(damping, p.least_damping) * multiplier * self.rule.coupling)
        level = problem.weighted_mean(self.iteration.u[..., problem.slices.own])
        self.rule.tau = min(tau, p.longest_step * level) if level else tau
        steps = self.rule.steps(p)
        if state.epochs >= p.bold_epochs:
            return steps
        return replace(
            steps,
            terms=[p.bold_tv_factor * rho for rho in steps.terms],
            blocks=[p.bold_data_factor * rho for rho in steps.blocks],
        )

    def _objective(self) -> float:
        return checker.objective(self.problem, self.iteration.u, self.iteration.offsets)

    def _proof(self, tol: float) -> Outcome | None:
        """Try to prove that the iterate has converged, if that seems likely and it is time."""
        problem, state, iteration, p = self.problem, self.state, self.iteration, self.p
        if state.calm_epochs < p.calm_epochs or state.epochs < state.next_proof:
            return None
        objective = self._objective()
        misfit = checker.misfit(problem, iteration.u, iteration.offsets)
        epsilon = self.epsilon or _rounded_up(misfit)
        if not (misfit <= epsilon < math.inf and 0 < objective < math.inf):
            state.next_proof = max(state.next_change, state.epochs) + 1
            return None

        goal = (1 - tol) * objective
        run_steps = state.epochs * len(problem.blocks)
        max_steps = max(run_steps // 2, p.least_rounds * p.round_steps)
        with iteration.lending_t() as scratch:
            dual = iteration.z, iteration.w
            point = search.dual_point(problem, *dual, epsilon, goal, max_steps, scratch, p)
        if point and (bound := checker.lower_bound(problem, *point, epsilon)) >= goal:
            return Outcome("converged", epsilon, 1 - bound / objective, state.epochs)
        state.next_proof = math.ceil((1 + p.retry_wait) * state.epochs)
        return None

    def _constant_proof(self, tol: float) -> Outcome | None:
        """Try the constant volume that fits best. Its objective is zero, which none can beat.

        No relative gap could show that. With no epsilon, the constant volume is taken if the
        iterate's penalised cost has come down nearly to its own and not below, as in a scan of air.
        """
        problem, state, iteration = self.problem, self.state, self.iteration
        level, least_misfit, data_squares = self._best_constant
        if self.epsilon is not None:
            is_worth_checking = not state.epochs and least_misfit <= 2 * self.epsilon
        elif state.epochs and not state.epochs % self.p.check_epochs:
            misfit = problem.misfit(iteration.u, iteration.offsets)
            excess = 2 * self._objective() / state.multiplier + misfit - least_misfit
            is_worth_checking = 0 <= excess <= tol * data_squares
        else:
            is_worth_checking = not problem.largest
        if not is_worth_checking:
            return None
        u, offsets = np.full_like(iteration.u, level), np.zeros_like(iteration.offsets)
        misfit = checker.misfit(problem, u, offsets)
        epsilon = self.epsilon or _rounded_up(misfit)
        if misfit > epsilon or checker.objective(problem, u, offsets):
            return None
        iteration.u[:], iteration.offsets[:] = u, offsets
        return Outcome("converged", epsilon, 0.0, state.epochs)

    def _adjust_multiplier(self, epsilon: float, tol: float) -> None:
        """Move lambda towards a misfit just below epsilon, by the secant method in logarithms."""
        problem, state, iteration, p = self.problem, self.state, self.iteration, self.p
        misfit = problem.misfit(iteration.u, iteration.offsets)
        state.next_change = state.epochs + p.adjustment_epochs
        if not misfit:
            return
        last_multiplier, last_misfit = (
            state.tried[-1] if state.tried else (state.multiplier, misfit)
        )
        state.tried.append((state.multiplier, misfit))
        last_step = math.log(state.multiplier / last_multiplier)
        if abs(last_step) > p.least_telling_step:
            slope = math.log(last_misfit / misfit) / last_step
            state.slope = min(max(slope, p.least_slope), p.largest_slope)
        has_stalled = misfit > epsilon and state.slope <= p.least_slope
        if has_stalled and self._is_out_of_reach(epsilon):
            self._raise_epsilon(p.stall_margin * misfit)
            return

        # To first order, the objective rises by lambda / 2 for each unit by which the misfit falls.
        affordable = 2 * tol * self._objective() / state.multiplier
        target = epsilon - p.inside_cost * min(affordable, epsilon)
        limit = math.log(p.largest_adjustment)
        step = min(max(math.log(misfit / target) / state.slope, -limit), limit)
        # With a larger lambda, TV's part of a step would be lost in the rounding of the data's.
        state.multiplier = min(state.multiplier * math.exp(step), 1 / (SINGLE * problem.largest))

    def _raise_epsilon(self, epsilon: float) -> None:
        """Go back to the least lambda that met a new epsilon. Reset w, which has grown since."""
        state = self.state
        state.multiplier = min(
            multiplier for multiplier, misfit in state.tried if misfit <= epsilon
        )
        state.raised_epsilon, state.tried = epsilon, []
        state.next_change += 2 * self.p.adjustment_epochs
        self.iteration.forget_dual()

    def _is_out_of_reach(self, epsilon: float) -> bool:
        ray = search.dual_ray(self.problem, self.iteration.w, epsilon)
        return ray is not None and checker.proves_infeasible(self.problem, ray, epsilon)


def _rounded_up(misfit: float) -> float:
    """Return an epsilon that this misfit meets in whatever order it is summed."""
    return misfit * (1 + ROUNDING_UNITS * DOUBLE)
