"""The progress display while numba compiles."""

import numba

import randepi_lab as rl
from randepi_lab.solver.setup import Setup
from randepi_lab.support.progress import Stages, progress_bar


def compile_something():
    numba.njit(lambda x: x + 1)(1)


def test_a_bar_says_that_it_is_compiling_and_then_goes_back(capsys):
    with progress_bar(True, "job", None, "epoch") as bar:
        Stages(bar).begin("solving")
        assert "compiling" not in capsys.readouterr().err
        compile_something()
        assert "job, compiling" in capsys.readouterr().err and bar.desc == "job, solving"
    compile_something()
    assert "compiling" not in capsys.readouterr().err


def test_so_does_the_bar_of_solve_during_its_set_up(capsys, monkeypatch):
    set_up = Setup.__init__
    monkeypatch.setattr(Setup, "__init__", lambda *a: compile_something() or set_up(*a))
    problem = rl.Problem(None, [0.0, 1.0, 3.0], 0.1, rl.TV(3))
    for progress in (True, False):
        rl.solve(problem, progress=progress)
        assert ("solve, compiling" in capsys.readouterr().err) == progress
