"""Which of a file's arrays is which, and which way round they lie."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support import checks
from ..support.checks import Array, check_fits
from .angles import ANGLE_NAME
from .formats import Contents, Stored

AXES = ("views", "rows", "bins")
MAX_SINOGRAM = 1 << 28
_EXCHANGE_AXES = {"theta": "views", "y": "rows", "x": "bins"}
_FLATS = re.compile(r"(data_)?(white|flat|bright)s?(_?fields?)?|open_?beam")
_DARKS = re.compile(r"(data_)?darks?(_?fields?)?")
_SINOGRAM = re.compile(r"sino(gram)?s?|proj(ection)?s?")


@dataclass(frozen=True)
class Frames:
    """Some frames of a stored array. `axes` has None for an axis of length one."""

    name: str
    axes: tuple[str | None, ...]
    picked: Array | None = None

    def length(self, contents: Contents, axis: str) -> int:
        return contents[self.name].shape[self.axes.index(axis)] if axis in self.axes else 1

    def check_size(self, contents: Contents) -> None:
        count = self.length(contents, "views") * self.length(contents, "bins")
        if count > MAX_SINOGRAM:
            raise ValueError(f"one sinogram has {count} values, and the limit is {MAX_SINOGRAM}")
        check_fits(32.0 * count, "one sinogram")

    def read(self, contents: Contents, row: int) -> Array:
        """Return one detector row as frames x bins, and read no other."""
        self.check_size(contents)
        index = tuple(row if a == "rows" else slice(None) if a else 0 for a in self.axes)
        values = checks.real_array(self.name, contents[self.name].read(index), finite=False)
        if "views" in self.axes and self.axes.index("views") > self.axes.index("bins"):
            values = values.T
        return np.atleast_2d(values)[slice(None) if self.picked is None else self.picked]


def leaf(name: str) -> str:
    return name.rpartition("/")[2].lower()


def sibling(contents: Contents, name: str, wanted: str) -> Stored | None:
    return contents.get(name[: len(name) - len(leaf(name))] + wanted)


def _distinct(contents: Contents, names: list[str]) -> list[str]:
    """Drop names that are links to an array already listed."""
    return list({contents[n].attrs.get("identity", n): n for n in reversed(names)}.values())[::-1]


def find_data(contents: Contents, dataset: str | None) -> str:
    arrays = [n for n, stored in contents.items() if sum(side > 1 for side in stored.shape) >= 2]
    if dataset is not None:
        names = [n for n in arrays if n == dataset.strip("/").replace(".", "/") or n == dataset]
    else:
        plain = [n for n in arrays if not (_FLATS.fullmatch(leaf(n)) or _DARKS.fullmatch(leaf(n)))]
        names = (
            [n for n in plain if leaf(n) == "data" and sibling(contents, n, "image_key")]
            or [n for n in plain if n == "exchange/data"]
            or [n for n in plain if _SINOGRAM.fullmatch(leaf(n))]
            or plain
        )
    names = _distinct(contents, names)
    if not arrays:
        raise ValueError("it holds no array of two or three dimensions")
    if len(names) != 1:
        listing = ", ".join(f"{n!r} {contents[n].shape}" for n in (names or arrays)[:12])
        raise ValueError(f"pass dataset= to say which array is the scan: {listing}")
    # Of several links to the data, take one that stands beside the frames' keys.
    identity = contents[names[0]].attrs.get("identity")
    links = [n for n in arrays if identity and contents[n].attrs.get("identity") == identity]
    return next((n for n in links if sibling(contents, n, "image_key")), names[0])


def _nearest(contents: Contents, data: str, names: list[str], keyword: str) -> str | None:
    """Return the candidate that shares most of its path with the data."""

    def shared(name: str) -> int:
        pairs = zip(name.split("/")[:-1], data.split("/")[:-1], strict=False)
        return next((i for i, (a, b) in enumerate([*pairs, ("", "/")]) if a != b))

    names = _distinct(contents, [n for n in names if shared(n) == max(map(shared, names))])
    if len(names) > 1:
        raise ValueError(f"pass {keyword}= to choose between {', '.join(map(repr, names))}")
    return names[0] if names else None


def find_angles(contents: Contents, data: str) -> str | None:
    names = [
        name
        for name, stored in contents.items()
        if ANGLE_NAME.search(leaf(name))
        and not re.search("dark|white|flat", leaf(name))
        and 1 < math.prod(stored.shape) == max(stored.shape)
    ]
    fitting = [n for n in names if math.prod(contents[n].shape) in contents[data].shape]
    standard = [n for n in fitting if leaf(n) in ("rotation_angle", "theta", "angles")]
    return _nearest(contents, data, standard or fitting or names, "angles")


def find_references(contents: Contents, data: str, keyword: str) -> str | None:
    pattern = _FLATS if keyword == "flats" else _DARKS
    folder = data.rpartition("/")[0]
    names = [n for n in contents if pattern.fullmatch(leaf(n)) and n.rpartition("/")[0] == folder]
    return _nearest(contents, data, names, keyword)


def find_fan(contents: Contents, data: str) -> dict[str, float]:
    """Return the distances in a Helsinki-style struct, under `read_scan`'s keywords."""

    def value(name: str) -> float | None:
        stored = sibling(contents, data, f"parameters/{name}")
        return None if stored is None else float(stored.whole().ravel()[0])

    width = value("pixelSizePost") or (value("pixelSize") or 0) * (value("binningPost") or 1)
    found = {
        "source_origin": value("distanceSourceOrigin"),
        "source_detector": value("distanceSourceDetector"),
        "bin_width": width,
    }
    return {key: number for key, number in found.items() if number}


def settle_axes(
    name: str, stored: Stored, views: int, given: str | Sequence[str] | None, notes: list[str]
) -> tuple[str | None, ...]:
    """Name each axis of the data, from the keyword, the file or the number of angles."""
    shape = stored.shape
    long = [i for i, side in enumerate(shape) if side > 1]
    if len(long) > 3:
        raise ValueError(f"{name!r} has shape {shape}, and a scan has two or three dimensions")
    declared = [_EXCHANGE_AXES.get(a, "") for a in re.split("[:,]", stored.attrs.get("axes", ""))]
    if given is not None:
        names = re.findall(r"\w+", given) if isinstance(given, str) else list(given)
        valid = sorted(names) in (sorted(AXES), ["bins", "views"])
        if not valid or len(names) not in (len(shape), len(long)):
            raise ValueError(f"axes must name each axis of {shape} as one of {AXES}, got {given!r}")
    elif sorted(declared) == sorted(AXES) and len(shape) == 3:
        names = declared
    else:
        matches = [i for i in long if shape[i] == views]
        if not matches:
            raise ValueError(f"there are {views} angles, but the data have shape {shape}")
        names = ["rows", "bins"][3 - len(long) :]
        names.insert(long.index(matches[0]), "views")
        # Detector images are stored row by row, but MATLAB users stack them in any order.
        unusual = len(long) == 3 and (names[-1] == "views" or "MATLAB_class" in stored.attrs)
        if len(matches) > 1 or unusual:
            raise ValueError(
                f"{views} angles do not settle the order of the axes of {shape}: "
                f"pass axes=, such as axes={','.join(names)!r}"
            )
        notes.append(f"There are {views} angles, so the axes are taken as {' x '.join(names)}.")
    places = dict(zip(range(len(shape)) if len(names) == len(shape) else long, names, strict=True))
    axes = tuple(places.get(i) for i in range(len(shape)))
    if shape[axes.index("views")] != views:
        raise ValueError(f"there are {views} angles, but {shape[axes.index('views')]} views")
    return axes


def reference_axes(
    keyword: str, shape: tuple[int, ...], axes: tuple[str | None, ...], data: tuple[int, ...]
) -> tuple[str | None, ...]:
    """Name the axes of flats or darks: laid out as the data, frame by frame, or as one frame."""
    sides = dict(zip(axes, data, strict=True))
    frame = tuple(axis for axis in axes if axis != "views")
    bare = tuple(axis for axis in frame if sides[axis] > 1)
    for option in (axes, ("views", *frame), frame, ("views", *bare), bare):
        pairs = zip(option, shape, strict=False)
        if len(option) == len(shape) and all(a == "views" or sides[a] == n for a, n in pairs):
            return option
    if bare == ("bins",) and math.prod(shape) == max(shape, default=0) == sides["bins"]:
        return tuple("bins" if side > 1 else None for side in shape)
    raise ValueError(f"{keyword} have shape {shape}, which does not suit data of shape {data}")
