"""The .xtekct file of a Nikon (X-Tek) scanner, and the list of measured angles beside it."""

import re
from pathlib import Path
from typing import ClassVar

import numpy as np

from ...support.checks import Array
from ..formats.tables import is_index, plain_characters, read_text
from .convention import Convention
from .lengths import unit_symbol
from .settings_file import NUMBER, FinalRefusal, SettingsFile

#: The suffix of the settings of a helical scan, which is recognised only to be refused.
HELIX_SUFFIX = ".xtekhelixct"
SUFFIXES = (".xtekct", HELIX_SUFFIX)
#: An axis that is tilted towards the source by more than this many degrees is no misalignment, but
#: laminography, in which the source's circle does not lie in the object's plane.
MOST_TILT = 5.0
#: Matches a line that has a projection's number and then its angle, such as "12: 005.716".
_ANGLE_LINE = re.compile(rf"(\d+)(?:\s*[:;]\s*|\s+)({NUMBER.pattern})(?:[\s;].*)?")
#: The offsets and tilts, which are not used because their signs are unconfirmed.
_UNUSED = (
    *("CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX", "ObjectOffsetY"),
    *("ObjectRoll", "ObjectTilt", "DetectorOffsetX"),
)


class NikonSettings(SettingsFile):
    """The settings that Nikon's scanners write for their reconstruction program."""

    MAKER = "Nikon"
    # CIL's reader puts a frame's origin at the top right as seen from the source, and turns the
    # object clockwise as seen from above.
    CONVENTION = Convention(sense=-1, mirrored=True)
    SECTIONS = ("xtekct", "xtekhelixct")
    COUNT, ROWS, COLUMNS = "Projections", "DetectorPixelsY", "DetectorPixelsX"
    FIRST = 1
    DISTANCES: ClassVar = {"source_origin": "SrcToObject", "source_detector": "SrcToDetector"}
    ESSENTIAL = ("DetectorPixelSizeX", "Units", "InitialAngle", "AngularStep", "WhiteLevel")

    def _names(self) -> list[str]:
        """Return the scan's stated name, and the file's own in case all files were renamed."""
        return [name for name in (self.text("Name"), plain_characters(self.path.stem)) if name]

    def frame_patterns(self) -> list[str]:
        stated = self.text("InputSeparator")
        separator = re.escape(stated) if stated else "[_ ]?"
        return [rf"{re.escape(name)}{separator}(\d+)" for name in self._names()]

    def frame_folder(self) -> Path:
        inner = self.path.parent / self.text("InputFolderName").replace("\\", "/")
        return inner if inner.is_dir() else self.path.parent

    def check_circular(self) -> None:
        if self.path.suffix.lower() == HELIX_SUFFIX:
            raise FinalRefusal(f"{self.path.name} describes a helical scan, not a circular one")
        if abs(tilt := self.number("ObjectTilt", 0)) > MOST_TILT:
            raise FinalRefusal(
                f"{self.path.name} has ObjectTilt={tilt:g}, which is laminography, "
                "not a circular scan about an upright axis"
            )

    def angles(self, frames: int, notes: list[str]) -> Array:
        count = self.counted_views(frames, notes)
        if not (file := self._angle_file()):
            if not (step := self.number("AngularStep")):
                raise ValueError(f"{self.path.name} has AngularStep=0")
            notes.append(f"The angles are read from {self.path.name}.")
            return self.number("InitialAngle", 0) + step * np.arange(count)
        self.companions.append(file)
        if (measured := _measured_angles(file)).size - count not in (0, 1):
            raise ValueError(f"{file.name} lists {measured.size} angles for {count} projections")
        measured = np.unwrap(measured[:count], period=360)
        notes.append(f"The angles are read from {file.name}.")
        step = abs(self.number("AngularStep", 0))
        departure = np.abs(np.abs(measured - measured[0]) - step * np.arange(count)).max()
        if 0 < step < departure:
            notes.append(f"They depart from steps of {step:g} by up to {departure:.3g} degrees.")
        return measured

    def _angle_file(self) -> Path | None:
        """Return the list of measured angles. Older scanners put no name before _ctdata.txt."""
        names = [name + end for end in ("_ctdata.txt", ".ang") for name in self._names()]
        files = {plain_characters(file.name).lower(): file for file in self.path.parent.iterdir()}
        return next((files[n.lower()] for n in (*names, "_ctdata.txt") if n.lower() in files), None)

    def pitch(self, notes: list[str]) -> float:
        return self.positive("DetectorPixelSizeX")

    def aspect(self) -> float:
        return self.ratio("DetectorPixelSizeY", "DetectorPixelSizeX")

    def central_row(self, rows: int) -> float | None:
        """The offset is a length, by which the detector is raised. Row 0 is at the top."""
        if not (offset := self.number("DetectorOffsetY", 0)):
            return None
        return (rows - 1) / 2 + offset / (self.positive("DetectorPixelSizeX") * self.aspect())

    def unit(self) -> str:
        if not (symbol := unit_symbol(stated := self.text("Units") or "mm")):
            raise ValueError(f"{self.path.name} has Units={stated}, which is no known unit")
        return symbol

    def white_level(self) -> float | None:
        return self.positive("WhiteLevel") if self.text("WhiteLevel") else None

    def unused(self) -> list[str]:
        return self.stated((*_UNUSED, "InitialAngle") if self.companions else _UNUSED)


def _measured_angles(path: Path) -> Array:
    """Return the second column of a .ang or _ctdata.txt file, whose first numbers the lines."""
    try:
        lines = [line.strip() for line in read_text(path).splitlines()]
    except ValueError as error:
        raise ValueError(f"{path.name} cannot be read as text") from error
    # The exposure's settings may stand above the columns' headings, and they are numbers too.
    start = next((k + 1 for k, line in enumerate(lines) if "angle" in line.lower()), 0)
    rows = []
    for number, line in enumerate(lines[start:], start + 1):
        if match := _ANGLE_LINE.fullmatch(line):
            rows.append((int(match[1]), float(match[2].replace(",", "."))))
        elif line[:1].isdigit():
            raise ValueError(f"line {number} of {path.name} is not a number and an angle: {line!r}")
    indices, angles = np.reshape(rows, (-1, 2)).T
    if not is_index(indices):
        raise ValueError(f"{path.name} does not list the projections' angles in order, one a line")
    return np.asarray(angles)
