"""The reader of DICOM: single files, files of many frames, and series with a file a slice.

Each frame has its own position, time and scale of values, whether its file states them at the top
or in the functional groups of an enhanced file (PS3.3 C.7.6.16).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
    check_size,
    import_optional,
    unique_names,
)
from napari_regularity.files.layout import broadcast_lazily, normalize_axes
from napari_regularity.files.pixels import Box, BoxedPixels, FrameReader, Shape
from napari_regularity.images.geometry import Axis

_CENTIMETERS = 3  # in an ultrasound region's units
# pydicom wants plugins for these, but imagecodecs is here already.
_DECODERS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg_decode"),
    **dict.fromkeys(("80", "81"), "jpegls_decode"),
}
_LPS_TO_RAS = np.diag([-1, -1, 1, 1])

Header = Any  # a dataset of pydicom, whose attributes depend on the file
Spacing = tuple[float, float]  # between rows and between columns, in millimetres


@dataclass(frozen=True, eq=False)
class _Frame:
    """One plane in a file."""

    path: Path
    number: int  # within its file
    slope: float
    intercept: float
    spacing: Spacing | None
    directions: np.ndarray | None  # (2, 3): along a row and along a column, in the patient
    corner: np.ndarray | None  # the centre of its first pixel, in the patient
    order: int  # among the frames at one place
    time: float  # in seconds, or NaN

    @property
    def depth(self) -> float | None:
        """Where it lies along its normal, in millimetres."""
        if self.directions is None or self.corner is None:
            return None
        return round(float(np.cross(*self.directions) @ self.corner), 3)

    @property
    def layout(self) -> tuple[object, ...]:
        """What the slices of one volume have in common."""
        directions = () if self.directions is None else self.directions.round(3).ravel().tolist()
        return self.spacing and tuple(np.round(self.spacing, 5).tolist()), *directions


def dicom_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the image of a single file, or one for each scale on an ultrasound screen."""
    scales: list[Spacing | None] = [*_ultrasound_regions(_header(path))] or [None]
    for scale, name in zip(scales, unique_names([""] * len(scales)), strict=True):
        yield ImageEntry(partial(describe_series, [path], scale), name)


def group_series(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Return the sets of files that are parallel slices of one series, each in order."""
    series: dict[object, list[tuple[float, int, Path]]] = defaultdict(list)
    for path in paths:
        try:
            header = _header(path)
            if _n_frames(header) == 1 and (frame := _frame(path, header, 0)).depth is not None:
                key = path.parent, header.SeriesInstanceUID, header.Rows, header.Columns
                series[key, frame.layout].append((frame.depth, frame.order, path))
        except Exception:  # reading it alone will say what is wrong
            continue
    return [tuple(path for *_, path in sorted(files)) for files in series.values() if files[1:]]


def describe_series(files: Sequence[Path], scale: Spacing | None = None) -> ImageFile:
    """Return the image of one file, or the stack of a series of slices.

    `scale` picks the regions of an ultrasound screen that have this spacing.
    """
    header = _header(files[0])
    _check_supported(header)
    shape = (int(header.Rows), int(header.Columns), int(header.get("SamplesPerPixel") or 1))
    check_chunk_size(shape, max(header.BitsAllocated // 8, 1))
    check_size((_n_frames(header), *shape[:2]))
    syntax, photometric = header.file_meta.TransferSyntaxUID, header.PhotometricInterpretation
    if not (syntax.is_compressed or syntax.is_deflated or "422" in photometric):
        for file in files:
            check_file_length(
                file, _n_frames(header) * math.prod(shape) * header.BitsAllocated // 8
            )
    if len(files) > 1:
        frames = [_frame(file, _header(file), 0) for file in files]
    else:
        frames = [_frame(files[0], header, n) for n in range(_n_frames(header))]
    if len({frame.layout[0] for frame in frames}) > 1:
        raise UnreadableImageError(
            "its frames have different pixel sizes. Split it into volumes with dcm2niix."
        )
    stack, axes, notes = _arrange(frames, header)
    first = stack.flat[0]

    shape = (*shape[:2], 3) if photometric == "PALETTE COLOR" else shape
    is_rescaled = any((frame.slope, frame.intercept) != (1, 0) for frame in frames)
    dtype = _decode(first).dtype
    if shape[2] == 1 and (is_rescaled or len(files) > 1):
        dtype = np.dtype(np.float32)
    read = FrameReader(partial(_read_frame, stack, shape, dtype), stack.ndim)
    pixels = BoxedPixels((*stack.shape, *shape), dtype, (*[1] * stack.ndim, *shape), read)
    regions = _ultrasound_regions(header)
    scale = scale or next(iter(regions), None)
    spacing = scale or first.spacing
    plane = map(Axis.stated, "yx", spacing or (None, None), ["mm"] * 2)
    image = normalize_axes(
        files[0],
        "instrument",
        [pixels],
        [*axes, *plane, Axis("s")],
        rgb=shape[2] == 3,
        squeeze=True,
    )
    if _is_on_detector(header) and not _magnification(header):
        notes += ("Its pixel size is that on the detector, since it states no magnification.",)
    image = replace(
        image,
        notes=notes,
        nodata=math.nan if _padding(header) else None,
        affine=_affine(stack, axes[-1]),
        has_new_values=photometric == "MONOCHROME1",
    )
    if (numbers := [frame.number for frame in stack.flat]) != sorted(numbers):
        image = replace(image, moves=(partial(np.take, indices=numbers, axis=0),))
    if scale:  # the rest of the screen is text and menus
        image = image.masked(broadcast_lazily(image, _region_mask(regions, scale, shape[:2])))
    return image.with_times([frame.time for frame in stack.reshape(len(stack), -1)[:, 0]])


def _pydicom() -> ModuleType:
    return import_optional("pydicom", "formats", "DICOM")


def _header(path: Path) -> Header:
    return _pydicom().dcmread(path, stop_before_pixels=True)


def _n_frames(header: Header) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _check_supported(header: Header) -> None:
    if header.get("Modality") in ("SEG", "RTSTRUCT"):
        raise UnreadableImageError(
            "DICOM segmentations and structure sets are not read. Export a NIfTI label map from "
            "3D Slicer."
        )
    if "Rows" not in header:
        raise UnreadableImageError("it is a DICOM file without an image, such as a report.")
    if "TotalPixelMatrixColumns" in header and _n_frames(header) > 1:
        raise UnreadableImageError(
            "it is a tiled slide. Convert it to OME-Zarr with bioformats2raw."
        )
    if {"MOSAIC", "GRID", "VFRAME"} & set(header.get("ImageType") or ()):
        raise UnreadableImageError(
            "it is a mosaic, with many slices side by side. Convert it to NIfTI with dcm2niix."
        )


def _frame(path: Path, header: Header, number: int) -> _Frame:
    """Collect what a file states about one of its frames."""
    per_frame = header.get("PerFrameFunctionalGroupsSequence") or ()
    holders = [*per_frame[number : number + 1], *header.get("SharedFunctionalGroupsSequence", ())]

    def stated(group: str, key: str) -> Any:
        items = (item for holder in holders for item in holder.get(group) or ())
        return next((i.get(key) for i in (*items, header) if i.get(key) not in (None, "")), None)

    spacing = stated("PixelMeasuresSequence", "PixelSpacing")
    if _is_on_detector(header):
        spacing = np.array(header.ImagerPixelSpacing, float) / (_magnification(header) or 1)
    directions = stated("PlaneOrientationSequence", "ImageOrientationPatient")
    corner = stated("PlanePositionSequence", "ImagePositionPatient")
    if directions and corner and (offsets := header.get("GridFrameOffsetVector")):  # a dose
        normal = np.cross(*np.array(directions, float).reshape(2, 3))
        corner = list(np.array(corner, float) + (offsets[number] - offsets[0]) * normal)
    slope = stated("PixelValueTransformationSequence", "RescaleSlope")
    order = stated("FrameContentSequence", "TemporalPositionIndex") or header.get("InstanceNumber")
    trigger = stated("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime")
    return _Frame(
        path,
        number,
        float(slope or header.get("DoseGridScaling") or 1),
        float(stated("PixelValueTransformationSequence", "RescaleIntercept") or 0),
        None if spacing is None else (float(spacing[0]), float(spacing[1])),
        np.array(directions, float).reshape(2, 3) if directions else None,
        np.array(corner, float) if corner else None,
        int(order or 0),
        _seconds(
            header, number, trigger, stated("FrameContentSequence", "FrameAcquisitionDateTime")
        ),
    )


def _seconds(header: Header, number: int, trigger: float | None, stamp: str | None) -> float:
    """Return when a frame was taken, from any start, or NaN."""
    if steps := header.get("FrameTimeVector"):
        return float(np.sum(np.array(steps, float, ndmin=1)[: number + 1])) / 1000
    if interval := header.get("FrameTime"):
        return number * float(interval) / 1000
    if (trigger := header.get("TriggerTime") if trigger is None else trigger) not in (None, ""):
        return float(trigger) / 1000
    if not stamp and header.get("AcquisitionTime"):
        stamp = f"{header.get('AcquisitionDate') or '20000101'}{header.AcquisitionTime}"
    try:
        return _pydicom().valuerep.DT(stamp).timestamp() if stamp else math.nan
    except (ValueError, OSError, OverflowError):  # anonymizers leave dates that never were
        return math.nan


def _arrange(
    frames: list[_Frame], header: Header
) -> tuple[np.ndarray, list[Axis], tuple[str, ...]]:
    """Return the frames as an array along time and depth, its axes, and notes.

    Slices that were each taken several times are a series in time.
    """
    depths = [frame.depth for frame in frames if frame.depth is not None]
    is_cine = "FrameTime" in header or "FrameTimeVector" in header
    if is_cine or len(depths) < len(frames):
        return np.array(frames, object), [Axis("t") if is_cine else _slice_axis(header)], ()
    if len({frame.layout for frame in frames}) > 1:
        return np.array(frames, object), [Axis("q")], ("Its frames are not parallel.",)
    ordered = np.array(sorted(frames, key=lambda frame: (frame.depth, frame.order)), object)
    levels, counts = np.unique(depths, return_counts=True)
    if len(set(counts)) > 1:
        return ordered, [Axis("q")], ("Some of its slices lie at the same place.",)
    if counts[0] == _n_frames(header) > 1 and "PerFrameFunctionalGroupsSequence" not in header:
        return ordered, [_slice_axis(header)], ()  # one position serves the whole file
    steps = np.diff(levels)
    is_even = not steps.size or np.ptp(steps) <= 0.01 * steps.mean() + 0.002
    depth = Axis.stated("z", round(steps.mean(), 4), "mm") if is_even and steps.size else Axis("z")
    notes = () if is_even else ("Its slices are unevenly spaced, or some are missing.",)
    return ordered.reshape(len(levels), -1).T, [Axis("t"), depth], notes


def _slice_axis(header: Header) -> Axis:
    """Return the axis of frames that have no positions, by the spacing that the file states."""
    shared = header.get("SharedFunctionalGroupsSequence") or ()
    measures = [item for holder in shared for item in holder.get("PixelMeasuresSequence") or ()]
    step = [*measures, header][0].get("SpacingBetweenSlices")
    return Axis.stated("z", abs(float(step)), "mm") if step else Axis("q")


def _affine(stack: np.ndarray, depth: Axis) -> np.ndarray | None:
    """Return `ImageFile.affine` for evenly spaced slices."""
    first, last = stack.flat[0], stack.flat[-1]
    if stack.ndim < 2 or depth.unit is None or first.spacing is None:
        return None
    across, down = first.directions
    step = (last.corner - first.corner) / (stack.shape[1] - 1)
    columns = np.column_stack(
        [step, down * first.spacing[0], across * first.spacing[1], first.corner]
    )
    return _LPS_TO_RAS @ np.vstack([columns, [0, 0, 0, 1]])


def _is_on_detector(header: Header) -> bool:
    """Return whether a radiograph's only spacing is that on its detector (PS3.3 10.7.1)."""
    on_detector = header.get("ImagerPixelSpacing")
    return bool(on_detector) and (header.get("PixelSpacing") or on_detector) == on_detector


def _magnification(header: Header) -> float | None:
    if factor := header.get("EstimatedRadiographicMagnificationFactor"):
        return float(factor)
    far, near = header.get("DistanceSourceToDetector"), header.get("DistanceSourceToPatient")
    return float(far) / float(near) if far and near else None


def _ultrasound_regions(header: Header) -> dict[Spacing, list[tuple[slice, slice]]]:
    """Return the rows and columns of the screen's images, by their spacing (PS3.3 C.8.5.5)."""
    regions = defaultdict(list)
    for region in header.get("SequenceOfUltrasoundRegions") or ():
        units = region.get("PhysicalUnitsXDirection"), region.get("PhysicalUnitsYDirection")
        if units == (_CENTIMETERS, _CENTIMETERS):
            steps = region.PhysicalDeltaY, region.PhysicalDeltaX
            down, across = (float(f"{abs(10 * step):.6g}") for step in steps)
            rows = slice(region.RegionLocationMinY0, region.RegionLocationMaxY1 + 1)
            columns = slice(region.RegionLocationMinX0, region.RegionLocationMaxX1 + 1)
            regions[down, across].append((rows, columns))
    return regions


def _region_mask(
    regions: dict[Spacing, list[tuple[slice, slice]]], scale: Spacing, shape: Shape
) -> np.ndarray:
    """Mark the regions of one scale. A small one, such as a zoomed inset, covers a large one."""
    mask = np.zeros(shape, bool)
    boxes = [(box, spacing == scale) for spacing, listed in regions.items() for box in listed]
    for box, is_chosen in sorted(boxes, key=lambda item: -mask[item[0]].size):
        mask[box] = is_chosen
    return mask


def _padding(header: Header) -> tuple[int, int] | None:
    """Return the lowest and the highest stored value that pads (PS3.3 C.7.5.1.1.2)."""
    if not isinstance(value := header.get("PixelPaddingValue"), int):
        return None
    limit = header.get("PixelPaddingRangeLimit")
    ends = [value, limit if isinstance(limit, int) else value]
    ends = [n - 2**16 if header.PixelRepresentation and n >= 2**15 else n for n in ends]
    return min(ends), max(ends)


def _read_frame(
    stack: np.ndarray, shape: Shape, dtype: np.dtype, index: Shape, box: Box
) -> np.ndarray:
    return _decode(stack[index]).reshape(shape)[box].astype(dtype, copy=False)


def _decode(frame: _Frame) -> np.ndarray:
    """Return a frame in RGB, or in the modality's units with white highest and NaN for padding."""
    pydicom, header = _pydicom(), _header(frame.path)
    stored = _stored_values(frame, header)
    if header.PhotometricInterpretation == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(stored, header)[..., :3]
    values = stored
    if header.PhotometricInterpretation == "MONOCHROME1":  # the lowest value is white
        values = ~stored if header.PixelRepresentation else 2**header.BitsStored - 1 - stored
    if header.get("ModalityLUTSequence"):
        values = pydicom.pixels.apply_modality_lut(stored, header)
        if header.PhotometricInterpretation == "MONOCHROME1":
            values = 2 ** header.ModalityLUTSequence[0].LUTDescriptor[2] - 1 - values
    elif (frame.slope, frame.intercept) != (1, 0):
        values = (values * frame.slope + frame.intercept).astype(np.float32)
    if padding := _padding(header):
        values = values.astype(np.float32)
        values[(stored >= padding[0]) & (stored <= padding[1])] = np.nan
    return values


def _stored_values(frame: _Frame, header: Header) -> np.ndarray:
    pydicom, syntax = _pydicom(), header.file_meta.TransferSyntaxUID
    if decoder := _DECODERS.get(syntax.removeprefix("1.2.840.10008.1.2.4.")):
        coded = pydicom.dcmread(frame.path).PixelData
        content = pydicom.encaps.get_frame(coded, frame.number, number_of_frames=_n_frames(header))
        pixels = getattr(imagecodecs, decoder)(content)
        if header.PixelRepresentation:  # the codecs know no sign
            spare = 8 * pixels.itemsize - header.BitsStored
            pixels = (pixels << spare).view(f"i{pixels.itemsize}") >> spare
        if pixels.shape == (3, header.Rows, header.Columns):
            pixels = np.moveaxis(pixels, 0, -1)
        # Only the lossy codec converts colours itself.
        if header.PhotometricInterpretation == "YBR_FULL" and not syntax.endswith(".51"):
            pixels = pydicom.pixels.convert_color_space(pixels, "YBR_FULL", "RGB")
        return pixels
    try:
        source = pydicom.dcmread(frame.path) if syntax.is_deflated else frame.path
        return pydicom.pixels.pixel_array(source, index=frame.number)
    except NotImplementedError:
        raise UnreadableImageError(
            f"no decoder is installed for its compression ({syntax.name}). Export it uncompressed."
        ) from None
