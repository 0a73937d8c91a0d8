"""Races on other regularisers than total variation, against SigPy and against plain loops."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

import randepi_lab as rl
from randepi_lab import paper
from randepi_lab.study.comparison.traces import TARGET, Method, report_each, trace
from randepi_lab.study.plots import Table
from randepi_lab.study.stored_runs import multiplier_of

from . import imaging
from .racing import HEADER, race, reference

#: The tolerance of the runs that must end by themselves.
TOL = 1e-3
#: SigPy's prox treats its wavelets as a basis, though they are redundant. It therefore stalls at a
#: distance of some tenths of a per cent from u*, so that race has looser targets, and fewer epochs.
MRI_TARGETS, MRI_EPOCHS = (1e-2, 5e-3), 120
#: A race, or the run that finds its u*, ends after this many epochs.
MOST_EPOCHS = 1500
#: The step sizes that are tried for a plain loop, on a smaller problem of the same kind.
STEPS = np.geomspace(1e-3, 10, 17)
#: The squared norm of the two maps of `imaging.tgv_maps` together is just below this.
TGV_SQUARED_NORM = 33.4
Loop = Callable[[rl.Problem, float], Iterator[Any]]


def pdhg_for_tgv(problem: rl.Problem, tau: float) -> Iterator[Any]:
    """Chambolle and Pock's method, with the projection onto the constraint as its primal prox."""
    size = problem.data.size
    k = sp.vstack(imaging.tgv_maps(math.isqrt(size)), format="csr")
    back, rho = k.T.tocsr(), 1 / (tau * TGV_SQUARED_NORM)
    u, z = np.pad(problem.data, (0, 2 * size)), np.zeros((5, size))
    while True:
        new = u - tau * (back @ z.ravel())
        new[:size] = paper.ball(new[:size], problem.epsilon**0.5, problem.data)
        z += rho * (k @ (2 * new - u)).reshape(z.shape)
        for part in (z[:2], z[2:]):
            part /= np.maximum(np.sqrt(np.einsum("ci,ci->i", part, part)), 1)
        yield (u := new)


def douglas_rachford(problem: rl.Problem, step: float, frames: int) -> Iterator[Any]:
    """Robust PCA, alternating between the two proxes and the projection onto the constraint."""
    film = problem.data.reshape(-1, frames)
    x, weight = np.array([film, 0 * film]), len(film) ** -0.5
    while True:
        residual = x.sum(axis=0) - film
        u = x - (residual - paper.ball(residual, problem.epsilon**0.5)) / 2
        low_rank, sparse = 2 * u - x
        x += [imaging.shrunk(low_rank, step), paper.soft_threshold(sparse, step * weight)] - u
        yield u.ravel()


def sigpy_fista(scan: imaging.Mri, weight: float, step: float | None) -> Method:
    """`L1WaveletRecon`. Without a `step`, it finds one by 30 steps of the power method."""
    import sigpy.mri

    def method(problem: rl.Problem, callback: Any) -> None:
        options = {"weights": scan.mask, "alpha": step, "max_iter": 10**4, "show_pbar": False}
        app = sigpy.mri.app.L1WaveletRecon(scan.k_space, scan.maps, weight, **options)
        for epoch in count(1):
            app.alg.update()
            if callback(epoch, app.x):
                return

    return method


def _looping(loop: Loop, step: float) -> Method:
    return lambda problem, callback: report_each(loop(problem, step), callback)


def _tuned(loop: Loop, small: rl.Problem, part: slice) -> tuple[str, Method]:
    distance, best, least = reference(small, MOST_EPOCHS, part)[1], 1.0, (MOST_EPOCHS, math.inf)
    for step in STEPS:
        errors = trace(_looping(loop, step), small, distance, least[0], TARGET).errors
        if (errors.size, errors[-1]) < least:
            best, least = step, (errors.size, errors[-1])
    return f"step {best:.2g}", _looping(loop, best)


def races() -> Table:
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    scan, everything = imaging.wavelet_mri(256), slice(None)
    best, distance = reference(scan.problem, 5 * MRI_EPOCHS)
    peers = {
        f"SigPy, {words}": sigpy_fista(scan, 1 / multiplier_of(best), step)
        for words, step in {"as it comes": None, "given its step size": 1.0}.items()
    }
    rows = []
    for target in MRI_TARGETS:
        name = f"Wavelet MRI, to {target:.1%}"
        rows += race(name, scan.problem, distance, peers, MRI_EPOCHS, target)

    problem = imaging.tgv(256)
    step, method = _tuned(pdhg_for_tgv, imaging.tgv(96), slice(96**2))
    distance = reference(problem, MOST_EPOCHS, slice(256**2))[1]
    rows += race("TGV", problem, distance, {f"Plain PDHG, {step}": method}, MOST_EPOCHS)

    problem, loop = imaging.robust_pca(64, 50), partial(douglas_rachford, frames=50)
    step, method = _tuned(loop, problem, everything)
    distance = reference(problem, MOST_EPOCHS)[1]
    rows += race(
        "Robust PCA", problem, distance, {f"Douglas-Rachford, {step}": method}, MOST_EPOCHS
    )
    return Table(HEADER, rows)


def endings() -> Table:
    """Run each problem until it ends by itself."""
    problems = {
        "Wavelet MRI, 256², 8 coils": lambda: imaging.wavelet_mri(256).problem,
        "TGV denoising, 256²": partial(imaging.tgv, 256),
        "TGV deblurring, 256²": partial(imaging.tgv, 256, blur=1.5),
        "Robust PCA, 64 x 64 x 50": partial(imaging.robust_pca, 64, 50),
        "Poisson deconvolution, 32 x 128 x 128": partial(imaging.fluorescence, (32, 128, 128)),
    }
    rows = []
    for name, pose in problems.items():
        problem = pose()
        rl.solve(
            problem, progress=False, callback=lambda epoch, u: epoch > 10
        )  # Loads the kernels.
        begun, result = time.perf_counter(), rl.solve(problem, TOL, progress=False)
        rows.append((name, result.status, result.epochs, f"{time.perf_counter() - begun:.0f}"))
    return Table(("Problem", "Status", "Epochs", "Seconds"), rows)
