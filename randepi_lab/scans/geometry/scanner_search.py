"""Finding the scanner's settings file that describes a folder's frames."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import nikon, phoenix, skyscan
from .settings_file import FinalRefusal, SettingsFile, read_entries

#: A scanner's log has a few kilobytes, so a log of over 1 MiB is not even opened.
MOST_LOG_BYTES = 1 << 20
_KINDS: dict[str, type[SettingsFile]] = {
    **dict.fromkeys(nikon.SUFFIXES, nikon.NikonSettings),
    skyscan.SUFFIX: skyscan.SkyScanSettings,
    phoenix.SUFFIX: phoenix.PhoenixSettings,
}
#: The suffixes under which other scanners, and the programs of these, keep their settings.
_OTHER_SUFFIXES = (
    ".xml",
    ".ini",
    ".cfg",
    ".conf",
    ".par",
    ".prm",
    ".pcr",
    ".json",
    ".yaml",
    ".toml",
)
#: Matches the name of a text file that holds settings.
_SETTINGS_TEXT = re.compile(r".*(settings|param|geometry|config).*\.txt", re.IGNORECASE)


def is_settings_file(path: Path) -> bool:
    """Return whether a file holds a scanner's settings. A log has to show it by its content."""
    if path.suffix.lower() in (*nikon.SUFFIXES, phoenix.SUFFIX):
        return path.is_file()
    with suppress(OSError, ValueError):
        if path.suffix.lower() == skyscan.SUFFIX and path.stat().st_size <= MOST_LOG_BYTES:
            return path.is_file() and skyscan.is_skyscan_log(read_entries(path))
    return False


def named_settings(given: Any) -> Path | None:
    """Return the path that the user has given, if it is that of a settings file."""
    if not isinstance(given, str | os.PathLike):
        return None
    return path if is_settings_file(path := Path(given).expanduser().absolute()) else None


def may_hold_settings(path: Path) -> bool:
    """Return whether a file looks like the settings of any scanner, even one that is not read."""
    named = path.suffix.lower() in _OTHER_SUFFIXES or _SETTINGS_TEXT.fullmatch(path.name)
    return bool(named and path.is_file()) or is_settings_file(path)


def files_beside(files: Sequence[Path], given: Any) -> list[Path]:
    """Return the files in the frames' folders, and in the folder that the user gave."""
    places = {file.parent for file in files}
    if isinstance(given, str | os.PathLike) and (path := Path(given).expanduser()).is_dir():
        places.add(path.absolute())
    found = list[Path]()
    for place in places:
        with suppress(OSError):  # Listed frames may lie in a folder that cannot be listed.
            found += [file for file in place.iterdir() if not file.name.startswith(".")]
    # A reconstruction's copy of the settings has a longer name than the original.
    return sorted(found, key=lambda file: (len(file.name), file))


def read_settings(path: Path) -> SettingsFile:
    kind = _KINDS[path.suffix.lower()]
    try:
        entries = read_entries(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path.name} cannot be read as text") from error
    if not any(section in kind.SECTIONS for section, _ in entries):
        raise ValueError(f"{path.name} has no settings under [{kind.SECTIONS[0]}]")
    return kind(path, entries)


def choose(paths: Sequence[Path], files: Sequence[Path]) -> tuple[SettingsFile, dict[Path, int]]:
    """Return the settings that describe some of the `files`, and those frames with their numbers.

    Several settings files may describe the same frames, as long as they agree.
    """
    pairs = ((settings, settings.frames_among(files)) for settings in map(read_settings, paths))
    if not (matching := [(settings, frames) for settings, frames in pairs if frames]):
        raise ValueError(f"no image has the name that {paths[0].name} gives to the projections")
    first, frames = matching[0]
    for other, own in matching[1:]:
        both = f"{first.path.name} and {other.path.name}"
        if own != frames:
            raise FinalRefusal(
                f"{both} describe different scans, or parts of a connected scan, "
                "so pass one of those files as the path"
            )
        if key := first.disagreement(other):
            raise FinalRefusal(f"{both} disagree on {key}, so pass one of those files as the path")
    return first, frames
