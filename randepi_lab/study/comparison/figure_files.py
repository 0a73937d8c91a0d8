"""Where notebook 03 writes its figures, and whether they are the paper's."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from ...support import archive
from .. import plots
from ..experiment import PAPER_SIGMA, Experiment
from ..parameters import problem_parameters
from ..stored_runs import StoredRuns
from .figures import Runs

#: The length of the paper's runs, and its values of L.
PAPER_EPOCHS, PAPER_BLOCKS = 200, [10, 50]
#: The peak signal-to-noise ratios (PSNR) that the paper reports, in decibels.
PAPER_PSNR = {
    plots.DETERMINISTIC: 34.22,
    plots.randomized_label(10): 37.51,
    plots.randomized_label(50): 37.47,
    plots.OPTIMAL: 37.47,
}
PARAMETERS_FILE = "parameters.json"


class FigureFiles:
    """Writes figures to figures/ and, if they show the paper's experiment, to figures/paper/ too.

    The notebook's parameters `p` cannot settle that, because a reader may have edited the cells
    that build the problem or run the methods. So the problem in `runs` and the `results` are
    compared with the paper's own, each time that something is written.
    """

    def __init__(self, p: SimpleNamespace, runs: StoredRuns, results: Runs) -> None:
        self._p, self._runs, self._results = p, runs, results
        self._described = Experiment(**problem_parameters(p), output=p.output)
        self._fingerprint = self._described.fingerprint()

    def published(self) -> dict[str, float]:
        """Return the paper's PSNR for each of the results that repeats a run of the paper."""
        if not (self._described.is_the_papers and self._is_as_described()):
            return {}
        full = {k: run for k, run in self._results.items() if run.epochs == PAPER_EPOCHS}
        if not full:
            return {}
        blocks = [n for n in PAPER_BLOCKS if plots.randomized_label(n) in full]
        papers = self._described.papers_runs(blocks, PAPER_EPOCHS, self._p.seed)
        same = [k for k in papers if k in full and np.array_equal(papers[k].u, full[k].u)]
        return {label: PAPER_PSNR[label] for label in [*same, plots.OPTIMAL] if same}

    def folders(self) -> list[Path]:
        """Return the folders that are written."""
        p, folder = self._p, self._p.output / "figures"
        is_whole_set = [*self._results, plots.OPTIMAL] == list(self.published()) == list(PAPER_PSNR)
        is_papers = is_whole_set and p.seed == 0 and math.isclose(p.sigma, PAPER_SIGMA)
        return [folder, folder / "paper"] if is_papers else [folder]

    def save(self, figure: Figure, name: str) -> None:
        """Write a figure as PNG and PDF."""
        folders = self.folders()
        record = folders[0] / PARAMETERS_FILE
        if record.exists() and record.read_bytes() != self._parameters():
            record.unlink()  # It describes another run, and this one may never reach `finish`.
        plots.save_copies(figure, folders, name)

    def finish(self, rows: Sequence[Mapping[str, object]]) -> None:
        """Write results.csv and the run's parameters, and say where everything is."""
        folders = self.folders()
        for folder in folders:
            plots.save_table(rows, folder, "results")
            with archive.atomic(folder / PARAMETERS_FILE) as scratch:
                scratch.write_bytes(self._parameters())
        print(f"The figures, results.csv and {PARAMETERS_FILE} are in {_shown(folders[0])}")
        if len(folders) > 1:
            print(f"This is the paper's experiment, so they are also in {_shown(folders[1])}")

    def _is_as_described(self) -> bool:
        return self._runs.fingerprint() == self._fingerprint

    def _parameters(self) -> bytes:
        p = self._p
        record = {
            "format_version": archive.FORMAT_VERSIONS["figures"],
            **problem_parameters(p),
            "blocks": p.blocks,
            "epochs": p.epochs,
            "methods": list(self._results),
            "problem_was_edited": not self._is_as_described(),
        }
        return f"{json.dumps(record, indent=1)}\n".encode()


def _shown(folder: Path) -> str:
    """Return a folder's path, or its place within RANDEPI_OUTPUT, which suits any machine."""
    root = os.environ.get("RANDEPI_OUTPUT")
    if root and folder.is_relative_to(root):
        return f"$RANDEPI_OUTPUT/{folder.relative_to(root).as_posix()}"
    return str(folder)
