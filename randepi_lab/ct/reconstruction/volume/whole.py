"""A scan as one volume, whose fit is a run of the compact solver on a team of slabs.

This process reads and corrects the rows, and hands each to the member that owns it. It then asks
the team for one epoch at a time.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from typing import Protocol

import numpy as np

from ....scans.rows import RowReader
from ....solver.compact.driver import Outcome
from ....solver.compact.teams import Team, pieces
from ....support.archive import Piece
from ....support.checks import Array
from ....support.progress import Stages, on_interrupt
from ....support.signals import clean_termination
from ...calibration.sinograms import rms
from ...projectors.cone import ConeGeometry
from ..fitting import Fit
from ..outcome import Fitted, Reconstruction
from ..posing import Posed, pose
from ..radius import choose_multiplier
from ..review import review
from ..settings import Settings
from ..survey import Survey
from .band import pose_band
from .slab import Slab


class Checkpoint(Protocol):
    """Where a run keeps the driver's state, which is a text, and the pieces of its variables."""

    def state(self) -> str:
        """Return the stored state, which is empty if there is none."""

    def pieces(self) -> Iterable[Piece]: ...

    def is_due(self) -> bool: ...

    def save(self, state: str, pieces: Iterable[Piece], is_last: bool = False) -> None: ...


def reconstruct_whole(
    survey: Survey,
    reader: RowReader,
    team: Team,
    stages: Stages,
    check_room: Callable[[ConeGeometry], None],
    checkpoint: Checkpoint | None = None,
) -> Reconstruction:
    """Pose, fit and review a volume or a band. `check_room` may refuse its grid.

    The result's large arrays are the team's own.
    """
    settings, calibration = survey.settings, survey.checked_calibration(stages)

    def allocate(rows: int) -> Array:
        shape = len(settings.views), calibration.bins // settings.binning, rows
        team.start(min(len(team.rooms()), rows), Slab, shape)
        data: Array = team.array("data")
        return data

    with closing(reader):
        if settings.slices:
            posed, guide = pose_band(reader, settings, calibration, stages, allocate)
        else:
            rows = np.reshape(reader.rows, (-1, settings.binning)).tolist()
            data = allocate(len(rows))
            posed = guide = pose(reader.read, rows, settings, calibration, stages, data)
    assert posed.cone
    check_room(posed.cone)
    fitted = _fit(posed, guide, team, stages, checkpoint)
    stages.begin("checking the residual")
    return review(posed, fitted, team.array("predicted"))


def first_multiplier(posed: Posed, stages: Stages) -> float:
    """Choose lambda as for a single row, by held-out views, in the row that shows the most."""
    sinogram = posed.sinogram(posed.best_row)
    if not rms(sinogram):
        return 1.0
    model = posed.model(posed.best_row)
    return choose_multiplier(Fit(model, sinogram, posed.settings.seed, stages))


def _fit(
    posed: Posed, guide: Posed, team: Team, stages: Stages, checkpoint: Checkpoint | None
) -> Fitted:
    """Solve from the checkpoint if there is one, and otherwise with the `guide`'s weight."""
    settings, count = posed.settings, int(posed.usable.sum())
    epsilon = None if settings.sigma is None else count * settings.sigma**2

    stages.begin("choosing the radius")
    state = checkpoint.state() if checkpoint else ""
    multiplier = 1.0 if state else first_multiplier(guide, stages)
    stages.begin("solving")
    problem = posed.cone, posed.signed_angles, settings.rings
    names = team.call("set_up", *problem, multiplier, epsilon)
    if checkpoint and state:
        _restore({name: team.array(name) for name in names}, checkpoint.pieces())
        team.call("resume", state)
    outcome = _iterate(team, names, settings, stages, checkpoint)

    is_at_ceiling = team.call("finish")
    given = settings.sigma if outcome.epsilon == epsilon else None
    return Fitted(
        u=team.array("u"),
        offsets=team.array("offsets")[..., :],
        sigma=given or math.sqrt(outcome.epsilon / count),
        status=outcome.status,
        epochs=outcome.epochs,
        gap=outcome.gap,
        is_at_ceiling=is_at_ceiling,
    )


def _iterate(
    team: Team,
    names: Sequence[str],
    settings: Settings,
    stages: Stages,
    checkpoint: Checkpoint | None,
) -> Outcome:
    """Take the steps. Ctrl-C and SIGTERM let the epoch end, so that it can be stored."""
    signals = list[bool]()

    def interrupt() -> None:
        if signals:  # A second Ctrl-C does not wait.
            raise KeyboardInterrupt
        signals.append(True)

    limits = settings.tol, settings.seed, settings.max_epochs
    terminating = clean_termination(lambda: signals.append(True)) if checkpoint else nullcontext()
    with terminating, on_interrupt(interrupt):
        outcome: Outcome | None = None
        while outcome is None:
            outcome = team.call("step", *limits)
            if outcome is None:
                stages.update()
            is_stopped, has_ended = bool(signals) and outcome is None, outcome is not None
            if checkpoint and (is_stopped or has_ended or checkpoint.is_due()):
                checkpoint.save(team.call("stored_state"), _pieces_of(team, names), has_ended)
            if is_stopped:
                outcome = team.call("stop")
    return outcome


def _pieces_of(team: Team, names: Sequence[str]) -> Iterator[Piece]:
    for name in names:
        values = team.array(name)
        for run in pieces(values.shape):
            yield Piece(name, run.start, np.ascontiguousarray(values[..., run]))


def _restore(variables: dict[str, Array], stored: Iterable[Piece]) -> None:
    """Copy in each piece that fits. What is missing stays zero, and is solved for again."""
    for name, start, values in stored:
        if name in variables:
            *others, length = variables[name].shape
            count, rest = divmod(values.size, math.prod(others))
            if count and not rest and 0 <= start <= length - count:
                variables[name][..., start : start + count] = values.reshape(*others, count)
