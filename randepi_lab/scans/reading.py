"""`read_scan`, which works out what a scan's files hold and describes it as a `Scan`."""

from collections.abc import Collection, Sequence

from numpy.typing import ArrayLike

from ..support import checks
from ..support.archive import PathLike
from .geometry.lengths import LENGTH_UNITS, unit_symbol
from .reader import Reader
from .scan import Scan
from .sources import Source, opened

Files = PathLike | Sequence[PathLike]
#: The keywords that speak of rows and bins, after which a reconstruction may not exchange those.
_ORIENTED = {"bin_height", "central_row", "crop", "mask"}


def read_scan(
    path: Files | ArrayLike,
    *,
    angles: ArrayLike | PathLike | None = None,
    angle_unit: str | None = None,
    dataset: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str | None = None,
    flats: Files | ArrayLike | None = None,
    darks: Files | ArrayLike | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
    bin_width: float | None = None,
    bin_height: float | None = None,
    central_row: float | None = None,
    length_unit: str | None = None,
    crop: tuple[slice, slice] | slice | None = None,
    mask: PathLike | ArrayLike | None = None,
    decimal: str | None = None,
) -> Scan:
    """Open a measured scan in HDF5, MATLAB, MRC, TIFF, PNG, JPEG, NumPy or text form.

    The format is recognised from the file's content, and no file is changed. The keywords supply
    what the file does not say, or replace what it does. Each assumption is recorded in the scan's
    notes. Where the data cannot settle a question, the error names the keyword that does.

    Parameters
    ----------
    path : path, sequence of paths or array_like
        A file; a folder, a pattern such as ``"tomo_*.tif"`` or a list of image files; or an array.
        A Nikon .xtekct, Bruker SkyScan .log or Phoenix .pca file stands for the frames beside it.
        An array is not copied, so do not change it while the scan is in use.
    angles : array_like, path or str, optional
        The angle of each view, a file that lists them, or the name of an array in the scan's file.
    angle_unit : {"degrees", "radians"}, optional
        By default the unit is the one that the file states, or else the one in which the angles
        span a plausible arc.
    dataset : str, optional
        The name of the array that holds the scan, such as ``"exchange/data"``.
    axes : str or sequence of str, optional
        The order of the stored axes, such as ``"bins,views"``. They are "views" (projections),
        "bins" (the elements of a detector row) and, if there are several detector rows, "rows".
    kind : {"counts", "attenuation"}, optional
        Counts are corrected by flats and darks, and their logarithm is taken. Attenuation is used
        as it is. By default, flats or darks mean counts, and otherwise the values decide.
    flats : array_like, path, sequence of paths or str, optional
        Frames taken with the beam on and no object. They may be given in any form that `path` may
        have, as the name of an array in the scan's file, or as one number for the whole detector.
    darks : array_like, path, sequence of paths or str, optional
        Frames taken with the beam off, in any form that `flats` may have.
    source_origin : float, optional
        The distance from the source to the rotation axis. A fan beam with a flat detector needs
        this, `source_detector` and `bin_width`, all in the same unit.
    source_detector : float, optional
        The distance from the source to the detector.
    bin_width : float, optional
        The width of a detector bin. Without the two distances, it only sets the unit of length of
        a parallel scan, and the distances in an NXtomo file are not used. Those in a scanner's
        settings file are still used, unless `angles` is given too.
    bin_height : float, optional
        The height of a detector element, in the unit of `bin_width`. By default it is the file's,
        or else the elements are square.
    central_row : float, optional
        Where the ray at right angles to the axis meets the detector: a 0-based row of the whole,
        unbinned detector. It may lie beyond the detector. By default it is the file's, or else the
        middle.
    length_unit : {"m", "cm", "mm", "µm", "nm", "Å"}, optional
        The unit of those lengths, which is recorded in output files.
    crop : tuple of slice, optional
        The rows and the bins to keep, such as ``np.s_[100:900, 50:-50]``. The geometry is kept, and
        nothing else is held in memory. The scan's rows and bins then count from the first kept.
    mask : array_like or path, optional
        True where a detector element is to be used. It is an array or an image file that is laid
        out like one whole frame, in which zero stands for False.
    decimal : {".", ","}, optional
        The decimal mark in text files. By default the file's numbers must show it.

    Returns
    -------
    Scan
        The scan's geometry and the assumptions made. Its rows are read when they are needed.

    Raises
    ------
    ValueError
        If a file is missing, damaged, ambiguous or too large for the memory, or if the arguments
        do not suit the data or each other.

    See Also
    --------
    Scan.sinogram : Read one row as line integrals, with the formula for counts.
    reconstruct : Reconstruct images from a scan.

    Notes
    -----
    The conventions that are understood include Data Exchange, NXtomo and NXdata in HDF5 files,
    and the MATLAB structs of the University of Helsinki's open data sets. In a folder, words such
    as "flat" and "dark" in a file's name give its role, and its number gives its place. A Nikon,
    SkyScan or Phoenix settings file beside the frames gives their angles and their geometry.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> angles = np.arange(0, 180, 15)
    >>> sinogram = np.tile(np.hanning(32), (12, 1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "scan.npz")
    ...     np.savez(path, sinogram=sinogram, theta=np.radians(angles))
    ...     scan = rl.read_scan(path)
    ...     np.array_equal(scan.sinogram(), sinogram)
    True
    >>> scan.shape, scan.kind
    ((12, 1, 32), 'attenuation')
    >>> scan.angles[:4].round()
    array([ 0., 15., 30., 45.])
    """
    keywords = frozenset(name for name, value in locals().items() if value is not None)
    angle_unit = _optional_choice("angle_unit", angle_unit, ("degrees", "radians"))
    kind = _optional_choice("kind", kind, ("counts", "attenuation"))
    decimal = _optional_choice("decimal", decimal, (".", ","))
    symbol = length_unit and (unit_symbol(str(length_unit)) or length_unit)
    length_unit = _optional_choice("length_unit", symbol, LENGTH_UNITS)
    if kind == "attenuation" and (flats is not None or darks is not None):
        raise ValueError("flats and darks do not apply to kind='attenuation'")

    if bin_height is not None:
        bin_height = checks.number("bin_height", bin_height, above=0)
    if central_row is not None:
        central_row = checks.number("central_row", central_row)

    reader = Reader(path, decimal, has_angles=angles is not None)
    with opened(reader.origin, decimal) as reader.contents:
        reader.find_data(dataset, [angles, flats, darks])
        degrees = reader.find_views(angles, angle_unit, axes)
        kind = reader.find_references(kind, flats, darks, mask, degrees)
        reader.orient(degrees, is_final=bool(keywords & _ORIENTED))
        rows, bins = reader.apply_crop(crop)
        kind, usable = reader.find_kind(kind, degrees)
        given = {"source_origin": source_origin, "source_detector": source_detector}
        given["bin_width"] = bin_width
        geometry = reader.find_geometry(given, length_unit, bin_height, central_row)
    degrees.flags.writeable = False
    return Scan(
        path=reader.path,
        shape=(degrees.size, rows, bins),
        angles=degrees,
        kind=kind,
        notes=tuple(reader.notes),
        data_source=Source(reader.origin, reader.frames, decimal),
        flat_source=reader.references.get("flats"),
        dark_source=reader.references.get("darks"),
        mask=usable,
        inputs=reader.inputs,
        convention=reader.convention,
        assumed=frozenset(reader.assumed),
        keywords=keywords,
        cautions=reader.cautions,
        **geometry,
    )


def _optional_choice(name: str, value: str | None, options: Collection[str]) -> str | None:
    return None if value is None else checks.choice(name, value, options)
