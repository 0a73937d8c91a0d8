"""The project's files agree with each other."""

import re
import shlex
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement

import randepi_lab as rl
from randepi_lab.cli import command

from .conftest import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def test_environment_yml_is_in_step():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    python = (
        f"python{PROJECT['requires-python'].replace('>=', '=')}"  # Binder reads only this form.
    )
    testing = [line for line in PROJECT["optional-dependencies"]["test"] if line in listed]
    assert [Requirement(line).name for line in testing] == ["nbval", "pytest"]
    everywhere = [line for line in PROJECT["dependencies"] if not Requirement(line).marker]
    assert listed == [python, *everywhere, *testing, "pip", {"pip": ["--editable ."]}]


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["title"], citation["version"]) == (PROJECT["name"], rl.__version__)


def test_every_dependency_is_pinned_within_its_range():
    pins = [Requirement(line) for line in (ROOT / "constraints.txt").read_text().splitlines()]
    extras = [line for group in PROJECT["optional-dependencies"].values() for line in group]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras):
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == wanted.name]
        fitting = [version in wanted.specifier for version in versions]
        assert any(fitting) if wanted.marker else fitting and all(fitting), wanted


@each_page
def test_snippets_run_as_printed(page, tmp_path, monkeypatch):
    """Run a page's Python and its `randepi-lab reconstruct` lines in order, in an empty folder."""
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for language, snippet in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(snippet, names)
        else:
            for arguments in re.findall(r"randepi-lab (reconstruct .*)", snippet):
                assert command.main(shlex.split(arguments, comments=True)) == 0, arguments


@each_page
def test_linked_files_and_named_tests_exist(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    tests = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "tests").rglob("*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests, name


def test_every_public_name_is_in_the_docs():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in rl.__all__ if not re.search(rf"(`|rl\.){name}\b", text)] == []


def test_every_public_name_is_in_the_api_reference():
    text = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (?:randepi_lab\.)?(\w+)", text, re.MULTILINE)
    assert {*rl.__all__, "paper"} <= set(listed)


def test_notebooks_hold_no_warnings_or_local_paths():
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        found = re.search(r'"stderr"|site-packages|/(tmp|home|Users)/', notebook.read_text("utf-8"))
        assert not found, (notebook.name, found)
