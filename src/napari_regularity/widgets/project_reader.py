"""A project file that is dropped on napari."""

from collections.abc import Callable
from pathlib import Path

import napari

from napari_regularity.files.project import is_project
from napari_regularity.widgets.docks.base import open_dock
from napari_regularity.widgets.layers.metadata import MAIN_DOCK
from napari_regularity.widgets.model.study import get_study


def get_reader(path: object) -> Callable[[str], list[tuple[None]]] | None:
    """Return napari's reader for a project file, or None for any other path."""
    return _open if isinstance(path, str | Path) and is_project(path) else None


def _open(path: str) -> list[tuple[None]]:
    if (viewer := napari.current_viewer()) is None:
        raise ValueError("A project opens in a viewer. In Python, use `load_project`.")
    for title in (MAIN_DOCK, "Texture study"):
        open_dock(viewer, title)
    get_study(viewer).load(path)
    return [(None,)]  # tells napari that there are no layers left to add
