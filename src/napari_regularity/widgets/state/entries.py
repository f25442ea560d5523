"""Between an image of a project file and its layers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from napari.layers import Image, Layer

from napari_regularity.files.project import Packed, ProjectImage
from napari_regularity.files.reading import Part, list_images, read_image
from napari_regularity.widgets.layers.drawings import drawing_of
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.scribbling import has_strokes, labels_on, painting_grid
from napari_regularity.widgets.layers.selection import OTHER_LAYERS
from napari_regularity.widgets.layers.tiffs import layer_data
from napari_regularity.widgets.state.inputs import Inputs
from napari_regularity.widgets.state.setup import Setup, channel_axes


@dataclass(eq=False)
class Entry:
    """One of a study's images. Until it has a `setup`, all that is known of it is `stored`."""

    stored: ProjectImage
    setup: Setup | None = None
    problem: str = ""  # why it cannot be opened
    confidence: float | None = None  # in the latest folder run
    corrected: list[Layer] = field(default_factory=list)  # results, while the image is closed

    @classmethod
    def of_part(cls, part: Part) -> "Entry":
        name = f"{part.stem} {part.position}" if part.shares_file else part.stem
        return cls(ProjectImage(name, (part.path, *part.files), position=part.position))

    @property
    def is_painted(self) -> bool:
        if self.setup is None:
            return self.stored.strokes is not None
        return has_strokes(self.setup.drawn.get("scribbles"))

    def is_same(self, other: ProjectImage) -> bool:
        own = self.stored
        paths = files_of(own), files_of(other)
        if all(paths):
            is_place = own.position == other.position or not (own.position and other.position)
            return paths[0] == paths[1] and is_place
        return (own.name, own.shape) == (other.name, other.shape)

    def draft(self, classes: Mapping[int, str]) -> Callable[[], ProjectImage]:
        """What a project file holds of it. Any thread may finish it."""
        if (setup := self.setup) is None:
            return lambda: self.stored
        grid, stored = painting_grid(setup.whole().showing(())), described(setup)
        layers = {role: setup.drawn.get(role) for role in ("scribbles", "mask")}
        drawn = {
            r: drawing_of(r, each, grid, classes) for r, each in layers.items() if has_strokes(each)
        }

        def finish() -> ProjectImage:
            read = {role: each.read(lazy=grid.is_large) for role, each in drawn.items()}
            strokes = Packed.of(read["scribbles"]) if "scribbles" in read else None
            mask = Packed.of(read["mask"] != 0) if "mask" in read else None
            return replace(stored, strokes=strokes, mask=mask)

        return finish


def files_of(image: ProjectImage) -> frozenset[Path]:
    return _resolved(image.paths)


@lru_cache(maxsize=2**14)
def _resolved(paths: tuple[Path, ...]) -> frozenset[Path]:
    return frozenset(path.resolve() for path in paths)


def described(setup: Setup) -> ProjectImage:
    """All but what is drawn."""
    image, whole = setup.image, setup.whole().showing(())
    paths = [_paths_of(band) for band in setup.bands or [image]]
    is_on_disk = all(paths) and len({each[0] for each in paths}) == len(paths)
    return ProjectImage(
        image.name,
        tuple(path for each in paths for path in each) if is_on_disk else (),
        OTHER_LAYERS if setup.bands else "",
        image.metadata.get(PLUGIN, {}).get("position", ""),
        tuple(image.source.sample or ()),
        tuple(whole.full_shape[axis] for axis in whole.axes),
        setup.channel_axis if isinstance(setup.channel_axis, int) else None,
        setup.channels,
        setup.pixel_size,
        setup.frame_interval,
    )


def _paths_of(image: Image) -> list[Path]:
    record = image.metadata.get(PLUGIN, {})
    if "path" in record:
        return [Path(path) for path in (record["path"], *record.get("files", ()))]
    path = image.source.path
    return [Path(path).absolute()] if path and Path(path).exists() else []


def set_up(stored: ProjectImage, inputs: Inputs) -> Setup:
    """From layers that are open, or else with new ones that are not in the viewer yet."""
    images = _open_already(stored, inputs) or _read(stored, inputs)
    setup = Setup.of(images[0])
    if stored.joins == OTHER_LAYERS:
        setup.channel_axis = OTHER_LAYERS
        setup.join(images)
    elif setup.channel_axis is None and stored.channel_axis in channel_axes(setup.image):
        setup.channel_axis = stored.channel_axis
    whole = setup.whole().showing(())
    shape = tuple(whole.full_shape[axis] for axis in whole.axes)
    if stored.shape and shape != stored.shape:
        raise ValueError(f"{stored.name} had the shape {stored.shape}, but this file has {shape}.")
    setup.use(stored.channels)
    setup.calibrate(stored.pixel_size or None, stored.frame_interval or None)
    for role, packed in (("mask", stored.mask), ("scribbles", stored.strokes)):
        if packed is not None:
            setup.drawn[role] = labels_on(setup.whole(), role, np.asarray(packed.unpacked()))
    setup.is_settled, setup.is_listed = True, bool(stored.paths)
    return setup


def _open_already(stored: ProjectImage, inputs: Inputs) -> list[Image]:
    images = inputs.images()
    if stored.joins != OTHER_LAYERS:
        return [each for each in images if Entry(stored).is_same(described(Setup.of(each)))][-1:]
    if stored.paths:
        found = [[each for each in images if path in _paths_of(each)] for path in stored.paths]
    else:
        found = [[each for each in images if each.name.endswith(n)] for n in stored.channels.names]
    return [each[-1] for each in found] if all(found) else []


def _read(stored: ProjectImage, inputs: Inputs) -> Sequence[Image]:
    if stored.missing:
        raise FileNotFoundError(f"{stored.missing[0].name} is not in {stored.missing[0].parent}.")
    if stored.joins == OTHER_LAYERS and stored.paths:
        bands = [_layer(list_images(path)[0]) for path in stored.paths]
        for band, name in zip(bands, stored.channels.names, strict=False):
            band.name = band.name if band.name.endswith(name) else name
        return bands
    if stored.paths:
        parts = list_images(stored.paths)
        return [_layer(next((p for p in parts if p.position == stored.position), parts[0]))]
    if len(stored.sample) == 2:
        return [
            each for each in inputs.viewer.open_sample(*stored.sample) if isinstance(each, Image)
        ][:1]
    raise FileNotFoundError(f"{stored.name} came from no file, and no open layer is like it.")


def _layer(part: Part) -> Image:
    data, options, _ = layer_data(read_image(part), part)
    options["metadata"][PLUGIN]["placed"] = True  # a study shows one image at a time
    return Image(data, **options)
