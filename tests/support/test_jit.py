import subprocess
import sys


def test_kernels_work_with_nowhere_to_cache():
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
        "import randepi_lab as rl, scipy.sparse as sp\n"
        "print(rl.Problem(sp.eye(2), [0, 0], 1, rl.L1()).misfit([3, 4]))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "25.0\n"
