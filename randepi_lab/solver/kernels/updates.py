"""The image-sized parts of a step. Each class binds a kernel to one problem's arrays and scales."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...problem.equilibration import Scales
from ...problem.standard_form import StandardForm
from ...support.checks import Array, PerEntry
from ...support.jit import for_kernel
from ..primal_weight import StepSizes
from .fused import Axis, TVSteps, tv_pass
from .image_kernels import descend, descend_l1, descend_moduli, extrapolate


class PrimalStep:
    """Line 2 of Algorithm 1. u is held as its difference from `origin`, which saves digits."""

    def __init__(self, problem: StandardForm, columns: PerEntry, origin: PerEntry, dtype: Any):
        self.problem, self.origin = problem, origin
        bounds = (side - origin if np.isfinite(side).any() else side for side in problem.bounds)
        self.box = tuple(for_kernel(values, dtype) for values in (columns, *bounds))
        self.kernel: Callable[..., None] = descend
        self.l1: list[Any] = []
        if problem.has_l1:
            self.kernel = descend_moduli if problem.is_complex else descend_l1
            self.l1 = [for_kernel(problem.l1_weights, dtype), for_kernel(-origin, dtype)]

    def __call__(self, u: Array, t: Array, step: float, first: int = 0) -> None:
        """Update the unknowns from `first` on."""
        if not first:
            return self.kernel(u, t, step, self.box, *self.l1)
        values = [x[first:] if x.ndim else x for x in (*self.box, *self.l1)]
        self.kernel(u[first:], t[first:], step, tuple(values[:3]), *values[3:])

    def image(self, u: Array) -> Array:
        """Return the image in float64. An entry on a rounded bound or zero is put exactly there."""
        lower, upper = self.problem.bounds
        image = u.astype(np.float64)
        image += self.origin
        if self.problem.has_bounds:
            np.copyto(image, lower, where=(u <= self.box[1]) | (image < lower))
            np.copyto(image, upper, where=(u >= self.box[2]) | (image > upper))
        if self.l1:
            image[u == self.l1[1]] = 0
        return np.asarray(image)


class ImageUpdate:
    """The dual steps of the terms, the extrapolation and the primal step, all in place."""

    def __init__(
        self, descend: PrimalStep, scales: Scales, u: Array, z: list[Array], t: Array, t_bar: Array
    ) -> None:
        self.descend, self.u, self.z, self.t, self.t_bar = descend, u, z, t, t_bar
        pairs = zip(descend.problem.terms, scales.rows, strict=False)
        self.term_steps = [term.dual_step(rows, u.dtype) for term, rows in pairs]
        self.z_hat = np.zeros_like(u)

    def run(self, chosen: Sequence[int], w_hat: Array, steps: StepSizes, last: bool) -> None:
        """Take lines 5 to 7, 13 and 14 and, unless this is the `last` step, the next line 2."""
        for j in chosen:
            self.term_steps[j](self.z[j], self.u, steps.terms[j], self.z_hat)
        z_weight = len(self.z) / len(chosen) if self.z else 0.0
        extrapolate(self.t, self.t_bar, self.z_hat, z_weight, w_hat, float(len(steps.blocks)))
        if not last:
            self.descend(self.u, self.t_bar, steps.primal)


class FusedUpdate(ImageUpdate):
    """The same in one pass over memory, where the only terms are the TV of an image or a volume."""

    @staticmethod
    def suits(problem: StandardForm) -> bool:
        gradients = [term.image_gradient() for term in problem.terms]
        tvs = [psi for psi in gradients if psi and not psi.channels.axes]
        axes = [axis for psi in tvs for axis in psi.axes]
        if len(tvs) != len(problem.terms) or axes not in ([0, 1], [0, 1, 2]):
            return False
        sides, weight = tvs[0].sides, tvs[0].weight
        alike = all(psi.sides == sides and np.array_equal(psi.weight, weight) for psi in tvs)
        l1_weights = np.broadcast_to(problem.l1_weights, problem.shape[1])[: tvs[0].count]
        return alike and len(sides) == len(axes) and not l1_weights.any()

    def __init__(
        self, descend: PrimalStep, scales: Scales, u: Array, z: list[Array], t: Array, t_bar: Array
    ) -> None:
        super().__init__(descend, scales, u, z, t, t_bar)
        tvs = [psi for term in descend.problem.terms if (psi := term.image_gradient())]
        self.count = n = tvs[0].count

        def on_image(values: PerEntry) -> Any:
            return for_kernel(values[:n] if np.ndim(values) else values, u.dtype)  # type: ignore[index]

        axes = [
            Axis(dual, slope, on_image(slope * psi.weight * on_image(rows)))
            for psi, duals, rows in zip(tvs, z, scales.rows, strict=False)
            for dual, slope in zip(duals.reshape(-1, n), psi.slopes, strict=True)
        ]
        deep, plane = axes[0] if len(axes) == 3 else None, (*axes[-2:], *tvs[0].sides[-2:])
        box, weight = tuple(map(on_image, descend.box)), on_image(tvs[0].weight)
        self.arguments: Any = (u, t, t_bar), deep, plane, len(z) == 1, weight, box

    def run(self, chosen: Sequence[int], w_hat: Array, steps: StepSizes, last: bool) -> None:
        if len(chosen) < len(self.z):
            return super().run(chosen, w_hat, steps, last)
        n, w_weight = self.count, float(len(steps.blocks))
        # An isotropic TV is one term, whose step size serves all three axes.
        rho_deep, rho_down, rho_across = (3 * steps.terms)[-3:]
        tv_steps = TVSteps(rho_deep, rho_down, rho_across, w_weight, steps.primal)
        tv_pass(w_hat, tv_steps, not last, *self.arguments)
        if n < w_hat.size:  # The unknowns after the image, such as the offsets of stripes.
            extrapolate(self.t[n:], self.t_bar[n:], self.z_hat[n:], 0.0, w_hat[n:], w_weight)
            if not last:
                self.descend(self.u, self.t_bar, steps.primal, n)
