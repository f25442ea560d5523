"""Learn classes from image files and the files of their strokes."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from napari_regularity.api import train
from napari_regularity.batch.inputs import format_list
from napari_regularity.batch.pairing import describe_pairs, pair_inputs
from napari_regularity.batch.segment import (
    BatchConfig,
    open_image,
    parse_pixel_size,
)
from napari_regularity.exceptions import RegularityWarning
from napari_regularity.files.annotations import read_annotation
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.polygons import (
    OutsideImageError,
    is_polygons,
    label_names,
    read_polygons,
)
from napari_regularity.files.reading import load_if_small, read_label_file
from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.images.source import broadcast_to_image
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.pipeline import Pipeline


def train_on_files(
    images: Sequence[PathLike],
    strokes: Sequence[PathLike],
    out: Path,
    settings: Mapping[str, object],
    *,
    pixel_size: str | None = None,
    recursive: bool = False,
) -> tuple[Classes, list[str]]:
    """Save the classes to `out`, and return them with what the user should know."""
    _check_target(out)
    config = BatchConfig(settings, parse_pixel_size(pixel_size))
    found = pair_inputs(images, "strokes", strokes, recursive=recursive)
    pairs = {ref: path for ref, path in found.items() if path}
    unpainted = [ref for ref in found if ref not in pairs]
    labels, colours, notes = _classes_in(list(dict.fromkeys(pairs.values())))
    arguments, scribbles = [], []
    for ref, path in pairs.items():
        image = open_image(ref, config)
        try:
            scribbles.append(read_annotation(path, image, labels).values)
        except OutsideImageError:
            if len(set(pairs.values())) > 1 or len(pairs) == 1:
                raise
            unpainted.append(ref)  # one map of polygons for several scenes
            continue
        arguments.append(
            unpack_image(load_if_small(image), channel=config.settings.get("channel"))._asdict()
        )
        try:  # `train` would call the image by its place in the list.
            shape = Pipeline(**arguments[-1]).source.shape
            broadcast_to_image("scribbles", scribbles[-1], shape)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{ref.title}: {error}") from None
    if not arguments:
        raise ValueError(f"No polygon of {path.name} lies on these images. Check its CRS.")
    lists = {key: [each[key] for each in arguments] for key in arguments[0]}
    lists["masks"] = lists.pop("mask")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RegularityWarning)
        classes = train(lists.pop("image"), scribbles, **{**config.settings, **lists})
    names = {label: name for name, label in labels.items() if label in classes.names}
    classes = classes.renamed(names).recoloured(
        {label: colours[name] for label, name in names.items() if name in colours}
    )
    save_settings(out, {"classes": classes})
    notes += [str(warning.message) for warning in caught if warning.category is RegularityWarning]
    notes += [
        f"{r.title}, {text}"
        for r, text in describe_pairs("strokes", pairs).items()
        if r not in unpainted
    ]
    if unpainted:
        notes.append(f"Left out, for want of strokes: {format_list(p.title for p in unpainted)}.")
    return classes, notes


def _check_target(out: Path) -> None:
    if not out.absolute().parent.is_dir():
        raise FileNotFoundError(f"The folder {out.parent} does not exist. Create it first.")
    if out.exists():
        try:
            load_settings(out)
        except (ValueError, OSError):
            raise FileExistsError(
                f"{out} exists, and is not a settings file. Choose another name."
            ) from None


def _classes_in(files: Sequence[Path]) -> tuple[dict[str, int], dict[str, str], list[str]]:
    """Return the label and the colour of each class name, alike in all files, and warnings."""
    warnings: list[str] = []
    known: dict[int, str] = {}
    stated: dict[str, int | None] = {}
    colours: dict[str, str] = {}
    for path in files:
        if is_polygons(path):
            polygons = read_polygons(path)
            polygons.labels()  # refuses a file without classes, by its name
            stated |= {each.name: each.label for each in polygons.features if each.name}
            colours |= polygons.colours
            warnings += polygons.notes
        else:
            known |= read_label_file(path, lazy=True).class_names
    named = {name: label for label, name in known.items()}
    return named | label_names(stated, known, format_list(files)), colours, warnings
