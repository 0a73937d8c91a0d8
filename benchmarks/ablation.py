"""What each rule of `solve` is worth: the collection, solved without one rule at a time."""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from randepi_lab.problem.monitor import Monitor
from randepi_lab.problem.result import Result
from randepi_lab.solver.driver import Driver
from randepi_lab.solver.parameters import Parameters
from randepi_lab.study.plots import Table
from randepi_lab.support.vectors import norm

from .awkward import awkward_case
from .cases import TOL
from .collection import BUILDERS, build
from .demanding import DEMANDING, Posed

SWITCHES = [field.name for field in fields(Parameters) if field.type is bool]
#: A run without a rule gets this many times the epochs of the run with it, and some to spare.
PATIENCE, SPARE_EPOCHS = 3, 300
#: Problems that are too ill-conditioned to be proved run for this many epochs. They are judged by
#: their error, and a rule rescues one if the error without it is this many times as large.
LOW_NOISE_EPOCHS, WORSE = 5000, 1.5
#: The run with all the rules enters every row, so it is timed again after this many of the others.
RETIMED_EVERY = 7
#: The seeds of the awkward problems that take part.
AWKWARD = range(60)
#: The rules that matter little on the whole set, with the demanding problems that they are for.
SPECIALTIES = {
    "polishing": ["CT, exact data"],
    "relaxation": ["CT 128, the paper's", "CT 256, non-negative"],
    "stall_handover": ["CT, exact data and few views"],
    "w_limit": ["CT 128, the paper's", "CT, exact data"],
    "flat_start": ["missing pixels 256"],
    "rising_step_factor": ["Haar MRI 128"],
}


class Run(NamedTuple):
    result: Result
    seconds: float
    #: The distance of the last iterate from the truth, where that is known.
    error: float


def _problems() -> Iterator[tuple[str, Posed]]:
    yield from ((name, Posed(build(name).problem())) for name in BUILDERS)
    yield from ((name, pose()) for name, pose in DEMANDING.items())
    yield from ((f"awkward {k}", Posed(awkward_case(k)[0].problem())) for k in AWKWARD)


def _run(posed: Posed, parameters: Parameters, max_epochs: int | None) -> Run:
    form, begun = posed.problem.form, time.process_time()
    result, limit = None, max_epochs if posed.truth is None else LOW_NOISE_EPOCHS // posed.stages
    if limit and posed.truth is None:  # The limit must not keep the run from ending as "settled".
        limit, parameters = None, replace(parameters, default_epochs=limit, default_steps=0)
    for _ in range(posed.stages):
        driver = Driver(form, TOL, Monitor(form, None, progress=False), parameters)
        if result:
            driver.warm_start(result.u, result.dual, result.epochs)
        result = driver.run(0, limit)
    seconds = time.process_time() - begun
    error = 0.0 if posed.truth is None else norm(driver.method.iteration.image() - posed.truth)
    return Run(result, seconds, error)


def _is_rescued(full: Run, without: Run) -> bool:
    statuses = full.result.status, without.result.status
    is_worse = statuses[1] in ("max_epochs", "settled") and statuses[0] not in (
        "max_epochs",
        statuses[1],
    )
    return is_worse or without.error > WORSE * full.error


def ablation(switches: list[str] = SWITCHES) -> Table:
    warnings.simplefilter("ignore")
    total, extra = 0.0, dict.fromkeys(switches, 0.0)
    rescued: dict[str, list[str]] = {switch: [] for switch in switches}
    for name, posed in _problems():
        print(name, file=sys.stderr, flush=True)
        _run(posed._replace(stages=1, truth=None), Parameters(), 250)  # Loads the kernels.
        full = _run(posed, Parameters(), None)
        usual, changed = [full.seconds], {}
        for k, switch in enumerate(switches):
            if k % RETIMED_EVERY == RETIMED_EVERY - 1:
                usual.append(_run(posed, Parameters(), None).seconds)
            parameters = replace(Parameters(), **{switch: False})
            without = _run(posed, parameters, PATIENCE * full.result.epochs + SPARE_EPOCHS)
            # If the rule changed nothing, a difference in time is the machine's noise.
            if not np.array_equal(without.result.u, full.result.u):
                changed[switch] = without.seconds
            rescued[switch] += [name] * _is_rescued(full, without)
        total += np.median(usual)
        for switch, seconds in changed.items():
            extra[switch] += seconds - np.median(usual)
    rows = [
        (f"`{switch}`", f"{extra[switch] / total:+.0%}", len(names), "; ".join(names[:2]))
        for switch, names in rescued.items()
    ]
    return Table(("Rule", f"Time without it, on {total:.0f} s", "Rescues", "For example"), rows)


def specialties(rounds: int = 5) -> Table:
    """Time each rule of `SPECIALTIES` on its own problems, with it and without it in turn."""
    rows = []
    for switch, names in SPECIALTIES.items():
        both = Parameters(), replace(Parameters(), **{switch: False})
        for name in names:
            posed = DEMANDING[name]()
            seconds = [[_run(posed, p, None).seconds for p in both] for _ in range(rounds + 1)]
            ratios = [without / full for full, without in seconds[1:]]  # The first loads kernels.
            rows.append((f"`{switch}`", name, f"{np.median(ratios):.1f} times"))
    return Table(("Rule", "Problem", "Time without it"), rows)
