"""Everything that decides a scan's images, besides its readings."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

from ...scans.scan import Scan
from ...support.checks import Array
from ..projectors.fan import FanGeometry
from ..projectors.interface import Geometry
from ..projectors.parallel import ParallelGeometry


@dataclass(frozen=True)
class Settings:
    """What a worker needs to reconstruct a row. Output files store the fields by these names."""

    # The checked options of `reconstruct`.
    binning: int
    views: tuple[int, ...]
    #: One centre for all the rows, or one for each.
    center: float | tuple[float, ...] | None
    sigma: float | None
    tol: float
    max_epochs: int
    seed: int
    rings: bool
    corrections: bool

    # The name of the scan's file, and the facts that `Scan` holds.
    scan: str | None
    kind: str
    angles: Array
    source_origin: float | None
    source_detector: float | None
    bin_width: float | None
    length_unit: str | None
    has_flats: bool

    # Each of the rest is None in the usual case, and a job's identity then leaves it out.
    #: The user's factor on the angles, and the factor and the mirroring of the maker's convention.
    sense: int | None = None
    makers_sense: int | None = None
    mirrored: bool | None = None
    bin_height: float | None = None
    central_row: float | None = None
    #: The middle of the detector before its crop.
    middle_bin: float | None = None
    #: A hash of the scan's mask.
    mask: str | None = None
    #: The first slice of a band, and the one after its last.
    slices: tuple[int, int] | None = None

    @classmethod
    def of(cls, scan: Scan, **options: Any) -> "Settings":
        """Join the options of `reconstruct` with the facts of a scan."""
        names = ("kind", "angles", "source_origin", "source_detector", "bin_width", "length_unit")
        facts = {name: getattr(scan, name) for name in names}
        name = scan.path.name if scan.path else None
        _, rows, bins = scan.shape
        unusual = {
            "makers_sense": (scan.convention.sense, 1),
            "mirrored": (scan.convention.mirrored, False),
            "bin_height": (scan.bin_height, scan.bin_width),
            "central_row": (scan.central_row, (rows - 1) / 2),
            "middle_bin": (scan.middle_bin, (bins - 1) / 2),
        }
        facts |= {key: value for key, (value, usual) in unusual.items() if value != usual}
        if scan.mask is not None:
            facts["mask"] = hashlib.sha256(scan.mask.tobytes()).hexdigest()
        return cls(**options, **facts, scan=name, has_flats=scan.flat_source is not None)

    @property
    def pixel_size(self) -> float:
        """The width of a pixel: that of a binned bin, scaled back to the rotation axis."""
        magnification = (self.source_detector or 1.0) / (self.source_origin or 1.0)
        return self.binning * (self.bin_width or 1.0) / magnification

    @property
    def aspect(self) -> float:
        """The height of a detector element over its width, and so that of a voxel."""
        return self.bin_height / self.bin_width if self.bin_height and self.bin_width else 1.0

    def geometry(self, bins: int) -> Geometry:
        """Return the scan's geometry, unbinned, with its axis in the middle of the detector."""
        middle = (
            (bins - 1) / 2 if self.middle_bin is None else min(max(self.middle_bin, 0), bins - 1)
        )
        if self.source_detector and self.bin_width:
            return FanGeometry(bins, bins, middle, self.source_detector / self.bin_width)
        return ParallelGeometry(bins, bins, middle)

    def describe(self) -> dict[str, Any]:
        """Return the settings as JSON values."""
        center = list(self.center) if isinstance(self.center, tuple) else self.center
        lists = {"views": list(self.views), "angles": self.angles.tolist(), "center": center}
        return asdict(self) | lists | {"pixel_size": self.pixel_size}
