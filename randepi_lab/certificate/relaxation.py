"""The general repair of a dual point: steps on all its variables that lower its infeasibility.

With K = [Psi; Phi] and y = (z, w), this minimises half the squared distance of t = K^T y from its
feasible range, over the z at which the conjugates are finite. The method is FISTA, the accelerated
projected gradient method, in equilibrated units.

An exact repair alone, such as `substitution`, moves z about as far as t was wrong at its worst
unknown. The whole point must then be shrunk until z is back in its unit balls, and the dual
objective shrinks with it. The steps here keep z in those balls. They leave so small an error that
an exact repair then costs nearly nothing.
"""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from ..operators.blocks import LinearMap
from ..operators.norms import spectral_norm
from ..problem.equilibration import Scales
from ..problem.standard_form import StandardForm
from ..support.checks import PerEntry
from .duality import dual_infeasibility
from .least_squares import ScaledStack
from .point import Dual, Primal

#: The relative accuracy of the norms that limit the steps. An estimate errs upwards, which is safe.
NORM_RTOL = 0.05


def step_sizes(problem: StandardForm, scales: Scales, data_share: float) -> list[PerEntry]:
    """Return the step sizes of each z and of w. Phi gets `data_share` of the step condition."""
    *term_rows, data_rows = scales.balanced_rows

    def squared_norm(maps: Sequence[LinearMap], rows: list[PerEntry], heights: list[int]) -> float:
        full = [squares + np.zeros(height) for squares, height in zip(rows, heights, strict=True)]
        stack = ScaledStack(maps, full, scales.columns, np.ones(problem.shape[1], bool))
        return spectral_norm(stack.forward, stack.adjoint, sum(heights), NORM_RTOL) ** 2 or 1.0

    term_step = (1 - data_share) / squared_norm(problem.maps[:-1], term_rows, problem.heights)
    data_step = data_share / squared_norm(problem.maps[-1:], [data_rows], [problem.shape[0]])
    return [*(term_step * rows for rows in term_rows), data_step * data_rows]


def relaxing(
    primal: Primal, start: Dual, steps: Sequence[PerEntry], columns: PerEntry, length: int
) -> Iterator[tuple[Dual, float]]:
    """Yield the point after each round of `length` steps, and how far it is from feasible.

    That is measured by the largest change that the last gradient asked of an entry of a z, as a
    fraction of that z's largest entry.
    """
    problem, t = start.problem, start.t
    duals = ahead = [*start.z, start.w]
    for k in count():
        pull = columns * dual_infeasibility(primal, t)
        moves = [step * part.forward(pull) for step, part in zip(steps, problem.maps, strict=True)]
        *z, w = (y - move for y, move in zip(ahead, moves, strict=True))
        parts = zip(problem.terms, z, primal.images, strict=True)
        z = [term.into_dual_domain(y, image) for term, y, image in parts]
        if (k + 1) % length == 0:
            pairs = zip(moves, z, strict=False)
            largest = max(np.abs(move).max() / (np.abs(y).max() or 1.0) for move, y in pairs)
            yield Dual.at(problem, z, w), float(largest)

        momentum, before, duals = k / (k + 3), duals, [*z, w]
        ahead = [y + momentum * (y - old) for y, old in zip(duals, before, strict=True)]
        t = Dual.at(problem, ahead[:-1], ahead[-1]).t
