import ast
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
from numba.extending import is_jitted

from randepi_lab.support.jit import _kernel_sources

from ..conftest import ROOT

PACKAGE = ROOT / "randepi_lab"
FILES = [file for file in PACKAGE.rglob("*.py") if file.stem != "__init__"]


def test_kernels_work_with_nowhere_to_cache():
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
        "import randepi_lab as rl, scipy.sparse as sp\n"
        "print(rl.Problem(sp.eye(2), [0, 0], 1, rl.L1()).misfit([3, 4]))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "25.0\n"


def test_an_edit_to_a_called_kernel_is_noticed(tmp_path):
    """The caller's own file does not change, and that is all that numba looks at."""
    package = tmp_path / "copy_of"
    shutil.copytree(
        PACKAGE / "support", package / "support", ignore=shutil.ignore_patterns("__py*")
    )
    header = "from .support.jit import kernel\n{}\n@kernel\n"
    caller = header.format("from .inner import inner") + "def outer():\n    return inner()\n"
    (package / "outer.py").write_text(caller)

    def run(value):
        (package / "inner.py").write_text(header.format("") + f"def inner():\n    return {value}\n")
        script = "from copy_of.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(5), run(5), run(105)] == [["5", "0"], ["5", "1"], ["105", "0"]]


def test_all_that_a_kernel_compiles_in_is_in_a_file_with_kernels():
    """Only such files are part of the cache's key, and a kernel freezes the constants it reads."""
    modules = [
        f"randepi_lab.{'.'.join(f.relative_to(PACKAGE).with_suffix('').parts)}" for f in FILES
    ]
    keyed = _kernel_sources()
    nodes = [node for text in keyed for node in ast.walk(ast.parse(text))]
    assigned = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    kernels = [x for m in modules for x in vars(import_module(m)).values() if is_jitted(x)]
    assert len(kernels) > 30
    for function in (kernel.py_func for kernel in kernels):
        assert Path(function.__code__.co_filename).read_bytes() in keyed
        for name in function.__code__.co_names:
            if isinstance(function.__globals__.get(name), int | float | tuple | np.ndarray):
                assert name in assigned, (function.__name__, name)
