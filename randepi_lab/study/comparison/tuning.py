"""One search of step sizes, which every method of the study gets in the same way."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..stored_runs import StoredRuns
from .pieces import Method, Pieces
from .races import Race, race
from .traces import TARGET, variant

#: A value for each number that is searched, by its name.
Setting = dict[str, float]
#: The names in a setting that go to `Pieces.with_steps`. Any other goes to the method itself.
STEP_NAMES = ("ratio", "share", "stretch")
#: The search starts here unless it is told otherwise.
START = {"ratio": 0.4, "share": 0.2}
#: It moves by the first factor until that gains nothing, and then by the second.
FACTORS = (2.0, math.sqrt(2))
#: Of two settings that both miss the target, one is better if its error is this fraction of the
#: other's. A smaller difference is not worth following.
CLEARLY_LOWER = 0.97


def tune(
    pieces: Pieces,
    method: Method,
    epochs: int,
    target: float = TARGET,
    start: Mapping[str, float] = START,
    *,
    factors: Sequence[float] = FACTORS,
    seeds: int = 5,
    steps_per_epoch: int | None = None,
) -> dict[str, Any]:
    """Find the setting with which a method reaches the target soonest, and judge it on new seeds.

    This is a compass search. It multiplies or divides one number of the setting by a factor, or
    trades the first number against the last, and goes on in that direction while the method gets
    faster. It ends when no such move helps, so the result is never at the edge of a grid. But it is
    only a local optimum.

    Parameters
    ----------
    pieces : Pieces
        The problem.
    method : callable
        ``method(pieces, rng)`` yields an estimate after each step. It finds the steps of each
        trial in ``pieces.steps``, and gets any other number of the setting as a keyword.
    epochs : int
        A run that has not reached the target by this epoch is given up.
    target : float
        The error |u - u*| / |u*| to reach, and then to stay within, as `races` defines.
    start : dict
        The first setting. Its keys say what is searched.
    factors : sequence of float
        The sizes of the moves, from coarse to fine.
    seeds : int
        The search uses seed 0, which may have been lucky. So the best setting is judged on this
        many others.
    steps_per_epoch : int, optional
        How many estimates the method yields for each product with Phi and its transpose. The
        default is L.

    Returns
    -------
    dict
        The best "setting", the number of "trials", and what `judge` returns.
    """
    _check_start(start)
    best, tried = dict(start), [dict(start)]
    trial = partial(_trial, pieces, method, target, steps_per_epoch)
    leader, _ = trial(best, epochs, seed=0)

    def improves(move: Setting) -> bool:
        """Try one move from the best setting, and keep it if it is better."""
        nonlocal best, leader
        setting = {name: value * move.get(name, 1.0) for name, value in best.items()}
        if setting.get("share", 0) >= 1 or any(_same(setting, other) for other in tried):
            return False
        tried.append(setting)
        # A trial is given up once it cannot win.
        limit = int(min(epochs, max(leader.arrival - 1, 1)))
        run, _ = trial(setting, limit, seed=0)
        is_nearer = run.errors[-1] < CLEARLY_LOWER * leader.errors[-1]
        if is_better := run.arrival < leader.arrival or (leader.arrival > epochs and is_nearer):
            best, leader = setting, run
        return bool(is_better)

    for factor in factors:
        _descend(improves, list(start), factor)
    best = {name: float(f"{value:.4g}") for name, value in best.items()}
    found = judge(pieces, method, best, epochs, target, range(1, seeds + 1), steps_per_epoch)
    return {"setting": best, "trials": len(tried), **found}


def judge(
    pieces: Pieces,
    method: Method,
    setting: Mapping[str, float],
    epochs: int,
    target: float = TARGET,
    seeds: Sequence[int] = (0,),
    steps_per_epoch: int | None = None,
) -> dict[str, Any]:
    """Run a method with one setting, for each seed. One that draws no random numbers runs once.

    Return the median "epochs" to the target, the "fewest" and the "most", and the median "seconds"
    of processor time. All are infinite for runs that miss the target, so the median last "error"
    is returned too.
    """
    trial = partial(_trial, pieces, method, target, steps_per_epoch, setting)
    # This short run also loads any kernels, before the clock starts.
    _, is_random = trial(1, seed=0)
    seeds = seeds if is_random else seeds[:1]
    return _summary([trial(epochs, seed)[0] for seed in seeds])


def judge_solve(
    runs: StoredRuns, epochs: int, target: float = TARGET, seeds: Sequence[int] = (0,)
) -> dict[str, Any]:
    """Do as `judge` does for `solve`, which has no setting. Its seconds include its set-up."""

    def run(seed: int, limit: int) -> Race:
        return race(partial(variant, runs.problem, seed=seed), runs.distance, limit, target)

    run(0, 2)  # Loads the kernels, and u*.
    return _summary([run(seed, epochs) for seed in seeds])


def describe(row: Mapping[str, Any] | None) -> str:
    """Return the epochs that `judge` found as text, with their range over the seeds."""
    if row is None:
        return "not measured"
    if row["epochs"] == math.inf:
        return f"not reached (error {row['error']:.1e})"
    return spread([row["fewest"], row["epochs"], row["most"]])


def spread(values: Sequence[float], form: str = ".0f") -> str:
    """Return the median of some values as text, and their range if they differ."""
    if not len(values):
        return "not measured"
    low, median, high = (format(x, form) for x in (min(values), np.median(values), max(values)))
    text = median if low == high else f"{median} ({low} to {high})"
    return text.replace("inf", "not reached")


def _check_start(start: Mapping[str, float]) -> None:
    """Refuse a first setting that the search could not run, or could not move."""
    if still := [name for name, value in start.items() if not value]:
        raise ValueError(f"the search multiplies its numbers, so {still[0]} cannot start at zero")
    if start.keys() & STEP_NAMES and not start.keys() >= START.keys():
        raise ValueError("to search the steps, start needs both a ratio and a share")


def _summary(runs: Sequence[Race]) -> dict[str, Any]:
    arrivals = [run.arrival for run in runs]
    seconds = [run.seconds_to_arrive for run in runs]
    return {
        "epochs": float(np.median(arrivals)),
        "fewest": min(arrivals),
        "most": max(arrivals),
        "seconds": float(np.median(seconds)),
        "error": float(np.median([run.errors[-1] for run in runs])),
    }


def _descend(improves: Callable[[Setting], bool], names: list[str], factor: float) -> None:
    """Repeat each move while it helps, until a whole round of them has not."""
    moves = [{name: change} for name in names for change in (1 / factor, factor)]
    if len(names) > 1:  # Moves of one number at a time would stall in a diagonal valley.
        moves += [{names[0]: change, names[-1]: 1 / change} for change in (1 / factor, factor)]
    has_moved = True
    while has_moved:
        has_moved = False
        for move in moves:
            while improves(move):
                has_moved = True


def _same(first: Setting, second: Setting) -> bool:
    return all(math.isclose(first[name], second[name]) for name in first)


def _trial(
    pieces: Pieces,
    method: Method,
    target: float,
    steps_per_epoch: int | None,
    setting: Mapping[str, float],
    epochs: int,
    seed: int,
) -> tuple[Race, bool]:
    """Return one run, and whether it drew any random numbers."""
    steps = {name: value for name, value in setting.items() if name in STEP_NAMES}
    others = {name: value for name, value in setting.items() if name not in STEP_NAMES}
    rng = np.random.default_rng(seed)
    before = rng.bit_generator.state
    iterates = method(pieces.with_steps(**steps) if steps else pieces, rng, **others)
    run = pieces.race(iterates, epochs, target, steps_per_epoch)
    return run, rng.bit_generator.state != before
