"""The angles and the tilt axis of an electron microscope's tilt series, which is an MRC file.

The program SerialEM writes the direction of the axis into a label in the file's header. It repeats
the label, and lists each frame's tilt angle, in a text file whose name has the added suffix .mdoc.
"""

import re
from pathlib import Path

import numpy as np

from ...support.checks import Array
from ..formats.stored import errors_naming
from .convention import Convention

#: Matches the label that gives the angle in degrees from the frames' columns to the tilt axis.
_AXIS_LABEL = re.compile(r"Tilt axis (?:rotation )?angle *= *([-+]?\d+\.?\d*)", re.IGNORECASE)
#: Matches the like label of Thermo Fisher's software, which need not follow the same convention.
_OTHER_LABEL = re.compile(r"TiltAxisAngle *= *([-+]?\d+\.?\d*)")
#: An axis that leans by less than this many degrees is taken to be aligned with the frames.
ALIGNED_DEGREES = 0.05


def angle_file(path: Path) -> Path | None:
    """Return the file of tilt angles beside an MRC file, if there is one.

    The angles that the program IMOD has refined (.tlt) come before the microscope's (.rawtlt).
    """
    stems = (path.stem, path.name, re.sub("_(pre)?ali$", "", path.stem))
    files = (path.with_name(stem + suffix) for suffix in (".tlt", ".rawtlt") for stem in stems)
    return next((file for file in files if file.is_file()), mdoc_file(path))


def mdoc_file(path: Path) -> Path | None:
    """Return SerialEM's text file for an MRC file, if there is one."""
    files = (path.with_name(f"{stem}.mdoc") for stem in (path.name, path.stem))
    return next((file for file in files if file.is_file()), None)


def _text(mdoc: Path) -> str:
    raw = mdoc.read_bytes()
    return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1", "replace")


def mdoc_angles(mdoc: Path) -> Array:
    """Return the tilt angles in degrees, in the order of the frames' numbers, which are ZValue."""
    parts, angles = re.split(r"\[\s*ZValue\s*=\s*(\d+)\s*\]", _text(mdoc), flags=re.IGNORECASE), []
    for number, section in zip(parts[1::2], parts[2::2], strict=True):
        if not (found := re.search(r"(?im)(?:^|\r)\s*TiltAngle\s*=[ \t]*(\S+)", section)):
            raise ValueError(f"the section with ZValue = {number} has no TiltAngle")
        angles.append((int(number), float(found[1])))
    if not angles or sorted(number for number, _ in angles) != list(range(len(angles))):
        raise ValueError("its sections must have each ZValue from 0 to the last, once")
    return np.array([angle for _, angle in sorted(angles)])


def stated_axes(
    path: Path, labels: str, overruled: bool, notes: list[str]
) -> tuple[tuple[str, ...] | None, Convention]:
    """Return the order of the axes and the convention that a stated tilt axis implies, if any.

    The statement is `overruled` if the user has named the axes.
    """
    text = labels
    if not _AXIS_LABEL.search(labels) and (mdoc := mdoc_file(path)):
        with errors_naming(mdoc):
            text += "\n" + _text(mdoc)
    if not (found := _AXIS_LABEL.search(text) or _OTHER_LABEL.search(text)):
        return None, Convention()
    stated = f"The tilt axis is stated as {(angle := float(found[1])):g} degrees"
    if overruled:
        notes.append(f"{stated}, but the axes that were passed are used.")
        return None, Convention()
    # Aligning a series turns its axis upright, but the label of the raw series is copied along.
    aligned = "transformed" in labels.lower() or re.search(r"[._]ali\b", path.name)
    if aligned or found.re is _OTHER_LABEL:
        why = "the frames may have been turned since" if aligned else "its convention is unknown"
        notes.append(f"{stated}, which is not used, because {why}.")
        notes += [] if aligned else ["The volume may therefore be a mirror image."]
        return None, Convention()
    sideways = 45 < angle % 180 <= 135
    notes.append(f"{stated}, so it runs along the frames' {'rows' if sideways else 'columns'}.")
    if (lean := abs((angle + 45) % 90 - 45)) >= ALIGNED_DEGREES:
        notes.append(f"Its lean of {lean:.3g} degrees is not corrected, so align the series first.")
    # IMOD aligns the frames by turning them back through the angle. We read them as they are, or
    # transposed. Near 90 and 180 degrees that reverses the axis, and so the sense of the tilts.
    convention = Convention(sense=-1 if 45 < angle % 360 <= 225 else 1)
    return ("views", "bins", "rows") if sideways else ("views", "rows", "bins"), convention
