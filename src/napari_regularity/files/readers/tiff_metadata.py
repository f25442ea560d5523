"""The pixel size and channel names that each dialect of TIFF states."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from html import unescape
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage, TiffPageSeries

from napari_regularity.exceptions import Kind, Message
from napari_regularity.files.image import ImageFile, UnreadableImageError
from napari_regularity.files.layout import broadcast_lazily, unit_in_seconds
from napari_regularity.images.geometry import Axis, unit_in_meters, unit_name
from napari_regularity.images.source import load_array

GDAL_METADATA = 42112
SOFTWARE = "napari-regularity"
_UNITS_PER_INCH: dict[int, float] = {tifffile.RESUNIT.INCH: 1.0, tifffile.RESUNIT.CENTIMETER: 2.54}
# Cameras and editors state up to this many dots per inch for a print, whatever the subject.
_PRINT_DPI = 1201
_SCAN_DPI = 399  # from here on, it may as well be a flatbed scanner's
_ZEISS_WIDTH = 1024  # Zeiss states the size of a pixel as if the image were this wide
# DigitalMicrograph's private tags for y and x: (the size, its unit).
_GATAN = {"y": (65010, 65004), "x": (65009, 65003)}
# Private tags of Park's and JPK's atomic force microscopes, whose first page is a preview.
_AFM_TAGS = (50434, 32834)
AFM_EXPORT = "Export the heights from Gwyddion as a 16-bit greyscale TIFF."

Sizes = Mapping[str, Axis]


@dataclass(frozen=True)
class OmeImage:
    """One Image element of a file's OME-XML."""

    name: str
    pixels: ElementTree.Element

    @property
    def planes(self) -> int:
        """The number of planes over all times, depths and channels."""
        return math.prod(int(self.pixels.get(f"Size{name}", 1)) for name in "TZC")

    @property
    def channel_names(self) -> list[str | None]:
        """The name or the dye of each channel."""
        return [c.get("Name") or c.get("Fluor") for c in self.pixels.iterfind("{*}Channel")]

    @property
    def times(self) -> list[float]:
        """The time of each frame's earliest plane in seconds, if the planes state theirs."""
        starts: dict[int, float] = {}
        for plane in self.pixels.iterfind("{*}Plane[@DeltaT]"):
            unit = unit_in_seconds(plane.get("DeltaTUnit", "s")) or math.nan
            frame, time = int(plane.get("TheT", 0)), float(plane.attrib["DeltaT"]) * unit
            starts[frame] = min(time, starts.get(frame, time))
        return [starts[frame] for frame in sorted(starts)]

    def axis(self, name: str) -> Axis:
        """Return the axis t, z, y or x, with its stated size."""
        key, unit = ("TimeIncrement", "s") if name == "t" else (f"PhysicalSize{name.upper()}", "µm")
        return Axis.stated(name, self.pixels.get(key), self.pixels.get(f"{key}Unit", unit))

    def holds(self, series: TiffPageSeries, own_name: str) -> bool:
        """Return whether the first page of `series` is among this image's planes."""
        page = next(page for page in series if page is not None)
        return any(
            int(data.get("IFD", 0)) == page.index
            and next((u.get("FileName") for u in data.iterfind("{*}UUID")), own_name)
            == page.parent.filename
            for data in self.pixels.iterfind("{*}TiffData")
        )


def stated_ome_images(tiff: TiffFile) -> list[OmeImage]:
    """Return all images that the OME-XML describes, whichever files hold them."""
    if (root := _parsed(tiff)) is None:
        return []
    return [
        OmeImage(image.get("Name") or image.get("ID", "").replace(":", " "), pixels)
        for image in root.iterfind("{*}Image")
        for pixels in image.iterfind("{*}Pixels")
    ]


def ome_images(tiff: TiffFile) -> list[OmeImage]:
    """Return the image of each series, or none if the file is not OME.

    tifffile has no series for the images of absent files.
    """
    stated = stated_ome_images(tiff) if tiff.series[0].kind == "ome" else []
    if len(stated) in (0, len(tiff.series)):
        return stated
    root = _parsed(tiff)
    assert root is not None
    # A file that was renamed is still found by its UUID.
    own_names = [
        u.get("FileName") for u in root.iterfind(".//{*}UUID") if u.text == root.get("UUID")
    ]
    for uuid in (u for image in stated for u in image.pixels.iterfind(".//{*}UUID")):
        if uuid.get("FileName") in own_names:
            uuid.set("FileName", tiff.filename)
    return [
        next((image for image in stated if image.holds(series, tiff.filename)), stated[0])
        for series in tiff.series
    ]


def companion_xml(path: Path, tiff: TiffFile) -> str | None:
    """Return the XML of a set whose files only point to it, or None for other files.

    It lies in a companion file or in the first TIFF.
    """
    if not tiff.is_ome or "BinaryOnly" not in (tiff.ome_metadata or ""):
        return None
    root = _parsed(tiff)
    if root is None or (pointer := root.find("{*}BinaryOnly")) is None:
        return None
    holder = path.with_name(Path(pointer.get("MetadataFile") or "companion.ome").name)
    if not holder.is_file():
        raise UnreadableImageError(
            f"its axes and pixel size are in {holder.name}, which is missing. Put it beside it."
        )
    if holder.suffix.lower() in (".ome", ".xml"):
        whole = ElementTree.parse(holder).getroot()
    else:
        with TiffFile(holder) as first:
            whole = ElementTree.fromstring(first.ome_metadata or "")
    # tifffile takes the file with the root's UUID to be the one that it has open.
    whole.attrib.pop("UUID", None)
    ElementTree.register_namespace("", whole.tag[1:].partition("}")[0])
    return ElementTree.tostring(whole, encoding="unicode")


def _parsed(tiff: TiffFile) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(tiff.ome_metadata or "") if tiff.is_ome else None
    except ElementTree.ParseError:  # tifffile then reads the pages as they come
        return None


def check_not_preview(page: TiffPage) -> None:
    """Refuse a page that only illustrates the file's data, or is a sensor's raw mosaic."""
    if any(code in page.tags for code in _AFM_TAGS):
        raise UnreadableImageError(
            f"it is an AFM scan, of which the TIFF image is only a preview. {AFM_EXPORT}"
        )
    if page.photometric == tifffile.PHOTOMETRIC.CFA:
        raise UnreadableImageError(
            "it is a camera's raw colour mosaic. Develop it, and export it as TIFF."
        )


def apply_frame_calibration(image: ImageFile, tiff: TiffFile, stated: OmeImage | None) -> ImageFile:
    """Return the image with the times of its frames, and ImageJ's linear calibration of values."""
    if stated:
        return image.with_times(stated.times)
    if lsm := tiff.lsm_metadata:
        return image.with_times(lsm.get("TimeStamps", ()))
    imagej = tiff.imagej_metadata or {}
    if imagej.get("cf") == 0 and imagej.get("c1"):  # the function c0 + c1 * stored
        return image.rescaled(imagej["c1"], imagej.get("c0", 0))
    return image


def is_sem(page: TiffPage) -> bool:
    """Return whether a page has the tags of an FEI or a Zeiss electron microscope."""
    return bool(page.is_fei or page.is_sem)


def sem_pixel_size(tiff: TiffFile, page: TiffPage) -> tuple[Axis, Axis] | None:
    """Return the axes y and x from an electron microscope's tags, or None without them."""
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
        return (
            (y, x) if unit_in_meters(y.unit) and unit_in_meters(x.unit) else (Axis("y"), Axis("x"))
        )
    else:
        return None
    return Axis.in_meters("y", down), Axis.in_meters("x", across)


def _zeiss_size(tiff: TiffFile, page: TiffPage) -> float | None:
    stated = tiff.sem_metadata or {}
    if len(numbers := stated.get("", ())) > 3 and isinstance(numbers[3], float):
        return numbers[3] * _ZEISS_WIDTH / page.imagewidth
    for key, width in (("ap_image_pixel_size", page.imagewidth), ("ap_pixel_size", _ZEISS_WIDTH)):
        if len(entry := stated.get(key, ())) == 3 and (unit := unit_in_meters(unit_name(entry[2]))):
            return float(entry[1] * unit * width / page.imagewidth)
    return None


def crop_data_bar(image: ImageFile, tiff: TiffFile) -> ImageFile:
    """Hide the data bar below an electron micrograph.

    FEI states how many rows were scanned. Zeiss draws its bar over the scan, so it is looked for.
    """
    height = image.shape[-2]
    scanned = (tiff.fei_metadata or {}).get("Image", {}).get("ResolutionY")
    top = scanned if isinstance(scanned, int) and height // 2 < scanned <= height else None
    if (top := top or _top_of_bar(image)) == height:
        return image
    return image.masked(broadcast_lazily(image, np.arange(height)[:, None] < top))


def _top_of_bar(image: ImageFile) -> int:
    """Find the ruled line below which rows are drawn, with equal neighbours unlike noise."""
    height = image.shape[-2]
    first = height - height // 4
    index: list[int | slice] = [*[0] * (len(image.shape) - 2), slice(first, None), slice(None)]
    if image.channel_axis is not None:
        index.insert(image.channel_axis, 0)
    rows = load_array(image.data[tuple(index)])
    even = np.mean(rows[:, 1:] == rows[:, :-1], axis=1)
    # The bar may end a few rows above the image's edge.
    even = even[: len(even) - height // 100]
    for row in np.flatnonzero(even[: len(even) - height // 100] > 0.95):
        if even[row:].min() > 0.5:
            return first + int(row)
    return height


def read_calibration(
    tiff: TiffFile, series: TiffPageSeries, axes: Sequence[Axis], stated: OmeImage | None
) -> tuple[list[Axis], Sequence[object], tuple[str, ...]]:
    """Return the axes with their sizes, the names of the channels, and notes."""
    page = series.keyframe
    names: Sequence[object] = ()
    sizes: Sizes = {}
    if stated:
        sizes, names = {name: stated.axis(name) for name in "tzyx"}, stated.channel_names
    elif lsm := tiff.lsm_metadata:
        sizes = {n: Axis.in_meters(n, lsm.get(f"VoxelSize{n.upper()}")) for n in "zyx"}
        sizes |= {"t": Axis.stated("t", lsm.get("TimeIntervall"), "s")}
        names = (lsm.get("ChannelColors") or {}).get("ColorNames", ())
    elif imagej := tiff.imagej_metadata:
        sizes = {name: _imagej_axis(name, imagej, page) for name in "tzyx"}
        names = _imagej_channels(imagej)
    elif series.kind == "qpi":
        names = [
            (re.findall(r"<Name>(.*?)</Name>", plane.aspage().description) or [""])[0]
            for plane in filter(None, series)
        ]
    notes: tuple[str, ...] = ()
    if not (sizes and sizes["x"].unit):
        plane = sem_pixel_size(tiff, page) or _slide_size(page)
        if plane is None and not is_sem(page):
            plane, notes = resolution_axes(page)
        if plane and plane[1].unit:
            sizes = {**sizes, "y": plane[0], "x": plane[1]}
    return [sizes.get(axis.name, axis) for axis in axes], names, notes


def resolution_axes(page: TiffPage) -> tuple[tuple[Axis, Axis], tuple[str, ...]]:
    """Return the axes y and x from a page's resolution tags, and notes."""
    across, down = _resolution(page)
    factor = _UNITS_PER_INCH.get(page.resolutionunit, 0.0)
    # Bio-Formats leaves ImageJ's unit out, and states a real size in centimetres.
    is_exported = page.description.startswith("ImageJ=\n") and factor == 2.54 and across != 1
    return axes_from_dpi(
        down * factor, across * factor, is_exported or page.software.startswith(SOFTWARE)
    )


def axes_from_dpi(
    down: float, across: float, is_measured: bool = False
) -> tuple[tuple[Axis, Axis], tuple[str, ...]]:
    """Return the axes y and x, and notes. Dots per inch for a printer give no size."""
    if min(down, across) > 0 and (is_measured or max(down, across) > _PRINT_DPI):
        return (Axis.stated("y", 25400 / down, "µm"), Axis.stated("x", 25400 / across, "µm")), ()
    note = Message(
        f"Its {across:.0f} dpi were taken for a printing resolution. If it is a scan, give its "
        f"pixel size, {25400 / (across or 1):.4g} µm.",
        Kind.PIXEL_SIZE_UNKNOWN,
    )
    return (Axis("y"), Axis("x")), (note,) if min(down, across) > _SCAN_DPI else ()


def read_class_names(page: TiffPage) -> dict[int, str]:
    """Return the names of the classes, as this package's label files state them."""
    items = re.findall(r'name="CLASS_(\d+)"[^>]*>([^<]*)<', page.tags.valueof(GDAL_METADATA, ""))
    return {int(label): unescape(unescape(name)) for label, name in items}


def _slide_size(page: TiffPage) -> tuple[Axis, Axis] | None:
    # A scanner writes the decimal sign of its computer's language.
    if page.is_svs and (match := re.search(r"\bMPP\s*=\s*(\d*[.,]?\d+)", page.description)):
        size = match[1].replace(",", ".")
        return Axis.stated("y", size, "µm"), Axis.stated("x", size, "µm")
    return None


def _imagej_axis(name: str, metadata: Mapping[str, Any], page: TiffPage) -> Axis:
    if name == "t":
        return Axis.stated(name, metadata.get("finterval"), metadata.get("tunit", "s"))
    across, down = _resolution(page)
    size = {"x": across and 1 / across, "y": down and 1 / down, "z": metadata.get("spacing", 1)}
    escaped = str(metadata.get(f"{name}unit", metadata.get("unit", "")))
    unit = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), escaped)
    axis = Axis.stated(name, size.get(name), unit)
    # ImageJ carries a photograph's printing resolution on as a size in inches.
    if axis.unit == "inch" and across <= _PRINT_DPI and abs(across - round(across)) < 1e-3:
        return Axis(name)
    return replace(axis, offset=0.0 - float(metadata.get(f"{name}origin", 0.0)) * axis.scale)


def _imagej_channels(metadata: Mapping[str, Any]) -> Sequence[str]:
    labels, count = metadata.get("Labels"), int(metadata.get("channels", 1))
    if not isinstance(labels, list) or len(set(labels)) != count:
        return ()
    return labels[:count]


def _resolution(page: TiffPage) -> list[float]:
    fractions = (page.tags.valueof(f"{name}Resolution", (0, 1)) for name in "XY")
    return [top / bottom if bottom else 0.0 for top, bottom in fractions]
