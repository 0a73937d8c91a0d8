"""Atomic writing of files, and the versioned .npz archives that hold results and checkpoints.

An archive holds named arrays, its kind and its format version. It never uses pickle, so loading
one cannot run code.
"""

import errno
import glob
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .signals import clean_termination

PathLike = str | os.PathLike[str]
#: The format version in which each kind of file is written. All earlier versions can be read.
FORMAT_VERSIONS = {
    "result": 3,
    "checkpoint": 4,
    "slice": 4,
    "output": 4,
    "volume": 2,
    "table": 1,
    "figures": 1,
}
#: A compressed archive that would unpack to more than this (16 GiB) is refused, so that a damaged
#: or foreign file cannot exhaust the memory. `save` does not compress, so its files have no limit.
MAX_BYTES = 1 << 34
#: What reading a damaged archive may raise. zipfile takes some damage for a feature that it lacks.
_DAMAGE = ValueError, OSError, EOFError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error
#: A piece is stored under its array's name, this sign, and its start.
_AT = "@"


class Piece(NamedTuple):
    """A part of a large array: the entries from `start` on, along its last axis."""

    name: str
    start: int
    values: Array


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the `with` block succeeds.

    A reader therefore finds either the old file or the complete new one. Missing folders are made.
    The temporary file is hidden. Only a process that is killed outright leaves it behind.
    If the writing fails, the OSError names `path`.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = hidden_beside(target, f"{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    with clean_termination():
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        except OSError as error:
            if str(error.filename or scratch) != str(scratch):
                raise
            cause = f"cannot write the file ({error.strerror or error})"
            raise OSError(error.errno or errno.EIO, cause, str(target)) from error
        finally:
            scratch.unlink(missing_ok=True)


def remove_partials(path: Path) -> None:
    """Remove the temporary files that killed writers of `path`, or of files within it, have left.

    Those of other files are spared, since they may belong to a job that is running.
    """
    beside = path.parent.glob(f"{glob.escape(hidden_beside(path, '').name)}*.partial*")
    for file in [*beside, *path.glob(".*.partial*")]:
        file.unlink(missing_ok=True)


def hidden_beside(target: Path, ending: str) -> Path:
    """Return the path of a hidden file that belongs to `target`.

    A name has a limited length, so a checksum stands for the rest of a long one.
    """
    checksum = zlib.crc32(os.fsencode(target.name))
    return target.with_name(f".{target.name[:32]}.{checksum:08x}.{ending}")


def nearest_existing(folder: Path) -> Path:
    """Return a folder or, if it is yet to be made, the nearest of its ancestors that exists."""
    folder = folder.absolute()
    return next(place for place in (folder, *folder.parents) if place.exists())


def check_disk(folder: Path, size: float, what: str, remedy: str) -> None:
    """Refuse to write `size` bytes in a folder whose disk has no room. `what` names them."""
    usage = shutil.disk_usage(nearest_existing(folder))
    if usage.total and size > usage.free:  # Some network file systems report no size at all.
        raise ValueError(
            f"{what} needs {size / 1e9:.3g} GB of disk space in {folder.absolute()}, and only "
            f"{usage.free / 1e9:.3g} GB is free: {remedy}"
        )


def check_writable(name: str, path: PathLike) -> Path:
    """Return `path` with "~" expanded, or refuse it now if `atomic` could not write it later."""
    target = Path(path).expanduser()
    folder = nearest_existing(target.parent)
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{name} must be a file in a writable folder, got {str(path)!r}")
    return target


def save(
    path: PathLike, kind: str, arrays: Mapping[str, Any], pieces: Iterable[Piece] = ()
) -> None:
    """Write the arrays atomically, as an archive of a `kind` that `FORMAT_VERSIONS` lists.

    The `pieces` are written one at a time, so their arrays are never in memory whole.
    """
    header = {"kind": f"randepi-lab {kind}", "format_version": FORMAT_VERSIONS[kind]}
    named = ((f"{piece.name}{_AT}{piece.start}", piece.values) for piece in pieces)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as bundle:
        for name, values in chain({**arrays, **header}.items(), named):
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asanyarray(values), allow_pickle=False)


@contextmanager
def _opened(path: PathLike, kind: str, remedy: str) -> Iterator[Mapping[str, Array]]:
    """Yield an archive whose arrays are read on demand. Damage raises a ValueError."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                unpacked = sum(member.file_size for member in bundle.infolist())
                if unpacked > max(MAX_BYTES, os.fstat(file.fileno()).st_size):
                    raise ValueError(f"it unpacks to more than {MAX_BYTES >> 30} GiB")
            file.seek(0)
            yield np.load(file, allow_pickle=False)
        except _DAMAGE as error:
            cause = f"{path} is not a randepi-lab {kind}, or is damaged ({error})"
            raise ValueError(f"{cause}: {remedy}" if remedy else cause) from error


def load_pieces(path: PathLike, kind: str, remedy: str) -> Iterator[Piece]:
    """Yield the pieces of an archive that `load` has accepted, one at a time."""
    with _opened(path, kind, remedy) as stored:
        for key in stored:
            name, at, start = key.partition(_AT)
            if at:
                yield Piece(name, int(start), stored[key])


def load(path: PathLike, kind: str, remedy: str = "") -> dict[str, Array]:
    """Return the arrays of an archive, with its "format_version" among them, but not its pieces.

    A ValueError is raised if the file is damaged, is of another kind, or has a newer format. The
    message for a damaged file ends with `remedy`.
    """
    with _opened(path, kind, remedy) as stored:
        arrays = {key: stored[key] for key in stored if _AT not in key}
    if str(arrays.pop("kind", "")) != f"randepi-lab {kind}":
        raise ValueError(f"{path} is not a randepi-lab {kind}")
    version, newest = arrays.get("format_version"), FORMAT_VERSIONS[kind]
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{newest}: upgrade randepi-lab"
        )
    return arrays


def prefixed(prefix: str, arrays: Mapping[Any, Any]) -> dict[str, Any]:
    """Rename each key to "prefix.key", so that one archive can hold several dictionaries."""
    return {f"{prefix}.{key}": value for key, value in arrays.items()}


def section(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the dictionary that `prefixed` stored under this prefix."""
    start = f"{prefix}."
    return {k.removeprefix(start): v for k, v in arrays.items() if k.startswith(start)}
