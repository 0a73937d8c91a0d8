"""Time to |u - u*| / |u*| <= 1e-3, beside peers."""

import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import randepi_lab as rl
from randepi_lab.model.blocks import partition_rows
from randepi_lab.model.result import dual_point
from randepi_lab.model.wrapping import as_operator
from randepi_lab.study.experiment import Experiment
from randepi_lab.study.fair import TARGET, Method, trace
from randepi_lab.study.plots import Table
from randepi_lab.support.vectors import norm

from . import peers

#: Methods take turns this many times, since a shared machine's speed drifts.
ROUNDS = 7


def compilation() -> Table:
    """Run first, with an empty cache. A new process then needs only `solve`'s own time."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        rl.solve(Experiment().problem, progress=False)
        seconds.append(time.perf_counter() - start)
    return Table(("One-off compilation, s",), [(f"{seconds[0] - seconds[1]:.0f}",)])


def _race(
    pose: Callable[[], rl.Problem], best: Any, methods: dict[str, list[Method]], epochs: int
) -> Table:
    """Give each method's median over its runs. Each run gets a new problem, with nothing cached."""

    def distance(u: Any) -> float:
        return norm(u - best) / norm(best)

    rows, ours = [], 0.0
    for name, runs in methods.items():
        trace(runs[0], pose(), distance, 2)
        traces = [trace(method, pose(), distance, epochs, TARGET) for method in runs]
        count = np.median([t.errors.size for t in traces])
        seconds = float(np.median([t.seconds[-1] for t in traces]))
        ours, error = ours or seconds, np.median([t.errors[-1] for t in traces])
        over = "" if error <= TARGET else "> "
        rows.append(
            (name, f"{over}{count:.0f}", f"{over}{seconds:.2f}", f"{over}{seconds / ours:.1f}")
        )
    return Table(("Method", "Epochs", "Seconds", "Time over solve's"), rows)


def _solves(count: int) -> list[Method]:
    return [partial(rl.solve, seed=seed, progress=False) for seed in range(count)]


def paper() -> Table:
    experiment, long = Experiment(), {"epochs": 3000, "progress": False}
    best, phi = experiment.optimum, experiment.phi
    methods = {
        "`solve`, median of 5 seeds": _solves(5),
        "PyProximal `PrimalDual`, tuned": [
            peers.pyproximal_pdhg(phi.matrix(), 128, 10, 0.1 / 87, 10 / 87)
        ]
        * 3,
        "ODL `spdhg`, given the optimal λ": [
            peers.odl_spdhg(phi, norm(dual_point(best).w) / best.epsilon**0.5)
        ],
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
        "Ours in float32, as `solve` starts": lambda: single.adjoint(single.forward(u)),
        "Ours in float64": lambda: phi.rmatvec(phi.matvec(u)),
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
    methods, length = {"`solve`, median of 3 seeds": _solves(3)}, 1.01 * (1 + (16384 / 4000) ** 0.5)
    for scale in (1, 2, 4):
        for ratio in (0.01, 0.02, 0.04):
            bound = float(np.hypot(length, scale * 8**0.5))
            name = f"PyProximal, D scaled by {scale}, τ = {ratio}/‖K‖"
            methods[name] = [
                peers.pyproximal_pdhg(phi, 128, scale, ratio / bound, 1 / ratio / bound)
            ]
    return _race(lambda: problem, best, methods, 500)


def sparse_recovery() -> Table:
    """SPGL1 has no callback, so it is rerun with more iterations until it is close enough."""
    from spgl1 import spgl1

    rng, truth = np.random.default_rng(0), np.zeros(8192)
    truth[rng.choice(truth.size, 200, replace=False)] = rng.normal(size=200)
    phi, noise = rng.normal(0, 2000**-0.5, (2000, truth.size)), rng.normal(0, 0.01, 2000)
    problem = rl.Problem(phi, phi @ truth + noise, noise @ noise, rl.L1())
    best = rl.solve(problem, tol=1e-7, progress=False).u

    def distance(u: Any) -> float:
        return norm(u - best) / norm(best)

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
    ratios, rows = rounds[..., 1] / rounds[:, :1, 1], []
    for name, (epochs, seconds), ratio in zip(names, np.median(rounds, 0), ratios.T, strict=True):
        spread = f" ({ratio.min():.1f} to {ratio.max():.1f})" if rows else ""
        rows.append((name, f"{epochs:.0f}", f"{seconds:.2f}", f"{np.median(ratio):.1f}{spread}"))
    return Table(("Method", "Epochs", "Seconds", "Time over solve's"), rows)
