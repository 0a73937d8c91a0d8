"""Finding the data, angles, flats and darks among a file's arrays, and naming their axes."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath

from .angles import ANGLE_NAME
from .formats.stored import Contents, Stored, base_name, group_of
from .frames import AXES, Axes

#: Matches the usual names of an array of flats.
_FLATS = re.compile(r"(data_)?(white|flat|bright)s?(_?fields?)?|open_?beam")
#: Matches the usual names of an array of darks.
_DARKS = re.compile(r"(data_)?darks?(_?fields?)?")
#: Matches the usual names of an array of projections.
SINOGRAM = re.compile(r"sino(gram)?s?|proj(ection)?s?")
#: The names that the standard layouts give to the angles.
STANDARD_ANGLES = ("rotation_angle", "theta", "angles")


def _distinct(contents: Contents, names: list[str]) -> list[str]:
    """Drop names that are links to an array already listed."""
    return list({contents[n].attrs.get("identity", n): n for n in reversed(names)}.values())[::-1]


def find_data(contents: Contents, dataset: str | None) -> str:
    """Return the name of the array that holds the projections, which `dataset` may give.

    The candidates are tried from the most to the least specific: NXtomo, Data Exchange, an NXdata
    signal with angles, a name such as "sinogram", any NXdata signal, and any array but flats and
    darks. The first kind that is present must have exactly one member.
    """
    arrays = [n for n, stored in contents.items() if sum(side > 1 for side in stored.shape) >= 2]
    if dataset is not None:
        names = [n for n in arrays if n == dataset.strip("/").replace(".", "/") or n == dataset]
    else:
        plain = [n for n in arrays if not any(p.fullmatch(base_name(n)) for p in (_FLATS, _DARKS))]
        names = (
            [n for n in plain if base_name(n) == "data" and contents.sibling(n, "image_key")]
            or [n for n in plain if n == "exchange/data"]
            or [n for n in plain if "signal" in contents[n].attrs and _beside_angles(contents, n)]
            or [n for n in plain if SINOGRAM.fullmatch(base_name(n))]
            or [n for n in plain if "signal" in contents[n].attrs]
            or plain
        )
    names = _distinct(contents, names)
    if not arrays:
        raise ValueError("it holds no array of two or three dimensions")
    if len(names) != 1:
        listing = ", ".join(f"{n!r} {contents[n].shape}" for n in (names or arrays)[:12])
        raise ValueError(f"pass dataset= to say which array is the scan: {listing}")
    # Of several links to the data, prefer one that stands beside NXtomo's image_key.
    links = contents.links_to(names[0])
    return next((n for n in links if contents.sibling(n, "image_key")), names[0])


def _beside_angles(contents: Contents, name: str) -> bool:
    """Return whether an array's group holds angles, which tells a scan from a preview or result."""
    beside = [n for n in contents if group_of(n) == group_of(name) and n != name]
    return any(ANGLE_NAME.search(f"{base_name(n)} {contents[n].unit}") for n in beside)


def shared_groups(name: str, data: str) -> int:
    """Count the groups that contain both `name` and the data."""
    return len(set(PurePosixPath(name).parents) & set(PurePosixPath(data).parents))


def _nearest(contents: Contents, data: str, names: list[str], keyword: str) -> str | None:
    """Return the name that shares most of its path with the data. A tie asks for `keyword`."""
    most = max((shared_groups(name, data) for name in names), default=0)
    names = _distinct(contents, [n for n in names if shared_groups(n, data) == most])
    if len(names) > 1:
        raise ValueError(f"pass {keyword}= to choose between {', '.join(map(repr, names))}")
    return names[0] if names else None


def find_angles(contents: Contents, data: str) -> str | None:
    """Return the name of the vector that holds the projections' angles, if there is one.

    A vector as long as an axis of the data is preferred, and among those one with a standard name.
    """
    names = [
        name
        for name, stored in contents.items()
        if ANGLE_NAME.search(base_name(name))
        and not re.search("dark|white|flat", base_name(name))
        and 1 < math.prod(stored.shape) == max(stored.shape)
    ]
    fitting = [n for n in names if math.prod(contents[n].shape) in contents[data].shape]
    standard = [n for n in fitting if base_name(n) in STANDARD_ANGLES]
    return _nearest(contents, data, standard or fitting or names, "angles")


def find_references(contents: Contents, data: str, keyword: str) -> str | None:
    """Return the name of the "flats" or "darks", as `keyword` says, in the group of the data."""
    return _nearest(contents, data, references_among(contents, data, keyword), keyword)


def references_among(names: Iterable[str], data: str, keyword: str) -> list[str]:
    """Return those names in the group of the data that are usual for "flats" or for "darks"."""
    pattern, group = _FLATS if keyword == "flats" else _DARKS, group_of(data)
    return [n for n in names if pattern.fullmatch(base_name(n)) and group_of(n) == group]


def parse_axes(given: str | Sequence[str], shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names in `given`, which must cover all axes, or all that are longer than one."""
    names = re.findall(r"\w+", given) if isinstance(given, str) else list(given)
    valid = sorted(names) in (sorted(AXES), ["bins", "views"])
    if not valid or len(names) not in (len(shape), sum(side > 1 for side in shape)):
        raise ValueError(f"axes must name each axis of {shape} as one of {AXES}, got {given!r}")
    return tuple(names)


def data_axes(
    name: str, stored: Stored, views: int, given: str | Sequence[str] | None, notes: list[str]
) -> Axes:
    """Name each axis of the data, as `given` says or else by matching the number of views."""
    shape = stored.shape
    long_axes = [i for i, side in enumerate(shape) if side > 1]
    if len(long_axes) > 3:
        raise ValueError(f"{name!r} has shape {shape}, and a scan has two or three dimensions")
    if given is not None:
        names = list(parse_axes(given, shape))
    else:
        matches = [i for i in long_axes if shape[i] == views]
        if not matches:
            raise ValueError(f"there are {views} angles, but the data have shape {shape}")
        names = ["rows", "bins"][3 - len(long_axes) :]
        names.insert(long_axes.index(matches[0]), "views")
        # Detector images are stored row by row, but MATLAB users stack them in any order.
        unusual = len(long_axes) == 3 and (names[-1] == "views" or "MATLAB_class" in stored.attrs)
        if len(matches) > 1 or unusual:
            raise ValueError(
                f"{views} angles do not settle the order of the axes of {shape}: "
                f"pass axes=, such as axes={','.join(names)!r}"
            )
        notes.append(f"There are {views} angles, so the axes are taken as {' x '.join(names)}.")
    unused = iter(names)  # The axes of length one get a name only if there is one for every axis.
    axes = tuple(next(unused) if side > 1 or len(names) == len(shape) else None for side in shape)
    if shape[axes.index("views")] != views:
        raise ValueError(f"there are {views} angles, but {shape[axes.index('views')]} views")
    return axes


def reference_axes(
    keyword: str, shape: tuple[int, ...], axes: Axes, data: tuple[int, ...], preferred: Axes | None
) -> Axes:
    """Name the axes of flats or darks of the given `shape`, for data of shape `data` and `axes`.

    The first order that fits is taken: the `preferred` one, that of the data, a stack of frames,
    or a single frame. The last two are tried with and without the axes of length one.
    """
    sides = dict(zip(axes, data, strict=True))
    frame = tuple(axis for axis in axes if axis != "views")
    squeezed = tuple(axis for axis in frame if sides[axis] > 1)
    orders = (preferred or axes, axes, ("views", *frame), frame, ("views", *squeezed), squeezed)
    for order in (order for order in orders if len(order) == len(shape)):
        if all(a == "views" or sides.get(a, 1) == n for a, n in zip(order, shape, strict=True)):
            return order
    # For a single detector row, any vector of the right length is one frame.
    if squeezed == ("bins",) and math.prod(shape) == max(shape, default=0) == sides["bins"]:
        return tuple("bins" if side > 1 else None for side in shape)
    raise ValueError(f"the shape of {keyword}, {shape}, does not suit data of shape {data}")
