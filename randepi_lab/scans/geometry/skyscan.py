"""The .log file that a Bruker SkyScan scanner writes beside its frames."""

import math
import re
from typing import ClassVar

import numpy as np

from ...support.checks import Array
from ..formats.tables import plain_characters
from .settings_file import Entries, FinalRefusal, SettingsFile

SUFFIX = ".log"
#: The camera's pitch and the one that the image's pixel size implies agree if they differ by less
#: than this fraction. Older logs round a pixel size near 1 µm to 0.01 µm.
PITCH_TOLERANCE = 0.005
#: The views of a full turn end within this many steps of 360 degrees, since the step need not
#: divide 360 and the last view may or may not repeat the first.
FULL_TURN_STEPS = 2
#: A log gives the step in degrees to three decimals, so it may be wrong by this much.
STEP_ROUNDING = 0.0005
_MICROMETRES_PER_MM = 1000

_STEP, _START = "Rotation Step (deg)", "Scanning Start Angle"
_CAMERA_PIXEL, _BINNING = "Camera Pixel Size (um)", "Camera binning"
_IMAGE_PIXEL, _TRAJECTORY = "Image Pixel Size (um)", "Scanning Trajectory"
#: The offsets, tilts and senses, which are not used because their conventions are unconfirmed.
_UNUSED = (
    *("Image Rotation", "Rotation Direction", "Image crop origin X", "Image crop origin Y"),
    "Reference Intensity",
)
_OPTICAL_AXIS, _CONNECTED = "Optical Axis (line)", "Number of connected scans"


def is_skyscan_log(entries: Entries) -> bool:
    """Return whether a log is a SkyScan's, and not that of some other program."""
    scanner = "".join(entries.get(("system", "scanner"), []))
    return "skyscan" in scanner.lower() or any(key == "rotationstep(deg)" for _, key in entries)


class SkyScanSettings(SettingsFile):
    """The acquisition's part of a log. The reconstruction program appends sections of its own."""

    MAKER = "SkyScan"
    SECTIONS = ("system", "acquisition")
    COUNT, ROWS, COLUMNS = "Number Of Files", "Number Of Rows", "Number Of Columns"
    FIRST = 0
    DISTANCES: ClassVar = {
        "source_origin": "Object to Source (mm)",
        "source_detector": "Camera to Source (mm)",
    }
    ESSENTIAL = (_STEP, _START, _CAMERA_PIXEL, _BINNING, _IMAGE_PIXEL, _TRAJECTORY)

    def frame_patterns(self) -> list[str]:
        stated, own = self.text("Filename Prefix"), plain_characters(self.path.stem)
        if "_rec" in own.lower().removeprefix(stated.lower()):
            prefixes = [stated]  # The log's own name is that of the reconstructed slices.
        else:  # The parts of a connected scan end in ~00, ~01 and so on, and each has its own log.
            prefixes = [own] if re.search(r"~\d+$", own) else [stated, own]
        length = self.text("Filename Index Length")
        digits = rf"\d{{{int(length)}}}" if length.isdecimal() else r"\d{4,}"
        return [f"{re.escape(prefix)}({digits})" for prefix in prefixes if prefix]

    def check_circular(self) -> None:
        if (trajectory := self.text(_TRAJECTORY)).lower() not in ("", "round", "circular"):
            raise FinalRefusal(
                f"{self.path.name} has {_TRAJECTORY}={trajectory}, which is not a circular scan"
            )

    def angles(self, frames: int, notes: list[str]) -> Array:
        count, step = self.whole(self.COUNT), self.positive(_STEP)
        span = (count - 1) * step
        repeats = abs(span - 360) < step / 2
        if frames != count and not (repeats and frames == count - 1):
            raise ValueError(self.describe_count(frames))
        slack = FULL_TURN_STEPS * step + count * STEP_ROUNDING
        if self.text("Use 360 Rotation").lower() == "yes" and abs(span - 360) > slack:
            raise ValueError(
                f"{self.path.name} has Use 360 Rotation=YES, "
                f"but its {count} files and its step span {span:g} degrees"
            )
        notes.append(f"The angles are read from {self.path.name}.")
        if frames < count:
            notes.append(f"{self.describe_count(frames)}, so the one at 360 degrees is missing.")
        elif repeats:
            notes.append("The last frame repeats the first angle, and is kept as a view.")
        return self.number(_START, 0) + step * np.arange(frames)

    def pitch(self, notes: list[str]) -> float:
        """Return the camera's pixel size times its binning, unless the log contradicts that.

        The image's pixel size is the pitch as seen at the rotation axis. Some scanners calibrate
        it apart from the camera's distance, and Bruker's own reconstruction then goes by it.
        """
        binning = re.fullmatch(r"([1-9]\d*) *[x×] *\d+", self.text(_BINNING).lower())
        camera = implied = None
        if binning and self.text(_CAMERA_PIXEL):
            camera = self.positive(_CAMERA_PIXEL) * int(binning[1])
        if not camera or all(map(self.text, (_IMAGE_PIXEL, *self.DISTANCES.values()))):
            origin, detector = map(self.positive, self.DISTANCES.values())
            implied = self.positive(_IMAGE_PIXEL) * detector / origin
        if camera and math.isclose(camera, implied or camera, rel_tol=PITCH_TOLERANCE):
            return camera / _MICROMETRES_PER_MM
        assert implied
        other = f", and not the {camera:.5g} µm of the camera's binned pixels" if camera else ""
        notes.append(f"The pitch is the {implied:.5g} µm that Image Pixel Size implies{other}.")
        return implied / _MICROMETRES_PER_MM

    def aspect(self) -> float:
        """Despite its name, the ratio is the height over the width, as TIGRE and Tomviz take it."""
        keys = [key for key in ("Camera X/Y Ratio", "CameraXYRatio") if self.text(key)]
        return self.positive(keys[0]) if keys else 1.0

    def central_row(self, rows: int) -> float | None:
        """The line is counted in binned rows from the bottom, as the reconstructed slices are."""
        return rows - 1 - line if (line := self.number(_OPTICAL_AXIS, 0)) else None

    def has_width(self, columns: int) -> bool:
        """An offset scan states the columns of one camera position, and its frames join several."""
        stated = self.whole(self.COLUMNS)
        positions = self.number("Number Of Horizontal Offset Positions", 1)
        positions = max(positions, 2 if self.stated(["Camera Offset"]) else 1)
        return (
            columns == stated or (positions - 1) * stated < columns <= positions * stated > stated
        )

    def is_flat_corrected(self) -> bool:
        return bool(self.stated(["Flat Field Correction"]))

    def unused(self) -> list[str]:
        return self.stated(_UNUSED) + [
            f for f in self.stated([_CONNECTED]) if not f.endswith("= 1")
        ]
