"""The code in the manual and in docstrings runs, and the manual's links lead somewhere."""

import doctest
import re
import shlex
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import typer
from packaging.requirements import Requirement

import napari_regularity
from napari_regularity.cli import make_app
from napari_regularity.exceptions import install_hint

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = sorted((ROOT / "src").rglob("*.py"))

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_of(page):
    """A page's Python. What drives a viewer is run by the widgets' tests."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return "\n".join(block for block in blocks if "viewer" not in block)


@pytest.mark.parametrize("page", [*filter(code_of, PAGES)], ids=name_of)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^):#]*)#?([^):]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if b">>>" in path.read_bytes()], ids=lambda path: path.stem
)
def test_examples_in_docstrings(path, tmp_path):
    module = import_module(".".join(path.relative_to(ROOT / "src").with_suffix("").parts))
    names = {name: getattr(napari_regularity, name) for name in napari_regularity.__all__}
    outcome = doctest.testmod(module, extraglobs=names | {"np": np, "folder": tmp_path})
    assert outcome.attempted
    assert not outcome.failed


def test_every_public_name_is_in_the_python_reference():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"::: napari_regularity\.(\w+)", page)) == napari_regularity.__all__


def test_commands_in_the_manual_have_real_options():
    commands = typer.main.get_command(make_app()).commands
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    text = "".join(re.findall(r"```sh\n(.*?)```", pages, re.DOTALL))
    examples = re.findall(r"^napari-regularity (\w+) (.*)", text.replace("\\\n", ""), re.MULTILINE)
    assert examples
    for name, arguments in examples:
        known = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(re.findall(r"(?<!\S)--[a-z-]+", arguments)) <= known, arguments


@pytest.mark.parametrize("extra", ["geo", "formats", "distributed", "pretrained"])
def test_the_hint_for_an_extra_installs_its_libraries_and_not_this_project(extra):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    hinted = shlex.split(install_hint(extra).partition("pip install")[2])
    assert set(map(Requirement, hinted)) == set(
        map(Requirement, project["optional-dependencies"][extra])
    )
