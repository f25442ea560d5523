"""A measurement for the viewer, computed in the worker."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_regularity.batch.measure import MeasureReport, measure_images
from napari_regularity.batch.run import configure_images
from napari_regularity.batch.segment import BatchConfig, parse_pixel_size
from napari_regularity.files.matching import match_files
from napari_regularity.files.project import Project
from napari_regularity.files.reading import ImageRef
from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import Grid
from napari_regularity.images.source import Array
from napari_regularity.measurement.labels import (
    Objects,
    ObjectsLike,
    Outline,
    connected_pieces,
    open_objects,
)
from napari_regularity.measurement.objects import Measurement, MeasureSettings, measure_objects
from napari_regularity.measurement.regions import Table
from napari_regularity.measurement.units import pixel_sides, to_physical_units
from napari_regularity.tiling import TileIndex, TileLayout, tiled_arrays
from napari_regularity.widgets.jobs.request import Request
from napari_regularity.widgets.layers.annotations import ShapesAnnotation
from napari_regularity.widgets.layers.outputs import LayerContent, round_limits
from napari_regularity.widgets.layers.placement import to_layer_array


@dataclass(frozen=True, eq=False)
class MeasureInputs:
    """What a measurement needs besides its request, taken from the layers on the GUI thread."""

    grid: Grid
    areas: PixelAreas | None
    names: Mapping[int, str]  # of the labels, if they are a result's classes
    shape_numbers: np.ndarray | None  # of a Shapes layer: each polygon's place in it, from 1


@dataclass(frozen=True, eq=False)
class MeasureOutcome:
    """A measurement as the viewer shows it."""

    request: Request[MeasureSettings]
    measurement: Measurement  # in pixels, and under the labels of `objects`
    table: Table  # as it is shown and saved
    objects: Objects
    pieces: LayerContent | None

    @property
    def has_a_row_for_each_label(self) -> bool:
        """Whether no label has several rows, as it has for several planes."""
        return len(np.unique(self.table["label"])) == len(self.table["label"])


def measure_job(
    inputs: MeasureInputs, request: Request[MeasureSettings]
) -> Iterator[MeasureOutcome]:
    """Measure the objects of a request, and yield their table in the image's units."""
    selection, annotation = request.selection, request.annotations.get("objects")
    labels: ObjectsLike | None
    settings, pieces, classes = request.settings, None, None
    if annotation is None:
        labels = None
    elif isinstance(annotation, ShapesAnnotation):
        labels = [Outline([vertices], plane) for plane, vertices in annotation.polygons]
    elif not settings.pieces:
        labels = annotation.read(lazy=selection.needs_store)
    elif selection.needs_store:
        raise ValueError(
            "These labels are too large to split into pieces. Choose a coarser level, or untick "
            "“Each connected piece”."
        )
    else:
        labels, classes = connected_pieces(
            np.asarray(annotation.read()), per_plane=settings.per_plane, classes=settings.classes
        )
        settings = replace(settings, pieces=False, classes=None)
    measurement = measure_objects(
        selection.read(),
        labels,
        settings,
        mask=request.read("mask"),
        channel_axis=selection.array_channel_axis,
        areas=inputs.areas,
        sides=pixel_sides(inputs.grid, inputs.areas),
        find_slices=not request.settings.per_plane,  # single planes are those on show
    )
    table = dict(measurement.table)
    if not len(table["label"]) and (request.settings.classes or settings.min_area):
        raise ValueError("No object has the class and the least size that Settings asks for.")
    if not len(table["label"]):
        raise ValueError("There is nothing to measure: no label lies on the image. Paint some.")
    if classes is not None:
        owners = classes[table["label"] - 1]
        names = (inputs.names.get(label, str(label)) for label in owners.tolist())
        table["class"] = np.fromiter(names, object) if inputs.names else owners
        kept = np.where(np.isin(labels, table["label"]), labels, 0)  # type: ignore[arg-type]
        pieces = LayerContent.labels(
            to_layer_array(selection, np.broadcast_to(kept, selection.shape).copy())
        )
    if inputs.shape_numbers is not None:
        table["label"] = inputs.shape_numbers[table["label"] - 1]
    table = to_physical_units(table, measurement.pixels, inputs.grid, inputs.areas)
    yield MeasureOutcome(request, measurement, table, open_objects(labels, selection.shape), pieces)


def find_classes(wanted: Sequence[str], names: Mapping[int, str]) -> list[int] | None:
    """Return the labels that have these names or numbers, or None if none is asked for."""
    labels = {name.casefold(): label for label, name in names.items()}
    for text in wanted:
        if text.casefold() not in labels and not text.isdecimal():
            choices = ", ".join(names.values()) or "the labels' numbers"
            raise ValueError(f"There is no class “{text}”. Under Settings, choose from {choices}.")
    return [labels.get(text.casefold()) or int(text) for text in wanted] or None


def measure_study_job(
    find_pairs: Callable[[], Mapping[ImageRef, Path | None]],
    draft: Callable[[], Project],
    reading: Mapping[str, int],
    settings: MeasureSettings,
    classes: Sequence[str],
) -> Iterator[list[MeasureReport]]:
    """Measure each image with its file of labels as the command does, and yield their reports.

    The project gives the images their channels, scales and masks.
    """
    pairs, project = find_pairs(), draft()
    config = BatchConfig(
        reading,
        parse_pixel_size(project.pixel_size),
        channels=project.channels,
        times=project.frame_interval,
        z_step=parse_pixel_size(project.z_step),
    )
    images = [match_files(image, reading.get("channel_axis")) for image in project.images]
    configs = configure_images(list(pairs), config, {}, images)
    yield list(measure_images(pairs, configs, settings, classes))


def value_map(measured: MeasureOutcome, column: str) -> Iterator[LayerContent]:
    """Yield a map in which each object has its value in `column`."""
    selection, values = measured.request.selection, measured.table[column].astype(np.float32)
    layout = TileLayout.of(selection.shape, 1, 0)
    paint = partial(_painted, measured.objects, layout, measured.measurement.table, values)
    image: Array = tiled_arrays(paint, layout, 1, lazy=selection.needs_store)[0]
    known = values[np.isfinite(values)]
    low, high = map(float, np.quantile(known, [0.02, 0.98])) if known.size else (0, 1)
    yield LayerContent(to_layer_array(selection, image), round_limits(low, max(high, low + 1e-3)))


def _painted(
    objects: Objects, layout: TileLayout, table: Table, values: np.ndarray, block: TileIndex
) -> list[np.ndarray]:
    labels, window = table["label"], layout.window(block)
    for name, end in (("plane", -2), ("t", -3)):
        if name in table:
            here = table[name] == np.ravel_multi_index((0, *block[:end]), (1, *layout.shape[:end]))
            labels, values = labels[here], values[here]
    layers = objects.layers(window)
    painted = np.full(layers[0].shape, np.nan, np.float32)
    for layer in layers if len(labels) else ():
        rows = np.searchsorted(labels, layer).clip(max=len(labels) - 1)
        np.copyto(painted, values[rows], where=labels[rows] == layer)
    return [painted]
