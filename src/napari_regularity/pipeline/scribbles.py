"""The user's strokes."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice, zip_longest

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.images.pixels import Pixels
from napari_regularity.images.samples import SAMPLE_SIDE, around, everywhere
from napari_regularity.images.source import Source, Window, load
from napari_regularity.methods.settings import MOST_CLASSES
from napari_regularity.progress import checkpoint

_SCAN = 8 * SAMPLE_SIDE
_MOST_WINDOWS = 48


def read_strokes(scribbles: Array | None, window: Window) -> np.ndarray | None:
    """The painted labels in a window, as a new uint8 array, or None if there are none."""
    if scribbles is None:
        return None
    painted = np.ma.filled(load(scribbles[window]), 0)
    if not painted.any():
        return None
    values = painted[painted != 0]
    if not (values.min() > 0 and values.max() < 256 and (values == np.round(values)).all()):
        raise ValueError(
            "scribbles must be whole numbers from 1 to 255, with 0 where nothing is painted, "
            f"but run from {values.min():g} to {values.max():g}."
        )
    return painted.astype(np.uint8, order="C")


def seeds_of(painted: np.ndarray | None, labels: Sequence[int], plane: Pixels) -> np.ndarray | None:
    """The strokes on valid pixels, with each label's place among `labels`, from 1."""
    return None if painted is None else numbered(labels).take(painted) * plane.valid


def numbered(labels: Sequence[int]) -> np.ndarray:
    """A table from each label to its place among `labels`, from 1, or to 0."""
    numbers = np.zeros(256, np.uint8)
    numbers[list(labels)] = np.arange(1, len(labels) + 1)
    return numbers


def painted_classes(
    planes: Sequence[Pixels], strokes: Sequence[np.ndarray | None], known: Sequence[int] = ()
) -> tuple[list[int], dict[tuple[float, ...], int]]:
    """The labels that were painted on texture or `known`, and that of each painted flat colour."""
    on_texture = Counter(known)
    on_flat: Counter[tuple[tuple[float, ...], int]] = Counter()
    everywhere = set(known)
    for plane, painted in zip(planes, strokes, strict=True):
        if painted is not None:
            marked = painted != 0
            everywhere.update(painted[marked].tolist())
            on_texture.update(painted[marked & plane.valid].tolist())
            flat = marked & plane.flat & ~plane.valid
            colours = map(tuple, plane.original[:, flat].T.astype(np.float64).tolist())
            on_flat.update(zip(colours, painted[flat].tolist(), strict=True))
    flat_labels = {colour: label for (colour, label), _ in reversed(on_flat.most_common())}
    # A stroke on a flat area that brushes its rim does not make a texture class of the rim.
    flat_counts = Counter({label: on_flat[colour, label] for colour, label in flat_labels.items()})
    labels = sorted(label for label, n in on_texture.items() if 4 * n > flat_counts[label])

    if not 2 <= len(everywhere) <= MOST_CLASSES:
        raise ValueError(
            f"scribbles must hold 2 to {MOST_CLASSES} classes, but hold {len(everywhere)}. "
            "Paint a stroke in each kind of texture, each with its own label."
        )
    if lost := everywhere - {*labels, *flat_labels.values()}:
        raise ValueError(
            f"Label {min(lost)} is painted only where the image is masked or missing, or on a "
            "flat area that another label claims. Paint it on the image too, or erase it."
        )
    if not labels:
        raise ValueError("All scribbles lie on flat areas. Paint a stroke on some texture too.")
    return labels, flat_labels


def windows_with_strokes(source: Source, scribbles: Array) -> list[Window]:
    """Windows of a large image that between them show every painted label."""
    found: dict[int, list[tuple[int, ...]]] = {}
    for window in everywhere(source, _SCAN):
        checkpoint()
        if (painted := read_strokes(scribbles, window)) is None:
            continue
        rows, columns = np.nonzero(painted)
        labels = painted[rows, columns]
        places = labels, rows // SAMPLE_SIDE, columns // SAMPLE_SIDE
        keys = np.ravel_multi_index(places, (256, _SCAN, _SCAN))
        for key in np.unique(keys):
            members = np.flatnonzero(keys == key)
            n = members[len(members) // 2]
            position = window[-2].start + int(rows[n]), window[-1].start + int(columns[n])
            found.setdefault(int(labels[n]), []).append((*window[:-2], *position))
    in_turn = (position for position in chain(*zip_longest(*found.values())) if position)
    return [around(source, position, SAMPLE_SIDE) for position in islice(in_turn, _MOST_WINDOWS)]
