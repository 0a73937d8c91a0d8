"""Saved results and checkpoints."""

import subprocess
import sys

import numpy as np
import pytest

import randepi_lab as rl
from randepi_lab.support import archive

from ..conftest import ROOT, staircase

STORED = ROOT / "tests" / "format_1"


def test_a_result_survives_saving(small, tmp_path):
    result = rl.solve(small.problem, tol=1e-2)
    result.save(tmp_path / "result")
    loaded = rl.Result.load(tmp_path / "result")
    np.testing.assert_equal(vars(loaded), vars(result))
    assert [file.name for file in tmp_path.iterdir()] == ["result"]


def test_foreign_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "file.npz"
    path.write_bytes((STORED / "result.npz").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        rl.Result.load(path)
    np.savez(path, u=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="not a randepi-lab result"):
        rl.Result.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        rl.solve(staircase()).save(path)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        rl.Result.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(OSError), archive.atomic(path) as scratch:
        scratch.write_text("half")
        raise OSError
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("epoch", [7, 45, 200])
def test_a_killed_run_resumes_to_the_same_answer(small, tmp_path, epoch):
    path = tmp_path / "run.npz"
    script = (
        "import os, sys, randepi_lab as rl\n"
        "from randepi_lab.study.experiment import Experiment\n"
        "rl.solve(Experiment(size=48, views=32).problem, 1e-6, checkpoint=sys.argv[1],"
        f" checkpoint_seconds=0, callback=lambda e, u: e > {epoch} and os._exit(9))"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    epochs = []
    resumed = rl.solve(small.problem, 1e-6, checkpoint=path, callback=lambda e, _: epochs.append(e))
    assert epochs[0] == epoch + 1
    unbroken = rl.solve(small.problem, 1e-6)
    np.testing.assert_equal(vars(resumed), vars(unbroken))
    assert (rl.solve(small.problem, 1e-6, checkpoint=path).u == unbroken.u).all()


def test_a_checkpoint_of_another_problem_is_refused_and_kept(small, tmp_path):
    path = tmp_path / "run.npz"
    rl.solve(small.problem, 0.1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        rl.solve(small.with_radius(1.01), checkpoint=path)
    assert path.read_bytes() == before
