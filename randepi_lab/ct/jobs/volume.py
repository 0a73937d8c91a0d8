"""`Volume`: a scan that was reconstructed as a whole, with the means to judge and to save it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...support import display
from ...support.archive import PathLike
from ...support.checks import Array
from ..calibration.notes import Record, warnings_in
from ..projectors.views import checked_angles
from ..reconstruction.outcome import Reconstruction
from ..store import images
from ..store.job import Job
from ..store.store import Store, claimed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Volume(display.Summary):
    """A whole scan, as `reconstruct_volume` returns it. Print it for a summary.

    Attributes
    ----------
    image : ndarray
        The volume in float32, as slices x n x n. There is one slice for each binned detector row,
        or for each of a band's ``slices``. Each has the layout and the unit of a `Slice`'s image.
        If the axis leans, the slices are at right angles to it. A volume from a cluster or from a
        finished output stays on disk until this is used, and may be read-only.
    center : float
        Where the rotation axis crosses the detector's middle row, in 0-based, unbinned bins.
    sigma : float
        The root-mean-square residual that the constraint allowed, in the binned views.
    status : {"converged", "max_epochs", "stopped"}
        How the solver ended. "converged" is proved, as in `Result`.
    epochs : int
        The passes over the data that it took.
    gap : float
        The proved relative duality gap, which is 1 if there is no proof.
    pixel_size : float
        The width of a voxel, in the same unit of length as ``image``.
    slice_spacing : float
        The height of a voxel. It differs from the width if the detector's elements are not square.
    angles : ndarray
        The angles of the views that were used, in degrees.
    notes : tuple of str
        What was corrected and chosen, and how.

    Examples
    --------
    >>> import randepi_lab as rl
    >>> from randepi_lab.study.volumes import simulate_cone_scan
    >>> volume = rl.reconstruct_volume(simulate_cone_scan(24, views=16))
    >>> volume.image.shape, volume.status
    ((24, 24, 24), 'converged')
    """

    def __init__(
        self,
        job: Job,
        record: Record,
        whole: Reconstruction | Callable[[], Reconstruction],
        path: Path | None = None,
    ) -> None:
        """If `path` is a file that holds the image, `whole` is called only if needed."""
        self._job, self._record, self._whole, self._path = job, record, whole, path
        self.center, self.sigma, self.status = record["center"], record["sigma"], record["status"]
        self.epochs, self.gap, self.notes = record["epochs"], record["gap"], tuple(record["notes"])
        self.pixel_size, self.angles = job.settings.pixel_size, np.array(record["angles"])
        self.slice_spacing = self.pixel_size * job.settings.aspect
        self.warnings = warnings_in(record)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the image itself, since the file may be gone when it is loaded."""
        return vars(self) | ({"image": self.image} if self._path else {})

    @cached_property
    def image(self) -> Array:
        """The volume, as slices x n x n."""
        return images.read(self._path) if self._path else self.whole.slices()

    @cached_property
    def whole(self) -> Reconstruction:
        """All that was solved for, on the solver's own grid.

        :meta private:
        """
        return self._whole() if callable(self._whole) else self._whole

    def project(self, angles: ArrayLike | None = None) -> Array:
        """Predict the binned views, as the scanner would measure them.

        That is the projection of all that was solved for, which includes any matter outside
        ``image``, plus the air level and the stripes that were found. An output file holds only
        ``image``, so a volume that was opened from a finished one, or that comes from a cluster,
        is first solved again in this process.

        Parameters
        ----------
        angles : array_like, optional
            The angles to predict, in degrees. The default is those of the views that were used.

        Returns
        -------
        ndarray
            The line integrals, as views x binned rows x binned bins. A band gives the rows that
            have the numbers of its slices.

        Raises
        ------
        ValueError
            If the angles are not a list of finite numbers.

        Examples
        --------
        >>> import randepi_lab as rl
        >>> from randepi_lab.study.volumes import simulate_cone_scan
        >>> rl.reconstruct_volume(simulate_cone_scan(24, views=16)).project([10, 20]).shape
        (2, 24, 24)
        """
        wanted = None if angles is None else checked_angles(angles)
        return np.ascontiguousarray(self.whole.project(wanted).swapaxes(1, 2))

    def save(self, path: PathLike) -> None:
        """Write the volume in float32, and its settings and notes beside it as JSON.

        Parameters
        ----------
        path : str or path-like
            An ImageJ TIFF file (.tif, .tiff), an NRRD file (.nrrd), or an HDF5 file (.h5, .hdf5,
            .hdf), which gets the dataset ``image``. The JSON file has the same name with ".json"
            added.

        Raises
        ------
        ValueError
            If the suffix is none of these, if the path cannot be written, or if it is one of the
            scan's own files or holds the output or the checkpoint of another job.

        Examples
        --------
        >>> import os, tempfile
        >>> import randepi_lab as rl
        >>> from randepi_lab.study.volumes import simulate_cone_scan
        >>> volume = rl.reconstruct_volume(simulate_cone_scan(24, views=16))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     volume.save(os.path.join(folder, "volume.tif"))
        ...     sorted(os.listdir(folder))
        ['volume.tif', 'volume.tif.json']
        """
        with claimed(path, self._job.inputs) as store:
            found = store.look(self._job)
            if store.state_part("volume").exists() and not found.records:
                raise ValueError(f"output {store.path} belongs to an unfinished job: name another")
            if found.records and found.records[0]["epochs"] > self.epochs:
                raise ValueError(
                    f"output {store.path} exists, and a volume that has had fewer epochs may not "
                    "replace it"
                )
            self.write(store)

    def write(self, store: Store) -> None:
        """Write into a store that is known to be this job's.

        :meta private:
        """
        job, shape = self._job, tuple(self._record["shape"])
        store.write("volume", job.settings, [self._record], self._runs(), shape, job.readings)

    def _runs(self) -> Iterator[Array]:
        """Yield the image as runs of slices, without loading it whole."""
        if "image" in vars(self):
            yield from self.image[:, None]
        elif self._path:
            yield from (images.read(self._path, k)[None] for k in range(self._record["shape"][0]))
        else:
            yield from self.whole.runs_of_slices()

    def plot(self) -> "Figure":
        """Draw three orthogonal cuts through the middle of the volume, on one grey scale.

        Returns
        -------
        matplotlib.figure.Figure
            The middle slice, and the two vertical cuts through the rotation axis.

        Examples
        --------
        >>> import randepi_lab as rl
        >>> from randepi_lab.study.volumes import simulate_cone_scan
        >>> figure = rl.reconstruct_volume(simulate_cone_scan(24, views=16)).plot()
        >>> [ax.get_title() for ax in figure.axes[:3]]
        ['Slice 11', 'Row 11 of each slice', 'Column 11 of each slice']
        """
        z, y, x = ((side - 1) // 2 for side in self._record["shape"])
        rows, columns = [], []
        for k, image in enumerate(chain.from_iterable(self._runs())):
            rows.append(image[y].copy())
            columns.append(image[:, x].copy())
            if k == z:
                middle = image.copy()
        first = (self._job.settings.slices or [0])[0]
        cuts = {
            f"Slice {first + z}": middle,
            f"Row {y} of each slice": np.array(rows),
            f"Column {x} of each slice": np.array(columns),
        }
        # A few dense voxels must not take up the whole scale.
        white = max(float(np.percentile(cut, 99.7)) for cut in cuts.values()) or 1.0
        figure, axes = display.panels(3, 4.0, 3.6)
        for ax, (title, cut) in zip(axes, cuts.items(), strict=True):
            aspect = 1.0 if ax is axes[0] else self.slice_spacing / self.pixel_size
            display.draw_signal(
                ax, cut, title, bar=ax is axes[-1], vmin=0, vmax=white, aspect=aspect
            )
        return display.finish(figure)

    def _facts(self) -> dict[str, str]:
        return {
            "image": " x ".join(map(str, self._record["shape"])),
            "centre": f"bin {self.center:.1f}",
            "sigma": f"{self.sigma:.3g}",
            "status": display.outcome(self.status, self.epochs) if self.epochs else self.status,
            "notes": " ".join(self.notes),
        }
