"""Checking from which end of the detector a scanner's file counts its central row.

The makers do not document that, and other readers disagree. A flat fan cannot show it, so the two
ways of counting are compared on a coarse volume.
"""

import math
from dataclasses import replace

import numpy as np

from ....scans.rows import RowReader
from ....scans.scan import Scan
from ....solver.compact import checker
from ....solver.compact.driver import CompactDriver
from ....solver.compact.parameters import CompactParameters
from ....solver.compact.slabs import Links
from ....support.progress import Stages
from ...calibration.coarse_fit import (
    COARSE_BINS,
    COARSE_EPOCHS,
    COARSE_VIEWS,
    DATA_GRADIENT,
    PIXEL_ERROR,
    Score,
)
from ...calibration.findings import Calibration
from ...calibration.sinograms import noise_level, rms
from ..posing import Posed, pose
from ..settings import Settings
from .slab import slab_problem

#: The coarse volume has at least this many slices, or else the two rows are not compared.
FEWEST_SLICES = 6


def checked_central_row(scan: Scan, settings: Settings, calibration: Calibration) -> Calibration:
    """Return the calibration with the other central row, if that refutes the stated one."""
    other, (_, rows, bins) = scan.other_central_row, scan.shape
    factor = math.ceil(max(rows, bins) / COARSE_BINS)
    if other is None or rows // factor < FEWEST_SLICES or not calibration.contrast:
        return calibration
    views = settings.views[:: math.ceil(len(settings.views) / COARSE_VIEWS)]
    coarse = replace(settings, binning=factor, views=views, rings=False)
    # The middle row of each group stands for it.
    groups = [[first + factor // 2] for first in range(0, rows - factor + 1, factor)]
    reader = RowReader(scan, np.ravel(groups).tolist())
    rival = replace(calibration, central_row=other)
    posed = [pose(reader.read, groups, coarse, own, Stages()) for own in (calibration, rival)]
    stated_score, rival_score = map(_score, posed)
    if not rival_score.beats(stated_score):
        return calibration
    rival.notes.warn(
        "central_row",
        "The data fit much better if the file's central row is counted from the detector's other "
        f"end, so it is row {other:g} and not {calibration.central_row:g}. "
        "Pass central_row= to state it.",
    )
    return rival


def _score(posed: Posed) -> Score:
    """Fit a volume as `Judge.score` fits a row."""
    p, noise = CompactParameters(), noise_level(posed.sinogram(posed.best_row))
    usual = math.hypot(noise, PIXEL_ERROR * posed.calibration.contrast)
    multiplier = DATA_GRADIENT / (usual * math.sqrt(posed.angles.size))
    assert posed.cone
    problem = slab_problem(Links(), posed.cone, posed.signed_angles, posed.data, False, p)
    driver = CompactDriver(problem, multiplier, None, p)
    driver.run(0.0, 0, COARSE_EPOCHS)
    u, offsets = driver.iteration.u, driver.iteration.offsets
    predicted = problem.project(u, np.arange(len(posed.data))).astype(float)
    residual = predicted - posed.data
    return Score(
        variation=checker.objective(problem, u, offsets),
        multiplier=multiplier,
        predicted=predicted,
        residual=np.nan_to_num(residual),
        misfit=rms(residual),
        noise=noise,
        image=u,
        geometry=posed.plane,
    )
