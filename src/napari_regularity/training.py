"""Learning one set of classes from several painted images."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from napari_regularity.arrays import ImageLike
from napari_regularity.doubts import warn_of
from napari_regularity.given import default, given
from napari_regularity.images.source import matching
from napari_regularity.methods.arguments import settings_from
from napari_regularity.methods.table import FOR_STROKES
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.stages import Painted, Pipeline


def train(
    images: Sequence[ImageLike],
    scribbles: Sequence[ImageLike | None],
    channel_axis: int | Sequence[int | None] | None = None,
    features: str = default("wavelet"),
    *,
    intensity: str = default("relative"),
    masks: Sequence[ImageLike | None] | None = None,
    pixel_size: str | float | Sequence[str | float | None] | None = None,
    channel_names: Sequence[str] | Sequence[Sequence[str] | None] | None = None,
    adding_to: Classes | None = None,
    **options: object,
) -> Classes:
    """Learn classes from strokes on one or more images, for `segment` to find in others.

    Parameters
    ----------
    images
        A list of images of any sizes, with the same channels.
    scribbles
        A list with labels 1..255 for each image, 0 where nothing is painted. An image may lack a
        class, and have None if it has no strokes.
    channel_axis, pixel_size, channel_names
        As for `segment`: one for all images, or a list with one for each.
    features
        ``"wavelet"`` is texture and colour. ``"pretrained"`` adds those of DINOv2-small, and needs
        the extra ``pretrained``.
    intensity
        ``"relative"`` takes brightness against each image's own range, so that gain, offset and
        bit depth do not matter. ``"absolute"`` suits calibrated values, such as reflectance.
    masks
        A list with a mask or None for each image.
    adding_to
        Classes of an earlier training, whose examples are learned from too.
    **options
        Other arguments of `segment`, such as `smoothness`, `scales` or `channel`.

    Examples
    --------
    >>> truth = phantom("ellipse", (256, 256))
    >>> images = [synthesize(np.array([0.3, 0.8])[truth - 1], seed=seed) for seed in range(3)]
    >>> strokes = truth * (np.arange(256) % 40 < 5)
    >>> classes = train(images[:2], [strokes, strokes])
    >>> misclassification(segment(images[2], classes=classes).labels, truth) < 0.02
    True
    """
    for name, each in (("images", images), ("scribbles", scribbles)):
        if not isinstance(each, list | tuple):
            raise TypeError(f"{name} must be a list. For one image, pass [image], [scribbles].")
    if not images:
        raise ValueError("images is empty. Give at least one image, with its scribbles.")
    count = len(images)
    names = [channel_names] * count if _is_for_all(channel_names) else channel_names
    columns = (
        _for_each("images", images, count),
        _for_each("masks", masks, count),
        _for_each("channel_axis", channel_axis, count),
        _for_each("pixel_size", pixel_size, count),
        _for_each("channel_names", names, count),
    )
    painted: list[Painted] = []
    for number, strokes in enumerate(_for_each("scribbles", scribbles, count)):
        with _naming(number):
            pipeline = Pipeline(*(column[number] for column in columns))
            if strokes is not None:
                painted.append((pipeline, matching("scribbles", strokes, pipeline.source.shape)))
    arguments = {"method": FOR_STROKES} | given(features=features, intensity=intensity, **options)
    (first, own), *others = painted or [(pipeline, None)]
    learned, _, doubts = first.learn(settings_from(**arguments), own, others, adding_to)
    warn_of(doubts)
    return Classes(learned)


def _is_for_all(names: Sequence[object] | None) -> bool:
    return names is not None and all(isinstance(name, str) for name in names)


def _for_each(name: str, value: object, count: int) -> list[Any]:
    """The pipeline checks each item."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"There are {count} image(s), but {name} has {len(value)} item(s).")
    return list(value)


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"images[{number}]: {error}") from None
