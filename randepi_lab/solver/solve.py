"""`solve`: the method with its iteration, steps and stopping chosen from the problem."""

import time
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..operators.blocks import UNSPLIT_HINT
from ..operators.linear_maps import Operator
from ..problem.monitor import Callback, Monitor
from ..problem.problem import Problem, read_unknowns
from ..problem.result import ConvergenceWarning, Result
from ..support import archive, checks
from ..support.archive import PathLike
from ..support.progress import Stages, progress_bar
from .checkpoint import Checkpoint
from .driver import Driver

#: An operator that cannot be split gets a warning if its product is expensive enough for blocks to
#: help. That is if it takes this long in all, and this long for each entry that it reads or writes.
#: A fast transform or a short convolution takes a fifth of the second figure or less.
SLOW_SECONDS, SLOW_SECONDS_PER_ENTRY = 1e-3, 1e-7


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
    r"""Solve a problem with no tuning, and prove the answer.

    It chooses between a randomized and a deterministic iteration, sets the step sizes itself, and
    runs until it has proved that its answer is accurate or that the problem has no solution. If
    it stands still and no proof comes, it says so.

    Parameters
    ----------
    problem : Problem
    tol : float
        The relative duality gap at which to stop.
    seed : int or None
        The seed for the order of the blocks. None draws a fresh one.
    max_epochs : int, optional
        An epoch costs about one product with Phi and one with its transpose. The default is 5,000
        epochs or 100,000 steps, whichever is more. A run that is given a limit never settles.
    start : Result or array, optional
        An earlier result to start from, which may be for another epsilon, or just an image.
    checkpoint : path, optional
        A file in which the run is stored now and then, and when it ends. If the file exists, the
        run continues from it, and reaches the same answer as an unbroken one.
    checkpoint_seconds : float
        The time between two writes of that file.
    callback : callable, optional
        ``callback(epoch, u)`` is called after each epoch, and a true value stops the run.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns
    -------
    Result
        Its `status` is "converged" if u meets the constraint and its objective is within `tol` of
        the optimum, relatively. It is "infeasible" if no u within the bounds meets the constraint.
        Both are proved. "settled" means that u meets the constraint and that the run stood still,
        which proves nothing about the objective. Otherwise it is "max_epochs", or "stopped" after
        the callback or Ctrl-C, and u is the best image that the run saw.

    Raises
    ------
    ValueError
        If an argument is invalid, the checkpoint is damaged or belongs to another problem, a `Term`
        is not convex, or the run diverges because an operator is not linear or a prox is wrong.

    Warns
    -----
    ConvergenceWarning
        If the status is "settled", "max_epochs" or "infeasible".

    Notes
    -----
    The optimum is at most the objective of a feasible image. For the l2 misfit and any dual
    variables :math:`z` and :math:`w`, it is at least

    .. math::

        D = -R^*(z) - \langle w, v \rangle - \sqrt{\bar\varepsilon} \, \|w\|
        + \min_{\text{lower} \le u \le \text{upper}} \langle \Psi^\top z + \Phi^\top w, u \rangle,

    where :math:`R^*` is the regulariser's convex conjugate. The relative duality gap is the
    difference between the two, divided by the larger.

    References
    ----------
    S. Ono, "Efficient Constrained Signal Reconstruction by Randomized Epigraphical Projection",
    ICASSP 2019, gives the randomized iteration.

    H. Lu and J. Yang, "Restarted Halpern PDHG for Linear Programming", 2024, gives the
    deterministic one.

    Examples
    --------
    Remove the noise from a step, by finding the signal of least total variation that fits it.

    >>> import randepi_lab as rl
    >>> data = [0.1, -0.1, 0.0, 1.1, 0.9, 1.0]
    >>> result = rl.solve(rl.Problem(None, data, epsilon=0.1, regularizer=rl.TV(6)))
    >>> result.status
    'converged'
    >>> result.u.round(2)
    array([0.1, 0.1, 0.1, 0.9, 0.9, 0.9])
    """
    form = checks.instance("problem", problem, Problem).form
    tol = checks.number("tol", tol, above=0)
    seed = checks.integer("seed", np.random.SeedSequence().entropy if seed is None else seed, 0)
    seconds = checks.number("checkpoint_seconds", checkpoint_seconds, least=0)
    if max_epochs is not None:
        checks.integer("max_epochs", max_epochs)
    if checkpoint is not None:
        archive.check_writable("checkpoint", checkpoint)
    if start is not None:
        image = start.image if isinstance(start, Result) else start
        u = checks.real_array("start", read_unknowns(form, "start", image))
    for term in form.terms:
        if term.not_convex:
            raise ValueError(f"{term.not_convex}. Every proof of solve needs a convex function")
    if _would_gain_from_blocks(form.operator):
        warnings.warn(UNSPLIT_HINT.format("one block"), stacklevel=2)

    with progress_bar(progress, "solve", None, "epoch") as bar:  # The set-up may compile kernels.
        driver = Driver(form, tol, Monitor(form, callback, Stages(bar)))
        if start is not None:
            driver.warm_start(u, *((start.dual, start.epochs) if isinstance(start, Result) else ()))
        if checkpoint is None:
            result = driver.run(seed, max_epochs)
        else:
            store = Checkpoint(checkpoint, seconds, driver)
            store.restore()
            result = driver.run(seed, max_epochs, store.save)
    if result.status in ("max_epochs", "settled", "infeasible"):
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
    return result


def _would_gain_from_blocks(operator: Operator) -> bool:
    """Say whether an operator that cannot be split is expensive. Only the clock can tell."""
    if operator.cuts.size > 2 or operator.shape[0] == 1:
        return False
    ones = np.ones(operator.shape[1])
    slow = max(SLOW_SECONDS, SLOW_SECONDS_PER_ENTRY * sum(operator.shape))

    def seconds() -> float:
        begun = time.perf_counter()
        operator.forward(ones)
        return time.perf_counter() - begun

    return all(seconds() > slow for _ in range(3))  # One slow product may be a fluke.
