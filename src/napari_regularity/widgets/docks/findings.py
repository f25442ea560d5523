"""Three tabs of the dock “Measure regions”: a study's samples, its groups and its bands."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtWidgets import QSplitter, QWidget

from napari_regularity.batch.tables import BAND_UNITS
from napari_regularity.measurement.groups import compare_groups
from napari_regularity.measurement.regions import Table
from napari_regularity.widgets.controls.charts import DotChart
from napari_regularity.widgets.controls.table import Column, TableView, format_share, object_columns
from napari_regularity.widgets.controls.values import Choice, Entries
from napari_regularity.widgets.jobs.segmentation import count_of
from napari_regularity.widgets.model.findings import Findings, Subject, shorten_unit

_MAX_NAMED = 3  # images that could not be measured
_NOT_COMPARED = "The images were fitted one by one, so their classes cannot be compared."
_TEXTURE = "h", "dimension", "c2"  # The columns that start so change with the imaging.


class FindingsPanel:
    """A table with a row for each sample, a dot plot by group, and the table of bands."""

    changed = Signal()

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.subject = Choice(
            lambda: [(each.title, each.title) for each in findings.subjects],
            name="subject",
            tooltip="The class, or the objects, to compare the groups by.",
        )
        self.rows = Choice(
            self._kinds_of_rows,
            name="rows",
            tooltip="Whether the table has a row for each sample, image or object.",
        )
        self.column = Choice(
            self._columns,
            name="column",
            tooltip="The column of the table that the groups are compared by.",
        )
        self.control = Choice(
            self._groups, name="control", tooltip="The group that the others are compared with."
        )
        self.controls = [self.subject, self.rows, self.column, self.control]
        for choice in (self.subject, self.rows):
            choice.native.setMinimumContentsLength(9)
        self.samples, self.bands = TableView(is_sortable=True), TableView(is_sortable=True)
        self.chart, self.statistics = DotChart(), TableView()
        self.groups = QSplitter()
        self.groups.addWidget(self.chart)
        self.groups.addWidget(self.statistics)
        self.groups.setSizes([2000, 3000])  # Only their ratio counts.
        self.pages: dict[str, QWidget] = {
            "Samples": self.samples,
            "Groups": self.groups,
            "Bands": self.bands,
        }
        self.table: Mapping[str, Collection[object]] = {}  # of the page in front, for saving
        self._offered: list[str] = []  # the subjects, when the latest results arrived
        self.message: tuple[str, list[str]] = "", []
        for choice in (self.subject, self.rows, self.column):
            choice.picked.connect(self.changed)
        self.control.picked.connect(self._on_control_picked)

    def has_content(self, page: QWidget) -> bool:
        """Return whether there is anything to show on a page."""
        summary = self._findings.summary
        if page is self.bands:
            return bool(summary and summary.bands)
        return bool((summary and summary.regions) or self._findings.reports)

    def likeliest_page(self) -> QWidget:
        """Return the plot if there are groups to compare, or else the bands or the samples."""
        if self._subject and len(set(self._subject.samples["group"])) > 1:
            return self.groups
        return self.bands if self._subject and self._subject.is_band else self.samples

    def choose_likeliest(self) -> None:
        """Choose the objects that were just measured, or else a class that forms a band."""
        subjects, has_objects = self._findings.subjects, bool(self._findings.reports)
        likely = [s for s in subjects if (s.reports if has_objects else s.is_band)]
        before, self._offered = self._offered, [each.title for each in subjects]
        with self.subject.picked.blocked():
            self.subject.reset_choices()
        if likely and self._offered != before:  # After a repeat, the user's choice stays.
            with self.subject.picked.blocked(), self.column.picked.blocked():
                self.subject.value = likely[0].title
                wanted = "closing_rate", "width", "count", "h"
                self.column.value = next((n for n in wanted if n in likely[0].units), "area")

    def show(self, front: QWidget | None) -> None:
        """Fill the page that is in `front`, if it is one of these."""
        self.subject.visible = front in (self.samples, self.groups)
        self.rows.visible = front is self.samples
        self.column.visible = self.control.visible = front is self.groups
        if front is self.bands:
            self._show_bands()
        elif front in (self.samples, self.groups):
            for choice in self.controls:
                with choice.picked.blocked():
                    choice.reset_choices()
            if (subject := self._subject) is None:
                self._show_nothing()
            elif front is self.samples:
                self._show_samples(subject)
            else:
                self._show_groups(subject)

    @property
    def _subject(self) -> Subject | None:
        return next((s for s in self._findings.subjects if s.title == self.subject.value), None)

    def _kinds_of_rows(self) -> Entries:
        has_objects = self._subject and self._subject.objects
        kinds = ["sample", "image", *(["object"] if has_objects else [])]
        return [(f"each {kind}", kind) for kind in kinds]

    def _columns(self) -> Entries:
        names = self._subject.units if self._subject else ()
        return [(name.replace("_", " "), name) for name in names]

    def _groups(self) -> Entries:
        names = list(dict.fromkeys(self._subject.samples["group"])) if self._subject else []
        none = [] if self._findings.control_among(names) else [("control…", None)]
        return [*none, *((f"vs {name}", name) for name in names)]

    def _on_control_picked(self) -> None:
        self._findings.set_control(self.control.value or "")

    def _say(self, text: str, warnings: Collection[str] = ()) -> None:
        summary, reports = self._findings.summary, self._findings.reports
        problems = [f"{r.title}: {' '.join(r.messages)}" for r in reports if r.table is None]
        if len(problems) > _MAX_NAMED:
            problems[_MAX_NAMED:] = [f"{len(problems) - _MAX_NAMED} more were not measured."]
        if summary and summary.failed:
            problems.append(f"The run failed on {count_of(len(summary.failed), 'image')}.")
        self.message = text, [*warnings, *problems, *(summary.notes if summary else ())]

    def _show_nothing(self) -> None:
        self.table = {}
        for table in (self.samples, self.statistics):
            table.show_columns([])
        self.chart.draw([], {}, None, "")
        self._say("No image has such an object." if self._findings.reports else _NOT_COMPARED)

    def _show_samples(self, subject: Subject) -> None:
        if self.rows.value == "object" and subject.objects:
            self.table = objects = subject.objects
            shown = {key: _to_array(column) for key, column in objects.items() if key != "labels"}
            image = Column("image", shown.pop("image"))
            self.samples.show_columns([image, *object_columns(shown)], shown["note"])
        else:
            table = subject.samples if self.rows.value == "sample" else subject.images
            self.table = {_title(name, subject): column for name, column in table.items()}
            self.samples.show_columns([_column(name, table, subject) for name in table])
        counts = len(subject.samples["group"]), len(subject.images["group"])
        text = f"{count_of(counts[0], 'sample')} from {count_of(counts[1], 'image')}."
        notes = dict.fromkeys(note for report in subject.reports for note in report.messages)
        self._say(text, list(notes)[:_MAX_NAMED])

    def _show_groups(self, subject: Subject) -> None:
        name, samples = self.column.value, subject.samples
        control = self._findings.control_among(samples["group"].tolist())
        with self.control.picked.blocked():
            self.control.value = control
        factor, unit = (100, "%") if name == "share" else (1, subject.units[name])
        values = factor * samples[name]
        compared = compare_groups(samples | {name: values}, name, control)
        title = f"{name.replace('_', ' ')}{f' ({unit})' if unit else ''}"
        about = {"name": subject.title, "quantity": title}
        compared = {
            key: np.full(len(compared["n"]), text) for key, text in about.items()
        } | compared
        self.table = compared
        columns = [Column("group", compared["group"]), Column("n", compared["n"])]
        columns.append(_interval_column(compared, "mean"))
        if control:
            columns.append(_interval_column(compared, "difference"))
            columns.append(Column("p", compared["p"], lambda row: _format_p(compared["p"][row])))
        self.statistics.show_columns(columns)
        differences = [
            f"{group} − {control}: {_format_interval(compared, 'difference', row)}"
            for row, group in enumerate(compared["group"])
            if control and np.isfinite(compared["difference"][row])
        ]
        dots = [(group, values[samples["group"] == group]) for group in compared["group"]]
        self.chart.draw(dots, compared, control, title, [subject.title, *differences])
        is_texture = name.partition("_")[0] in _TEXTURE
        text = "Each dot is a sample." if compared["n"].min() > 1 else "Intervals need two samples."
        if absent := int(np.isnan(values).sum()):
            text += f" No value for {count_of(absent, 'sample')}."
        self._say(text, subject.warnings if is_texture else ())

    def _show_bands(self) -> None:
        summary = self._findings.summary
        self.table = bands = summary.bands if summary else {}
        hidden, titles = ["results", "class_set", "label"], {"n_frames": "frames"}
        for name, unit in BAND_UNITS.items():
            units = set(bands.get(unit, ())) - {None}
            hidden += [name, unit] if not units else [unit] if len(units) == 1 else []
            if len(units) == 1:
                titles[name] = f"{name} ({shorten_unit(str(*units))})"
        self.bands.show_columns(
            [
                Column(titles.get(key, key).replace("_", " "), _to_array(column))
                for key, column in bands.items()
                if key not in hidden
            ]
        )
        files = [file for file in summary.files if file.labels] if summary else []
        count = len(set(bands.get("results", ())))
        missing = [f"{count_of(len(files) - count, 'image')} had no band from side to side."]
        self._say("A series has its first frame's width.", missing if count < len(files) else ())


def _to_array(column: list[Any]) -> np.ndarray:
    """Return a column of a joined table, whose empty cells are NaN or empty text."""
    if any(isinstance(value, str) for value in column):
        return np.array(["" if value is None else str(value) for value in column], object)
    return np.array([math.nan if value is None else value for value in column])


def _title(name: str, subject: Subject) -> str:
    return f"{name} ({unit})" if (unit := subject.units.get(name)) else name


def _column(name: str, table: Table, subject: Subject) -> Column:
    if name == "share":
        return Column(name, table[name], lambda row: format_share(table[name][row]))
    return Column(_title(name, subject).replace("_", " "), table[name])


def _interval_column(compared: Table, name: str) -> Column:
    return Column(f"{name} (95 %)", compared[name], lambda n: _format_interval(compared, name, n))


def _format_interval(compared: Table, name: str, row: int) -> str:
    """Return a value and its interval, to two digits of the interval's half width."""
    value, low, high = (compared[name + end][row] for end in ("", "_low", "_high"))
    if not high > low:
        return "–" if math.isnan(value) else f"{value:.4g}"
    digits = min(8, max(0, 1 - math.floor(math.log10((high - low) / 2))))
    return f"{value:z.{digits}f} ({low:z.{digits}f} to {high:z.{digits}f})"


def _format_p(p: float) -> str:
    return "–" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"
