"""Naming the geometric facts that a file states and that the reconstruction does not use."""

import math
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from ...support.checks import Array
from ..angles import unit_named_in
from ..formats.stored import Contents, Stored, base_name, group_of

#: Matches the name of a fact that is always worth naming: a distance, a pixel size, a centre of
#: rotation or a field of view. sod, sdd and odd are distances between source, object and detector.
_FACT = re.compile(
    r"distance|(pixel|voxel)_?(size|pitch|width)|magnification|field_of_view|rotation_axis|"
    r"cent(er|re)|^resolution$|^camera_z$|(^|_)(sod|sdd|odd|cor)(_|$)|^pitch_"
)
#: Matches the name of a fact that matters only if it is not zero or false.
_DEPARTURE = re.compile(
    r"flip|tilt|half_acquisition|(^|_)(roll|pitch|yaw)$|^rotation_[xyz]$|"
    r"^(polar|azimuthal)_angle$"
)
#: Matches the name of the sample's position, which matters only if it changes between views.
_POSITION = re.compile(r"translation|^(sample_)?[xyz]$|^[xy]_shift$|^data_shift_[xy]$")
#: Matches the groups of NeXus and Data Exchange that describe the path from source to detector.
_ON_THE_PATH = re.compile(r"source|sample|detect|camera|objective|exchange|geometry|setup")
#: At most this many facts are listed, since an instrument may log hundreds of motors.
MOST_FACTS = 20
#: An array of more values than this is not a setting, even one that is repeated for each frame.
MOST_VALUES = 1 << 20
#: How half a turn of the detector about each of NeXus's axes changes the frames. The beam runs
#: along z, and y points up.
_HALF_TURNS = ("upside down", "flipped from left to right", "turned by 180 degrees")


def describe_unused(
    contents: Contents, data: str, used: Collection[str], views: Array | None
) -> list[str]:
    """Return notes that give each unused fact with its value.

    `used` names the arrays that the scan uses. If `data` mixes flats and darks with the views,
    `views` has the indices of the latter.
    """
    facts, notes, skipped = [], [], {link for name in used for link in contents.links_to(name)}
    for name in (*contents, *contents.texts, *contents.dangling):
        if name in skipped or not _describes(name, data):
            continue
        try:
            value = _value(contents, name, views)
        except (OSError, ValueError):
            value = "unreadable"
        if value:
            skipped.update(contents.links_to(name))
            facts.append(f"{'/'.join(name.split('/')[-2:])} = {value}")
    if facts:
        more = f"; and {len(facts) - MOST_FACTS} more" if len(facts) > MOST_FACTS else ""
        listed = "; ".join(facts[:MOST_FACTS])
        notes.append(f"The file states, but the scan does not use: {listed}{more}.")
    if any(re.search("flip|upside down|turned by", fact) for fact in facts):
        notes.append("Frames are read as they are stored, so the volume may be mirrored or turned.")
    return notes


def _describes(name: str, data: str) -> bool:
    """Return whether an array lies where the geometry of `data` would be, not in another scan."""
    top, own = name.partition("/")[0], data.partition("/")[0]
    if group_of(name) in (group_of(data), group_of(data) + "parameters/", ""):
        return True
    shared = own.startswith("exchange") and top in ("measurement", "instrument", "process")
    return (top == own or shared or "/" not in data) and bool(_ON_THE_PATH.search(group_of(name)))


def _value(contents: Contents, name: str, views: Array | None) -> str | None:
    """Return a fact's value with its unit, or None if `name` is no fact worth naming."""
    word, stored = base_name(name), contents.get(name)
    step = stored.attrs.get("transformation_type") if stored else None
    fact, departure = _FACT.search(word), _DEPARTURE.search(word)
    if name in contents.dangling:
        return "a broken link" if fact or departure else None
    if stored is None:
        text = contents.texts[name]() if fact or departure else ""
        return text[:40] if text.lower() not in ("", "false", "0", "full") else None
    moves = _POSITION.search(word) and re.search("sample|exchange", name)
    if not (fact or departure or moves or step in ("rotation", "translation")):
        return None
    if not max(stored.shape, default=1) == math.prod(stored.shape) <= MOST_VALUES:
        return None
    values = stored.whole().real.ravel().astype(float)
    if views is not None and values.size > views[-1]:  # The sample is moved away for the flats.
        values = values[views]
    if not (values := values[np.isfinite(values)]).size:
        return None
    low, high = values.min(), values.max()
    if low == high and not fact and (moves or not low):
        return None
    text = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return f"{text} {stored.unit}".strip() + _direction(stored, low if low == high else np.nan)


def _direction(stored: Stored, amount: float) -> str:
    """Describe the axis of a step in an NXtransformations group, or return "" for other arrays."""
    with suppress(KeyError, ValueError):
        vector = np.array(stored.attrs["vector"].split(":"), float)
        axis = f"({', '.join(f'{x:g}' for x in vector)})"
        if stored.attrs["transformation_type"] != "rotation":
            return f" along {axis}"
        degrees = np.degrees(amount) if unit_named_in(stored.unit) == "radians" else amount
        if np.isclose(abs(degrees), 180) and vector.size == 3 and np.count_nonzero(vector) == 1:
            return f" about {axis}, or {_HALF_TURNS[int(np.argmax(np.abs(vector)))]}"
        return f" about {axis}"
    return ""
