"""The deterministic method, with a dual variable for the data or with their exact projection."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...certificate.point import Dual, Primal
from ...operators.blocks import RowBlocks
from ...support.checks import Array
from ...support.vectors import norm
from ..kernels.deterministic import Halpern, HalpernIteration
from ..kernels.projected import ProjectedIteration, boxed
from ..parameters import Parameters
from ..primal_weight import StepRule, StepSizes, distances, term_norms
from ..restart import AnchorRestarts, MultiplierController
from ..start import Prediction
from .progress import Progress


class Deterministic:
    """PDHG with restarts. The step sizes are updated at each restart."""

    #: Whether an epoch finds the misfit of its estimate.
    knows_misfit = True

    def __init__(
        self, iteration: Halpern, rule: StepRule, prediction: Prediction, p: Parameters
    ) -> None:
        self.iteration, self.rule, self.prediction, self.p = iteration, rule, prediction, p
        self.restarts = AnchorRestarts(anchored=not p.over_relaxation)

    def start(self, u: Array) -> None:
        """Start from an image with no dual point, and choose the first steps."""
        problem = self.iteration.problem
        self.iteration.restart(u, problem.zero_z(), np.zeros(problem.shape[0]))
        self.rule.start_at(self.prediction.first_tau(self.rule.coupling, self.p))

    def steps(self) -> StepSizes:
        return self.rule.steps(self.p)

    def advance(self, epoch: int, seed: int, progress: Progress) -> None:
        iteration, rule, restarts, p = self.iteration, self.rule, self.restarts, self.p
        if not restarts.since or not iteration.steps.primal:  # After a restart or a checkpoint.
            iteration.set_steps(self.steps())
        age = epoch + 1 - progress.first_epoch
        error = iteration.step(restarts.since, None if restarts.anchored else p.step_factor(age))
        # A negative square shows that the steps are too long.
        if error < -restarts.first_error < 0:
            rule.double_squared_norms()
            iteration.set_steps(self.steps())

        if restarts.due(abs(error), age, p):
            u, scales = iteration.image(), iteration.scales
            moved, steps = distances(scales, iteration.movement()), iteration.steps
            sizes = [steps.primal, *steps.terms, *steps.blocks]
            restarts.restart(norm(moved / np.sqrt(sizes)), p)
            if p.adaptive_steps:
                reached = distances(scales, [u - self.prediction.offset, *iteration.stepped()])
                is_early = progress.doubt >= p.early_doubt or not p.early_reference
                pull = 0.0 if restarts.anchored or is_early else p.reference_pull
                rule.update_deterministic(moved, reached, progress.doubt, pull, p)
                if is_early:
                    rule.early_tau = rule.tau
            iteration.restart_here(u)

    def point(self, epoch: int, is_cold: bool) -> tuple[Primal, Dual]:
        return self.iteration.point()

    def state(self) -> dict[str, Any]:
        """Return the rules' records, under the names by which a checkpoint stores them."""
        return {"rule": self.rule, "restarts": self.restarts}


class WithMultiplier(Deterministic):
    """The method for any Phi. It has the randomized method's feedback on the length of w."""

    iteration: HalpernIteration

    def __init__(self, iteration: HalpernIteration, prediction: Prediction, p: Parameters) -> None:
        whole = RowBlocks(iteration.phi, [np.arange(iteration.phi.shape[0])], np.float64)
        rule = StepRule.measured(iteration.problem, iteration.scales, whole, p)
        super().__init__(iteration, rule, prediction, p)
        self.multiplier = MultiplierController(p.gains[1])

    def advance(self, epoch: int, seed: int, progress: Progress) -> None:
        super().advance(epoch, seed, progress)
        iteration, p = self.iteration, self.p
        # Halpern's iteration converges only if nothing else moves its variables.
        is_free = not (self.restarts.anchored or self.prediction.is_warming_up(epoch))
        # With the l1 misfit, w is no multiple of the residual, and the feedback can run away.
        is_smooth = iteration.problem.fidelity.power == 2
        if p.multiplier_restarts and is_free and is_smooth and not iteration.rotation:
            constraint = iteration.problem.fidelity, iteration.epsilon
            residual, w = iteration.data.images[1], iteration.data.duals[1]
            iteration.scale_multiplier(
                self.multiplier.factor(*constraint, residual, w, self.rule, p)
            )

    def state(self) -> dict[str, Any]:
        return super().state() | {"multiplier": self.multiplier}


class Projected(Deterministic):
    """The method whose primal step projects onto the data constraint.

    In the step rule, the box takes the place of the data, with the identity as its map.
    """

    iteration: ProjectedIteration

    def __init__(
        self, iteration: ProjectedIteration, prediction: Prediction, p: Parameters
    ) -> None:
        problem, scales = iteration.problem, iteration.scales
        rule = StepRule.with_norms(term_norms(problem, scales, p), np.ones(1), p.share_range[1])
        super().__init__(iteration, rule, prediction, p)
        self.knows_misfit = not iteration.has_box
        reaches = [lengths > 0 for lengths in scales.column_lengths[:-1]]
        reaches.append(np.broadcast_to(boxed(problem), problem.shape[1]))
        #: Each row marks a set of dual variables that act on one and the same unknown.
        self._overlaps = _distinct_rows(np.column_stack(reaches))

    def start(self, u: Array) -> None:
        """Start from the projection x of u, which is already a fair image.

        The first tau lets z reach about its final length in one step. That step adds
        Psi x / (tau |Psi|^2) to z. A norm has R(Psi x) = <z, Psi x> at a solution, so z will be
        about R(Psi x) / |Psi x| long. Together these give tau = |Psi x|^2 / (|Psi|^2 R(Psi x)).
        """
        iteration, problem, scales = self.iteration, self.iteration.problem, self.iteration.scales
        super().start(u)
        iteration.set_steps(self.steps())
        iteration.project(move := np.zeros_like(iteration.u))
        iteration.restart(x := u + move, problem.zero_z(), iteration.dual_w())
        iteration.box.anchor_at(0.0)  # That w says nothing yet about the box.

        images = problem.images(x)
        lengths = [norm(np.sqrt(rows) * y) for rows, y in zip(scales.rows, images, strict=False)]
        lengths.append(norm(x * (problem.l1_weights > 0) / np.sqrt(scales.columns)))
        length = norm(np.divide(lengths, [*self.rule.term_norms, 1.0]))
        value = abs(problem.value(x, images) - problem.objective(0 * x))
        if length and 0 < value < math.inf:
            self.rule.start_at(length * (length / value))

    def steps(self) -> StepSizes:
        """Lengthen the dual steps, since only maps that share an unknown share the condition."""
        steps, shares = super().steps(), self.rule.shares
        used = (self._overlaps @ np.append(shares, 1 - shares.sum())).max() or 1.0
        terms, blocks = ([step / used for step in part] for part in (steps.terms, steps.blocks))
        return replace(steps, terms=terms, blocks=blocks)


def _distinct_rows(marks: Array) -> Array:
    """Return the distinct rows of a table of booleans. Most are the same as the row before."""
    return np.unique(marks[np.r_[True, (marks[1:] != marks[:-1]).any(axis=1)]], axis=0)
