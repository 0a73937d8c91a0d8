"""How a volume is cut into *slabs*, one for each worker. The workers are the *members* of a team.

Every member runs the whole solver on its own slab, and all take the same steps. A volume's first
axis counts *planes* and its last counts *slices*. The data's last axis counts detector rows. Each
slice and each row has one *owner*, and a sum over the volume or the data takes each entry from its
owner. A member also holds *copies* of some entries that others own:

- the slice on either side of its own, which TV's differences need;
- every row whose rays cross its slices.

A copy is scratch space. Refresh or clear the copies before you read them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array


class Transfer(NamedTuple):
    """Arrays to send, by the receiver's rank, and a function to take those that come in return."""

    parts: dict[int, Array]
    take: Callable[[dict[int, Array]], None]


class Links:
    """One member's connections to the others. This class is that of a member who is alone."""

    #: This member's number, counted from 0, and the number of members.
    rank: int = 0
    size: int = 1

    def exchange(self, messages: Mapping[int, Any]) -> dict[int, Any]:
        """Send each message to the member of that rank, and return those members' own messages."""
        return {}

    def carry_out(self, *transfers: Transfer) -> None:
        """Do some transfers with one message to each member, since every message costs time.

        All the members must pass the same kinds of transfer, in the same order.
        """
        ranks = {k for transfer in transfers for k in transfer.parts}
        replies = self.exchange({k: [each.parts.get(k) for each in transfers] for k in ranks})
        for n, transfer in enumerate(transfers):
            transfer.take({k: replies[k][n] for k in transfer.parts})

    def gathered(self, value: Any) -> list[Any]:
        """Return every member's value, in the order of their ranks."""
        others = self.exchange({k: value for k in range(self.size) if k != self.rank})
        return [others.get(k, value) for k in range(self.size)]

    def total(self, value: Any) -> Any:
        """Add up the members' values. All add in the same order, and so get the very same sum."""
        return sum(self.gathered(value))


def even_parts(count: int, parts: int) -> list[range]:
    """Cut range(count) into runs whose lengths differ by at most one."""
    return [range(*ends) for ends in pairwise(count * k // parts for k in range(parts + 1))]


def overlap(first: range, second: range) -> range:
    """Return what two runs have in common."""
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def within(part: range, whole: range) -> slice:
    """Return where a part of a run lies, in an array that holds that run."""
    return slice(part.start - whole.start, part.stop - whole.start) if part else slice(0, 0)


def with_neighbours(owned: Sequence[range]) -> list[range]:
    """Return each run of slices with the slice on either side, where there is one."""
    return [range(max(own.start - 1, 0), min(own.stop + 1, owned[-1].stop)) for own in owned]


@dataclass(frozen=True)
class Division:
    """The run of an axis that each member owns, and the run that it holds, which includes that.

    The methods take this member's array, whose last axis is the run that it holds. All the members
    must call `refresh` or `add_up` together.
    """

    links: Links
    owned: Sequence[range]
    held: Sequence[range]

    @classmethod
    def whole(cls, count: int) -> "Division":
        return cls(Links(), [range(count)], [range(count)])

    @property
    def own(self) -> slice:
        """The entries that this member owns."""
        return self.place(self.owned[self.links.rank])

    def place(self, run: range) -> slice:
        """Return the entries of a run that this member holds."""
        held = self.held[self.links.rank]
        return within(overlap(run, held), held)

    def clear(self, values: Array) -> Array:
        """Set the copies to zero."""
        values[..., : self.own.start] = values[..., self.own.stop :] = 0
        return values

    def refresh(self, values: Array) -> Array:
        """Set the copies to their owners' values."""
        self.links.carry_out(self.refreshing(values))
        return values

    def add_up(self, values: Array) -> Array:
        """Set each entry to its sum over all the members that hold it."""
        self.links.carry_out(self.adding_up(values))
        return values

    def refreshing(self, values: Array) -> Transfer:
        """Return the transfer that `refresh` carries out. What it sends is copied now."""

        def take(parts: dict[int, Array]) -> None:
            for k, part in parts.items():
                values[..., self.place(self.owned[k])] = part

        return Transfer(self._parts(values, self.owned[self.links.rank]), take)

    def adding_up(self, values: Array) -> Transfer:
        """Return the transfer that `add_up` carries out. What it sends is copied now."""

        def take(parts: dict[int, Array]) -> None:
            if parts:
                parts[self.links.rank] = values.copy()
                values[...] = 0
            for k in sorted(parts):  # In one order, so that all get the very same sum.
                values[..., self.place(self.held[k])] += parts[k]

        return Transfer(self._parts(values, self.held[self.links.rank]), take)

    def _parts(self, values: Array, run: range) -> dict[int, Array]:
        """Return what each neighbour holds of a run. Neighbours are those who share any entry."""
        rank = self.links.rank
        return {
            k: np.array(values[..., self.place(overlap(run, held))], order="C")
            for k, held in enumerate(self.held)
            if k != rank and overlap(held, self.held[rank])
        }
