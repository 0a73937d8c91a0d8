"""Total variation with channels."""

import numpy as np
import pytest
import scipy.sparse as sp

import randepi_lab as rl
from benchmarks.cases import Case, Part

from ..conftest import relative

RNG = np.random.default_rng(0)
PICTURE = np.kron(RNG.random((2, 3, 3)), np.ones((4, 3, 1))) + RNG.normal(0, 0.1, (8, 9, 3))


def denoised(picture, axis, isotropic=True, **options):
    tv = rl.TV(picture.shape, isotropic, channel_axis=axis, **options)
    return rl.solve(rl.Problem(None, picture, regularizer=tv, sigma=0.1), tol=1e-7)


def test_the_value_couples_the_channels_only_if_isotropic():
    slopes = np.array([np.diff(PICTURE, axis=k, append=np.take(PICTURE, [-1], k)) for k in (0, 1)])
    coupled, apart = (rl.TV(PICTURE.shape, flag, channel_axis=-1) for flag in (True, False))
    assert coupled(PICTURE) == pytest.approx(np.sqrt((slopes**2).sum(axis=(0, 3))).sum())
    assert apart(PICTURE) == pytest.approx(np.abs(slopes).sum())


@pytest.mark.parametrize("axis", [0, 1, -2])
def test_the_place_of_the_channels_changes_nothing(axis):
    moved = denoised(np.moveaxis(PICTURE, -1, axis), axis).image
    assert relative(np.moveaxis(moved, axis, -1), denoised(PICTURE, -1).image) < 1e-4


def test_one_channel_is_a_grey_picture():
    grey = PICTURE[..., 0]
    assert relative(denoised(grey[..., None], -1).u, denoised(grey, None).u) < 1e-4


def test_a_pixels_weight_holds_for_its_channels():
    weight = RNG.uniform(0.5, 2, (8, 9))
    by_pixel, by_entry = (
        rl.TV(PICTURE.shape, True, weight=w, channel_axis=2) for w in (weight, weight.repeat(3))
    )
    assert by_pixel(PICTURE) == by_entry(PICTURE)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 1)])
@pytest.mark.parametrize("kind", ["tv", "isotropic"])
def test_randomized_colour_tomography_agrees_with_cvxpy(kind, bounds):
    rng, beam = np.random.default_rng(1), rl.ParallelBeam(16, np.arange(24) * 7.5).matrix()
    truth = np.multiply.outer(rl.head_ct(16), [1, 0.6, 0.2]).ravel()
    phi = sp.kron(beam, rng.random((3, 3)) + np.eye(3), format="csr")
    noise = rng.normal(0, 0.1, phi.shape[0])
    part = Part(kind, (16, 16, 3), channel_axis=-1)
    case = Case(phi, phi @ truth + noise, noise @ noise, [part], bounds)
    result = case.solve()
    assert result.method.startswith("randomized")
    assert case.verdict(result.status, result.objective) == "right"


def test_a_colour_result_is_drawn_in_colour_after_loading(tmp_path):
    denoised(np.moveaxis(PICTURE, -1, 0), 0).save(tmp_path / "result.npz")
    (shown,) = rl.Result.load(tmp_path / "result.npz").plot().axes[0].images
    assert shown.get_array().shape == PICTURE.shape


@pytest.mark.parametrize(
    ("words", "shape", "axis"),
    [
        ("channel_axis must be between -3 and 2", (4, 4, 3), 3),
        ("channel_axis must be a whole number", (4, 4, 3), True),
        ("besides any channel_axis", (3,), 0),
        ("besides any channel_axis", (), None),
    ],
)
def test_bad_channels_are_named(words, shape, axis):
    with pytest.raises(ValueError, match=words):
        rl.TV(shape, channel_axis=axis)
