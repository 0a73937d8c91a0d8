"""Frames in files of their own: a folder, a pattern or a list."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..support.checks import Array
from .angles import ANGLE_NAME

IMAGES = (".tif", ".tiff", ".png")
_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
_ROLES = {
    "flats": re.compile(r"(flat|white|bright)s?(fields?)?|open(beam)?|ob|ff|io|refs?(hst)?"),
    "darks": re.compile(r"darks?(fields?|current|end)?|df|dc|di"),
}
_BEFORE = {"before", "pre", "start", "begin", "initial"}
_AFTER = {"after", "post", "end", "final"}
#: Numbers count the frames if at least this part of their steps are equal. Times do not.
_REGULAR = 0.6


@dataclass
class Sorting:
    """Files by their role, each in natural order."""

    frames: list[Path]
    references: dict[str, list[Path]] = field(default_factory=dict)
    ignored: list[Path] = field(default_factory=list)


def is_listing(given: Any) -> bool:
    """Say whether this is a list of paths."""
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return listed and len(given) > 0 and all(isinstance(p, str | os.PathLike) for p in given)


def files_named(given: Any) -> list[Path] | None:
    """Return the files of a list, a folder or a pattern, and None for anything else."""
    if is_listing(given):
        return [Path(path).expanduser().absolute() for path in given]
    if not isinstance(given, str | os.PathLike):
        return None
    path = Path(given).expanduser()
    if path.is_dir():
        found = _images(path)
        only_folders = not found
        for inner in [p for p in path.iterdir() if p.is_dir() and not p.name.startswith(".")]:
            if only_folders or _role(_words(inner.name)):
                found += _images(inner)
        if not found:
            raise ValueError(f"cannot read {path}: the folder holds no TIFF or PNG images")
    elif not path.exists() and glob.escape(str(path)) != str(path):
        found = [Path(name) for name in glob.glob(_pattern(path)) if os.path.isfile(name)]
        found = [file for file in found if file.suffix.lower() in IMAGES] or found
        if not found:
            raise ValueError(f"cannot read {path}: there is no such file, and none matches")
    else:
        return None
    return in_natural_order([file.absolute() for file in found])


def _pattern(path: Path) -> str:
    """Keep brackets in the name of a folder that exists from being read as a pattern."""
    return (
        os.path.join(glob.escape(str(path.parent)), path.name)
        if path.parent.is_dir()
        else str(path)
    )


def _images(folder: Path) -> list[Path]:
    return [
        p for p in folder.iterdir() if p.suffix.lower() in IMAGES and not p.name.startswith(".")
    ]


def _series(files: Sequence[Path]) -> dict[str, list[Path]]:
    """Group files whose names differ only in their numbers."""
    root, groups = os.path.commonpath([file.parent for file in files]), defaultdict(list)
    for file in files:
        groups[_NUMBER.sub("#", str(file.relative_to(root).with_suffix("")).lower())].append(file)
    return groups


def is_one_series(files: Sequence[Path]) -> bool:
    return len(_series(files)) == 1


def _numbers(series: Sequence[Path]) -> Array:
    """Return each file's numbers. A dash that all names have is no minus sign."""
    root = os.path.commonpath([file.parent for file in series])
    names = (str(file.relative_to(root).with_suffix("")) for file in series)
    numbers = np.array([_NUMBER.findall(name) for name in names], float)
    return np.where(np.signbit(numbers).all(axis=0), -numbers, numbers)


def in_natural_order(files: Sequence[Path]) -> list[Path]:
    ordered: list[Path] = []
    for _, series in sorted(_series(files).items()):
        ordered += [file for _, file in sorted(zip(_numbers(series).tolist(), series, strict=True))]
    return ordered


def _words(name: str) -> set[str]:
    return set(re.findall("[a-z]+", name.lower()))


def _role(words: set[str]) -> str | None:
    # "dark_ref" is a dark, so that role is tried first.
    return next((k for k in reversed(_ROLES) if any(map(_ROLES[k].fullmatch, words))), None)


def sort_by_role(files: Sequence[Path], listed: bool) -> Sorting:
    """Tell flats and darks from projections, by the words that the projections' names lack."""
    groups = _series(files)
    common = set.intersection(*map(_words, groups))
    plain = [k for k, group in groups.items() if len(group) > 1 and not _role(_words(k) - common)]
    main = max(plain or groups, key=lambda name: len(groups[name]))
    roles = {name: _role(_words(name) - _words(main)) for name in groups}

    sorting = Sorting(groups[main])
    for role in _ROLES:
        if chosen := [file for name in groups if roles[name] == role for file in groups[name]]:
            sorting.references[role] = in_natural_order(chosen)
    others = [groups[name] for name in groups if name != main and not roles[name]]
    if listed:
        unnamed = set(sorting.frames).union(*others)
        sorting.frames = [file for file in files if file in unnamed]
    elif several := [group[0].name for group in others if len(group) > 1 or not plain]:
        raise ValueError(
            f"it holds several series of images, as {groups[main][0].name} and {several[0]}: "
            "pass a pattern or a list that picks the projections"
        )
    else:
        sorting.ignored = [group[0] for group in others]
    return sorting


def _counter(series: Sequence[Path]) -> Array | None:
    """Return the first of the names' numbers that tells the files apart."""
    if is_one_series(series):
        for values in _numbers(series).T:
            if np.unique(values).size == len(series):
                return np.asarray(values)
    return None


def _on_counter(sorting: Sorting, files: Sequence[Path]) -> list[float]:
    """Return the last number of each file, if it continues the projections' numbering."""
    counter = _counter(sorting.frames)
    numbers = [abs(float(n)) for file in files for n in _NUMBER.findall(file.stem)[-1:]]
    shared = counter is not None and len(set(numbers) - set(counter.tolist())) == len(files)
    return numbers if shared else []


def gap_in(sorting: Sorting) -> str | None:
    """Describe a break in the projections' numbers that no flat or dark fills."""
    frames = in_natural_order(sorting.frames)
    if len(frames) < 3 or not is_one_series(frames):
        return None
    numbers = _numbers(frames)
    if (twice := np.flatnonzero(~np.diff(numbers, axis=0).any(axis=1))).size:
        return f"{frames[twice[0]].name} and {frames[twice[0] + 1].name} have the same number"
    if (values := _counter(frames)) is None:
        return None
    step = np.median(steps := np.diff(values))
    if step <= 0 or np.isclose(steps, step).mean() < _REGULAR:
        return None
    taken = {n for files in sorting.references.values() for n in _on_counter(sorting, files)}
    for k in np.flatnonzero(steps > 1.5 * step).tolist():
        if values[k] + step not in taken:
            between = f"between {frames[k].name} and {frames[k + 1].name}"
            return f"frame {values[k] + step:g} is missing, {between}"
    return None


def places_of(sorting: Sorting, flats: Sequence[Path]) -> Array | None:
    """Return how many projections came before each flat, if the names show that."""
    count, root = len(sorting.frames), os.path.commonpath([*sorting.frames, *flats])
    own, *words = (_words(str(file.relative_to(root))) for file in (sorting.frames[0], *flats))
    late, early = (np.array([bool(w & marks - own) for w in words]) for marks in (_AFTER, _BEFORE))
    if late.any() and not late.all():
        return np.where(late, count, 0)
    if early.any() and not early.all():
        return np.where(early, 0, count)
    if (numbers := _on_counter(sorting, flats)) and (
        counter := _counter(sorting.frames)
    ) is not None:
        return np.searchsorted(np.sort(counter), numbers)
    return None


def angle_file_among(frames: Sequence[Path], folder: Path) -> Path | None:
    """Return the one file beside the frames whose name says that it lists angles."""
    found = {
        file
        for place in {folder, frames[0].parent}
        for file in place.iterdir()
        if not file.name.startswith(".")
        and (
            file.suffix.lower() in (".tlt", ".rawtlt")
            or (file.suffix.lower() in (".txt", ".csv") and ANGLE_NAME.search(file.stem.lower()))
        )
    }
    return found.pop() if len(found) == 1 else None
