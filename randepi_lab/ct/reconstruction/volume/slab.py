"""One member's share of a volume: its slices, the rows that see them, and the compact solver."""

from typing import NamedTuple

import numpy as np

from ....solver.compact.driver import CompactDriver, Outcome
from ....solver.compact.parameters import CompactParameters
from ....solver.compact.problem import VolumeProblem, blocks_of_views
from ....solver.compact.slabs import Division, Links, even_parts, with_neighbours
from ....solver.compact.teams import Member
from ....support.checks import Array
from ...projectors.cone import ConeGeometry, ConeProjector


class Shares(NamedTuple):
    """The slices and the rows that each member of a team owns, and those that it holds."""

    owned_slices: list[range]
    held_slices: list[range]
    owned_rows: list[range]
    held_rows: list[range]

    @classmethod
    def of(cls, cone: ConeGeometry, members: int) -> "Shares":
        slices, rows = even_parts(cone.slices, members), even_parts(cone.rows, members)
        held_rows = []
        for own, seeing in zip(rows, map(cone.rows_seeing, slices), strict=True):
            seeing = seeing or own
            held_rows.append(range(min(own.start, seeing.start), max(own.stop, seeing.stop)))
        return cls(slices, with_neighbours(slices), rows, held_rows)


def slab_problem(
    links: Links, cone: ConeGeometry, angles: Array, data: Array, rings: bool, p: CompactParameters
) -> VolumeProblem:
    """Return a member's part of the problem. `data` has the rows that it owns."""
    shares = Shares.of(cone, links.size)
    slices = Division(links, shares.owned_slices, shares.held_slices)
    rows = Division(links, shares.owned_rows, shares.held_rows)
    window = cone.window(rows.held[links.rank], slices.held[links.rank])
    if data.shape[-1] < window.rows:
        own, data = data, np.empty((len(data), *window.view_shape), np.float32)
        data[..., rows.own] = own
    return VolumeProblem(
        shape=window.image_shape,
        data=rows.refresh(data),
        phi=ConeProjector(window, angles),
        blocks=blocks_of_views(angles, p),
        slices=slices,
        rows=rows,
        has_offsets=rings,
        axial_weight=1 / cone.aspect,
    )


class Slab(Member):
    """A member of a volume's team. The caller fills its array "data", and then calls `set_up`."""

    def __init__(self, links: Links, shape: tuple[int, int, int]) -> None:
        """`shape` is that of all the data, as views x bins x rows."""
        super().__init__(links)
        owned = even_parts(shape[-1], links.size)
        data = np.empty((*shape[:-1], len(owned[links.rank])), np.float32)
        self.arrays["data"] = data, Division(links, owned, owned)

    def set_up(
        self, cone: ConeGeometry, angles: Array, rings: bool, multiplier: float, eps: float | None
    ) -> list[str]:
        """Make the driver, and return the names of the arrays that a checkpoint must hold."""
        p = CompactParameters()
        problem = slab_problem(self.links, cone, angles, self.arrays.pop("data")[0], rings, p)
        self.driver = CompactDriver(problem, multiplier, eps, p)
        variables = self.driver.iteration.variables()
        self.arrays = variables | {"data": (problem.data, problem.rows)}
        return list(variables)

    def stored_state(self) -> str:
        return self.driver.stored_state()

    def resume(self, stored_state: str) -> None:
        self.driver.resume(stored_state)

    def step(self, tol: float, seed: int, max_epochs: int) -> Outcome | None:
        return self.driver.step(tol, seed, max_epochs)

    def stop(self) -> Outcome:
        return self.driver.unproved("stopped")

    def finish(self) -> bool:
        """Keep only the data, u, the offsets and their projection, which is named "predicted".

        Return whether a voxel has reached the ceiling.
        """
        problem, iteration = self.driver.problem, self.driver.iteration
        u, offsets = iteration.u.copy(), iteration.offsets.copy()
        self.arrays = {
            "data": self.arrays["data"],
            "u": (u, problem.slices),
            "offsets": (offsets, problem.rows),
        }
        del self.driver, iteration
        predicted = np.empty_like(problem.data)
        for views in problem.blocks:
            predicted[views] = problem.project(u, views) + offsets
        self.arrays["predicted"] = predicted, problem.rows
        return 0 < problem.ceiling <= problem.maximum(u.max())
