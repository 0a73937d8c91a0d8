"""A scan's calibration alone, without the cost of reconstructing a row."""

import randepi_lab as rl
from randepi_lab.ct.jobs.options import checked_settings
from randepi_lab.ct.reconstruction.survey import Survey
from randepi_lab.support.progress import Stages


def calibrated(scan, center=None, corrections=True):
    options = rl.reconstruct.__kwdefaults__ | {"center": center, "corrections": corrections}
    settings = checked_settings(scan, [0], options)
    return Survey(scan, [0], settings).checked_calibration(Stages())
