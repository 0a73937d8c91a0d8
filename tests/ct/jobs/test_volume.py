"""`reconstruct_volume` on exact line integrals of balls: its geometries, its options, its files."""

import json
import signal

import h5py
import numpy as np
import pytest
import tifffile

import randepi_lab as rl
from benchmarks.calibration import volume_scan
from randepi_lab.cli.command import main
from randepi_lab.ct.calibration.sinograms import rms
from randepi_lab.solver.compact.iteration import CompactIteration
from randepi_lab.study.volumes import ball_views, ball_volume, fdk, simulate_cone_scan

from ...conftest import relative

FULL, TRUTH = np.arange(30) * 12.0, ball_volume(32)
CONE = {"source_origin": 64, "source_detector": 64, "bin_width": 1}


def scan_of(views, angles=FULL, lengths=CONE):
    noisy = views + np.random.default_rng(0).normal(0, 0.01, views.shape)
    return rl.read_scan(noisy, angles=angles, kind="attenuation", axes="views,rows,bins", **lengths)


@pytest.fixture(scope="module")
def scan():
    return simulate_cone_scan(20, 16)


@pytest.fixture(scope="module")
def done(scan):
    return rl.reconstruct_volume(scan)


@pytest.mark.filterwarnings("error", "ignore:.*with the angles negated")
@pytest.mark.parametrize(
    ("angles", "sense", "center", "lean"),
    [(FULL, 1, 15.5, 0), (FULL, -1, 16.9, 2.5), (np.arange(32) * 7.0, -1, 14.6, 0)],
    ids=["plain", "reversed and leaning", "short"],
)
def test_it_finds_the_geometry_and_beats_fdk(angles, sense, center, lean):
    volume = rl.reconstruct_volume(
        scan_of(ball_views(32, angles, 64, center, lean), sense * angles)
    )
    assert volume.status == "converged" and volume.center == pytest.approx(center, abs=0.15)
    assert [note.code for note in volume.warnings] == ["negated"] * (sense < 0)
    assert relative(volume.image, TRUTH) < 0.1 < relative(fdk(volume), TRUTH) < 0.22
    between = ball_views(32, angles[:3] + 3, 64, center, lean)
    assert relative(volume.project(sense * (angles[:3] + 3)), between) < 0.03


def test_a_parallel_scan_is_binned_in_its_rows_too_and_keeps_its_unit():
    views = ball_views(32, FULL / 2, 1e6) + 0.3
    volume = rl.reconstruct_volume(scan_of(views, FULL / 2, {"bin_width": 0.5}), binning=2)
    assert volume.image.shape == (16, 16, 16) and volume.pixel_size == 1
    assert volume.image.mean() == pytest.approx(2 * TRUTH.mean(), rel=0.02)
    assert relative(volume.project(), views.reshape(30, 16, 2, 16, 2).mean(axis=(2, 4))) < 0.03


def test_an_object_may_be_longer_and_wider_than_the_detector():
    views = ball_views(32, FULL, 64)
    long = rl.reconstruct_volume(scan_of(views[:, 10:22]))
    assert long.status == "converged" and relative(long.image, TRUTH[10:22]) < 0.1
    with pytest.warns(UserWarning, match="overflows"):
        wide = rl.reconstruct_volume(scan_of(views[:, 10:22, 6:26]))
    in_view = wide.image[:, 3:17, 3:17]
    assert wide.status == "converged" and relative(in_view, TRUTH[10:22, 9:23, 9:23]) < 0.15


def test_rings_and_a_dead_row():
    views = ball_views(32, FULL, 64) + 0.4 * (np.random.default_rng(1).random((32, 32)) < 0.03)
    views[:, 9] = np.nan
    plain, ringless = (rl.reconstruct_volume(scan_of(views), rings=x) for x in (False, True))
    assert ringless.status == "converged"
    assert relative(ringless.image, TRUTH) < min(0.12, relative(plain.image, TRUTH))


def test_a_given_sigma_and_centre_are_kept_unless_nothing_fits(scan, done):
    volume = rl.reconstruct_volume(scan, sigma=1.5 * done.sigma, center=9.45)
    assert (volume.status, volume.sigma, volume.center) == ("converged", 1.5 * done.sigma, 9.45)
    assert 0.97 < rms(volume.project() - scan.data_source.origin) / volume.sigma <= 1 + 1e-6
    with pytest.warns(UserWarning, match="No image was found"):
        assert rl.reconstruct_volume(scan, sigma=1e-5).sigma > 0.01


def test_an_unfinished_run_says_so_and_an_empty_scan_is_empty(scan):
    with pytest.warns(rl.ConvergenceWarning):
        assert rl.reconstruct_volume(scan, max_epochs=3).status == "max_epochs"
    empty = rl.read_scan(np.zeros((30, 8, 10)), angles=FULL, kind="attenuation")
    volume = rl.reconstruct_volume(empty)
    assert volume.status == "converged" and not volume.image.any()


@pytest.mark.parametrize("level", [0.0, 0.01])
@pytest.mark.parametrize("corrections", [False, True])
def test_a_noisy_scan_of_air_ends_with_a_proof(level, corrections):
    volume = rl.reconstruct_volume(scan_of(np.full((30, 10, 12), level)), corrections=corrections)
    assert volume.status == "converged" and volume.image.max() < 0.005


def test_a_sigma_just_below_the_default_is_kept(scan, done):
    for factor in (0.995, 0.93):
        volume = rl.reconstruct_volume(scan, sigma=factor * done.sigma)
        assert (volume.status, volume.sigma) == ("converged", factor * done.sigma)


@pytest.mark.filterwarnings("ignore::randepi_lab.ConvergenceWarning", "ignore:The residual has")
def test_a_voxel_at_the_ceiling_is_named(scan, monkeypatch):
    monkeypatch.setattr("randepi_lab.solver.compact.problem.CEILING", 1 / 16)
    with pytest.warns(UserWarning, match="reached the upper bound"):
        rl.reconstruct_volume(scan, max_epochs=30)


def test_a_fault_far_from_the_best_row_is_named():
    views = ball_views(32, FULL, 64)
    views[::2, 25:27, 10:20] += 0.3
    with pytest.warns(UserWarning, match="Detector rows 25 to 26"):
        rl.reconstruct_volume(scan_of(views))


def test_a_row_far_from_the_orbit_points_to_the_volume():
    notes = rl.reconstruct(scan_of(ball_views(32, FULL, 64)), [16, 24]).notes
    assert ["reconstruct_volume" in " ".join(own) for own in notes] == [False, True]


@pytest.mark.parametrize("name", ["out.tif", "out.h5"])
def test_an_interrupted_run_resumes_and_its_output_is_guarded(
    scan, done, name, tmp_path, monkeypatch
):
    path, epochs, run = tmp_path / name, [], CompactIteration.run

    def counted(*arguments):
        epochs.append(1)
        if len(epochs) == 7:
            signal.raise_signal(signal.SIGINT)
        return run(*arguments)

    monkeypatch.setattr(CompactIteration, "run", counted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    stopped = rl.reconstruct_volume(scan, output=path)
    signal.signal(signal.SIGINT, before)
    assert stopped.status == "stopped" and not path.exists()
    for volume in (stopped, done):
        with pytest.raises(ValueError, match="unfinished job"):
            volume.save(path)
    with pytest.raises(ValueError, match="other settings"):
        rl.reconstruct_volume(scan, seed=1, output=path)
    for _ in range(2):
        assert (rl.reconstruct_volume(scan, output=path).image == done.image).all()
    assert len(epochs) == done.epochs
    assert sorted(file.name for file in tmp_path.iterdir()) == [name, f"{name}.json"]
    assert json.loads((tmp_path / f"{name}.json").read_text())["volume"]["sigma"] == done.sigma
    for other in (
        rl.reconstruct_volume,
        rl.reconstruct,
        lambda s, **k: rl.reconstruct(s, [0], **k),
    ):
        with pytest.raises(ValueError, match="delete it"):
            other(scan, seed=1, output=path)


def test_save_records_the_voxel_and_replaces_only_its_own_file(done, tmp_path):
    for _ in range(2):
        done.save(tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file["image"][:] == done.image).all() and file["image"].attrs["spacing"] == 1
    (tmp_path / "other.tif").write_text("mine")
    with pytest.raises(ValueError, match="holds something else"):
        done.save(tmp_path / "other.tif")


def test_refusals_come_before_any_reading(monkeypatch):
    def huge(rows, **lengths):
        frames = np.broadcast_to(np.float32(0), (30, rows, 2048))
        return rl.read_scan(
            frames, angles=FULL, kind="attenuation", axes="views,rows,bins", **lengths
        )

    monkeypatch.setattr("randepi_lab.scans.rows.RowReader._pass", lambda *_: pytest.fail("it read"))
    monkeypatch.setattr("randepi_lab.solver.compact.teams.free_memory", lambda: 8e9)
    with pytest.raises(ValueError, match=r"binning=4 would fit.*slices=.*executor="):
        rl.reconstruct_volume(huge(2048))
    with pytest.raises(ValueError, match="the band needs"):
        rl.reconstruct_volume(huge(2048), slices=slice(40))
    with pytest.raises(pytest.fail.Exception, match="it read"):  # This takes over half of 8 GB.
        rl.reconstruct_volume(huge(2048), slices=slice(24))
    with pytest.raises(ValueError, match="source would lie inside"):
        rl.reconstruct_volume(huge(2048, source_origin=0.1, source_detector=0.3, bin_width=0.1))
    with pytest.raises(ValueError, match="two rows"):
        rl.reconstruct_volume(huge(1))


def test_the_command_writes_a_volume_and_its_preview(scan, done, tmp_path, capsys):
    np.savez(tmp_path / "scan.npz", sinogram=scan.data_source.origin, theta=scan.angles)
    words = ["reconstruct", str(tmp_path / "scan.npz"), "-o", str(tmp_path / "out.tif"), "--volume"]
    words += ["--source-origin=60", "--source-detector=60", "--bin-width=1"]
    assert main([*words, "--row=3"]) == 2 and main(words) == 0
    assert (tifffile.imread(tmp_path / "out.tif") == done.image).all()
    assert (tmp_path / "out.tif.png").exists() and "20 x 20 x 20" in capsys.readouterr().out


def test_an_eighth_of_the_measured_bones_predicts_the_rest(scans):
    scan = volume_scan(scans, "bones")
    volume = rl.reconstruct_volume(scan, binning=3, views=slice(None, None, 8))
    held = np.stack([scan.sinogram(row)[4::8] for row in range(150)], axis=1)
    error = volume.project(scan.angles[4::8]) - held.reshape(50, 50, 3, 50, 3).mean(axis=(2, 4))
    assert volume.status == "converged" and rms(error) < 0.031
