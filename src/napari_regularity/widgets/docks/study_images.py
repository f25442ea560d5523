"""Two tabs of the dock “Texture study”: its images, and the run over their folder."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, cast

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from psygnal import Signal
from qtpy.QtWidgets import QFileDialog

from napari_regularity.batch.inputs import Membership
from napari_regularity.batch.outputs import FileReport, RunSummary
from napari_regularity.batch.run import run_batch
from napari_regularity.files.project import SUFFIX, Project, is_project, load_project
from napari_regularity.files.settings import Json, load_settings
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.options import path_control
from napari_regularity.widgets.controls.table import Column, TableView
from napari_regularity.widgets.controls.values import Control, button, check_box
from napari_regularity.widgets.docks.base import open_dock
from napari_regularity.widgets.docks.study_tabs import Panel
from napari_regularity.widgets.jobs.segmentation import count_of
from napari_regularity.widgets.model.entries import StudyEntry
from napari_regularity.widgets.model.findings import get_findings
from napari_regularity.widgets.model.study import Study
from napari_regularity.widgets.model.workspace import Workspace

_MAX_NAMED = 3  # files with warnings; the list of images and the table have them all
_STATUS_WORDS = {"done": "segmented", "kept": "finished earlier", "failed": "failed"}


class ImagesPanel(Panel):
    """The list of the study's images."""

    title = "Images"
    hint = "Click an image, and paint where it is wrong. Double-click a group to change it."
    opened = Signal(StudyEntry)

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._folder = button(
            "folder", "Folder…", "List the images of a folder. Its subfolders are the groups."
        )
        self._locate = button("locate", "Locate…", "Say where a missing image is now.")
        self._forget = button(
            "forget", "Forget strokes", "Stop learning from the strokes on the selected image."
        )
        run_all = button("run_all", "Run all…", "Label the whole folder, and write one table.")
        self.controls = [self._folder, self._locate, self._forget, run_all]
        self.table, self._shown = TableView(stretched=0), list[StudyEntry]()

    def lay_out(self, form: Form) -> None:
        form.wide(self.table, stretch=1)
        form.wide(*self.controls)
        self.dock.on_click(self._folder, self._ask_for_folder)
        self.dock.on_click(self._locate, self._ask_to_locate)
        self.dock.on_click(self._forget, lambda: self.study.forget_scribbles(self._selected()))
        self.table.picked.connect(partial(self.dock.attempt, self._open))

    def refresh(self) -> None:
        self._shown, current = (entries := self.study.entries), self.study.current
        titles = zip(self.study.titles(), entries, strict=True)
        painted = [entry.is_painted for entry in entries]
        columns = [Column("image", [f"⚠ {t}" if e.trouble or e.messages else t for t, e in titles])]
        if self.study.folder:
            for title, field in (("group", "group"), ("sample", "group_sample")):
                texts = [getattr(entry.stored, field) for entry in entries]
                edit = partial(self.dock.attempt, self._edit, entries, title)
                columns.append(Column(title, texts, is_editable=True, on_edit=edit))
        columns.append(Column("strokes", ["✓" if each else "" for each in painted]))
        if any(entry.confidence is not None for entry in entries):
            texts = ["" if e.confidence is None else f"{e.confidence:.2f}" for e in entries]
            columns.append(Column("confidence", texts))
        tooltips = [
            e.trouble or " ".join([*map(str, e.stored.paths[:1]), *e.messages]) for e in entries
        ]
        self.table.show_columns(columns, tooltips)
        if current in entries:
            self.table.select(entries.index(current))
        self._locate.visible = any(entry.trouble for entry in entries)
        self._forget.visible = any(painted)

    def message(self) -> tuple[str, list[str]]:
        return self.hint if self._shown else "Click Folder… to work on many images.", []

    def _edit(self, entries: list[StudyEntry], title: str, row: int, text: str) -> None:
        entry = entries[row]
        before = Membership(entry.stored.group, entry.stored.group_sample)
        get_findings(self.workspace.viewer).set_membership(entry, *before._replace(**{title: text}))

    def _selected(self) -> StudyEntry:
        if (row := self.table.current_row) is None:
            raise ValueError("Click an image in the list first.")
        return self._shown[row]

    def _open(self, row: int) -> None:
        entry = self._shown[row]
        try:
            self.study.open(entry)
        finally:
            self.table.select(row)  # a missing one stays selected, for Locate…
        self.opened.emit(entry)

    def _ask_for_folder(self) -> None:
        start = str(self.study.folder or "")
        if folder := QFileDialog.getExistingDirectory(self.table, "The folder of images", start):
            self.study.open_folder(folder)
            self.dock.status.say(*self.message())

    def _ask_to_locate(self) -> None:
        lost, row = [entry for entry in self._shown if entry.trouble], self.table.current_row
        entry = self._shown[row] if row is not None and self._shown[row] in lost else lost[0]
        title = self.study.titles()[self._shown.index(entry)]
        if path := self.dock.ask_for_file(f"Where is {title}?", "All files (*)"):
            self.study.locate(entry, path)
            self.dock.status.say(f"Found {title}.", self.study.warnings())


class RunPanel(Panel):
    """The run of the command over a folder, which follows the study's own."""

    title = "Run"
    hint = "Labels every image with the current classes."
    finished = Signal()

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        folder = FileDialogMode.EXISTING_DIRECTORY
        self._inputs = path_control(
            "inputs", "images in", folder, "The folder that holds the images."
        )
        self._out = path_control(
            "out",
            "results to",
            folder,
            "The folder for each image's labels, map and overlay, and one table for all.",
        )
        self._settings = path_control(
            "settings",
            "settings",
            FileDialogMode.EXISTING_FILE,
            "Settings or a project that were saved before. Left empty, the current settings, "
            "classes, channels, scale, masks and strokes are used.",
            filter=f"*.json *{SUFFIX}",
        )
        self._overwrite = check_box(
            "overwrite", "Overwrite", "Replace results that differ from this run's."
        )
        self._boxes = [
            check_box("recursive", "Subfolders", "Also look in the folders inside."),
            check_box("geojson", "Outlines", "Also write outlines, for QGIS or QuPath."),
            self._overwrite,
        ]
        self._run = button(
            "run", "Segment folder", "Run on every image. A cancelled run can go on later."
        )
        self.controls = [self._run]
        self.options: list[Control] = [self._inputs, self._out, self._settings, *self._boxes]
        self.summary: RunSummary | None = None
        self._arguments: dict[str, Json] = {}  # of the latest run
        self._followed: Path | None = None  # the study's folder, when the paths were last set

    def lay_out(self, form: Form) -> None:
        self._settings.line_edit.native.setPlaceholderText("the current ones")
        for control in (self._inputs, self._out, self._settings):
            form.row(control)
        form.wide(*self._boxes)
        form.wide(self._run)
        form.finish()
        self.dock.on_click(self._run, self._submit)

    def refresh(self) -> None:
        self._run.enabled = self.dock.runner.job is None
        if (folder := self.study.folder) and folder != self._followed:
            self._followed, self.summary, self._arguments = folder, None, {}
            values = self.workspace.values_of(self.dock.title)
            if values["inputs"] != folder:  # or else the dock was reopened
                values.update({"inputs": folder, "out": folder / "results", "overwrite": False})

    def message(self) -> tuple[str, list[str]]:
        if (summary := self.summary) is None:
            return self.hint, []
        counts = Counter[str](file.status for file in summary.files)
        text = ", ".join(
            f"{counts[key]} {word}" for key, word in _STATUS_WORDS.items() if counts[key]
        )
        text += f", in {summary.table.name}." if summary.table else "."
        if len(summary.least_confident) > 1:
            text += " The least confident come first."
        warnings = [f"{file.title}: {' '.join(file.messages)}" for file in summary.failed]
        if len(warnings) > _MAX_NAMED:
            warnings[_MAX_NAMED:] = [f"{len(warnings) - _MAX_NAMED} more failed."]
        if count := sum(bool(file.messages) for file in summary.least_confident):
            warnings.append(f"Warnings on {count_of(count, 'image')}: point at ⚠ in the list.")
        return text, [*summary.notes, *warnings]

    def prepare_correction(self, entry: StudyEntry) -> None:
        """Label an image as the latest run did, unless there are scribbles to learn from."""
        if self.summary is None or entry.confidence is None:
            return
        self._overwrite.value = True  # a correction is for the next run into the same folder
        workspace, arguments = self.workspace, dict(self._arguments)
        arguments.pop("channel_axis", None)
        if len(self.summary.classes) == 1:  # the run has learned them itself
            arguments = {"classes": self.summary.classes[0]}
        if "classes" in arguments and not (workspace.is_painted or workspace.learning.applied):
            workspace.take_settings(arguments)

    def _submit(self) -> None:
        inputs, out = _path_in(self._inputs), _path_in(self._out)
        if inputs is None or out is None:
            raise ValueError("Choose the folder of images, and a folder for the results.")
        self._arguments, draft = self._configuration()
        method = METHODS[self._arguments.get("method", Settings.method)]
        if method.needs_strokes and "classes" not in self._arguments:
            raise ValueError(
                "Nothing has been learned from the latest strokes. Click Segment first."
            )
        options: dict[str, Any] = {box.name: box.value for box in self._boxes}
        runner = self.dock.runner
        run = partial(run_batch, [inputs], out, self._arguments, report=runner.send, **options)
        runner.start(partial(_folder_job, run, draft), self._show)

    def _configuration(self) -> tuple[dict[str, Json], Callable[[], Project]]:
        """Return the arguments of `segment`, and what gives the project that says how to read."""
        if (path := _path_in(self._settings)) is not None:
            project = (
                load_project(path) if is_project(path) else Project(settings=load_settings(path))
            )
            return dict(project.settings), lambda: project
        self.study.corrections.take()
        return self.workspace.arguments() | self.study.reading_arguments(), self.study.draft()

    def _show(self, item: FileReport | RunSummary) -> None:
        if isinstance(item, FileReport):
            self.dock.status.say(f"{item.number} of {item.total}: {item.title}")
        else:
            self.summary = item
            self.study.rank(item.least_confident)
            if len(item.least_confident) > 1:
                open_dock(self.workspace.viewer, "Measure regions")
            get_findings(self.workspace.viewer).take_run(item)
            self.finished.emit()


def _path_in(control: FileEdit) -> Path | None:
    return cast(Path, control.value) if control.line_edit.value.strip() else None


def _folder_job(
    run: Callable[..., RunSummary], draft: Callable[[], Project]
) -> Iterator[RunSummary]:
    yield run(project=draft())
