"""DICOM: single files, files of many frames, and series with a file for each slice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import imagecodecs
import numpy as np

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    UnreadableImageError,
    check_chunk_size,
    check_file_length,
    import_optional,
)
from napari_regularity.files.layout import broadcast_lazily, normalize_axes
from napari_regularity.files.pixels import Box, BoxedPixels, FrameReader, Shape
from napari_regularity.images.geometry import Axis

Header = Any  # a dataset of pydicom, whose attributes depend on the file
_CENTIMETERS = 3  # in an ultrasound region's units
# pydicom wants plugins for these, but imagecodecs is here already.
_DECODERS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg_decode"),
    **dict.fromkeys(("80", "81"), "jpegls_decode"),
}


def _pydicom() -> ModuleType:
    return import_optional("pydicom", "formats", "DICOM")


def _header(path: Path) -> Header:
    return _pydicom().dcmread(path, stop_before_pixels=True)


def dicom_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the image of a single DICOM file."""
    yield ImageEntry(partial(describe_series, [path]))


def group_series(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Return the sets of files that are parallel slices of one series, each in order."""
    found: dict[object, list[tuple[float, int, Path]]] = defaultdict(list)
    for path in paths:
        try:
            header = _header(path)
            if _frames(header) > 1 or (depth := _depth(header)) is None:
                continue
            facing = tuple(np.round(np.array(header.ImageOrientationPatient, float), 3) + 0.0)
            key = path.parent, header.SeriesInstanceUID, header.Rows, header.Columns, facing
            order = int(header.get("InstanceNumber") or 0)
            found[*key, str(_spacing(header))].append((round(depth, 3), order, path))
        except Exception:  # reading it alone will say what is wrong
            continue
    return [tuple(path for *_, path in sorted(files)) for files in found.values() if len(files) > 1]


def _frames(header: Header) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _depth(header: Header) -> float | None:
    """Where a slice lies along its normal, in millimetres."""
    facing, corner = header.get("ImageOrientationPatient"), header.get("ImagePositionPatient")
    if not (facing and corner):
        return None
    return float(np.cross(*np.array(facing, float).reshape(2, 3)) @ np.array(corner, float))


def _shared(header: Header, group: str) -> Header:
    """Enhanced files keep in functional groups what the others state at the top."""
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        if (groups := header.get(name)) and (found := groups[0].get(group)):
            return found[0]
    return header


def _spacing(header: Header) -> Sequence[float | None]:
    """Between rows, then between columns, in millimetres."""
    measures = _shared(header, "PixelMeasuresSequence")
    if stated := measures.get("PixelSpacing") or header.get("ImagerPixelSpacing"):
        return list(map(float, stated))
    for region in _ultrasound_regions(header):
        return abs(10 * region.PhysicalDeltaY), abs(10 * region.PhysicalDeltaX)
    return None, None


def _ultrasound_regions(header: Header) -> list[Header]:
    return [
        region
        for region in header.get("SequenceOfUltrasoundRegions") or ()
        if region.get("PhysicalUnitsXDirection") == _CENTIMETERS
        and region.get("PhysicalUnitsYDirection") == _CENTIMETERS
    ]


def describe_series(files: Sequence[Path]) -> ImageFile:
    """Return the image of one file, or the stack of a series of slices."""
    header = _header(files[0])
    if "Rows" not in header:
        raise UnreadableImageError("it is a DICOM file without an image, such as a report.")
    if "TotalPixelMatrixColumns" in header and _frames(header) > 1:
        raise UnreadableImageError(
            "it is a tiled slide. Convert it to OME-Zarr with bioformats2raw."
        )
    frame = (int(header.Rows), int(header.Columns), int(header.get("SamplesPerPixel") or 1))
    check_chunk_size(frame, max(header.BitsAllocated // 8, 1))
    notes: tuple[str, ...] = ()
    if len(files) > 1:
        stack, axes, places, notes = _slices(files)
    else:
        stack, axes, places = (_frames(header),), [_frame_axis(header)], [files[0]]
    syntax = header.file_meta.TransferSyntaxUID
    if not (
        syntax.is_compressed or syntax.is_deflated or "422" in header.PhotometricInterpretation
    ):
        for file in files:
            check_file_length(
                file, _frames(header) * int(np.prod(frame)) * header.BitsAllocated // 8
            )
    is_palette = header.PhotometricInterpretation == "PALETTE COLOR"
    frame = (*frame[:2], 3) if is_palette else frame
    first = _decoded(places[0], 0)
    dtype = first.dtype if len(files) == 1 or frame[2] > 1 else np.dtype(np.float32)
    read = FrameReader(partial(_frame, places, stack, frame, dtype), len(stack))
    pixels = BoxedPixels((*stack, *frame), dtype, (*[1] * len(stack), *frame), read)
    plane = map(Axis.stated, "yx", _spacing(header), ["mm"] * 2)
    image = normalize_axes(
        files[0],
        "instrument",
        [pixels],
        [*axes, *plane, Axis("s")],
        rgb=frame[2] == 3,
        squeeze=True,
    )
    image = replace(image, notes=notes, nodata=_padding(header))
    if regions := _ultrasound_regions(header):  # the rest of the screen is text and menus
        inside = np.zeros(frame[:2], bool)
        for r in regions:
            rows = slice(r.RegionLocationMinY0, r.RegionLocationMaxY1 + 1)
            inside[rows, r.RegionLocationMinX0 : r.RegionLocationMaxX1 + 1] = True
        image = image.masked(broadcast_lazily(image, inside))
    return image


def _slices(files: Sequence[Path]) -> tuple[Shape, list[Axis], Sequence[Path], tuple[str, ...]]:
    """Slices that were each taken several times are a series in time."""
    depths = np.round([_depth(_header(file)) or 0.0 for file in files], 3)
    levels, counts = np.unique(depths, return_counts=True)
    if len(set(counts)) > 1:
        return (len(files),), [Axis("q")], files, ("Some of its slices lie at the same place.",)
    steps, repeats = np.diff(levels), int(counts[0])
    is_even = not steps.size or np.ptp(steps) <= 0.01 * steps.mean() + 0.002
    depth = Axis.stated("z", round(steps.mean(), 4), "mm") if is_even and steps.size else Axis("z")
    notes = () if is_even else ("Its slices are unevenly spaced, or some are missing.",)
    by_time = [file for t in range(repeats) for file in files[t::repeats]]
    return (repeats, len(levels)), [Axis("t"), depth], by_time, notes


def _frame_axis(header: Header) -> Axis:
    if interval := header.get("FrameTime"):
        return Axis.stated("t", float(interval) / 1000, "s")
    measures = _shared(header, "PixelMeasuresSequence")
    step = measures.get("SpacingBetweenSlices")
    return Axis.stated("z", abs(float(step)), "mm") if step else Axis("q")


def _rescaling(header: Header) -> tuple[float, float]:
    stated = _shared(header, "PixelValueTransformationSequence")
    return float(stated.get("RescaleSlope") or 1), float(stated.get("RescaleIntercept") or 0)


def _padding(header: Header) -> float | None:
    if not isinstance(value := header.get("PixelPaddingValue"), int):
        return None
    if header.PixelRepresentation and value >= 2**15:
        value -= 2**16
    slope, intercept = _rescaling(header)
    return value * slope + intercept


def _frame(
    files: Sequence[Path], stack: Shape, shape: Shape, dtype: np.dtype, at: Shape, box: Box
) -> np.ndarray:
    number = int(np.ravel_multi_index(at, stack))
    pixels = _decoded(files[0], number) if len(files) == 1 else _decoded(files[number], 0)
    return pixels.reshape(shape)[box].astype(dtype, copy=False)


def _decoded(path: Path, number: int) -> np.ndarray:
    """One frame in the modality's units, since each slice of a series may have its own slope."""
    pydicom, header = _pydicom(), _header(path)
    syntax = header.file_meta.TransferSyntaxUID
    if decoder := _DECODERS.get(syntax.removeprefix("1.2.840.10008.1.2.4.")):
        coded = pydicom.dcmread(path).PixelData
        content = pydicom.encaps.get_frame(coded, number, number_of_frames=_frames(header))
        pixels = getattr(imagecodecs, decoder)(content)
        if header.PixelRepresentation:  # the codecs know no sign
            spare = 8 * pixels.itemsize - header.BitsStored
            pixels = (pixels << spare).view(f"i{pixels.itemsize}") >> spare
    elif syntax.is_deflated:
        pixels = pydicom.pixels.pixel_array(pydicom.dcmread(path), index=number)
    else:
        try:
            pixels = pydicom.pixels.pixel_array(path, index=number)
        except NotImplementedError:
            raise UnreadableImageError(
                f"no decoder is installed for its compression ({syntax.name}). Export it "
                "uncompressed."
            ) from None
    if header.PhotometricInterpretation == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(pixels, header)[..., :3]
    slope, intercept = _rescaling(header)
    return pixels if (slope, intercept) == (1, 0) else (pixels * slope + intercept).astype("f4")
