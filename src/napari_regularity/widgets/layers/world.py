"""The transforms between layers, as affine matrices of (row, column, 1)."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.viewer import Viewer

from napari_regularity.files.image import UnreadableImageError, import_optional
from napari_regularity.images.geometry import Georeference, unit_in_meters, unit_name
from napari_regularity.widgets.layers.file_metadata import layer_georeference
from napari_regularity.widgets.layers.metadata import PLUGIN

# From (row, column, 1) at pixels' centres to (column, row, 1) at their corners.
_TO_CORNERS = np.array([[0, 1, 0.5], [1, 0, 0.5], [0, 0, 1]])


def to_world(layer: Layer) -> np.ndarray:
    """Return the matrix from a layer's pixels to the world, for its last two axes."""
    before = [0.0] * (layer.ndim - 2)
    zero, down, across = (
        np.array(layer.data_to_world([*before, *point]))[-2:] for point in ((0, 0), (1, 0), (0, 1))
    )
    return np.vstack([np.column_stack([down - zero, across - zero, zero]), [0, 0, 1]])


def is_unplaced(layer: Layer) -> bool:
    """Return whether a layer has no scale, shift or rotation in its plane."""
    return bool(np.allclose(to_world(layer), np.eye(3), atol=1e-12))


def plane_shape(layer: Layer) -> tuple[int, ...]:
    """Return the number of a layer's rows and columns, at full resolution."""
    return tuple(int(length) for length in layer.level_shapes[0][: layer.ndim][-2:])


def length_unit(layer: Layer) -> str | None:
    """Return the unit of a layer's columns, if that is a length."""
    unit = unit_name(layer.units[-1])
    return unit if unit_in_meters(unit) else None


def unit_ratios(layer: Layer, other: Layer) -> np.ndarray:
    """Return the length of the layer's unit in the other's along each axis, or 1 if unknown."""
    ratios = np.ones(layer.ndim)
    for axis in range(-min(layer.ndim, other.ndim), 0):
        own, theirs = (unit_in_meters(unit_name(each.units[axis])) for each in (layer, other))
        ratios[axis] = own / theirs if own and theirs else 1
    return ratios


def layer_to_layer(image: Layer, layer: Layer) -> np.ndarray:
    """Return the matrix from the pixels of `image` to those of `layer`, as they lie.

    A layer that nothing has placed lies where its file says. Failing that, it lies pixel on pixel
    if it has the image's shape and its place in the viewer cannot be meant.
    """
    if is_unplaced(image) or is_unplaced(layer):
        matrix = map_transform(image, layer)
        if matrix is not None:
            return matrix
    change = np.diag([*unit_ratios(image, layer)[-2:], 1])
    matrix = np.linalg.inv(to_world(layer)) @ change @ to_world(image)
    if (
        isinstance(layer, Image | Labels)
        and is_unplaced(layer)
        and plane_shape(layer) == plane_shape(image)
    ):
        is_shifted = np.allclose(matrix[:2, :2], np.eye(2))
        if not (is_shifted and share_covered(matrix, plane_shape(image), plane_shape(layer))):
            return np.eye(3)
    return matrix


def share_covered(matrix: np.ndarray, shape: tuple[int, ...], other: tuple[int, ...]) -> float:
    """Return roughly how much of a plane of `shape` lies on the `other`, by their boxes."""
    corners = np.array([[y - 0.5, x - 0.5, 1] for y in (0, shape[0]) for x in (0, shape[1])])
    moved = (corners @ matrix.T)[:, :2] + 0.5
    low, high = moved.min(axis=0), moved.max(axis=0)
    shared = (np.minimum(high, other) - np.maximum(low, 0)).clip(0)
    return float(np.prod(shared / (high - low)))


def map_transform(image: Layer, layer: Layer) -> np.ndarray | None:
    """Return the matrix of `layer_to_layer` by the layers' georeferences, if both have one.

    Between two coordinate systems it is the closest affine one.
    """
    places = [
        layer_georeference(n) if isinstance(n, Image | Labels) else None for n in (image, layer)
    ]
    if not (places[0] and places[0].transform and places[1] and places[1].transform):
        return None
    own, other = (_to_map(place) for place in places if place)
    if places[0].crs == places[1].crs or not (places[0].crs and places[1].crs):
        return np.linalg.inv(other) @ own
    try:
        pyproj = import_optional("pyproj", "geo", "Placing scenes")
        project = pyproj.Transformer.from_crs(places[0].crs, places[1].crs, always_xy=True)
    except (UnreadableImageError, RuntimeError):
        return None
    rows, columns = (np.linspace(0, length - 1, 5) for length in plane_shape(image))
    pixels = np.array([[row, column, 1] for row in rows for column in columns])
    there = np.column_stack([*project.transform(*(pixels @ own.T)[:, :2].T), pixels[:, 2]])
    if not np.isfinite(there).all():
        return None
    return np.linalg.lstsq(pixels, there @ np.linalg.inv(other).T, rcond=None)[0].T


def _to_map(place: Georeference) -> np.ndarray:
    return np.reshape([*(place.transform or ())[:6], 0, 0, 1], (3, 3)) @ _TO_CORNERS


def place_scenes(viewer: Viewer) -> None:
    """Put each scene that was opened with its georeference where it lies from the first.

    The first stays at 0, 0: map coordinates are too large for OpenGL's single precision.
    """
    scenes = [
        layer
        for layer in viewer.layers
        if isinstance(layer, Image)
        and {"georeference", "path"} <= set(layer.metadata.get(PLUGIN, ()))
    ]
    scenes.sort(key=lambda layer: not layer.metadata[PLUGIN].get("placed"))
    for layer in scenes:
        record, first = layer.metadata[PLUGIN], scenes[0]
        is_waiting = layer is not first and not record.get("placed") and not layer.translate.any()
        record["placed"] = True
        if is_waiting and (matrix := map_transform(layer, first)) is not None:
            align_layer(first, layer, np.linalg.inv(matrix))


def align_layer(image: Layer, layer: Layer, matrix: np.ndarray) -> None:
    """Move a layer, so that `matrix` leads from the image's pixels to its own."""
    wanted = to_world(image) @ np.linalg.inv(matrix)
    transform_layer(layer, wanted @ np.linalg.inv(to_world(layer)), image.units[-2:])


@contextmanager
def keep_aligned(
    image: Layer, layers: Iterable[Layer], successor: Layer | None = None
) -> Iterator[None]:
    """Keep the layers on the image while it is moved, or take them over to its `successor`."""
    places = {layer: layer_to_layer(image, layer) for layer in layers if layer is not image}
    yield
    for layer, matrix in places.items():
        align_layer(successor or image, layer, matrix)


def transform_layer(layer: Layer, change: np.ndarray, units: tuple[object, ...]) -> None:
    """Take the layer's last two axes through a `change` of the world's, into these units."""
    if np.allclose(change[:2, :2], np.diag(np.diag(change)[:2]), rtol=0, atol=1e-9) and _is_plain(
        layer
    ):
        stretch = np.r_[np.ones(layer.ndim - 2), np.diag(change)[:2]]
        shift = np.r_[np.zeros(layer.ndim - 2), change[:2, 2]]
        layer.scale, layer.translate = layer.scale * stretch, layer.translate * stretch + shift
    else:
        whole = np.eye(layer.ndim + 1)
        whole[-3:, -3:] = change
        layer.affine = whole @ layer.affine.affine_matrix
    layer.units = (*layer.units[:-2], *units)


def _is_plain(layer: Layer) -> bool:
    plain = np.diag([*layer.scale[-2:], 1])
    plain[:2, 2] = layer.translate[-2:]
    return bool(np.allclose(to_world(layer), plain))


_MIN_OVERLAP = 0.9
_COARSEST = 12  # Sentinel-2's bands differ by 6, and a panchromatic band by 4 or so


def band_matrix(image: Image, layer: Image) -> np.ndarray | None:
    """Return the matrix from the image's pixels to the layer's, if that can be a channel of it."""
    if layer.rgb or image.rgb or _stack_of(layer) != _stack_of(image):
        return None
    own, other = plane_shape(image), plane_shape(layer)
    if is_unplaced(image) and is_unplaced(layer) and map_transform(image, layer) is None:
        # Nothing but the shapes tells that these show the same ground with other pixels.
        factors = np.divide(other, own)
        ratio = round(max(factors[0], 1 / factors[0]))
        large, small = (own, other) if own[0] > other[0] else (other, own)
        slack = np.abs(np.subtract(large, np.multiply(small, ratio))).max()
        if ratio > _COARSEST or slack >= ratio:
            return None
        matrix = np.diag([*factors, 1])
        matrix[:2, 2] = (factors - 1) / 2
        return matrix
    matrix = layer_to_layer(image, layer)
    shares = share_covered(matrix, own, other), share_covered(np.linalg.inv(matrix), other, own)
    return matrix if min(shares) > _MIN_OVERLAP else None


def finest_layer(layers: Sequence[Image], preferred: Image) -> Image:
    """Return the layer with the most pixels in a plane, or `preferred` among equals."""
    return max([preferred, *layers], key=lambda layer: int(np.prod(plane_shape(layer))))


def band_names(layers: Sequence[Image]) -> tuple[str, ...]:
    """Return the layers' names less their common start, which differs in the next scene."""
    names = [layer.name for layer in layers]
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    shared = re.match(r".*[\s_.:-]|", "".join(letters[0] for letters in same))
    short = tuple(name[shared.end() if shared else 0 :] for name in names)
    return short if all(short) and len(names) > 1 else tuple(names)


def _stack_of(layer: Image) -> list[int]:
    return layer.level_shapes[0][: layer.ndim - 2].tolist()
