"""The deterministic iteration: PDHG, which is Chambolle and Pock's method, with longer steps.

Let T be one step of PDHG on the primal-dual point x. The *over-relaxed* iteration goes further in
the same direction, by a factor r between 1 and 2:

    x_{k+1} = x_k + r (T(x_k) - x_k).

That is quickest while the errors fade, as they mostly do in imaging. In a linear programme they
circle instead. *Halpern's* iteration (Lu and Yang, 2024) averages such circles away, by pulling
each iterate back a little towards the anchor x_0, which is the point of the last restart:

    x_{k+1} = (k + 1) / (k + 2) * (2 T(x_k) - x_k) + 1 / (k + 2) * x_0.

The estimate of the solution is T(x_k), whose variables are called "stepped" here. The *fixed-point
error* is |T(x) - x|, in the metric in which T is firmly non-expansive. With K = [Psi; Phi], the
dual variables y = (z, w), and d for the change that T makes, its square is

    |du|^2 / tau + |dy|^2 / rho - 2 <dy, K du>.

A step costs one product with K and one with its transpose.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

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
from .halpern_kernels import Blend, reflect_image
from .updates import PrimalStep


class Halpern(ABC):
    """The image, the terms and the step, without the data constraint, which a subclass adds.

    u is held as its difference from `origin`, the anchor's image.
    """

    #: The dual variable of each term and, last, the subclass's own.
    duals: list[Any]

    def __init__(self, problem: StandardForm, scales: Scales, single: bool) -> None:
        """`single` asks for float32. The origin and its residual are always found in float64."""
        self.problem, self.scales = problem, scales
        self.dtype = dtype = np.float32 if single else np.float64
        self.origin, self.columns = np.zeros(problem.shape[1]), for_kernel(scales.columns, dtype)
        self.primals, *z = iterates([problem.shape[1], *problem.heights], dtype)
        # The third is a copy of the origin for TV. In float32 its mean is removed, to save digits.
        self.u, self.stepped_u, _ = self.primals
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

    @abstractmethod
    def restart(self, u: Array, z: Sequence[Array], w: Array) -> None:
        """Anchor the iteration at a primal-dual point."""

    @abstractmethod
    def restart_here(self, image: Array) -> None:
        """Anchor the iteration at its stepped point, whose image this is."""

    @abstractmethod
    def _step_image(self, blend: Blend) -> float:
        """Set the stepped u, and move the subclass's dual variable. Return that one's error."""

    @abstractmethod
    def image(self) -> Array:
        """Return the estimate, in float64 and within the bounds."""

    @abstractmethod
    def point(self) -> tuple[Primal, Dual]:
        """Return the estimate and its dual point."""

    @abstractmethod
    def objective_and_residual(self) -> tuple[float, Array]:
        """Return the objective after the last step, and a vector that has its residual's misfit."""

    def _anchor(self, u: Array, z: Sequence[Array]) -> None:
        self.origin[:] = u
        self.u[:] = self.stepped_u[:] = 0
        np.subtract(self.origin, self.origin.mean() * (self.dtype is np.float32), self.primals[2])
        for term, y in zip(self.terms, z, strict=True):
            term.restart(y, self.origin)
        self._bind_primal_step()

    def _bind_primal_step(self) -> None:
        self.descend = PrimalStep(self.problem, self.scales.columns, self.origin, self.dtype)

    def set_steps(self, steps: StepSizes) -> None:
        self.steps = steps
        for variable, step in zip(self.duals, [*steps.terms, *steps.blocks], strict=False):
            variable.set_step(step)

    def step(self, k: int, relaxation: float | None = None) -> float:
        """Take the k-th step since the restart, and return the fixed-point error before it.

        With a `relaxation`, the step is over-relaxed by that factor, and ignores the anchor.

        The error is given a minus sign if its square came out negative, which happens only if the
        step sizes break their condition.
        """
        keep, push = (1, relaxation - 1) if relaxation else ((k + 1) / (k + 2), 1)
        blend = self.dtype(keep), self.dtype(push)
        square, self._value = self._step_image(blend), 0.0
        for term in self.terms:
            error, value = term.step(self.primals, blend)
            square, self._value = square + error, self._value + value
        square += reflect_image(self.u, self.stepped_u, self.columns, blend) / self.steps.primal
        return math.copysign(math.sqrt(abs(square)), square)

    def _data_prox(self, w: Array, rho: Any) -> None:
        """Take the data constraint's dual step in place, with the step sizes `rho`."""
        fidelity, last = self.problem.fidelity, self.multiplier[0]
        misfit = (fidelity.power, fidelity.parts), fidelity.counts
        self.multiplier[0] = dual_prox(w, rho, self.epsilon, 0.0, *misfit, last)

    def _objective(self, u: Array) -> float:
        """Return the terms at the stepped image, plus the l1 norm of the origin plus u."""
        problem = self.problem
        return self._value + (problem.l1_norm(u + self.origin) if problem.has_l1 else 0.0)

    def movement(self) -> list[Array]:
        """Return how far u and each dual variable have moved since the restart."""
        return [self.stepped_u, *(part.duals[1] - part.duals[2] for part in self.duals)]

    def stepped(self) -> list[Array]:
        """Return each stepped dual variable, not copied, in the basis that the steps use."""
        return [part.duals[1] for part in self.duals]

    def variables(self) -> dict[str, Array]:
        """Return every array that a step or a restart changes, not copied."""
        arrays = [x for part in self.duals for x in (*part.duals, *part.images)]
        return {
            str(k): x for k, x in enumerate([self.origin, *self.primals, *arrays, self.multiplier])
        }

    def assign(self, values: Mapping[str, Array]) -> None:
        """Set `variables`."""
        for name, x in self.variables().items():
            x[:] = values[name]
        self._bind_primal_step()


class HalpernIteration(Halpern):
    """The iteration for any Phi. The data constraint has the dual variable w."""

    def __init__(
        self, problem: StandardForm, scales: Scales, rotation: Rotation | None, single: bool = False
    ) -> None:
        super().__init__(problem, scales, single)
        self.rotation, self.phi = rotation, rotation.operator if rotation else problem.operator
        residuals, w = iterates([self.phi.shape[0]] * 2, self.dtype)
        self.data = MapVariable(self.phi, w, scales.rows[-1], residuals)
        self.duals = [*self.terms, self.data]

    def restart(self, u: Array, z: Sequence[Array], w: Array) -> None:
        self._anchor(u.clip(*self.problem.bounds), z)
        self.data.anchor_at(self._rotated(w))
        self.data.carry(self._rotated(self.problem.residual(self.origin)))

    def restart_here(self, image: Array) -> None:
        *z, w = self.stepped()
        self.restart(image, z, self._unrotated(w))

    def _step_image(self, blend: Blend) -> float:
        t = np.ascontiguousarray(self.phi.adjoint(self.data.duals[0]), self.dtype)
        for term in self.terms:
            term.add_adjoint(t)
        self.stepped_u[:] = self.u
        self.descend(self.stepped_u, t, self.steps.primal)
        del t  # The next product can then reuse its memory, which is still in the cache.
        return self.data.advance(self.stepped_u, lambda w: self._data_prox(w, self.data.rho), blend)

    def scale_multiplier(self, factor: float) -> None:
        """Multiply w by `factor`. Its anchor goes with it, so that this counts as no movement."""
        w, _, anchor = self.data.duals
        if factor != 1:
            w *= factor
            anchor *= factor

    def image(self) -> Array:
        return self.descend.image(self.stepped_u)

    def point(self) -> tuple[Primal, Dual]:
        u, residual = self.image(), self._unrotated(self.data.images[1])
        primal = Primal(self.problem, u, residual, self.problem.images(u))
        *z, w = self.stepped()
        return primal, Dual.at(self.problem, [y.astype(np.float64) for y in z], self._unrotated(w))

    def objective_and_residual(self) -> tuple[float, Array]:
        residual = self.data.images[1]
        if self.rotation and not self.problem.fidelity.is_rotation_invariant:
            residual = self.rotation.basis @ residual
        return self._objective(self.stepped_u), residual

    def _rotated(self, y: Array) -> Array:
        return y @ self.rotation.basis if self.rotation else y

    def _unrotated(self, y: Array) -> Array:
        return self.rotation.basis @ y if self.rotation else y.astype(np.float64)
