"""One detector row, from its sinogram to its image, stage by stage."""

import numpy as np

from ..model.result import protected
from ..support.checks import Array
from ..support.inputs import Inputs
from . import defects
from .fitting import Model, run
from .grid import about_the_axis, locate
from .notes import Notes
from .radius import RadiusSearch
from .review import review
from .rings import stripes_stand_out
from .settings import Settings
from .sinograms import binned, noise_level
from .slices import Slice


def reconstruct_row(
    whole: Array, row: int, settings: Settings, inputs: Inputs, progress: bool | None
) -> Slice:
    notes, views = Notes(), list(settings.views)
    _check_usable(whole[views], row)
    if masked := int(np.isnan(whole[views]).sum()):
        notes.add(f"{masked} of {whole[views].size} readings are masked.")
    data = (
        defects.cleaned(whole, settings.angles, notes)
        if settings.corrections
        else defects.as_measured(whole)
    )
    sinogram = binned(data.sinogram[views], settings.binning)
    _check_usable(sinogram, row)
    center, grid = locate(data, settings, notes)

    model = Model(grid, settings.angles[views], settings.rings)
    search, start = RadiusSearch(model, sinogram), None
    if (sigma := settings.sigma) is None:
        sigma, start = search.choose(noise_level(sinogram), settings.seed, progress)
        how = "by held-out views" if start else "from the noise and the closest fit"
        notes.add(f"Sigma is chosen {how}.")
    elif sigma < search.lowest() and sigma < (lowest := search.lowest(effort=4)):
        notes.warn(f"No image was found that fits sigma = {sigma:.3g}, so it is {lowest:.3g}.")
        sigma = lowest
    problem = model.pose(sinogram, sigma, np.isfinite(sinogram))
    result = run(problem, settings.tol, settings.seed, settings.max_epochs, start, progress)

    if result.status in ("max_epochs", "infeasible"):
        notes.warnings.append(f"{result.status}: {result.message}")
    if settings.rings:
        notes.add(f"Stripes of up to {np.abs(result.u[-grid.bins :]).max():.2g} are solved for.")
    elif stripes_stand_out(data.sinogram[views], center):
        notes.add("Stripes stand out in the sinogram: rings=True may remove their rings.")
    if result.status != "stopped":
        review(sinogram, model.project(result.u) - sinogram, sigma == settings.sigma, notes)
    return Slice(
        image=about_the_axis(model.image(result.u), grid.side) / settings.pixel_size,
        row=row,
        center=center,
        sigma=sigma,
        status=result.status,
        pixel_size=settings.pixel_size,
        angles=model.angles,
        sinogram=binned(data.measured[views], settings.binning),
        notes=tuple(notes.texts),
        result=protected(result, inputs),
        _grid=grid,
        _air=data.air.levels,
        _settings=settings,
        _warnings=tuple(notes.warnings),
        _inputs=inputs,
    )


def _check_usable(sinogram: Array, row: int) -> None:
    if not np.isfinite(sinogram).any():
        raise ValueError(f"row {row} has no usable reading: all are dead, zero, negative or NaN")
