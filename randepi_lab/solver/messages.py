"""The message of a result: what was proved or, failing that, what is known and what would help."""

import math
from typing import NamedTuple

import numpy as np

from ..problem.result import Certificate
from ..problem.standard_form import StandardForm
from ..support.vectors import DOUBLE

#: A tolerance above this says too little about an image to be worth advising.
LOOSEST_TOL = 0.1


class Knowledge(NamedTuple):
    """What a run knows when it ends."""

    found: Certificate
    tol: float
    #: The proved lower bound on every image's misfit, or zero.
    misfit_bound: float
    estimated_gap: float
    #: Whether the second half of the run has found a better image than the first.
    is_gaining: bool


def explain(status: str, problem: StandardForm, known: Knowledge) -> str:
    found, tol = known.found, known.tol
    if status == "converged":
        text = f"u meets the constraint, and its objective is within {tol:g} of the optimum"
    elif status == "infeasible":
        text = _infeasible(problem, found, known.misfit_bound)
    elif status == "settled":
        text = (
            f"u meets the constraint, and the run has stood still within tol = {tol:g}, but that "
            f"proves nothing about the objective; its gap is estimated at {known.estimated_gap:.1e}"
            f", and the proved gap is {_gap(found)}; to go on trying for a proof, give max_epochs"
        )
    else:
        text = _unfinished(problem, found, tol, known.is_gaining)

    if (precision := problem.precision) > DOUBLE:
        text += (
            f" (an operator computes in float32, so this holds to its precision, {precision:.0e})"
        )
    if not problem.has_gap and status != "infeasible":
        text += " (no duality gap is reported: a term has no conjugate, so its prox stood in)"
    return text


def _infeasible(problem: StandardForm, found: Certificate, misfit_bound: float) -> str:
    images = "image within the bounds"
    if problem.has_user_terms:
        images += " and the domains of your terms"
    if misfit_bound == math.inf and problem.fidelity.counts is None:
        return "no epsilon works, because your terms contradict each other or the bounds"
    if misfit_bound == math.inf:
        return f"every {images} gives some count a mean that is not positive"
    place = f"is at least {misfit_bound:.4g}"
    if found.objective == math.inf:
        place += ", if there is one: no image was found that meets all your terms"
    elif found.misfit < math.inf:
        place = f"lies between {misfit_bound:.4g} and {found.misfit:.4g}"
    return (
        f"no {images} reaches epsilon = {problem.epsilon:.4g}; the smallest workable value {place}"
    )


def _gap(found: Certificate) -> str:
    return f"{found.gap:.1e}" if found.gap < 1 else "not yet bounded"


def _unfinished(problem: StandardForm, found: Certificate, tol: float, is_gaining: bool) -> str:
    known, advice = "u meets the constraint", []
    if found.misfit == math.inf:
        known = "u gives some measurements a mean that is not positive"
        if (problem.bounds.lower < 0).any():
            advice.append("pass bounds=(0, None), which is far easier than means that stop at zero")
    elif found.feasible and found.gap < LOOSEST_TOL:
        advice.append("raise tol above that gap")
    elif found.feasible:
        if not np.isfinite(problem.bounds).all():
            advice.append("give every unknown finite bounds near its size")
    elif found.violation:
        known = f"u misses the constraint by {found.violation:.1e}, so it may be below the optimum"
        if not problem.epsilon:
            advice.append(
                f"allow a small epsilon above u's misfit, {found.misfit:.4g}, "
                "since only an exact fit proves epsilon = 0"
            )
        elif found.violation > tol:
            advice.append(
                f"raise epsilon above u's misfit, {found.misfit:.4g}, "
                "if the noise or the error of phi may be that large"
            )
    else:
        known = "u fits the data, but breaks the constraint of one of your terms"
        advice.append(
            "check that the constraints leave room for an image, and give a box as bounds="
        )
    if not problem.has_gap:
        advice.append("give each term its conjugate, or an exact prox")
    more = "raise max_epochs or pass this result as start"
    if not is_gaining:
        known += "; the second half of the run found no better image"
    advice = [more, *advice] if is_gaining or not advice else advice
    name = "the duality gap" if problem.has_gap else "the gap that the proxes imply"
    return f"{name} is {_gap(found)}, against tol = {tol:g}, and {known}; {', or '.join(advice)}"
