"""`calibrate`, which finds what all the rows of a scan have in common."""

import math
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from ...support.checks import Array
from ..projectors.interface import Geometry
from .air import Air, find_air
from .axis import BY_FIT, Orbit, OrbitSearch, find_lean
from .bad_views import find_bad_views
from .beam import find_beam
from .center import find_center
from .coarse_fit import COARSE_BINS, FINE_BINS, Guess, Judge, Score
from .findings import Calibration, Request, note_bad_views
from .notes import Note, Notes
from .rivals import Rival, Witness, likeliest_mistake, other_cone, verdict
from .sample import Row
from .zingers import find_zingers

#: Rows in which the object has this fraction of its best contrast also help to place the axis.
WELL_SHOWN = 0.1
#: A suspect view is bad if the image predicts it this many times worse than a typical view.
BAD_VIEW = 2.0
#: Fewer views or bins than this are too few to judge.
FEWEST_VIEWS, FEWEST_BINS = 4, 8
#: How the centre was found, if the user has given it.
STATED = "stated"


def calibrate(sample: list[Row], request: Request) -> Calibration:
    """Calibrate a scan from its sample."""
    # Rows are fitted as flat fans, so those near the plane of the orbit are worth more.
    spread = partial(cone_spread, request.geometry, request.central_row)
    sample = sorted(sample, key=lambda row: -row.rise / max(spread(row.number), 1.0))
    bins, no_views = request.geometry.bins, np.zeros(request.angles.size, bool)
    middles = np.full(request.rows, request.geometry.center)
    plain = Calibration(
        angles=request.angles,
        bins=bins,
        centers=middles if request.centers is None else request.centers,
        central_row=request.central_row,
        bad_views=no_views,
        corrections=request.corrections,
        sense=request.sense,
        has_exact_air=any(row.has_exact_air for row in sample)
        or not any(np.ptp(row.readings.data) for row in sample),
    )
    known = np.isfinite(sample[0].coarse[:, 0]) & request.trusted_views if sample else no_views
    if known.sum() < FEWEST_VIEWS or bins < FEWEST_BINS:
        if request.centers is None:
            text = "The centre is taken as the middle, since the scan shows too little."
            plain.notes.add("center", text)
        return plain
    return _Calibrator(sample, request, plain).run()


class _Calibrator:
    """The steps of a calibration. Each improves `found`, and relies on the steps before it."""

    def __init__(self, sample: list[Row], request: Request, plain: Calibration) -> None:
        self.sample, self.best, self.request, self.found = sample, sample[0], request, plain
        self.notes, self._cleaned = plain.notes, dict[int, Array]()
        least = WELL_SHOWN * self.best.rise
        self.others = [row for row in sample[1:] if row.shows_object and row.rise >= least]
        # Suspect views stay out of the calibration, and the finished fit then judges them.
        self.suspects = plain.bad_views
        self.usable = request.trusted_views & np.isfinite(self.best.coarse[:, 0])
        if request.corrections:
            suspects = suspect_views(self.best, request.angles)
            if (self.usable & ~suspects).sum() >= FEWEST_VIEWS:
                self.suspects, self.usable = suspects, self.usable & ~suspects
        self.judge, self.first = self._first_axis()
        #: The orbit in the other sense if that refutes the stated one, and whether neither wins.
        self.negated: Orbit | None = None
        self.is_tied = False

    def run(self) -> Calibration:
        # A wrong axis and a wrong beam each disturb the fit that judges the other. So the beam is
        # judged at a direct estimate of the axis, and once more if that estimate was far off.
        beam_notes = self._find_beam(self.first)
        orbit = self._with_likeliest_angles(self._orbit(self.request.angles))
        guess, first = orbit.guess, self.first
        is_same = np.array_equal(guess.sense * guess.angles, first.sense * first.angles)
        is_near = abs(guess.center - first.center) <= self.judge.factor / 2
        if self.request.corrections and not (is_same and is_near):
            beam_notes = self._find_beam(guess)
            orbit = self._orbit(guess.angles)
        self.notes.extend(beam_notes)
        self._confirm_bad_views(orbit)
        self._place_axis(orbit)
        self._note_sense(orbit)
        if not self.best.is_blank and (warning := self._mistake(orbit)):
            self.notes.append(warning)
        return replace(
            self.found,
            angles=orbit.guess.angles,
            sense=orbit.guess.sense,
            best_row=self.best.number,
            contrast=self.judge.unit,
            unexplained=orbit.score.unexplained,
        )

    def _lines(self, row: Row) -> Array:
        """Return a row's line integrals as `Row.coarse` has them, but unbinned and with masks."""
        if row.number not in self._cleaned:
            lines, margins = row.readings.sinogram(), row.readings.margin_levels()
            lines += 0 if margins is None else margins[:, None]
            if self.request.corrections:
                own = find_air(row, ~self.suspects, shaped=False).levels[:, None]
                good = np.where(self.suspects[:, None], np.nan, lines - own)
                lines[find_zingers(good, self.request.angles)] = np.nan
            self._cleaned[row.number] = lines
        return self._cleaned[row.number]

    def _search(self, row: Row, judge: Judge | None = None) -> OrbitSearch:
        """Return the search for a row's geometry, with the beam subtracted if it is known."""
        lines, margins = self._lines(row), row.readings.margin_levels()
        lines = lines - (0 if margins is None else margins[:, None])
        if self.found.beam:
            lines -= self.found.beam.in_row(row.number, lines, margins)
        return OrbitSearch(judge or self.judge, lines, self.usable, self.request.geometry.center)

    def _stated_center(self) -> float | None:
        centers = self.request.centers
        return None if centers is None else float(centers[self.best.number])

    def _first_axis(self) -> tuple[Judge, Guess]:
        """Return a judge whose geometry has a first estimate of the centre, and that estimate.

        The best row's margins are taken for air, flat or shaped. The fit chooses between those, and
        between the senses of rotation. That choice serves only to judge the beam.
        """
        request, stated, lines = self.request, self._stated_center(), self._lines(self.best)
        geometry, angles, usable = request.geometry, request.angles, self.usable

        def judge_at(center: float) -> Judge:
            return Judge(replace(geometry, center=center), angles, usable, lines)

        rivals = list[tuple[Guess, Array]]()
        for shaped, turn in product((False, True), geometry.senses):
            data = lines - find_air(self.best, usable, shaped).across(geometry.bins)
            sense, center = turn * request.sense, stated
            if center is None:
                center = find_center(data[usable], sense * angles[usable], geometry).center
            # Estimates within half a coarse bin of each other need no fit to choose between them.
            near = math.ceil(geometry.bins / COARSE_BINS) / 2
            if not any(x.sense == sense and abs(x.center - center) <= near for x, _ in rivals):
                rivals.append((Guess(angles, sense, center), data))
        best, judge = rivals[0][0], judge_at(rivals[0][0].center)
        if len(rivals) > 1:
            best = min(rivals, key=lambda rival: judge.score(rival[1], rival[0]).cost)[0]
        return judge_at(best.center), best

    def _find_beam(self, guess: Guess) -> Notes:
        def score(row: Row, air: Air) -> Score:
            return self.judge.score(
                self._lines(row) - air.across(self.request.geometry.bins), guess
            )

        if not self.request.corrections:
            return Notes()
        angles = guess.sense * guess.angles
        notes, rows, contrast = Notes(), self.request.rows, self.judge.unit
        beam, is_unknown = find_beam(
            self.sample, rows, angles, ~self.suspects, score, contrast, notes
        )
        self.found = replace(self.found, beam=beam, beam_unknown=is_unknown)
        return notes

    def _orbit_in(self, angles: Array, sense: int) -> Orbit:
        """Find the centre of the best row for one sense of rotation, unless that is stated."""
        search, stated = self._search(self.best), self._stated_center()
        if stated is not None:
            return search.at(Guess(angles, sense, stated), STATED)
        if self.best.is_blank:
            how = "taken as the middle, since no row shows the object"
            return search.at(Guess(angles, sense, search.middle), how)
        return search.refined(search.direct(angles, sense))

    def _orbit(self, angles: Array) -> Orbit:
        """Return the best row's orbit in the stated sense, unless the other sense refutes that."""
        stated, self.negated, self.is_tied = self._orbit_in(angles, self.request.sense), None, False
        if len(self.request.geometry.senses) == 1 or self.best.is_blank:
            return stated
        search, other = self._search(self.best), -self.request.sense
        rival = search.changed(stated, sense=other)
        if stated.score.beats(rival.score) and self.first.sense != other:
            return stated
        rival = min(rival, self._orbit_in(angles, other), key=lambda orbit: orbit.cost)
        outcome = verdict(rival, stated, self._witnesses(rival))
        # Parallel rays lie between the two senses. If they fit better still, the distance is wrong.
        if outcome > 0 and not search.changed(rival, source=math.inf).score.beats(rival.score):
            self.negated = rival
        else:
            self.is_tied = outcome >= 0
        return rival if self.negated and not self.request.is_sense_fixed else stated

    def _witnesses(self, orbit: Orbit) -> list[Witness]:
        """Return the other rows that show the object, before the axis's lean is known."""
        guess, found = orbit.guess, []
        for row in self.others:
            search, center = self._search(row), guess.center
            if self.request.centers is not None:
                center = float(self.request.centers[row.number])
            elif orbit.is_direct:
                center = search.estimate(guess.angles, guess.sense, guess.center).center
            found.append(Witness(search, center - guess.center))
        return found

    def _with_likeliest_angles(self, orbit: Orbit) -> Orbit:
        """If the range of the angles was only assumed, take a better one."""
        if self.best.is_blank or not self.request.angles_assumed:
            return orbit
        own = self._freed(orbit)
        rival = self._search(self.best).with_other_angles(own, is_assumed=True)
        if not rival.score.beats(own.score):
            return orbit
        text = f"The data fit better with angles {_span(rival)}, so those are used."
        self.notes.add("angles", text)
        return self._orbit(rival.guess.angles)

    def _freed(self, orbit: Orbit) -> Orbit:
        """Return the orbit with the centre that the data give, in case the stated one is wrong."""
        search, guess = self._search(self.best), orbit.guess
        return (
            search.refined(search.direct(guess.angles, guess.sense))
            if orbit.how == STATED
            else orbit
        )

    def _note_sense(self, orbit: Orbit) -> None:
        if orbit.guess.sense != self.request.sense:
            self.notes.warn(
                "negated",
                "The data fit much better with the angles negated, so they are. Pass sense=-1 to "
                "say so, or sense=1 to keep them as given.",
            )
        elif self.is_tied and not self.request.is_sense_fixed:
            self.notes.add(
                "sense_tied",
                "The data cannot tell the sense of rotation, so the angles are taken as given. If "
                "they run the other way, the result is a mirror image: then pass sense=-1.",
            )

    def _mistake(self, orbit: Orbit) -> Note | None:
        """Return a warning that names what is probably stated wrongly, if something is."""
        search, rivals = self._search(self.best), list[Rival]()

        def add(rival: Orbit, code: str, words: str, advice: str) -> None:
            text = f"The data fit much better with {words}: check {advice}."
            rivals.append(Rival(rival, Note(code, text, is_warning=True)))

        if self.negated and self.request.is_sense_fixed:
            add(self.negated, "sense_doubted", "the other sense of rotation", "sense=")
        own = orbit
        if orbit.score.is_poor:
            freed = self._freed(orbit)
            if freed.score.beats(orbit.score):
                own = freed
                add(freed, "center_doubted", f"center={freed.guess.center:.1f}", "it")
            spread = search.with_other_angles(own, is_assumed=False)
            if spread.score.beats(own.score):
                add(spread, "angles_doubted", f"angles {_span(spread)}", "angles=")
        cones = other_cone(search, own, self.request.bin_width)
        rivals += [cone for cone in cones if cone.orbit.score.beats(own.score)]
        offsets = self.found.centers - self.found.center(self.best.number)
        witnesses = [Witness(self._search(row), offsets[row.number]) for row in self.others]
        warning = likeliest_mistake(search, orbit, rivals, witnesses)
        if warning or self.judge.factor == 1:
            return warning
        # A drift of a few bins is lost in the coarse ones.
        fine = self._search(self.best, self.fine_judge)
        witnesses = [
            Witness(self._search(row, self.fine_judge), offsets[row.number]) for row in self.others
        ]
        return likeliest_mistake(fine, fine.at(orbit.guess, orbit.how), [], witnesses)

    @cached_property
    def fine_judge(self) -> Judge:
        lines = self._lines(self.best)
        return Judge(self.judge.geometry, self.request.angles, self.usable, lines, FINE_BINS)

    def _confirm_bad_views(self, orbit: Orbit) -> None:
        """Mask the suspect views that the image of all the others does not predict."""
        if not self.suspects.any():
            return
        lines = self._search(self.best).sinogram
        misfits = self.judge.misfits(orbit.score, lines, orbit.guess.sense * orbit.guess.angles)
        bad = self.suspects & (misfits > BAD_VIEW * np.median(misfits[self.usable]))
        self.found = replace(self.found, bad_views=bad)
        note_bad_views(bad, self.notes)

    def _place_axis(self, orbit: Orbit) -> None:
        if orbit.how == STATED:
            return
        fine = self.fine_judge
        search = self._search(self.best, fine)
        if orbit.how == BY_FIT and self.judge.factor > 1:
            orbit = search.recentred(search.at(orbit.guess, BY_FIT))
        others = {row.number: self._search(row, fine) for row in self.others}
        lean, first = find_lean(orbit, self.best.number, search, others)
        centers = first + lean * np.arange(self.request.rows)
        self.found = replace(self.found, centers=centers.clip(0, fine.geometry.bins - 1))
        self.notes.add("center", f"The centre is {orbit.how}.")
        if lean:
            degrees = math.degrees(math.atan(lean / self.request.aspect))
            self.notes.add("lean", f"The axis leans by {degrees:.2f} degrees.")


def cone_spread(geometry: Geometry, central_row: float, row: int) -> float:
    """Return how many rows a row's rays rise from the axis to the edge of the field of view."""
    return abs(row - central_row) * geometry.bins / 2 / geometry.source_distance


def worst_unexplained(calibration: Calibration, rows: list[Row], request: Request) -> float:
    """Return the most that a coarse fit leaves unexplained in any row, over the scan's contrast."""
    found, usable = [], request.trusted_views & ~calibration.bad_views
    for row in () if math.isnan(calibration.unexplained) else rows:
        sinogram = calibration.corrected(row.readings, row.number).sinogram
        center, angles = calibration.center(row.number), calibration.sense * calibration.angles
        judge = Judge(replace(request.geometry, center=center), angles, usable, sinogram)
        found.append(judge.score(sinogram, Guess(angles, 1, center)).unexplained * judge.unit)
    return max(found) / calibration.contrast if found else math.inf


def suspect_views(row: Row, angles: Array) -> Array:
    """Return the mask of the views that seem not to belong with the others in this row."""
    air = find_air(row, np.ones(angles.size, bool), shaped=False).levels
    margins = row.readings.margin_levels()
    return find_bad_views(
        row.readings.sinogram(), air - (0 if margins is None else margins), angles
    )


def _span(orbit: Orbit) -> str:
    return f"from {orbit.guess.angles.min():.4g} to {orbit.guess.angles.max():.4g} degrees"
