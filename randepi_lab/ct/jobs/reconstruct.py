"""`reconstruct`: check the arguments, and run one row or a stack of rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from ...scans.scan import Scan
from ...support import checks
from ...support.advice import warn
from ...support.archive import PathLike
from ...support.memory import check_fits
from ..reconstruction.rows import State, reconstruct_row
from ..reconstruction.survey import Survey
from ..store.job import UNFINISHED
from .options import checked_settings, selection
from .slices import Slice
from .stack_run import run_stack
from .stacks import Stack
from .starting import Run, started
from .workers import Workers, workers_of

#: A row takes at least about this many bytes for each pixel and for each reading, so a job with
#: less free memory is refused before it starts.
BYTES_PER_VALUE = 100


@overload
def reconstruct(scan: Scan, row: int = 0, **options: Any) -> Slice: ...
@overload
def reconstruct(scan: Scan, row: Sequence[int] | slice, **options: Any) -> Stack: ...
def reconstruct(  # type: ignore[misc]
    scan: Scan,
    row: int | Sequence[int] | slice = 0,
    *,
    binning: int = 1,
    views: ArrayLike | slice | None = None,
    center: ArrayLike | None = None,
    sense: int | None = None,
    sigma: float | None = None,
    rings: bool = False,
    corrections: bool = True,
    tol: float = 1e-2,
    max_epochs: int = 2000,
    seed: int = 0,
    executor: Any = None,
    output: PathLike | None = None,
    progress: bool | None = None,
) -> Slice | Stack:
    r"""Reconstruct the non-negative image of least total variation (TV) that fits a scan.

    The scan is first calibrated from a sample of its rows. That finds its rotation axis, the level
    that air reads, its bad views and how much to smooth. Each row is then reconstructed with that
    calibration, so it is the same alone as in a stack. The result's ``notes`` say what was done.

    Parameters
    ----------
    scan : Scan
        The scan, from `read_scan`.
    row : int, or a sequence or slice of int, optional
        The 0-based detector row. As in indexing, an int gives a `Slice`, and a sequence or a slice
        gives a `Stack`.
    binning : int, optional
        Average this many neighbouring detector bins. The image is as wide as the binned detector.
        A full turn about an axis near one end of the detector gives an image up to twice as wide.
    views : slice, array of int or array of bool, optional
        Fit only these views, such as ``slice(None, None, 6)``. The default is all.
    center : float or sequence of float, optional
        Where the rotation axis falls on the detector, in 0-based, unbinned bins. A sequence has one
        value for each row that is asked for, or for each row of the detector. By default the axis
        is found from the data, and may lean.
    sense : {1, -1}, optional
        1 takes the angles as given, and -1 negates them. By default they are taken as given, unless
        the data clearly show the opposite, which a warning then says. With the wrong sense the
        result is a mirror image, and parallel rays cannot show that.
    sigma : float, optional
        The root-mean-square residual to allow in the binned sinogram. By default each row gets
        the value that smooths it as much as its neighbours. If it is proved that no image reaches
        the value given, a larger one is used, with a warning.
    rings : bool, optional
        Solve for an offset of each bin, together with the image. That removes ring artefacts, but
        can erase a thin tube that is centred on the axis.
    corrections : bool, optional
        Mask bad views and zingers (single readings that are far off), and subtract from each view
        the level that air reads in it. Turn this off if the margins show a medium, such as water.
    tol : float, optional
        The tolerance on the relative duality gap and on the constraint, as in `solve`.
    max_epochs : int, optional
        The most passes over the data for each row, not counting the search for sigma.
    seed : int, optional
        The seed of the order in which the solver visits the views.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the rows of a stack. By default they run one after another in this process.
    output : str or path-like, optional
        A .tif, .h5 or .nrrd file to write, as in `Slice.save`. A stack's rows are stored as
        they finish, and the same call continues a job that was killed. With a higher
        ``max_epochs``, it goes on with the rows that have no proof.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns
    -------
    Slice or Stack
        The image or images, with the centre, sigma, status and notes of each.

    Raises
    ------
    ValueError
        If an argument is invalid, if a single row has no usable reading, or if the job would not
        fit into the memory or onto the disk. Also if ``output`` is an input of the scan or is in
        use, if a stack would replace anything but its own result, or a single row a stack.
    OSError
        If a file cannot be written. The same call then goes on from the work that is stored.

    Warns
    -----
    ConvergenceWarning
        If a row ends with the status "max_epochs" or "infeasible".
    UserWarning
        If the object overflows the field of view, if ``sigma`` is out of reach, if the image
        does not explain the data, or if a row of a stack has no usable reading. The message says
        what to check.

    See Also
    --------
    read_scan : Open a scan.
    solve : Solve a problem that you pose yourself.

    Notes
    -----
    With the projector :math:`\Phi`, the corrected and binned sinogram :math:`v`, and its :math:`M`
    readings that are not masked, the image solves

    .. math::

        \min_{u \ge 0} \; \mathrm{TV}(u)
        \quad \text{subject to} \quad \|\Phi u - v\|_2^2 \le M \sigma^2,

    where TV is isotropic. With ``rings=True``, an offset :math:`s_b` is added to bin :math:`b` of
    every view, and :math:`\|s\|_1` is added to the objective.

    On measured data the model's error usually outweighs the noise, so :math:`\sigma` is not
    estimated from the noise. Short runs on the penalised form of the problem, with every sixth view
    held out, choose an image, and :math:`\sigma` is that image's residual.

    References
    ----------
    S. Ono, "Efficient Constrained Signal Reconstruction by Randomized Epigraphical Projection",
    ICASSP 2019, arXiv:1810.12249.

    Examples
    --------
    Simulate a noisy scan whose axis is off the middle of the detector, and reconstruct it.

    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> phi = rl.ParallelBeam(32, np.arange(0, 180, 4), bins=48, center=25)
    >>> sinogram = (phi @ rl.head_ct(32).ravel()).reshape(phi.sinogram_shape)
    >>> sinogram += np.random.default_rng(0).normal(0, 0.05, sinogram.shape)
    >>> done = rl.reconstruct(rl.read_scan(sinogram, angles=phi.angles, kind="attenuation"))
    >>> done.status, done.image.shape, round(done.center)
    ('converged', (48, 48), 25)
    """
    options = locals()
    is_stack, workers = isinstance(row, slice) or bool(np.ndim(row)), workers_of(executor)
    if executor is not None and not is_stack:
        raise ValueError("an executor runs a stack: pass row as a list, range or slice")

    def survey_of(scan: Scan) -> Survey:
        count = scan.shape[1]
        rows = (
            selection("row", row, count) if is_stack else [checks.integer("row", row, 0, count - 1)]
        )
        settings = checked_settings(scan, rows, options)
        _check_memory(scan, settings.binning, workers, len(rows))
        return Survey(scan, rows, settings)

    with started("stack" if is_stack else "slice", scan, survey_of, output, progress) as run:
        done = run_stack(run, workers) if is_stack else _run_slice(run)
    for note in done.warnings:
        warn(note.text, note.category)
    return done


def _run_slice(run: Run) -> Slice:
    """Reconstruct a single row. Its state is stored if it has no proof, or cannot be written."""
    survey, job, store, stages = run
    (row,), state = job.rows, State()
    if store:
        with suppress(ValueError):  # A single row replaces any other, and so also its state.
            state = store.load_part(job, store.state_part("slice"))
    shared = survey.shared(job.rows, stages)
    solved = reconstruct_row(survey.readings(row), row, job.settings, shared, stages, state)
    # The result remembers the scan's files, so that no `save` can write over one of them.
    done = Slice.of(solved.done, replace(solved.result, inputs=job.inputs))
    if not store:
        return done

    def keep_state() -> None:
        with suppress(OSError):  # The image matters more, and may still fit.
            store.save_part(job, store.state_part("slice"), solved.state(), job.rows)

    if done.status in UNFINISHED:
        keep_state()
    try:
        done.write(store)
    except OSError:
        keep_state()
        raise
    return done


def _check_memory(scan: Scan, binning: int, workers: Workers, rows: int) -> None:
    """Require memory for as many of the rows as this machine will work on at once."""
    (views, _, bins), count = scan.shape, min(workers.local_count(), rows)
    need = count * BYTES_PER_VALUE * ((bins // binning) ** 2 + views * bins)
    what, remedy = f"without more binning, a row of {bins} bins", ""
    if count > 1:
        what, remedy = f"{what} in each of {count} workers", "use fewer workers"
    check_fits(need, what, remedy, max(count, 1) if workers.separate else 1)
