"""Deciding whether a broken link in an HDF5 file matters to the scan.

Files often link to logs and other entries that were not copied with them. A broken link matters if
the scan would have used its target, because carrying on without it could give a wrong scan.
"""

import re
from collections.abc import Iterable

from . import layout, standards
from .angles import ANGLE_NAME
from .formats.stored import Contents, base_name, group_of

#: Matches the usual names of projections, and of a group that may hold them.
_FRAMES = re.compile(rf"data(_\d+)?|exchange|{layout.SINOGRAM.pattern}")
#: Matches the groups in which Data Exchange keeps the rotation's settings.
_SETTINGS_GROUP = re.compile(r"process(/acquisition(/.*(rotation|setup))?)?")


def _refuse(contents: Contents, names: Iterable[str]) -> None:
    """Raise the error of the first of these broken links, if there is one."""
    for name in names:
        raise ValueError(contents.dangling[name])


def with_broken_links(contents: Contents, problem: str) -> str:
    """Add the file's broken links to a message that something was not found, as a likely cause."""
    return "; ".join([problem, *list(dict.fromkeys(contents.dangling.values()))[:5]])


def check_named(contents: Contents, given: Iterable[object]) -> None:
    """Refuse a broken link that is, or leads to, an array that the user has named."""
    paths = [name.strip("/") + "/" for name in given if isinstance(name, str)]
    _refuse(contents, (n for n in contents.dangling if any(p.startswith(n + "/") for p in paths)))


def check_data(contents: Contents, data: str, chosen: bool) -> None:
    """Refuse a broken link to the image keys, or to frames with a better claim than `data`.

    Nothing has a better claim than an array that the user has `chosen`.
    """
    has_keys = bool(contents.sibling(data, "image_key"))
    places = {group_of(data)} if has_keys else set(map(group_of, contents.links_to(data)))
    keys = ("image_key_control",) if has_keys else ("image_key", "image_key_control")
    _refuse(
        contents, (n for n in contents.dangling if group_of(n) in places and base_name(n) in keys)
    )
    if chosen or has_keys or data == "exchange/data":
        return
    named = layout.SINOGRAM.fullmatch(base_name(data)) or "signal" in contents[data].attrs

    def is_rival(name: str) -> bool:
        standard = name in ("exchange", "exchange/data") or contents.sibling(name, "image_key")
        return bool(standard or not named or group_of(name) == group_of(data))

    _refuse(
        contents, (n for n in contents.dangling if _FRAMES.fullmatch(base_name(n)) and is_rival(n))
    )


def check_angles(contents: Contents, data: str, found: str | None) -> None:
    """Refuse a broken link to angles that would have been preferred to the array `found`."""

    def claim(name: str) -> tuple[bool, bool, int]:
        # NXtomo's angles are often linked from several groups, and any one of those will do.
        if base_name(name) in ("rotation_angle", "sample"):
            return True, True, 0
        return False, base_name(name) in layout.STANDARD_ANGLES, layout.shared_groups(name, data)

    for name in contents.dangling:
        word, entry = base_name(name), data.partition("/")[0] if "/" in data else None
        own = entry is None or name.partition("/")[0] == entry
        angles = ANGLE_NAME.search(word) and not re.search("dark|white|flat", word)
        is_preferred = not found or claim(name) > claim(found)
        if own and is_preferred and (angles or name == f"{entry}/sample"):
            _refuse(contents, [name])
        settings = standards.is_rotation_setting(name) or _SETTINGS_GROUP.fullmatch(name)
        if not found and standards.is_exchange(data) and settings:
            _refuse(contents, [name])


def check_references(contents: Contents, data: str, keyword: str) -> None:
    """Refuse a broken link to "flats" or "darks". Call this if no others were found."""
    _refuse(contents, layout.references_among(contents.dangling, data, keyword))


def check_flat_angles(contents: Contents, flats: str) -> None:
    """Refuse a broken link to the angles by which Data Exchange's flats are interpolated."""
    _refuse(contents, (n for n in contents.dangling if n == group_of(flats) + "theta_white"))
