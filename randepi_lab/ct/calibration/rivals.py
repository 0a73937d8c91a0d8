"""Testing what the user or the file has stated against rivals, on the coarse fit.

What is stated stands unless a rival refutes it. That takes a fit which is better by more than
noise could make it, in the rows that can tell. A refuted sense of rotation is negated. Anything
else that is refuted is kept, and a warning names the rival with the value that fits.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from .axis import Orbit, OrbitSearch, least_cost
from .coarse_fit import COST_ERROR, PIXEL_ERROR
from .notes import Note
from .sinograms import arc_and_step

#: A rival names the cause only if it removes this fraction of the variance that neither noise nor
#: the coarse pixels account for. Beam hardening, for one, lets any rival gain a little.
EXPLAINED = 0.5
#: The search for the cone angle steps by this change in the detector's width over its distance.
CONE_STEP = 0.1
#: A drift is a polynomial in time of this degree, found by this many Gauss-Newton steps.
DRIFT_DEGREE, DRIFT_STEPS = 5, 4
#: The fit absorbs part of a drift, so the first step foresees only this fraction of the gain.
FORESEEN = 0.25


class Witness(NamedTuple):
    """One sampled row, and how far its centre lies from that of the best row."""

    search: OrbitSearch
    offset: float


class Rival(NamedTuple):
    orbit: Orbit
    warning: Note


def verdict(rival: Orbit, stated: Orbit, others: Sequence[Witness]) -> int:
    """Return 1 if the rival wins, -1 if it loses and 0 for a tie.

    The orbits were fitted in one row, and are now fitted in the `others` too. A row takes part only
    if it can tell the two apart.
    """
    pairs = [(rival.score, stated.score)]
    for search, offset in others:
        new, old = (replace(o.guess, center=o.guess.center + offset) for o in (rival, stated))
        pairs.append((search.score(new), search.score(old)))
    telling = [(new, old) for new, old in pairs if new.beats(old) or old.beats(new)]
    gain = sum(old.cost - new.cost for new, old in telling)
    return int(np.sign(gain)) if abs(gain) > sum(new.doubt(old) for new, old in telling) else 0


def likeliest_mistake(
    search: OrbitSearch, stated: Orbit, rivals: list[Rival], others: Sequence[Witness]
) -> Note | None:
    """Return the warning of the rival that explains the data best, if one refutes `stated`.

    A drift can mimic the other rivals, so it is named only if it beats them too.
    """
    rivals = [rival for rival in rivals if _explains(rival.orbit, stated)]
    rivals.sort(key=lambda rival: rival.orbit.cost)
    for drift in drifting(search, stated):
        is_best = not rivals or drift.orbit.score.beats(rivals[0].orbit.score, DRIFT_DEGREE)
        if is_best and _explains(drift.orbit, stated):
            rivals.insert(0, drift)
    return next((warning for orbit, warning in rivals if verdict(orbit, stated, others) > 0), None)


def _explains(rival: Orbit, stated: Orbit) -> bool:
    new, old = (orbit.score.unexplained**2 - PIXEL_ERROR**2 for orbit in (rival, stated))
    return rival.score.beats(stated.score) and new <= (1 - EXPLAINED) * max(old, 0.0)


def other_cone(search: OrbitSearch, stated: Orbit, bin_width: float | None) -> Iterator[Rival]:
    """Yield the best orbit with another distance to the source, if the stated one fits poorly.

    The search is over the cone angle's measure k = width / distance. A negative k stands for the
    other sense of rotation, and zero for parallel rays.
    """
    judge, guess = search.judge, stated.guess
    bins, given = judge.geometry.bins, judge.geometry.bins / judge.geometry.source_distance
    is_fan = given > 0
    if not (stated.score.is_poor if is_fan else stated.score.unexplained > PIXEL_ERROR):
        return

    def at(k: float) -> Orbit:
        sense = guess.sense if k >= 0 else -guess.sense
        return search.changed(stated, sense=sense, source=bins / abs(k) if k else math.inf)

    widest = max(bins / judge.nearest_source, given)
    start = at(given)  # Fitted again in the way that its rivals are.
    best = least_cost(at, given, start, min(CONE_STEP, widest / 2), (-widest, widest))
    if not (_explains(best, start) and (source := best.guess.source)):
        return
    if is_fan and bin_width:
        distance, width = source * bin_width, judge.geometry.source_distance * bin_width / source
        text = (
            f"The data fit much better with source_detector={distance:.3g}, or else with "
            f"bin_width={width:.3g}: check both. That distance is from the source, not the axis."
        )
    else:
        text = (
            f"The data fit much better with a source {source:.3g} bin widths from the detector "
            "than with parallel rays: pass source_origin=, source_detector= and bin_width=."
        )
    if is_fan and best.guess.sense != guess.sense:
        text += " They also ask for the other sense of rotation."
    yield Rival(best, Note("distance_doubted", text, is_warning=True))


def drifting(search: OrbitSearch, stated: Orbit) -> Iterator[Rival]:
    """Yield the orbit whose axis moves slowly during the scan, if that promises a better fit."""
    judge, guess = search.judge, stated.guess
    if len(judge.times) < 2 * (DRIFT_DEGREE + 3) or arc_and_step(guess.angles)[0] < 90:
        return
    # Shifts of a + b cos + c sin only move the centre and the image, so they are left out.
    turn = np.radians(judge.view_angles(guess))
    harmless = np.column_stack([np.ones_like(turn), np.cos(turn), np.sin(turn)])
    powers = np.vander(2 * judge.times - 1, DRIFT_DEGREE + 1, increasing=True)[:, 1:]
    basis = powers - harmless @ np.linalg.lstsq(harmless, powers)[0]

    best, shifts = stated, np.zeros(len(basis))
    for _ in range(DRIFT_STEPS):
        step, gain = _shift_step(best, basis)
        if gain < FORESEEN * COST_ERROR * best.score.variation and best is stated:
            return
        shifts = shifts + judge.factor * step
        if (moved := search.changed(stated, shifts=shifts)).cost >= best.cost:
            break
        best = moved
    if best.guess.shifts is None:
        return
    steady = abs(2 * np.linalg.lstsq(basis[:, :1], best.guess.shifts)[0][0])
    # Any real stage wobbles by a fraction of a bin, which the detector itself blurs out.
    if (bins := max(steady, np.ptp(best.guess.shifts))) > 1:
        text = (
            "The data fit much better if the axis drifts during the scan, by about "
            f"{bins:.1f} bins: check whether the sample moved."
        )
        yield Rival(best, Note("drift", text, is_warning=True))


def _shift_step(orbit: Orbit, basis: Array) -> tuple[Array, float]:
    """Return the shifts within a basis that best match the image, and what they should gain.

    A view that is shifted by s leaves the residual s times the slope of its prediction.
    """
    score = orbit.score
    slopes = np.gradient(score.predicted, axis=1) * (score.residual != 0)
    lengths = np.linalg.norm(slopes, axis=1)
    along = np.sum(score.residual * slopes, axis=1) / np.where(lengths > 0, lengths, 1)
    shifts = basis @ np.linalg.lstsq(basis * lengths[:, None], along, 1e-3)[0]
    return shifts, score.multiplier / 2 * float(np.sum((lengths * shifts) ** 2))
