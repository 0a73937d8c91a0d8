"""Repairs that make a dual point feasible, which an iterate is only in the limit.

Where the bounds on u are far away or infinite, even a slightly infeasible t = Psi^T z + Phi^T w
ruins the dual objective. A repair only proposes a point, and `duality` judges it, so no repair can
make a bound false.

The repairs come in this order, and the prover stops asking once it has its bound.

1. The *direct* repairs cancel the infeasibility exactly, where the problem's structure allows that:
   by `substitution`, by adding Phi 1 to w, or by a Poisson equation for TV. They may take z out of
   its set, which costs dual objective.
2. `relaxation` suits any problem. It lowers the infeasibility while it keeps z in its set, and a
   direct repair or least squares then cancels what is left.
3. Rounds of least squares find out which conditions bind. They suit small and ill-conditioned
   problems, on which gradient steps make no progress.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.fft

from ..operators.channels import Channels
from ..operators.transforms import Gradient
from ..problem.equilibration import Scales
from ..problem.standard_form import StandardForm
from ..problem.terms.penalty import Penalty
from ..support.checks import Array, PerEntry
from ..support.vectors import DOUBLE, ROUNDING_UNITS, norm
from .duality import dual_infeasibility, estimated_dual_objective, feasible_range
from .least_squares import Effort, ScaledStack, least_squares, within
from .parameters import ProofParameters
from .point import Dual, Primal
from .relaxation import relaxing, step_sizes
from .substitution import Pivot, substituted, substitutions
from .tv_relaxation import relax


class DualRepairs:
    def __init__(self, problem: StandardForm, scales: Scales, p: ProofParameters) -> None:
        self.problem, self.scales, self.p = problem, scales, p
        #: The terms that make up the total variation of u, by their place, if there is one.
        self.gradients = _whole_gradient(problem)
        grouped = any(problem.terms[k].group_axes for k in self.gradients)
        self.can_relax = p.relaxation and bool(self.gradients) and not grouped
        # A tall Phi^T usually reaches every t, and with epsilon = 0 a longer w costs nothing.
        is_tall = problem.shape[0] >= problem.shape[1]
        self._w_can_cancel_all = is_tall and not problem.epsilon and bool(problem.terms)

    def proposals(
        self,
        primal: Primal,
        dual: Dual,
        goal: float,
        effort: Effort,
        worth_least_squares: Callable[[], bool] = lambda: True,
    ) -> Iterator[Dual]:
        """Yield the point and then its repairs, the cheapest first, while `goal` is in reach."""
        yield dual
        may_relax = self.can_relax and effort.relaxation_steps
        if may_relax and (estimate := estimated_dual_objective(primal, dual)) > goal:
            spare = (estimate - goal) / max(abs(estimate), abs(goal))
            relaxed = self._relaxed(primal, dual, spare, effort.relaxation_steps)
            yield relaxed
            yield from self._direct_repairs(primal, relaxed)
            if effort.prefer_epochs:
                return
            del relaxed  # Least squares needs its memory.
        else:
            yield from self._direct_repairs(primal, dual)

        if self.p.least_squares_repair and self._w_can_cancel_all and not effort.is_spent:
            weights = [*(0.0 for _ in dual.z), self.scales.balanced_rows[-1]]
            yield self._cancelled(primal, dual, np.ones(dual.t.size, bool), weights, 0.0, effort)
        if self.p.general_relaxation and self.problem.terms and worth_least_squares():
            yield from self._by_relaxation(primal, dual, goal, effort)
        count = self.p.repair_rounds
        rounds = [False] * count + [True] * (0 if self.gradients else count // 2)
        if self.problem.has_user_terms and not self.gradients:
            rounds = [True] * len(rounds)  # Each round calls their proxes, so it must gain much.
        violated = np.zeros(dual.t.size, bool)
        # An indicator's z is a normal of its set. For a cone or a subspace, it cannot move freely.
        stiff = self.p.boundary_freedom**2
        freedoms: list[PerEntry] = [stiff if x.is_indicator else 1.0 for x in self.problem.terms]
        for exact in rounds if self.p.least_squares_repair else ():
            if effort.is_spent or not worth_least_squares():
                return
            if estimated_dual_objective(primal, dual) <= goal:
                return
            violated |= dual_infeasibility(primal, dual.t) != 0
            weights = self._freedom_by_row(primal, dual, freedoms)
            reduction = 0.0 if exact else self.p.rough_reduction
            moved = self._cancelled(primal, dual, violated, weights, reduction, effort)
            del weights  # The next repair needs its memory.
            if exact:
                yield moved
            dual = self._projected(primal, moved)
            freedoms = list(map(self._stiffened, self.problem.terms, freedoms, moved.z, dual.z))
            del moved  # The next repair needs its memory.
            yield from self._direct_repairs(primal, dual)

    def _by_relaxation(
        self, primal: Primal, dual: Dual, goal: float, effort: Effort
    ) -> Iterator[Dual]:
        """Take rounds of the general repair while they gain, and cancel what each one leaves."""
        p, last_move = self.p, math.inf
        if effort.is_spent or estimated_dual_objective(primal, dual) <= goal:
            return
        length = p.relaxation_round
        for point, move in relaxing(primal, dual, self._steps, self.scales.columns, length):
            effort.spent += length
            if not (estimate := estimated_dual_objective(primal, point)) > goal:
                return
            yield point
            yield from self._direct_repairs(primal, point)
            # Least squares takes many steps to reach rounding, so it waits until it should succeed.
            is_near = move < p.relaxed_enough * (estimate - goal) / max(abs(estimate), abs(goal))
            if is_near and not (self._substitutions or self.gradients):
                everywhere = np.ones(point.t.size, bool)
                yield self._cancelled(primal, point, everywhere, self._steps, 0.0, effort)
                return
            if effort.is_spent or move > p.relaxation_decay * last_move:
                return
            last_move = move

    @cached_property
    def _steps(self) -> list[PerEntry]:
        return step_sizes(self.problem, self.scales, self.p.relaxation_data_share)

    @cached_property
    def _substitutions(self) -> list[list[Pivot]]:
        return substitutions(self.problem) if self.p.substitution else []

    @cached_property
    def _constant(self) -> tuple[Array, Array]:
        """The w that is the data of a constant image, Phi 1, and its Phi^T w."""
        w = self.problem.operator.forward(np.ones(self.problem.shape[1]))
        return w, self.problem.operator.adjoint(w)

    def _direct_repairs(self, primal: Primal, dual: Dual) -> Iterator[Dual]:
        """Yield the repairs that need no iteration, where the problem's structure allows them."""
        for order in self._substitutions:
            yield substituted(primal, dual, order)
        lower, upper = self.problem.bounds
        only_lower = self.p.constant_repair and np.isfinite(lower).all() and np.isinf(upper).any()
        if only_lower and ((gain := self._constant[1]) >= 0).all():
            # Adding Phi 1 to w raises every t_j, and a lower bound allows any t_j > 0.
            low = np.where(np.isinf(upper), dual_infeasibility(primal, dual.t), 0)
            amount = (-low[gain > 0] / gain[gain > 0]).max(initial=0.0)
            del low  # Judging the repair needs its memory.
            yield self._changed(dual, dual.z, (amount * self._constant[0], amount * gain))
        if self.p.laplacian_repair and self.gradients:
            yield self._by_laplacian(dual, dual_infeasibility(primal, dual.t))

    def _by_laplacian(self, dual: Dual, excess: Array) -> Dual:
        """Cancel `excess` in t by changing TV's z, which means solving a Poisson equation.

        A divergence sums to zero, so each channel's sum must first be cancelled through w.
        """
        channels = next(iter(self.gradients.values())).channels
        addition = self._cancelling_sums(dual, channels, excess)
        z = self._minus_field(dual.z, (excess + addition[1])[: math.prod(channels.sides)], channels)
        return self._changed(dual, z, addition)

    def _minus_field(self, z: Sequence[Array], source: Array, channels: Channels) -> list[Array]:
        """Subtract from TV's z the gradient field whose share of t is `source`."""
        slopes = dict(chain(*(zip(g.axes, g.slopes, strict=True) for g in self.gradients.values())))
        potential = _inverse_laplacian(source, channels, slopes)
        moved = list(z)
        for k, psi in self.gradients.items():
            change = psi.forward(potential).reshape(len(psi.axes), -1) / psi.weight**2
            moved[k] = z[k] - change.ravel()
        return moved

    def _cancelling_sums(
        self, dual: Dual, channels: Channels, excess: Array
    ) -> tuple[Array, Array]:
        """Return an addition to w, and its Phi^T w, that cancels the sum of each channel."""
        phi, count = self.problem.operator, math.prod(channels.sides)

        def sums(t: Array) -> Array:
            return channels.sums(t[:count])

        if channels.count == 1:  # The direction is known, so this needs no new products.
            w, t = self._constant
            sees_constants = sums(t) > DOUBLE * np.square(self.scales.column_lengths[-1]).sum()
            amount = -sums(excess) / sums(t) if sees_constants else 0.0
            return amount * w, amount * t
        rounding = sums(dual.rounding(self.scales)) / 4
        w, _ = least_squares(
            lambda w: sums(phi.adjoint(w)),
            lambda levels: phi.forward(np.pad(channels.constant(levels), (0, excess.size - count))),
            -np.where(np.abs(sums(excess)) > rounding, sums(excess), 0),
            within(rounding),
            Effort(channels.count),
        )
        return w, phi.adjoint(w)

    def _changed(
        self, dual: Dual, z: Sequence[Array], addition: tuple[PerEntry, PerEntry], factor: float = 1
    ) -> Dual:
        """Replace z, multiply w by `factor`, and add the two parts of `addition` to w and t.

        t is updated without a product with Phi, unless cancellation would cost it digits.
        """
        problem, w = self.problem, factor * dual.w + addition[0]
        pairs = zip([*z, w], [*dual.z, dual.w], strict=True)
        if any(norm(new) < norm(old) / 2 for new, old in pairs):
            return Dual.at(problem, z, w)
        t = factor * (dual.t - problem.psi_adjoint(dual.z)) + addition[1]
        return Dual(problem, z, w, t + problem.psi_adjoint(z))

    def _relaxed(self, primal: Primal, dual: Dual, spare_gap: float, steps: int) -> Dual:
        """Shrink the point, and use the room that this gives TV's z to lower the infeasibility."""
        shrinkage = self.p.relaxation_shrinkage * spare_gap
        dtype = np.float32 if shrinkage > self.p.single_precision_error else np.float64
        factor = 1 / (1 + shrinkage)
        rest = factor * (dual.t - sum(psi.adjoint(dual.z[k]) for k, psi in self.gradients.items()))
        low, high = ((side - rest).astype(dtype) for side in feasible_range(primal))
        z = [factor * y for y in dual.z]
        moved = relax([*self.gradients.values()], [z[k] for k in self.gradients], low, high, steps)
        for k, y in zip(self.gradients, moved, strict=True):
            z[k] = self.problem.terms[k].dual_prox(y.astype(np.float64), 1.0)
        return self._changed(dual, z, (0.0, 0.0), factor)

    def _freedom_by_row(
        self, primal: Primal, dual: Dual, freedoms: Sequence[PerEntry]
    ) -> list[PerEntry]:
        """Return weights with which least squares hardly moves a z that is on its boundary."""
        *term_rows, data_rows = self.scales.balanced_rows
        stiff = map(self._on_boundary, self.problem.terms, dual.z, primal.images)
        parts = zip(term_rows, stiff, freedoms, strict=True)
        least = self.p.boundary_freedom
        return [*(r * np.where(marked, least, 1.0) * free for r, marked, free in parts), data_rows]

    def _cancelled(
        self,
        primal: Primal,
        dual: Dual,
        violated: Array,
        weights: Sequence[PerEntry],
        reduction: float,
        effort: Effort,
    ) -> Dual:
        """Make the least change to z and w that cancels the infeasibility of the marked t_j.

        A large weight lets an entry move more. It is enough to leave the fraction `reduction`.
        """
        problem, scales, duals = self.problem, self.scales, [*dual.z, dual.w]
        rows = [weight + np.zeros(y.size) for weight, y in zip(weights, duals, strict=True)]
        excess = dual_infeasibility(primal, dual.t)
        stack = ScaledStack(problem.maps, rows, scales.columns, violated)
        target = -stack.column_scales * excess[violated]
        is_rounding = within(stack.column_scales * dual.rounding(scales)[violated] / 2)
        roughly = reduction * norm(target)

        def done(remainder: Array) -> bool:
            return norm(remainder) <= roughly or is_rounding(remainder)

        change, _ = least_squares(stack.adjoint, stack.forward, target, done, effort)
        *z, w = (old + new for old, new in zip(duals, stack.duals(change), strict=True))
        return Dual.at(problem, z, w)

    def _on_boundary(self, term: Penalty, z: Array, y: Array) -> Array:
        """Mark the entries of z that a slight stretch takes out of the conjugate's domain."""
        stretched = (1 + self.p.boundary_margin) * z
        moved = np.abs(term.into_dual_domain(stretched, y) - stretched)
        return np.asarray(moved > self.p.boundary_margin / 10 * np.abs(z))

    def _stiffened(self, term: Penalty, freedom: PerEntry, asked: Array, got: Array) -> PerEntry:
        """Lower the freedom of the entries of z whose last change the projection took back.

        A stretch shows the boundary of a norm's ball, but not that of a cone or a subspace.
        """
        if term.has_dual_norm:
            return freedom
        taken_back = np.abs(got - asked) > ROUNDING_UNITS * DOUBLE * norm(asked)
        return freedom * np.where(taken_back, self.p.boundary_freedom, 1.0)

    def _projected(self, primal: Primal, dual: Dual) -> Dual:
        """Bring z back into the conjugates' domains."""
        parts = zip(self.problem.terms, dual.z, primal.images, strict=True)
        z = [term.into_dual_domain(old, y) for term, old, y in parts]
        change = self.problem.psi_adjoint([new - old for new, old in zip(z, dual.z, strict=True)])
        return Dual(self.problem, z, dual.w, dual.t + change)


def _inverse_laplacian(source: Array, channels: Channels, slopes: dict[int, float]) -> Array:
    """Solve each channel's Poisson equation, whose Laplacian the cosine transform diagonalises."""
    sides, axes = channels.sides, channels.spatial
    lengths = (side if axis in axes else 1 for axis, side in enumerate(sides))
    waves = np.ix_(*(np.arange(length) * np.pi / (2 * length) for length in lengths))
    eigenvalues = np.asarray(sum((2 * slopes[axis] * np.sin(waves[axis])) ** 2 for axis in axes))
    eigenvalues.flat[0] = np.inf
    spectrum = scipy.fft.dctn(source.reshape(sides), axes=axes, norm="ortho")
    return np.ravel(scipy.fft.idctn(spectrum / eigenvalues, axes=axes, norm="ortho"))


def _whole_gradient(problem: StandardForm) -> dict[int, Gradient]:
    """Return TV terms, by their place, that take u's differences along each axis exactly once."""
    gradients = {k: psi for k, term in enumerate(problem.terms) if (psi := term.image_gradient())}
    channels = next((psi.channels for psi in gradients.values()), problem.channels)
    found, missing = {}, set(channels.spatial)
    for k, psi in gradients.items():
        if psi.channels == channels and np.all(psi.weight) and missing.issuperset(psi.axes):
            found[k] = psi
            missing.difference_update(psi.axes)
    return {} if missing else found
