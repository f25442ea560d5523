"""The tab Accuracy of the dock “Texture study”: the check by points, and that against a truth."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence, QShortcut

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.writers.table import write_table
from napari_regularity.legend import Legend
from napari_regularity.measurement.assessment import Assessment
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.sources import truth_choice
from napari_regularity.widgets.controls.status import Activity
from napari_regularity.widgets.controls.table import Column, TableView, share_columns
from napari_regularity.widgets.controls.values import Choice, button
from napari_regularity.widgets.docks.base import NO_RESULT, Dock
from napari_regularity.widgets.docks.study_tabs import Panel
from napari_regularity.widgets.jobs.segmentation import Outcome, count_of
from napari_regularity.widgets.model.check import PointCheck, get_check
from napari_regularity.widgets.model.opening import open_truth_layer
from napari_regularity.widgets.model.study import Study
from napari_regularity.widgets.model.workspace import Workspace

_ZEROS = [
    ("0: auto", "auto"),
    ("0: unlabelled", "unlabelled"),
    ("0: a class", "class"),
]
_TABLE_HEIGHT = 84  # pixels, for three classes; it takes any more that are free
_FIGURES = {"IoU": "iou", "precision": "precision", "recall": "recall"}


class PointControls:
    """The buttons and the keys of the check by points."""

    def __init__(self, check: PointCheck) -> None:
        self.check = check
        self._scope = Choice(
            lambda: [("this image", False), ("all images", True)][: 2 if check.results else 1],
            name="points_on",
            tooltip="Where the points lie. To check all images, click Run all… under Images first.",
        )
        self._start = button(
            "check",
            "Check by points",
            "Say what lies at random points, and get each class's true share with its interval.",
        )
        self._save = button("export_points", "Points…", "Save the points with your answers.")
        self._skip = button("skip", "Skip (0)", "You cannot tell what lies at this point.")
        self._undo = button("undo", "Back (⌫)", "Take back the latest answer.")
        self._stop = button("stop", "Stop (Esc)", "Show the map again. You can go on later.")
        self.controls = [self._scope, self._start, self._save, self._skip, self._undo, self._stop]

    def lay_out(self, form: Form, dock: Dock) -> None:
        """Put the controls in a tab, and connect them."""
        self._form, check = form, self.check
        form.beside(self._scope, self._start, self._save)
        form.wide(self._skip, self._undo, self._stop)
        form.wide(activity := Activity(dock.title, check.runner, dock.status, "cancel_points"))
        self._scope.picked.connect(lambda: check.choose(covers_all=self._scope.value))
        dock.on_click(self._start, check.start)
        dock.on_click(self._save, partial(self._ask_to_save, dock))
        dock.on_click(self._skip, partial(check.answer, 0))
        dock.on_click(self._undo, check.undo)
        for control in (self._stop, activity.cancel):
            dock.on_click(control, check.stop)
        # Shortcuts come before napari's own keys, whichever layer the user selects meanwhile.
        actions: dict[str, Callable[[], None]] = {"Backspace": check.undo, "Esc": check.stop}
        actions |= {str(label): partial(check.answer, label) for label in range(10)}
        self._keys = [QShortcut(QKeySequence(key), dock.native) for key in actions]
        for key, action in zip(self._keys, actions.values(), strict=True):
            key.setContext(Qt.ShortcutContext.ApplicationShortcut)
            key.setAutoRepeat(False)
            key.activated.connect(partial(dock.attempt, action))

    def refresh(self, *, is_offered: bool) -> None:
        """Show the check as it is now, or hide it."""
        check, form = self.check, self._form
        form.show_row(self._scope, is_offered and not check.is_running)
        form.show_row(self._skip, check.is_running)
        for key in self._keys:
            key.setEnabled(check.is_running)
        if not check.is_running:
            with self._scope.picked.blocked():
                self._scope.reset_choices()
                self._scope.value = check.covers_all
        self._save.enabled, self._undo.enabled = check.shares is not None, bool(check.answers)

    def message(self) -> str:
        """Return what to do and what was found, or "" if the check has not begun."""
        check = self.check
        if check.is_running and not check.n_images:
            return "Drawing the points…"
        text = f"Point {len(check.answers) + 1}: press the key of its class."
        if check.shares is None:
            return text if check.is_running else ""
        if not check.is_running:
            where = f" on {check.n_images} images" if check.n_images > 1 else ""
            text = f"Corrected by {count_of(sum(map(bool, check.answers)), 'point')}{where}."
        return f"{text} The map is {check.accuracy_text()}."

    def _ask_to_save(self, dock: Dock) -> None:
        if path := dock.ask_for_file("Save the points", "*.csv", "points.csv"):
            write_table(path, self.check.answered_points())
            dock.status.say(f"Saved {Path(path).name}.")


class AccuracyPanel(Panel):
    """Shares corrected by answered points, or the confusion matrix if a truth is chosen."""

    title = "Accuracy"
    hint = "Check about 200 points for shares with intervals."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._truth = truth_choice(workspace.viewer, none="no truth")
        self._zero = Choice(
            lambda: _ZEROS,
            name="truth_zero",
            tooltip="In a mask of 0 and 255, 0 is a class. In a few painted patches it is not.",
        )
        self._file = button(
            "truth_file", "File…", "Open a truth: a picture of labels, or polygons."
        )
        self._export = button("export", "CSV…", "Save the table, with every figure.")
        self.points = PointControls(check := get_check(workspace.viewer))
        self._check = check
        self.controls = [self._truth, self._zero, self._file, self._export, *self.points.controls]
        self.table = TableView()
        self.report: Assessment | None = None
        self._message: tuple[str, list[str]] = self.hint, []
        self._legend = Legend()
        self._subject: object = None  # what the report is about

    def lay_out(self, form: Form) -> None:
        self._runner = self.dock.add_runner()  # it starts by itself, and must not stop a folder run
        self._form = form
        form.beside(self._truth, self._zero, self._file, self._export)
        self.points.lay_out(form, self.dock)
        form.wide(self.table, stretch=1)
        self.table.setMinimumHeight(_TABLE_HEIGHT)
        self.table.setSelectionMode(TableView.SelectionMode.NoSelection)
        self.table.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # An arrow key must not give an answer.
        self.table.picked.connect(partial(self.dock.attempt, self._on_row_clicked))
        self.dock.listen(self._check.changed, self._on_checked)
        self._truth.picked.connect(self._on_picked)
        self._zero.picked.connect(self._on_picked)
        self.dock.on_click(self._file, self._ask_for_truth)
        self.dock.on_click(self._export, self._ask_to_export)

    def refresh(self) -> None:
        workspace = self.workspace
        truth, zero = workspace.inputs.annotations.get("truth"), workspace.settings["truth_zero"]
        with self._truth.picked.blocked(), self._zero.picked.blocked():
            self._truth.reset_choices()
            self._truth.value = truth if truth in self._truth.choices else None
            self._zero.value = zero
        self._zero.visible = truth is not None
        outcome = workspace.outcome
        if outcome and outcome.request.selection.layer is not workspace.inputs.image:
            outcome = None
        if (outcome, truth, zero) != self._subject:
            self._subject = outcome, truth, zero
            self._runner.cancel()
            self._show(None, self.hint if truth is None else NO_RESULT)
            if outcome and truth is not None:
                self.dock.attempt(self._assess, outcome)
        self._show_rows()

    def message(self) -> tuple[str, list[str]]:
        return (self.points.message() or self.hint, []) if self._is_by_points else self._message

    @property
    def _is_by_points(self) -> bool:
        return self._check.is_running or "truth" not in self.workspace.inputs.annotations

    def _show_rows(self) -> None:
        self.points.refresh(is_offered=self._is_by_points)
        self._form.show_row(self._truth, not self._check.is_running)
        if self._is_by_points:
            self.table.show_columns(share_columns(self._check.shares, self._check.legend))
        else:
            self.table.show_columns(self._columns(self.report) if self.report else [])
        self._export.enabled = bool(self._check.shares if self._is_by_points else self.report)

    def _on_row_clicked(self, row: int) -> None:
        if self._check.is_running:
            self._check.answer(self._check.legend.labels[row])

    def _on_checked(self) -> None:
        self._show_rows()
        if self.table.isVisible() and not self.dock.status.is_refusal:
            self.dock.status.say(*self.message())

    def open_truth(self, path: PathLike) -> None:
        """Open a file as a hidden layer, and make it the truth."""
        whole = self.workspace.inputs.selection(whole=True)
        layer = open_truth_layer(path, whole, self.workspace.legend.custom_names)
        layers = self.workspace.viewer.layers
        active = layers.selection.active
        layers.append(layer)
        layers.selection.active = active  # the brush stays in hand, and off the truth
        self.workspace.inputs.set("truth", layer)

    def export(self, path: PathLike) -> None:
        """Save the corrected shares, or the report against a truth, as CSV."""
        if self._is_by_points and self._check.shares is not None:
            write_table(path, self._check.shares)
        elif self.report is not None:
            table = self.report.table(self._legend.names)
            notes = [*[None] * (len(table["name"]) - 1), self.report.note]
            write_table(path, table | {"note": notes})
        else:
            raise ValueError("Check the map by points, or choose a truth, first.")
        self.dock.status.say(f"Saved {Path(path).name}.")

    def _assess(self, outcome: Outcome) -> None:
        """Compare an outcome with the truth that is chosen now, which its run may not have had."""
        inputs, self._legend = self.workspace.inputs, Legend(outcome.names)
        now = inputs.request(outcome.request.settings, selection=outcome.request.selection)
        annotations = {**outcome.request.annotations, "truth": now.annotations["truth"]}
        request = replace(outcome.request, annotations=annotations, zero=self._zero.value)
        self._runner.start(
            lambda: [replace(outcome, request=request).assessed()],
            lambda assessed: self._show(assessed.assessment, "", assessed.unassessed),
        )

    def _show(self, report: Assessment | None, text: str = "", warning: str = "") -> None:
        self.report = report
        self._show_rows()
        if report is not None:
            text = (
                f"Accuracy {100 * report.accuracy:.1f} %, kappa {report.kappa:.2f}. {report.note}"
            )
        self._message = text, [warning] if warning else []
        if self.table.isVisible() or report or warning:
            self.dock.status.say(*self.message())

    def _columns(self, report: Assessment) -> list[Column]:
        names = [self._legend.name(label) for label in report.classes["label"].tolist()]
        counts = zip([*names, "none"], report.confusion.T, strict=False)
        return [
            Column("true", names),
            *(Column(f"as {name}", column) for name, column in counts),
            *(
                Column(title, [f"{n:.2f}".replace("nan", "–") for n in report.classes[key]])
                for title, key in _FIGURES.items()
            ),
        ]

    def _on_picked(self) -> None:
        truth, zero = self._truth.value, self._zero.value
        self.workspace.inputs.set("truth", truth)
        self.workspace.edit("truth_zero", zero)

    def _ask_for_truth(self) -> None:
        self.dock.ask_for_labels("Open a truth", self.open_truth)

    def _ask_to_export(self) -> None:
        if path := self.dock.ask_for_file("Save the accuracy", "*.csv", "accuracy.csv"):
            self.export(path)
