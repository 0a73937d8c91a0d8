"""The paper's two solvers, with the paper's step rules."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .model.blocks import operator_norm, partition_rows, spectral_norm
from .model.certificate import Point
from .model.monitor import Callback, Monitor
from .model.problem import Problem
from .model.result import Result
from .support import checks
from .support.checks import Array
from .tuned.iteration import Iteration, Steps

GAMMA = 0.99
DualStep = float | tuple[float, float] | None


def pdhg(
    problem: Problem,
    epochs: int = 200,
    *,
    primal_step: float | None = None,
    dual_step: DualStep = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Run the deterministic baseline, Chambolle and Pock's method, from zero.

    Parameters
    ----------
    problem : Problem
    epochs : int
        One epoch is one iteration.
    primal_step, dual_step : float, optional
        Each defaults to 1 / |K|, where K stacks Psi and Phi. `dual_step` may be a pair, for the
        regularisers and for the data.
    callback : callable, optional
        `callback(epoch, u)` is called after each epoch, and a true value stops the run.
    progress : bool, optional
        Whether to show a bar. By default it shows in a terminal or a notebook.
    """
    monitor = Monitor(problem, callback, progress)
    epochs = checks.integer("epochs", epochs)
    given = _given_steps(primal_step, dual_step)
    default = 0.0 if all(given) else 1 / (_stacked_norm(problem) or 1.0)
    tau, rho_psi, rho_phi = (step or default for step in given)

    phi, terms = problem._operator, problem._terms
    u, w = np.zeros(problem.shape[1]), np.zeros(problem.shape[0])
    z = [np.zeros(term.forward(u).size) for term in terms]
    u_bar, pull = u.copy(), u.copy()
    residual = residual_bar = -problem._target

    def epoch() -> tuple[Array, Array]:
        nonlocal u, w, u_bar, residual, residual_bar
        for term, part in zip(terms, z, strict=True):
            term.dual_step(part, u_bar, rho_psi, pull)
        y = w / rho_phi + residual_bar
        w = rho_phi * (y - problem._fidelity.ball(y, problem._radius))
        new = (u - tau * (pull + phi.adjoint(w))).clip(problem._lower, problem._upper)
        new_residual = problem._residual(new)
        u, u_bar = new, 2 * new - u
        residual, residual_bar = new_residual, 2 * new_residual - residual
        return u, residual

    return _run(monitor, "pdhg", epochs, epoch, lambda: (u, z, w))


def randomized(
    problem: Problem,
    n_blocks: int = 10,
    epochs: int = 200,
    seed: int | None = 0,
    *,
    partition: str = "contiguous",
    primal_step: float | None = None,
    dual_step: DualStep = None,
    printed_extrapolation: bool = False,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Run Algorithm 1 from zero, with the step rule of the paper's Remark 1.

    Parameters
    ----------
    problem : Problem
    n_blocks : int
        L, from 1 to the number of measurements.
    epochs : int
        One epoch is L steps, each on one random term and one random block.
    seed : int or None
        None draws a fresh one.
    partition : {"contiguous", "interleaved"}
        Runs of rows, or views dealt out in turn (rows, if there are too few views).
    primal_step, dual_step : float, optional
        Replace tau and rho. `dual_step` may be the pair (rho_psi, rho_phi).
    printed_extrapolation : bool
        Extrapolate by 1 + J and 1 + L, as the paper prints, instead of SPDHG's J and L.
    callback, progress
        As in `pdhg`.
    """
    monitor = Monitor(problem, callback, progress)
    epochs = checks.integer("epochs", epochs)
    rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))
    tau, rho_psi, rho_phi = _given_steps(primal_step, dual_step)
    rows = partition_rows(problem._operator, n_blocks, partition)
    state = Iteration(problem, rows, scale=1.0, dtype=np.float64)

    n_terms, n_blocks = len(problem._terms), len(rows)
    psi_norm = max(term.norm for term in problem._terms) or 1.0
    phi_norm = max(1.0, *map(operator_norm, state.blocks))  # A block also acts on its budget.
    tau = tau or GAMMA / (max(n_terms, n_blocks) * max(psi_norm, phi_norm))
    steps = Steps(
        primal=tau,
        budget=tau,
        terms=[rho_psi or GAMMA / psi_norm] * n_terms,
        blocks=[rho_phi or GAMMA / phi_norm] * n_blocks,
        extra_extrapolation=int(printed_extrapolation),
    )

    def epoch() -> tuple[Array, Array]:
        draws = rng.integers([n_terms, n_blocks], size=(n_blocks, 2)).tolist()
        state.run((((j,), k) for j, k in draws), steps)
        return state.u, problem._residual(state.u)

    return _run(monitor, "randomized", epochs, epoch, state.point)


def _run(
    monitor: Monitor,
    name: str,
    epochs: int,
    epoch: Callable[[], tuple[Array, Array]],
    point: Callable[[], tuple[Array, list[Array], Array]],
) -> Result:
    with monitor.watching(name, epochs):
        while monitor.epochs < epochs and not monitor.stop:
            with np.errstate(over="ignore", invalid="ignore"):
                u, residual = epoch()
                monitor.record(u, residual)
            if not math.isfinite(monitor.history["misfit"][-1]):
                raise ValueError(
                    f"{name} diverged in epoch {monitor.epochs}: primal_step or dual_step is too "
                    "large, or a prox or the operator returned NaN"
                )
            monitor.report(u.copy)
    final = Point(monitor.problem, *point())
    status = "stopped" if monitor.stop else "max_epochs"
    return monitor.result(final, final.certify(0.0), status, monitor.stop or "ran all its epochs")


def _given_steps(primal: float | None, dual: DualStep) -> list[float | None]:
    pair = list(dual) if isinstance(dual, tuple | list) else [dual, dual]
    if len(pair) != 2:
        raise ValueError("dual_step must be a number or a pair, (regularisers, data)")
    named = zip(("primal_step", "dual_step", "dual_step"), (primal, *pair), strict=True)
    return [None if step is None else checks.number(name, step, above=0) for name, step in named]


def _stacked_norm(problem: Problem) -> float:
    def forward(u: Array) -> list[Array]:
        return [problem._operator.forward(u), *(term.forward(u) for term in problem._terms)]

    edges = np.cumsum([0, *map(len, forward(np.zeros(problem.shape[1])))])

    def adjoint(y: Array) -> Array:
        w, *z = (y[top:end] for top, end in pairwise(edges))
        return np.asarray(problem._operator.adjoint(w) + problem._pull(z))

    return spectral_norm(lambda u: np.concatenate(forward(u)), adjoint, edges[-1])
