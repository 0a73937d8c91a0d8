"""The restart rules: one for each iteration, and a controller of the multiplier for both.

A rule is a dataclass whose fields are its whole state. It returns a decision, and changes nothing
else. To add one, write it here, and put its switch and its numbers in `Parameters`. Then create it
in its method in methods/, act on its decision in `advance` (after each epoch) or in `point`
(at each check), and list it in `state`, so that checkpoints store it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..problem.fidelity import Fidelity
from ..support.checks import Array
from ..support.vectors import dot
from .parameters import Parameters
from .primal_weight import StepRule


@dataclass
class AnchorRestarts:
    """Says when the deterministic iteration should take its latest point as its anchor, as in PDLP.

    Unless the error falls, a restart waits for a fixed fraction of the run so far. So a run that
    makes no progress updates its step sizes only five times while it grows tenfold.
    """

    #: The number of steps since the last restart.
    since: int = 0
    #: The fixed-point error just after the last restart, and in the last step.
    first_error: float = 0.0
    last_error: float = 0.0
    #: The sum of the errors since the last restart, which measures the length of the path.
    path: float = 0.0
    #: Whether the steps are Halpern's. Otherwise they are over-relaxed.
    anchored: bool = True

    def due(self, error: float, age: int, p: Parameters) -> bool:
        """Say whether to restart after a step with this error, in a run of `age` steps."""
        if not self.since:
            self.first_error = self.last_error = error
        self.since, self.path = self.since + 1, self.path + error
        rising, self.last_error = error > self.last_error, error
        fallen = error < (p.necessary_decay if rising else p.sufficient_decay) * self.first_error
        return fallen or self.since >= max(p.artificial_fraction * age, p.fewest_steps)

    def restart(self, distance: float, p: Parameters) -> None:
        """End a stretch whose ends are this `distance` apart, and choose the next one's steps.

        Halpern's steps take over if the error has not fallen, or if the iterates have come only a
        small part of their path's length, and so are going round in circles.

        A short stretch shows neither. Over-relaxation by r makes the fastest errors change sign
        in every step, and they take about 2 / (2 - r) steps to fade.
        """
        is_long = self.since >= 2 / (2 - p.largest_step_factor)
        is_circling = distance < p.least_straightness * self.path
        self.anchored |= is_long and (is_circling or self.last_error >= self.first_error)
        self.since, self.path = 0, 0.0


@dataclass
class MultiplierController:
    """A feedback controller for the length of w, which is that of the Lagrange multiplier.

    Left to the budgets, that length is the slowest part of Algorithm 1 to converge. So w is
    lengthened if the residual's component along w is beyond the constraint, and shortened if not.
    """

    gain: float
    #: The sign of the last error, or zero.
    last_sign: float = 0.0

    def factor(
        self,
        fidelity: Fidelity,
        epsilon: float,
        residual: Array,
        w: Array,
        rule: StepRule,
        p: Parameters,
    ) -> float:
        """Return the factor by which to multiply w."""
        residual = fidelity.into_domain(residual)
        length, support = fidelity.length(residual), fidelity.support(w, epsilon)
        if not (length and support):
            return 1.0
        damping = p.damping * rule.first_tau / rule.tau
        if fidelity.power == 2:  # w is then a multiple of the residual, so its damping is known.
            typical = fidelity.typical_residual(epsilon, w.size)
            damping = typical / (fidelity.w_length(w, epsilon) * rule.tau * rule.coupling)
        # The residual along w, and its whole length, in units of the radius. Both are 1 at the end.
        along, length = dot(residual, w) / support, length / fidelity.radius(epsilon)
        if along < p.alignment * length and length > 1:
            return 1.0
        error = math.log(along) if along > 0 else -math.inf
        if error * self.last_sign > 0:
            self.gain = min(p.gain_growth * self.gain, p.gains[-1])
        else:
            self.gain = max(self.gain / 2, p.gains[0])
        self.last_sign = math.copysign(1.0, error)
        step = self.gain * damping * error
        return math.exp(min(max(step, -p.largest_w_step), p.largest_w_step))


@dataclass
class MeanRestarts:
    """Keeps the mean of recent epochs, and says when to restart from it.

    In a linear programme the iterates circle the solution, and their mean lies nearer to it.
    """

    #: The number of epochs in the mean, and the mean of each of the iteration's variables.
    count: int = 0
    means: dict[str, Array] = field(default_factory=dict)

    def add(self, variables: Mapping[str, Array]) -> None:
        if not self.count:
            self.means = {name: np.zeros_like(x) for name, x in variables.items()}
        self.count += 1
        for name, x in variables.items():
            self.means[name] += (x - self.means[name]) / self.count

    def due(self, epoch: int, latest_error: float, mean_error: float, p: Parameters) -> bool:
        """Say whether to restart from the mean. An old mean is dropped if it is no better."""
        is_old = self.count >= p.artificial_fraction * epoch
        better = mean_error < (1 if is_old else p.necessary_decay) * latest_error
        if better or is_old:
            self.count = 0
        return better
