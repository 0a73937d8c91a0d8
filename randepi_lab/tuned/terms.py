"""Lines 5 to 7 of Algorithm 1 for one term, by a kernel where there is one."""

from ..model.terms import Gradient, Penalty
from ..support.checks import Array
from . import updates


def is_compiled(term: Penalty) -> bool:
    """Say whether the term's step is one kernel, which releases the GIL."""
    return isinstance(term.psi, Gradient) and term.psi.uniform


def dual_step(term: Penalty, z: Array, u: Array, step: float, z_hat: Array) -> None:
    """Update z, and add Psi^T (its change) to z_hat."""
    psi = term.psi
    if not (isinstance(psi, Gradient) and psi.uniform):
        new = term.dual_prox(z + step * psi.forward(u), step).astype(z.dtype, copy=False)
        z_hat += psi.adjoint(new - z)
        z[:] = new
    elif psi.strides.size == 1:
        stride, length = int(psi.strides[0]), int(psi.lengths[0])
        updates.difference_step(z, u, step, z_hat, stride, length, float(psi.weight))
    else:
        updates.gradient_step(z, u, step, z_hat, psi.strides, psi.lengths, float(psi.weight))
