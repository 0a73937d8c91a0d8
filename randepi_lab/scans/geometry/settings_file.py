"""The text file in which a laboratory scanner records a scan, as lines of the form key=value."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar

from ...support.checks import Array
from ..formats.tables import plain_characters, read_text
from .convention import Convention

#: Matches a number with either decimal mark.
NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
#: Matches a number whose mark could also set thousands apart, as in 60,000.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
#: Matches a value which says that an offset, a tilt or a mode is absent.
_ABSENT = re.compile(r"[-+]?0*[.,]?0*|off\b.*|no|false", re.IGNORECASE)


class FinalRefusal(ValueError):
    """A fault whose message needs no advice added, as it has its own or no keyword would help."""


#: All the values that a file gives for each section and key.
Entries = dict[tuple[str, str], list[str]]


def _simplified(name: str) -> str:
    """Return a key without its letter case and blanks, which vary between a maker's programs."""
    return "".join(name.lower().split()).replace("μ", "u")


def read_entries(path: Path) -> Entries:
    """Read a file's keys and values, and skip any other lines.

    `configparser` would refuse a repeated key or keep only its last value. Logs do repeat keys,
    and that matters only if a key that the scan needs has two different values.
    """
    entries, section = defaultdict(list), ""
    for line in map(str.strip, read_text(path).splitlines()):
        if heading := re.fullmatch(r"\[([^]]*)\]\s*([;#].*)?", line):
            section = _simplified(heading[1])
        elif "=" in line:
            key, _, value = line.partition("=")
            entries[section, _simplified(key)].append(value.strip().strip('"'))
    return dict(entries)


class SettingsFile(ABC):
    """One scanner's settings. A value is checked only when it is asked for."""

    #: The maker's name, and its convention or None if no source gives that.
    MAKER: ClassVar[str]
    CONVENTION: ClassVar[Convention | None] = None
    #: The sections that describe the acquisition. Other sections reuse some of their keys.
    SECTIONS: ClassVar[tuple[str, ...]]
    #: The keys for the number of frames, and for a frame's numbers of rows and columns.
    COUNT: ClassVar[str]
    ROWS: ClassVar[str]
    COLUMNS: ClassVar[str]
    #: The number in the name of the first frame.
    FIRST: ClassVar[int]
    #: The keys for the two distances, by `read_scan`'s keywords.
    DISTANCES: ClassVar[dict[str, str]]
    #: The other keys on which two files must agree if they describe the same frames.
    ESSENTIAL: ClassVar[tuple[str, ...]]

    def __init__(self, path: Path, entries: Entries) -> None:
        self.path, self.entries = path, entries
        #: The other files that have been read for this scan.
        self.companions = list[Path]()
        self._values = defaultdict[str, list[str]](list)
        for (section, key), values in entries.items():
            if section in self.SECTIONS:
                self._values[key] += values

    @abstractmethod
    def frame_patterns(self) -> list[str]:
        """Return patterns for a frame's name, the likeliest first. Group 1 is its number."""

    @abstractmethod
    def check_circular(self) -> None:
        """Raise a ValueError unless the source goes round the object on one circle."""

    @abstractmethod
    def angles(self, frames: int, notes: list[str]) -> Array:
        """Return the angles in degrees of the first of so many frames, or refuse their number."""

    @abstractmethod
    def pitch(self, notes: list[str]) -> float:
        """Return the distance between neighbouring pixels in a row of the detector."""

    @abstractmethod
    def aspect(self) -> float:
        """Return the height of a detector element over its width."""

    @abstractmethod
    def central_row(self, rows: int) -> float | None:
        """Return the 0-based row, of so many, that the ray at right angles to the axis meets."""

    @abstractmethod
    def unused(self) -> list[str]:
        """Return each geometric fact that the scan does not use, as "key = value"."""

    def has_width(self, columns: int) -> bool:
        """Return whether the scanner's own frames may have this many columns."""
        return columns == self.whole(self.COLUMNS)

    def unit(self) -> str:
        """Return the unit of the distances and the pitch."""
        return "mm"

    def frame_folder(self) -> Path:
        return self.path.parent

    def is_flat_corrected(self) -> bool:
        """Return whether the scanner has already divided the frames by a flat."""
        return True

    def white_level(self) -> float | None:
        """Return the value that air has in the corrected frames, if it is stated."""
        return None

    def frames_among(self, files: Sequence[Path]) -> dict[Path, int]:
        """Return the files that are this scan's frames, each with its number."""
        folder = self.frame_folder()
        names = {file: plain_characters(file.stem) for file in files if file.parent == folder}
        for pattern in self.frame_patterns():
            matches = {file: re.fullmatch(pattern, name, re.I) for file, name in names.items()}
            if numbers := {file: int(match[1]) for file, match in matches.items() if match}:
                return numbers
        return {}

    def disagreement(self, other: "SettingsFile") -> str | None:
        """Return a key that matters to the scan and has another value in `other`, if any has."""
        keys = (self.COUNT, self.COLUMNS, *self.DISTANCES.values(), *self.ESSENTIAL)
        return next((key for key in keys if self.text(key) != other.text(key)), None)

    def text(self, key: str) -> str:
        """Return a key's value, or "" if it has none."""
        first, *others = dict.fromkeys(self._values.get(_simplified(key), [""]))
        if others:
            raise ValueError(f"{self.path.name} gives {key} twice, as {first!r} and {others[0]!r}")
        return first

    def number(self, key: str, default: float | None = None) -> float:
        """Return a key's value as a number. Without a `default`, the key must be present."""
        if not (text := self.text(key)):
            if default is None:
                raise ValueError(f"{self.path.name} does not state {key}")
            return default
        if not NUMBER.fullmatch(text) or abs(value := float(text.replace(",", "."))) > 1e300:
            raise ValueError(f"{self.path.name} has {key}={text}, which is not a plain number")
        grouped, marks = _GROUPED.fullmatch(text), self._decimal_marks()
        if grouped and marks and grouped[1] not in marks:
            raise ValueError(
                f"{self.path.name} has {key}={text}, but other numbers have another decimal mark"
            )
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise ValueError(f"{self.path.name} has {key}={self.text(key)}, which is not positive")
        return value

    def ratio(self, key: str, other: str) -> float:
        """Return one positive value over another, or 1 unless both are stated."""
        return (
            self.positive(key) / self.positive(other)
            if self.text(key) and self.text(other)
            else 1.0
        )

    def whole(self, key: str) -> int:
        """Return a key's value as a positive whole number."""
        value = self.positive(key)
        if value % 1 or _GROUPED.fullmatch(self.text(key)):
            raise ValueError(f"{self.path.name} has {key}={self.text(key)}, which is no count")
        return int(value)

    def stated(self, keys: Iterable[str]) -> list[str]:
        """Return "key = value" for each of the keys whose value is not missing, zero or off."""
        values = {key: self._values.get(_simplified(key), [""])[-1] for key in keys}
        return [f"{key} = {text}" for key, text in values.items() if not _ABSENT.fullmatch(text)]

    def counted_views(self, frames: int, notes: list[str]) -> int:
        """Return the stated count. The scanner may take one more frame at the end, uncounted."""
        if frames - (count := self.whole(self.COUNT)) not in (0, 1):
            raise ValueError(self.describe_count(frames))
        if frames > count:
            notes.append(f"{self.describe_count(frames)}, so the last is left out.")
        return count

    def describe_count(self, frames: int) -> str:
        """Say that the number of frames is not the stated one."""
        stated = f"{self.COUNT}={self.text(self.COUNT)}"
        return f"{self.path.name} has {stated}, but there are {frames} frames"

    def _decimal_marks(self) -> set[str]:
        """Return the marks that the file uses in numbers where they cannot set thousands apart."""
        texts = (text for values in self._values.values() for text in values)
        certain = (
            text for text in texts if NUMBER.fullmatch(text) and not _GROUPED.fullmatch(text)
        )
        return set("".join(certain)) & set(".,")
