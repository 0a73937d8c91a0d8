"""The compact solver's step, in float32 and with few arrays.

The paper's Algorithm 1 gives each block its own bound on the misfit, and at a solution all those
bounds have the same Lagrange multiplier. Here that multiplier is given, and `driver` adjusts it. A
step is then that of the stochastic primal-dual hybrid gradient method on the penalised problem,
TV(u) + multiplier / 2 |Phi u - v|^2.

In a step, slabs exchange their parts of the block's views, and one slice of u with each neighbour.
Every member then updates all that it holds of w, s and z, so those copies stay fresh by themselves.
Only z in the slice after its own goes wrong, and no step of its own slices reads that.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...support.checks import Array
from ...support.vectors import side_by_side
from ..primal_weight import StepSizes
from .checker import add_gradient_adjoint
from .image_step import Numbers, image_step
from .parameters import CompactParameters
from .problem import VolumeProblem
from .slabs import Division

#: An offset's step is n / OFFSET_DIVISOR times a voxel's, where n is the volume's side. A ray
#: crosses about n voxels, so a step still changes its reading mostly through those.
OFFSET_DIVISOR = 8
#: The entries of t are of order 1, and the rounding errors of a long run add up to less than this.
T_ROUNDING = 1e-2


class CompactIteration:
    """The variables u, s, z and w, and the steps that update them.

    It also keeps t = Psi^T z + Phi^T w, and `offsets_t`, which is the sum of w over the views and
    plays the part of t for s.
    """

    def __init__(self, problem: VolumeProblem, p: CompactParameters) -> None:
        self.problem, shape = problem, problem.shape
        self._offset_scale = problem.has_offsets * shape[0] / OFFSET_DIVISOR

        # A voxel that few rays cross gets a longer step.
        usual = problem.weighted_mean(problem.coverage[..., problem.slices.own]) or 1.0
        self._coverage_limits = usual / p.step_range, usual
        voxel_scales = usual / problem.coverage.clip(*self._coverage_limits)

        # Dividing each row of the non-negative matrix Phi C Phi^T by its sum gives it a norm of 1
        # (Gershgorin's theorem), where C holds the voxels' scales. So each ray gets its own step.
        self._row_scales, norms = np.empty_like(problem.data), list[float]()
        for views in problem.blocks:
            spread = np.zeros(shape, np.float32)
            problem.phi.back_project(np.ones_like(problem.data[views]), views, spread)
            spread *= voxel_scales
            sums = problem.project(spread, views) + self._offset_scale * views.size
            usual_sum = problem.weighted_mean(sums[..., problem.rows.own]) or 1.0
            self._row_scales[views] = usual_sum / sums.clip(usual_sum / p.step_range)
            norms.append(math.sqrt(usual_sum))
        #: The norm of each block, once its rows are scaled.
        self.block_norms = np.array(norms)

        size = math.prod(shape)
        u, t, z = side_by_side([size, size, 3 * size], np.float32)
        self.u, self.t, self.z = u.reshape(shape), t.reshape(shape), z.reshape(3, *shape)
        self.w = np.zeros_like(problem.data)
        self.offsets, self.offsets_t = np.zeros((2, *problem.data.shape[1:]))

    def variables(self) -> dict[str, tuple[Array, Division]]:
        """Return every array that a step changes, uncopied, with the division of its last axis."""
        slices, rows = self.problem.slices, self.problem.rows
        divisions = dict.fromkeys(("u", "t", "z"), slices)
        divisions |= dict.fromkeys(("w", "offsets", "offsets_t"), rows)
        return {name: (getattr(self, name), division) for name, division in divisions.items()}

    def repair(self) -> None:
        """Make any values of the variables, such as stored ones, fit to go on from."""
        problem = self.problem
        for values, division in self.variables().values():
            for part in division.refresh(values):
                np.nan_to_num(part, copy=False, posinf=0, neginf=0)
        self.z[0, -1] = self.z[1, :, -1] = self.z[2, :, :, -1] = 0

        # The steps only ever add to t, so a t that does not belong to z and w would stay wrong.
        self._compute_t(error := np.empty_like(self.t))
        error -= self.t
        in_volume = np.abs(problem.slices.clear(error), out=error).max()
        sums = self.w.sum(axis=0, dtype=float) * problem.has_offsets
        if problem.total(in_volume > T_ROUNDING or abs(sums - self.offsets_t).max() > T_ROUNDING):
            self.forget_dual()

    @contextmanager
    def lending_t(self) -> Iterator[Array]:
        """Yield the memory of t as scratch space, and compute t again afterwards."""
        yield self.t
        self._compute_t(self.t)

    def _compute_t(self, out: Array) -> None:
        problem = self.problem
        out[...] = 0
        problem.phi.back_project(self.w, np.arange(len(self.w)), out)
        add_gradient_adjoint(problem, problem.slices.clear(out), self.z.swapaxes(0, 1))

    def forget_dual(self) -> None:
        for values in (self.t, self.z, self.w, self.offsets_t):
            values[:] = 0

    def run(self, multiplier: float, steps: StepSizes, rng: np.random.Generator) -> float:
        """Run one epoch, and return the misfit that its steps saw."""
        problem, count = self.problem, len(self.problem.blocks)
        tau, (rho_z,) = steps.primal, steps.terms
        numbers = Numbers(
            rho_z, tau, count, problem.axial_weight, problem.ceiling, *self._coverage_limits
        )
        w_hat, misfit = np.zeros(problem.shape, np.float32), 0.0
        for k in rng.permutation(count).tolist():
            views = problem.blocks[k]
            residual = problem.project(self.u, views) - problem.data[views]
            if problem.has_offsets:
                residual += self.offsets
            residual[np.isnan(residual)] = 0
            misfit += np.square(residual[..., problem.rows.own]).sum(dtype=float)

            change = self._step_w(views, residual, steps.blocks[k], multiplier)
            problem.phi.back_project(change, views, w_hat)
            image_step(self.u, self.t, list(self.z), w_hat, problem.coverage, numbers)
            if problem.has_offsets:
                self._step_offsets(change.sum(axis=0), count, tau * self._offset_scale)
        return problem.total(misfit)

    def _step_w(self, views: Array, residual: Array, rho: float, multiplier: float) -> Array:
        """Set w = (w + rho r) / (1 + rho / lambda) in some views, and return its change.

        Each reading has its own factor on rho.
        """
        old, step = self.w[views], rho * self._row_scales[views]
        self.w[views] = new = (old + step * residual) / (1 + step / multiplier)
        return np.asarray(new - old)

    def _step_offsets(self, change: Array, count: int, tau: float) -> None:
        """Take the primal step on s, whose prox is a soft threshold within the bounds."""
        self.offsets_t += change
        moved = self.offsets - tau * (self.offsets_t + count * change)
        ceiling = self.problem.ceiling
        self.offsets[:] = (moved - moved.clip(-tau, tau)).clip(-ceiling, ceiling)
