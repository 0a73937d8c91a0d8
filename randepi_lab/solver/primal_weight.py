"""The step sizes of both iterations, in equilibrated units.

A step updates all the terms and one of L blocks. The step sizes always meet SPDHG's condition for
that sampling, which for L = 1 is PDHG's:

    tau (sum_j rho_j |Psi_j|^2 + L rho_l |Phi_l|^2) < 1  and  L rho_l tau_budget < 1.

That leaves two choices. One is the size of tau compared with the dual steps, which PDLP calls the
primal weight. The other is each term's share of the sum. The error bound of either method is least
when each step size is in proportion to the distance that its variable has to go. That distance is
unknown, so both choices follow the distances that the variables have lately moved.

Over a short stretch that feedback is unstable, because a variable with a longer step also moves
further, and so would get a longer step again. Two things keep it from running away. The stretches
grow with the run (see `AnchorRestarts`), and each iteration ties tau to a value that does not
depend on how fast anything is moving.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..operators.blocks import RowBlocks
from ..operators.norms import scaled_norm
from ..problem.equilibration import Scales
from ..problem.standard_form import StandardForm
from ..support.checks import Array
from ..support.vectors import DOUBLE, dot, norm
from .parameters import Parameters


@dataclass
class StepSizes:
    primal: float  # tau, for u
    budget: float  # tau, for the budgets
    terms: list[float]  # rho_psi, for each term
    blocks: list[float]  # rho_phi, for each block


@dataclass
class StepRule:
    """Chooses the step sizes. `moved` holds the distances that u, each z and w have moved."""

    #: The norm of each equilibrated Psi_j, and of each equilibrated Phi_l.
    term_norms: Array
    block_norms: Array
    #: The fraction of the step condition that each term uses. The data get the rest.
    shares: Array
    tau: float = 1.0
    #: What tau would be if w had its predicted length.
    first_tau: float = 1.0
    #: The deterministic iteration's tau when its estimated gap was last above `early_doubt`.
    early_tau: float = 0.0

    @classmethod
    def measured(
        cls, problem: StandardForm, scales: Scales, blocks: RowBlocks, p: Parameters
    ) -> "StepRule":
        """Estimate the norms."""
        columns, rtol = scales.columns, p.norm_rtol
        rows = scales.rows[-1] + np.zeros(blocks.shape[0])
        pairs = zip(blocks.parts, blocks.partition, strict=True)
        norms = [scaled_norm(part, rows[own], columns, rtol, blocks.dtype) for part, own in pairs]
        # A nearly empty block would get a huge dual step, and so a tiny step for all the budgets.
        squares = np.maximum(np.square(norms), np.square(norms).mean() / 2 or 1.0)
        return cls.with_norms(term_norms(problem, scales, p), np.sqrt(squares), p.first_share)

    @classmethod
    def with_norms(cls, terms: Array, blocks: Array, share: float) -> "StepRule":
        """Return a rule in which the terms divide this share of the condition equally."""
        return cls(terms, blocks, np.full(terms.size, share / (terms.size or 1)))

    @property
    def coupling(self) -> float:
        """The sum of |Phi_l|^2. For each unit of w, an epoch moves u by about tau times this."""
        return float(np.square(self.block_norms).sum())

    @property
    def data_norm(self) -> float:
        """The number that takes the place of |Phi| in PDHG's step condition."""
        return math.sqrt(self.block_norms.size * self.coupling)

    def steps(self, p: Parameters) -> StepSizes:
        """Return tau, and the longest dual steps that the condition allows beside it."""
        count, tau = self.block_norms.size, self.tau
        blocks = p.step_margin * (1 - self.shares.sum()) / (count * tau * self.block_norms**2)
        terms = p.step_margin * self.shares / (tau * self.term_norms**2)
        budget = p.step_margin / (count * blocks.max())
        return StepSizes(tau, budget, terms.tolist(), blocks.tolist())

    def start_at(self, tau: float) -> None:
        self.tau = self.first_tau = tau

    def take_over(self, other: "StepRule") -> None:
        """Keep another rule's balance between the primal and dual steps, under these norms."""
        ratio = other.data_norm / self.data_norm
        self.tau, self.first_tau = ratio * other.tau, ratio * other.first_tau
        self.shares, self.early_tau = other.shares, ratio * other.early_tau

    def tuning(self, relative_w: float) -> dict[str, Any]:
        """Return what a warm start can reuse, even with another epsilon. A result stores it."""
        return {"boost": self.tau * relative_w / self.first_tau, "shares": self.shares.tolist()}

    def resume(self, relative_w: float, tuning: dict[str, Any]) -> None:
        self.tau = self.first_tau / relative_w * tuning.get("boost", 1.0)
        if len(tuning.get("shares", ())) == self.shares.size:
            self.shares[:] = tuning["shares"]

    def double_squared_norms(self) -> None:
        """Halve the dual steps, because the norms have turned out to be underestimated."""
        self.term_norms, self.block_norms = 2**0.5 * self.term_norms, 2**0.5 * self.block_norms

    def update_deterministic(
        self, moved: Array, reached: Array, doubt: float, pull: float, p: Parameters
    ) -> None:
        """Update the steps at a restart.

        `reached` holds the distance of u from a flat image, and the lengths of each z and of w.
        An error in the dual variables throws u off by about tau times that error, which is taken to
        be the fraction `doubt` of their size. The ceiling is the tau at which u would be thrown
        off by as much as it has moved in all. If u goes astray, the doubt grows and lowers it.

        The aim is early_tau^pull * balanced^(1 - pull), where "balanced" is what movement asks for.
        z keeps drifting where an image is flat. So without a pull, tau would shrink until the
        image's large shapes stood still.
        """
        ceiling = self._balanced_tau(reached) / doubt if p.step_ceiling and doubt else math.inf
        wanted = (self.early_tau or self.tau) ** pull * self._balanced_tau(moved) ** (1 - pull)
        self._move_towards(min(wanted, ceiling), moved, p)

    def update_randomized(self, moved: Array, reference_tau: float, p: Parameters) -> None:
        """Update the steps at the end of a window.

        The random draws keep every variable moving in proportion to its step size, even at the
        solution. So the tau that movement asks for counts only together with the reference value.
        """
        balanced = self._balanced_tau(moved)
        balanced = balanced if 0 < balanced < math.inf else self.tau
        wanted = balanced ** (1 - p.reference_pull) * reference_tau**p.reference_pull
        self._move_towards(wanted, moved, p)

    def _move_towards(self, tau: float, moved: Array, p: Parameters) -> None:
        most = p.largest_change
        self.tau *= min(max((tau / self.tau) ** p.smoothing, 1 / most), most)
        # On an infeasible problem tau would fall for ever, until w overflowed.
        self.tau = min(max(self.tau, self.first_tau * DOUBLE**2), self.first_tau / DOUBLE**2)
        self._update_shares(moved, p)

    def _effects_on_t(self, moved: Array) -> Array:
        """Return the most by which the move of each z, and of w, can have changed t."""
        return np.asarray(np.append(self.term_norms, self.data_norm) * moved[1:])

    def _balanced_tau(self, moved: Array) -> float:
        if effect := self._effects_on_t(moved).sum():
            return float(moved[0] / effect)
        return math.inf if moved[0] else self.tau

    def _update_shares(self, moved: Array, p: Parameters) -> None:
        effects = self._effects_on_t(moved)
        if self.shares.size and effects.any():
            least, most = p.share_range[0] / self.shares.size, p.share_range[1]
            wanted = np.maximum(effects[:-1] / effects.sum(), least**2)
            shares = np.maximum(self.shares * (wanted / self.shares) ** p.smoothing, least)
            self.shares = shares / max(shares.sum() / most, 1)


def term_norms(problem: StandardForm, scales: Scales, p: Parameters) -> Array:
    """Estimate the norm of each equilibrated Psi_j. A map that is zero gets 1."""
    norms, columns = [], scales.columns
    for k, term in enumerate(problem.terms):
        if isinstance(scales.rows[k], float) and isinstance(columns, float):
            norms.append(term.psi.norm)
        elif term.image_gradient():  # Each row has two entries, so Cauchy and Schwarz give this.
            norms.append(math.sqrt(2 * np.max(columns * scales.column_lengths[k] ** 2)))
        else:
            rows = scales.rows[k] + np.zeros(problem.heights[k])
            norms.append(scaled_norm(term.psi, rows, columns, p.norm_rtol))
    return np.array([length or 1.0 for length in norms])


@dataclass
class Window:
    """The stretch of epochs over which the randomized iteration's movement is measured."""

    end: int = 0
    #: u, each z and w at its start.
    first: list[Array] = field(default_factory=list)

    def close(self, epoch: int, variables: Sequence[Array], p: Parameters) -> list[Array]:
        """Start the next window, and return the moves in this one, if there was one."""
        before, self.first = self.first, [x.copy() for x in variables]
        self.end = epoch + p.interval(epoch, randomized=True)
        moves = [new - old for new, old in zip(self.first, before, strict=False)]
        # A change in the length of w is the doing of the multiplier restarts, so it is left out.
        if moves and (length := norm(w := self.first[-1])):
            moves[-1] -= w * (dot(moves[-1], w) / length**2)
        return moves


def distances(scales: Scales, moves: Sequence[Array]) -> Array:
    """Return the lengths, in equilibrated units, of changes of u, each z and w."""
    pairs = zip(moves, [scales.columns, *scales.rows], strict=True)
    return np.array([norm(x / np.sqrt(s)) if np.ndim(s) else norm(x) / s**0.5 for x, s in pairs])
