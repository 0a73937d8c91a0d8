"""The deterministic iteration for a Phi whose constraint has an exact projection.

The constraint then needs no dual variable, because the primal step can project onto it. Let
Phi C Phi^T = diag(g), where C holds the scales of the unknowns, and let r = Phi x - v. The
projection of x, in the metric of the step tau C, is

    x - tau C Phi^T w,  with the residual  r - w / rho,  where  rho = 1 / (tau g).

Here w is the prox of the constraint's support function at rho r, with the step sizes rho. It tends
to the w of a solution, so the certificate can use it.

The primal step can apply only one prox exactly. So any bounds and l1 weights, which the other
iteration applies there, get a dual variable instead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...certificate.point import Dual, Primal
from ...operators.structure import OrthogonalRows
from ...operators.transforms import Transform
from ...problem.equilibration import Scales
from ...problem.standard_form import StandardForm
from ...support.checks import Array
from ...support.jit import for_kernel
from ...support.vectors import DOUBLE, side_by_side
from ..primal_weight import StepSizes
from .deterministic import Halpern
from .dual_variables import MapVariable, iterates
from .halpern_kernels import Blend
from .image_kernels import descend


def boxed(problem: StandardForm) -> Array:
    """Mark the unknowns that have a bound or an l1 weight. One entry may stand for them all."""
    weights, lower, upper = problem.box
    return np.asarray((weights > 0) | np.isfinite(lower) | np.isfinite(upper))


class ProjectedIteration(Halpern):
    """The last dual variable belongs to the *box*, which means the bounds and the l1 weights.

    Without a box, it has no entries.
    """

    def __init__(
        self, problem: StandardForm, scales: Scales, phi: OrthogonalRows, single: bool = False
    ) -> None:
        self.phi, self.has_box = phi, bool(boxed(problem).any())
        box_rows = 1 / scales.columns if self.has_box else 1.0
        super().__init__(problem, replace(scales, rows=[*scales.rows[:-1], box_rows]), single)
        box_size, height = problem.shape[1] * self.has_box, phi.gram.size
        duals, images = iterates([box_size, box_size], self.dtype)
        self.box = MapVariable(Transform(None), duals, box_rows, images)
        self.duals = [*self.terms, self.box]
        #: The estimate, less the origin. With a box, it is the last result of the box's prox.
        self.inside = np.zeros(box_size, self.dtype) if self.has_box else self.stepped_u
        sizes = [height, height, height, problem.shape[1]]
        self.w, self.residual, self.origin_residual, self._t = side_by_side(sizes, self.dtype)
        self._no_box: Any = self.columns, self.dtype(-np.inf), self.dtype(np.inf)
        # A row of zeros gets a tiny g. That avoids a division by zero, and changes no residual.
        self._gram = np.where(phi.gram, phi.gram, DOUBLE * phi.gram.max())

    def restart(self, u: Array, z: Sequence[Array], w: Array) -> None:
        self._restart(u.clip(*self.problem.bounds), z)
        self.w[:] = self.phi.rotated(w)
        if self.has_box:  # At a solution, the box's dual variable cancels t.
            self.inside[:] = 0
            self.box.anchor_at(-Dual.at(self.problem, z, w).t * boxed(self.problem))

    def restart_here(self, image: Array) -> None:
        *z, y = self.stepped()
        if self.has_box:
            estimate, image = image, self.origin + self.stepped_u
            self.inside[:] = estimate - image
        self._restart(image, z)
        self.box.anchor_at(y)

    def _restart(self, u: Array, z: Sequence[Array]) -> None:
        self._anchor(u, z)
        self.box.carry(self.u[: self.inside.size * self.has_box])
        self.origin_residual[:] = self.residual[:] = self.phi.rotated(self.problem.residual(u))

    def set_steps(self, steps: StepSizes) -> None:
        super().set_steps(steps)
        self._rho = for_kernel(1 / (steps.primal * self._gram), self.dtype)

    def _step_image(self, blend: Blend) -> float:
        t, u = self._t, self.stepped_u
        t[:] = self.box.duals[0] if self.has_box else 0
        for term in self.terms:
            term.add_adjoint(t)
        u[:] = self.u
        descend(u, t, self.steps.primal, self._no_box)
        self.project(u)
        return self.box.advance(u, self._box_prox, blend) if self.has_box else 0.0

    def project(self, u: Array) -> None:
        """Project the origin plus u onto the data constraint, in place."""
        np.add(self.phi.forward(u), self.origin_residual, out=self.residual, casting="same_kind")
        np.multiply(self.residual, self._rho, out=self.w)
        self._data_prox(self.w, self._rho)
        self.residual -= self.w / self._rho
        t = np.ascontiguousarray(self.phi.adjoint(self.w), self.dtype)
        descend(u, t, self.steps.primal, self._no_box)

    def _box_prox(self, y: Array) -> None:
        """Take the box's dual step, by Moreau's identity. Its prox is a primal step with t = 0."""
        rho, inside = self.box.rho, self.inside
        np.divide(y, rho, out=y)
        inside[:], self._t[:] = y, 0
        self.descend(inside, self._t, 1 / self.box.step_size)
        y -= inside
        y *= rho

    def image(self) -> Array:
        return self.descend.image(self.inside)

    def point(self) -> tuple[Primal, Dual]:
        z = [term.duals[1].astype(np.float64) for term in self.terms]
        return Primal.at(self.problem, self.image()), Dual.at(self.problem, z, self.dual_w())

    def dual_w(self) -> Array:
        """Return the last projection's w, in the basis of the data."""
        return self.phi.unrotated(self.w.astype(np.float64))

    def objective_and_residual(self) -> tuple[float, Array]:
        return self._objective(self.inside), self.residual

    def variables(self) -> dict[str, Array]:
        names = "w", "residual", "origin_residual", "inside"
        return super().variables() | {name: getattr(self, name) for name in names}
