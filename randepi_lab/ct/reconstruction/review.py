"""The last stage: say how the fit ended, and whether its image explains the data in every row."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...solver.compact.teams import pieces
from ...support.checks import Array
from ..calibration.calibrate import cone_spread
from ..calibration.notes import Note, Notes
from ..calibration.sinograms import listing
from .outcome import Fitted, Reconstruction
from .posing import Posed
from .residual import Residual
from .rings import stripes_stand_out

#: A row is a flat fan if its rays rise by at most this many pixels across half of the image.
FLAT_FAN = 1.0
#: With over this fraction of the readings masked, the data are probably not what they were taken
#: for.
MAX_MASKED = 0.4
#: The codes of the warnings that already account for a large residual.
NAMED_CAUSES = {
    "drift",
    "saturated",
    *(f"{x}_doubted" for x in ("sense", "center", "angles", "distance")),
}


def review(posed: Posed, fitted: Fitted, predicted: Array) -> Reconstruction:
    """`predicted` is Phi u plus the offsets. Like the data, it is read a few rows at a time."""
    notes, settings, row = Notes(posed.notes), posed.settings, posed.best_row
    _note_ending(posed, fitted, predicted, notes)
    if settings.rings:
        notes.add("rings", f"Stripes of up to {np.abs(fitted.offsets).max():.2g} are solved for.")
    elif stripes_stand_out(posed.sinogram(row), posed.model(row).geometry.center):
        notes.add(
            "stripes", "Stripes stand out in the sinogram: rings=True may remove their rings."
        )
    if is_blurred := _is_blurred_by_cone(posed):
        notes.add(
            "cone_angle",
            "The cone angle blurs this row with its neighbours: reconstruct_volume does not.",
        )
    is_named = any(note.code in NAMED_CAUSES for note in notes)
    is_expected = is_named or is_blurred or fitted.sigma == settings.sigma
    if fitted.status != "stopped" and (fault := _fault(posed, predicted, is_expected)):
        notes.append(fault)
    return Reconstruction(posed, fitted, notes)


def stray_views(posed: Posed, fitted: Fitted, predicted: Array) -> Array:
    """Return the mask of the chosen views that the image of a single row does not explain."""
    is_stray = _residual(posed, 0, posed.data[..., 0], predicted[..., 0]).stray_views
    return np.asarray(is_stray & (fitted.status != "stopped"))


def _note_ending(posed: Posed, fitted: Fitted, predicted: Array, notes: Notes) -> None:
    given = posed.settings.sigma
    if given is None:
        notes.add("sigma", "Sigma is the residual at a penalty weight that held-out views chose.")
    elif fitted.sigma != given:
        text = f"No image was found that fits sigma={given:.3g}, so it is {fitted.sigma:.3g}."
        notes.warn("sigma_raised", text)
    if fitted.status == "max_epochs":
        text = f"max_epochs is reached, with no proof after {fitted.epochs} epochs: raise it."
        if given and (left := _rms_residual(posed, predicted)) > given:
            text += f" The residual is still {left:.3g}, so sigma={given:.3g} may be out of reach."
        notes.warn("max_epochs", text)
    if fitted.status == "infeasible":
        notes.warn("infeasible", f"infeasible: no image fits sigma={fitted.sigma:.3g}. Raise it.")
    if fitted.is_at_ceiling:
        notes.warn(
            "ceiling",
            "Some voxels have reached the upper bound that the proof needs, so the data ask for "
            "matter that few rays cross: check the geometry, or allow more with sigma=.",
        )


def _is_blurred_by_cone(posed: Posed) -> bool:
    if posed.cone:
        return False
    spread = cone_spread(posed.plane, posed.calibration.central_row, posed.rows.item())
    return spread / posed.settings.binning > FLAT_FAN


def _fault(posed: Posed, predicted: Array, is_expected: bool) -> Note | None:
    """Return the likeliest fault of the best row or, failing that, the commonest of the others."""
    masked = 1 - posed.usable.sum() / math.prod(posed.data.shape)
    if masked > MAX_MASKED and not posed.settings.mask:
        text = f"Of the readings, {masked:.0%} are masked: check kind=, the flats and the darks."
        return Note("mostly_masked", text, is_warning=True)
    row = posed.best_row
    best = _residual(posed, row, posed.data[..., row], predicted[..., row])
    if fault := best.fault(is_expected, is_thorough=True):
        return fault

    faults, rows = dict[str, Note](), defaultdict[str, list[int]](list)
    usual = best.usual_size
    for row, data, values in _live_rows(posed, predicted):
        own = best if row == posed.best_row else _residual(posed, row, data, values, usual)
        if fault := own.fault(is_expected):
            faults.setdefault(fault.code, fault)
            rows[fault.code] += posed.rows[row].tolist()
    if not faults:
        return None
    code = max(rows, key=lambda code: len(rows[code]))
    where = f"Detector row{'s' * (len(rows[code]) > 1)} {listing(np.array(rows[code]))}"
    return Note(code, f"{where}: {faults[code].text}", is_warning=True)


def _live_rows(posed: Posed, predicted: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield the number, the data and the prediction of each row that has a usable reading."""
    for run in pieces(posed.data.shape):
        data, values = posed.data[..., run], predicted[..., run]
        for k in np.flatnonzero(posed.usable[run]).tolist():
            yield run.start + k, data[..., k], values[..., k]


def _rms_residual(posed: Posed, predicted: Array) -> float:
    residuals = (values.astype(float) - data for _, data, values in _live_rows(posed, predicted))
    return math.sqrt(sum(np.nansum(residual**2) for residual in residuals) / posed.usable.sum())


def _residual(posed: Posed, row: int, data: Array, values: Array, usual: float = 0.0) -> Residual:
    scale = posed.calibration.contrast
    return Residual(data.astype(float), values.astype(float), posed.model(row), scale, usual)
