"""Defects put into analytic scans are found and corrected, and real features are left alone."""

import warnings
from unittest.mock import patch

import numpy as np
import pytest

import randepi_lab as rl
from benchmarks.phantoms import PHANTOMS, Scanner
from randepi_lab.ct.calibration.coarse_fit import Score
from randepi_lab.scans.rows import RowReader

from ...conftest import relative
from .samples import calibrated

# The photons in a ray through air.
BEAM = 20_000
SCANNERS = {
    "parallel": Scanner(72, np.arange(90) * 2.0, -1.7),
    "fan": Scanner(72, np.arange(90) * 4.0, 2.2, source=150),
    "short arc": Scanner(72, np.arange(-65, 66, 2.5)),
    "golden angle": Scanner(72, np.arange(70) * 111.246 % 180, 0.6),
}
PEBBLE = PHANTOMS["pebble"]


def counts(scanner, ellipses=PEBBLE, beam=1.0):
    mean = BEAM * beam * np.exp(-scanner.lines(ellipses))
    return np.random.default_rng(3).poisson(mean).astype(float)


def scan_of(scanner, frames):
    return rl.read_scan(frames, flats=BEAM, axes="views,bins", **scanner.keywords)


def clean(scanner, frames):
    scan = scan_of(scanner, frames)
    with patch.object(Score, "is_poor", False):  # The angles are right, so no others are tried.
        return calibrated(scan, scanner.center).corrected(RowReader(scan, [0]).read(0), 0)


def quietly(scan, **options):
    """Reconstruct, and fail on any warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return rl.reconstruct(scan, **options)


@pytest.mark.parametrize("scanner", SCANNERS)
@pytest.mark.parametrize("name", sorted(PHANTOMS.keys() - {"slab"}))
def test_a_clean_scan_is_left_as_it_is(scanner, name):
    scanner = SCANNERS[scanner]
    frames = counts(scanner, PHANTOMS[name])
    assert (clean(scanner, frames).sinogram == scan_of(scanner, frames).sinogram()).all()


FAULTS = {
    "dark": ([17], lambda x: 0 * x + 25),
    "unread": ([17, 18], lambda x: 0 * x),
    "shutter closed at the end": (
        range(-9, 0),
        lambda x: np.random.default_rng(0).poisson(30, x.shape),
    ),
    "half blocked": (range(20, 27), lambda x: np.where(np.arange(72) < 30, 50, x)),
    "empty": ([0, 31], lambda x: np.random.default_rng(0).poisson(BEAM, x.shape)),
    "shifted": ([12], lambda x: np.roll(x, 7, axis=1)),
    "doubly exposed": ([40], lambda x: x**2 / BEAM),
}


@pytest.mark.parametrize("scanner", SCANNERS)
@pytest.mark.parametrize("fault", FAULTS)
def test_exactly_the_bad_views_are_masked(scanner, fault):
    scanner, (views, spoil) = SCANNERS[scanner], FAULTS[fault]
    frames, bad = counts(scanner), np.zeros(scanner.angles.size, bool)
    bad[list(views)] = True
    frames[bad] = spoil(frames[bad])
    assert (np.isnan(clean(scanner, frames).sinogram) == bad[:, None]).all()


def test_a_plate_that_hardens_the_beam_keeps_its_views():
    scanner = SCANNERS["parallel"]
    lines = scanner.lines([(0, 0.1, 0.8, 0.02, 30, 5.0)])
    assert not np.isnan(clean(scanner, BEAM * np.exp(-2 * np.log1p(lines / 2))).sinogram).any()


@pytest.mark.parametrize("scanner", ["parallel", "fan"])
@pytest.mark.parametrize("factor", [8, 2.2, 0.1])
def test_zingers_are_masked(scanner, factor):
    scanner = SCANNERS[scanner]
    frames = counts(scanner)
    hit = np.random.default_rng(1).random(frames.shape) < 0.004
    masked = np.isnan(clean(scanner, np.where(hit, factor * frames, frames)).sinogram)
    assert masked[hit].mean() >= 0.9 and masked[~hit].sum() <= 2


@pytest.mark.parametrize("scanner", SCANNERS)
@pytest.mark.parametrize("name", ["pebble", "tube", "plate"])
def test_the_air_level_is_found_for_each_view(scanner, name):
    scanner = SCANNERS[scanner]
    views = scanner.angles.size
    beam = np.linspace(1.4, 0.6, views) * np.random.default_rng(2).normal(1, 0.05, views)
    found = clean(scanner, counts(scanner, PHANTOMS[name], beam[:, None]))
    assert found.air.mean(axis=1) == pytest.approx(-np.log(beam), abs=0.03)


def test_a_tilted_slab_is_not_taken_for_air():
    scanner = SCANNERS["short arc"]
    slab = [(0, 0, 500, 0.2, 0, 1.0), (0, 0.2, 0.1, 0.1, 0, 3)]
    assert not clean(scanner, counts(scanner, slab)).air.any()


@pytest.mark.parametrize("scanner", ["parallel", "fan"])
def test_several_defects_at_once_leave_the_image_and_the_centre(scanner):
    scanner, rng = SCANNERS[scanner], np.random.default_rng(4)
    frames = counts(scanner, beam=np.linspace(0.8, 0.5, 90)[:, None] * rng.normal(1, 0.03, (90, 1)))
    frames[[8, 60, 61]], frames[33, 40:] = 30, 90
    frames[rng.random(frames.shape) < 0.002] = 65535
    good, done = (quietly(scan_of(scanner, x)) for x in (counts(scanner), frames))
    assert relative(done.image, good.image) < 0.08 and abs(done.center - scanner.center) < 0.1
    assert all(word in " ".join(done.notes) for word in ("8, 33, 60 to 61", "zingers", "air level"))
    assert np.sqrt(np.nanmean((done.project() - done.sinogram) ** 2)) < 1.01 * done.sigma
    assert done.project(done.angles[:3]) == pytest.approx(done.project()[:3])


def test_a_view_that_is_left_out_does_not_move_the_centre():
    scanner = SCANNERS["parallel"]
    frames, options = counts(scanner), {"views": np.arange(90) != 7, "sigma": 0.1}
    before = rl.reconstruct(scan_of(scanner, frames), corrections=False, **options).center
    frames[7, :20] = 10
    assert rl.reconstruct(scan_of(scanner, frames), corrections=False, **options).center == before


def test_an_overflowing_object_has_no_air():
    scanner = SCANNERS["parallel"]
    for keywords in ({"flats": BEAM}, {"kind": "counts"}):
        scan = rl.read_scan(counts(scanner, PHANTOMS["trunk"]), **scanner.keywords, **keywords)
        with pytest.warns(UserWarning, match="overflows"):
            assert "air" not in " ".join(rl.reconstruct(scan, binning=2).notes)


@pytest.mark.parametrize("scanner", ["parallel", "fan"])
def test_stripes_are_suggested_and_solved_for(scanner):
    scanner = SCANNERS[scanner]
    scan = scan_of(scanner, counts(scanner, beam=np.random.default_rng(5).normal(1, 0.03, 72)))
    plain, ringless = (rl.reconstruct(scan, rings=rings) for rings in (False, True))
    assert "rings=True" in " ".join(plain.notes) and ringless.status == "converged"
    errors = [relative(done.image, scanner.image(PEBBLE)) for done in (plain, ringless)]
    assert errors[1] < min(0.08, errors[0] / 1.5)


def test_a_centred_tube_is_no_stripe():
    scanner = SCANNERS["parallel"]
    done = quietly(scan_of(scanner, counts(scanner, PHANTOMS["tube"])))
    assert "rings" not in " ".join(done.notes)


@pytest.mark.parametrize(("shift", "source"), [(-19, None), (20.5, 200)])
def test_a_half_acquisition_gives_its_whole_field_of_view(shift, source):
    scanner = Scanner(48, np.arange(120) * 3.0, shift, source)
    wide = [(x * 2, y * 2, a * 2, b * 2, tilt, value / 2) for x, y, a, b, tilt, value in PEBBLE]
    done = quietly(scan_of(scanner, counts(scanner, wide)))
    assert len(done.image) >= 47 + 2 * abs(shift) and abs(done.center - scanner.center) < 0.3
    assert relative(done.image, scanner.image(wide, len(done.image))) < 0.1


def test_rows_of_a_stack_may_differ_in_their_field_of_view(tmp_path):
    scanner = Scanner(32, np.arange(40) * 9.0, -12)
    rows = np.stack([0 * scanner.lines(PEBBLE), scanner.lines(PEBBLE)], axis=1)
    scan = rl.read_scan(rows, kind="attenuation", **scanner.keywords)
    for output in (None, tmp_path / "out.tif"):
        stack = rl.reconstruct(scan, [0, 1], output=output)
        assert stack.image[1] == pytest.approx(rl.reconstruct(scan, 1).image, abs=1e-7)


@pytest.mark.filterwarnings("ignore::randepi_lab.ConvergenceWarning")
@pytest.mark.parametrize(
    ("change", "options", "advice"),
    [
        (lambda x: -x, {"corrections": False}, "explains little"),
        (lambda x: x, {"center": 40}, "better with center=33."),
        (lambda x: x + 2 * (np.arange(90) == 50)[:, None], {"corrections": False}, "rows 50 "),
    ],
)
def test_the_review_of_the_residual_says_where_to_look(change, options, advice):
    scanner = SCANNERS["parallel"]
    scan = rl.read_scan(change(scanner.lines(PEBBLE)), kind="attenuation", **scanner.keywords)
    with pytest.warns(UserWarning) as caught:
        done = rl.reconstruct(scan, binning=2, max_epochs=100, **options)
    assert advice in " ".join(done.notes) and any(advice in str(w.message) for w in caught)
    assert [ax.get_title() for ax in done.plot().axes[:3]] == ["Sinogram", "Row 0", "Residual"]
