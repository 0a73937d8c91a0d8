"""The paper's two solvers, line for line, in plain NumPy.

Start at `algorithm_1`. The names are the paper's: a tilde, hat or bar over a symbol is a suffix,
and indices count from zero. docs/method.md lists where the code departs from the print, and why.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice

import numpy as np

from .model.blocks import operator_norm, partition_rows, stacked_norm
from .model.certificate import Prover
from .model.form import StandardForm
from .model.monitor import Callback, Monitor
from .model.operators import Operator
from .model.problem import Problem, standard_form
from .model.result import DualPoint, Result
from .projections import box, half_space
from .support import checks
from .support.checks import Array

#: The paper's choice of gamma in Remark 1(c).
GAMMA = 0.99
DualStep = float | tuple[float, float] | None
#: The estimate u, and the dual variables z and w, each as a list of its parts.
Iterate = tuple[Array, list[Array], list[Array]]


@dataclass(frozen=True)
class Steps:
    tau: float
    rho_psi: float
    rho_phi: float


def algorithm_1(
    problem: StandardForm,
    phi: Sequence[Operator],
    rows: Sequence[Array],
    steps: Steps,
    rng: np.random.Generator,
    printed: bool = False,
) -> Iterator[Iterate]:
    """Yield the iterates of Algorithm 1 from zero. Block phi[l] has rows[l].

    The numbers are the lines of the printed box. Lines 14 and 16 extrapolate
    by J and L, as SPDHG does, or by 1 + J and 1 + L if `printed`.
    """
    psi, R = [term.psi for term in problem.terms], problem.terms
    project_onto_S = [problem.epigraph_projection(block) for block in rows]
    tau, rho_psi, rho_phi = steps.tau, steps.rho_psi, steps.rho_phi
    J, L, extra = len(R), len(phi), int(printed)

    u, t = np.zeros((2, problem.shape[1]))
    eps, zeta, xi = np.zeros((3, L))
    z = [np.zeros_like(psi_j.forward(u)) for psi_j in psi]
    w = [np.zeros(block.size) for block in rows]
    t_bar, xi_bar = t, xi  # initialize

    while True:  # 1
        u = box(u - tau * t_bar, *problem.bounds)  # 2
        eps = half_space(eps - tau * xi_bar, problem.epsilon)  # 3
        j, l = rng.integers([J, L])  # 4

        z_tilde = z[j] + rho_psi * psi[j].forward(u)  # 5
        z_new = z_tilde - rho_psi * R[j].prox(z_tilde / rho_psi, 1 / rho_psi)  # 6
        z_hat = psi[j].adjoint(z_new - z[j])  # 7

        w_tilde = w[l] + rho_phi * phi[l].forward(u)  # 8
        zeta_tilde = zeta[l] + rho_phi * eps[l]  # 9
        x, eta = project_onto_S[l](w_tilde / rho_phi, zeta_tilde / rho_phi)
        w_new, zeta_new = w_tilde - rho_phi * x, zeta_tilde - rho_phi * eta  # 10
        w_hat = phi[l].adjoint(w_new - w[l])  # 11
        zeta_hat = (np.arange(L) == l) * (zeta_new - zeta[l])  # 12

        t = t + z_hat + w_hat  # 13
        t_bar = t + (extra + J) * z_hat + (extra + L) * w_hat  # 14
        xi = xi + zeta_hat  # 15
        xi_bar = xi + (extra + L) * zeta_hat  # 16

        z[j], w[l], zeta[l] = z_new, w_new, zeta_new
        yield u, z, w


def remark_1_steps(problem: StandardForm, phi: Sequence[Operator]) -> Steps:
    """Return the steps of Remark 1(c)."""
    psi_norm = max(term.psi.norm for term in problem.terms) or 1.0
    phi_norm = max(1.0, *map(operator_norm, phi))  # A block also acts on its budget, with norm 1.
    J, L = len(problem.terms), len(phi)
    return Steps(
        tau=GAMMA / (max(J, L) * max(psi_norm, phi_norm)),
        rho_psi=GAMMA / psi_norm,
        rho_phi=GAMMA / phi_norm,
    )


def chambolle_pock(problem: StandardForm, steps: Steps) -> Iterator[Iterate]:
    """Yield the iterates of the deterministic baseline from zero. Each applies all of phi."""
    psi, R = [term.psi for term in problem.terms], problem.terms
    phi, v, project_onto_ball = problem.operator, problem.target, problem.fidelity.ball
    tau, rho_psi, rho_phi = steps.tau, steps.rho_psi, steps.rho_phi

    u = u_bar = np.zeros(problem.shape[1])
    z, w = [np.zeros_like(psi_j.forward(u)) for psi_j in psi], np.zeros_like(v)

    while True:
        for j in range(len(R)):
            z_tilde = z[j] + rho_psi * psi[j].forward(u_bar)
            z[j] = z_tilde - rho_psi * R[j].prox(z_tilde / rho_psi, 1 / rho_psi)
        w_tilde = w + rho_phi * phi.forward(u_bar)
        w = w_tilde - rho_phi * project_onto_ball(w_tilde / rho_phi, problem.epsilon, v)

        t = sum(psi[j].adjoint(z[j]) for j in range(len(R))) + phi.adjoint(w)
        u_new = box(u - tau * t, *problem.bounds)
        u, u_bar = u_new, 2 * u_new - u
        yield u, z, [w]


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
    form = standard_form(problem)
    monitor, epochs = Monitor(form, callback, progress), checks.integer("epochs", epochs)
    rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))
    given = _given_steps(primal_step, dual_step)

    rows = partition_rows(form.operator, n_blocks, partition)
    phi = form.operator.split(rows, np.float64)
    steps = replace(remark_1_steps(form, phi), **given)
    iterates = algorithm_1(form, phi, rows, steps, rng, bool(printed_extrapolation))
    return _run("randomized", iterates, rows, epochs, monitor)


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
    form = standard_form(problem)
    monitor, epochs = Monitor(form, callback, progress), checks.integer("epochs", epochs)
    given = _given_steps(primal_step, dual_step)

    if len(given) < len(fields(Steps)):
        step = 1 / (stacked_norm(form.maps, form.shape[1]) or 1.0)
        steps = replace(Steps(step, step, step), **given)
    else:
        steps = Steps(**given)
    return _run("pdhg", chambolle_pock(form, steps), [np.arange(form.shape[0])], epochs, monitor)


def _run(
    name: str, iterates: Iterator[Iterate], rows: Sequence[Array], epochs: int, monitor: Monitor
) -> Result:
    """Take one step for each block in each epoch, and judge the last iterate."""
    problem = monitor.problem
    u, z, w = np.zeros(problem.shape[1]), problem.zero_z(), [np.zeros(problem.shape[0])]
    with monitor.watching(name, epochs):
        while monitor.epochs < epochs and not monitor.stop:
            with np.errstate(over="ignore", invalid="ignore"):
                try:
                    u, z, w = next(islice(iterates, len(rows) - 1, None))
                    monitor.record(problem.objective(u), problem.misfit(r := problem.residual(u)))
                    diverged = not math.isfinite(r @ r)
                except checks.NotFinite:
                    diverged = True
            if diverged:
                raise ValueError(
                    f"{name} diverged within {monitor.epochs + 1} epochs: primal_step or dual_step "
                    "is too large, or a prox or the operator returned NaN"
                )
            monitor.report(u.copy)
    dual = DualPoint(problem.fold_z(z), np.concatenate(w)[np.argsort(np.concatenate(rows))], {})
    certificate = Prover(problem.folded()).report(u, dual.z, dual.w)
    status = "stopped" if monitor.stop else "max_epochs"
    method = "deterministic" if name == "pdhg" else name
    return monitor.result(certificate, status, monitor.stop or "ran all its epochs", method, dual)


def _given_steps(primal: float | None, dual: DualStep) -> dict[str, float]:
    """Check the steps that the user gave, and return them under their names in `Steps`."""
    pair = list(dual) if isinstance(dual, tuple | list) else [dual, dual]
    if len(pair) != 2:
        raise ValueError("dual_step must be a number or a pair, (regularisers, data)")
    arguments = {
        "tau": ("primal_step", primal),
        "rho_psi": ("dual_step", pair[0]),
        "rho_phi": ("dual_step", pair[1]),
    }
    return {
        symbol: checks.number(name, step, above=0)
        for symbol, (name, step) in arguments.items()
        if step is not None
    }
