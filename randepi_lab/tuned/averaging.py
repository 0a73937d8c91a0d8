"""The running mean of the iterates, which lies nearer a solution than iterates that circle it."""

import numpy as np

from ..model.certificate import Point
from ..support.checks import Array
from ..support.vectors import dot, norm
from .iteration import Iteration


class Mean:
    def __init__(self, state: Iteration) -> None:
        self.state = state
        self.count = 0
        #: The sum of each variable, and the "first" u of the window.
        self.sums: dict[str, Array] = {}

    def add(self) -> None:
        if not self.count:
            self.sums = {"first": self.state.u.astype(np.float64)}
            self.sums |= {name: np.zeros(x.size) for name, x in self.state.variables().items()}
        for name, x in self.state.variables().items():
            self.sums[name] += x
        self.count += 1

    def circling(self) -> bool:
        """Say whether u has turned since the window opened, instead of travelling on."""
        middle = self.sums["u"] / self.count
        before, after = middle - self.sums["first"], self.state.u - middle
        return dot(before, after) < 0.3 * norm(before) * norm(after)

    def point(self) -> Point:
        """Return the mean as a point, and leave the iteration as it is."""
        variables = self.state.variables()
        latest = {name: x.copy() for name, x in variables.items()}
        point = Point(self.state.problem, *self.jump())
        for name, x in variables.items():
            x[:] = latest[name]
        return point

    def jump(self) -> tuple[Array, list[Array], Array, tuple[Array, Array]]:
        """Restart the iteration from the mean, and return u, z, w and their products."""
        state = self.state
        for name, x in state.variables().items():
            x[:] = self.sums[name] / self.count
        # Rounding in the sums must not lift an entry off the bound on which it has stayed.
        for bound in state.bounds:
            np.copyto(state.u, bound, where=np.isclose(state.u, bound, rtol=1e-12, atol=0))
        state.t_bar[:], state.xi_bar[:] = state.t, state.zeta
        return *state.point(), state.refresh()
