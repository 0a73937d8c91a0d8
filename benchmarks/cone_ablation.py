"""What the compact solver's numbers are worth: volumes solved with each halved and doubled."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import randepi_lab as rl
from randepi_lab.ct.reconstruction.posing import Posed
from randepi_lab.ct.reconstruction.volume.slab import slab_problem
from randepi_lab.ct.reconstruction.volume.whole import first_multiplier
from randepi_lab.solver.compact.driver import CompactDriver
from randepi_lab.solver.compact.parameters import CompactParameters
from randepi_lab.solver.compact.slabs import Links
from randepi_lab.study.plots import Table
from randepi_lab.study.volumes import simulate_cone_scan
from randepi_lab.support.progress import Stages

NAMES = list(CompactParameters.__annotations__)
TOL, MAX_EPOCHS = 1e-2, 500
#: Each volume's side, views and noise, whether it has offsets, and its sigma over the default.
VOLUMES = [
    (32, 24, 0.016, False, None),
    (32, 120, 0.05, False, None),
    (24, 30, 0.002, False, None),
    (24, 30, 0.016, True, None),
    (24, 20, 0.016, False, 1.3),
    (24, 20, 0.016, False, 0.95),
    (20, 16, 0.016, False, 0.01),
]


class Case(NamedTuple):
    posed: Posed
    multiplier: float
    epsilon: float | None


def _cases() -> Iterator[Case]:
    for side, views, noise, rings, factor in VOLUMES:
        volume = rl.reconstruct_volume(simulate_cone_scan(side, views, noise), rings=rings)
        posed = volume.whole.posed
        epsilon = factor and int(np.isfinite(posed.data).sum()) * (factor * volume.sigma) ** 2
        yield Case(posed, first_multiplier(posed, Stages()), epsilon)


def _run(case: Case, p: CompactParameters) -> tuple[int, bool]:
    """Return the epochs, and whether the run has found no proof."""
    posed = case.posed
    given = posed.cone, posed.signed_angles, posed.data, posed.settings.rings
    driver = CompactDriver(slab_problem(Links(), *given, p), case.multiplier, case.epsilon, p)
    outcome = driver.run(TOL, 0, MAX_EPOCHS)
    return outcome.epochs, outcome.status != "converged"


def ablation() -> Table:
    warnings.simplefilter("ignore")
    cases, default = list(_cases()), CompactParameters()
    usual = np.array([_run(case, default) for case in cases])

    def cell(name: str, factor: float) -> str:
        value = getattr(default, name)
        # A margin of 1.1 is halved to 1.05.
        new = 1 + factor * (value - 1) if name == "stall_margin" else type(value)(factor * value)
        runs = np.array([_run(case, replace(default, **{name: new})) for case in cases])
        epochs = np.exp(np.log(runs[:, 0] / usual[:, 0]).mean())
        unproved = int(runs[:, 1].sum())
        return f"{epochs:.2f}" + f", {unproved} unproved" * bool(unproved)

    rows = [(f"`{n}`", f"{getattr(default, n):g}", cell(n, 0.5), cell(n, 2)) for n in NAMES]
    return Table(("Number", "Value", "Halved", "Doubled"), rows)
