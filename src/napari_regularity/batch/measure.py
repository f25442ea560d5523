"""One table of objects from files of images and of their labels or polygons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_regularity.batch.inputs import assign_groups, short_paths
from napari_regularity.batch.pairing import describe_pairs, pair_inputs
from napari_regularity.batch.segment import BatchConfig, open_image
from napari_regularity.batch.tables import stack_tables
from napari_regularity.files.annotations import ImageAnnotation, read_labels
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.reading import ImageRef, load_if_small
from napari_regularity.files.writers.table import check_table_name, write_table
from napari_regularity.images.areas import pixel_areas
from napari_regularity.measurement.labels import ObjectsLike, connected_pieces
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
    pairs: tuple[str, ...] = ()  # the file of labels that it was paired with


def measure_files(
    images: Sequence[Path],
    labels: Sequence[Path],
    out: Path,
    settings: MeasureSettings,
    config: BatchConfig,
    *,
    pieces: bool,
    overwrite: bool,
    recursive: bool = False,
) -> Iterator[MeasureReport]:
    """Yield a report on each image, and then write the table. A failure does not stop the rest."""
    check_new_table(out, [*images, *labels], overwrite)
    tables = []
    pairs = pair_inputs(images, "labels", labels, recursive=recursive)
    described, groups = describe_pairs("labels", pairs), assign_groups(list(pairs), images)
    files = short_paths(ref.path for ref in pairs)
    label_files = short_paths(path for path in pairs.values() if path)
    for n, (ref, path) in enumerate(pairs.items()):
        title = files[ref.path] + ref.title.removeprefix(ref.path.name)
        paired = (described[ref],) if path else ()
        try:
            with stage(n / len(pairs), (n + 1) / len(pairs)):
                table, messages = _measure_image(ref, path, settings, config, pieces)
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            reason = str(error) or "There is not enough memory."
            yield MeasureReport(title, [reason], failed=True, pairs=paired)
            continue
        sources = {"image": title, "labels": label_files[path] if path else ""}
        sources |= {"group": groups[ref].group, "sample": groups[ref].sample or title}
        if count := len(table["label"]):
            columns = {name: column.tolist() for name, column in table.items()}
            tables.append({name: [text] * count for name, text in sources.items()} | columns)
        yield MeasureReport(title, messages, count, pairs=paired)
    if tables:
        write_table(out, stack_tables(tables))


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
    ref: ImageRef, path: Path | None, settings: MeasureSettings, config: BatchConfig, pieces: bool
) -> tuple[Table, list[str]]:
    if path is None:
        raise ValueError(
            f"No file of labels has its name. Call one {ref.stem}_labels, with any suffix."
        )
    image = load_if_small(open_image(ref, config))
    annotation = read_labels(path, image)
    objects, names = annotation.objects, None
    if pieces and isinstance(annotation, ImageAnnotation):
        objects, names = _split_into_pieces(annotation)
    arguments = unpack_image(image, channel=settings.channel)
    areas = pixel_areas(image.grid, image.shape)
    settings = replace(
        settings,
        per_plane=settings.per_plane and len(image.shape) > 2,
        per_channel=settings.per_channel and image.n_channels > 1,
    )
    measured = measure_objects(
        arguments.image,
        objects,
        settings,
        mask=arguments.mask,
        channel_axis=arguments.channel_axis,
        areas=areas,
    )
    table, messages = dict(measured.table), [*image.notes, *measured.warnings]
    if names is None:
        table = annotation.add_columns(table)
    else:
        table["class"] = np.array([names.get(n, "") for n in table["label"].tolist()], object)
    if not len(measured.pixels):
        messages.append(f"{path.name} has no label but 0, so there is no row.")
    return to_physical_units(table, measured.pixels, image.grid, areas), messages


def _split_into_pieces(annotation: ImageAnnotation) -> tuple[ObjectsLike, dict[int, str]]:
    """Return the connected pieces of a label image, and the class of each."""
    if annotation.data.size > _MAX_TO_SPLIT:
        raise ValueError(
            f"{annotation.path.name} is too large to split into pieces. Leave --pieces out."
        )
    data, classes = connected_pieces(np.asarray(annotation.data))
    return data, {n: annotation.names.get(c, str(c)) for n, c in enumerate(classes.tolist(), 1)}
