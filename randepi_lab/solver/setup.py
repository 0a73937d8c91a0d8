"""The set-up that depends on a problem's operators alone, so that several runs can share it."""

from dataclasses import replace

import numpy as np

from ..operators.blocks import RowBlocks, partition_rows
from ..operators.linear_maps import CALL_WORK
from ..operators.structure import OrthogonalRows, convolution, orthogonal_rows
from ..problem.equilibration import Scales, equilibrate
from ..problem.standard_form import StandardForm
from ..support.checks import Array
from .parameters import Parameters
from .primal_weight import StepRule


class Setup:
    """The blocks of a folded problem, its scales, and the norms that limit the step sizes."""

    def __init__(self, problem: StandardForm, p: Parameters | None = None) -> None:
        self.problem, self.p = problem, p or Parameters()
        self.partition = choose_blocks(problem, self.p)
        self.randomized = len(self.partition) > 1
        self._blocks: RowBlocks | None = None
        self._rules: dict[bool, StepRule] = {}
        blocks = self.blocks(self.single_precision and self.randomized)
        self.scales = equilibrate(problem, self.p, blocks if blocks.is_approximate else None)
        #: Phi in a basis in which its rows are orthogonal, if one is known.
        self.orthogonal = None
        if self.p.exact_projection and self.p.n_blocks in (None, 1):
            self.orthogonal = self._orthogonal_rows(blocks)

    @property
    def single_precision(self) -> bool:
        """Whether float32 would pay. The sizes in the problem must suit it too."""
        problem = self.problem
        # The deterministic iteration gains only in its own passes, since it never splits Phi.
        work = problem.operator.work if self.randomized else sum([*problem.shape, *problem.heights])
        return self.p.single_precision and work >= self.p.cheap_work

    def _orthogonal_rows(self, blocks: RowBlocks) -> OrthogonalRows | None:
        problem, columns = self.problem, self.scales.columns
        # Only a CT projector has approximate blocks, and its exact products are too slow to waste.
        if blocks.is_approximate or not problem.fidelity.is_rotation_invariant:
            return None
        phi, shape = problem.operator, problem.channels.sides
        return orthogonal_rows(phi, columns) or convolution(phi, shape, columns)

    def can_project(self, problem: StandardForm) -> bool:
        """Say whether the data constraint has an exact projection, for this problem's epsilon.

        It has none if it is empty, because the rows that no image reaches already break it.
        """
        if not (phi := self.orthogonal):
            return False
        unreached = problem.fidelity.misfit(phi.rotated(-problem.target) * (phi.gram == 0))
        return unreached < problem.epsilon or not unreached

    def suits_single_precision(self, *sizes: float) -> bool:
        """Say whether to use float32, for a run in which quantities have these sizes.

        Products of five of them must still be within its range.
        """
        most = float(np.finfo(np.float32).max) ** (1 / 5)
        return self.single_precision and all(1 / most < size < most for size in sizes)

    def blocks(self, single_precision: bool) -> RowBlocks:
        dtype = np.float32 if single_precision else np.float64
        if self._blocks is None or self._blocks.dtype != dtype:
            self._blocks = RowBlocks(self.problem.operator, self.partition, dtype)
        return self._blocks

    def rule(self, scales: Scales, single_precision: bool) -> StepRule:
        """Return a new step rule for the blocks. Their norms in the usual scales are kept."""
        kept = self._rules if scales is self.scales else {}
        if single_precision not in kept:
            blocks = self.blocks(single_precision)
            kept[single_precision] = StepRule.measured(self.problem, scales, blocks, self.p)
        return replace(kept[single_precision], shares=kept[single_precision].shares.copy())


def choose_blocks(problem: StandardForm, p: Parameters) -> list[Array]:
    """Return each block's rows. A block should cost about as much as the rest of a step."""
    operator, unknowns, count = problem.operator, problem.shape[1], p.n_blocks
    groups = (operator.groups.size - 1) // operator.layers
    if count is None:
        count = max(1, int(operator.work / (2 * unknowns + CALL_WORK)))
        if count > 1 and groups <= 2 * count:  # Whole views are about the right size.
            views = p.views_per_block[unknowns >= p.cached_unknowns]
            count = min(groups, max(p.single_view_blocks, groups // views))
    # Neighbouring rows are then alike, or belong to one layer, so each block takes some of all.
    is_ordered = groups < operator.cuts.size - 1
    return partition_rows(operator, count, "interleaved" if is_ordered else "contiguous")
