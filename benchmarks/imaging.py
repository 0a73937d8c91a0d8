"""Imaging problems whose regulariser or operator is not the paper's, at any size."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randepi_lab as rl

from .cases import differences
from .collection import picture


def convolution(kernel: Any) -> LinearOperator:
    """Return the periodic convolution with a kernel whose centre is at index zero."""
    gains = scipy.fft.rfftn(kernel)

    def apply(u: Any, gains: Any) -> Any:
        spectrum = gains * scipy.fft.rfftn(u.reshape(kernel.shape))
        return scipy.fft.irfftn(spectrum, kernel.shape).ravel()

    products = (lambda u, g=g: apply(u, g) for g in (gains, gains.conj()))
    return LinearOperator((kernel.size, kernel.size), *products, dtype=float)


def bell(shape: tuple[int, ...], widths: Any) -> Any:
    """Return a Gaussian kernel for `convolution`, with these standard deviations in pixels."""
    offsets = np.ix_(*(scipy.fft.fftfreq(side) * side for side in shape))
    pairs = zip(offsets, np.broadcast_to(widths, len(shape)), strict=True)
    kernel = np.exp(-sum((x / width) ** 2 for x, width in pairs) / 2)
    return kernel / kernel.sum()


def from_sigpy(linop: Any) -> LinearOperator:
    return LinearOperator(
        (np.prod(linop.oshape), np.prod(linop.ishape)),
        lambda u: linop(u.reshape(linop.ishape)).ravel(),
        lambda y: linop.H(y.reshape(linop.oshape)).ravel(),
        dtype=complex,
    )


class Mri(NamedTuple):
    problem: rl.Problem
    k_space: Any
    maps: Any
    mask: Any


def wavelet_mri(side: int, coils: int = 8, wavelet: str = "db4") -> Mri:
    """Parallel MRI from about a quarter of the lines of k-space, with SigPy's own operators."""
    import sigpy.mri

    rng, places = np.random.default_rng(0), np.linspace(-1, 1, side)
    truth = rl.head_ct(side) * np.exp(0.5j * np.add.outer(places, places**2))
    is_measured = (np.abs(places) < 0.1) | (rng.random(side) < 1 / 6)
    mask = np.outer(is_measured, np.ones(side))
    maps = sigpy.mri.birdcage_maps((coils, side, side))
    sense = sigpy.mri.linop.Sense(maps)
    k_space = mask * (sense(truth) + rng.normal(0, 0.01 / 2**0.5, (*maps.shape, 2)) @ [1, 1j])
    sparsity = rl.L1(from_sigpy(sigpy.linop.Wavelet(truth.shape, wave_name=wavelet)))
    problem = rl.Problem(from_sigpy(sense), k_space, None, sparsity, sigma=0.01, weights=mask)
    return Mri(problem, k_space, maps, mask)


def tgv_maps(side: int) -> tuple[Any, Any]:
    """Return the two maps of total generalised variation, on an image and a vector field."""
    (dy, dx), eye = differences((side, side)), sp.eye_array(side**2)
    first = sp.hstack([sp.vstack([dy, dx]), -sp.block_diag([eye, eye])], format="csr")
    strain = sp.block_array([[dy, None], [None, dx], [dx / 2**0.5, dy / 2**0.5]])
    return first, 2 * sp.hstack([sp.csr_array((3 * side**2, side**2)), strain], format="csr")


def tgv(side: int, blur: float = 0, name: str = "camera") -> rl.Problem:
    """Denoise a picture or, with a `blur` of so many pixels, deblur it."""
    size, sigma = side**2, 0.01 if blur else 0.05
    phi = sp.eye_array(size, 3 * size)
    if blur:
        phi = convolution(bell((side, side), blur)) @ aslinearoperator(phi)
    clean = phi @ np.pad(picture(name, side).ravel(), (0, 2 * size))
    terms = [rl.L21((a.shape[0] // size, size), operator=a) for a in tgv_maps(side)]
    return rl.Problem(phi, np.random.default_rng(0).normal(clean, sigma), None, terms, sigma=sigma)


def shrunk(matrix: Any, step: float) -> Any:
    """Return the prox of the nuclear norm."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * np.maximum(values - step, 0)) @ right


def robust_pca(side: int, frames: int) -> rl.Problem:
    """Split a film into a background of low rank and a sparse foreground, which follows it in u."""
    rng, shape = np.random.default_rng(0), (side**2, frames)
    scenes = np.column_stack([picture(name, side).ravel() for name in ("camera", "moon")])
    film = (scenes @ rng.uniform(0.3, 0.7, (2, frames))).reshape(side, side, frames)
    for frame, corner in enumerate(np.linspace(0, 0.8 * side, frames).astype(int)):
        film[corner : corner + side // 6, side // 2 : 2 * side // 3, frame] = 1
    background, foreground = (sp.eye_array(film.size, 2 * film.size, k=k) for k in (0, film.size))
    nuclear = rl.Term(
        lambda y: np.linalg.norm(y.reshape(shape), "nuc"),
        lambda y, step: shrunk(y.reshape(shape), step),
        operator=background,
        conjugate=lambda z: np.linalg.norm(z.reshape(shape), 2) <= 1,
    )
    data, terms = rng.normal(film, 0.01).ravel(), nuclear + rl.L1(foreground) / side
    return rl.Problem(background + foreground, data, None, terms, sigma=0.01)


def fluorescence(shape: tuple[int, int, int]) -> rl.Problem:
    """Deconvolve the photon counts of a stack of beads, whose slices are two pixels apart."""
    rng, spacing = np.random.default_rng(0), np.array([2, 1, 1])
    places, truth = np.moveaxis(np.indices(shape), 0, -1), np.zeros(shape)
    for centre in rng.uniform(0.15, 0.85, (shape[-1] // 4, 3)) * shape:
        distances = np.linalg.norm((places - centre) * spacing, axis=-1)
        truth[distances < rng.uniform(3, 7)] = rng.uniform(50, 200)
    phi, tv = convolution(bell(shape, (2, 1.5, 1.5))), rl.TV(shape, True, spacing=spacing)
    counts = rng.poisson(phi @ truth.ravel() + 5)
    return rl.Problem(phi, counts, None, tv, (0, None), fidelity="poisson", background=5)


def unprovable(size: int = 40) -> rl.Problem:
    """A ridge regression whose conjugate is 1% too large, so that its gap can never close."""
    rng = np.random.default_rng(0)
    ridge = rl.Term(
        lambda y: y @ y / 2, lambda y, step: y / (1 + step), conjugate=lambda z: 1.01 * z @ z / 2
    )
    return rl.Problem(rng.normal(size=(size // 2, size)), rng.normal(size=size // 2), 1.0, ridge)
