"""Time to |u - u*| / |u*| <= 1e-3, beside peers."""

import math
import os
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numba.core import event

import randepi_lab as rl
from randepi_lab.operators.blocks import partition_rows
from randepi_lab.operators.wrapping import as_operator
from randepi_lab.study.comparison.traces import TARGET, Method, trace
from randepi_lab.study.emission import Emission
from randepi_lab.study.experiment import Experiment
from randepi_lab.study.plots import Table
from randepi_lab.study.volumes import simulate_cone_scan
from randepi_lab.support.vectors import norm

from . import peers
from .large_volumes import in_new_process
from .phantoms import PHANTOMS, Scanner

#: Methods take turns this many times, since a shared machine's speed drifts.
ROUNDS = 7
#: On counts, ODL's tau is the image's mean over the cube root of all counts, times one of these.
ODL_STEPS, ODL_EPOCHS = (1.4, 2, 1, 2.8, 0.7, 4), 600


def compilation() -> Table:
    """Run first, with an empty cache. Each row also has what the rows above it compiled."""
    scanner = Scanner(64, np.arange(0, 180, 3.0))
    scan = rl.read_scan(scanner.lines(PHANTOMS["pebble"]), **scanner.keywords)
    jobs = {
        "`solve`, on the paper's problem": lambda: rl.solve(Experiment().problem, progress=False),
        "`reconstruct`, after that": lambda: rl.reconstruct(scan, progress=False),
    }
    rows = [(name, _compiling_seconds(job)) for name, job in jobs.items()]
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        volume = in_new_process(_compiling_seconds, _first_volume)
    rows.append(("`reconstruct_volume`, with nothing compiled before", volume))
    return Table(("First run", "Seconds of compilation"), rows)


def _compiling_seconds(job: Callable[[], Any]) -> str:
    seconds = [0.0]
    with event.install_timer("numba:compile", seconds.append):
        job()
    return f"{seconds[-1]:.0f}"


def _first_volume() -> None:
    rl.reconstruct_volume(simulate_cone_scan(96, 12), progress=False)


def _distance(best: Any, u: Any) -> float:
    return norm(u - best) / norm(best)


def _race(
    pose: Callable[[], rl.Problem], best: Any, methods: dict[str, list[Method]], epochs: int
) -> Table:
    """Run the methods in turn, round after round. Each run gets a new problem, with nothing cached.

    A method that has fewer runs than the first is left out of the later rounds.
    """
    distance = partial(_distance, best)
    rl.solve(pose(), progress=False)  # Loads every kernel.
    for runs in methods.values():
        trace(runs[0], pose(), distance, 2)
    rounds = np.full((len(next(iter(methods.values()))), len(methods), 2), np.nan)
    unfinished = set()
    for k, results in enumerate(rounds):
        for result, (name, runs) in zip(results, methods.items(), strict=True):
            if k < len(runs):
                found = trace(runs[k], pose(), distance, epochs, TARGET)
                result[:] = found.errors.size, found.seconds[-1]
                unfinished |= {name} if found.errors[-1] > TARGET else set()
    return _medians([f"{name}{', unfinished' * (name in unfinished)}" for name in methods], rounds)


def _solves(count: int) -> list[Method]:
    return [partial(rl.solve, seed=seed, progress=False) for seed in range(count)]


def paper() -> Table:
    experiment, long = Experiment(), {"epochs": 3000, "progress": False}
    best, phi = experiment.optimum, experiment.phi
    methods = {
        "`solve`": _solves(ROUNDS),
        "PyProximal `PrimalDual`, tuned": [
            peers.pyproximal_pdhg(phi.matrix(), 128, 10, 0.1 / 87, 10 / 87)
        ]
        * ROUNDS,
        "ODL `spdhg`, given the optimal λ": [
            peers.odl_spdhg(phi, norm(best.dual.w) / best.epsilon**0.5, tau=3e-4)
        ]
        * ROUNDS,
        "`randomized`, L = 10": [partial(rl.randomized, n_blocks=10, **long)],
        "`randomized`, L = 50": [partial(rl.randomized, n_blocks=50, **long)],
        "`pdhg`": [partial(rl.pdhg, **long)],
        "`solve`, Φ as a CSR matrix": [
            lambda p, callback, matrix=phi.matrix(): rl.solve(  # noqa: B008
                rl.Problem(matrix, p.data, p.epsilon, rl.TV((128, 128)), (0, 1)),
                callback=callback,
                progress=False,
            )
        ],
    }
    return _race(lambda: Experiment().problem, best.u, methods, 3000)


def projector() -> Table:
    phi = Experiment().phi
    matrix, u = phi.matrix(), rl.head_ct().ravel()
    back, views = matrix.T.tocsr(), partition_rows(as_operator("phi", phi), 1, "contiguous")
    (single,) = as_operator("phi", phi).split(views, np.float32)
    pairs = {
        "SciPy CSR, float64": lambda: matrix.T @ (matrix @ u),
        "SciPy CSR with a stored transpose": lambda: back @ (matrix @ u),
        "Ours in float32, for the iteration": lambda: single.adjoint(single.forward(u)),
        "Ours, exact in float64": lambda: phi.rmatvec(phi.matvec(u)),
    }
    times = {name: min(timeit.repeat(f, number=10, repeat=20)) * 100 for name, f in pairs.items()}
    scipy = min(t for name, t in times.items() if "SciPy" in name)
    rows = [(name, f"{t:.2f}", f"{t / scipy:.2f}") for name, t in times.items()]
    return Table(("Forward and back projection", "ms", "Over SciPy's best"), rows)


def dense() -> Table:
    rng, image = np.random.default_rng(0), rl.head_ct()
    phi = rng.normal(0, 4000**-0.5, (4000, image.size))
    noise = rng.normal(0, 0.01, 4000)
    data = phi @ image.ravel() + noise
    problem = rl.Problem(phi, data, noise @ noise, rl.TV(image.shape), (0, 1))
    best = rl.solve(problem, tol=1e-5, progress=False).u
    methods, length = {"`solve`": _solves(3)}, 1.01 * (1 + (16384 / 4000) ** 0.5)
    for scale in (1, 2, 4):
        for ratio in (0.01, 0.02, 0.04):
            bound = float(np.hypot(length, scale * 8**0.5))
            name = f"PyProximal, D scaled by {scale}, τ = {ratio}/‖K‖"
            methods[name] = [
                peers.pyproximal_pdhg(phi, 128, scale, ratio / bound, 1 / ratio / bound)
            ]
    return _race(lambda: problem, best, methods, 500)


def counts() -> Table:
    header = "Background", "Counts", "Epochs to a proof", "Epochs", "Seconds"
    rows = [_counts(*case) for case in product((0.1, 0.0), (1e4, 1e5, 1e6, 1e7))]
    return Table((*header, "ODL's epochs", "ODL's seconds", "Time over solve's"), rows)


def _counts(scatter: float, total: float) -> list[str]:
    """ODL gets the optimal weight and the best of several steps, and neither search is timed."""
    scan = Emission(total, image="head", scatter=scatter)
    pose = partial(scan.problem, isotropic=False)
    default = rl.solve(pose(), progress=False)
    with warnings.catch_warnings(action="ignore"):  # Either end is far within the target.
        best = rl.solve(pose(), 1e-6, start=default, max_epochs=2000, progress=False)
    weight = pose().form.fidelity.scaled_multiplier(best.dual.w, best.epsilon) / best.epsilon

    peer, epochs, error = None, ODL_EPOCHS, math.inf
    for factor in ODL_STEPS:
        tau = factor * best.u.mean() / math.cbrt(total)
        method = peers.odl_spdhg(scan.phi, float(weight), float(tau), scan.background)
        errors = trace(method, pose(), partial(_distance, best.u), epochs, TARGET).errors
        if (errors.size, errors[-1]) < (epochs, error):
            peer, epochs, error = method, errors.size, errors[-1]

    race = _race(pose, best.u, {"solve": _solves(3), "ODL": [peer] * 3}, ODL_EPOCHS)
    (_, *ours, _), (_, *theirs) = race.rows[2:]
    if error > TARGET:
        theirs = [f"{theirs[0]}, at {error:.1e}", theirs[1], f"over {theirs[2].split()[0]}"]
    proof = str(default.epochs) if default.status == "converged" else default.status
    return [f"{scatter:.0%}", f"1e{math.log10(total):.0f}", proof, *ours, *theirs]


def sparse_recovery() -> Table:
    """SPGL1 has no callback, so it is rerun with more iterations until it is close enough."""
    from spgl1 import spgl1

    rng, truth = np.random.default_rng(0), np.zeros(8192)
    truth[rng.choice(truth.size, 200, replace=False)] = rng.normal(size=200)
    phi, noise = rng.normal(0, 2000**-0.5, (2000, truth.size)), rng.normal(0, 0.01, 2000)
    problem = rl.Problem(phi, phi @ truth + noise, noise @ noise, rl.L1())
    best = rl.solve(problem, tol=1e-7, progress=False).u
    distance = partial(_distance, best)

    def theirs(limit: int) -> tuple[float, int, float]:
        start = time.perf_counter()
        u, *_, info = spgl1(phi, problem.data, sigma=norm(noise), iter_lim=limit, opt_tol=1e-6)
        return distance(u), info["nprodA"], time.perf_counter() - start

    limit = next(n for n in np.geomspace(10, 1000, 50).astype(int) if theirs(n)[0] <= TARGET)
    rounds = []
    for method in _solves(ROUNDS):
        ours = trace(method, problem, distance, 2000, TARGET)
        rounds.append([(ours.errors.size, ours.seconds[-1]), theirs(limit)[1:]])
    return _medians(["`solve`", "SPGL1"], np.array(rounds))


def _medians(names: list[str], rounds: Any) -> Table:
    """Sum up rounds x methods x (epochs, seconds). Times are compared within each round."""
    rows = []
    for name, runs in zip(names, rounds.transpose(1, 0, 2), strict=True):
        ran = np.isfinite(runs[:, 1])
        (epochs, seconds), ratio = np.median(runs[ran], 0), (runs[:, 1] / rounds[:, 0, 1])[ran]
        ratio = ratio if ran.sum() > 1 else np.array([seconds / np.median(rounds[:, 0, 1])])
        spread = f" ({ratio.min():.1f} to {ratio.max():.1f})" if np.ptp(ratio) else ""
        rows.append((name, f"{epochs:.0f}", f"{seconds:.2f}", f"{np.median(ratio):.1f}{spread}"))
    return Table(("Method", "Epochs", "Seconds", "Time over solve's"), rows)
