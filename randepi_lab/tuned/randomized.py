"""Algorithm 1 of the paper, compiled and in place. `paper.algorithm_1` is its specification."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from ..model.blocks import RowBlocks
from ..model.form import StandardForm
from ..model.point import Dual, Primal
from ..model.scaling import Scales
from ..support.checks import Array
from .data_kernels import descend_budgets, epigraph_step
from .image_kernels import extrapolate
from .steps import Steps
from .updates import PrimalStep, is_compiled, term_step

#: From this many unknowns on, a second thread saves more than handing work to it costs.
OVERLAP_SIZE = 100_000
#: The regularisation terms and the block of rows that one step updates.
Draw = tuple[Sequence[int], int]


class RandomizedIteration:
    """The variables of Algorithm 1, and its step.

    Block l is held to misfit_l <= scale * budgets[l], and the budgets sum to at most
    epsilon / scale. The paper has scale 1. Its xi always equals zeta, so it is not stored. u is
    held as its distance from `level`, a constant image that the terms do not see.
    """

    def __init__(
        self,
        problem: StandardForm,
        scales: Scales,
        blocks: RowBlocks,
        scale: float,
        level: float = 0.0,
    ) -> None:
        self.problem, self.scales, self.scale, self.level = problem, scales, scale, level
        self.u, self.t, self.t_bar = np.zeros((3, problem.shape[1]))
        self.z = problem.zero_z()
        self.budgets, self.zeta, self.xi_bar = np.zeros((3, len(blocks.parts)))
        #: The misfit that the steps aim at.
        self.epsilon = problem.epsilon

        # Vectors over the measurements are held block by block.
        self.order, rows = np.concatenate(blocks.partition), scales.rows[-1]
        ends = np.cumsum([0, *map(len, blocks.partition)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.rows = [rows if isinstance(rows, float) else rows[part] for part in blocks.partition]
        flat = np.full(self.u.size, level)
        self.v = (-problem.residual(flat) if level else problem.target)[self.order]
        self.w, self.residual = np.zeros((2, self.v.size))
        self.use(blocks)
        # The terms and the block are independent within a step, so the result is the same.
        overlap = self.u.size >= OVERLAP_SIZE and self.z and all(map(is_compiled, problem.terms))
        self.helper = ThreadPoolExecutor(1) if overlap and (os.cpu_count() or 1) > 1 else None

    def use(self, blocks: RowBlocks) -> None:
        """Take these blocks, and their precision for everything that is as large as the image."""
        self.blocks, dtype = blocks, blocks.dtype
        self.u, self.t, self.t_bar = (x.astype(dtype) for x in (self.u, self.t, self.t_bar))
        self.z = [z.astype(dtype) for z in self.z]
        self.descend = PrimalStep(self.problem, self.scales.columns, self.level, dtype)
        pairs = zip(self.problem.terms, self.scales.rows, strict=False)
        self.term_steps = [term_step(term, rows, dtype) for term, rows in pairs]

    def run(self, draws: Iterable[Draw], steps: Steps) -> None:
        """Take one step for each draw. The numbers are the lines of Algorithm 1."""
        u, t, t_bar, z, zeta = self.u, self.t, self.t_bar, self.z, self.zeta
        budgets, xi_bar, scale = self.budgets, self.xi_bar, self.scale
        power, total = self.problem.fidelity.power, self._total_budget
        w_weight, z_hat = float(len(self.spans)), np.zeros_like(u)

        def update_terms(chosen: Sequence[int]) -> None:
            for j in chosen:
                self.term_steps[j](z[j], u, steps.terms[j], z_hat)

        for chosen, k in draws:
            self.descend(u, t_bar, steps.primal)  # 2
            descend_budgets(budgets, xi_bar, steps.budget, total)  # 3
            wait_for_terms = self._launch(update_terms, chosen)  # 5-7

            block, rows, rho = self.blocks.parts[k], self.spans[k], steps.blocks[k]
            residual = np.subtract(block.forward(u), self.v[rows], out=self.residual[rows])
            change = np.empty(residual.size, u.dtype)
            zeta_hat = epigraph_step(  # 8-10, 12
                self.w[rows], zeta[k], residual, budgets[k], rho, self.rows[k], scale, power, change
            )
            w_hat = block.adjoint(change)  # 11

            wait_for_terms()
            z_weight = len(z) / len(chosen) if z else 0.0
            extrapolate(t, t_bar, z_hat, z_weight, w_hat, w_weight)  # 13, 14
            zeta[k] += zeta_hat  # 15
            xi_bar[:] = zeta  # 16
            xi_bar[k] += w_weight * zeta_hat

    def _launch(self, job: Callable[[Any], None], argument: Any) -> Callable[[], None]:
        """Run a job, on the second core if there is a helper, and return how to wait for it."""
        if self.helper:
            return self.helper.submit(job, argument).result
        job(argument)
        return lambda: None

    def restart(self, u: Array, z: Sequence[Array], w: Array) -> None:
        """Start from a primal-dual point, with the budgets and zeta that suit it."""
        problem, fidelity = self.problem, self.problem.fidelity
        self.u[:], self.w[:] = u.clip(*problem.bounds) - self.level, w[self.order]
        for mine, given in zip(self.z, z, strict=True):
            mine[:] = given
        self.t[:] = self.t_bar[:] = 0
        shares = np.array([rows.stop - rows.start for rows in self.spans], float)
        if w.any() or any(part.any() for part in z):
            residual = self.point()[0].residual[self.order]
            if w.any() and residual.any():
                shares = np.array([problem.misfit(residual[rows]) for rows in self.spans])
        self.budgets[:] = shares / shares.sum() * self._total_budget
        price = fidelity.budget_price(fidelity.dual_norm(w), problem.epsilon, self.scale)
        self.zeta[:] = self.xi_bar[:] = -price

    def scale_multiplier(self, factor: float) -> None:
        """Restart from (w, zeta) times `factor`."""
        self._shift((factor - 1) * (self.t - self.problem.psi_adjoint(self.z)))
        self.w *= factor
        self.zeta *= factor
        self.xi_bar *= factor

    def image(self) -> Array:
        return self.descend.image(self.u)

    def point(self) -> tuple[Primal, Dual]:
        """Return the point in float64, and rid t of the rounding that it has gathered."""
        problem, z = self.problem, [z.astype(np.float64) for z in self.z]
        residual, t = np.empty_like(self.v), problem.psi_adjoint(z)
        for block, rows in zip(self.blocks.parts, self.spans, strict=True):
            residual[rows] = block.forward(self.u) - self.v[rows]
            if self.w[rows].any():
                t += block.adjoint(self.w[rows].astype(self.u.dtype))
        self._shift(t - self.t)
        images = problem.images(self.u.astype(np.float64))
        primal = Primal(problem, self.image(), self.in_data_order(residual), images)
        return primal, Dual(problem, z, self.in_data_order(self.w), t)

    def figures(self) -> tuple[float, float]:
        """Return the objective, and the misfit of the residuals that the steps last saw."""
        return self.problem.objective(self.u), self.problem.misfit(self.residual)

    def variables(self) -> dict[str, Array]:
        """Return every array that a step changes, not copied."""
        names = ("u", "t", "t_bar", "budgets", "zeta", "xi_bar", "w", "residual")
        return {n: getattr(self, n) for n in names} | {f"z{j}": z for j, z in enumerate(self.z)}

    def assign(self, values: Mapping[str, Array]) -> None:
        """Set `variables`."""
        for name, x in self.variables().items():
            x[:] = values[name]

    def in_data_order(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self.order] = values
        return out

    @property
    def _total_budget(self) -> float:
        return self.epsilon / self.scale if self.scale else 0.0

    def _shift(self, change: Array) -> None:
        self.t += change
        self.t_bar += change
