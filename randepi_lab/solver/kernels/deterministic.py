"""The deterministic iteration: reflected PDHG with Halpern's acceleration (Lu and Yang, 2024).

Let T be one step of PDHG, which is Chambolle and Pock's method, on the primal-dual point x. Each
iterate is pulled back a little towards the anchor x_0, which is the point of the last restart:

    x_{k+1} = (k + 1) / (k + 2) * (2 T(x_k) - x_k) + 1 / (k + 2) * x_0.

The estimate of the solution is T(x_k), whose variables are called "stepped" here. The *fixed-point
error* is |T(x) - x|, in the metric in which T is firmly non-expansive. With K = [Psi; Phi], the
dual variables y = (z, w), and d for the change that T makes, its square is

    |du|^2 / tau + |dy|^2 / rho - 2 <dy, K du>.

A step costs one product with K and one with its transpose.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...certificate.point import Dual, Primal
from ...problem.equilibration import Scales
from ...problem.standard_form import StandardForm
from ...support.checks import Array
from ...support.jit import for_kernel
from ..primal_weight import StepSizes
from ..scaling import Rotation
from .data_kernels import dual_prox
from .dual_variables import MapVariable, TermVariable, TVVariable, iterates
from .halpern_kernels import reflect_image
from .updates import PrimalStep


class HalpernIteration:
    """The variables and the step. u is held as its difference from `origin`, the anchor's image."""

    def __init__(
        self, problem: StandardForm, scales: Scales, rotation: Rotation | None, single: bool = False
    ) -> None:
        """`single` asks for float32. The origin and its residual are always found in float64."""
        self.problem, self.scales, self.rotation = problem, scales, rotation
        self.phi = rotation.operator if rotation else problem.operator
        self.dtype = dtype = np.float32 if single else np.float64
        self.origin, self.columns = np.zeros(problem.shape[1]), for_kernel(scales.columns, dtype)
        m, n = self.phi.shape
        self.primals, residuals, w, *z = iterates([n, m, m, *problem.heights], dtype)
        # The third is a copy of the origin for TV. In float32 its mean is removed, to save digits.
        self.u, self.stepped_u, _ = self.primals
        self.data = MapVariable(self.phi, w, scales.rows[-1], residuals)
        self.terms = [
            TVVariable(term, psi, duals, rows)
            if (psi := term.image_gradient())
            else TermVariable(term, duals, rows)
            for term, duals, rows in zip(problem.terms, z, scales.rows, strict=False)
        ]
        self.steps = StepSizes(0.0, 0.0, [], [])
        #: The misfit that the steps aim at.
        self.epsilon = problem.epsilon
        #: The last projection's multiplier, from which the next one starts.
        self.multiplier = np.zeros(1)
        #: The sum of the terms at the stepped image.
        self._value = 0.0

    def restart(self, u: Array, z: Sequence[Array], w: Array) -> None:
        """Anchor the iteration at a primal-dual point."""
        u.clip(*self.problem.bounds, out=self.origin)
        self.u[:] = self.stepped_u[:] = 0
        np.subtract(self.origin, self.origin.mean() * (self.dtype is np.float32), self.primals[2])
        for term, y in zip(self.terms, z, strict=True):
            term.restart(y, self.origin)
        self.data.anchor_at(self._rotated(w))
        self.data.carry(self._rotated(self.problem.residual(self.origin)))
        self._bind_primal_step()

    def restart_here(self, image: Array) -> None:
        """Anchor the iteration at its stepped point, whose image this is."""
        *z, w = self.stepped()
        self.restart(image, z, self._unrotated(w))

    def _bind_primal_step(self) -> None:
        self.descend = PrimalStep(self.problem, self.scales.columns, self.origin, self.dtype)

    def set_steps(self, steps: StepSizes) -> None:
        self.steps = steps
        self.data.set_step(steps.blocks[0])
        for term, step in zip(self.terms, steps.terms, strict=True):
            term.set_step(step)

    def step(self, k: int) -> float:
        """Take the k-th step since the restart, and return the fixed-point error before it.

        The error is given a minus sign if its square came out negative, which happens only if the
        step sizes break their condition.
        """
        tau, keep = self.steps.primal, self.dtype((k + 1) / (k + 2))
        t = np.ascontiguousarray(self.phi.adjoint(self.data.duals[0]), self.dtype)
        for term in self.terms:
            term.add_adjoint(t)
        self.stepped_u[:] = self.u
        self.descend(self.stepped_u, t, tau)
        del t  # The next product can then reuse its memory, which is still in the cache.

        square, self._value = self.data.advance(self.stepped_u, self._data_prox, keep), 0.0
        for term in self.terms:
            error, value = term.step(self.primals, keep)
            square, self._value = square + error, self._value + value
        square += reflect_image(self.u, self.stepped_u, self.columns, keep) / tau
        return math.copysign(math.sqrt(abs(square)), square)

    def _data_prox(self, w: Array) -> None:
        fidelity, last = self.problem.fidelity, self.multiplier[0]
        misfit = (fidelity.power, fidelity.parts), fidelity.counts
        self.multiplier[0] = dual_prox(w, self.data.rho, self.epsilon, 0.0, *misfit, last)

    def movement(self) -> list[Array]:
        """Return how far u, each z and w have moved since the restart."""
        duals = [part.duals for part in (*self.terms, self.data)]
        return [self.stepped_u, *(stepped - anchor for _, stepped, anchor in duals)]

    def stepped(self) -> list[Array]:
        """Return each stepped z and w, not copied, with w in the basis that the steps use."""
        return [part.duals[1] for part in (*self.terms, self.data)]

    def image(self) -> Array:
        return self.descend.image(self.stepped_u)

    def point(self) -> tuple[Primal, Dual]:
        u, residual = self.image(), self._unrotated(self.data.images[1])
        primal = Primal(self.problem, u, residual, self.problem.images(u))
        *z, w = self.stepped()
        return primal, Dual.at(self.problem, [y.astype(np.float64) for y in z], self._unrotated(w))

    def objective_and_residual(self) -> tuple[float, Array]:
        """Return the objective after the last step, and a vector that has its residual's misfit."""
        problem, residual = self.problem, self.data.images[1]
        if self.rotation and not problem.fidelity.is_rotation_invariant:
            residual = self.rotation.basis @ residual
        l1 = problem.l1_norm(self.stepped_u + self.origin) if problem.has_l1 else 0.0
        return self._value + l1, residual

    def variables(self) -> dict[str, Array]:
        """Return every array that a step or a restart changes, not copied."""
        arrays = [x for part in (*self.terms, self.data) for x in (*part.duals, *part.images)]
        return {
            str(k): x for k, x in enumerate([self.origin, *self.primals, *arrays, self.multiplier])
        }

    def assign(self, values: Mapping[str, Array]) -> None:
        """Set `variables`."""
        for name, x in self.variables().items():
            x[:] = values[name]
        self._bind_primal_step()

    def _rotated(self, y: Array) -> Array:
        return y @ self.rotation.basis if self.rotation else y

    def _unrotated(self, y: Array) -> Array:
        return self.rotation.basis @ y if self.rotation else y.astype(np.float64)
