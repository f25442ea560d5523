"""One table of objects from files of images and of their labels or polygons."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path

import numpy as np

from napari_regularity.batch.inputs import Membership, assign_groups, short_paths
from napari_regularity.batch.manifest import Cell, Columns
from napari_regularity.batch.pairing import pair_inputs
from napari_regularity.batch.segment import BatchConfig, open_image
from napari_regularity.batch.tables import stack_tables
from napari_regularity.files.annotations import Annotation, ImageAnnotation, read_labels
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.reading import ImageRef, load_if_small
from napari_regularity.files.writers.table import check_table_name, write_table
from napari_regularity.images.areas import pixel_areas
from napari_regularity.images.source import open_source
from napari_regularity.measurement.labels import open_objects
from napari_regularity.measurement.objects import (
    MeasureSettings,
    make_estimator,
    measure_objects,
    move_slices_first,
    select_objects,
)
from napari_regularity.measurement.regions import Table
from napari_regularity.measurement.units import pixel_sides, to_physical_units
from napari_regularity.progress import stage

_MAX_PROBED = 7
_FAILURES = ValueError, TypeError, OSError, ImportError, MemoryError


@dataclass(frozen=True)
class MeasureReport:
    """The outcome of measuring one image."""

    ref: ImageRef
    title: str
    messages: Sequence[str]
    table: Table | None = None  # of its objects, unless it has failed
    labels: str = ""  # the name of the file that it was paired with

    @property
    def n_rows(self) -> int:
        """The number of its objects."""
        return len(self.table["label"]) if self.table else 0


def measure_files(
    images: Sequence[Path],
    labels: Sequence[Path],
    out: Path,
    settings: MeasureSettings,
    config: BatchConfig,
    *,
    overwrite: bool,
    recursive: bool = False,
    classes: Sequence[str] = (),
    counts: Path | None = None,
) -> Iterator[MeasureReport]:
    """Yield a report on each image, and then write the table.

    Without `labels`, each image is one object. `counts` is a second table, with the number of
    objects in each image.
    """
    check_new_table(out, [*images, *labels], overwrite)
    if counts:
        check_new_table(counts, [*images, *labels, out], overwrite)
    pairs = pair_inputs(images, "labels", labels, recursive=recursive)
    groups, reports = assign_groups(list(pairs), images), []
    for report in measure_images(pairs, dict.fromkeys(pairs, config), settings, classes):
        reports.append(report)
        yield report
    if table := join_objects(reports, groups):
        write_table(out, table)
    totals = [
        _sources(report, groups) | row
        for report in reports
        if report.table
        for row in _count_objects(report.table)
    ]
    if counts and totals:
        names = dict.fromkeys(name for row in totals for name in row)
        absent = {name: 0 if name.startswith("count") else None for name in names}
        write_table(counts, {n: [row.get(n, absent[n]) for row in totals] for n in names})


def measure_images(
    pairs: Mapping[ImageRef, Path | None],
    configs: Mapping[ImageRef, BatchConfig],
    settings: MeasureSettings,
    classes: Sequence[str] = (),
) -> Iterator[MeasureReport]:
    """Measure images with their files of labels, one at a time. A failure does not stop the rest.

    `classes` are names or numbers of those to keep.
    """
    files = short_paths(ref.path for ref in pairs)
    label_files = short_paths(path for path in pairs.values() if path)
    settings = shared_settings([(ref, configs[ref], path) for ref, path in pairs.items()], settings)
    for n, (ref, path) in enumerate(pairs.items()):
        title = files[ref.path] + ref.title.removeprefix(ref.path.name)
        try:
            if label_files and path is None:
                raise ValueError(
                    f"No file of labels has its name. Call one {ref.stem}_labels, with any suffix."
                )
            with stage(n / len(pairs), (n + 1) / len(pairs)):
                table, messages = _measure_image(ref, path, settings, configs[ref], classes)
        except _FAILURES as error:
            table, messages = None, [str(error) or "There is not enough memory."]
        yield MeasureReport(ref, title, messages, table, label_files[path] if path else "")


def join_objects(
    reports: Sequence[MeasureReport], groups: Mapping[ImageRef, Membership]
) -> Columns:
    """Return the objects of all images in one table, each with its image, group and sample."""
    return stack_tables(
        [
            {name: [text] * report.n_rows for name, text in _sources(report, groups).items()}
            | {name: column.tolist() for name, column in report.table.items()}
            for report in reports
            if report.table and report.n_rows
        ]
    )


def _sources(report: MeasureReport, groups: Mapping[ImageRef, Membership]) -> dict[str, Cell]:
    group, sample = groups[report.ref]
    files: dict[str, Cell] = {"image": report.title, "labels": report.labels}
    return files | {"group": group, "sample": sample or report.title}


def shared_settings(
    images: Sequence[tuple[ImageRef, BatchConfig, Path | None]], settings: MeasureSettings
) -> MeasureSettings:
    """Return settings under which the h of these images can be compared, from a spread of them.

    Each comes with its file of labels, if any. All get one range of scales. If most fit no power
    law, none is corrected, since a few that fit by chance would stand apart from the rest.
    """
    estimators = []
    for ref, config, path in images[:: math.ceil(len(images) / _MAX_PROBED)] if images[1:] else ():
        with suppress(*_FAILURES):  # It is reported in its turn.
            image = load_if_small(open_image(ref, config))
            arrays = unpack_image(image, channel=settings.channel)[:3]
            source = open_source(*arrays).with_channel(settings.channel)
            objects = open_objects(read_labels(path, image).objects if path else None, source.shape)
            source, objects = move_slices_first(source, objects)
            estimators.append(
                make_estimator(source, select_objects(objects, settings)[0], settings)[0]
            )
    if not estimators:
        return settings
    scales = sorted(each.increments.scales for each in estimators)[(len(estimators) - 1) // 2]
    if 2 * sum(each.sensor.camera is not None for each in estimators) < len(estimators):
        return replace(settings, scales=scales, correct=False, noise=None)
    return replace(settings, scales=scales)


def check_new_table(out: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse to write a table in the place of an input, or unasked in that of any file."""
    if out.is_dir() or out.resolve() in [path.resolve() for path in inputs]:
        raise ValueError(f"--out must name a new table, such as table.csv, not {out}.")
    check_table_name(out)
    if out.exists() and not overwrite:
        raise FileExistsError(f"{out} exists. Choose another name, or add --overwrite.")
    if not out.absolute().parent.is_dir():
        raise FileNotFoundError(f"The folder {out.parent} does not exist. Create it first.")


def _measure_image(
    ref: ImageRef,
    path: Path | None,
    settings: MeasureSettings,
    config: BatchConfig,
    classes: Sequence[str],
) -> tuple[Table, list[str]]:
    image = load_if_small(open_image(ref, config))
    annotation = read_labels(path, image) if path else None
    arguments = unpack_image(image, channel=settings.channel)
    areas = pixel_areas(image.grid, image.shape)
    settings = replace(
        settings,
        per_plane=settings.per_plane and len(image.shape) > 2,
        per_channel=settings.per_channel and image.n_channels > 1,
        classes=_find_classes(annotation, classes) if annotation and classes else None,
    )
    measured = measure_objects(
        arguments.image,
        annotation.objects if annotation else None,
        settings,
        mask=arguments.mask,
        channel_axis=arguments.channel_axis,
        areas=areas,
        sides=pixel_sides(image.grid, areas),
        find_slices=True,
    )
    table, messages = dict(measured.table), [*image.notes, *measured.warnings]
    if annotation and "class" in table:  # of connected pieces
        properties = annotation.object_properties()
        names = (properties.get(n, {}).get("class", str(n)) for n in table["class"].tolist())
        table["class"] = np.fromiter(names, object)
    elif annotation:
        table = annotation.add_columns(table)
    if path and not len(measured.pixels):
        which = (
            "object of those classes and sizes" if classes or settings.min_area else "label but 0"
        )
        messages.append(f"{path.name} has no {which}, so there is no row.")
    return to_physical_units(table, measured.pixels, image.grid, areas), messages


def _find_classes(annotation: Annotation, classes: Sequence[str]) -> list[int]:
    """Return the labels of the objects whose class has one of these names or numbers."""
    wanted = {name.casefold() for name in classes}
    labels = [
        label
        for label, properties in annotation.object_properties().items()
        if str(properties.get("class")).casefold() in wanted
    ]
    is_numbered = isinstance(annotation, ImageAnnotation)
    return [*labels, *(int(name) for name in classes if is_numbered and name.isdecimal())]


def _count_objects(table: Table) -> list[dict[str, object]]:
    """Count the rows in all and of each class, for each plane or frame that has any."""
    key = next((name for name in ("plane", "frame") if name in table), None)
    places = table[key].tolist() if key else [None] * len(table["label"])
    counts: dict[int | None, Counter[str]] = {}
    for place, name in zip(places, table.get("class", repeat(None)), strict=False):
        counts.setdefault(place, Counter()).update(["count", *([f"count {name}"] if name else [])])
    rows = [{**({key: place} if key else {}), **each} for place, each in counts.items()]
    return rows or [{"count": 0}]
