"""The loop of `solve`. It asks the rules for their decisions, and carries them out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..certificate.best_point import BestPoint, LowestPoint
from ..certificate.gap import ratio
from ..certificate.point import Dual, Primal
from ..certificate.primal_repairs import is_clearly_feasible, is_feasible, meets_terms
from ..certificate.prover import Prover
from ..problem.monitor import Monitor
from ..problem.result import Certificate, DualPoint, Result
from ..problem.standard_form import StandardForm
from ..support.checks import Array
from ..support.vectors import SINGLE, norm
from .kernels.deterministic import HalpernIteration
from .kernels.projected import ProjectedIteration
from .messages import Knowledge, explain
from .methods.deterministic import Deterministic, Projected, WithMultiplier
from .methods.progress import Progress
from .methods.randomized import Randomized
from .parameters import Parameters
from .plan import Plan, Planner
from .scaling import rotation
from .setup import Setup
from .start import cold_start
from .termination import Termination


@dataclass
class DriverState:
    #: The names of the iterations that have run, in turn.
    methods: list[str]
    #: The length of residual at which a randomized run counts as having diverged.
    residual_limit: float = math.inf


class Driver:
    def __init__(
        self,
        problem: StandardForm,
        tol: float,
        monitor: Monitor,
        parameters: Parameters | None = None,
        setup: Setup | None = None,
    ) -> None:
        """Prepare a cold start.

        A `setup` may come from the same problem with another epsilon. It brings its own parameters.
        """
        #: The problem as it was given, and the same with any l1 norm of u folded into the box.
        self.given, self.problem = problem, problem.folded()
        self.setup = setup = setup or Setup(self.problem, parameters)
        self.monitor, self.p, scales = monitor, setup.p, setup.scales
        blocks = setup.blocks(setup.single_precision and setup.randomized)
        u, self.prediction = cold_start(self.problem, scales, blocks, self.p)
        lengths = self.prediction.w_length, self.prediction.residual_length
        units = np.min(scales.columns) ** 0.5, np.max(scales.columns) ** 0.5
        single_precision = setup.suits_single_precision(*lengths, scales.row_lengths.max(), *units)
        projected = setup.can_project(self.problem)
        self.plan = Plan(setup.randomized and not projected, single_precision, projected=projected)

        self.termination = Termination(Prover(self.problem, self.p, scales), tol, self.p)
        self.planner, self.own_state = Planner(), DriverState([self.plan.name])
        self.progress, self._is_warm = Progress(), False
        self.best, self.lowest = BestPoint(), LowestPoint()
        self.method = self.build()
        self.method.start(u)

    def build(self) -> Deterministic | Randomized:
        """Return the method that the plan calls for. It is not yet at any point."""
        problem, plan, scales, p = self.problem, self.plan, self.setup.scales, self.p
        if plan.randomized:
            return Randomized(self.setup, problem, plan.single_precision, self.prediction)
        if plan.projected and (phi := self.setup.orthogonal):
            projected = ProjectedIteration(problem, scales, phi, plan.single_precision)
            return Projected(projected, self.prediction, p)
        basis = None if plan.rotated_at is None else rotation(problem, scales, plan.rotated_at)
        scales = basis.scales if basis else scales
        iteration = HalpernIteration(problem, scales, basis, plan.single_precision)
        return WithMultiplier(iteration, self.prediction, p)

    def warm_start(self, u: Array, dual: DualPoint | None = None, epochs: int = 0) -> None:
        """Start from an image, and also from its dual point if that has this problem's sizes.

        `epochs` is the length of the run that found them.
        """
        z, w = self._zero_dual()
        if dual and len(dual.z) == len(self.given.terms):
            dual = DualPoint(self.given.fold_z(dual.z), dual.w, dual.tuning)
        if dual and [x.size for x in (*dual.z, dual.w)] == [x.size for x in (*z, w)]:
            z, w = dual.z, dual.w
        self.method.iteration.restart(u, z, w)
        self._is_warm = True
        if dual and w.any():
            self.prediction.warm_up_epochs, self.progress.first_epoch = 0, -epochs
            # The steps of one kind of deterministic iteration say nothing about the other's.
            is_alike = dual.tuning.get("projected", False) == self.plan.projected
            self.method.rule.resume(self._relative_length(w), dual.tuning if is_alike else {})

    def run(
        self, seed: int, max_epochs: int | None, save: Callable[[bool], None] = lambda force: None
    ) -> Result:
        """Iterate until a proof, the user or the limit on epochs ends the run.

        `save(force)` is called at each point from which the run could be resumed.
        """
        monitor, termination, p = self.monitor, self.termination, self.p
        limit = max_epochs or max(p.default_epochs, p.default_steps // len(self.setup.partition))
        proved, termination.may_settle = None, p.settling and max_epochs is None
        with monitor.watching("solve", None):
            while True:
                epoch = monitor.epochs
                save(must_end := bool(monitor.stop) or epoch >= limit)
                if must_end:
                    break
                if epoch >= termination.state.next_check and (proved := self._check(epoch)):
                    save(True)
                    break
                if not monitor.stop:
                    self._advance(epoch, seed)
        with monitor.finishing():
            return self._result(*proved or (None, *self.method.iteration.point()))

    def state(self) -> dict[str, Any]:
        """Return the records that outlive a method, under the names that a checkpoint uses."""
        names = "plan", "planner", "own_state", "progress", "best", "lowest", "prediction"
        rules = {"termination": self.termination.state, "settling": self.termination.settling}
        return {name: getattr(self, name) for name in names} | rules

    def _check(self, epoch: int) -> tuple[str, Primal, Dual] | None:
        """Apply the stopping rule and, if the run goes on, review the plan."""
        primal, dual = self.method.point(epoch, is_cold := not (epoch or self._is_warm))
        arguments = epoch, primal, dual, self.plan.randomized
        if status := self.monitor.unless_stopped(self.termination.check, *arguments):
            return status, primal, dual
        if self.monitor.stop:
            return None
        state = self.termination.state
        self.best = self.best.or_better(epoch, primal, dual, self.prediction.w_length)
        is_lower = primal.objective < self.lowest.objective and not is_cold
        if is_lower and not primal.excess and meets_terms(primal):
            self.lowest = LowestPoint(epoch, primal.u, primal.objective)
        if is_cold:  # A cold start is kept only until there is a rival.
            self.best.objective = math.inf
        self.progress.doubt = min(max(state.gap, ratio(primal.excess, self.problem.radius)), 1.0)
        if self.own_state.residual_limit == math.inf:
            # Beside a residual that long, float32 cannot even resolve the data.
            size = norm(primal.residual) + norm(self.problem.target)
            self.own_state.residual_limit = size / SINGLE
        if state.misfit_bound:
            return None
        if plan := self.planner.review(self.plan, epoch, state.kkt_error, primal, self.p):
            self._change_plan(plan, primal.u, dual.z, dual.w)
        return None

    def _advance(self, epoch: int, seed: int) -> None:
        """Run one epoch, and record it."""
        self.method.iteration.epsilon = self.termination.state.target_misfit
        with np.errstate(over="ignore", invalid="ignore"):
            self.method.advance(epoch, seed, self.progress)
            objective, residual = self.method.iteration.objective_and_residual()
            misfit = self.problem.fidelity.misfit(residual)
        diverged = self.plan.randomized and not norm(residual) <= self.own_state.residual_limit
        if diverged and self.best.u is not None:
            self._change_plan(Plan(randomized=False), self.best.u, *self._zero_dual())
            self.method.start(self.best.u)
            self.progress = Progress(first_epoch=epoch)
            return self._advance(epoch, seed)
        if math.isnan(objective) or not (math.isfinite(misfit) or np.isfinite(residual).all()):
            raise ValueError(
                "solve diverged even with safe steps: check that phi is linear, and that each "
                "prox is that of a convex function and returns finite values"
            )
        # Whether an image meets the constraints of users' terms is found only at the checks.
        image = self.method.iteration.image
        is_known = self.method.knows_misfit and not self.problem.has_user_terms
        if is_known and misfit <= self.problem.epsilon and objective < self.lowest.objective:
            self.lowest = LowestPoint(epoch + 1, u := image(), objective)
            image = u.copy
        state = self.termination.state
        gaps = {"gap": state.proved_gap, "estimated_gap": state.gap} if self.problem.has_gap else {}
        self.monitor.record(objective, misfit, **gaps)
        self.monitor.report(image)

    def _change_plan(self, plan: Plan, u: Array, z: Sequence[Array], w: Array) -> None:
        if plan.randomized != self.plan.randomized:
            self.own_state.methods.append(plan.name)
        if plan.rotated_at is not None:  # The old steps say little about the new ones.
            self.progress.first_epoch = self.monitor.epochs
        self.plan, rule = plan, self.method.rule
        self.method = self.build()
        self.method.rule.take_over(rule)
        self.method.iteration.restart(u, z, w)

    def _result(self, status: str | None, primal: Primal, dual: Dual) -> Result:
        """Describe the end of the run. If its epochs ran out, it gets a last try at a proof."""
        monitor, termination, tol = self.monitor, self.termination, self.termination.tol
        if not status:
            check = partial(termination.check, randomized=False, last=True)
            status = monitor.unless_stopped(check, monitor.epochs, primal, dual)
        epoch, found = self._answer(status, primal, dual)
        status = "stopped" if monitor.stop else status or "max_epochs"
        state, is_gaining = termination.state, 2 * epoch >= monitor.epochs
        known = Knowledge(found, tol, state.misfit_bound, state.gap, is_gaining)
        message = monitor.stop or explain(status, self.given, known)
        if epoch != monitor.epochs and status in ("stopped", "max_epochs"):
            message += f"; u is the best that the run saw, from epoch {epoch}"
        tuning = self.method.rule.tuning(self._relative_length(dual.w))
        method = ", then ".join(self.own_state.methods)
        point = DualPoint(list(dual.z), dual.w, tuning | {"projected": self.plan.projected})
        result = monitor.result(found, status, message, method, point)
        if self.problem.has_gap:
            result.history.setdefault("gap", np.empty(0))[-1:] = found.gap
            result.history.setdefault("estimated_gap", np.empty(0))
        return result

    def _answer(self, status: str | None, primal: Primal, dual: Dual) -> tuple[int, Certificate]:
        """Return the final image and its epoch. No feasible one that was seen is better."""
        termination, now = self.termination, self.monitor.epochs
        state, prover, tol = termination.state, termination.prover, termination.tol
        if proof := termination.certificate:
            lower = self._lowest_feasible(proof.objective) if status == "converged" else None
            # An image that is feasible only to rounding may lie below the optimum.
            if lower and is_clearly_feasible(lower[1], prover.scales):
                return lower[0], replace(prover.described(lower[1]), gap=proof.gap)
            return now, proof

        lowest = self._lowest_feasible(math.inf)
        if status == "settled" and lowest:
            epoch, u = lowest[0], lowest[1].u
        else:
            best = self.best
            for rival in filter(None, [(now, primal), lowest]):
                best = best.or_better(*rival, dual, self.prediction.w_length)
            epoch, u = best.epoch, primal.u if best.u is None else best.u
        report = partial(prover.report, u, dual.z, dual.w, tol)
        found = self.monitor.unless_stopped(report) or report(quick=True)
        if found.objective <= state.feasible_objective:
            found = replace(found, gap=min(found.gap, state.proved_gap))
        return epoch, found

    def _lowest_feasible(self, ceiling: float) -> tuple[int, Primal] | None:
        """Return the best feasible image that was seen and its epoch, if it is below `ceiling`."""
        state, scales, tol = self.termination.state, self.setup.scales, self.termination.tol
        proved = LowestPoint(state.feasible_epoch, state.feasible_image, state.feasible_objective)
        for point in sorted([proved, self.lowest], key=lambda point: point.objective):
            if point.u is not None and point.objective < ceiling:
                primal = Primal.at(self.problem, point.u)
                if is_feasible(primal, scales, tol) and primal.objective < ceiling:
                    return point.epoch, primal
        return None

    def _zero_dual(self) -> tuple[list[Array], Array]:
        return self.problem.zero_z(), np.zeros(self.problem.shape[0])

    def _relative_length(self, w: Array) -> float:
        length = self.problem.fidelity.w_length(w, self.problem.epsilon)
        return self.prediction.relative(length, self.p)
