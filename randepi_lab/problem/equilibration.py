"""Equilibration: diagonal scales that give the rows and columns of [Psi; Phi] similar lengths.

The solver's step sizes are set in these units, and the certificate measures rounding in them.
Nothing is rescaled in memory. The columns are scaled first, so that changing the unit of one
unknown changes its scale and nothing else. The two parts of a complex unknown share a scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..operators.blocks import LinearMap
from ..support.checks import Array, PerEntry
from .standard_form import StandardForm


@dataclass(frozen=True, kw_only=True)
class ScalingParameters:
    """The tuning numbers and switches of equilibration, which `solver.Parameters` inherits."""

    #: Give rows and columns scales of their own.
    equilibration: bool = True
    #: Squared lengths within this factor of each other share one scale. Telling them apart would
    #: gain less than it costs to read an array of scales in every step.
    similar_lengths: float = 4.0
    #: The most rounds of Sinkhorn and Knopp's alternation. Most matrices settle in one or two.
    equilibration_rounds: int = 6
    #: Give a term no row scales if they would shorten its typical row's step (`_typical_step`).
    #: A tight frame needs no such trial, since no scales could make it better conditioned.
    spare_frames: bool = True
    #: With Poisson counts, also scale by the misfit's second derivative.
    curvature_scaling: bool = True
    #: That is estimated from noisy counts, so it is used only if it varies by this factor.
    curvature_spread: float = 20.0


@dataclass(frozen=True)
class Scales:
    """Squared scales: diag(rows)^1/2 A diag(columns)^1/2 is the equilibrated form of each map A.

    The lists have an entry for each term's Psi and, last, one for Phi. The scales of a map's rows
    leave their mean squared length as it was.
    """

    columns: PerEntry
    rows: list[PerEntry]
    #: The length of each column of diag(rows)^1/2 A.
    column_lengths: list[Array]
    #: The length of each row of Phi diag(columns)^1/2. Zero marks a row that no unknown reaches.
    row_lengths: Array

    @classmethod
    def unit(cls, problem: StandardForm) -> "Scales":
        """Return scales of 1, for an iteration that is to run in the problem's own units."""
        return cls(1.0, [1.0] * len(problem.maps), [], np.ones(problem.shape[0]))

    def of_phi(self) -> "Scales":
        """Return the scales of the same problem without its regularisers."""
        return replace(self, rows=self.rows[-1:], column_lengths=self.column_lengths[-1:])

    @cached_property
    def balanced_rows(self) -> list[PerEntry]:
        """The rows' scales, with a factor that gives each map's columns a mean square of 1."""
        means = [float(np.mean(self.columns * lengths**2)) for lengths in self.column_lengths]
        return [rows / (mean or 1.0) for rows, mean in zip(self.rows, means, strict=True)]


def equilibrate(
    problem: StandardForm,
    p: ScalingParameters,
    phi: LinearMap | None = None,
) -> Scales:
    """Find the scales. `phi` may be a quicker approximation of the problem's operator.

    A short column of Phi can mean that the data hardly see its unknown, or that the unknown is
    large. The first is assumed, so such an unknown takes its scale from the regulariser.
    """
    maps = [*problem.maps[:-1], phi or problem.operator]
    heights = [*problem.heights, problem.shape[0]]
    rows: list[PerEntry] = [1.0] * len(maps)
    frame_bounds = [term.psi.frame_bound if p.spare_frames else None for term in problem.terms]
    frame_bounds.append(None)  # Phi is never taken for one.

    def similar(values: PerEntry) -> bool:
        if not (p.equilibration and np.size(values)):
            return True
        return bool(np.max(values) <= p.similar_lengths * np.min(values))

    def scales_for(squares: Array, average: Callable[[Array], Any] = np.median) -> PerEntry:
        """Return the scales that bring squared lengths to their average. An empty one gets 1."""
        used = squares > 0
        squares = squares / (average(squares[used]) if used.any() else 1.0)
        return 1.0 if similar(squares[used]) else 1 / np.where(used, squares, 1.0)

    def column_squares(k: int, weights: PerEntry = 1.0) -> Array:
        if (bound := frame_bounds[k]) and isinstance(rows[k], float):
            return np.full(problem.shape[1], bound)
        squares = maps[k].column_squares(weights * rows[k] + np.zeros(heights[k]))
        return (squares[::2] + squares[1::2]).repeat(2) / 2 if problem.is_complex else squares

    def fit_rows(columns: PerEntry) -> Array:
        """Update `rows` and `by_column`, and return the squared lengths of Phi's rows."""
        for k, term in enumerate([*problem.terms, None]):
            if frame_bounds[k] and isinstance(columns, float) and isinstance(rows[k], float):
                continue
            squares = maps[k].row_squares(columns + np.zeros(problem.shape[1]))
            sizes = term.row_sizes(squares) if term else squares
            scales = 1.0 if sizes is None else scales_for(sizes, np.mean)
            scales = scales if isinstance(scales, float) else np.resize(scales, squares.size)
            if not similar(scales / rows[k]):
                old = rows[k], by_column[k]
                rows[k] = scales
                by_column[k] = column_squares(k)
                step = partial(_typical_step, squares, columns)
                is_spared = term and p.spare_frames
                if is_spared and p.similar_lengths * step(rows[k], by_column[k]) < step(*old):
                    rows[k], by_column[k] = old
        return squares

    by_column = [column_squares(k) for k in range(len(maps))]
    columns = scales_for(_combined(by_column))

    for _ in range(p.equilibration_rounds):
        by_row = fit_rows(columns)
        # Short columns are lengthened, but long ones are left. A column that has many rows to
        # itself is too long whatever its scale, and would shrink until its unknown could not move.
        change = np.maximum(_imbalance(by_column, columns), 1)
        if similar(change):
            break
        columns = scales_for(1 / (columns * change))
    else:
        by_row = maps[-1].row_squares(columns + np.zeros(problem.shape[1]))

    # Rows where the misfit curves sharply need long dual steps, so their unknowns need short ones.
    if p.curvature_scaling and np.ndim(curvatures := problem.fidelity.curvatures(problem.target)):
        factors = _relative_steps(by_column[-1], column_squares(-1, curvatures))
        if factors.max() > p.curvature_spread * factors.min():
            columns = columns * factors
            by_row = fit_rows(columns)
    return Scales(columns, rows, [np.sqrt(squares) for squares in by_column], np.sqrt(by_row))


def _typical_step(row_squares: Array, columns: PerEntry, rows: PerEntry, by_column: Array) -> float:
    """Return the squared length of a map's median row over that of its longest column.

    The longest column limits the map's step size. So scales that lengthen many short, parallel
    rows, such as the wavelets that overhang an image's corner, shorten the steps of all the others.
    """
    scaled = (rows * row_squares)[row_squares > 0]
    return float(np.median(scaled) / np.max(columns * by_column))


def _combined(by_column: Sequence[Array]) -> Array:
    """Add up the squared column lengths of Phi and the Psi_j, after bringing them to one size."""
    phi, psi = by_column[-1], sum(by_column[:-1], 0 * by_column[-1])
    shared = (phi > 0) & (psi > 0)
    ratios = phi[shared] / psi[shared] if shared.any() else np.ones(1)
    return np.asarray(phi + ratios.mean() * psi)


def _imbalance(by_column: Sequence[Array], columns: PerEntry) -> Array:
    """Return the factors that even out the columns. Phi counts as much as all the terms."""
    scaled = [squares * columns for squares in by_column]
    *psi, phi = (x / x[x > 0].mean() if x.any() else x for x in scaled)
    total = phi + sum(psi) / max(len(psi), 1)
    used = total > 0
    return np.where(used, total.sum() / max(used.sum(), 1), 1.0) / np.where(used, total, 1.0)


def _relative_steps(squares: Array, curved: Array) -> Array:
    """Return one over the mean curvature of the rows that see each unknown, with a mean of 1."""
    seen = (squares > 0) & (curved > 0)
    factors = np.ones(squares.size)
    if seen.any():
        ratios = squares[seen] / curved[seen]
        factors[seen] = ratios / ratios.mean()
    return factors
