"""What a study has found: its latest run and its objects, pooled into samples and groups."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.batch.inputs import Membership, find_control
from napari_regularity.batch.manifest import Columns
from napari_regularity.batch.measure import MeasureReport, join_objects
from napari_regularity.batch.outputs import RunSummary
from napari_regularity.batch.run import recorded_groups, regroup_run
from napari_regularity.batch.tables import pool_classes, select_rows, split_class_sets
from napari_regularity.files.reading import ImageRef
from napari_regularity.images.geometry import unit_symbol
from napari_regularity.measurement.groups import imaging_warnings, join_samples, pool_samples
from napari_regularity.measurement.regions import Table
from napari_regularity.widgets.model.entries import StudyEntry
from napari_regularity.widgets.model.study import Study, get_study

# Columns that say where and how a row was measured, and the ends of intervals.
_NO_QUANTITY = re.compile(
    r"label|plane|frame|time|class_set|physical_area|smoothness|map_[xy]"
    r"|([tzyx]|axis_\d)( \(.*\))?|(finest|coarsest)_.*|.*_(low|high)(_ch\d+)?"
)
_LENGTH = re.compile(r"equivalent_diameter_area|axis_m..or_length|perimeter_crofton")
_FIRST = "count", "share", "width", "closing_rate", "area", "h"


@dataclass(frozen=True, eq=False)
class Subject:
    """What groups are compared by: a class of the run, or the objects of a class."""

    title: str
    samples: Table  # with the columns group, sample and images, and then the quantities
    images: Table  # with image, group and sample, and then the quantities
    units: dict[str, str]  # of each quantity, in their order; "" if it has none
    warnings: list[str]  # about how the groups were imaged
    reports: Sequence[MeasureReport] = ()  # of the images, if it comes from measuring them
    objects: Columns | None = None

    @property
    def is_band(self) -> bool:
        """Whether it forms a band in most images. In a few, any class may do so by chance."""
        return "width" in self.units and bool(np.isfinite(self.images["width"]).mean() > 0.5)


class Findings:
    """The results of a study, which follow the groups and samples of its images."""

    changed = Signal()
    arrived = Signal()  # new results, after `changed`

    def __init__(self, study: Study) -> None:
        self._study, self._folder = study, study.folder
        self.summary: RunSummary | None = None
        self.reports: Sequence[MeasureReport] = ()
        self._subjects: list[Subject] | None = None
        study.changed.connect(self._on_study_changed)
        study.loaded.connect(self._forget)

    @property
    def subjects(self) -> list[Subject]:
        """The classes of the latest run, and then the objects that were measured."""
        if self._subjects is None:
            groups = self._study.memberships([report.ref for report in self.reports])
            self._subjects = [
                *(_class_subjects(self.summary) if self.summary else ()),
                *_object_subjects(self.reports, groups),
            ]
        return self._subjects

    def control_among(self, groups: Sequence[str]) -> str | None:
        """Return the group that the others are compared with, if one of these is."""
        return find_control(groups, self._study.control)

    def take_run(self, summary: RunSummary) -> None:
        """Take in a run. Its images that have no group yet get the one that it gave them."""
        self._study.assign(recorded_groups(summary), only_new=True)
        self.summary, self.reports = summary, ()
        self._regroup()
        self.arrived.emit()

    def take_objects(self, reports: Sequence[MeasureReport]) -> None:
        """Take in the objects of every image, in the place of any earlier ones."""
        self.reports, self._subjects = reports, None
        self.changed.emit()
        self.arrived.emit()

    def set_membership(self, entry: StudyEntry, group: str, sample: str) -> None:
        """Move an image to a group and a sample. With no sample, it is one of its own."""
        if not group:
            raise ValueError("Every image needs a group. Type its name.")
        entry.stored = replace(entry.stored, group=group, group_sample=sample)
        self._regroup()
        self._study.changed.emit()
        self._study.recovery.write_soon()

    def set_control(self, group: str) -> None:
        """Choose the group that the others are compared with."""
        self._study.control = group
        self._regroup()

    def _regroup(self) -> None:
        if summary := self.summary:
            groups = self._study.memberships([file.ref for file in summary.files if file.ref])
            self.summary = regroup_run(summary, groups, self._study.control)
        self._subjects = None
        self.changed.emit()

    def _on_study_changed(self) -> None:
        if self._study.folder != self._folder:
            self._forget()

    def _forget(self) -> None:
        self._folder, self.summary, self.reports = self._study.folder, None, ()
        self._regroup()


def _class_subjects(summary: RunSummary) -> Iterator[Subject]:
    class_sets, bands = split_class_sets(summary.regions), summary.bands
    for number, rows in class_sets.items():
        names = [name for name in _quantities(rows) if name != "share"]
        samples, band_units = pool_classes(rows, bands, names)
        alone = (t | {"sample": t["results"]} if t else t for t in (rows, bands))
        images, _ = pool_classes(next(alone), next(alone), names)
        places = zip(rows["file"], rows.get("position", [""] * len(rows["file"])), strict=True)
        titles = (f"{file} {position}".strip() for file, position in places)
        about = dict(zip(rows["results"], zip(titles, rows["sample"], strict=True), strict=True))
        images["image"], images["sample"] = np.array([about[n] for n in images["sample"]], object).T
        area = str(rows["area_unit"][0])
        area = f"{symbol}²" if (symbol := unit_symbol(area.removesuffix("²"))) else area
        units = dict.fromkeys(["share", *names], "") | {"area": area}
        units |= {name: shorten_unit(unit) for name, unit in band_units.items()}
        warnings = imaging_warnings(rows)
        for label, name in dict(zip(rows["label"], rows["name"], strict=True)).items():
            title = f"{name}, set {number}" if len(class_sets) > 1 else str(name)
            own = (
                {key: column[table["label"] == label] for key, column in table.items()}
                for table in (samples, images)
            )
            yield _subject(title, next(own), next(own), units, warnings)


def _object_subjects(
    reports: Sequence[MeasureReport], groups: dict[ImageRef, Membership]
) -> Iterator[Subject]:
    if not (rows := join_objects(reports, groups)):
        return
    # An image without objects has no rows, but its count of 0 belongs in the mean.
    reports = [report for report in reports if report.table]
    listed = {
        "image": np.array([report.title for report in reports], object),
        "group": np.array([groups[report.ref].group for report in reports], object),
        "sample": np.array([groups[r.ref].sample or r.title for r in reports], object),
        "area": np.ones(len(reports)),
    }
    area, *other_units = set(map(str, rows["area_unit"]))
    length = area.removesuffix("²")
    units = {name: length if _LENGTH.fullmatch(name) else "" for name in _quantities(rows)}
    units["area"] = area
    if other_units:  # Values in different units have no mean.
        units = {name: unit for name, unit in units.items() if not unit}
    has_labels, warnings = any(report.labels for report in reports), imaging_warnings(rows)
    classes = rows.get("class", [None] * len(rows["label"]))
    for name in dict.fromkeys(classes):
        objects = select_rows(rows, [each == name for each in classes])
        unlabelled = {key: objects[key] for key in ("group", "sample", "area", *units)}
        counts = np.sum(np.array(objects["image"]) == listed["image"][:, None], axis=1)
        samples = pool_samples(listed | {"count": counts}, ["count"])
        samples = join_samples(samples, pool_samples(unlabelled, units), units)
        by_image = pool_samples(unlabelled | {"sample": objects["image"]}, units)
        images = join_samples(listed | {"sample": listed["image"]}, by_image, units)
        images |= {"sample": listed["sample"], "count": counts}
        if has_labels:
            title = f"{name} objects" if name else "objects"
            subject = _subject(title, samples, images, {"count": ""} | units, warnings)
            yield replace(subject, reports=reports, objects=objects)
        else:
            subject = _subject("whole images", samples, images, units, warnings)
            yield replace(subject, reports=reports)


def _subject(
    title: str, samples: Table, images: Table, units: dict[str, str], warnings: list[str]
) -> Subject:
    """Keep the quantities that have a value, with the usual ones first."""
    order = dict.fromkeys([*(name for name in _FIRST if name in units), *units])
    units = {name: units[name] for name in order if np.isfinite(samples[name]).any()}
    counts = [
        np.sum((images["group"] == group) & (images["sample"] == sample))
        for group, sample in zip(samples["group"], samples["sample"], strict=True)
    ]
    samples = samples | {"images": np.array(counts)}
    return Subject(
        title,
        {name: samples[name] for name in ("group", "sample", "images", *units)},
        {name: images[name] for name in ("image", "group", "sample", *units)},
        units,
        warnings,
    )


def _quantities(rows: Columns) -> list[str]:
    """List the columns whose mean says something about a sample."""
    return [
        name
        for name, column in rows.items()
        if not _NO_QUANTITY.fullmatch(name)
        and all(isinstance(value, int | float | None) for value in column)
    ]


def shorten_unit(unit: str) -> str:
    """Shorten a unit such as ``"micrometer/hour"`` to ``"µm/h"``."""
    return "/".join(unit_symbol(part) or part for part in unit.split("/"))


_findings: WeakKeyDictionary[Viewer, Findings] = WeakKeyDictionary()


def get_findings(viewer: Viewer) -> Findings:
    """Return the findings of a viewer's study."""
    if viewer not in _findings:
        _findings[viewer] = Findings(get_study(viewer))
    return _findings[viewer]
