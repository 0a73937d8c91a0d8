"""What a scanner's settings file supplies to `read_scan`, and what happens if it does not fit.

Without angles from the user, the scan depends on the file, so any fault in it is an error. With
them, the frames can be read like those of any other folder, so a fault only gives a note.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...support.checks import Array
from ...support.inputs import Inputs
from .. import folders
from ..formats.stored import Stored, errors_naming
from . import scanner_search
from .lengths import StatedLengths
from .settings_file import FinalRefusal, SettingsFile

#: Matches the end of the name of a table that a scanner writes. Such a table is not the user's list
#: of angles, even if the sample is called "triangle".
_SCANNER_TABLE = re.compile(r"_(ctdata|ts|2dtransform)$", re.IGNORECASE)
#: A note names at most this many files.
MOST_NAMED = 8


class ScannerFolder:
    """The image files that a path names, with the settings of the scanner that took them.

    If no settings file describes them, `settings`, `by_role` and `angles` are None.
    """

    def __init__(self, given: Any, has_angles: bool, notes: list[str]) -> None:
        """Find the files. `has_angles` says whether the user has passed the angles."""
        self.notes, self.has_angles, self.inputs = notes, has_angles, Inputs()
        self.settings: SettingsFile | None = None
        self.by_role: folders.FilesByRole | None = None
        self.angles: Array | None = None
        if named := scanner_search.named_settings(given):
            with errors_naming(named):
                given = scanner_search.read_settings(named).frame_folder()
        self.files = files = folders.files_named(given) or []
        single = [Path(given).expanduser()] if isinstance(given, str | os.PathLike) else []
        nearby = scanner_search.files_beside(files or single, given)
        beside = list(filter(scanner_search.is_settings_file, nearby))
        if named or (beside and len(files) > 1):
            self._read(named, beside, folders.is_path_list(given))
        # A single file may share its folder with anything, so there only known settings count.
        found = filter(scanner_search.may_hold_settings, nearby) if len(files) > 1 else beside
        if unused := [
            file.name for file in found if not self.settings or file != self.settings.path
        ]:
            more = f" and {len(unused) - MOST_NAMED} more" * (len(unused) > MOST_NAMED)
            listed = ", ".join(unused[:MOST_NAMED]) + more
            notes.append(f"These settings lie beside the frames, and are not used: {listed}.")

    def _read(self, named: Path | None, beside: list[Path], listed: bool) -> None:
        """Read the settings file that the user has named, or else the one that fits the frames."""
        files, paths = self.files, [named] if named else []
        self.inputs = Inputs((*paths, *beside))
        folder = (paths or beside)[0].parent
        if table := folders.angle_file_among(files, folder):
            self.has_angles |= not _SCANNER_TABLE.search(table.stem)
        with errors_naming(named or folder):
            if named:  # There is nothing else to read if it names no frames.
                chosen = scanner_search.choose(paths, files)
            with self._or_note("The scanner's settings are not used", "angles= and the lengths"):
                settings, numbers = chosen if named else scanner_search.choose(beside, files)
                self._take_frames(settings, numbers, files, listed)

    @contextmanager
    def _or_note(self, consequence: str, keywords: str) -> Iterator[None]:
        """Note a fault if the user has given the angles, and otherwise say what to pass instead."""
        try:
            yield
        except ValueError as error:
            if self.has_angles:
                self.notes.append(f"{consequence}: {error}.")
            elif isinstance(error, FinalRefusal):
                raise
            else:
                raise ValueError(f"{error}; correct that, or pass {keywords}") from error

    def _take_frames(
        self, settings: SettingsFile, numbers: dict[Path, int], files: Sequence[Path], listed: bool
    ) -> None:
        """Separate the scan's frames from the other images, and find their angles."""
        frames = sorted(numbers, key=numbers.__getitem__)
        if self.has_angles and len(frames) < 2:
            raise ValueError(f"{settings.path.name} describes only {frames[0].name}")
        others = [file for file in files if file not in numbers]
        references = folders.references_among(others, frames[0])
        marked = {file for group in references.values() for file in group}
        ignored = [file for file in others if file not in marked]
        if self.has_angles and listed:  # The user's angles belong to the list as it is.
            if ignored:
                raise ValueError(f"{settings.path.name} does not describe {ignored[0].name}")
            frames = [file for file in files if file in numbers]
        self.by_role = folders.FilesByRole(frames, references, ignored)
        settings.check_circular()
        if not self.has_angles:
            for one, other in pairwise(frames):
                if numbers[other] != numbers[one] + 1:
                    raise ValueError(f"{other.name} is not the frame that follows {one.name}")
            if len(set(files)) < len(files):
                raise ValueError("a file is listed twice")
            if numbers[frames[0]] > settings.FIRST:
                raise ValueError(f"the frames before {frames[0].name} are missing")
            self.angles = settings.angles(len(frames), self.notes)
            self.inputs |= Inputs(tuple(settings.companions))
            del frames[self.angles.size :]
            if references and settings.is_flat_corrected():
                self.by_role.references = {}
                self.notes.append(
                    "The scanner has already corrected the frames, so the flats and darks beside "
                    "them are not used. Pass flats= and darks= to use them."
                )
        elif settings.text(settings.COUNT) and settings.whole(settings.COUNT) != len(frames):
            self.notes.append(f"{settings.describe_count(len(frames))}.")
        self.settings = settings

    def states_axes(self, stored: Stored) -> bool:
        """Return whether the frames are upright, as the scanner writes them.

        Frames of another width that come with the user's angles may have been turned since.
        """
        if not (self.settings and self.has_angles):
            return self.settings is not None
        with suppress(ValueError):
            return self.settings.has_width(stored.shape[-1])
        return False

    def holds_counts(self, stored: Stored) -> bool:
        """Return whether the frames are the scanner's own counts, which are whole numbers."""
        corner = (0, slice(0, 1), slice(0, 1))
        return self.settings is not None and stored.read(corner).dtype.kind in "iu"

    def white_level(self) -> float | None:
        """Return the stated value of air, unless the user's angles suggest processed frames."""
        if not self.settings or self.has_angles:
            return None
        with self._or_note("The white level is not used", "flats="):
            if level := self.settings.white_level():
                self.notes.append(f"The frames are flat-corrected, with air at {level:g}.")
        return level

    def lengths(self, given: dict[str, Any], rows: int, bins: int) -> StatedLengths:
        """Return the file's lengths for the keywords that are None in `given`."""
        if not (settings := self.settings):
            return StatedLengths()
        found, name = StatedLengths(), settings.path.name
        wanted = [keyword for keyword, value in given.items() if value is None]
        if self.has_angles and wanted == list(settings.DISTANCES):
            self.notes.append(
                f"With angles=, bin_width= alone asks for a parallel beam, so the distances in "
                f"{name} are not used."
            )
        elif wanted:
            keywords = " and ".join(f"{keyword}=" for keyword in wanted)
            with self._or_note(f"The lengths in {name} are not used", keywords):
                found = self._read_lengths(settings, wanted, bins)
                self.notes.append(f"The cone beam's {', '.join(wanted)} and unit are from {name}.")
        with self._or_note(f"The detector's shape in {name} is not used", "angles="):
            found.aspect = settings.aspect()
            if (stated := settings.number(settings.ROWS, rows)) == rows:
                found.central_row = settings.central_row(rows)
            else:
                self.notes.append(
                    f"{name} has {settings.ROWS}={stated:g}, but the frames have {rows} rows, so "
                    "the central ray may not meet their middle: pass central_row= if it does not."
                )
        if facts := settings.unused():
            self.notes.append(f"{name} states, but the scan does not use: {'; '.join(facts)}.")
        return found

    def _read_lengths(self, settings: SettingsFile, wanted: list[str], bins: int) -> StatedLengths:
        """Read some of the lengths, after checking that the frames have the stated size."""
        name, distances = settings.path.name, settings.DISTANCES
        lengths = {k: settings.positive(key) for k, key in distances.items() if k in wanted}
        if len(lengths) == 2 and lengths["source_detector"] < lengths["source_origin"]:
            raise ValueError(f"{name} puts the detector nearer to the source than the object")
        if "bin_width" in wanted:
            lengths["bin_width"] = pitch = settings.pitch(self.notes)
            if not settings.has_width(bins):
                columns = settings.whole(settings.COLUMNS)
                raise ValueError(
                    f"{name} has {settings.COLUMNS}={columns}, but the frames have {bins} columns, "
                    f"so bin_width is {pitch:g} if they were cropped, and "
                    f"{pitch * columns / bins:g} if they were binned"
                )
        return StatedLengths(lengths, settings.unit())
