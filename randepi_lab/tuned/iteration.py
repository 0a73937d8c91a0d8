"""Algorithm 1 of the paper, compiled and in place. `paper.algorithm_1` is its specification."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..model.form import StandardForm
from ..support.checks import Array
from .epigraphs import epigraph_step
from .terms import dual_step, is_compiled
from .updates import descend, descend_budgets, extrapolate

#: From this many unknowns on, a second thread saves more than handing work to it costs.
OVERLAP_SIZE = 100_000
#: The regularisation terms and the block of rows that one step updates.
Draw = tuple[Sequence[int], int]


@dataclass
class Steps:
    primal: float  # tau, for u
    budget: float  # tau, for the budgets epsilon_l
    terms: list[float]  # rho_psi, for each term
    blocks: list[float]  # rho_phi, for each block


class Iteration:
    """The variables of Algorithm 1, and its step.

    Block l is held to misfit_l <= scale * budgets[l], and the budgets sum to at most
    epsilon / scale. The paper has scale 1. Its xi always equals zeta, so it is not stored.
    """

    def __init__(
        self, problem: StandardForm, partition: Sequence[Array], scale: float, dtype: Any
    ) -> None:
        self.problem, self.partition, self.scale = problem, partition, scale
        self.u = np.zeros(problem.shape[1])
        self.z = problem.zero_z()
        self.t, self.t_bar = np.zeros_like(self.u), np.zeros_like(self.u)
        self.budgets, self.zeta, self.xi_bar = np.zeros((3, len(partition)))
        # Vectors over the measurements are held block by block.
        self.order = np.concatenate(partition)
        self.v = problem.target[self.order]
        self.w, self.residual = np.zeros((2, self.v.size))
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, partition)]))]
        self.set_precision(dtype)
        # The terms and the block are independent within a step, so the result is the same.
        overlap = self.u.size >= OVERLAP_SIZE and all(map(is_compiled, problem.terms))
        self.helper = ThreadPoolExecutor(1) if overlap and (os.cpu_count() or 1) > 1 else None

    def set_precision(self, dtype: Any) -> None:
        """Choose the dtype of everything that is as large as the image."""
        self.blocks = self.problem.operator.split(self.partition, dtype)
        self.u, self.t, self.t_bar = (x.astype(dtype) for x in (self.u, self.t, self.t_bar))
        self.z = [z.astype(dtype) for z in self.z]
        with np.errstate(over="ignore"):
            self.bounds = (
                self.problem.bounds.lower.astype(dtype),
                self.problem.bounds.upper.astype(dtype),
            )

    def run(self, draws: Iterable[Draw], steps: Steps) -> None:
        """Take one step for each draw. The numbers are the lines of Algorithm 1."""
        u, t, t_bar, z, zeta = self.u, self.t, self.t_bar, self.z, self.zeta
        budgets, xi_bar, scale = self.budgets, self.xi_bar, self.scale
        terms, power = self.problem.terms, self.problem.fidelity.power
        total = self.total_budget
        w_weight = float(len(self.blocks))
        z_hat = np.zeros_like(u)

        def update_terms(chosen: Sequence[int]) -> None:
            for j in chosen:
                dual_step(terms[j], z[j], u, steps.terms[j], z_hat)

        for chosen, k in draws:
            descend(u, t_bar, steps.primal, *self.bounds)  # 2
            descend_budgets(budgets, xi_bar, steps.budget, total)  # 3
            wait_for_terms = self._launch(update_terms, chosen)  # 5-7

            block, rows = self.blocks[k], self.spans[k]
            residual = np.subtract(block.forward(u), self.v[rows], out=self.residual[rows])
            w_change = np.empty(residual.size, u.dtype)
            zeta_hat = epigraph_step(  # 8-10, 12
                self.w[rows], zeta[k], residual, budgets[k], steps.blocks[k], scale, power, w_change
            )
            w_hat = block.adjoint(w_change)  # 11

            wait_for_terms()
            z_weight = len(terms) / len(chosen)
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

    def point(self) -> tuple[Array, list[Array], Array]:
        """Return float64 copies of u, z and w, with w in the order of the data."""
        return self.image(), [z.astype(np.float64) for z in self.z], self._unsorted(self.w)

    def image(self) -> Array:
        """Return u in float64. An entry on a rounded bound lands on the bound itself."""
        u = self.u.astype(np.float64)
        if self.u.dtype != u.dtype:
            np.copyto(u, self.problem.bounds.lower, where=self.u <= self.bounds[0])
            np.copyto(u, self.problem.bounds.upper, where=self.u >= self.bounds[1])
        return u

    def products(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return Phi u and Phi^T y in one pass over the blocks, with y held block by block."""
        image, back = np.empty_like(y), np.zeros(u.size)
        for block, rows in zip(self.blocks, self.spans, strict=True):
            image[rows] = block.forward(u)
            back += block.adjoint(y[rows].astype(self.u.dtype))
        return image, back

    def refresh(self) -> tuple[Array, Array]:
        """Rid t of the rounding that it has gathered, and return Phi u - v and Phi^T w."""
        image, back = self.products(self.u, self.w)
        self._shift(back + self.problem.psi_adjoint(self.z) - self.t)
        return self._unsorted(image - self.v), back

    def scale_multiplier(self, factor: float) -> None:
        """Restart from (w, zeta) times `factor`."""
        self._shift((factor - 1) * (self.t - self.problem.psi_adjoint(self.z)))
        self.w *= factor
        self.zeta *= factor
        self.xi_bar *= factor

    def restart(self, u: Array, z: Sequence[Array], w: Array) -> None:
        """Start from a primal-dual point, with the budgets and zeta that suit it."""
        problem, fidelity = self.problem, self.problem.fidelity
        self.u[:], self.w[:] = u.clip(problem.bounds.lower, problem.bounds.upper), w[self.order]
        for mine, given in zip(self.z, z, strict=True):
            mine[:] = given
        self.t[:] = self.t_bar[:] = 0
        self.residual[:] = self.refresh()[0][self.order]
        shares = np.array([problem.misfit(self.residual[rows]) for rows in self.spans])
        if not (w.any() and shares.any()):
            shares[:] = [rows.size for rows in self.partition]
        self.budgets[:] = shares / shares.sum() * self.total_budget
        price = fidelity.budget_price(fidelity.dual_norm(w), problem.epsilon, self.scale)
        self.zeta[:] = self.xi_bar[:] = -price

    @property
    def total_budget(self) -> float:
        return self.problem.epsilon / self.scale if self.scale else 0.0

    def variables(self) -> dict[str, Array]:
        """Return every array that a step changes, not copied."""
        names = ("u", "t", "t_bar", "budgets", "zeta", "xi_bar", "w", "residual")
        return {n: getattr(self, n) for n in names} | {f"z{j}": z for j, z in enumerate(self.z)}

    def _shift(self, change: Array) -> None:
        self.t += change
        self.t_bar += change

    def _unsorted(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self.order] = values
        return out
