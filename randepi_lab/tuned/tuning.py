"""The step rule of `solve`: balanced steps that adapt, and restarts of the multiplier.

Every quantity here is a ratio of like units, so rescaling a problem changes nothing. Whatever
the adaptation picks, the steps satisfy SPDHG's condition for sampling all terms and one block,

    tau (sum_j rho_j |Psi_j|^2 + L rho_l |Phi_l|^2) < 1  and  L rho_l tau_budget < 1,

and each change is a warm restart. Changes cease once `boldness` reaches zero.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.blocks import operator_norm
from ..support.checks import Array
from ..support.vectors import dot, norm
from .iteration import Iteration, Steps

#: rho / lambda is the rate per epoch at which w forgets old residuals. It starts here.
DAMPING = 1 / 7
#: Room under the step condition for the error of quickly estimated norms.
MARGIN = 0.97
#: For this many epochs of a cold start, |w| is held within twice its expected length.
CAPPED_EPOCHS = 10
SHORTEST_WINDOW = 8


@dataclass(frozen=True)
class Features:
    """The parts of the rule, which the fair study turns off one at a time."""

    scaled_epigraph: bool = True
    cap: bool = True
    restarts: bool = True
    adaptation: bool = True
    averaging: bool = True
    shuffling: bool = True
    n_blocks: int | None = None


class Tuner:
    def __init__(self, state: Iteration, features: Features, unexplained: float) -> None:
        """Guess the steps. `unexplained` is the norm of the best constant image's residual."""
        self.state, self.features, self.unexplained = state, features, unexplained
        problem, fidelity = state.problem, state.problem.fidelity
        rows, columns = problem.shape
        self.term_norms = np.array([term.psi.norm for term in problem.terms])
        self.measure_blocks(rtol=2e-2)

        # At a solution Phi^T w cancels a subgradient of the regulariser, and w looks like noise.
        rng = np.random.default_rng(0)
        noise = rng.standard_normal(rows)
        flat, back = state.products(np.ones_like(state.u), noise / norm(noise))
        gain = norm(back) or 1.0
        image = rng.standard_normal(columns) * (unexplained or 1.0) / (gain * math.sqrt(rows))
        slope = abs(problem.objective(image) - problem.objective(0 * image)) / norm(image)
        self.expected_w = 0.5 * (slope if 0 < slope < math.inf else 1.0) / gain
        # With little noise, the errors that remain come from what the data leave undetermined.
        radius = problem.radius / (1 if fidelity.power == 2 else math.sqrt(rows))
        length = math.hypot(min(radius, unexplained), 1e-3 * unexplained) or 1.0
        self.first_tau = length / (DAMPING * self.expected_w * self.coupling)

        # If a wide Phi sees smooth images no better than noise, most of the image is filled in by
        # the regulariser alone. That takes longer primal steps, which fade with the cap.
        blindness = gain * math.sqrt(rows) / (norm(flat) or gain) if rows < columns else 0.0
        self.head_start = min(max(10 * blindness, 1.0), 10.0)

        self.tau = self.first_tau
        #: The part of the step condition that each term may use. The data take the rest.
        self.shares = np.full(len(problem.terms), 0.1 / len(problem.terms))
        self.boldness = 1.0
        self.cold = True
        self.gain, self.last_excess = 2.0, 0.0
        self.window_end = CAPPED_EPOCHS
        self.anchor: dict[str, Array] = {}

    def measure_blocks(self, rtol: float) -> None:
        dtype = self.state.u.dtype
        squares = np.array([operator_norm(b, rtol, dtype) for b in self.state.blocks]) ** 2
        # A nearly empty block would get a huge dual step, and so a tiny step for all budgets.
        self.block_squares = np.maximum(squares, squares.mean() / 2 or 1.0)

    @property
    def coupling(self) -> float:
        return float(self.block_squares.sum())

    def steps(self, epoch: int) -> Steps:
        fading = max(1 - epoch / CAPPED_EPOCHS, 0) if self.cold else 0
        count, tau = self.block_squares.size, self.tau * self.head_start**fading
        blocks = MARGIN * (1 - self.shares.sum()) / (count * tau * self.block_squares)
        squares = np.where(self.term_norms > 0, self.term_norms**2, 1)
        terms = MARGIN * self.shares / (tau * squares)
        return Steps(tau, 0.9 / (count * blocks.max()), terms.tolist(), blocks.tolist())

    def draw(self, rng: np.random.Generator) -> list[int]:
        """Return an epoch's blocks. Shuffling is quicker, but only independent draws are proven."""
        count = self.block_squares.size
        shuffle = self.features.shuffling and self.boldness == 1
        return list(
            (rng.permutation(count) if shuffle else rng.integers(count, size=count)).tolist()
        )

    def resume(self, tuning: dict[str, Any]) -> None:
        """Take over what an earlier run learnt, for a state that holds its dual point."""
        self.cold, self.window_end = False, 1
        self.tau = self._resting_tau() * tuning.get("boost", 1.0)
        self.shares[:] = tuning.get("shares", self.shares)

    def learnt(self) -> dict[str, Any]:
        return {"boost": self.tau / self._resting_tau(), "shares": self.shares.tolist()}

    def update(self, epoch: int) -> None:
        if not self.boldness:
            return
        if self.cold and epoch <= CAPPED_EPOCHS and self.features.cap:
            # The first residuals are huge, and w would take a hundred epochs to forget them.
            if (length := norm(self.state.w)) > 2 * self.expected_w:
                self.state.scale_multiplier(2 * self.expected_w / length)
        elif self.features.restarts:
            self._restart_multiplier()
        if epoch >= self.window_end and self.features.adaptation:
            self._balance()
            self.window_end = epoch + max(SHORTEST_WINDOW, int(0.15 * epoch))

    def _restart_multiplier(self) -> None:
        """Lengthen w if the residual along it is too long, and shorten it if too short."""
        state, problem = self.state, self.state.problem
        length = problem.fidelity.norm(state.residual)
        multiplier = problem.fidelity.dual_norm(state.w)
        if not (length and multiplier and problem.epsilon):
            return
        along = dot(state.residual, state.w) / multiplier
        if along < 0.8 * length and length > problem.radius:
            return  # Until w points along the residual, its length says little.
        excess = math.log(max(along / problem.radius, 1e-9))
        persists = excess * self.last_excess > 0
        self.gain = min(1.1 * self.gain, 60.0) if persists else max(self.gain / 2, 0.5)
        self.last_excess = excess
        # The residual answers with a lag of 1 / damping epochs. A faster push would ring.
        damping = DAMPING * self.first_tau / self.tau
        if problem.fidelity.power == 2:
            damping = problem.radius / (multiplier * self.tau * self.coupling)
        push = self.boldness * self.gain * min(damping, 0.2) * excess
        if push < 0 or norm(state.w) < 1e9 * self.expected_w:
            factor = math.exp(min(max(push, -0.4), 0.4))
            state.scale_multiplier(factor)
            # When w races, as it does if epsilon is out of reach, tau has to keep up.
            if math.copysign(1, push) * math.log(self.tau / self._resting_tau()) > 2:
                self.tau /= factor

    def _resting_tau(self) -> float:
        """Return the tau that gives the first damping at the present length of w."""
        return self.first_tau / max(norm(self.state.w) / self.expected_w, 1e-2)

    def _balance(self) -> None:
        """Move the steps towards the ratio in which the variables moved in the last window."""
        state, old = self.state, self.anchor
        self.anchor = {name: x.astype(np.float64) for name, x in state.variables().items()}
        if not old:
            return
        move = {name: self.anchor[name] - old[name] for name in old}
        if length := norm(state.w):  # The length of w is the restarts' business.
            move["w"] -= state.w * (dot(move["w"], state.w) / length**2)
        terms = self.term_norms * [norm(move[f"z{j}"]) for j in range(len(state.z))]
        dual = terms.sum() + math.sqrt(len(state.blocks) * self.coupling) * norm(move["w"])
        primal = norm(move["u"])
        # Movement follows the steps, so it alone would run away. The resting value tethers it.
        change = 0.25 * math.log(self._resting_tau() / self.tau)
        if primal and dual:
            change += 0.5 * math.log(1.5 * primal / (dual * self.tau))
            self.shares *= np.maximum(terms / dual / self.shares, 1e-2) ** (self.boldness / 2)
            self.shares = np.maximum(self.shares, 0.05 / terms.size)
            self.shares /= max(2 * self.shares.sum(), 1)
        self.tau *= math.exp(self.boldness * min(max(change, -0.7), 0.7))
