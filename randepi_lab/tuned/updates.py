"""The steps on u and on z, bound to their scales and precision, and compiled where possible."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.form import StandardForm
from ..model.terms import Gradient, Penalty
from ..support.checks import Array, PerEntry
from . import image_kernels

#: Takes z, u, the step and z_hat. It updates z, and adds Psi^T (its change) to z_hat.
TermStep = Callable[[Array, Array, float, Array], None]


class PrimalStep:
    """Line 2 of Algorithm 1, on u less an origin, so that an offset costs no digits."""

    def __init__(self, problem: StandardForm, columns: PerEntry, origin: PerEntry, dtype: Any):
        self.problem, self.origin = problem, origin
        self.bounds = [_cast(side - origin, dtype) for side in problem.bounds]
        self.arguments = [_cast(columns, dtype), *self.bounds]
        if problem.has_l1:
            self.arguments += [_cast(problem.l1_weights, dtype), _cast(-origin, dtype)]

    def __call__(self, u: Array, t: Array, step: float) -> None:
        descend = image_kernels.descend_l1 if self.problem.has_l1 else image_kernels.descend
        descend(u, t, step, *self.arguments)

    def image(self, u: Array) -> Array:
        """Add the origin, in float64. An entry on a rounded bound lands on the bound itself."""
        lower, upper = self.problem.bounds
        image = (u.astype(np.float64) + self.origin).clip(lower, upper)
        np.copyto(image, lower, where=u <= self.bounds[0])
        np.copyto(image, upper, where=u >= self.bounds[1])
        return image


def is_compiled(term: Penalty) -> bool:
    """Say whether the term's step is one kernel, which releases the GIL."""
    return isinstance(term.psi, Gradient) and term.psi.direct


def term_step(term: Penalty, rows: PerEntry, dtype: Any) -> TermStep:
    """Return lines 5 to 7 of Algorithm 1, where row i takes the step times rows[i]."""
    psi = term.psi
    if not (isinstance(psi, Gradient) and is_compiled(term)):

        def general(z: Array, u: Array, step: float, z_hat: Array) -> None:
            new = term.dual_prox(z + step * rows * psi.forward(u), step).astype(dtype, copy=False)
            z_hat += psi.adjoint(new - z)
            z[:] = new

        return general

    by_pixel = rows if isinstance(rows, float) else rows[: psi.count]
    factors = _cast(psi.weight, dtype), _cast(psi.weight * by_pixel, dtype)
    kernel: Callable[..., None] = image_kernels.gradient_step
    axes: tuple[Any, Any] = psi.strides, psi.lengths
    if len(psi.axes) == 1:
        kernel, axes = image_kernels.difference_step, (int(psi.strides[0]), int(psi.lengths[0]))
    n = psi.count
    return lambda z, u, step, z_hat: kernel(z, u[:n], step, z_hat[:n], *axes, *factors)


def _cast(values: PerEntry, dtype: Any) -> Any:
    """Return a number or an array in the kernels' precision. A huge bound may become infinite."""
    with np.errstate(over="ignore"):
        array = np.asarray(values).astype(dtype)
    return array.ravel()[0] if array.size == 1 else array
