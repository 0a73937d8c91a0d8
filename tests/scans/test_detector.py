"""Using part of the detector: a crop, a mask, the beam's aperture, and saturation."""

import tracemalloc

import numpy as np
import pytest
from PIL import Image

import randepi_lab as rl
from benchmarks.scanners import Cone, reconstructed

from ..conftest import relative
from .samples import ANGLES, COUNTS, DARKS, FLATS, STACK, exchange, write_frames

CONE = Cone(32, 36, np.arange(30) * 12.0, 90)
SMALL = [((0, 0, 0), (8, 6, 7), 0.07), ((3, 2, 2), (2.5, 2.5, 2.5), 0.08)]
ROWS, BINS = np.mgrid[-15.5:16, -17.5:18]


@pytest.fixture(scope="module")
def lines():
    return CONE.views(SMALL)


def measured(lines, beam):
    return np.random.default_rng(2).poisson(beam * np.exp(-lines)).clip(0, 65535).astype(np.uint16)


def test_a_crop_takes_the_flats_and_the_mask_with_it(tmp_path):
    mask = np.ones((3, 20), bool)
    mask[2, 7] = False
    fan = {"source_origin": 50, "source_detector": 90, "bin_width": 1}
    for origin, more in (
        (exchange(tmp_path / "scan.h5"), {}),
        (COUNTS, {"angles": ANGLES, "flats": FLATS, "darks": DARKS}),
    ):
        scan = rl.read_scan(origin, crop=np.s_[1:, 4:-2], mask=mask, **fan, **more)
        assert (scan.shape, scan.central_row) == ((12, 2, 14), 0)
        expected = np.where(mask[2], STACK[:, 2], np.nan)[:, 4:-2]
        np.testing.assert_allclose(scan.sinogram(1), expected, atol=1e-12)


def test_a_crop_comes_before_the_frames_are_held(tmp_path):
    frames = np.random.default_rng(0).random((160, 400, 400), np.float32)
    write_frames(tmp_path, "p{}.tif", frames)
    tracemalloc.start()
    scan = rl.read_scan(tmp_path, angles=range(160), kind="attenuation", crop=np.s_[9:19, 5:25])
    sinogram, peak = scan.sinogram(3), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (sinogram == frames[:, 12, 5:25]).all() and peak < frames.nbytes / 4


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"crop": (1, 2)}, "crop must be a slice of rows"),
        ({"crop": np.s_[::2, :]}, "no step"),
        ({"crop": np.s_[2:1, :]}, "keep some of the 3 rows"),
        ({"crop": np.s_[:, :50]}, "keep some of the 20 bins"),
        ({"mask": np.ones((4, 7))}, "mask"),
        ({"mask": np.zeros((3, 20))}, "True for some"),
        ({"mask": np.arange(60).reshape(3, 20)}, "only True and False"),
        ({"mask": True}, "mask must be an array"),
        ({"bin_height": 2}, "pass that too"),
        ({"bin_height": -1, "bin_width": 1}, "bin_height must be"),
        ({"bin_height": 400, "bin_width": 0.4}, "one unit"),
        ({"central_row": np.nan}, "central_row must be"),
        ({"central_row": 1e4}, "central_row must lie on or near"),
    ],
)
def test_a_bad_keyword_is_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        rl.read_scan(STACK, angles=ANGLES, kind="attenuation", **keywords)


@pytest.mark.parametrize("sense", [0, 2, True, "cw"])
def test_a_bad_sense_is_named(sense):
    scan = rl.read_scan(STACK, angles=ANGLES, kind="attenuation")
    for function in (rl.reconstruct, rl.reconstruct_volume):
        with pytest.raises(ValueError, match="sense must be 1 or -1"):
            function(scan, sense=sense)


@pytest.mark.parametrize(
    "is_lit",
    [np.hypot(ROWS, BINS) < 17, np.abs(ROWS) < 12, np.abs(BINS) < 14],
    ids=["round screen", "bands above and below", "bands at the sides"],
)
def test_what_the_beam_does_not_reach_is_masked_with_a_warning(lines, is_lit):
    scan = CONE.read(measured(lines, np.where(is_lit, 3e4, 1500)), kind=None)
    assert scan.kind == "counts" and not scan.mask[~is_lit].any()
    volume, warned = reconstructed(scan)
    assert warned == ["unlit"] and relative(volume.image, CONE.volume(SMALL)) < 0.15


def test_a_dense_holder_is_no_aperture(lines):
    tapering = CONE.views([((0, 0, 30), (40, 40, 26), 0.025)])
    frames = measured(lines + tapering, 3e4)
    assert frames[:, -1].max() < 0.3 * 3e4 and CONE.read(frames, kind="counts").mask is None
    # Only flats tell a plate that is seen edge on from a collimator.
    frames = measured(lines + CONE.views([((0, 0, 16), (30, 30, 6), 0.05)]), 3e4)
    assert CONE.read(frames, kind=None, flats=measured(0 * lines[:3], 3e4)).mask is None


def test_saturated_readings_are_counted(lines):
    frames = measured(lines, 9e4)
    volume, warned = reconstructed(CONE.read(frames, kind="counts", flats=65535.0), max_epochs=30)
    assert "saturated" in warned
    assert f"{(frames == 65535).sum()} of {frames.size} readings are sat" in " ".join(volume.notes)


def test_blank_rows_are_masked():
    rod = [((0, 0, 0), (10, 8, 400), 0.05)]
    cone = Cone(12, 28, CONE.angles, 90)
    views = cone.views(rod) + np.random.default_rng(0).normal(0, 0.01, (30, 12, 28))
    views[:, [0, 1, 11]] = 0
    volume, _ = reconstructed(cone.read(views))
    assert any("masked as blank" in note for note in volume.notes)
    assert relative(volume.image[2:11], cone.volume(rod)[2:11]) < 0.08


def test_colour_frames_are_read_as_grey(lines, tmp_path):
    grey = 200 * np.exp(-lines)
    for number, frame in enumerate(grey):
        colours = (frame[..., None] * [1.2, 1, 0.8]).round().astype(np.uint8)
        Image.fromarray(colours).save(tmp_path / f"view{number}.png")
    scan = rl.read_scan(tmp_path, angles=CONE.angles, flats=200)
    assert any("read as grey" in note for note in scan.notes)
    np.testing.assert_allclose(scan.sinogram(16), lines[:, 16], atol=0.02)
