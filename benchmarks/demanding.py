"""The part of the collection that has little noise or the size of a real image.

Clarabel cannot settle these problems, so they have no reference value. Each comes with the image
that its data were made from, or with None if only its status matters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randepi_lab as rl
from randepi_lab.study.emission import Emission
from randepi_lab.study.experiment import Experiment

from . import imaging
from .collection import picture

#: The standard deviations of the noise in `low_noise_blur`, for pictures in [0, 1].
LOW_NOISE = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 0.0)
PICTURES = ("coins", "camera", "moon", "text", "brick")


class Posed(NamedTuple):
    problem: rl.Problem
    truth: Any = None
    #: The run is made in this many stages, each of which starts from the last one's result.
    stages: int = 1


def periodic_blur(side: int, width: float) -> LinearOperator:
    """Return a Gaussian blur with this standard deviation in pixels, applied by the FFT."""
    return imaging.convolution(imaging.bell((side, side), width))


def low_noise_blur(seed: int) -> Posed:
    """Draw a picture, a blur, a kind of TV and bounds. The seed also picks from `LOW_NOISE`.

    The blur's rows are listed backwards, so that `solve` cannot use its exact projection.
    """
    rng = np.random.default_rng(seed)
    side, width = int(rng.choice([24, 32, 48])), rng.uniform(1, 3.5)
    truth, phi = picture(PICTURES[seed % len(PICTURES)], side).ravel(), periodic_blur(side, width)
    noise = rng.normal(0, LOW_NOISE[seed % len(LOW_NOISE)], truth.size)[::-1]
    phi = aslinearoperator(sp.eye_array(truth.size, format="csr")[::-1]) @ phi
    bounds = [None, None, (0, None), (0, 1)][rng.integers(4)]
    tv = rl.TV((side, side), bool(rng.random() < 0.7))
    return Posed(rl.Problem(phi, phi @ truth + noise, 1.05 * noise @ noise, tv, bounds), truth)


def in_stages(seed: int) -> Posed:
    """The same, for a user who looks at the image after every hundred epochs or so."""
    return low_noise_blur(seed)._replace(stages=50)


def photograph(side: int, sigma: float, blur: float = 0, missing: float = 0) -> Posed:
    rng, truth = np.random.default_rng(0), picture("camera", side)
    phi = periodic_blur(side, blur) if blur else None
    data = (phi @ truth.ravel()).reshape(side, side) if phi else truth
    data = np.ma.array(
        data + rng.normal(0, sigma, data.shape), mask=rng.random(data.shape) < missing
    )
    return Posed(rl.Problem(phi, data, sigma=sigma, regularizer=rl.TV(truth.shape, isotropic=True)))


def scan(
    sigma: float,
    side: int = 128,
    views: int = 60,
    name: str = "head",
    peak: float = 1,
    fidelity: str = "l2",
    has_upper_bound: bool = True,
) -> Posed:
    """CT of a picture whose values reach `peak`, with noise of `sigma` times that."""
    phi = rl.ParallelBeam(side, np.arange(views) * 180 / views)
    noise = np.random.default_rng(0).normal(0, peak * sigma, phi.shape[0])
    data = peak * (phi @ picture(name, side).ravel()) + noise
    epsilon = noise @ noise if fidelity == "l2" else np.abs(noise).sum()
    bounds = 0, peak if has_upper_bound else None
    return Posed(rl.Problem(phi, data, epsilon, rl.TV((side, side)), bounds, fidelity=fidelity))


def emission(counts: float, scatter: float) -> Posed:
    return Posed(Emission(counts, image="head", scatter=scatter).problem(isotropic=False))


DEMANDING: dict[str, Callable[[], Posed]] = {
    **{f"low-noise blur {seed}": partial(low_noise_blur, seed) for seed in (1, 3, 4)},
    **{f"low-noise blur {seed}, in stages": partial(in_stages, seed) for seed in (2, 4)},
    "CT, exact data": partial(scan, 0, 32, 40, "shepp-logan"),
    "CT, exact data and few views": lambda: scan(0, 48, 32)._replace(
        truth=picture("head", 48).ravel()
    ),
    "CT, l1 misfit": partial(scan, 0.04, 48, 24, fidelity="l1"),
    "CT, values up to 4,000": partial(scan, 0.04, 64, peak=4000),
    "CT 256": partial(scan, 0.05, 256, 90),
    "CT 256, non-negative": partial(scan, 0.05, 256, 90, has_upper_bound=False),
    "CT 128, the paper's": lambda: Posed(Experiment().problem),
    "emission 128, many counts": partial(emission, 1e7, 0.0),
    "denoising 512": partial(photograph, 512, 0.1),
    "missing pixels 256": partial(photograph, 256, 0.01, missing=0.5),
    "blur 128": partial(photograph, 128, 0.01, blur=2),
    "wavelet MRI 96": lambda: Posed(imaging.wavelet_mri(96).problem),
    "Haar MRI 128": lambda: Posed(imaging.wavelet_mri(128, 4, "haar").problem),
    "TGV 96": lambda: Posed(imaging.tgv(96)),
    "TGV 32, blurred": lambda: Posed(imaging.tgv(32, blur=1.2)),
    "robust PCA": lambda: Posed(imaging.robust_pca(24, 20)),
    "a conjugate that is too large": lambda: Posed(imaging.unprovable()),
}
