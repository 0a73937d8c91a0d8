"""A *team*: objects that each hold one slab, and that all run the same method at once.

The `Team` here has one member, which lives in this process. A subclass puts the members on other
machines. Either way the caller drives the team from outside, and never needs a whole array.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.memory import free_memory
from .slabs import Division, Links, overlap, within

#: An array is moved in pieces of at most this many entries, and in at least this many pieces.
PIECE_ENTRIES, FEWEST_PIECES = 1 << 23, 16


class Member:
    """A member of a team. It has named arrays, of which it holds a part of the last axis."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self.arrays: dict[str, tuple[Array, Division]] = {}

    def outline(self, name: str) -> tuple[tuple[int, ...], Sequence[range]]:
        """Return the shape of the whole array, and the run that each member owns."""
        values, division = self.arrays[name]
        return (*values.shape[:-1], division.owned[-1].stop), division.owned

    def read(self, name: str, run: range) -> Array:
        values, division = self.arrays[name]
        return np.array(values[..., division.place(run)], order="C")

    def write(self, name: str, run: range, part: Array) -> None:
        values, division = self.arrays[name]
        values[..., division.place(run)] = part


class Team:
    """The caller's side of a team."""

    #: Whether the members live in this process.
    is_local = True

    def rooms(self) -> list[float]:
        """Return the free bytes of memory for each member that the team has, or could have."""
        return [free_memory()]

    def start(self, size: int, member: Callable[..., Member], *arguments: Any) -> None:
        """Make `size` members, each as ``member(links, *arguments)``."""
        self._member = member(Links(), *arguments)

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of all the members at once, and return the first member's result."""
        return getattr(self._member, method)(*arguments)

    def array(self, name: str) -> Any:
        """Return one of the members' arrays. If they live elsewhere, it is a `RemoteArray`."""
        return self._member.arrays[name][0]

    def close(self) -> None:
        """Let go of the members, and so of their memory."""
        vars(self).pop("_member", None)


@dataclass(frozen=True)
class RemoteArray:
    """Stands for a team's array. It takes the indices ``[..., k]`` and ``[..., i:j]``."""

    #: Calls a method of one member, as ``call_one(rank, method, *arguments)``.
    call_one: Callable[..., Any]
    name: str
    shape: tuple[int, ...]
    owned: Sequence[range]

    def __getitem__(self, index: tuple[Any, int | slice]) -> Array:
        shares = self._shares(self._run(index))
        parts = [self.call_one(rank, "read", self.name, share) for rank, share in shares]
        values = np.concatenate(parts, axis=-1)
        return values if isinstance(index[1], slice) else values[..., 0]

    def __setitem__(self, index: tuple[Any, int | slice], values: Array) -> None:
        run = self._run(index)
        values = values.reshape(*self.shape[:-1], len(run))
        for rank, share in self._shares(run):
            self.call_one(rank, "write", self.name, share, values[..., within(share, run)].copy())

    def _run(self, index: tuple[Any, int | slice]) -> range:
        chosen = range(self.shape[-1])[index[1]]
        return chosen if isinstance(chosen, range) else range(chosen, chosen + 1)

    def _shares(self, run: range) -> list[tuple[int, range]]:
        return [(k, share) for k, own in enumerate(self.owned) if (share := overlap(own, run))]


def pieces(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut the last axis of an array into runs that are small enough to copy or to send."""
    length = max(min(PIECE_ENTRIES // math.prod(shape[:-1]), shape[-1] // FEWEST_PIECES), 1)
    return (slice(k, min(k + length, shape[-1])) for k in range(0, shape[-1], length))
