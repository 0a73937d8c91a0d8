"""`reconstruct_volume`: check the arguments, and solve a whole scan as one problem."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...scans.scan import Scan
from ...support.advice import warn
from ...support.archive import PathLike
from ..reconstruction.survey import Survey
from .cluster import team_of
from .options import checked_band, checked_settings
from .starting import started
from .volume import Volume
from .volume_room import check_geometry, check_room, least_cone, least_rows
from .volume_run import run_volume


def reconstruct_volume(
    scan: Scan,
    *,
    slices: ArrayLike | slice | None = None,
    binning: int = 1,
    views: ArrayLike | slice | None = None,
    center: ArrayLike | None = None,
    sense: int | None = None,
    sigma: float | None = None,
    rings: bool = False,
    corrections: bool = True,
    tol: float = 1e-2,
    max_epochs: int = 500,
    seed: int = 0,
    executor: Any = None,
    output: PathLike | None = None,
    progress: bool | None = None,
) -> Volume:
    r"""Reconstruct the non-negative volume of least total variation (TV) that fits a whole scan.

    This is the method for a cone beam, whose rows cannot be solved apart. A parallel beam is the
    limit of a distant source, and gains from TV along the axis too. The scan is calibrated as
    `reconstruct` does it, and the result's ``notes`` say what was found.

    Parameters
    ----------
    scan : Scan
        The scan, from `read_scan`. Its orbit must be a circle.
    slices : slice or sequence of int, optional
        Return only this *band* of neighbouring slices, such as ``slice(400, 420)``. They are
        counted after binning. The band is solved and proved as a problem of its own, from the
        rows that see it, so it needs far less memory than the whole.
    binning : int, optional
        Average squares of this many rows and bins. Rows and bins that are left over are dropped.
    views : slice, array of int or array of bool, optional
        Fit only these views, such as ``slice(None, None, 8)``. The default is all.
    center : float or sequence of float, optional
        Where the rotation axis crosses the middle row, in 0-based, unbinned bins. By default it is
        found from the data. The lean of the axis is found in either case, unless a sequence gives
        the centre in every row.
    sense : {1, -1}, optional
        1 takes the angles as given, and -1 negates them. By default they are taken as given, unless
        the data clearly show the opposite, which a warning then says. With the wrong sense the
        result is a mirror image, and parallel rays cannot show that.
    sigma : float, optional
        The root-mean-square residual to allow in the binned views. By default it is chosen from the
        data. If it is proved that no volume reaches the value given, a larger one is used, with a
        warning.
    rings : bool, optional
        Solve for an offset of each detector element, which removes ring artefacts.
    corrections : bool, optional
        Mask bad views and zingers, and subtract the level that air reads.
    tol : float, optional
        The tolerance on the relative duality gap, as in `solve`.
    max_epochs : int, optional
        The most passes over the data.
    seed : int, optional
        The seed of the order in which the solver visits the views.
    executor : dask.distributed.Client, optional
        Share the volume among this client's workers. Each holds a slab of slices, and together
        they take the steps that one process would. They need no access to the scan's files.
    output : str or path-like, optional
        A .tif, .h5 or .nrrd file to write, as in `Volume.save`. A checkpoint is kept beside it,
        and the same call continues a job that was killed, or opens one that has finished. With a
        higher ``max_epochs``, it goes on with a volume that has no proof.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns
    -------
    Volume
        The volume, with its centre, sigma, status and notes. After Ctrl-C its status is "stopped",
        and only the checkpoint is written.

    Raises
    ------
    ValueError
        If an argument is invalid, if the source would lie inside the volume, or if ``output`` is
        an input of the scan, is in use or holds anything but this job's result. Also if the volume
        would not fit into the memory, in which case the message says what would.
    RuntimeError
        If a worker is lost. With ``output``, the same call then goes on from the checkpoint, on any
        number of workers.
    OSError
        If a file cannot be written. The same call then goes on from the checkpoint.

    Warns
    -----
    ConvergenceWarning
        If the run ends with the status "max_epochs".
    UserWarning
        If the object is wider than the field of view, if ``sigma`` is out of reach, or if the
        volume does not explain the data.

    See Also
    --------
    reconstruct : Reconstruct single rows, or a stack of them.
    ConeBeam : The projector, for a problem that you pose yourself.

    Notes
    -----
    With the projector :math:`\Phi`, the corrected and binned views :math:`v`, and their :math:`M`
    readings that are not masked, the volume solves

    .. math::

        \min_{0 \le u \le U} \; \mathrm{TV}(u)
        \quad \text{subject to} \quad \|\Phi u - v\|_2^2 \le M \sigma^2,

    where TV is isotropic in three dimensions. :math:`U` is four times the largest line integral.
    It serves only the proof, and you get a warning if a voxel reaches it. If the object is longer
    or wider than the detector, :math:`u` is larger than ``image``.

    References
    ----------
    S. Ono, "Efficient Constrained Signal Reconstruction by Randomized Epigraphical Projection",
    ICASSP 2019, arXiv:1810.12249.

    Examples
    --------
    >>> import randepi_lab as rl
    >>> from randepi_lab.study.volumes import simulate_cone_scan
    >>> volume = rl.reconstruct_volume(simulate_cone_scan(32, views=20), binning=2)
    >>> volume.image.shape, volume.status
    ((16, 16, 16), 'converged')
    """
    options, team = locals(), team_of(executor)

    def survey_of(scan: Scan) -> Survey:
        settings = checked_settings(scan, range(scan.shape[1]), options)
        check_geometry(scan, settings)
        settings = replace(settings, slices=checked_band(slices, scan.shape[1] // settings.binning))
        if not (output and Path(output).expanduser().exists()):  # It may need only to be opened.
            check_room(settings, team, None, least_cone(scan, settings))
        return Survey(scan, least_rows(scan, settings), settings, is_volume=True)

    with started("volume", scan, survey_of, output, progress) as run:
        volume = run_volume(run, team)
    for note in volume.warnings:
        warn(note.text, note.category)
    return volume
