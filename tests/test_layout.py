"""The package keeps to the layout that docs/development.md describes."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

from .conftest import ROOT

PACKAGE = ROOT / "randepi_lab"
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
# A module may import only from its own entry or from later ones.
LAYERS = [
    "cli",
    "study",
    "ct",
    "scans",
    "solver",
    "reference",
    "certificate",
    "problem",
    "operators",
    "projections",
    "support",
    "paper",
]
# The same rule holds among the folders of ct/.
CT_LAYERS = ["jobs", "store", "reconstruction", "calibration", "projectors"]
# A folder with more modules than this has more than one job, and should be split.
MOST_MODULES = 14


def nodes(file):
    return list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))


def imports(file):
    """Yield the full name of everything that a file imports."""
    package = ".".join(file.relative_to(ROOT).parts[:-1])
    for node in nodes(file):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layers_used(file):
    ours = (name.split(".")[1] for name in imports(file) if name.startswith("randepi_lab."))
    return set(ours) - {"__version__"}


def test_imports_run_one_way():
    for file in MODULES:
        layer = file.relative_to(PACKAGE).with_suffix("").parts[0]
        allowed = ["scans", "support"] if layer == "scans" else LAYERS[LAYERS.index(layer) :]
        assert layers_used(file) <= set(allowed), file


@pytest.mark.parametrize("layer", CT_LAYERS)
def test_imports_run_one_way_inside_ct(layer):
    files = sorted((PACKAGE / "ct" / layer).rglob("*.py"))
    assert files
    for file in files:
        used = {name.split(".")[2] for name in imports(file) if name.startswith("randepi_lab.ct.")}
        assert used <= set(CT_LAYERS[CT_LAYERS.index(layer) :]), file


def test_no_modules_import_each_other_in_a_circle():
    names = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in MODULES}
    graph = {
        name: {x for full in imports(file) for x in (full, full.rpartition(".")[0]) if x in names}
        for name, file in names.items()
    }
    assert any(graph.values())
    TopologicalSorter(graph).prepare()


def test_every_module_of_ct_is_in_a_layer():
    inside = [file.relative_to(PACKAGE / "ct") for file in (PACKAGE / "ct").rglob("*.py")]
    assert {file.parts[0] for file in inside} == {*CT_LAYERS, "__init__.py"}


def test_no_folder_is_crowded():
    counts = Counter(file.parent for file in MODULES if file.name != "__init__.py")
    assert not {folder: count for folder, count in counts.items() if count > MOST_MODULES}


def test_the_helper_module_is_small_and_plain():
    file = PACKAGE / "paper.py"
    assert len(file.read_text(encoding="utf-8").splitlines()) <= 300
    libraries = {name.split(".")[0] for name in imports(file)}
    assert libraries - sys.stdlib_module_names == {"numpy", "scipy"}


def test_no_module_reads_anothers_private_parts():
    # jit.py reaches into numba's cache, which has no public way to add to its key.
    for file in set(MODULES) - {PACKAGE / "support" / "jit.py"}:
        own, read = set(), {name.rpartition(".")[2] for name in imports(file)}
        for node in nodes(file):
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                own.add(node.target.id)
            elif isinstance(node, ast.Attribute):
                mine = isinstance(node.value, ast.Name) and node.value.id == "self"
                (own if mine else read).add(node.attr)
        assert not {n for n in read - own if n.startswith("_") and not n.endswith("__")}, file


def test_no_call_passes_a_private_keyword():
    for file in MODULES:
        keywords = [node.arg for node in nodes(file) if isinstance(node, ast.keyword) and node.arg]
        assert not [keyword for keyword in keywords if keyword.startswith("_")], file


@pytest.mark.parametrize("use", ["", "rl.solve(rl.Problem([[1]], [2], 1, rl.L1()))"])
def test_the_command_scans_and_notebooks_are_loaded_only_when_used(use):
    script = f"import sys, randepi_lab as rl\n{use}\nprint(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    ours = {f"randepi_lab.{layer}" for layer in ("cli", "study", "ct", "scans")}
    theirs = {"h5py", "tifffile", "PIL", "pydicom", "skimage", "matplotlib", "scipy.ndimage"}
    assert not loaded & (ours | theirs | {"ipywidgets", "papermill"})
