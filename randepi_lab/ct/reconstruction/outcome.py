"""What a fit finds, and the whole `Reconstruction` that a user's result is made from."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...solver.compact.teams import pieces
from ...support.checks import Array
from ..calibration.notes import Notes, Record
from ..projectors.views import checked_angles
from .posing import Posed


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A solution on the whole grid, and how the solver ended."""

    #: The attenuation per pixel. On a cluster this is a `RemoteArray`.
    u: Array
    #: The offset of each detector element, as bins x rows. It is zero unless ``rings=True``.
    offsets: Array
    sigma: float
    status: str
    epochs: int
    gap: float | None
    #: Whether a voxel has reached the upper bound that a volume's proof needs.
    is_at_ceiling: bool = False


@dataclass(frozen=True)
class Reconstruction:
    posed: Posed
    fitted: Fitted
    notes: Notes

    def slices(self) -> Array:
        return self.posed.slices(self.fitted.u)

    def runs_of_slices(self) -> Iterator[Array]:
        """Yield the same slices, a few at a time."""
        posed = self.posed
        for which in pieces((posed.side, posed.side, len(posed.wanted))):
            yield posed.slices(self.fitted.u, which)

    def project(self, angles: ArrayLike | None) -> Array:
        """Predict what the scanner measures, as views x bins x wanted rows: Phi u, stripes, air."""
        posed, given = self.posed, None if angles is None else checked_angles(angles)
        air, phi = posed.air(given), posed.projector(posed.angles if given is None else given)
        views = phi.forward(self.fitted.u).reshape(air.shape) + self.fitted.offsets + air
        return np.asarray(views[..., posed.wanted.start : posed.wanted.stop])

    def record(self) -> Record:
        """Return what the JSON file beside an output says of this slice or volume."""
        posed, record = self.posed, dict[str, object]()
        if posed.cone:
            record["shape"] = [len(posed.wanted), posed.side, posed.side]
            record["angles"] = posed.angles.tolist()
        else:
            record["row"] = posed.rows.item()
        record["center"] = posed.center
        record |= {
            name: getattr(self.fitted, name) for name in ("sigma", "status", "epochs", "gap")
        }
        return record | self.notes.record()
