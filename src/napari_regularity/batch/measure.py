"""One table of objects from files of images and of their labels or polygons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_regularity.batch.inputs import pair_files
from napari_regularity.batch.segment import BatchConfig, image_arguments, open_image_ref
from napari_regularity.files.annotations import read_annotation
from napari_regularity.files.image import ImageFile
from napari_regularity.files.polygons import is_polygons, read_polygons
from napari_regularity.files.reading import ImageRef, load_if_small
from napari_regularity.files.writers.table import write_table
from napari_regularity.images.areas import pixel_areas
from napari_regularity.measurement.labels import ObjectsLike, Outline, connected_pieces
from napari_regularity.measurement.objects import MeasureSettings, measure_objects
from napari_regularity.measurement.regions import Table
from napari_regularity.measurement.units import to_physical_units
from napari_regularity.progress import stage

_MAX_TO_SPLIT = 2**28  # pixels; it is done in memory


@dataclass(frozen=True)
class MeasureReport:
    """The outcome of measuring one image."""

    title: str
    messages: Sequence[str]
    n_rows: int = 0
    failed: bool = False


def measure_files(
    images: Sequence[Path],
    labels: Sequence[Path],
    out: Path,
    settings: MeasureSettings,
    config: BatchConfig,
    *,
    pieces: bool,
    overwrite: bool,
) -> Iterator[MeasureReport]:
    """Yield a report on each image, and then write the table. A failure does not stop the rest."""
    _check_out(out, [*images, *labels], overwrite)
    tables = []
    paired, unpaired = pair_files(images, "labels", labels)
    pairs = [*paired.items(), *((ref, None) for ref in unpaired)]
    for n, (ref, path) in enumerate(pairs):
        try:
            with stage(n / len(pairs), (n + 1) / len(pairs)):
                table, messages = _measure_image(ref, path, settings, config, pieces)
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            yield MeasureReport(
                ref.title, [str(error) or "There is not enough memory."], failed=True
            )
        else:
            tables.append(table)
            yield MeasureReport(ref.title, messages, len(table["label"]))
    if names := dict.fromkeys(name for table in tables if len(table["label"]) for name in table):
        write_table(out, {name: [*_cells(tables, name)] for name in names})


def _check_out(out: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    if out.is_dir() or out.resolve() in [path.resolve() for path in inputs]:
        raise ValueError(f"--out must name a new table, such as objects.csv, not {out}.")
    if out.exists() and not overwrite:
        raise FileExistsError(f"{out} exists. Choose another name, or add --overwrite.")
    if not out.absolute().parent.is_dir():
        raise FileNotFoundError(f"The folder {out.parent} does not exist. Create it first.")


def _measure_image(
    ref: ImageRef, path: Path | None, settings: MeasureSettings, config: BatchConfig, pieces: bool
) -> tuple[Table, list[str]]:
    if path is None:
        raise ValueError(
            f"No file of labels has its name. Call one {ref.stem}_labels, with any suffix."
        )
    image = load_if_small(open_image_ref(ref, config))
    objects, names = _read_objects(path, image, pieces)
    arguments = image_arguments(image, settings.channel)
    areas = pixel_areas(image.grid, image.shape)
    settings = replace(
        settings,
        per_plane=settings.per_plane and len(image.shape) > 2,
        per_channel=settings.per_channel and image.n_channels > 1,
    )
    measured = measure_objects(
        arguments["image"],
        objects,
        settings,
        mask=arguments["mask"],
        channel_axis=arguments["channel_axis"],
        areas=areas,
    )
    table, messages = dict(measured.table), [*image.notes, *measured.warnings]
    if names:
        table["class"] = np.array([names.get(n, "") for n in table["label"].tolist()], object)
    if not len(measured.pixels):
        messages.append(f"{path.name} has no label but 0, so there is no row.")
    files = {"image": ref.title, "labels": path.name}
    sources = {name: np.full(len(measured.pixels), text, object) for name, text in files.items()}
    return sources | to_physical_units(table, measured.pixels, image.grid, areas), messages


def _read_objects(path: Path, image: ImageFile, pieces: bool) -> tuple[ObjectsLike, dict[int, str]]:
    """Read the objects on an image, and the class of each label that has one."""
    if is_polygons(path):
        polygons = read_polygons(path)
        shapes = polygons.in_pixels(image.shape, image.grid)
        axes = ["z" if axis.name == "q" else axis.name for axis in image.grid.axes[:-2]]
        filled = [(f, s) for f, s in zip(polygons.features, shapes, strict=True) if s.is_filled]
        outlines = [
            Outline(
                [ring[:, ::-1] - 0.5 for ring in shape.rings],
                tuple(dict(feature.plane).get(axis, 0) for axis in axes) if feature.plane else (),
            )
            for feature, shape in filled
        ]
        return outlines, {n: f.name for n, (f, _) in enumerate(filled, 1) if f.name}
    annotation = read_annotation(path, image)
    if not pieces:
        return annotation.values, dict(annotation.names)
    if annotation.values.size > _MAX_TO_SPLIT:
        raise ValueError(f"{path.name} is too large to split into pieces. Leave --pieces out.")
    data, classes = connected_pieces(np.asarray(annotation.values))
    return data, {n: annotation.names.get(c, str(c)) for n, c in enumerate(classes.tolist(), 1)}


def _cells(tables: Sequence[Table], name: str) -> Iterator[object]:
    for table in tables:
        yield from table[name].tolist() if name in table else [None] * len(table["label"])
