"""The lengths that set a scan's beam and scale, from the file and from the user's keywords."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...support import checks
from ..formats.stored import Contents, base_name, group_of

#: Each unit of length, with a pattern for the ways in which files spell it in lower case.
LENGTH_UNITS = {
    "m": "m|met(er|re)s?",
    "cm": "cm|centimet(er|re)s?",
    "mm": "mm|millimet(er|re)s?",
    "µm": "[uµμ]m|microns?|micromet(er|re)s?",
    "nm": "nm|nanomet(er|re)s?",
    "Å": "å|a|[aå]ngstr[oö]ms?",
}
#: Each unit in ångströms. These are whole numbers, so that conversions round little.
_SIZES = {"m": 10**10, "cm": 10**8, "mm": 10**7, "µm": 10**4, "nm": 10, "Å": 1}
MILLIMETRES = {unit: size / _SIZES["mm"] for unit, size in _SIZES.items()}
#: A source is near enough to matter if parallel rays would misplace a point by this many bins.
FAN_SHIFT = 0.5
#: It also matters if it magnifies by this much, which is more than at a synchrotron's beamline.
FAN_MAGNIFICATION = 1.1


@dataclass
class StatedLengths:
    """Lengths from a file, under `read_scan`'s keywords, and the names of their arrays."""

    lengths: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    arrays: list[str] = field(default_factory=list)
    #: The height of a detector element over its width.
    aspect: float = 1.0
    central_row: float | None = None


def unit_symbol(text: str) -> str | None:
    """Return the symbol of the unit of length that `text` spells, or None."""
    spelt = text.strip().lower()
    return next((unit for unit, forms in LENGTH_UNITS.items() if re.fullmatch(forms, spelt)), None)


def find_lengths(
    contents: Contents,
    data: str,
    bins: int,
    given: dict[str, Any],
    unit: str | None,
    scanner: StatedLengths,
) -> tuple[dict[str, Any], list[str]]:
    """Return the lengths and their unit under the names of `Scan`'s fields, and the arrays used.

    The result also has the file's "aspect" and "central_row", which the caller is to take out.
    `given` has the user's source_origin, source_detector and bin_width, or None for each. Each
    length that the user gives replaces the file's. The file's unit applies as long as any of its
    lengths is kept. `scanner` has the lengths from a scanner's settings file, if there is one.
    """
    wants_fan = bool(given["source_origin"] or given["source_detector"])
    stated = scanner if scanner.lengths else _helsinki_fan(contents, data)
    if not stated.lengths:
        fan = _nxtomo_fan(contents, data, unit if wants_fan else None)
        # A bin width without distances is the user's way to ask for a parallel beam.
        if wants_fan or (given["bin_width"] is None and _is_near(fan.lengths, bins)):
            stated = fan
        else:
            stated = _pixel_size(contents, data)
    shape = scanner if scanner != StatedLengths() else _element(contents, data)
    if all(given[key] is not None for key in stated.lengths):
        stated = StatedLengths()
    if unit and stated.unit and unit != stated.unit:
        raise ValueError(f"length_unit is {unit}, but the file's lengths are in {stated.unit}")

    merged = {key: stated.lengths.get(key) if x is None else x for key, x in given.items()}
    lengths = {k: None if v is None else checks.number(k, v, above=0) for k, v in merged.items()}
    origin, detector = lengths["source_origin"], lengths["source_detector"]
    if (origin or detector) and (missing := [k for k, value in lengths.items() if value is None]):
        raise ValueError(f"a fan beam also needs {'= and '.join(missing)}=")
    if origin and detector and detector < origin:
        raise ValueError(
            "source_detector is measured from the source, so it cannot be below source_origin"
        )
    if unit and not lengths["bin_width"]:
        raise ValueError("length_unit is the unit of bin_width, so pass that too")
    untouched = all(value is None for value in given.values())
    if untouched and origin:
        lengths["parallel_width"] = _pixel_size(contents, data).lengths.get("bin_width")
    central_row = shape.central_row if origin else None
    facts = {"length_unit": unit or stated.unit, "aspect": shape.aspect, "central_row": central_row}
    used = shape.arrays[: 1 + (central_row is not None)]
    return lengths | facts, [*used, *stated.arrays] if untouched else used


def _is_near(fan: dict[str, float], bins: int) -> bool:
    """Return whether a stated source is so near that a parallel beam would not do."""
    if not fan:
        return False
    # Divergence moves the point (x, y) by x y / distance, which is at most radius² / 2 distance.
    shift = (bins / 2) ** 2 / 2 * fan["bin_width"] / fan["source_detector"]
    return shift >= FAN_SHIFT or fan["source_detector"] >= FAN_MAGNIFICATION * fan["source_origin"]


def _number(contents: Contents, name: str) -> float:
    """Return an array's first value, or NaN if it is missing or cannot be read."""
    try:
        return contents[name].number()
    except (KeyError, OSError, ValueError):
        return np.nan


def _pixel_size(contents: Contents, data: str) -> StatedLengths:
    """Return the width of a bin, if an NXtomo or MRC file gives it.

    The pixel size at the sample is preferred to the detector's, since optics may lie between.
    """
    entry = data.partition("/")[0] + "/"
    sizes = [n for n in contents if n.startswith(entry) and base_name(n) == "x_pixel_size"]
    at_sample = [name for name in sizes if "sample" in group_of(name)]
    for name in (*at_sample, group_of(data) + "x_pixel_size", *sizes):
        if 0 < (width := _number(contents, name)) < np.inf:
            return StatedLengths({"bin_width": width}, unit_symbol(contents[name].unit), [name])
    return StatedLengths()


def _element(contents: Contents, data: str) -> StatedLengths:
    """Return the aspect of an NXtomo or MRC file's elements, and the row of its central ray."""
    pixel = _pixel_size(contents, data)
    if not pixel.arrays:
        return StatedLengths()

    def in_widths(name: str) -> float:
        own = unit_symbol(contents[name].unit) if name in contents else None
        factor = _SIZES[own] / _SIZES[pixel.unit] if own and pixel.unit else 1.0
        return _number(contents, name) * factor / pixel.lengths["bin_width"]

    height = group_of(pixel.arrays[0]) + "y_pixel_size"
    aspect = in_widths(height) if 0 < in_widths(height) < np.inf else 1.0
    found = StatedLengths(arrays=[height] * (aspect == in_widths(height)) or [""], aspect=aspect)
    beside = (group_of(name) + "beam_center_y" for name in contents.links_to(data))
    if name := next((name for name in beside if name in contents), None):
        # NeXus allows pixels or a length, which is on the detector and not at the sample.
        is_length = unit_symbol(contents[name].unit) and group_of(name) == group_of(height)
        is_pixels = contents[name].unit.lower().startswith(("pix", "px"))
        row = in_widths(name) / aspect if is_length else _number(contents, name)
        if (is_length or is_pixels) and np.isfinite(row):
            found.central_row = row
            found.arrays.append(name)
    return found


def _nxtomo_fan(contents: Contents, data: str, unit: str | None) -> StatedLengths:
    """Return NXtomo's fan beam in `unit`, or else in the unit of its pixel size.

    NeXus measures both distances from the sample, and the source's is negative because it lies
    upstream. The result is empty unless both distances and the pixel size are given with units.
    """
    pixel, instrument = _pixel_size(contents, data), data.partition("/")[0] + "/instrument/"
    beside = (group_of(name) + "distance" for name in contents.links_to(data))
    detector = next((n for n in beside if n in contents), instrument + "detector/distance")
    names = [instrument + "source/distance", detector]
    if not pixel.unit or not all(name in contents for name in names):
        return StatedLengths()
    unit, distances = unit or pixel.unit, []
    for name in names:
        if not (own := unit_symbol(contents[name].unit)):
            return StatedLengths()
        distances.append(_number(contents, name) * _SIZES[own] / _SIZES[unit])
    origin, behind = abs(distances[0]), distances[1]
    if not (0 < origin < np.inf and 0 <= behind < np.inf):
        return StatedLengths()
    width = pixel.lengths["bin_width"] * _SIZES[pixel.unit] / _SIZES[unit]
    if "sample" in group_of(pixel.arrays[0]):  # The beam magnifies this on its way to the detector.
        width *= (origin + behind) / origin
    lengths = {"source_origin": origin, "source_detector": origin + behind, "bin_width": width}
    return StatedLengths(lengths, unit, [*names, *pixel.arrays])


def _helsinki_fan(contents: Contents, data: str) -> StatedLengths:
    """Return the lengths that a Helsinki struct gives, which are in mm."""
    group = group_of(data) + "parameters/"

    def value(name: str) -> float | None:
        return contents[group + name].number() if group + name in contents else None

    width = value("pixelSizePost") or (value("pixelSize") or 0) * (value("binningPost") or 1)
    found = {
        "source_origin": value("distanceSourceOrigin"),
        "source_detector": value("distanceSourceDetector"),
        "bin_width": width,
    }
    if not (lengths := {key: number for key, number in found.items() if number}):
        return StatedLengths()
    # The struct's other lengths follow from these, or describe the detector before its binning.
    return StatedLengths(lengths, "mm", [name for name in contents if name.startswith(group)])
