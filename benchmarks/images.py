"""Image restoration: its speed on a photograph, its stability at low noise, and the set-up."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator
from skimage.restoration import denoise_tv_chambolle

import randepi_lab as rl
from randepi_lab.study.comparison.traces import TARGET, trace
from randepi_lab.study.plots import Table
from randepi_lab.support.vectors import norm

from . import demanding, peers
from .racing import HEADER, race, reference

SIDE = 512
#: PyProximal's steps are tuned on the same picture at this size, where a search is affordable.
TUNING_SIDE = 128
#: Its grid: the factor on TV's differences, and tau times the norm of the stacked operator.
SCALES, RATIOS = (0.01, 0.03, 0.1, 0.3, 1.0), (0.001, 0.003, 0.01, 0.03, 0.1)
#: A race, or the run that finds its u*, ends after this many epochs.
MOST_EPOCHS = 6000


def _denoising(side: int) -> rl.Problem:
    return demanding.photograph(side, 0.1).problem


def _deblurring(side: int) -> rl.Problem:
    return demanding.photograph(side, 0.01, blur=2).problem


def _tuned_pyproximal(pose: Callable[[int], rl.Problem]) -> tuple[float, float]:
    small = pose(TUNING_SIDE)
    distance, best, least = (
        reference(small, MOST_EPOCHS)[1],
        (1.0, 1.0),
        (MOST_EPOCHS // 4, math.inf),
    )
    for setting in product(SCALES if small.phi else [1.0], RATIOS):
        method = peers.pyproximal_restoration(small, *setting)
        errors = trace(method, small, distance, least[0], TARGET).errors
        if (errors.size, errors[-1]) < least:
            best, least = setting, (errors.size, errors[-1])
    return best


def _chambolle_race(problem: rl.Problem, best: rl.Result, distance: Any) -> tuple[int, float]:
    """It has no callback, so it is rerun with more iterations until it is close enough."""
    weight, image = problem.epsilon**0.5 / norm(best.dual.w), problem.data.reshape(SIDE, SIDE)
    for count in np.geomspace(100, MOST_EPOCHS, 19).astype(int).tolist():
        begun = time.perf_counter()
        u = denoise_tv_chambolle(image, weight, eps=0, max_num_iter=count)
        if distance(u) <= TARGET:
            break
    return count, time.perf_counter() - begun


def races() -> Table:
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    rows = []
    for name, pose in {"Denoising": _denoising, "Deblurring": _deblurring}.items():
        problem, (scale, ratio) = pose(SIDE), _tuned_pyproximal(pose)
        best, distance = reference(problem, MOST_EPOCHS)
        theirs = f"PyProximal, D scaled by {scale:g}, τ = {ratio:g}/‖K‖"
        peer = {theirs: peers.pyproximal_restoration(problem, scale, ratio)}
        rows += race(name, problem, distance, peer, MOST_EPOCHS)
        if not problem.phi:
            count, seconds = _chambolle_race(problem, best, distance)
            cells = count, f"{seconds:.2f}", f"{seconds / float(rows[0][3]):.1f}"
            rows.append([name, "scikit-image, given the optimal weight", *cells])
    return Table(HEADER, rows)


def low_noise() -> Table:
    """Compare each problem's error after 10,000 epochs with that after 1,000."""
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    ratios: dict[float, list[float]] = {sigma: [] for sigma in demanding.LOW_NOISE}
    for seed in range(30):
        problem, truth, _ = demanding.low_noise_blur(seed)
        early, late = (rl.solve(problem, max_epochs=k, progress=False) for k in (1000, 10_000))
        sigma = demanding.LOW_NOISE[seed % len(ratios)]
        ratios[sigma].append(norm(late.u - truth) / norm(early.u - truth))
    rows = [(f"{sigma:g}", f"{min(r):.2f}", f"{max(r):.2f}") for sigma, r in ratios.items()]
    return Table(("σ", "Least ratio", "Largest ratio"), rows)


def _views_of_a_volume(side: int, angles: Any) -> LinearOperator:
    """Return a black box that projects every slice of a volume."""
    matrix = rl.ParallelBeam(side, angles).matrix()
    back = matrix.T.tocsr()
    return LinearOperator(
        (matrix.shape[0] * side, side**3),
        lambda u: (matrix @ u.reshape(-1, side)).ravel(),
        lambda y: (back @ y.reshape(-1, side)).ravel(),
        dtype=float,
    )


def set_up() -> Table:
    """Time the work before the first epoch, for 60 views of a volume in 15 opaque blocks."""
    rows, rng = [], np.random.default_rng(0)
    for side in (32, 64, 128):  # The first only loads the kernels.
        blocks = [_views_of_a_volume(side, np.arange(3 * k, 180, 45)) for k in range(15)]
        truth = np.kron(rng.random((4, 4, 4)), np.ones((side // 4,) * 3)).ravel()
        data = np.concatenate([rng.normal(block @ truth, 0.5) for block in blocks])
        tv, begun = rl.TV((side,) * 3, isotropic=True), time.perf_counter()
        problem = rl.Problem(blocks, data, sigma=0.5, regularizer=tv, bounds=(0, None))
        posing = time.perf_counter() - begun
        seconds = trace(partial(rl.solve, progress=False), problem, lambda u: 1.0, 8).seconds
        epoch = float(np.median(np.diff(seconds)))
        rows.append(
            (f"{side}³", f"{epoch:.2f}", f"{seconds[0] / epoch - 1:.0f}", f"{posing / epoch:.0f}")
        )
    return Table(
        ("Unknowns", "Seconds for an epoch", "Set-up, in epochs", "Checks of `Problem`"), rows[1:]
    )
