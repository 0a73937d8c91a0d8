"""The *air level* of a scan: the line integral that a ray through air reads, in each view and row.

It is -log(beam now / beam of the flats), and so is zero only if the beam has not changed.

The margins of a row may show air, or else a sample that is wider than the detector, as in an
*interior scan*. Subtracting a sample's margins would erase its pores. `find_beam` therefore goes in
four steps.

1. Take the *clearest* row, whose margins are lowest. If they bulge as much as a medium does, or
   thicken with the angle as a slab does, they are matter, and nothing is subtracted.
2. Choose the simplest model of air that the coarse fit supports in that row.
3. Add the other rows that show air.
4. Join those rows into a `Beam`, from which every other row inherits its level.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from .air import Air, bulge, find_air
from .coarse_fit import COARSE_VIEWS, Score
from .notes import Notes
from .sample import Row
from .sinograms import along_arc, rms, robust_line

#: Scatter and errors in the flats bend the margins by up to this fraction of the contrast.
FLAT_ERROR = 0.02
#: A cylinder that is k times as wide as the detector bulges by 1 / (2 k^2) of its shadow. Up to
#: this k, a bulge is taken for a medium. Beyond it, the two cannot be told apart.
WIDEST_MEDIUM = 6.0
#: A beam is seldom less than half as bright as its flats, so a higher level may be a medium.
DIMMEST_BEAM = math.log(2)
#: A beam's drift does not follow the path through a slab with a correlation as high as this.
SLAB_CORRELATION = 0.95
#: Margins that are darker than most of their row by this much, in line integrals, are shaded.
SHADED = 0.1
#: A correction below this fraction of a row's noise is not worth a fit.
NEGLIGIBLE = 0.25
#: Scores a row's line integrals with this level of air subtracted.
Scorer = Callable[[Row, Air], Score]


@dataclass(frozen=True)
class Beam:
    """What air reads in any row r: air(view, t) + level(r) + slope(r) t, with t as in `Air`."""

    air: Air
    #: level(r) and slope(r) at some rows, in ascending order. They are linear in between.
    rows: Array
    levels: Array
    slopes: Array
    #: For a scan with no flats, whether each detector row lies between two that show air.
    among_air: Array
    #: In such a row, the level of air minus the `steady_level` of the margins.
    above_margins: float

    def in_row(self, row: int, sinogram: Array, margins: Array | None) -> Array:
        """Return what air reads in a row's sinogram.

        `margins` is None if the scan has flats. Otherwise it holds the level of each view's
        margins, which the sinogram has had subtracted.
        """
        level = float(np.interp(row, self.rows, self.levels))
        slope = float(np.interp(row, self.rows, self.slopes))
        inherited = self.air.shifted(level, slope).across(sinogram.shape[1])
        if margins is None:
            return inherited
        inherited -= margins[:, None]
        # Without flats the beam may vary roughly from row to row, so a row measures its own level.
        own = inherited + (steady_level(margins) + self.above_margins - level)
        # If most readings would then lie far below air, the margins are shaded, as by a collimator.
        above_air = (sinogram - own)[np.isfinite(sinogram)]
        is_shaded = above_air.size and np.median(above_air) < -SHADED
        return own if self.among_air[row] and not is_shaded else inherited


class _Model(NamedTuple):
    """One model of air, fitted to a row."""

    name: str
    air: Air
    unknowns: int


def steady_level(margins: Array) -> float:
    """Return the level of a row's margins in the views where the object shades them least."""
    known = margins[np.isfinite(margins)]
    return float(np.percentile(known, 20)) if known.size else 0.0


def find_beam(
    sample: Sequence[Row],
    height: int,
    angles: Array,
    usable: Array,
    score: Scorer,
    contrast: float,
    notes: Notes,
) -> tuple[Beam | None, bool]:
    """Return the beam, or None if nothing is to be subtracted, and whether its level is unknown.

    It is unknown if there are no flats, and no row shows air. The detector has `height` rows,
    `usable` marks the views to use, and `contrast` is that of the best row.
    """
    # Step 1. An object can only raise a row's margins, so the lowest are the likeliest to be air.
    flat_airs = {row.number: find_air(row, usable, shaped=False) for row in sample}
    clearest, *others = sorted(sample, key=lambda row: flat_airs[row.number].at_edges)
    has_flats = clearest.readings.margin_levels() is None
    flat, shaped = flat_airs[clearest.number], find_air(clearest, usable, shaped=True)
    rise = min(bulge(clearest, flat), bulge(clearest, shaped))
    is_bulging = rise > FLAT_ERROR * contrast
    # Without flats a medium's shadow is unknown, and is taken to be twice the contrast.
    shadow = flat.at_edges if has_flats else 2 * contrast
    is_medium = is_bulging and 0 < shadow < 2 * WIDEST_MEDIUM**2 * rise
    if is_medium or _is_slab(flat, angles, usable):
        return None, not has_flats

    # Step 2.
    views = min(int(usable.sum()), COARSE_VIEWS)
    models = [
        _Model("none", Air.flat(np.zeros(usable.size)), 0),
        _Model("steady", flat.steady(), 1),
        _Model("varying", flat, views),
        _Model("shaped", shaped, views),
    ]
    model = _simplest(clearest, models if has_flats else models[1:], score)
    is_needed = model.name != "none"
    airs = {clearest.number: model.air if is_needed else flat}

    # Step 3. A row shows air unless its margins bulge, or it fits better with the clearest's air.
    for row in others:
        air = (
            find_air(row, usable, shaped=True) if model.name == "shaped" else flat_airs[row.number]
        )
        if bulge(row, air) > FLAT_ERROR * contrast:
            continue
        if _differ(row, air, model.air):
            with_own, inherited = score(row, air), score(row, model.air)
            if inherited.beats(with_own):
                continue
            is_needed |= with_own.beats(inherited, views)
        airs[row.number] = air
    if not is_needed:
        return None, False
    is_dim = clearest.readings.kind == "counts" and flat.at_edges > DIMMEST_BEAM
    if has_flats and model.name != "none" and flat.at_edges > 0 and (is_bulging or is_dim):
        notes.warn(
            "medium",
            f"The margins read {flat.at_edges:.2g} and are taken for air, but may be a medium "
            "round the sample: if they are, pass corrections=False.",
        )

    # Step 4.
    if model.name == "steady":
        airs = {number: air.steady() for number, air in airs.items()}
    beam = _joined(airs, sample, height, has_flats)
    notes.add("air", _described(beam, has_flats))
    return beam, False


def _is_slab(air: Air, angles: Array, usable: Array) -> bool:
    """Recognise a slab, which is as flat as air, by a path that grows as 1 / cos(tilt)."""
    order, turn = along_arc(angles[usable])
    levels = air.levels[usable][order]
    if not (0 < turn[-1] < 180 and np.ptp(levels)):
        return False
    tilts = np.radians(turn - turn[-1] / 2)
    return bool(np.corrcoef(1 / np.cos(tilts), levels)[0, 1] > SLAB_CORRELATION)


def _differ(row: Row, first: Air, second: Air) -> bool:
    bins = row.coarse.shape[1]
    return rms(first.across(bins) - second.across(bins)) > NEGLIGIBLE * row.noise


def _simplest(row: Row, models: Sequence[_Model], score: Scorer) -> _Model:
    """Go from the simplest model to the richest, taking any that fits clearly better."""
    best, best_score = models[0], None
    for model in models[1:]:
        if not _differ(row, model.air, best.air):
            continue
        best_score = best_score or score(row, best.air)
        own = score(row, model.air)
        is_consistent = own.strict_cost < best_score.strict_cost
        if is_consistent and own.beats(best_score, model.unknowns - best.unknowns):
            best, best_score = model, own
    return best


def _joined(airs: dict[int, Air], sample: Sequence[Row], height: int, has_flats: bool) -> Beam:
    """Split the air of some rows into a part for each row and a part for each view."""
    rows = np.array(sorted(airs))
    levels, view_levels = _split(np.array([airs[row].levels for row in rows]))
    slopes, view_slopes = _split(np.array([airs[row].slopes for row in rows]))
    curvatures = np.array([airs[row].curvature for row in rows])
    shared = Air(view_levels, view_slopes, float(np.median(curvatures)))
    # A row's level and curvature trade off against each other, and its ends are what it measures.
    levels += curvatures - shared.curvature

    if not has_flats:
        sampled = sorted(row.number for row in sample)
        among_air = np.interp(np.arange(height), sampled, np.isin(sampled, rows)) == 1
        margins = {row.number: row.readings.margin_levels() for row in sample}
        steady = [steady_level(np.asarray(margins[row])) for row in rows]
        return Beam(shared, rows, levels, slopes, among_air, float(np.median(levels - steady)))
    if rows.size < 3:  # Two rows cannot tell a vertical slope from a medium in one of them.
        kept = [np.argmin(levels)]
        rows, levels, slopes = rows[kept], levels[kept], slopes[kept]
    else:  # With flats, what is left of the beam changes linearly from top to bottom.
        ends = np.array([0, height - 1])
        levels = np.polyval(robust_line(rows, levels), ends)
        slopes = np.polyval(robust_line(rows, slopes), ends)
        rows = ends
    return Beam(shared, rows, levels, slopes, np.zeros(height, bool), 0.0)


def _split(values: Array) -> tuple[Array, Array]:
    """Return a and b such that values[row, view] is about a[row] + b[view], by medians."""
    by_row = np.median(values, axis=1)
    return by_row, np.median(values - by_row[:, None], axis=0)


def _described(beam: Beam, has_flats: bool) -> str:
    is_shaped = beam.air.slopes.any() or beam.slopes.any()
    subject = "The air level, with its shape across the detector," if is_shaped else "The air level"
    if not has_flats:
        return f"{subject} is measured in the rows that show air."
    levels = beam.air.levels[:, None] + beam.levels
    lowest, highest = f"{levels.min():.2g}", f"{levels.max():.2g}"
    span = lowest if lowest == highest else f"{lowest} to {highest}"
    return f"{subject} is {span}, and is subtracted. To keep it, pass corrections=False."
