"""TIFF files of electron microscopes: their pixel size, and the data bar under the image."""

import numpy as np
from tifffile import TiffFile, TiffPage

from napari_regularity.files.image import ImageFile
from napari_regularity.files.layout import spread
from napari_regularity.images.geometry import Axis, meters, unit_name
from napari_regularity.images.source import load

_ZEISS_WIDTH = 1024  # Zeiss states the size of a pixel as if the image were this wide
# DigitalMicrograph's private tags for y and x: (the size, its unit).
_GATAN = {"y": (65010, 65004), "x": (65009, 65003)}


def is_sem(page: TiffPage) -> bool:
    return bool(page.is_fei or page.is_sem)


def pixel_size(tiff: TiffFile, page: TiffPage) -> tuple[Axis, Axis] | None:
    if page.is_fei:
        scan = (tiff.fei_metadata or {}).get("Scan", {})
        down, across = scan.get("PixelHeight"), scan.get("PixelWidth")
    elif page.is_sem:
        down = across = _zeiss_size(tiff, page)
    elif page.is_sis:
        sis = tiff.sis_metadata or {}
        down, across = sis.get("pixelsizey"), sis.get("pixelsizex")
    elif all(code in page.tags for codes in _GATAN.values() for code in codes):
        y, x = (Axis.stated(n, *map(page.tags.valueof, codes)) for n, codes in _GATAN.items())
        # A diffraction pattern is in reciprocal units, and has no area.
        return (y, x) if meters(y.unit) and meters(x.unit) else (Axis("y"), Axis("x"))
    else:
        return None
    return Axis.in_meters("y", down), Axis.in_meters("x", across)


def _zeiss_size(tiff: TiffFile, page: TiffPage) -> float | None:
    stated = tiff.sem_metadata or {}
    if len(numbers := stated.get("", ())) > 3 and isinstance(numbers[3], float):
        return numbers[3] * _ZEISS_WIDTH / page.imagewidth
    for key, width in (("ap_image_pixel_size", page.imagewidth), ("ap_pixel_size", _ZEISS_WIDTH)):
        if len(entry := stated.get(key, ())) == 3 and (unit := meters(unit_name(entry[2]))):
            return float(entry[1] * unit * width / page.imagewidth)
    return None


def without_data_bar(image: ImageFile, tiff: TiffFile) -> ImageFile:
    """FEI states how many rows were scanned. Zeiss draws its bar over the scan, and does not."""
    height = image.shape[-2]
    scanned = (tiff.fei_metadata or {}).get("Image", {}).get("ResolutionY")
    top = scanned if isinstance(scanned, int) and height // 2 < scanned <= height else None
    if (top := top or _top_of_bar(image)) == height:
        return image
    return image.hiding(spread(image, np.arange(height)[:, None] < top))


def _top_of_bar(image: ImageFile) -> int:
    """The ruled line from which on the rows are drawn: equal neighbours, which noise never has."""
    height = image.shape[-2]
    first = height - height // 4
    index: list[int | slice] = [*[0] * (len(image.shape) - 2), slice(first, None), slice(None)]
    if image.channel_axis is not None:
        index.insert(image.channel_axis, 0)
    rows = load(image.data[tuple(index)])
    even = np.mean(rows[:, 1:] == rows[:, :-1], axis=1)
    # The bar may end a few rows above the image's edge.
    even = even[: len(even) - height // 100]
    for row in np.flatnonzero(even[: len(even) - height // 100] > 0.95):
        if even[row:].min() > 0.5:
            return first + int(row)
    return height
