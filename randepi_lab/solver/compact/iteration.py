"""The compact solver's step, in float32 and with few arrays.

Algorithm 1 gives each block its own bound on the misfit, and at a solution all those bounds have
the same Lagrange multiplier. Here that multiplier is given, and `driver` adjusts it. A step is then
that of the stochastic primal-dual hybrid gradient method on TV(u) + multiplier / 2 |Phi u - v|^2.
"""

import math
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from ...support.checks import Array
from ...support.jit import kernel
from ...support.vectors import side_by_side
from ..kernels.fused import TVSteps, tv_pass_in_parts
from ..kernels.image_kernels import descend
from ..primal_weight import StepSizes
from .checker import add_gradient_adjoint
from .parameters import CompactParameters
from .problem import VolumeProblem

#: The usual coverage, or the usual sum of a row, is this percentile. The lower ones lie at the rim.
USUAL_PERCENTILE = 75
#: The step of an offset is the volume's side over this, times that of a voxel. A ray's voxels
#: together still outweigh it.
OFFSET_DIVISOR = 8
#: The entries of t are of order 1, and the rounding errors of a long run add up to less than this.
T_ROUNDING = 1e-2


@kernel
def _dual_step(
    arrays: tuple[Array, Array, Array], views: Array, rho: float, multiplier: float, change: Array
) -> float:
    """Set w = (w + rho r) / (1 + rho / lambda) in some views, and return their misfit |r|^2.

    `change` arrives as the prediction Phi u + s, and leaves as the change of w. Each reading has
    its own factor on rho.
    """
    w, data, factors = arrays
    misfit, real = 0.0, np.float32
    for k in range(views.size):
        view, total = views[k], 0.0
        for i in range(w.shape[1]):
            residual, step = change[k, i] - data[view, i], real(rho) * factors[view, i]
            is_measured = residual == residual  # NaN is unequal to itself.
            new = (w[view, i] + step * residual) / (real(1) + step / real(multiplier))
            new = new if is_measured else real(0)
            change[k, i], w[view, i] = new - w[view, i], new
            total += np.float64(residual) ** 2 if is_measured else 0.0
        misfit += total
    return misfit


class CompactIteration:
    """The variables u, s, z and w, and the steps that update them.

    It also keeps t = Psi^T z + Phi^T w, its extrapolation `t_bar`, and `offsets_t`, which is the
    sum of w over the views and plays the part of t for s.
    """

    def __init__(self, problem: VolumeProblem, p: CompactParameters) -> None:
        self.problem, size = problem, math.prod(problem.shape)
        self.u, self.t, self.t_bar, self.z = side_by_side([size, size, size, 3 * size], np.float32)
        self.w = np.zeros_like(problem.data)
        self.offsets, self.offsets_t = np.zeros((2, problem.data.shape[1]))
        self._offset_scale = problem.has_offsets * problem.shape[0] / OFFSET_DIVISOR

        # A voxel that few rays cross gets a longer step, and TV's steps beside it are shorter.
        coverage = problem.coverage
        usual = float(np.percentile(coverage[::2, ::2, ::2], USUAL_PERCENTILE)) or 1.0
        voxel_scales = usual / coverage.clip(usual / p.step_range, usual)
        self._voxel_scales = voxel_scales.ravel()
        self._tv_scales = 1 / maximum_filter(voxel_scales, 2, origin=-1).ravel()

        # Dividing each row of the non-negative matrix Phi C Phi^T by its sum gives it a norm of 1
        # (Gershgorin's theorem), where C holds the voxels' scales. So each ray gets its own step.
        self._row_scales, norms = np.empty_like(problem.data), []
        for views, block in zip(problem.views, problem.blocks, strict=True):
            ones = np.ones(block.shape[0], np.float32)
            sums = block.forward(self._voxel_scales * block.adjoint(ones)).reshape(views.size, -1)
            sums += self._offset_scale * views.size
            usual = float(np.percentile(sums, USUAL_PERCENTILE)) or float(sums.max()) or 1.0
            self._row_scales[views] = usual / sums.clip(usual / p.step_range)
            norms.append(math.sqrt(usual))
        #: The norm of each block, once its rows are scaled.
        self.block_norms = np.array(norms)

    def variables(self) -> dict[str, Array]:
        """Return every array that a step changes, not copied."""
        names = "u", "t", "t_bar", "z", "w", "offsets", "offsets_t"
        return {name: getattr(self, name) for name in names}

    def restore(self, stored: dict[str, Array]) -> None:
        """Take over stored variables. One that is not finite, or of another size, is zeroed."""
        for name, values in self.variables().items():
            own = stored.pop(name, np.empty(0))
            values[:] = own if own.shape == values.shape and np.isfinite(own).all() else 0
        # The steps only ever add to t, so a t that does not belong to z and w would stay wrong.
        t = self.problem.adjoint(self.w)
        add_gradient_adjoint(t, self.z.reshape(3, *t.shape), self.problem.slope)
        sums = self.w.sum(axis=0, dtype=float) * self.problem.has_offsets
        if max(np.abs(t.ravel() - self.t).max(), np.abs(sums - self.offsets_t).max()) > T_ROUNDING:
            self.forget_dual()

    def forget_dual(self) -> None:
        for name, values in self.variables().items():
            if name not in ("u", "offsets"):
                values[:] = 0

    def run(self, multiplier: float, steps: StepSizes, rng: np.random.Generator) -> float:
        """Run one epoch, and return the misfit that its steps saw."""
        problem, count = self.problem, len(self.problem.blocks)
        tau, (rho_z,) = steps.primal, steps.terms
        tv_steps = TVSteps(rho_z, rho_z, rho_z, float(count), tau)
        box: Any = self._voxel_scales, np.float32(0), np.float32(problem.ceiling)
        image = self.u, self.t, self.t_bar
        tv_dual = self.z.reshape(3, *problem.shape), self._tv_scales, problem.slope
        data_dual = self.w, problem.data, self._row_scales

        misfit = 0.0
        descend(self.u, self.t_bar, tau, box)
        for number, k in enumerate(rng.permutation(count).tolist(), 1):
            views, block = problem.views[k], problem.blocks[k]
            change = block.forward(self.u).reshape(views.size, -1).astype(np.float32)
            if problem.has_offsets:
                change += self.offsets
            misfit += _dual_step(data_dual, views, steps.blocks[k], multiplier, change)
            w_hat = block.adjoint(change.ravel())
            tv_pass_in_parts(w_hat, tv_steps, number < count, image, tv_dual, box)
            if problem.has_offsets:
                self._step_offsets(change.sum(axis=0), count, tau * self._offset_scale)
        return misfit

    def _step_offsets(self, change: Array, count: int, tau: float) -> None:
        """Take the primal step on s, whose prox is a soft threshold within the bounds."""
        self.offsets_t += change
        moved = self.offsets - tau * (self.offsets_t + count * change)
        ceiling = self.problem.ceiling
        self.offsets[:] = (moved - moved.clip(-tau, tau)).clip(-ceiling, ceiling)
