"""What is stated stands, and a warning names the right cause."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import randepi_lab as rl
from benchmarks.scanners import Cone, calibration_of, changes, clean_cone, plainly_reversed
from randepi_lab.ct.calibration.coarse_fit import Guess, Judge
from randepi_lab.ct.projectors.parallel import ParallelGeometry

LOPSIDED = [
    ((0, 0, 0), (19, 14, 500), 0.03),
    ((8, 3, 0), (4, 4, 9), 0.05),
    ((-7, -5, 1), (3, 5, 9), -0.025),
    ((-3, 8, 0), (2, 2, 9), 0.08),
]
NEAR = Cone(9, 52, np.arange(60) * 6.0, 85)


def noisy(views, sigma=0.005, seed=0):
    return views + np.random.default_rng(seed).normal(0, sigma, views.shape)


def warned(scan, **options):
    return {n.code: n.text for n in calibration_of(scan, **options).notes if n.is_warning}


def number_after(words, text):
    return float(re.search(rf"{words}([\d.]+\d)", text)[1])


def seeds(quick, count):
    return [pytest.param(k, marks=[pytest.mark.slow] * (k >= quick)) for k in range(count)]


@pytest.mark.parametrize("seed", [*seeds(3, 10), 102])
def test_a_clean_scan_is_left_as_it_was_stated(seed):
    cone, views = clean_cone(seed)
    found = calibration_of(cone.read(views))
    assert not changes(cone, found, views) and not any(n.is_warning for n in found.notes)


@pytest.mark.parametrize("seed", seeds(1, 2))
def test_a_plainly_reversed_scan_is_found_unless_its_sense_is_fixed(seed):
    cone, views = plainly_reversed(seed)
    scan = cone.read(views)
    for stated, used, codes in ((None, -1, ["negated"]), (1, 1, ["sense_doubted"]), (-1, -1, [])):
        found = calibration_of(scan, sense=stated)
        assert found.sense == used and [note.code for note in found.notes.warnings] == codes


@pytest.mark.parametrize("bins", [40, 41])
def test_the_fit_favours_neither_sense_when_the_rays_are_parallel(bins):
    cone = Cone(1, bins, np.arange(24) * 4.0, 1e7, shift=1.5)
    row = noisy(cone.views(LOPSIDED))[:, 0]
    judge = Judge(ParallelGeometry(bins, bins, cone.center), cone.angles, np.ones(24, bool), row)
    scores = [judge.score(row, Guess(cone.angles, sense, cone.center)) for sense in (1, -1)]
    assert scores[0].cost == pytest.approx(scores[1].cost, rel=0.002)
    assert judge.misfits(scores[1], row, -cone.angles).max() < 3 * scores[1].misfit


@pytest.mark.parametrize("seed", seeds(1, 3))
def test_a_round_object_cannot_tell_the_sense_and_a_note_says_so(seed):
    views = NEAR.views([((0, 0, 0), (18, 18, 500), 0.03)])
    found = calibration_of(NEAR.read(noisy(views, 0.02, seed)))
    assert found.sense == 1 and "sense_tied" in [note.code for note in found.notes]


@pytest.mark.parametrize(
    "wrong", [{"source_detector": 170}, pytest.param({"bin_width": 0.5}, marks=pytest.mark.slow)]
)
def test_a_wrong_length_is_named_with_the_value_that_fits(wrong):
    ((code, text),) = warned(NEAR.read(noisy(NEAR.views(LOPSIDED)), **wrong)).items()
    (name,) = wrong
    right = {"source_detector": 85, "bin_width": 1}[name]
    assert code == "distance_doubted"
    assert number_after(f"{name}=", text) == pytest.approx(right, rel=0.15)


@pytest.mark.parametrize("arc", [180, 360])
def test_a_drift_of_three_bins_is_named(arc):
    cone = Cone(3, 52, np.arange(60) * arc / 60, 1e4)
    views = noisy(cone.views(LOPSIDED, np.linspace(-1.5, 1.5, 60)))
    parallel = dict.fromkeys(("source_origin", "source_detector", "bin_width"))
    ((code, text),) = warned(cone.read(views, **parallel)).items()
    assert code == "drift" and 1 < number_after("about ", text) < 5


def test_a_fault_that_no_rival_explains_blames_none():
    views = noisy(NEAR.views(LOPSIDED))
    views += 0.25 * np.sin(np.arange(60) * 0.9)[:, None, None] * (views > 0.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rl.reconstruct(NEAR.read(views), 4, corrections=False)
    assert [str(x.message)[:28] for x in caught] == ["The residual has a structure"]


@pytest.mark.parametrize("shift", [-17.3, 14.6, pytest.param(19.1, marks=pytest.mark.slow)])
def test_the_centre_of_an_offset_detector_has_no_bias(shift):
    cone = replace(NEAR, rows=3, shift=shift, source=200)
    views = noisy(
        cone.views([(np.multiply(c, 1.7), np.multiply(r, 1.7), v) for c, r, v in LOPSIDED])
    )
    assert calibration_of(cone.read(views)).center(1) == pytest.approx(cone.center, abs=0.08)


@pytest.mark.slow
def test_a_short_arc_shows_no_centre_and_no_lean():
    cone = replace(NEAR, rows=24, angles=np.arange(30) * 2.0)
    found = calibration_of(cone.read(noisy(cone.views(LOPSIDED), 0.02)))
    assert (found.centers == cone.center).all()
    assert any("taken as the middle" in note.text for note in found.notes)
