"""One detector row, whose fit is a run of `solve`."""

import json
from typing import Any, NamedTuple

import numpy as np

from ...problem.result import DualPoint, Result
from ...scans.rows import Readings
from ...support.progress import Stages
from ..calibration.calibrate import suspect_views
from ..calibration.sample import Row
from .fitting import Fit, Start
from .outcome import Fitted, Reconstruction
from .posing import Posed, pose
from .radius import Smoothing, choose_sigma, reachable_sigma
from .review import review, stray_views
from .settings import Settings
from .survey import Shared

#: The named arrays from which a later run can go on with a row.
State = dict[str, Any]


class SolvedRow(NamedTuple):
    done: Reconstruction
    #: The result of the last run of `solve`.
    result: Result

    def state(self) -> State:
        fitted, dual = self.done.fitted, self.result.dual
        return {
            "u": self.result.u,
            "z": np.concatenate(dual.z),
            "z_sizes": [part.size for part in dual.z],
            "w": dual.w,
            "tuning": json.dumps(dual.tuning),
            "sigma": fitted.sigma,
            "epochs": fitted.epochs,
            "bad_views": self.done.posed.calibration.bad_views,
        }


def reconstruct_row(
    readings: Readings, row: int, settings: Settings, shared: Shared, stages: Stages, state: State
) -> SolvedRow:
    """Pose, fit and review a row. The fit goes on from `state`, unless that is empty."""
    calibration = shared.calibration
    if state:
        calibration = calibration.without_views(state["bad_views"])
    posed = pose(lambda _: readings, [[row]], settings, calibration, stages)
    fitted, result = _fit(posed, shared.smoothing(row), stages, state)
    predicted = posed.model(0).project(result.u)[..., None]

    # A view may be faulty in only some rows, as when something falls into a corner of the beam.
    is_stray = np.zeros(calibration.angles.size, bool)
    is_stray[list(settings.views)] = stray_views(posed, fitted, predicted)
    if is_stray.any() and settings.corrections and (sampled := Row.of(row, readings)):
        is_suspect = suspect_views(sampled, calibration.angles) & ~calibration.bad_views
        if (is_suspect & is_stray).any():
            calibration = calibration.without_views(is_suspect)
            posed = pose(lambda _: readings, [[row]], settings, calibration, stages)
            fitted, result = _fit(posed, shared.smoothing(row), stages, {})
            predicted = posed.model(0).project(result.u)[..., None]
    return SolvedRow(review(posed, fitted, predicted), result)


def _fit(posed: Posed, smoothing: Smoothing, stages: Stages, state: State) -> tuple[Fitted, Result]:
    """Choose sigma unless it is given, and solve the constrained problem."""
    settings, model = posed.settings, posed.model(0)
    fit = Fit(model, posed.sinogram(0), settings.seed, stages)
    stages.begin("choosing the radius")
    if np.size(state.get("u", ())) == model.operator.shape[1]:
        start = _start(state)
        sigma = reachable = float(state["sigma"])
    elif settings.sigma is None:
        sigma = reachable = choose_sigma(fit, smoothing)
        start = fit.end_trials()
    else:
        sigma, reachable = settings.sigma, reachable_sigma(fit, settings.sigma, smoothing)
        start = fit.end_trials()

    stages.begin("solving")
    result = fit.solve(sigma, start, settings.tol, settings.max_epochs)
    # The trials may have given up too soon, so only a proof replaces the user's sigma.
    if result.status == "infeasible" and start.epochs:
        return _fit(posed, smoothing, stages, {})
    if result.status == "infeasible" and reachable > sigma:
        sigma, result = reachable, fit.solve(reachable, start, settings.tol, settings.max_epochs)
    u, offsets = np.split(result.u, [model.pixels])
    fitted = Fitted(
        u=u,
        offsets=(offsets if settings.rings else np.zeros(model.geometry.bins))[:, None],
        sigma=sigma,
        status=result.status,
        epochs=start.epochs + result.epochs,
        gap=result.gap,
    )
    return fitted, result


def _start(state: State) -> Start:
    z = np.split(state["z"], np.cumsum(state["z_sizes"])[:-1])
    dual = DualPoint(z, state["w"], json.loads(str(state["tuning"])))
    return Start(state["u"], dual, int(state["epochs"]))
