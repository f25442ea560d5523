"""The dock “Segment folder”."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from napari.viewer import Viewer
from qtpy.QtWidgets import QListWidget

from napari_regularity.batch.outputs import FileReport, RunSummary
from napari_regularity.batch.plan import WouldOverwriteError
from napari_regularity.batch.run import run_batch
from napari_regularity.files.project import SUFFIX, Project, is_project, load_project
from napari_regularity.files.settings import Json, load_settings
from napari_regularity.methods.registry import METHODS
from napari_regularity.widgets.controls.options import check_box, path_control
from napari_regularity.widgets.docks.base import Dock, button
from napari_regularity.widgets.layers.file_metadata import layer_channel_axis
from napari_regularity.widgets.model.study import Study, StudyEntry, get_study

_MAX_NAMED = 8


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
                "Settings or a project, saved from “Segment texture”. Left empty, the current "
                "settings, classes, channels and pixel size are used. Masks are not.",
                filter=f"*.json *{SUFFIX}",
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
        self.summary: RunSummary | None = None
        self.settings.line_edit.native.setPlaceholderText("as in the dock")
        for control in paths:
            self.form.row(control)
        for row in (boxes, [run], [self._activity], [self.status]):
            self.form.wide(*row)
        self.ranking, self._ranked = QListWidget(), list[StudyEntry]()
        self.ranking.setStyleSheet("QListWidget::item { min-height: 20px; margin: 0 }")
        self.ranking.itemClicked.connect(self._on_row_clicked)
        self.form.wide(self.ranking, stretch=1, least=44)
        self._study, self._used = get_study(self._viewer), dict[str, object]()
        self._on_click(run, self._submit)
        self._listen(self._study.changed, self._suggest_folders)
        self._open()
        self._suggest_folders()

    def _suggest_folders(self) -> None:
        if (folder := self._study.folder) and not _is_given(self.inputs):
            self.inputs.value = folder
            if not _is_given(self.out):
                self.out.value = folder / "results"

    def _on_failed(self, error: Exception) -> None:
        if isinstance(error, WouldOverwriteError):
            error = ValueError(f"{error} Choose another output folder, or tick Overwrite.")
        super()._on_failed(error)

    def _refresh(self) -> None:
        self.run.enabled = self._runner.job is None

    def _submit(self) -> None:
        if not (_is_given(self.inputs) and _is_given(self.out)):
            raise ValueError("Choose the folder of images, and a folder for the results.")
        settings, config = self._config()
        self._used = settings
        options = {name: self[name].value for name in ("recursive", "geojson", "overwrite")}
        run = partial(run_batch, [self.inputs.value], self.out.value, settings, **options)
        self._start(partial(_running, partial(run, **config), self._runner.send), self._show)

    def _config(self) -> tuple[dict[str, Json], dict[str, Json]]:
        """The arguments of `segment`, and how to read each image."""
        workspace, source = self._workspace, cast(Study | Project, self._study)
        if not _is_given(self.settings):
            settings = workspace.arguments()
            whole, setup = workspace.inputs.whole(), workspace.inputs.current
            if whole and setup and not (setup.bands or layer_channel_axis(whole.layer) is not None):
                settings |= (
                    {} if setup.channel_axis is None else {"channel_axis": whole.channel_axis}
                )
        elif is_project(self.settings.value):
            settings = dict((source := load_project(self.settings.value)).settings)
        else:
            return load_settings(self.settings.value), {}
        if "classes" not in settings and METHODS[str(settings["method"])].needs_strokes:
            raise ValueError(
                "Nothing has been learned from the latest strokes. Click Segment first."
            )
        return settings, {
            "channels": source.channels or None,
            "pixel_size": source.pixel_size or None,
        }

    def _on_row_clicked(self) -> None:
        """It is labelled as in the run, unless there are strokes to learn from."""
        workspace, used = self._workspace, dict(self._used)
        used.pop("channel_axis", None)
        with self._reporting():
            self._study.open(self._ranked[self.ranking.currentRow()])
            self.overwrite.value = True  # a correction is for the next run into the same folder
            if "classes" in used and not (workspace.is_painted or workspace.learning.applied):
                workspace.take_settings(used)

    def _show(self, news: FileReport | RunSummary) -> None:
        if isinstance(news, FileReport):
            self.status.say(f"{news.number} of {news.total}: {news.title}")
            return
        self.summary = news
        counts = Counter[str](file.status for file in news.files)
        words = {"done": "segmented", "kept": "finished earlier", "failed": "failed"}
        text = ", ".join(f"{counts[key]} {word}" for key, word in words.items() if counts[key])
        text += f", in {news.table.name}." if news.table else "."
        files = sorted(news.files, key=lambda file: file.status != "failed")
        warnings = [f"{file.title}: {' '.join(file.messages)}" for file in files if file.messages]
        if len(warnings) > _MAX_NAMED:
            warnings[_MAX_NAMED:] = [
                f"And {len(warnings) - _MAX_NAMED} more with doubts or errors."
            ]
        reports = [report for report in news.least_confident if report.part]
        self._ranked = self._study.rank(reports)
        self.ranking.clear()
        self.ranking.addItems([_row(report) for report in reports])
        text += " Least confident first; click to correct." if reports else ""
        self.status.say(text, [*news.notes, *warnings])


def _row(report: FileReport) -> str:
    known = report.confidence is not None
    return f"{report.title}: confidence {report.confidence:.2f}" if known else report.title


def _is_given(control: FileEdit) -> bool:
    return control.line_edit.value.strip() != ""


def _running(
    run: Callable[..., RunSummary], send: Callable[[FileReport], None]
) -> Iterator[RunSummary]:
    yield run(report=send)
