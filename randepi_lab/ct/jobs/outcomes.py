"""What a stack keeps of each row, and what stands in for a *dead* row, with no usable reading."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from ..calibration.notes import Notes, Record
from ..reconstruction.grid import about_the_axis
from ..reconstruction.rows import SolvedRow, State
from ..store.store import to_json

#: The status of a dead row.
NO_DATA = "no_data"


class Outcome(NamedTuple):
    record: Record
    #: The image in float32. That of a dead row has no pixels.
    image: Array
    #: The solver's state if the row has no proof, and else nothing.
    state: State

    @classmethod
    def of(cls, row: SolvedRow) -> "Outcome":
        state = row.state() if row.result.status == "max_epochs" else {}
        return cls(row.done.record(), row.done.slices()[0].astype(np.float32), state)

    @classmethod
    def from_part(cls, arrays: dict[str, Any]) -> "Outcome":
        return cls(json.loads(str(arrays.pop("record"))), arrays.pop("image"), arrays)

    def as_part(self) -> dict[str, Any]:
        return {"record": to_json(self.record), "image": self.image} | self.state


def dead_row(row: int) -> Outcome:
    """Return the outcome of a dead row. Its note is the same for all rows, so it is given once."""
    notes = Notes()
    notes.warn(NO_DATA, "There is no usable reading, so the slice is filled with NaN.")
    facts = {"row": row, "center": None, "sigma": None, "status": NO_DATA, "epochs": 0, "gap": None}
    return Outcome(facts | notes.record(), np.empty((0, 0), np.float32), {})


def common_side(sides: Iterable[int], usual: int) -> int:
    """Return the side of a stack's images: the widest row's, or `usual` if all rows are dead."""
    return max(sides) or usual


def on_common_grid(image: Array, side: int) -> Array:
    """Pad an image with zeros to the stack's side, or fill that of a dead row with NaN."""
    return about_the_axis(image, side) if image.size else np.full((side, side), np.nan, np.float32)
