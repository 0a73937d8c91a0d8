"""`Slice`: a reconstructed row as the user gets it, with the means to judge and to save it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...problem.result import Result
from ...support import display
from ...support.archive import PathLike
from ...support.checks import Array
from ..calibration.notes import Note
from ..reconstruction.outcome import Reconstruction
from ..store.store import Store, claimed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Slice(display.Summary):
    """One reconstructed detector row, as `reconstruct` returns it. Print it for a summary.

    Attributes
    ----------
    image : ndarray
        The square image. It holds attenuation per unit of length, in the unit of the scan's
        ``bin_width``, or per unbinned detector bin if the scan has none. In an image of side n,
        the rotation axis passes through the pixel whose row and column are ``(n - 1) // 2``.
    row : int
        The 0-based detector row.
    center : float
        Where the rotation axis falls on the detector, in 0-based, unbinned bins.
    sigma : float
        The root-mean-square residual that the constraint allowed, in the binned sinogram.
    status : {"converged", "max_epochs", "infeasible", "stopped"}
        How the solver ended, as in `Result`.
    pixel_size : float
        The width of a pixel, in the same unit of length as ``image``.
    angles : ndarray
        The angles of the views that were used, in degrees.
    sinogram : ndarray
        The binned line integrals of those views, as views x bins. Masked readings are NaN, and
        the air level is not subtracted.
    notes : tuple of str
        What was corrected and chosen, and how.
    result : Result
        The solver's own result. Its image holds attenuation per pixel, on a grid that is wider
        than ``image`` if the object overflows the detector. With ``rings=True``, the bins' offsets
        follow the pixels in ``result.u``. ``result.epochs`` does not count the search for sigma,
        so it is zero if that search has already solved the problem.

    Examples
    --------
    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> phi = rl.ParallelBeam(24, np.arange(0, 180, 6), bins=32)
    >>> sinogram = (phi @ rl.head_ct(24).ravel()).reshape(phi.sinogram_shape)
    >>> scan = rl.read_scan(sinogram, angles=phi.angles, kind="attenuation")
    >>> done = rl.reconstruct(scan, sigma=0.1)
    >>> done.image.shape, done.sigma, done.status
    ((32, 32), 0.1, 'converged')
    """

    image: Array
    row: int
    center: float
    sigma: float
    status: str
    pixel_size: float
    angles: Array
    sinogram: Array
    notes: tuple[str, ...]
    result: Result
    # The other fields are internal to the package.
    whole: Reconstruction
    warnings: list[Note]

    @classmethod
    def of(cls, whole: Reconstruction, result: Result) -> "Slice":
        """Describe what the pipeline has found.

        :meta private:
        """
        posed = whole.posed
        return cls(
            image=whole.slices()[0],
            row=posed.rows.item(),
            center=posed.center,
            sigma=whole.fitted.sigma,
            status=whole.fitted.status,
            pixel_size=posed.settings.pixel_size,
            angles=posed.angles,
            sinogram=(posed.data + posed.air())[:, :, 0],
            notes=whole.notes.texts,
            result=result,
            whole=whole,
            warnings=whole.notes.warnings,
        )

    def project(self, angles: ArrayLike | None = None) -> Array:
        """Predict the binned sinogram, as the scanner would measure it.

        That is the image's projection, plus any air level and stripes that were found.

        Parameters
        ----------
        angles : array_like, optional
            The angles to predict, in degrees. The default is those of the views that were used.
            At other angles, the air level is interpolated between the scan's views.

        Returns
        -------
        ndarray
            The line integrals, as views x binned bins.

        Raises
        ------
        ValueError
            If the angles are not a list of finite numbers.

        Examples
        --------
        Fit every second view, and predict the others.

        >>> import numpy as np
        >>> import randepi_lab as rl
        >>> phi = rl.ParallelBeam(24, np.arange(0, 180, 6), bins=32)
        >>> sinogram = (phi @ rl.head_ct(24).ravel()).reshape(phi.sinogram_shape)
        >>> scan = rl.read_scan(sinogram, angles=phi.angles, kind="attenuation")
        >>> done = rl.reconstruct(scan, views=slice(0, None, 2), sigma=0.1)
        >>> error = done.project(phi.angles[1::2]) - sinogram[1::2]
        >>> bool(np.linalg.norm(error) < 0.1 * np.linalg.norm(sinogram[1::2]))
        True
        """
        return self.whole.project(angles)[:, :, 0]

    def save(self, path: PathLike) -> None:
        """Write the image in float32, and its settings and notes beside it as JSON.

        Parameters
        ----------
        path : str or path-like
            An ImageJ TIFF file (.tif, .tiff), an NRRD file (.nrrd), or an HDF5 file (.h5, .hdf5,
            .hdf), which gets the dataset ``image``. The JSON file has the same name with ".json"
            added. Existing files are replaced, unless they are a stack's.

        Raises
        ------
        ValueError
            If the suffix is none of these, if the path cannot be written, if it is the output of a
            stack, or if it is one of the scan's own files or lies in a folder of its frames.

        Examples
        --------
        >>> import os, tempfile
        >>> import numpy as np
        >>> import randepi_lab as rl
        >>> phi = rl.ParallelBeam(24, np.arange(0, 180, 6), bins=32)
        >>> sinogram = (phi @ rl.head_ct(24).ravel()).reshape(phi.sinogram_shape)
        >>> scan = rl.read_scan(sinogram, angles=phi.angles, kind="attenuation")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rl.reconstruct(scan, sigma=0.1).save(os.path.join(folder, "row.tif"))
        ...     sorted(os.listdir(folder))
        ['row.tif', 'row.tif.json']
        """
        with claimed(path, self.result.inputs) as store:
            store.check_free_for_slice()
            self.write(store)

    def write(self, store: Store) -> None:
        """Write into a store that is known to be free.

        :meta private:
        """
        settings, records = self.whole.posed.settings, [self.whole.record()]
        store.write("slice", settings, records, [self.image], self.image.shape)

    def plot(self) -> "Figure":
        """Draw the sinogram, the image and the residual.

        Masked readings are orange. The residual of a good fit looks like noise.

        Returns
        -------
        matplotlib.figure.Figure
            The three panels, side by side.

        Examples
        --------
        >>> import numpy as np
        >>> import randepi_lab as rl
        >>> phi = rl.ParallelBeam(24, np.arange(0, 180, 6), bins=32)
        >>> sinogram = (phi @ rl.head_ct(24).ravel()).reshape(phi.sinogram_shape)
        >>> scan = rl.read_scan(sinogram, angles=phi.angles, kind="attenuation")
        >>> figure = rl.reconstruct(scan, sigma=0.1).plot()
        >>> [ax.get_title() for ax in figure.axes[:3]]
        ['Sinogram', 'Row 0', 'Residual']
        """
        from matplotlib import colormaps

        figure, axes = display.panels(3, 4.2, 3.6)
        residual = self.project() - self.sinogram
        most = np.nanpercentile(np.abs(residual), 99.9) or 1.0
        grey, signed = (colormaps[name].with_extremes(bad="#E69F00") for name in ("gray", "RdBu_r"))
        display.draw_signal(axes[0], self.sinogram, "Sinogram", aspect="auto", cmap=grey)
        display.draw_signal(axes[1], self.image, f"Row {self.row}")
        style: dict[str, Any] = {"aspect": "auto", "cmap": signed, "vmin": -most, "vmax": most}
        display.draw_signal(axes[2], residual, "Residual", **style)
        for ax in axes[::2]:
            display.number_axes(ax, "Bin (masked readings are orange)", "View")
        return display.finish(figure)

    def _facts(self) -> dict[str, str]:
        # The epochs are those after the search for sigma, which may have left none to do.
        epochs = self.result.epochs
        return {
            "image": "{} x {}, from row {}".format(*self.image.shape, self.row),
            "centre": f"bin {self.center:.1f}",
            "sigma": f"{self.sigma:.3g}",
            "status": display.outcome(self.status, epochs) if epochs else self.status,
            "notes": " ".join(self.notes),
        }
