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
from napari_regularity.files.alignment import OutsideImageError
from napari_regularity.files.annotations import read_labels
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.reading import load_if_small
from napari_regularity.files.settings import load_settings, save_settings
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
    arguments, scribbles = [], []
    for ref, path in pairs.items():
        image = open_image(ref, config)
        try:
            scribbles.append(read_labels(path, image))
        except OutsideImageError:
            if len(set(pairs.values())) > 1 or len(pairs) == 1:
                raise
            unpainted.append(ref)  # one map of polygons for several scenes
            continue
        arguments.append(
            unpack_image(load_if_small(image), channel=config.settings.get("channel"))._asdict()
        )
        try:  # `train` would call the image by its place in the list.
            Pipeline(**arguments[-1])
        except (ValueError, TypeError) as error:
            raise ValueError(f"{ref.title}: {error}") from None
    if not arguments:
        raise ValueError(f"Nothing in {path.name} lies on these images. Check its CRS.")
    lists = {key: [each[key] for each in arguments] for key in arguments[0]}
    lists["masks"] = lists.pop("mask")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RegularityWarning)
        classes = train(lists.pop("image"), scribbles, **{**config.settings, **lists})
    save_settings(out, {"classes": classes})
    notes = [str(warning.message) for warning in caught if warning.category is RegularityWarning]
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
