"""The rotation axis of a scan, and the range of its angles, as the coarse fit judges them.

A direct estimate from `center` uses every bin, so it is the more precise where it holds. But it can
fail without a sign, as in a faint row or an interior scan. So the fit looks for a better centre
near it, and a centre that is clearly better replaces it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...support.checks import Array
from .center import Axis, find_center
from .coarse_fit import Guess, Judge, Score
from .sinograms import arc_and_step, robust_line, robust_std

#: Over a shorter arc, in degrees, moving the image makes up for almost any error in the centre.
SHORTEST_ARC = 120.0
#: An axis is seldom further from the middle of the detector than this fraction of its width.
FAR_FROM_MIDDLE = 0.1
#: The factors by which angles are usually wrong: half a turn and a full one mistaken for each
#: other, and radians taken for degrees. The result must lie between half a turn and a full one.
USUAL_FACTORS, USUAL_ARCS = (2.0, 0.5, 180 / math.pi), (150.0, 370.0)
#: Other factors are searched for up to this far from the best of those.
OTHER_FACTOR = 1.5
#: The axis leans if the centre changes over the sampled rows by this many times its scatter about
#: a straight line, and by this many bins.
LEAN_OVER_SCATTER, LEAST_LEAN = 6.0, 0.2
#: The fit confirms a direct estimate of the lean if they differ by less than this many of its bins.
AGREEMENT = 0.3
#: How the centre was found, if the fit has replaced the direct estimate.
BY_FIT = "found by fitting the image"


@dataclass(frozen=True)
class Orbit:
    """One guess at a row's geometry, with its score."""

    guess: Guess
    score: Score
    #: How the centre was found, in words that complete "The centre is ...".
    how: str
    #: Whether the centre is a direct estimate, which the fit has confirmed.
    is_direct: bool = False

    @property
    def cost(self) -> float:
        return self.score.cost

    @property
    def is_measured(self) -> bool:
        return self.is_direct or self.how == BY_FIT


class OrbitSearch:
    """The search for the best geometry of one row, in which bad views and zingers are masked."""

    def __init__(self, judge: Judge, sinogram: Array, usable: Array, middle: float) -> None:
        """`middle` is the centre to assume if the data cannot show it."""
        self.judge, self.sinogram, self.usable, self.middle = judge, sinogram, usable, middle

    def score(self, guess: Guess) -> Score:
        return self.judge.score(self.sinogram, guess)

    def at(self, guess: Guess, how: str) -> Orbit:
        return Orbit(guess, self.score(guess), how)

    def changed(self, orbit: Orbit, **changes: Any) -> Orbit:
        """Return the orbit with some fields of its guess replaced."""
        guess = replace(orbit.guess, **changes)
        return replace(orbit, guess=guess, score=self.score(guess))

    def estimate(self, angles: Array, sense: int, near: float | None = None) -> Axis:
        geometry = replace(self.judge.geometry, center=self.middle)
        return find_center(self.sinogram[self.usable], sense * angles[self.usable], geometry, near)

    def direct(self, angles: Array, sense: int) -> Orbit:
        found = self.estimate(angles, sense)
        guess = Guess(angles, sense, found.center)
        return Orbit(guess, self.score(guess), found.how, found.measured)

    def refined(self, orbit: Orbit) -> Orbit:
        """Return the orbit with a better centre, if there is one."""
        if arc_and_step(orbit.guess.angles[self.usable])[0] < SHORTEST_ARC:
            return orbit
        # A direct estimate that has failed may lie anywhere, and most axes are near the middle.
        if abs(orbit.guess.center - self.middle) > FAR_FROM_MIDDLE * (self.judge.geometry.bins - 1):
            rival = self.recentred(self.at(replace(orbit.guess, center=self.middle), BY_FIT))
            orbit = rival if rival.score.beats(orbit.score) else orbit
        rival = self.recentred(orbit)
        # Neither centre is stated, so the better one need not be better beyond all doubt.
        return rival if rival.score.beats(orbit.score, deviations=1) else orbit

    def recentred(self, orbit: Orbit) -> Orbit:
        """Return the orbit with the centre of least cost, however little that gains."""

        def moved(center: float) -> Orbit:
            return self.at(replace(orbit.guess, center=center), BY_FIT)

        limits = 0, self.judge.geometry.bins - 1
        return least_cost(moved, orbit.guess.center, orbit, self.judge.factor / 2, limits)

    def with_other_angles(self, orbit: Orbit, is_assumed: bool) -> Orbit:
        """Return the best orbit whose angles are these, spread over another arc.

        Assumed angles may also be wrong about whether the last view lies on the end of the arc.
        """
        given = orbit.guess.angles
        arc, spacing = arc_and_step(given)

        def spread(factor: float) -> Array:
            return np.asarray(given[0] + factor * (given - given[0]))

        def best_near(factor: float, start: Orbit) -> Orbit:
            def stretched(factor: float) -> Orbit:
                return self.changed(start, angles=spread(factor))

            if is_assumed:
                other = factor * 180 / (arc - spacing if arc < 180 + spacing / 2 else arc)
                if (rival := stretched(other)).score.beats(start.score):
                    factor, start = other, rival
            if not start.score.is_poor or arc * factor < SHORTEST_ARC:
                return start
            # One step turns the edge of the coarse image by about two pixels.
            limits = factor / OTHER_FACTOR, factor * OTHER_FACTOR
            rival = least_cost(stretched, factor, start, 0.02 * factor, limits)
            return self.refined(rival) if rival.score.beats(start.score) else start

        starts = {1.0: orbit}
        for factor in (f for f in USUAL_FACTORS if USUAL_ARCS[0] <= f * arc <= USUAL_ARCS[1]):
            if (rival := self.direct(spread(factor), orbit.guess.sense)).cost < orbit.cost:
                starts[factor] = self.refined(rival)
        # Far from the truth all arcs fit badly, and the best start may lead to the wrong one.
        found = list[Orbit]()
        for factor in sorted(starts, key=lambda factor: starts[factor].cost):
            if all(other.score.is_poor for other in found):
                found.append(best_near(factor, starts[factor]))
        return min(found, key=lambda other: other.cost)


def find_lean(
    orbit: Orbit, row: int, own: OrbitSearch, others: dict[int, OrbitSearch]
) -> tuple[float, float]:
    """Return the line on which the centres of all rows lie, as its slope and its value at row 0.

    `orbit` and `own` belong to `row`, and `others` holds the other rows that show the object well.
    Data that cannot show the centre cannot show a lean either.
    """
    guess, constant = orbit.guess, orbit.guess.center
    if not (others and orbit.is_measured) or arc_and_step(guess.angles)[0] < SHORTEST_ARC:
        return 0.0, constant
    rows, direct, is_straight = np.array([row, *others]), 0.0, False
    if orbit.is_direct:
        found = [search.estimate(guess.angles, guess.sense, constant) for search in others.values()]
        centers = np.array([constant, *(axis.center for axis in found)])
        direct, first = robust_line(rows, centers)
        scatter = float(robust_std(centers - first - direct * rows))
        if rows.size > 2 and abs(np.median(centers) - constant) < LEAN_OVER_SCATTER * scatter:
            constant = float(np.median(centers))
        if (change := abs(direct) * np.ptp(rows)) < LEAST_LEAN:
            return 0.0, constant
        is_straight = rows.size > 4 and change > LEAN_OVER_SCATTER * scatter

    # The fit measures the lean itself, in the first and the last of the rows.
    ends, searches = (int(rows.min()), int(rows.max())), others | {row: own}
    starts = [searches[n].at(replace(guess, center=constant), "") for n in ends]
    fitted = [searches[n].recentred(start) for n, start in zip(ends, starts, strict=True)]
    top, bottom = (end.guess.center for end in fitted)
    slope = (bottom - top) / np.ptp(ends)
    is_better = any(new.score.beats(old.score) for new, old in zip(fitted, starts, strict=True))
    agrees = abs(direct - slope) * np.ptp(ends) < AGREEMENT * own.judge.factor
    if orbit.is_direct and agrees and (is_straight or is_better):
        return direct, first
    return (slope, top - slope * ends[0]) if is_better else (0.0, constant)


def least_cost(
    orbit_at: Callable[[float], Orbit],
    start: float,
    known: Orbit,
    step: float,
    limits: Sequence[float],
) -> Orbit:
    """Minimise the cost over one number, from `start`, whose orbit is `known`.

    The steps double until the cost rises, and halve again until they are as short as `step`. A
    parabola through the best three points then gives the minimum. A cost that falls all the way to
    a limit says nothing, since a shorter arc, or an axis near an edge, constrains the image less.
    """
    beside = (max(start - step, limits[0]), min(start + step, limits[1]))
    tried = {x: orbit_at(x) for x in beside if x != start} | {start: known}
    while True:
        places = sorted(tried)
        k = int(np.argmin([tried[x].cost for x in places]))
        if k in (0, len(places) - 1):
            new = places[k] + 2 * (places[k] - places[1 if k == 0 else -2])
            new = min(max(new, limits[0]), limits[1])
            if places[0] <= new <= places[-1]:
                return known
        else:
            far = max(places[k - 1], places[k + 1], key=lambda x: abs(x - places[k]))
            if abs(far - places[k]) < 1.5 * step:
                break
            new = (far + places[k]) / 2
        tried[new] = orbit_at(new)
    near = np.array(places[k - 1 : k + 2])
    a, b, _ = np.polyfit(near - near[1], [tried[x].cost for x in near], 2)
    return orbit_at(float(near[1] - b / (2 * a))) if a > 0 else tried[places[k]]
