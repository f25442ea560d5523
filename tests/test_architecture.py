import ast
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import napari_regularity
from napari_regularity.methods.registry import METHODS

PACKAGE = Path(napari_regularity.__file__).parent
# A module may import from its own layer and those before it.
LAYERS = [
    {"cache", "checks", "compiled", "exceptions", "legend", "progress"},
    {"images"},
    {"solvers", "synthesis"},
    {"estimation"},
    {"features", "measurement", "tiling"},
    {"methods"},
    {"pipeline"},
    {"api", "files"},
    {"__init__"},
    {"batch", "samples"},
    {"cli", "widgets"},
    {"demo"},
]
GUI = {"napari", "magicgui", "qtpy", "superqt", "pyqtgraph", "PyQt6", "PySide6"}


def imports():
    """(the part of the package, a dotted name that it imports) for every import."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((part, [*node.module.split("."), a.name]) for a in node.names)


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True, **options
    ).stdout.strip()


def test_imports_point_one_way():
    rank = {part: n for n, layer in enumerate(LAYERS) for part in layer}
    backwards = [
        (part, name)
        for part, name in imports()
        if name[0] == "napari_regularity"
        and rank.get([*name, ""][1], rank["__init__"]) > rank[part]
    ]
    assert backwards == []


def test_no_module_is_in_a_circle_of_imports():
    """Imports inside functions and for types count too."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    needs = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                needs[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = {f"{node.module}.{alias.name}" for alias in node.names}
                needs[name] |= {each if each in modules else node.module for each in inner}
    assert "napari_regularity.pipeline.pipeline" in needs["napari_regularity.api"]
    TopologicalSorter(needs).prepare()  # raises CycleError, with the circle


def test_only_the_methods_folder_tests_a_name_of_a_method():
    names, found = METHODS.keys() - {"auto"}, []  # "auto" is also a value of other arguments
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("methods/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare | ast.MatchValue) and "method" in ast.unparse(node):
                texts = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
                found += [(path.name, node.lineno)] if texts & names else []
    assert found == []


def test_only_the_widgets_import_the_gui():
    assert {part for part, name in imports() if name[0] in GUI} == {"widgets"}


def test_listing_the_plugin_loads_nothing_heavy():
    code = "import sys, napari_regularity; print({'numpy', 'numba'} & set(sys.modules))"
    assert python(code) == "set()"


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set the Linux way")
def test_kernels_are_cached_for_the_user_where_the_package_cannot_be_written_to(tmp_path):
    copy = tmp_path / "site" / PACKAGE.name
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "images" / "__pycache__").touch()  # a file in the folder's place stops even root
    code = (
        "import numpy as np; from napari_regularity.images import cells; "
        "cells.box_blur(np.ones((4, 4)), 1); print(len(cells._box.stats.cache_hits))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(copy.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert [python(code, env=environment) for _ in range(2)] == ["0", "1"]
    assert list((tmp_path / "cache").rglob("*.nbi"))
    assert python(code, env=environment | {"XDG_CACHE_HOME": os.devnull}) == "0"
