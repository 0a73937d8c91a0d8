"""The randomized method."""

import math
from typing import Any

import numpy as np

from ...certificate.gap import estimate
from ...certificate.point import Dual, Primal
from ...problem.standard_form import StandardForm
from ...support.checks import Array
from ..kernels.randomized import RandomizedIteration
from ..primal_weight import Window, distances
from ..restart import MeanRestarts, MultiplierController
from ..setup import Setup
from ..start import Prediction
from .progress import Progress


class Randomized:
    """Algorithm 1, with feedback on the length of w, adaptive steps and restarts from the mean."""

    #: Whether an epoch finds the misfit of its estimate. Here each block sees another image.
    knows_misfit = False

    def __init__(
        self, setup: Setup, problem: StandardForm, single: bool, prediction: Prediction
    ) -> None:
        """`single` asks for float32."""
        self.scales, self.prediction, self.p = setup.scales, prediction, setup.p
        blocks, self.rule = setup.blocks(single), setup.rule(setup.scales, single)
        scale = problem.fidelity.natural_scale(problem.epsilon, problem.shape[0], len(blocks.parts))
        scale = scale if self.p.scaled_epigraph else 1.0
        self.iteration = RandomizedIteration(problem, self.scales, blocks, scale, prediction.offset)
        self.multiplier = MultiplierController(self.p.gains[1])
        self.mean, self.window = MeanRestarts(), Window()

    def start(self, u: Array) -> None:
        """Start from an image with no dual point, and choose the first steps."""
        problem = self.iteration.problem
        self.iteration.restart(u, problem.zero_z(), np.zeros(problem.shape[0]))
        self.rule.start_at(self.prediction.first_tau(self.rule.coupling, self.p))

    def advance(self, epoch: int, seed: int, progress: Progress) -> None:
        iteration, rule, prediction, p = self.iteration, self.rule, self.prediction, self.p
        # Each epoch has its own random stream, so a resumed run draws what an unbroken one does.
        rng, count = np.random.default_rng([seed, epoch]), rule.block_norms.size
        order = rng.permutation(count) if p.shuffling else rng.integers(count, size=count)
        terms = range(len(iteration.z))
        iteration.run([(terms, k) for k in order.tolist()], rule.steps(p))

        w = iteration.w_with_one_multiplier()
        length = iteration.problem.fidelity.w_length(w, iteration.epsilon)
        factor = 1.0
        if p.w_limit and prediction.is_warming_up(epoch):
            longest = prediction.w_length / p.subgradient_fraction
            factor = longest / max(length, longest)
        elif p.multiplier_restarts and length:
            residual = iteration.in_data_order(iteration.residual)
            constraint = iteration.problem.fidelity, iteration.epsilon
            factor = self.multiplier.factor(*constraint, residual, w, rule, p)
        if factor != 1:
            iteration.scale_multiplier(factor)

        window_ends = epoch >= self.window.end and not prediction.is_warming_up(epoch + 1)
        if p.adaptive_steps and window_ends:
            variables = [iteration.u, *iteration.z, iteration.in_data_order(iteration.w)]
            if moves := self.window.close(epoch, variables, p):
                reference = self._reference_tau(factor * length)
                rule.update_randomized(distances(self.scales, moves), reference, p)
        if p.mean_restarts and epoch >= p.long_run_epochs:
            self.mean.add(iteration.variables())

    def _reference_tau(self, w_length: float) -> float:
        """Return the tau that would give w its first damping, at this length of w."""
        return self.rule.first_tau / self.prediction.relative(w_length, self.p)

    def point(self, epoch: int, is_cold: bool) -> tuple[Primal, Dual]:
        """Return the latest point or, if the recent mean is much better, restart from that."""
        iteration = self.iteration
        # A cold start is nowhere near a solution, so it is not worth exact products.
        latest = iteration.point(exact=not is_cold)
        if not latest[0].exact and iteration.approximate and latest[0].excess == math.inf:
            latest = iteration.point()  # The approximate blocks may have made a mean negative.
        if not self.mean.count:
            return latest
        kept, mean = {name: x.copy() for name, x in iteration.variables().items()}, self.mean.means
        iteration.assign(mean | {"t_bar": mean["t"], "xi_bar": mean["zeta"]})
        averaged = iteration.point()
        old, new = (estimate(*point, self.scales).kkt_error for point in (latest, averaged))
        if self.mean.due(epoch, old, new, self.p):
            return averaged
        iteration.assign(kept)
        return latest

    def state(self) -> dict[str, Any]:
        """Return the rules' records, under the names by which a checkpoint stores them."""
        return {name: getattr(self, name) for name in ("rule", "multiplier", "mean", "window")}
