"""The public scans that docs/scans.md lists, binned so that the tests are quick."""

import numpy as np
import pytest

import randepi_lab as rl
from randepi_lab.study.scans import filtered_back_projection

from ..conftest import relative

WALNUT = {"source_origin": 110, "source_detector": 300, "bin_width": 114.8 / 328}
SCANS = {
    "tooth.h5": ({}, 296),
    "sinogram_360_neutron_image.tif": ({"angles": np.linspace(0, 360, 459)}, 245),
    "walnut_sinogram.png": ({"angles": np.arange(120) * 3, **WALNUT}, 163.5 - 0.27 / 0.35),
    "htc2022_tb_subsample_90.mat": ({}, 279.5),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", SCANS)
def test_reconstructs_with_nothing_to_tune(scans, name):
    keywords, center = SCANS[name]
    done = rl.reconstruct(rl.read_scan(scans / name, **keywords), binning=6)
    assert done.status == "converged"
    assert done.center == pytest.approx(center, abs=1)
    assert done.sigma < 0.03 * np.nanmax(done.sinogram)
    assert np.isfinite(done.sinogram).any(axis=1).all()


@pytest.mark.parametrize("name", list(SCANS)[:2])
def test_defects_put_into_a_measured_scan_leave_its_image(scans, name):
    scan, rng = rl.read_scan(scans / name, **SCANS[name][0]), np.random.default_rng(0)
    damaged = scan.sinogram() - 2 + rng.normal(0, 0.03, (scan.shape[0], 1))
    damaged[20], damaged[70:74, :200], damaged[110] = 4, 3, -2
    damaged[rng.random(damaged.shape) < 0.002] -= 1
    good, done = (
        rl.reconstruct(s, binning=8) for s in (scan, rl.read_scan(damaged, angles=scan.angles))
    )
    assert relative(done.image, good.image) < 0.04 and abs(done.center - good.center) < 0.2


def test_a_sixth_of_the_tooth_predicts_the_rest(scans):
    scan = rl.read_scan(scans / "tooth.h5")
    done = rl.reconstruct(scan, binning=4, views=slice(None, None, 6))
    others = np.arange(181) % 6 > 0
    measured = scan.sinogram()[others].reshape(-1, 160, 4).mean(axis=2)
    beam = rl.ParallelBeam(160, scan.angles[others], bins=160, center=(done.center - 1.5) / 4)
    ours, theirs = (
        np.linalg.norm(beam @ (4 * image).ravel() - measured.ravel())
        for image in (done.image, filtered_back_projection(done))
    )
    assert ours <= theirs / 2


def test_the_textbook_radius_is_infeasible_on_the_tooth(scans):
    scan = rl.read_scan(scans / "tooth.h5")
    data = scan.sinogram().reshape(-1, 160, 4).mean(axis=2)
    beam = rl.ParallelBeam(128, scan.angles, bins=160, center=(296 - 1.5) / 4)
    with pytest.warns(rl.ConvergenceWarning):
        result = rl.solve(rl.Problem(beam, data, None, rl.TV((128, 128)), (0, None), sigma=0.004))
    assert result.status == "infeasible" and result.epochs < 400
    assert np.sqrt(result.min_epsilon / data.size) == pytest.approx(0.0078, rel=0.05)
