"""`make test-wheel`: the main job runs from a wheel, in a new environment, outside the checkout."""

import subprocess
import sys

import pytest

from .conftest import ROOT, check_figures


@pytest.mark.wheel
def test_the_wheel_runs_the_main_job(tmp_path):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    run(sys.executable, "-m", "venv", "env")
    (wheel,) = tmp_path.glob("*.whl")
    run("env/bin/pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", wheel)
    run("env/bin/randepi-lab", "figures", "--size=32", "--views=12", "--epochs=20")
    check_figures(tmp_path)
    names = [
        {file.name for file in folder.glob("notebooks/*.ipynb")} for folder in (tmp_path, ROOT)
    ]
    assert names[0] == names[1]
