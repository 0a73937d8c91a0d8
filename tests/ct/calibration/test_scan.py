"""What is true of a whole scan is found once, and a coarse fit judges every guess."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import randepi_lab as rl
from benchmarks.calibration import counted, interior_scan, reconstructed, volume_scan
from benchmarks.phantoms import PHANTOMS, Scanner

from ...conftest import relative
from .samples import calibrated

HALF, FULL = Scanner(64, np.arange(60) * 3.0, 2.3), Scanner(64, np.arange(72) * 5.0, -1.4)
PEBBLE, ACROSS = PHANTOMS["pebble"], np.linspace(-1, 1, 64)


def in_rows(*sinograms):
    return np.stack(sinograms, axis=1)


def air_of(calibration, row=0):
    return calibration.beam.in_row(row, np.zeros((1, 64)), None)


@pytest.mark.parametrize("seed", range(6))
def test_the_margins_of_an_interior_scan_are_not_air(seed):
    scanner, _, scan = interior_scan(seed)
    assert calibrated(scan, scanner.center).beam is None


def test_a_level_that_may_be_a_medium_is_warned_of():
    bath = HALF.lines([(0, 0, 30, 30, 0, 0.02), *PEBBLE])
    assert "corrections=False" in calibrated(counted(HALF, bath, 1e5)).notes.warnings[0].text


def test_a_beam_that_tilts_and_sags_is_followed():
    time = np.linspace(0, 1, 60)[:, None]
    air = 0.3 - 0.1 * time + 0.04 * time * ACROSS + 0.05 * ACROSS**2
    found = calibrated(counted(HALF, HALF.lines(PEBBLE) / 10 + air, 1e6))
    assert air_of(found) == pytest.approx(air, abs=0.006) and not found.notes.warnings
    assert found.center(0) == pytest.approx(HALF.center, abs=0.2)


def test_a_row_that_shows_no_air_inherits_the_beam():
    air = 0.25 + np.random.default_rng(0).normal(0, 0.04, (60, 1))
    rows = in_rows(*(HALF.lines(PHANTOMS[name]) + air for name in ("grains", "pebble", "trunk")))
    found = calibrated(counted(HALF, rows, 1e5))
    assert air_of(found, 2) == pytest.approx(air + 0 * ACROSS, abs=0.01)


def test_without_flats_such_a_row_inherits_it_too():
    lines = in_rows(*(HALF.lines(PHANTOMS[name]) for name in ("pebble", "trunk", "grains")))
    frames = np.random.default_rng(0).poisson(1e5 * np.exp(-lines))
    scan = rl.read_scan(frames, kind="counts", axes="views,rows,bins", **HALF.keywords)
    done, _ = reconstructed(scan, 1)
    assert relative(done.whole.posed.sinogram(0), lines[:, 1]) < 0.02


def test_a_beam_may_change_from_the_top_row_to_the_bottom():
    levels = np.linspace(-0.02, 0.1, 30)
    found = calibrated(counted(HALF, in_rows(*(HALF.lines(PEBBLE) + x for x in levels)), 1e5))
    assert [air_of(found, row).mean() for row in range(30)] == pytest.approx(levels, abs=0.005)


@pytest.mark.parametrize("scanner", [HALF, FULL, replace(FULL, source=200)])
def test_empty_and_faint_rows_lie_on_the_leaning_axis(scanner):
    shifts, strengths = np.linspace(-2, 1.5, 20), np.r_[np.zeros(5), np.full(3, 0.01), np.ones(12)]
    pairs = zip(shifts, strengths, strict=True)
    rows = in_rows(*(k * replace(scanner, shift=x).lines(PEBBLE) for x, k in pairs))
    assert calibrated(counted(scanner, rows, 1e4)).centers == pytest.approx(31.5 + shifts, abs=0.15)


def test_an_object_between_the_sampled_rows_is_found():
    rows = np.zeros((60, 100, 64))
    rows[:, 20:23] = HALF.lines(PEBBLE)[:, None]
    assert calibrated(counted(HALF, rows, 1e4)).centers == pytest.approx(HALF.center, abs=0.1)


def test_the_fit_places_an_axis_that_no_direct_estimate_does():
    scanner, _, scan = interior_scan(22)
    found = calibrated(scan)
    assert found.center(0) == pytest.approx(scanner.center, abs=0.3)
    assert "The centre is found by fitting the image." in found.notes.texts


def test_each_row_may_be_given_its_own_centre():
    scan = counted(HALF, in_rows(*[HALF.lines(PEBBLE)] * 3), 1e4)
    options = {"binning": 4, "sigma": 0.2}
    for center in ([33.9, 33.7], [33.7, 33.8, 33.9]):
        assert list(rl.reconstruct(scan, [2, 0], center=center, **options).center) == [33.9, 33.7]
    with pytest.raises(ValueError, match="one for each"):
        rl.reconstruct(scan, [2, 0], center=[30] * 4)


def test_like_rows_are_smoothed_alike_and_a_noisier_one_more():
    lines = in_rows(*[HALF.lines(PEBBLE)] * 5)
    noise = np.random.default_rng(0).normal(size=lines.shape) * np.c_[[0.03] * 4 + [0.1]]
    scan = rl.read_scan(lines + noise, kind="attenuation", axes="views,rows,bins", **HALF.keywords)
    variations = [np.abs(np.diff(image)).sum() for image in rl.reconstruct(scan, range(5)).image]
    assert np.ptp(variations[:4]) < 0.03 * variations[0] and variations[4] < 1.2 * variations[0]


@pytest.mark.parametrize("angles", [FULL.angles, np.linspace(0, 180, 24)])
def test_an_assumed_range_of_angles_gives_way_to_a_better_one(angles, tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = replace(HALF, angles=angles).lines(PHANTOMS["grains"])[:, None]
    found = calibrated(rl.read_scan(tmp_path / "scan.h5", kind="attenuation"))
    assert found.angles == pytest.approx(angles) and not found.notes.warnings


@pytest.mark.parametrize(("stated", "factor"), [(HALF, 2), (FULL, 0.5), (FULL, 0.9), (HALF, 1.1)])
def test_a_stated_range_is_kept_and_a_better_one_is_named(stated, factor):
    lines = replace(stated, angles=factor * stated.angles).lines(PHANTOMS["grains"])
    found = calibrated(counted(stated, lines, 1e4))
    last = float(found.notes.warnings[0].text.split(" to ")[1].split()[0])
    assert (found.angles == stated.angles).all()
    assert last == pytest.approx(factor * stated.angles[-1], rel=0.03)


@pytest.mark.slow
def test_frames_on_their_side_are_turned_or_named():
    scanner = Scanner(32, np.arange(40) * 9.0)
    layers = [scanner.lines(PHANTOMS[name]) for name in ("grains", "pebble", "wires")]
    frames = in_rows(*(layers[k // 8] for k in range(24))).swapaxes(1, 2)
    stated = rl.read_scan(frames, kind="attenuation", axes="views,rows,bins", **scanner.keywords)
    assert [note.code for note in calibrated(stated).notes.warnings][-1:] == ["axes_doubted"]
    done, said = reconstructed(replace(stated, assumed=frozenset({"axes"})), 12)
    assert relative(done.image, scanner.image(PEBBLE)) < 0.15 and "exchanged" in said[0]


def test_a_view_that_is_bad_in_one_row_is_masked_only_there():
    rows = in_rows(HALF.lines(PEBBLE), HALF.lines(PEBBLE) / 2)
    rows[20, 1, :25] = 5
    stack, said = reconstructed(counted(HALF, rows, 1e4), [0, 1])
    assert ["View 20" in " ".join(notes) for notes in stack.notes] == [False, True] and not said
    assert relative(2 * stack.image[1], stack.image[0]) < 0.06


@pytest.mark.slow
def test_the_measured_cylinder_leans_and_the_pin_has_one_beam(scans):
    lean = np.diff(calibrated(volume_scan(scans, "cylinder")).centers[:2])[0]
    assert np.degrees(abs(lean)) == pytest.approx(0.8, abs=0.1)
    pin = calibrated(volume_scan(scans, "pin"))
    assert pin.centers[60:] == pytest.approx(85.8, abs=0.3) and not pin.notes.warnings
    assert (
        np.ptp([pin.beam.in_row(row, np.zeros((1, 160)), None).mean() for row in range(135)]) < 0.02
    )
