"""`read_scan`: a measured scan, from whichever file holds it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.archive import PathLike
from ..support.checks import Array
from ..support.display import Summary
from . import attenuation, layout
from .angles import in_degrees, read_angle_table, unit_named_in
from .formats import Contents, Stored, blaming, detect, open_arrays
from .layout import Frames

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys.


@dataclass(frozen=True)
class _Source:
    """Frames in a file or in memory, which any process can read a row of."""

    origin: Path | Array
    frames: Frames
    decimal: str | None

    def read(self, row: int) -> Array:
        with _open(self.origin, self.decimal) as contents:
            return self.frames.read(contents, row)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Scan(Summary):
    """A scan that `read_scan` has made sense of. Its rows stay in the file until asked for.

    Attributes
    ----------
    path : Path
    shape : (views, rows, bins)
    angles : array
        In degrees.
    kind : {"counts", "attenuation"}
    source_origin, source_detector, bin_width : float or None
        The two distances are None for a parallel beam.
    notes : tuple of str
        What was assumed.
    """

    path: Path
    shape: tuple[int, int, int]
    angles: Array
    kind: str
    source_origin: float | None
    source_detector: float | None
    bin_width: float | None
    notes: tuple[str, ...]
    _data: _Source
    _flats: _Source | None
    _darks: _Source | None

    def sinogram(self, row: int = 0) -> Array:
        """Read one detector row as line integrals, views x bins, with NaN where masked."""
        row = checks.integer("row", row, 0, self.shape[1] - 1)
        readings = self._data.read(row)
        if readings.shape != self.shape[::2]:
            raise ValueError(f"{self.path} has changed since it was opened")
        if self.kind == "attenuation":
            return np.where(np.isfinite(readings), readings, np.nan)
        flats, darks = (
            source.read(row) if source else None for source in (self._flats, self._darks)
        )
        return attenuation.line_integrals(readings, flats, darks)

    def _facts(self) -> dict[str, str]:
        beam = "parallel"
        if self.source_origin:
            beam = (
                f"fan; source to axis {self.source_origin:g}, to detector {self.source_detector:g}"
            )
        used = [name for name, s in (("flats", self._flats), ("darks", self._darks)) if s]
        return {
            "file": self.path.name,
            "size": "{} views x {} rows x {} bins".format(*self.shape),
            "angles": f"{self.angles.min():.5g} to {self.angles.max():.5g} degrees",
            "beam": beam,
            "values": self.kind + (f", with {' and '.join(used)}" if used else ""),
            "assumed": " ".join(self.notes) or "nothing",
        }


def input_files(scan: Scan) -> tuple[Path, ...]:
    """Return the files that hold a scan's frames."""
    sources = (scan._data, scan._flats, scan._darks)
    return tuple(s.origin for s in sources if s and isinstance(s.origin, Path))


def read_scan(
    path: PathLike,
    *,
    angles: ArrayLike | PathLike | None = None,
    angle_unit: str | None = None,
    dataset: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str | None = None,
    flats: ArrayLike | PathLike | None = None,
    darks: ArrayLike | PathLike | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
    bin_width: float | None = None,
    decimal: str | None = None,
) -> Scan:
    """Open a scan in HDF5, MATLAB, TIFF, PNG, NumPy or text form.

    The keywords supply or replace what the file says. Where the data cannot settle something,
    the error names the keyword that does.

    Parameters
    ----------
    path : path
    angles, flats, darks : array, path, or the name of an array in the file
    angle_unit : {"degrees", "radians"}
    dataset : str
        The array that holds the scan, such as "exchange/data".
    axes : str or sequence of str
        The order of "views", "bins" and, if present, "rows", such as "bins,views".
    kind : {"counts", "attenuation"}
        Counts get flats, darks and the logarithm. Attenuation is used as it is.
    source_origin, source_detector, bin_width : float
        In one unit of length. All three make a flat fan beam; `bin_width` alone sets the unit
        of a parallel scan.
    decimal : {".", ","}
        The decimal mark in text files.
    """
    options = {"angle_unit": ("degrees", "radians"), "kind": ("counts", "attenuation")}
    for name, value in (("angle_unit", angle_unit), ("kind", kind), ("decimal", decimal)):
        if value is not None:
            checks.choice(name, value, options.get(name, (".", ",")))
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, got {type(path).__name__}")
    file = Path(path).expanduser().absolute()

    with open_arrays(file, decimal) as contents:
        name = layout.find_data(contents, dataset)
        stored = contents[name]
        notes = [note] if (note := stored.attrs.get("note")) else []
        if dataset is None and len(contents) > 1 and layout.leaf(name) != "data":
            notes.append(f"The array {name!r} is taken as the scan.")
        values, unit = _angles(contents, name, angles, decimal)

        keyed: dict[int, _Source] = {}
        if keys := layout.sibling(contents, name, "image_key"):
            keyed, values = _nxtomo(file, name, stored, keys.whole().ravel(), values, axes)
            data = keyed[_PROJECTION]
        else:
            frames = Frames(name, layout.settle_axes(name, stored, values.size, axes, notes))
            data = _Source(file, frames, decimal)
        degrees = in_degrees(values, angle_unit or unit, notes)
        degrees.flags.writeable = False
        rows, bins = (data.frames.length(contents, axis) for axis in ("rows", "bins"))

        white, dark = (
            _reference(contents, data, keyword, given) or keyed.get(key)
            for keyword, given, key in (("flats", flats, _FLAT), ("darks", darks, _DARK))
        )
        if kind == "attenuation":
            if flats is not None or darks is not None:
                raise ValueError("flats and darks do not apply to kind='attenuation'")
            white = dark = None
        if kind is None and not (white or dark):
            kind = attenuation.guess_kind(data.frames.read(contents, rows // 2))
            look = "brighter" if kind == "counts" else "darker"
            notes.append(f"The margins are {look} than the middle, so the data are {kind}.")
        if kind != "attenuation" and not white:
            notes.append("There are no flats, so the margins are taken as open beam.")
        data.frames.check_size(contents)

        given = {
            "source_origin": source_origin,
            "source_detector": source_detector,
            "bin_width": bin_width,
        }
        fan = _geometry(layout.find_fan(contents, name), given)
        if fan["source_origin"] and rows > 1:
            notes.append("Each row is taken as a flat fan, which holds near the central plane.")
    return Scan(
        path=file,
        shape=(degrees.size, rows, bins),
        angles=degrees,
        kind=kind or "counts",
        notes=tuple(notes),
        _data=data,
        _flats=white,
        _darks=dark,
        **fan,
    )


@contextmanager
def _open(origin: Path | Array, decimal: str | None) -> Iterator[Contents]:
    if isinstance(origin, Path):
        with open_arrays(origin, decimal) as contents:
            yield contents
    else:
        yield {"data": Stored.of(origin)}


def _angles(
    contents: Contents, data: str, given: Any, decimal: str | None
) -> tuple[Array, str | None]:
    """Return the angles as they are written, and their unit if that is stated."""
    if given is None and (given := layout.find_angles(contents, data)) is None:
        raise ValueError("it holds no angles: pass angles=, as an array or a text file")
    if not isinstance(given, str | os.PathLike):
        return checks.real_array("angles", given), None
    if stored := contents.get(str(given).strip("/")):
        unit = stored.attrs.get("units") or stored.attrs.get("unit") or layout.leaf(str(given))
        return stored.whole(), unit_named_in(unit)
    file = Path(given).expanduser()
    with blaming(f"angles from {file}"):
        if detect(file) == "text":
            values, named = read_angle_table(file, decimal)
            return checks.real_array("the list", values), named
        with open_arrays(file) as other:
            only = next(iter(other)) if len(other) == 1 else None
            return _angles(other, next(iter(other), ""), only, decimal)


def _nxtomo(
    file: Path, name: str, stored: Stored, keys: Array, angles: Array, axes: Any
) -> tuple[dict[int, _Source], Array]:
    """Sort frames by their keys, and keep the angles of the projections."""
    order = axes or (layout.AXES if len(stored.shape) == 3 else ("views", "bins"))
    frames = Frames(name, layout.settle_axes(name, stored, keys.size, order, []))
    sources = {
        key: _Source(file, replace(frames, picked=np.flatnonzero(keys == key)), None)
        for key in (_PROJECTION, _FLAT, _DARK)
        if (keys == key).any()
    }
    views = int((keys == _PROJECTION).sum())
    if not views or angles.size not in (views, keys.size):
        raise ValueError(f"there are {angles.size} angles, but image_key marks {views} projections")
    return sources, angles.ravel()[keys == _PROJECTION] if angles.size == keys.size else angles


def _reference(contents: Contents, data: _Source, keyword: str, given: Any) -> _Source | None:
    """Locate the flats or the darks."""
    name = data.frames.name
    if given is None and (given := layout.find_references(contents, name, keyword)) is None:
        return None
    origin: Path | Array
    if isinstance(given, str) and given.strip("/") in contents:
        origin, inner = data.origin, given.strip("/")
        shape = contents[inner].shape
    else:
        if isinstance(given, str | os.PathLike):
            origin = Path(given).expanduser().absolute()
        else:
            origin = checks.real_array(keyword, given, finite=False)
        with _open(origin, data.decimal) as other:
            inner = next(iter(other)) if len(other) == 1 else layout.find_data(other, None)
            shape = other[inner].shape
    if not np.prod(shape) > 1:  # One level for the whole detector.
        with _open(origin, data.decimal) as other:
            sides = [data.frames.length(contents, axis) for axis in ("rows", "bins")]
            level = np.full(sides, other[inner].whole().item(), dtype=float)
        return _Source(level, Frames("data", ("rows", "bins")), None)
    axes = layout.reference_axes(keyword, shape, data.frames.axes, contents[name].shape)
    return _Source(origin, Frames(inner, axes), data.decimal)


def _geometry(found: dict[str, float], given: dict[str, float | None]) -> dict[str, Any]:
    merged = {key: found.get(key) if value is None else value for key, value in given.items()}
    fan = {k: None if v is None else checks.number(k, v, above=0) for k, v in merged.items()}
    origin, detector = fan["source_origin"], fan["source_detector"]
    if (origin or detector) and (missing := [key for key, value in fan.items() if value is None]):
        raise ValueError(f"a fan beam also needs {'= and '.join(missing)}=")
    if origin and detector and detector < origin:
        raise ValueError(
            "source_detector is measured from the source, so it cannot be below source_origin"
        )
    return fan
