"""One image of a study: what a project holds of it, and how it gets its layers back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from napari.layers import Image, Layer

from napari_regularity.files.matching import (
    describe_held,
    find_source,
    take_fingerprint,
)
from napari_regularity.files.project import (
    PackedLabels,
    ProjectImage,
)
from napari_regularity.files.reading import ImageRef, list_images, read_image
from napari_regularity.widgets.layers.annotations import (
    has_scribbles,
    layer_annotation,
    painting_grid,
)
from napari_regularity.widgets.layers.file_metadata import (
    image_paths,
    layer_data,
)
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection
from napari_regularity.widgets.model.inputs import ImageInputs, InputModel, channel_axes


@dataclass(eq=False)
class StudyEntry:
    """One of a study's images. Until it has `inputs`, all that is known of it is `stored`."""

    stored: ProjectImage
    inputs: ImageInputs | None = None
    problem: str = ""  # why it cannot be opened
    confidence: float | None = None  # in the latest folder run
    messages: tuple[str, ...] = ()  # its warnings in that run
    corrected: list[Layer] = field(default_factory=list)  # results, while the image is closed
    probed: tuple[Selection, str] | None = None  # the pixels whose fingerprint was last taken

    @classmethod
    def of_file(cls, part: ImageRef) -> "StudyEntry":
        """Return the entry of an image in a file, which has not been opened yet."""
        name = f"{part.stem} {part.position}" if part.shares_file else part.stem
        return cls(ProjectImage(name, (part.path, *part.files), position=part.position))

    @property
    def is_painted(self) -> bool:
        """Whether the image has scribbles, in a layer or in the project."""
        if self.inputs is None:
            return self.stored.scribbles is not None
        return has_scribbles(self.inputs.annotations.get("scribbles"))

    @property
    def has_work(self) -> bool:
        """Whether anything would be lost with it: scribbles, a mask, or what is held back."""
        if self.inputs is None:
            return bool(self.stored.paintings)
        return self.is_painted or "mask" in self.inputs.annotations or bool(self.stored.held)

    @property
    def trouble(self) -> str:
        """Why it cannot be opened, or why something is held back from it, or else ""."""
        return self.problem or describe_held(self.stored)

    def fingerprint(self, pixels: Selection) -> str:
        """Return the fingerprint of these pixels, on any thread."""
        if (probed := self.probed) is None or probed[0].key != pixels.key:
            data = pixels.read(lazy=pixels.is_large)
            self.probed = probed = pixels, take_fingerprint(data, pixels.array_channel_axis)
        return probed[1]

    def is_same(self, other: ProjectImage) -> bool:
        """Return whether another is this image: by its files, or else by name and shape."""
        own = self.stored
        paths = source_files(own), source_files(other)
        if all(paths):
            is_place = own.position == other.position or not (own.position and other.position)
            return paths[0] == paths[1] and is_place
        return (own.name, own.shape) == (other.name, other.shape)

    def draft(self, classes: Mapping[int, str]) -> Callable[[], ProjectImage]:
        """Return a function that gives what a project holds of this image, on any thread."""
        if (image_inputs := self.inputs) is None:
            return lambda: self.stored
        grid = painting_grid(image_inputs.whole().showing(()))
        stored, pixels = describe_inputs(image_inputs, self.stored), all_pixels(image_inputs)
        layers = {role: image_inputs.annotations.get(role) for role in ("scribbles", "mask")}
        annotations = {
            r: layer_annotation(r, each, grid, classes)
            for r, each in layers.items()
            if has_scribbles(each)
        }

        def finish() -> ProjectImage:
            read = {role: each.read(lazy=grid.is_large) for role, each in annotations.items()}
            scribbles = PackedLabels.of(read["scribbles"]) if "scribbles" in read else None
            mask = PackedLabels.of(read["mask"] != 0) if "mask" in read else None
            fingerprint = self.fingerprint(pixels) if read else ""
            return replace(stored, scribbles=scribbles, mask=mask, fingerprint=fingerprint)

        return finish


def all_pixels(image_inputs: ImageInputs) -> Selection:
    """Return an image as it is stored: at full resolution, with all its channels as they are."""
    return replace(image_inputs, level=0, picked=(), decibels=False).whole().showing(())


def source_files(image: ProjectImage) -> frozenset[Path]:
    """Return the files of an image, with links resolved."""
    return _resolved(image.paths)


@lru_cache(maxsize=2**14)
def _resolved(paths: tuple[Path, ...]) -> frozenset[Path]:
    return frozenset(path.resolve() for path in paths)


def describe_inputs(image_inputs: ImageInputs, stored: ProjectImage | None = None) -> ProjectImage:
    """Return what a project holds of an image, but for what is drawn on it.

    What the layers do not tell is taken over from `stored`.
    """
    image, whole = image_inputs.image, image_inputs.whole().showing(())
    paths = [image_paths(band) for band in image_inputs.bands or [image]]
    is_on_disk = all(paths) and len({each[0] for each in paths}) == len(paths)
    axis = image_inputs.channel_axis
    return replace(
        stored or ProjectImage(image.name),
        name=image.name,
        paths=tuple(path for each in paths for path in each) if is_on_disk else (),
        joins=OTHER_LAYERS if image_inputs.bands else "",
        position=image.metadata.get(PLUGIN, {}).get("position", ""),
        sample=tuple(image.source.sample or ()),
        shape=tuple(whole.full_shape[axis] for axis in whole.axes),
        channel_axis=axis if isinstance(axis, int) else None,
        channels=image_inputs.channels,
        pixel_size=image_inputs.pixel_size,
        frame_interval=image_inputs.frame_interval,
        z_step=image_inputs.z_step,
        scribbles=None,
        mask=None,
    )


def restore_inputs(stored: ProjectImage, inputs: InputModel) -> ImageInputs:
    """Return the inputs of a stored image, but for what is drawn on it.

    They have open layers, or new ones that are yet to be added.
    """
    images = _open_already(stored, inputs) or _read(stored, inputs)
    image_inputs = _inputs_as_stored(images[0], stored)
    if stored.joins == OTHER_LAYERS:
        image_inputs.channel_axis = OTHER_LAYERS
        image_inputs.join(images)
    image_inputs.use(stored.channels)
    image_inputs.calibrate(
        stored.pixel_size or None, stored.frame_interval or None, stored.z_step or None
    )
    image_inputs.is_settled, image_inputs.is_listed = True, bool(stored.paths)
    return image_inputs


def _inputs_as_stored(image: Image, stored: ProjectImage) -> ImageInputs:
    """Return the inputs of a layer, with the stored channel axis unless the layer states one."""
    image_inputs = ImageInputs.of(image)
    if image_inputs.channel_axis is None and stored.channel_axis in channel_axes(image):
        image_inputs.channel_axis = stored.channel_axis
    return image_inputs


def _open_already(stored: ProjectImage, inputs: InputModel) -> list[Image]:
    images = inputs.images()
    if stored.joins != OTHER_LAYERS:
        return [
            each
            for each in images
            if StudyEntry(stored).is_same(describe_inputs(_inputs_as_stored(each, stored)))
        ][-1:]
    if stored.paths:
        matches = [[each for each in images if path in image_paths(each)] for path in stored.paths]
    else:
        matches = [
            [each for each in images if each.name.endswith(n)] for n in stored.channels.names
        ]
    return [each[-1] for each in matches] if all(matches) else []


def _read(stored: ProjectImage, inputs: InputModel) -> Sequence[Image]:
    if stored.missing:
        raise FileNotFoundError(f"{stored.missing[0].name} is not in {stored.missing[0].parent}.")
    if stored.joins == OTHER_LAYERS and stored.paths:
        bands = [_layer(list_images(path)[0]) for path in stored.paths]
        for band, name in zip(bands, stored.channels.names, strict=False):
            band.name = band.name if band.name.endswith(name) else name
        return bands
    if stored.paths:
        return [_layer(find_source(stored))]
    if len(stored.sample) == 2:
        return [
            each for each in inputs.viewer.open_sample(*stored.sample) if isinstance(each, Image)
        ][:1]
    raise FileNotFoundError(f"{stored.name} came from no file, and no open layer is like it.")


def _layer(part: ImageRef) -> Image:
    data, options, _ = layer_data(read_image(part), part)
    options["metadata"][PLUGIN]["placed"] = True  # a study shows one image at a time
    return Image(data, **options)
