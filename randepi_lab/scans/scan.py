"""`Scan`, which describes a measured scan and says where its readings are stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..support import checks
from ..support.checks import Array
from ..support.display import Summary
from .geometry.convention import Convention
from .rows import RowReader
from .sources import StoredScan


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Scan(StoredScan, Summary):
    """A measured scan: its geometry, and where its readings are stored.

    `read_scan` makes a scan, and `reconstruct` takes one. The readings stay in their files until a
    row is asked for, so a scan may be larger than the memory. Printing a scan shows its geometry
    and everything that was assumed in reading it.

    Attributes
    ----------
    path : pathlib.Path or None
        The file or the folder that holds the scan, or None for an array.
    shape : tuple of int
        The numbers of views (projections), detector rows and bins (elements in a row).
    angles : numpy.ndarray
        The angle of each view in degrees. The array is read-only.
    kind : {"counts", "attenuation"}
        Whether the stored values are detector counts or already line integrals.
    source_origin : float or None
        The distance from the source to the rotation axis, or None for a parallel beam.
    source_detector : float or None
        The distance from the source to the detector, or None for a parallel beam.
    bin_width : float or None
        The width of a detector bin, if it is known.
    bin_height : float or None
        The height of a detector element, which is `bin_width` unless something else is stated.
    central_row : float
        Where the ray at right angles to the axis meets the detector, in this scan's own rows. So
        after a crop, it counts from the first row that was kept.
    length_unit : str or None
        The unit of the two distances and of the element's sides, if it is known.
    notes : tuple of str
        One sentence for each assumption that was made, and for the geometric facts that the file
        states and that are not used.

    See Also
    --------
    read_scan : Open a scan.
    reconstruct : Reconstruct images from a scan.

    Examples
    --------
    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> data = np.zeros((4, 2, 16))
    >>> scan = rl.read_scan(data, angles=[0, 45, 90, 135], kind="attenuation")
    >>> scan.shape
    (4, 2, 16)
    >>> for note in scan.notes:
    ...     print(note)
    There are 4 angles, so the axes are taken as views x rows x bins.
    The angles span 135, so they are taken as degrees.
    """

    angles: Array
    source_origin: float | None
    source_detector: float | None
    bin_width: float | None
    bin_height: float | None
    central_row: float
    length_unit: str | None
    notes: tuple[str, ...]
    # The other fields are internal to the package.
    #: The middle of the detector before any crop, in this scan's own bins.
    middle_bin: float
    convention: Convention = field(default_factory=Convention)
    #: What neither the user nor the file has settled, so that a reconstruction may try otherwise:
    #: "angles" for the range of the angles, and "axes" for which side of a frame is a row.
    assumed: frozenset[str] = frozenset()
    #: The keywords of `read_scan` that the user has passed.
    keywords: frozenset[str] = frozenset()
    #: The notes that a reconstruction is to repeat, by their codes.
    cautions: Mapping[str, str] = field(default_factory=dict)
    #: If the file may count `central_row` from the detector's other end, where it would then be.
    other_central_row: float | None = None
    #: If an NXtomo file's own distances make the beam a fan, the pixel size that it states. Stacks
    #: of formats 1 and 2 took such a file for a parallel beam with bins of this width.
    parallel_width: float | None = None

    def on_its_side(self) -> "Scan":
        """Return the same scan with the rows and the bins of its frames exchanged.

        :meta private:
        """
        data, flat, dark = (s and replace(s, frames=s.frames.transposed()) for s in self.sources)
        assert data is not None
        shape = (self.shape[0], self.shape[2], self.shape[1])
        return replace(
            self,
            shape=shape,
            data_source=data,
            flat_source=flat,
            dark_source=dark,
            mask=None if self.mask is None else self.mask.T,
            bin_width=self.bin_height,
            bin_height=self.bin_width,
            central_row=self.middle_bin,
            middle_bin=self.central_row,
            other_central_row=None,
        )

    def sinogram(self, row: int = 0) -> Array:
        r"""Read one detector row, and return its line integrals.

        Parameters
        ----------
        row : int, default 0
            The detector row, counted from 0.

        Returns
        -------
        numpy.ndarray
            A new float64 array of views x bins, with NaN for each reading that cannot be used.

        Raises
        ------
        ValueError
            If there is no such row, or if a file of the scan is missing, is damaged or has
            changed its shape since the scan was opened.

        Notes
        -----
        A scan of attenuation is returned as it is stored. Counts :math:`I` are converted by the
        Beer-Lambert law, with the mean flat :math:`F` and the mean dark :math:`D`:

        .. math:: p = -\log \frac{I - D}{F - D}.

        Without darks, :math:`D = 0`. Without flats, the outermost bins of each view stand in for
        :math:`F`. Flats from before and after the projections are interpolated. A count becomes
        NaN if it is not finite, is not above the dark level, or comes from an isolated bin that is
        stuck or often fails.

        Examples
        --------
        >>> import numpy as np
        >>> import randepi_lab as rl
        >>> counts = np.array([[900, 500, 300, 700], [800, 100, 400, 600]])
        >>> scan = rl.read_scan(counts, angles=[0, 90], flats=1100, darks=50)
        >>> scan.sinogram().round(2)
        array([[0.21, 0.85, 1.44, 0.48],
               [0.34, 3.04, 1.1 , 0.65]])
        """
        row = checks.integer("row", row, 0, self.shape[1] - 1)
        return RowReader(self, [row]).read(row).sinogram()

    def _facts(self) -> dict[str, str]:
        beam, unit = "parallel", f" {self.length_unit}" if self.length_unit else ""
        if self.source_origin:
            distances = f"{self.source_origin:g}, to detector {self.source_detector:g}{unit}"
            beam = f"fan; source to axis {distances}"
        elif self.bin_width:
            beam += f"; bins of {self.bin_width:g}{unit}"
        if self.bin_height != self.bin_width:
            beam += f"; elements {self.bin_width:g} wide and {self.bin_height:g} high"
        if self.source_origin and self.central_row != (self.shape[1] - 1) / 2:
            beam += f"; central ray at row {self.central_row:g}"
        used = [name for name, s in (("flats", self.flat_source), ("darks", self.dark_source)) if s]
        return {
            "file": self.path.name if self.path else "none",
            "size": "{} views x {} rows x {} bins".format(*self.shape),
            "angles": f"{self.angles.min():.5g} to {self.angles.max():.5g} degrees",
            "beam": beam,
            "values": self.kind + (f", with {' and '.join(used)}" if used else ""),
            "assumed": " ".join(self.notes) or "nothing",
        }
