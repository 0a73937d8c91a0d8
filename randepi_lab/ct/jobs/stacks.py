"""`Stack`: several reconstructed rows as the user gets them."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from ...support.checks import Array
from ...support.display import Summary
from ..calibration.notes import Note, Record, warnings_in
from ..calibration.sinograms import listing
from ..store import images as files


class Stack(Summary):
    """Several reconstructed detector rows, as `reconstruct` returns them. Print it for a summary.

    Every attribute has one entry for each row, in the order in which the rows were asked for.
    `Slice` explains their meanings and units. A row with no usable reading has the status
    "no_data", and its image, its centre and its sigma are NaN.

    Attributes
    ----------
    image : ndarray
        The images in float32, as rows x side x side. If the rows differ in their field of view,
        the smaller images are padded with zeros. If the stack was written to a file, they are read
        from it on first use. An HDF5 file that is too large for the memory then raises a
        ValueError, and `read_image` still reads it.
    row : ndarray of int
        The 0-based detector rows.
    center : ndarray of float
        Where the rotation axis falls on the detector.
    sigma : ndarray of float
        The root-mean-square residual that the constraint allowed.
    status : list of str
        How the solver ended, or "no_data".
    notes : list of tuple of str
        What was corrected and chosen, and how.

    Examples
    --------
    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> phi = rl.ParallelBeam(24, np.arange(0, 180, 6), bins=32)
    >>> sinogram = (phi @ rl.head_ct(24).ravel()).reshape(phi.sinogram_shape)
    >>> views = np.stack([sinogram, 2 * sinogram], axis=1)  # The axes are views, rows and bins.
    >>> scan = rl.read_scan(views, angles=phi.angles, kind="attenuation")
    >>> stack = rl.reconstruct(scan, row=[0, 1], sigma=0.2)
    >>> stack.image.shape, stack.status
    ((2, 32, 32), ['converged', 'converged'])
    """

    def __init__(self, records: list[Record], images: Array | Path) -> None:
        self.row = np.array([record["row"] for record in records])
        self.center, self.sigma = (
            np.array([record[name] for record in records], float) for name in ("center", "sigma")
        )
        self.status = [record["status"] for record in records]
        self.notes = [tuple(record["notes"]) for record in records]
        self.warnings, self._images = _each_warning_once(records), images

    @cached_property
    def image(self) -> Array:
        """The images, as rows x side x side."""
        return files.read(self._images) if isinstance(self._images, Path) else self._images

    def read_image(self, k: int) -> Array:
        """Return one image, without reading the others from the output file.

        Parameters
        ----------
        k : int
            The image's position in the stack. Its detector row is ``row[k]``.

        Returns
        -------
        ndarray
            The same as ``image[k]``.

        Raises
        ------
        IndexError
            If the stack has no such image.

        Examples
        --------
        >>> import numpy as np
        >>> import randepi_lab as rl
        >>> phi = rl.ParallelBeam(24, np.arange(0, 180, 6), bins=32)
        >>> sinogram = (phi @ rl.head_ct(24).ravel()).reshape(phi.sinogram_shape)
        >>> views = np.stack([sinogram, 2 * sinogram], axis=1)  # The axes are views, rows and bins.
        >>> scan = rl.read_scan(views, angles=phi.angles, kind="attenuation")
        >>> stack = rl.reconstruct(scan, row=[0, 1], sigma=0.2)
        >>> stack.read_image(1).shape
        (32, 32)
        """
        images = self._images
        return files.read(images, k) if isinstance(images, Path) else np.asarray(images[k])

    def _facts(self) -> dict[str, str]:
        facts = {"rows": f"{self.row.size}, from {self.row.min()} to {self.row.max()}"}
        if np.isfinite(self.center).any():
            facts["centre"] = f"bin {np.nanmin(self.center):.1f} to {np.nanmax(self.center):.1f}"
            facts["sigma"] = f"{np.nanmin(self.sigma):.3g} to {np.nanmax(self.sigma):.3g}"
        counts = (f"{self.status.count(status)} {status}" for status in sorted(set(self.status)))
        return facts | {"status": ", ".join(counts)}


def rows_by_text(texts_by_row: Iterable[tuple[int, Iterable[str]]]) -> dict[str, list[int]]:
    """Return each distinct text, with the rows that have it."""
    rows = defaultdict(list)
    for row, texts in texts_by_row:
        for text in texts:
            rows[text].append(row)
    return rows


def _each_warning_once(records: list[Record]) -> list[Note]:
    """Return each code's warning in the words of its first row, and name all its rows."""
    first = {note.code: note for record in reversed(records) for note in warnings_in(record)}
    codes = ((record["row"], dict.fromkeys(record["warning_codes"])) for record in records)
    notes = []
    for code, rows in rows_by_text(codes).items():
        where = f"row{'s' * (len(rows) > 1)} {listing(np.sort(rows))}"
        notes.append(Note(code, f"{first[code].text} ({where})", is_warning=True))
    return notes
