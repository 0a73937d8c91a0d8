"""The .pca file of a Phoenix scanner, which GE made and Waygate makes."""

import math
import re
from typing import ClassVar

import numpy as np

from ...support.checks import Array
from ..formats.tables import plain_characters
from .settings_file import FinalRefusal, SettingsFile

SUFFIX = ".pca"
#: The pitch that the voxel's size implies and the detector's own agree within this fraction.
PITCH_TOLERANCE = 0.005
#: The offsets and tilts, which are not used because their signs are unconfirmed.
_UNUSED = ("CalibValue", "DetectorRot", "Tilt")
#: The sections of the modes whose source does not go round one circle.
_OTHER_ORBITS = ("Helixscan", "Trajectory")


class PhoenixSettings(SettingsFile):
    """The settings of the acquisition. Its other sections repeat some keys for calibrations."""

    MAKER = "Phoenix"
    SECTIONS = ("geometry", "ct", "image", "detector")
    COUNT, ROWS, COLUMNS = "NumberImages", "DimY", "DimX"
    FIRST = 1
    DISTANCES: ClassVar = {"source_origin": "FOD", "source_detector": "FDD"}
    ESSENTIAL = ("RotationSector", "VoxelSizeX", "PixelsizeX", "Binning")

    def frame_patterns(self) -> list[str]:
        return [rf"{re.escape(plain_characters(self.path.stem))}[_ ]?(\d{{4,}})"]

    def check_circular(self) -> None:
        for mode in _OTHER_ORBITS:
            if self.entries.get((mode.lower(), "active"), ["0"])[-1] != "0":
                raise FinalRefusal(
                    f"{self.path.name} has [{mode}] active, which is no circular scan"
                )

    def angles(self, frames: int, notes: list[str]) -> Array:
        count = self.counted_views(frames, notes)
        if not (sector := self.number("RotationSector")):
            raise ValueError(f"{self.path.name} has RotationSector=0")
        notes.append(f"The angles are read from {self.path.name}.")
        return np.arange(count) * sector / count

    def pitch(self, notes: list[str]) -> float:
        """Return the voxel's size times the magnification, or else the binned detector's pitch."""
        if self.text("VoxelSizeX"):
            implied = self.positive("VoxelSizeX") * self.positive("FDD") / self.positive("FOD")
            stated = self.number("PixelsizeX", implied)
            return stated if math.isclose(stated, implied, rel_tol=PITCH_TOLERANCE) else implied
        if (binning := self.number("Binning", 0)) not in range(5):
            raise ValueError(f"{self.path.name} has Binning={binning:g}, and states no VoxelSizeX")
        if binning:
            notes.append(f"Binning={binning:g} is taken to mean {2**binning:g} elements in a bin.")
        return float(self.positive("PixelsizeX") * 2**binning)

    def aspect(self) -> float:
        key = "VoxelSize" if self.text("VoxelSizeX") else "Pixelsize"
        return self.ratio(f"{key}Y", f"{key}X")

    def central_row(self, rows: int) -> float | None:
        return self.number("cy") if self.text("cy") else None

    def white_level(self) -> float | None:
        return self.number("FreeRay", 0) or None

    def unused(self) -> list[str]:
        return self.stated(_UNUSED)
