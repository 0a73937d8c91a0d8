"""The dual variables of the deterministic iteration. `deterministic.py` has its formulas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...operators.blocks import LinearMap
from ...operators.kernels.differences import add_adjoint
from ...operators.transforms import Gradient
from ...problem.terms.penalty import Penalty
from ...support.checks import Array, PerEntry
from ...support.jit import for_kernel
from ...support.vectors import side_by_side
from .halpern_kernels import Blend, Iterates, begin_dual_step, lines_of, reflect_dual, tv_step


def iterates(sizes: Sequence[int], dtype: Any) -> list[Iterates]:
    """Allocate variables of these sizes together, which makes the passes over them faster."""
    arrays = iter(side_by_side(np.repeat(sizes, 3).tolist(), dtype))
    return list(zip(arrays, arrays, arrays, strict=True))


class DualVariable:
    """A dual variable y, whose entries have the step sizes `rho`."""

    images: tuple[Array, ...] = ()

    def __init__(self, duals: Iterates, rows: PerEntry) -> None:
        self.duals, self.dtype = duals, duals[0].dtype.type
        self.rows = for_kernel(rows, self.dtype)

    def set_step(self, step: float) -> None:
        self.step_size, self.rho = step, self.dtype(step) * self.rows

    def anchor_at(self, y: PerEntry) -> None:
        for dual in self.duals:
            dual[:] = y


class MapVariable(DualVariable):
    """The dual variable of any map A. It carries A u along, since the formula above is affine."""

    images: Iterates

    def __init__(
        self, linear_map: LinearMap, duals: Iterates, rows: PerEntry, images: Iterates
    ) -> None:
        super().__init__(duals, rows)
        self.map, self.images = linear_map, images

    def carry(self, image: Array) -> None:
        """Set the three stored products to A times the origin, from which v is already taken."""
        for carried in self.images:
            carried[:] = image

    def advance(self, stepped_u: Array, prox: Callable[[Array], None], blend: Blend) -> float:
        """Take the step, with a `prox` that works in place. Return the error's part."""
        product = np.ascontiguousarray(self.map.forward(stepped_u), self.dtype)
        self.images = self.images[0], product, self.images[2]
        begin_dual_step(self.duals, self.images, self.rho)
        prox(self.duals[1])
        return float(reflect_dual(self.duals, self.images, self.rho, blend))


class TermVariable(MapVariable):
    """The dual variable z of any term."""

    def __init__(self, term: Penalty, duals: Iterates, rows: PerEntry) -> None:
        super().__init__(term.psi, duals, rows, *iterates([duals[0].size], duals[0].dtype))
        self.term = term

    def restart(self, z: Array, origin: Array) -> None:
        self.anchor_at(z)
        self.carry(self.map.forward(origin))

    def add_adjoint(self, t: Array) -> None:
        t += self.map.adjoint(self.duals[0])

    def step(self, primals: Iterates, blend: Blend) -> tuple[float, float]:
        """Return the error's part, and the term's value at the stepped image."""

        def prox(z: Array) -> None:
            z[:] = self.term.dual_prox(z, self.step_size)

        return self.advance(primals[1], prox, blend), self.term.value(self.images[1])


class TVVariable(DualVariable):
    """The same for the total variation of u itself, in compiled passes that store no Psi u."""

    def __init__(self, term: Penalty, psi: Gradient, duals: Iterates, rows: PerEntry) -> None:
        rows = rows if isinstance(rows, float) else rows[: psi.count]  # All axes have the same.
        super().__init__(duals, rows)
        self.psi, self.lines = psi, lines_of(psi, term.group_axes, self.dtype)
        self.weight = for_kernel(psi.weight, self.dtype)

    def restart(self, z: Array, origin: Array) -> None:
        self.anchor_at(self.psi.by_axis(z).ravel())

    def add_adjoint(self, t: Array) -> None:
        psi, z = self.psi, self.duals[0].reshape(-1, self.psi.count)
        add_adjoint(t[: psi.count], z, psi.lines, psi.slopes, self.weight)

    def step(self, primals: Iterates, blend: Blend) -> tuple[float, float]:
        return tv_step(self.lines, self.duals, primals, self.weight, self.rho, blend)
