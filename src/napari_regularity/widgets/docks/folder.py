"""The dock “Segment folder”."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from napari.viewer import Viewer

from napari_regularity.batch.run import FileReport, Summary, run_batch
from napari_regularity.doubts import RegularityWarning
from napari_regularity.files.settings import load_settings
from napari_regularity.widgets.controls.options import check_box, path_control
from napari_regularity.widgets.docks.base import Dock, button

_MOST_NAMED = 8


class FolderDock(Dock):
    title = "Segment folder"

    def __init__(self, napari_viewer: Viewer) -> None:
        folder = FileDialogMode.EXISTING_DIRECTORY
        paths = [
            path_control("inputs", "images in", folder, "The folder that holds the images."),
            path_control(
                "out",
                "results to",
                folder,
                "The folder for each image's labels, map and overlay, and one table for all.",
            ),
            path_control(
                "settings",
                "settings",
                FileDialogMode.EXISTING_FILE,
                "A file saved from “Segment texture”. Left empty, that dock's current settings and "
                "classes are used. Masks and scribbles are not.",
                filter="*.json",
            ),
        ]
        boxes = [
            check_box("recursive", "Subfolders", "Also look in the folders inside."),
            check_box("geojson", "Outlines", "Also write outlines, for QGIS or QuPath."),
            check_box("overwrite", "Overwrite", "Replace results that differ from this run's."),
        ]
        run = button(
            "run", "Segment folder", "Run on every image. A cancelled run can go on later."
        )
        super().__init__(napari_viewer, [run], [*paths, *boxes])
        self.summary: Summary | None = None
        self.settings.line_edit.native.setPlaceholderText("as in the dock")
        for control in paths:
            self.form.row(control)
        for row in (boxes, [run], [self._activity], [self.status]):
            self.form.wide(*row)
        self._on_click(run, self._submit)
        self._open()

    def _refresh(self) -> None:
        self.run.enabled = self._runner.job is None

    def _submit(self) -> None:
        if not (_is_given(self.inputs) and _is_given(self.out)):
            raise ValueError("Choose the folder of images, and a folder for the results.")
        if _is_given(self.settings):
            settings = load_settings(self.settings.value)
        else:
            settings = self._workspace.arguments()
        options = {name: self[name].value for name in ("recursive", "geojson", "overwrite")}
        run = partial(run_batch, [self.inputs.value], self.out.value, settings, **options)
        self._start(partial(_running, run, self._runner.send), self._show)

    def _show(self, news: FileReport | Summary) -> None:
        if isinstance(news, FileReport):
            self.status.say(f"{news.number} of {news.total}: {news.path.name}")
            return
        self.summary = news
        counts = Counter[str](file.status for file in news.files)
        words = {"done": "segmented", "kept": "finished earlier", "failed": "failed"}
        text = ", ".join(f"{counts[key]} {word}" for key, word in words.items() if counts[key])
        text += f". The table is {news.table}." if news.table else "."
        files = sorted(news.files, key=lambda file: file.status != "failed")
        doubts = [f"{file.path.name}: {' '.join(file.messages)}" for file in files if file.messages]
        if len(doubts) > _MOST_NAMED:
            doubts[_MOST_NAMED:] = [f"And {len(doubts) - _MOST_NAMED} more with doubts or errors."]
        self.status.say(text, [*news.notes, *doubts])


def _is_given(control: FileEdit) -> bool:
    return control.line_edit.value.strip() != ""


def _running(run: Callable[..., Summary], send: Callable[[FileReport], None]) -> Iterator[Summary]:
    # Each file's doubts are in the summary. napari would also pop up every one of them.
    warnings.filterwarnings(
        "ignore", category=RegularityWarning, module=r"napari_regularity\.batch"
    )
    yield run(report=send)
