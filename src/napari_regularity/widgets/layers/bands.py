"""Layers that serve as the channels of one image."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from napari.layers import Image

from napari_regularity.widgets.layers.world import (
    between,
    is_unplaced,
    on_the_map,
    plane_of,
    share_covered,
)

_MOST_OF_IT = 0.9
_COARSEST = 12  # Sentinel-2's bands differ by 6, and a panchromatic band by 4 or so


def band_matrix(image: Image, layer: Image) -> np.ndarray | None:
    """From the image's pixels to the layer's, if that could be one of its channels."""
    if layer.rgb or image.rgb or _stack_of(layer) != _stack_of(image):
        return None
    own, other = plane_of(image), plane_of(layer)
    if is_unplaced(image) and is_unplaced(layer) and on_the_map(image, layer) is None:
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
    matrix = between(image, layer)
    shares = share_covered(matrix, own, other), share_covered(np.linalg.inv(matrix), other, own)
    return matrix if min(shares) > _MOST_OF_IT else None


def finest(layers: Sequence[Image], preferred: Image) -> Image:
    return max([preferred, *layers], key=lambda layer: int(np.prod(plane_of(layer))))


def band_names(layers: Sequence[Image]) -> tuple[str, ...]:
    """Less the words that all start with, which name the scene, and so differ in the next."""
    names = [layer.name for layer in layers]
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    shared = re.match(r".*[\s_.:-]|", "".join(letters[0] for letters in same))
    short = tuple(name[shared.end() if shared else 0 :] for name in names)
    return short if all(short) and len(names) > 1 else tuple(names)


def _stack_of(layer: Image) -> list[int]:
    return layer.level_shapes[0][: layer.ndim - 2].tolist()
