"""`solve`: Algorithm 1 with its blocks, steps and stopping chosen from the problem."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..model.blocks import UNSPLIT_HINT, partition_rows
from ..model.form import StandardForm
from ..model.monitor import Callback, Monitor
from ..model.problem import Problem, standard_form
from ..model.result import ConvergenceWarning, Result, dual_point
from ..support import checks
from ..support.archive import PathLike
from ..support.checks import Array
from ..support.vectors import norm
from .checkpoint import Checkpoint
from .iteration import Iteration
from .stopping import Judge
from .tuning import Features, Tuner


def solve(
    problem: Problem,
    tol: float = 1e-4,
    seed: int | None = 0,
    *,
    max_epochs: int | None = None,
    start: Result | ArrayLike | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve a problem with no tuning, and prove the answer.

    Parameters
    ----------
    problem : Problem
    tol : float
        "converged" means that the relative duality gap and the constraint violation are both
        within this, in float64. "max_epochs" and "infeasible" come with a ConvergenceWarning.
    seed : int or None
        None draws a fresh one.
    max_epochs : int, optional
        The default is 5,000 epochs or 100,000 steps, whichever is more.
    start : Result or array, optional
        An earlier result, also for another epsilon, or just an image.
    checkpoint : path, optional
        The run is stored here every `checkpoint_seconds` and when it ends. If the file exists,
        the run continues from it, and reaches the same answer as an unbroken one.
    callback : callable, optional
        `callback(epoch, u)` is called after each epoch, and a true value stops the run.
    progress : bool, optional
        Whether to show a bar. By default it shows in a terminal or a notebook.
    """
    form = standard_form(problem)
    monitor = Monitor(form, callback, progress)
    tol = checks.number("tol", tol, above=0)
    seed = checks.integer("seed", np.random.SeedSequence().entropy if seed is None else seed, 0)
    seconds = checks.number("checkpoint_seconds", checkpoint_seconds, least=0)
    if max_epochs is not None:
        checks.integer("max_epochs", max_epochs)
    if form.operator.cuts.size == 2 and problem.shape[0] > 1:
        warnings.warn(UNSPLIT_HINT.format("one block"), stacklevel=2)

    judge = prepare(form, tol, start)
    store = None if checkpoint is None else Checkpoint(checkpoint, seconds, judge, monitor)
    result = run(judge, monitor, seed, max_epochs, store)
    if result.status in ("max_epochs", "infeasible"):
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
    return result


def prepare(
    problem: StandardForm,
    tol: float,
    start: Result | ArrayLike | None = None,
    features: Features | None = None,
) -> Judge:
    """Set up the iteration at its first point, with its step rule and its stopping rule."""
    features = features or Features()
    u, unexplained = _flat_start(problem)
    if start is not None:
        u = checks.real_array("start", start.u if isinstance(start, Result) else start).ravel()
        if u.size != problem.shape[1]:
            raise ValueError(f"start has {u.size} unknowns, but the problem has {problem.shape[1]}")

    partition = _choose_blocks(problem, features.n_blocks)
    scale = problem.fidelity.natural_scale(problem.epsilon, problem.shape[0], len(partition))
    # Float32 pays on large problems, and is safe while squares stay well inside its range.
    magnitudes = np.array([norm(u) or 1.0, unexplained, problem.radius or 1.0])
    single = problem.operator.work > 2e5 and ((magnitudes > 1e-9) & (magnitudes < 1e12)).all()
    dtype = np.float32 if single else np.float64
    state = Iteration(problem, partition, scale if features.scaled_epigraph else 1.0, dtype)
    tuner = Tuner(state, features, unexplained)

    sizes = [x.size for x in (state.w, *state.z)]
    dual = dual_point(start) if isinstance(start, Result) else None
    if dual and sizes == [x.size for x in (dual.w, *dual.z)]:
        state.restart(u, dual.z, dual.w)
        if dual.w.any():
            tuner.resume(dual.tuning)
    else:
        state.restart(u, state.z, state.w)
    return Judge(state, tuner, tol)


def run(
    judge: Judge,
    monitor: Monitor,
    seed: int,
    max_epochs: int | None,
    store: Checkpoint | None = None,
) -> Result:
    """Iterate until the judge, the user or the limit ends the run."""
    state, tuner = judge.state, judge.tuner
    n_blocks, all_terms = len(state.blocks), range(len(state.z))
    limit = max_epochs or max(5_000, 100_000 // n_blocks)
    status = None
    if store:
        store.restore()
    with monitor.watching("solve", None):
        while True:
            done = monitor.epochs
            if store:
                store.save(force=bool(monitor.stop) or done >= limit)
            if monitor.stop or done >= limit or (status := judge.verdict(done)):
                break
            # Each epoch has its own stream, so a resumed run draws what an unbroken one does.
            chosen = tuner.draw(np.random.default_rng([seed, done]))
            with np.errstate(over="ignore", invalid="ignore"):
                state.run(((all_terms, k) for k in chosen), tuner.steps(done))
                judge.catch_divergence()
            tuner.update(done + 1)
            judge.mean.add()
            extra = {"gap": judge.optimality} if state.problem.has_gap else {}
            monitor.record(state.u, state.residual, **extra)
            monitor.report(state.image)
        if store and status:
            judge.next_check = 0
            store.save(force=True)

    point, certificate = judge.prove()
    if monitor.stop:
        status = "stopped"
    elif status is None:
        status = "infeasible" if judge.infeasible_since >= 0 else "max_epochs"
        status = "converged" if certificate.error <= judge.tol else status
    message = monitor.stop or judge.explain(status, certificate)
    result = monitor.result(point, certificate, status, message, tuner.learnt())
    result.history.get("gap", np.empty(0))[-1:] = certificate.optimality
    return result


def _choose_blocks(problem: StandardForm, n_blocks: int | None) -> list[Array]:
    """Take as many blocks as leave each about as costly as the rest of a step."""
    operator = problem.operator
    groups = operator.groups.size - 1
    if n_blocks is None:
        n_blocks = max(1, int(operator.work / (2 * problem.shape[1] + 15_000)))
        if groups <= 2 * n_blocks:
            n_blocks = groups
    has_views = groups < operator.cuts.size - 1
    return partition_rows(operator, n_blocks, "interleaved" if has_views else "contiguous")


def _flat_start(problem: StandardForm) -> tuple[Array, float]:
    """Return the constant image that fits best, or zero if that is feasible and no worse.

    The second value is the length of that best constant's residual.
    """
    lower, upper, size = problem.bounds.lower, problem.bounds.upper, problem.shape[1]
    ones = problem.operator.forward(np.ones(size))
    level = problem.fidelity.best_multiple(ones, problem.target) if ones.any() else 0.0
    if lower.max() <= upper.min():
        level = min(max(level, lower.max()), upper.min())
    flat, zero = (np.full(size, value).clip(lower, upper) for value in (level, 0.0))
    residual = level * ones - problem.target if (flat == level).all() else problem.residual(flat)
    better = problem.objective(zero) < problem.objective(flat)
    if better and problem.misfit(problem.residual(zero)) <= problem.epsilon:
        flat = zero
    return flat, norm(residual)
