"""Bands of slices, against the same slices of the whole volume."""

import json

import numpy as np
import pytest
import SimpleITK
import tifffile

import randepi_lab as rl
from randepi_lab.cli.command import main
from randepi_lab.scans.rows import RowReader
from randepi_lab.study.volumes import ball_views, fdk

from ...conftest import relative
from .test_volume import CONE, FULL, scan_of

NEAR = {"source_origin": 96, "source_detector": 96, "bin_width": 1}
VIEWS = ball_views(48, FULL, 96)
SCANS = {
    "plain": (scan_of(VIEWS, lengths=NEAR), {}),
    "leaning": (scan_of(ball_views(48, FULL, 96, 24.4, 3.0), lengths=NEAR), {}),
    "long and off-centre": (scan_of(VIEWS[:, 8:30], lengths=NEAR | {"central_row": 15.5}), {}),
    "wide in other rows": (scan_of(VIEWS[:, 6:28, 8:40], lengths=NEAR), {}),
    "parallel": (scan_of(ball_views(32, FULL / 2, 1e6), FULL / 2, {}), {}),
    "binned": (scan_of(VIEWS[:, :47], lengths=NEAR | {"central_row": 23.5}), {"binning": 2}),
}


@pytest.mark.filterwarnings("ignore:The object overflows")
@pytest.mark.parametrize(
    ("name", "which"),
    [
        ("plain", slice(-13, -9)),
        ("leaning", range(9, 13)),
        ("long and off-centre", slice(3)),
        ("wide in other rows", [2, 3]),
        ("parallel", 20),
        ("binned", slice(5, 8)),
    ],
)
def test_a_band_agrees_with_the_whole(name, which):
    scan, options = SCANS[name]
    whole, band = (rl.reconstruct_volume(scan, slices=x, **options) for x in (None, which))
    chosen = np.atleast_1d(np.arange(len(whole.image))[which])
    assert (band.status, band.center) == ("converged", whole.center)
    assert band.whole.posed.plane == whole.whole.posed.plane
    assert band.whole.posed.cone.rows < whole.whole.posed.cone.rows
    assert relative(band.image, whole.image[chosen]) < 0.03
    assert relative(band.project([7]), whole.project([7])[:, chosen]) < 0.03
    assert relative(fdk(band), fdk(whole)[chosen]) < 0.03


def test_a_band_of_faint_air_is_proved_too():
    haze = 0.004 * np.random.default_rng(2).random((30, 1, 1))
    views = np.concatenate([np.zeros((30, 20, 32)) + haze, ball_views(32, FULL, 64)], axis=1)
    scan = scan_of(views, lengths=CONE | {"central_row": 35.5})
    band = rl.reconstruct_volume(scan, slices=slice(2), corrections=False, max_epochs=150)
    assert band.status == "converged" and 0 < band.image.max() < 1e-3


def test_a_band_reads_few_of_the_other_rows(monkeypatch):
    tall = np.tile(ball_views(16, FULL / 2, 1e6)[:, 4:12], (1, 100, 1))
    seen, read = set(), RowReader._pass
    monkeypatch.setattr(RowReader, "_pass", lambda *a: seen.update(a[2]) or read(*a))
    band = rl.reconstruct_volume(scan_of(tall, FULL / 2, {}), slices=slice(300, 304))
    assert band.image.shape == (4, 16, 16) and set(range(300, 304)) < seen and len(seen) < 50


def test_a_bands_output_says_where_it_lies_and_is_its_own(tmp_path):
    scan = scan_of(VIEWS, lengths={"source_origin": 24, "source_detector": 48, "bin_width": 0.5})
    path = tmp_path / "band.nrrd"
    band = rl.reconstruct_volume(scan, slices=slice(20, 23), output=path)
    assert SimpleITK.ReadImage(path).GetOrigin() == (0, 0, 20 * 0.25)
    assert json.loads((tmp_path / "band.nrrd.json").read_text())["settings"]["slices"] == [20, 23]
    assert band.plot().axes[0].get_title() == "Slice 21"
    opened = rl.reconstruct_volume(scan, slices=[20, 21, 22], output=path)
    assert (opened.image == band.image).all() and (opened.project() == band.project()).all()
    for other in (slice(21, 24), None):
        with pytest.raises(ValueError, match="holds something else"):
            rl.reconstruct_volume(scan, slices=other, output=path)


@pytest.mark.parametrize(
    "which", [slice(5, 5), slice(40, 60), slice(0, 9, 2), [3, 2], [1, 3], 48, 2.5, "3:5", True, []]
)
def test_what_is_no_band_is_refused(which):
    with pytest.raises(ValueError, match="slices must"):
        rl.reconstruct_volume(SCANS["plain"][0], slices=which)


def test_the_command_takes_a_band(tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=ball_views(16, FULL / 2, 1e6), theta=FULL / 2)
    words = ["reconstruct", str(tmp_path / "scan.npz"), "-o", str(tmp_path / "out.tif")]
    assert main([*words, "--volume", "--slices", "6:9"]) == 0
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.asarray().shape == (3, 16, 16) and file.imagej_metadata["first_slice"] == 6
