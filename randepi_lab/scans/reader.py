"""`Reader`, which takes the steps of `read_scan`."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..support import checks
from ..support.checks import Array
from ..support.inputs import Inputs
from . import folders, layout, links, standards
from .angles import in_degrees, read_angle_table, unit_named_in
from .formats.opening import detect, open_arrays
from .formats.stored import Contents, Stored, base_name, errors_naming
from .frames import AXES, Axes, Frames
from .geometry import tilt_series
from .geometry.convention import Convention, unsettled
from .geometry.detector import checked_crop, checked_mask
from .geometry.lengths import find_lengths
from .geometry.scanner_folder import ScannerFolder
from .geometry.unused import describe_unused
from .inference.aperture import Aperture, find_aperture
from .inference.kind import guess_kind
from .inference.orientation import is_on_its_side
from .sources import FrameFiles, Origin, Source, as_origin, inputs_of, main_array, opened

#: No detector's elements are more oblong than this, and its central ray lies within this many times
#: its size from its middle. Beyond these, a value is in the wrong unit.
MOST_ASPECT, FURTHEST_ROW = 50, 4


class Reader:
    """What `read_scan` has found out so far. Each step relies on the steps above it."""

    #: The arrays of the scan's origin, while it is open.
    contents: Contents
    #: The name of the array that holds the projections.
    name: str
    frames: Frames
    #: NXtomo's key for each frame, if the file has them.
    keys: Array | None
    #: The numbers of rows and bins of the whole detector, and those that the crop keeps.
    whole: tuple[int, int]
    kept: tuple[range, range]

    def __init__(self, given: Any, decimal: str | None, has_angles: bool) -> None:
        """Find the origin of the projections: a file, an array or a series of image files."""
        self.decimal, self.notes, self.inputs = decimal, list[str](), Inputs()
        self.assumed, self.cautions, self.convention = set[str](), dict[str, str](), Convention()
        #: The "flats", the "darks" and the "mask", as far as there are any.
        self.references = dict[str, Source]()
        #: The arrays that the angles were read from.
        self.used = list[str]()
        self.listed, self.by_role = folders.is_path_list(given), None
        self.scanner = scanner = ScannerFolder(given, has_angles, self.notes)
        if len(files := scanner.files) < 2:
            self.origin: Origin = as_origin("path", files[0] if files else given)
            self.path: Path | None = self.origin if isinstance(self.origin, Path) else None
            return
        self.path = Path(os.path.commonpath([file.parent for file in files]))
        with errors_naming(self.path):
            self.by_role = scanner.by_role or folders.sort_by_role(files, self.listed)
            if (gap := folders.describe_gap(self.by_role)) and not self.listed:
                raise ValueError(f"{gap}; if that is meant, pass a list of the files")
            self.origin = FrameFiles.checked(self.by_role.frames)
            with open_arrays(self.by_role.frames[0]) as first:  # Its remarks hold for the rest.
                self._note_reading(first[main_array(first)], is_frame=True)
        self.inputs = Inputs(folders=(self.path,)) | scanner.inputs
        self.notes += [f"In the list, {gap}."] if gap else []
        self.notes += folders.describe_ignored(self.by_role)

    def _note_reading(self, stored: Stored, is_frame: bool) -> None:
        """Note how an array is read. A single picture in colour is a plot, and no measurement."""
        self.notes += [note] if (note := stored.attrs.get("note")) else []
        if stored.is_colour():
            if not is_frame:
                raise ValueError(
                    "it is a colour picture, not measurements: save the values as grey"
                )
            self.notes.append(
                "The frames are in colour, and are read as grey: the mean of their channels."
            )

    def find_data(self, dataset: str | None, given: list[Any]) -> None:
        """Find the projections' array. `given` has the user's angles, flats and darks, or None."""
        contents = self.contents
        links.check_named(contents, [dataset, *given])
        try:
            self.name = name = layout.find_data(contents, dataset)
        except ValueError as error:
            raise ValueError(links.with_broken_links(contents, str(error))) from error
        links.check_data(contents, name, chosen=dataset is not None)
        self.inputs |= inputs_of(self.origin, contents, name)
        stored = contents[name]
        self._note_reading(stored, is_frame=sum(side > 1 for side in stored.shape) > 2)
        if dataset is None and len(contents) > 1 and base_name(name) != "data":
            self.notes.append(f"The array {name!r} is taken as the scan.")

    def find_views(self, given: Any, unit: str | None, axes: Any) -> Array:
        """Find the order of the axes and which frames are projections, and return their angles.

        The angles are in degrees. Where nothing names the axes, their number identifies the views.
        """
        contents, name, stored = self.contents, self.name, self.contents[self.name]
        declared, scale = standards.declared_axes(contents, name)
        self.keys = keys = standards.image_keys(contents, name)
        usual = AXES if len(stored.shape) == 3 else ("views", "bins")
        exchange = standards.is_exchange(name) and len(stored.shape) == 3

        if given is None and self.scanner.angles is not None:
            given, unit = self.scanner.angles, unit or "degrees"
        if given is None:
            given = scale or layout.find_angles(contents, name)
            if not scale:
                links.check_angles(contents, name, given)
            given = given or self._angle_file()
        if given is not None:
            values, named = self._angles(given, self.origin, contents)
        elif exchange:
            order = layout.parse_axes(axes, stored.shape) if axes else declared or usual
            views = stored.shape[order.index("views")]
            values, recorded = standards.exchange_angles(contents, views, self.notes)
            named = unit = "degrees"
            self.assumed |= set() if recorded else {"angles"}
        else:
            missing = "it holds no angles: pass angles=, as a list or a text file"
            raise ValueError(links.with_broken_links(contents, missing))

        if self.path and "labels" in stored.attrs:
            declared = self._tilt_axes(self.path, stored.attrs["labels"], overruled=bool(axes))
        if keys is not None or (exchange and stored.shape[0] == values.size):
            declared = declared or usual
        stated = axes is not None or bool(declared) or self.scanner.states_axes(stored)
        # A stack of images has its views first, but its frames may still be on their side.
        declared = declared or (usual if "frames" in stored.attrs else None)
        count = values.size if keys is None else keys.size
        try:
            found = layout.data_axes(name, stored, count, axes or declared, self.notes)
            self.frames = Frames(name, found)
        except ValueError as error:  # A missing file would explain a wrong number of views.
            gap = self.by_role and folders.describe_gap(self.by_role)
            raise ValueError(f"{error}; {gap}" if gap else error) from error
        if not stated and self.frames.length(contents, "rows") > 1:
            self.assumed.add("axes")
        if keys is not None:
            indices = np.flatnonzero(keys == standards.PROJECTION)
            if not indices.size or values.size not in (indices.size, keys.size):
                marked = f"image_key marks {indices.size} projections"
                raise ValueError(f"there are {values.size} angles, but {marked}")
            self.frames = replace(self.frames, indices=indices)
            values = values.ravel()[indices] if values.size == keys.size else values
        degrees = in_degrees(values, unit or named, self.notes, presume_degrees=exchange)
        if self.listed:
            self._order_list(degrees)
        return degrees

    def _tilt_axes(self, path: Path, labels: str, overruled: bool) -> tuple[str, ...] | None:
        """Return the order of an MRC file's axes, if it states the direction of its tilt axis."""
        self.inputs |= Inputs((mdoc,)) if (mdoc := tilt_series.mdoc_file(path)) else Inputs()
        axes, self.convention = tilt_series.stated_axes(path, labels, overruled, self.notes)
        return axes

    def _order_list(self, degrees: Array) -> None:
        """Put a list of files in natural order, unless the angles are shuffled in the same way.

        A list from ``sorted`` or ``glob`` is seldom in the order in which the frames were taken.
        """
        if not (isinstance(self.origin, FrameFiles) and self.by_role):
            return
        files = list(self.origin.files)
        natural = folders.in_natural_order(files)
        if natural == files or not folders.is_one_series(files):
            return
        place = {file: k for k, file in enumerate(files)}
        if len(files) != degrees.size or (np.diff(degrees[[place[f] for f in natural]]) <= 0).any():
            self.notes.append("The files are taken in the order of their numbers, not of the list.")
            self.by_role.frames, self.origin = natural, FrameFiles.checked(natural)
            self.contents["data"] = self.origin.stored()

    def _angle_file(self) -> Path | None:
        """Return the file of angles that lies beside a series of images or an MRC file, if any."""
        file = None
        if self.by_role and self.path:
            file = folders.angle_file_among(self.by_role.frames, self.path)
        elif self.path and "frames" in self.contents[self.name].attrs:
            file = tilt_series.angle_file(self.path)
        self.notes += [f"The angles are read from {file.name}."] if file else []
        return file

    def _angles(self, given: Any, origin: Origin, arrays: Contents) -> tuple[Array, str | None]:
        """Return the angles as they are written, and their unit if that is stated.

        `given` is the angles themselves, the name of one of the `arrays` of `origin`, or a file.
        """
        if not isinstance(given, str | os.PathLike):
            return checks.real_array("angles", given), None
        if stored := arrays.get(name := str(given).strip("/")):
            self.inputs |= inputs_of(origin, arrays, name)
            self.used += [name] if arrays is self.contents else []
            return stored.whole(), unit_named_in(stored.unit or base_name(name))
        file = Path(given).expanduser().absolute()
        with errors_naming(f"angles from {file}"):
            if detect(file) == "text":
                self.inputs |= Inputs((file,))
                if file.suffix.lower() == ".mdoc":
                    return tilt_series.mdoc_angles(file), "degrees"
                values, named = read_angle_table(file, self.decimal)
                tilts = "degrees" if file.suffix.lower().endswith("tlt") else None
                return checks.real_array("the list", values), named or tilts
            with open_arrays(file) as other:
                first = next(iter(other), "")
                if not (inner := first if len(other) == 1 else layout.find_angles(other, first)):
                    raise ValueError("it holds no array that is named for angles")
                return self._angles(inner, file, other)

    def find_references(
        self, kind: str | None, flats: Any, darks: Any, mask: Any, degrees: Array
    ) -> str | None:
        """Locate the flats, the darks and the mask. Return the kind of data, if that is known."""
        found: dict[str, Source | None] = {}
        if kind != "attenuation":
            found["flats"] = self._reference("flats", flats, degrees)
            found["darks"] = self._reference("darks", darks, degrees)
            has_any = any(found.values())
            holds_counts = self.scanner.holds_counts(self.contents[self.name])
            if holds_counts and not has_any and (level := self.scanner.white_level()):
                found["flats"] = self._reference("flats", level, degrees)
            kind = "counts" if has_any or holds_counts else kind
        if mask is not None:
            is_file = isinstance(mask, str | os.PathLike)
            if not is_file and not getattr(as_origin("mask", mask), "ndim", 2):
                raise ValueError("mask must be an array or an image file with the shape of a frame")
            found["mask"] = self._reference("mask", mask, degrees)
        self.references = {role: source for role, source in found.items() if source}
        return kind

    def _reference(self, keyword: str, given: Any, degrees: Array) -> Source | None:
        """Locate the reference frames that `keyword` names, if there are any.

        What the user has `given` comes first. After that come an array beside the data, files of
        that role in the folder, and frames that NXtomo's keys mark.
        """
        contents, positions = self.contents, None
        if given is None:
            given = layout.find_references(contents, self.name, keyword)
        if given is None and self.by_role:
            given = self.by_role.references.get(keyword)
        if given is None:
            marked = self._frames_with_key(standards.FLAT if keyword == "flats" else standards.DARK)
            if not marked:
                links.check_references(contents, self.name, keyword)
            return marked
        if isinstance(given, str) and (name := given.strip("/")) in contents:
            if keyword == "flats" and standards.is_exchange(name):
                links.check_flat_angles(contents, name)
                positions = standards.exchange_flat_positions(contents, name, degrees)
            return self._reference_source(keyword, self.origin, contents, name, positions)

        if files := folders.files_named(given):
            origin: Origin = (stack := FrameFiles.checked(files))
            if self.by_role and (before := folders.flat_positions(self.by_role, files)) is not None:
                # `before` counts files, and each file may hold several frames.
                positions = (before * degrees.size // len(self.by_role.frames)).repeat(stack.counts)
        else:
            origin = as_origin(keyword, given)
        with opened(origin, self.decimal) as other:
            return self._reference_source(keyword, origin, other, main_array(other), positions)

    def _frames_with_key(self, key: int) -> Source | None:
        """Locate the frames of the data's own array that have this NXtomo key."""
        if self.keys is None or not (indices := np.flatnonzero(self.keys == key)).size:
            return None
        positions = np.cumsum(self.keys == standards.PROJECTION)[indices]
        return Source(self.origin, replace(self.frames, indices=indices), None, positions)

    def _reference_source(
        self, keyword: str, origin: Origin, contents: Contents, name: str, positions: Array | None
    ) -> Source:
        """Describe one array as flats or darks, with its axes matched to those of the data."""
        self.inputs |= inputs_of(origin, contents, name)
        stored = contents[name]
        sides = {axis: self.frames.length(self.contents, axis) for axis in ("rows", "bins")}
        if not np.prod(stored.shape) > 1:  # One level for the whole detector.
            level = np.broadcast_to(stored.number(), tuple(sides.values()))
            return Source(level, Frames("data", tuple(sides)))
        preferred: Axes | None = standards.declared_axes(contents, name)[0]
        if not preferred and (standards.is_exchange(name) or "frames" in stored.attrs):
            preferred = self.frames.axes if self.frames.axes[0] == "views" else AXES
        data_shape = self.contents[self.name].shape
        axes = layout.reference_axes(keyword, stored.shape, self.frames.axes, data_shape, preferred)
        frames = Frames(name, axes)
        known = positions is not None and positions.size == frames.length(contents, "views")
        return Source(origin, frames, self.decimal, positions if known else None)

    def orient(self, degrees: Array, is_final: bool) -> None:
        """Exchange rows and bins if what moves shows that the axis runs along the frames' rows.

        Axes that the user or the file has named are never questioned.
        """
        if "axes" in self.assumed and is_on_its_side(self.frames, self.contents, degrees):
            self.notes.append(
                "The axis runs along the frames' rows, so the axes are views x bins x rows."
            )
            self._change_frames(Frames.transposed)
        self.assumed -= {"axes"} if is_final else set()

    def apply_crop(self, crop: Any) -> tuple[int, int]:
        """Crop all the frames, and return the numbers of rows and bins that are left."""
        rows, bins = (self.frames.length(self.contents, axis) for axis in ("rows", "bins"))
        self.whole, self.kept = (rows, bins), (range(rows), range(bins))
        if crop is not None:
            self.kept = checked_crop(crop, rows, bins)
            self._change_frames(lambda frames: frames.cropped(*self.kept))
        self.frames.check_size(self.contents)
        return len(self.kept[0]), len(self.kept[1])

    def _change_frames(self, change: Callable[[Frames], Frames]) -> None:
        self.frames = change(self.frames)
        self.references = {
            k: replace(s, frames=change(s.frames)) for k, s in self.references.items()
        }

    def find_kind(self, kind: str | None, degrees: Array) -> tuple[str, Array | None]:
        """Return the kind of data, and the mask of the elements to use or None for all."""
        mask = aperture = None
        if source := self.references.get("mask"):
            with source.opened() as contents:
                mask = checked_mask(source.frames.read(contents, range(len(self.kept[0]))))
        elif kind != "attenuation":
            aperture = self._aperture()
        if kind is None:
            kind, reasons = guess_kind(self.frames, self.contents, degrees, mask, aperture)
            self.notes.append(reasons)
        if kind == "counts" and aperture and aperture.is_sheer:
            mask = aperture.is_lit
            self.cautions["unlit"] = (
                f"The beam seems not to reach {1 - mask.mean():.0%} of the detector, at its edges, "
                "so that is masked. If it does, pass a mask= of your own."
            )
            self.notes.append(self.cautions["unlit"])
        if kind == "counts" and "flats" not in self.references:
            self.notes.append("There are no flats, so the margins are taken as open beam.")
        return kind, mask

    def _aperture(self) -> Aperture | None:
        """Find the aperture in the flats or, if those are absent or one number, in the views."""
        flats = self.references.get("flats")
        if not flats or (isinstance(flats.origin, np.ndarray) and not any(flats.origin.strides)):
            return find_aperture(self.frames, self.contents, are_flats=False)
        with flats.opened() as contents:
            return find_aperture(flats.frames, contents, are_flats=True)

    def find_geometry(
        self, given: dict[str, Any], unit: str | None, height: float | None, row: float | None
    ) -> dict[str, Any]:
        """Return the geometry under the names of `Scan`'s fields, and note what else is stated.

        `given` has the user's three lengths, and `height` and `row` their bin_height and
        central_row. Each is None if the file is to supply it.
        """
        contents, name, (rows, bins) = self.contents, self.name, self.whole
        stated = self.scanner.lengths(given, rows, bins)
        found, used = find_lengths(contents, name, bins, given, unit, stated)
        aspect, stated_row = found.pop("aspect"), found.pop("central_row")
        width = found["bin_width"]
        if height and not width:
            raise ValueError("bin_height is in the unit of bin_width, so pass that too")
        if width and self.frames.is_transposed and not given["bin_width"]:
            width, aspect, stated_row = width * aspect, 1 / aspect, None
        if height and not 1 / MOST_ASPECT <= height / width <= MOST_ASPECT:
            raise ValueError(
                f"bin_height must be within a factor of {MOST_ASPECT} of bin_width, got {height:g} "
                f"and {width:g}: check that they have one unit"
            )
        if row is not None and abs(row - rows / 2) > FURTHEST_ROW * max(rows, bins):
            raise ValueError(f"central_row must lie on or near the {rows} rows, got {row:g}")

        first_row, first_bin, middle = self.kept[0].start, self.kept[1].start, (rows - 1) / 2
        if row is None and stated_row not in (None, middle):
            found["other_central_row"] = 2 * middle - stated_row - first_row
        row = next(x for x in (row, stated_row, middle) if x is not None)
        found |= {"bin_width": width, "bin_height": height or (width and width * aspect)}
        found |= {"central_row": row - first_row, "middle_bin": (bins - 1) / 2 - first_bin}
        if found["source_origin"] and rows > 1:
            self.notes.append(
                "Each row is taken as a flat fan, which holds near the central plane, but "
                "reconstruct_volume solves the cone beam as a whole."
            )
        self.notes += describe_unused(contents, name, [*used, *self.used], self.frames.indices)
        self._find_handedness()
        return found

    def _find_handedness(self) -> None:
        settings = self.scanner.settings
        if settings and settings.CONVENTION:
            self.convention = settings.CONVENTION
        elif settings:
            self.cautions["handedness"] = unsettled(settings.MAKER)
            self.notes.append(self.cautions["handedness"])
        elif self.keys is not None and self.whole[0] > 1:
            self.cautions["handedness"] = unsettled("NXtomo")
