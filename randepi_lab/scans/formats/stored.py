"""What every reader returns: a file's named arrays, which are read only when they are indexed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.inputs import Inputs
from ...support.memory import check_fits

Index = tuple[int | slice, ...]


@dataclass
class Stored:
    """An array in a file. `read` takes an index for each axis, and returns that part of it."""

    shape: tuple[int, ...]
    read: Callable[[Index], Array]
    #: What is known of the array: its "units", "axes" and "MATLAB_class", that it is a NeXus
    #: "signal" or a stack of "frames", the "transformation_type" and "vector" of a NeXus movement,
    #: an MRC header's "labels", an "identity" that all links to it share, and a "note" for the user
    #: on how it was read.
    attrs: dict[str, str] = field(default_factory=dict)
    #: Returns the files that hold an HDF5 array's values, and raises an error if one is missing.
    backing_files: Callable[[], Inputs] = Inputs
    #: Returns the shape of the chunks that are decoded whole, or None if any part is read alone.
    chunk_shape: Callable[[], tuple[int, ...] | None] = lambda: None
    #: Returns whether it is a picture whose channels differ, and are averaged.
    is_colour: Callable[[], bool] = lambda: False

    @classmethod
    def of(cls, array: Array, **attrs: str) -> "Stored":
        """Wrap an array that is in memory or memory-mapped."""
        return cls(array.shape, array.__getitem__, attrs)

    @classmethod
    def of_sparse(cls, shape: tuple[int, int], load: Callable[[], Any]) -> "Stored":
        """Wrap a MATLAB sparse matrix, which `load` returns. It is made dense when it is read."""

        def read(index: Index) -> Array:
            check_fits(8.0 * math.prod(shape), f"a sparse array of shape {shape}")
            return np.asarray(load().toarray()[index])

        return cls(shape, read, {"MATLAB_class": "double"})

    @property
    def unit(self) -> str:
        return self.attrs.get("units") or self.attrs.get("unit") or ""

    def whole(self) -> Array:
        """Read the whole array, after checking that it fits in memory and that its files exist."""
        check_fits(8.0 * math.prod(self.shape), f"an array of shape {self.shape}")
        self.backing_files()
        return np.asarray(self.read(tuple(slice(None) for _ in self.shape)))

    def number(self) -> float:
        """Return the first value. Some instruments repeat a scalar setting for each frame."""
        return float(self.whole().ravel()[0])


class Contents(dict[str, Stored]):
    """A file's numeric arrays by name. The names of nested groups are joined with slashes."""

    def __init__(self, **arrays: Stored) -> None:
        super().__init__(arrays)
        #: For each single string or truth value in an HDF5 file, a function that reads it as text.
        self.texts: dict[str, Callable[[], str]] = {}
        #: The error message for each HDF5 link whose target is missing, by the link's name.
        self.dangling: dict[str, str] = {}
        #: The files that the working links lead to.
        self.linked = Inputs()

    def links_to(self, name: str) -> list[str]:
        """Return all the names of the array `name`, of which an HDF5 file may have several."""
        if name not in self or not (identity := self[name].attrs.get("identity")):
            return [name]
        return [other for other, stored in self.items() if stored.attrs.get("identity") == identity]

    def sibling(self, name: str, wanted: str) -> Stored | None:
        """Return the array called `wanted` in the same group as the array `name`, if it exists."""
        return self.get(group_of(name) + wanted)


def base_name(name: str) -> str:
    """Return the last part of an array's name in lower case: "data" for "exchange/Data"."""
    return name.rpartition("/")[2].lower()


def group_of(name: str) -> str:
    """Return the group of an array's name, with its slash: "exchange/" for "exchange/data"."""
    return name[: name.rfind("/") + 1]


class ScanError(ValueError):
    """An error whose message already names its file, so that it is not named twice."""


@contextmanager
def errors_naming(path: Path | str) -> Iterator[None]:
    """Turn any error inside the block into a ValueError that begins "cannot read <path>"."""
    try:
        yield
    except ScanError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ScanError(f"cannot read {path}: {error or type(error).__name__}") from error
