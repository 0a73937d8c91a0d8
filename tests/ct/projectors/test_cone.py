"""The cone beam, against the formula for a chord, against the fan, and against its own adjoint."""

import pickle

import numpy as np
import pytest

import randepi_lab as rl
from randepi_lab.ct.projectors.cone import ConeGeometry
from randepi_lab.ct.projectors.views import Views
from randepi_lab.operators.blocks import partition_rows
from randepi_lab.study.volumes import ball_views, ball_volume

from ...conftest import relative

ANGLES = np.array([0, 17, 45, 90, 133, 180, 251.5])


@pytest.mark.parametrize(("distance", "center"), [(144, None), (60, 21.2), (1e5, 25.0)])
def test_it_gives_the_line_integrals_of_balls(distance, center):
    phi = rl.ConeBeam((48,) * 3, ANGLES, source_distance=distance, detector=(48, 48), center=center)
    views = (phi @ ball_volume(48).ravel()).reshape(phi.sinogram_shape)
    # The balls' edges cost 1.3%. Half a row or half a bin out of place would give over 4%.
    assert relative(views, ball_views(48, ANGLES, distance, center)) < 0.02


def test_a_leaning_axis_turns_the_detector():
    geometry = ConeGeometry(48, 48, 22.0, 144.0, 48, 48, 23.5, 23.5, np.tan(np.radians(4)))
    views = Views(geometry, ANGLES).forward(ball_volume(48).transpose(1, 2, 0).ravel())
    exact = ball_views(48, ANGLES, 144, 22.0, lean=4).swapaxes(1, 2)
    assert relative(views, exact.ravel()) < 0.025


@pytest.mark.parametrize("distance", [45, 20])  # The near source gives footprints of many bins.
def test_its_central_plane_is_the_fan(distance):
    image = np.random.default_rng(0).random((20, 20))
    options = {"source_distance": distance, "center": 12.3}
    cone = rl.ConeBeam((7, 20, 20), ANGLES, detector=(5, 27), **options)
    views = (cone @ np.tile(image, (7, 1, 1)).ravel()).reshape(cone.sinogram_shape)
    fan = rl.FanBeam(20, ANGLES, bins=27, **options) @ image.ravel()
    assert views[:, 2].ravel() == pytest.approx(fan, abs=1e-12)


def test_an_infinite_distance_keeps_the_slices_apart():
    volume = np.random.default_rng(0).random((3, 9, 9))
    phi = rl.ConeBeam(volume.shape, [0], source_distance=np.inf, detector=(3, 9))
    assert phi @ volume.ravel() == pytest.approx(volume.sum(axis=1).ravel())


@pytest.mark.parametrize("seed", range(12))
def test_the_adjoint_is_exact_for_any_shape(seed):
    rng = np.random.default_rng(seed)
    size, bins, rows, slices = rng.integers(1, 30, 4).tolist()
    source, lean = (size + 2) * rng.choice([0.8, 1.5, 10]), rng.choice([0, 0.05, -0.3])
    middles = rng.uniform(0, [rows, slices])
    phi = Views(
        ConeGeometry(size, bins, rng.uniform(0, bins), source, rows, slices, *middles, lean), ANGLES
    )
    u, y = rng.random(phi.shape[1]), rng.random(phi.shape[0])
    assert phi.forward(u) @ y == pytest.approx(u @ phi.adjoint(y), rel=1e-12)
    assert phi.forward(u).min() >= 0


def test_blocks_are_whole_views_and_threads_change_nothing(monkeypatch):
    phi = rl.ConeBeam((40, 44, 44), ANGLES, source_distance=99, detector=(42, 50))
    operator, rng = pickle.loads(pickle.dumps(phi)).as_operator(), np.random.default_rng(0)
    u, y = rng.random(phi.shape[1]), rng.random(phi.shape[0])
    partition = partition_rows(operator, 3, "contiguous")
    blocks = list(zip(partition, operator.split(partition, np.float32), strict=True))
    assert all(relative(block.forward(u), (phi @ u)[rows]) < 1e-6 for rows, block in blocks)
    assert relative(sum(block.adjoint(y[rows]) for rows, block in blocks), phi.T @ y) < 1e-6
    monkeypatch.setattr("randepi_lab.support.threads.LEAST_NANOSECONDS", 1)
    products = []
    for count in (1, 3):
        monkeypatch.setattr("randepi_lab.support.threads.thread_count", lambda n=count: n)
        products.append(np.r_[phi @ u, phi.T @ y])
    assert (products[0] == products[1]).all()


@pytest.mark.parametrize(
    ("words", "shape", "options"),
    [
        ("inside the volume", (8, 20, 20), {"source_distance": 12}),
        ("source_distance", (8, 8, 8), {"source_distance": np.nan}),
        ("slices, n, n", (8, 20, 21), {}),
        ("slices, n, n", 8, {}),
        ("shape", (0, 8, 8), {}),
        ("rows, bins", (8, 8, 8), {"detector": 8}),
    ],
)
def test_bad_geometry_is_named(words, shape, options):
    with pytest.raises(ValueError, match=words):
        rl.ConeBeam(shape, ANGLES, **{"source_distance": 99} | options)
